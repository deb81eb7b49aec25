"""Model metrics, classes and exposures, on plain arrays."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import assume, given
from hypothesis import strategies as st
from sklearn import metrics

import opal_lib as opal
from benchmarks.question_pools import CLASSES
from tests.opal_lib.estimands.label_cases import CASES, MODEL, PREDICTIONS, P, fit, on_arrays


def masked(labels, drawn):
    return labels.where(pd.Series(drawn), axis=0)


@pytest.mark.parametrize("name", CASES)
def test_with_every_label_the_estimate_is_the_reference(name):
    estimand, predictions, labels, classes = on_arrays(name)
    interval = opal.analyze(estimand, predictions, labels, 1.0, classes=classes)
    assert interval.estimate == pytest.approx(CASES[name][2](), abs=1e-7)
    assert interval.pool_standard_error == 0
    assert interval.lower < interval.estimate < interval.upper


@pytest.mark.parametrize("name", CASES)
def test_with_a_bad_model_the_errors_are_the_size_that_is_reported(name):
    estimand, predictions, labels, classes = on_arrays(name)
    options = {"classes": classes, "variance": 1.0 if "continuous" in CASES[name][1] else None}
    chances = opal.choose_probabilities(estimand, predictions, 200, mix=0.5, **options)
    scale, errors = np.log if estimand.log_scale else float, []
    truth = scale(CASES[name][2]())
    for seed in range(40):
        known = masked(labels, opal.draw(chances, seed, exact=False))
        found = opal.analyze(
            estimand, predictions, known, chances, classes=classes, tune_lambda=False
        )
        errors.append((scale(found.estimate) - truth) / found.pool_standard_error)
    # Both limits are about four Monte Carlo errors from a standard normal's figures.
    assert abs(np.mean(errors)) < 0.6
    assert 0.55 < np.std(errors) < 1.45


@pytest.mark.parametrize(
    ("name", "formula", "family", "term"),
    [
        ("ols on exposure", "response ~ binary + z", None, "binary"),
        ("logistic on exposure", "responded ~ binary + z", sm.families.Binomial(), "binary"),
        ("adjusted for exposure", "count ~ binary + z", sm.families.Poisson(), "z"),
        ("odds ratio of labels", "second ~ binary", sm.families.Binomial(), "binary"),
        ("ols on classes", "response ~ species + z", None, "species[T.bee]"),
    ],
)
def test_an_exposures_standard_error_is_statsmodels(name, formula, family, term):
    estimand, predictions, labels, classes = on_arrays(name)
    interval = opal.analyze(estimand, predictions, labels, 1.0, classes=classes)
    assert interval.standard_error == pytest.approx(fit(formula, family).bse[term], rel=1e-5)


@pytest.mark.parametrize(
    ("name", "function", "column"),
    [
        ("F1", metrics.f1_score, "binary_model"),
        ("kappa, classes", metrics.cohen_kappa_score, "species_model"),
        ("AUC", lambda y, score: metrics.roc_auc_score(y, score.round()), "score_rival"),
    ],
)
def test_a_metrics_standard_error_is_the_jackknifes(name, function, column):
    estimand, predictions, labels, classes = on_arrays(name)
    # Rows that are alike give the same figure when left out.
    kinds = P.groupby([labels, P[column].round() if name == "AUC" else P[column]]).ngroup()
    figures = {
        kind: function(labels.drop(row), P[column].drop(row))
        for row, kind in kinds.drop_duplicates().items()
    }
    without = kinds.map(figures)
    interval = opal.analyze(estimand, predictions, labels, 1.0, classes=classes)
    assert interval.standard_error == pytest.approx(np.sqrt(len(P) * np.var(without)), rel=0.02)


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 3)), min_size=2, max_size=30))
def test_macro_averages_leave_out_the_classes_that_scikit_learn_does(pairs):
    true, predicted = np.array(pairs).T
    assume(np.ptp(predicted))  # a model that always says one class is refused
    for estimand, function in ((opal.F1, metrics.f1_score), (opal.Recall, metrics.recall_score)):
        found = estimand(predicted, classes=range(5)).value(np.eye(5)[true])
        assert found == pytest.approx(function(true, predicted, average="macro", zero_division=0))


def test_the_policy_for_recall_looks_for_false_negatives():
    missed = (MODEL == 0) & (P["binary"] == 1)
    recall, precision = (
        opal.choose_probabilities(metric(MODEL), P["binary_good"], 80)
        for metric in (opal.Recall, opal.Precision)
    )
    assert recall[missed].mean() > 80 / len(P) > 4 * precision[missed].mean()


@pytest.mark.parametrize("several", [False, True], ids=["classes", "several predictions"])
def test_a_rows_label_moves_the_estimate_of_no_fold_through_its_own_prediction(
    several, monkeypatch
):
    seen = []
    monkeypatch.setattr(
        "opal_lib.method.on_arrays.infer",
        lambda sample, joint, *a, **k: seen.extend(sample.for_each(joint)),
    )
    labels = masked(P["binary" if several else "species"], P.index % 2 == 0)
    given = P[["binary_good", "binary_bad", "x"]] if several else PREDICTIONS["species"]
    for value in (0, 1) if several else ("ant", "bee"):
        labels[0] = value
        estimand = opal.Mean() if several else opal.Mean().of(classes=["ant"])
        opal.analyze_jointly([estimand], given, labels, 0.5, classes=None if several else CLASSES)
    assert seen[0].predictions[0] == seen[1].predictions[0]
    assert (seen[0].predictions != seen[1].predictions).any()


def test_the_shares_add_up_to_one_and_so_do_not_vary_together():
    estimands = [opal.Mean().of(classes=[name]) for name in CLASSES]
    labels = masked(P["species"], P.index % 2 == 0)
    result = opal.analyze_jointly(estimands, PREDICTIONS["species"], labels, 0.5, classes=CLASSES)
    assert sum(interval.estimate for interval in result.intervals) == pytest.approx(1)
    assert np.sum(result.covariance) < 0.1 * np.trace(result.covariance)
    assert all(one.simultaneous_lower < one.lower for one in result.intervals)


def test_a_wrong_class_is_named():
    with pytest.raises(opal.OpalError, match=r"'cats' is not a class of .*'cat'"):
        estimand = opal.Mean().of(classes=["cats"])
        opal.analyze(estimand, PREDICTIONS["species"], P["species"], 1.0, classes=CLASSES)


def test_a_table_of_probabilities_is_read_by_the_names_of_its_columns():
    table, estimand = (
        pd.DataFrame(PREDICTIONS["species"], columns=CLASSES),
        opal.Mean().of(classes="ant"),
    )
    found = [
        opal.choose_probabilities(estimand, own, 80, classes=CLASSES)
        for own in (table.to_numpy(), table[CLASSES[::-1]])
    ]
    assert found[0] == pytest.approx(found[1])


def test_a_label_and_a_class_may_be_named_one_after_the_other():
    assert opal.Mean().of("form").of(classes="oil").reads == opal.Mean().of("form", ["oil"]).reads


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: opal.F1(P["species_model"], classes=CLASSES).of(classes="cat"), "every class"),
        (lambda: opal.Precision(0 * MODEL), "one class on every row"),
        (lambda: opal.Recall(P["binary_good"]), "apply a threshold"),
        (lambda: opal.AUC(P["x"], 2 * P["x"]), "rank the rows alike"),
        (
            lambda: opal.analyze(
                opal.ExposureEffect("difference", P["z"]), P["x"], P["continuous"], 1.0
            ),
            "must be binary or categorical",
        ),
    ],
)
def test_a_question_with_no_answer_is_refused(mistake, message):
    with pytest.raises(opal.OpalError, match=message):
        mistake()
