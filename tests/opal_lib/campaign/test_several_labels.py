"""Campaigns with several labels, or with classes."""

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics

from benchmarks.question_pools import CLASSES, design_with, question_pool
from benchmarks.questions import QUESTIONS
from opal_lib import Campaign, OpalError, plan, simulate
from opal_lib.campaign.audit.replay import audit
from opal_lib.report.page import report_page
from tests.helpers import deliver, finish_with_tables, receipts, stored_at

POOL = question_pool(300, 1)
SMALL = {"budget": 80, "batch_size": 40, "seed": 1}


def means(*names):
    return [{"kind": "mean", "label": name} for name in names]


def assays(second="rat", **changes):
    """Two measured labels, and the first request's ids."""
    labels = [
        {"column": "human", "type": "continuous", "unit": "uM"},
        {"column": second, "type": "continuous", "unit": "nM"},
    ]
    settings = {"budget": 8, "batch_size": 4, "label": labels, "estimand": means("human", second)}
    campaign = Campaign.start(settings | changes, POOL[["id"]], store="store")
    return campaign, list(campaign.next_round()["id"])


def send(campaign, name, **columns):
    deliver("store", name, pd.DataFrame(columns).to_csv(index=False))
    campaign.next_round()


def values(ids):
    return [
        [own.labels.get(name) for name in ids] for own in stored_at("store").state.label_results
    ]


@pytest.mark.slow
@pytest.mark.parametrize("title", QUESTIONS)
def test_each_question_is_planned_run_reported_and_audited(title):
    labels, estimand = QUESTIONS[title]
    settings = design_with(labels, estimand, **SMALL)
    campaign = finish_with_tables(Campaign.start(settings, POOL, store="store"), POOL)
    interval, stored = campaign.interval(), stored_at("store")
    assert interval.lower <= interval.pool_lower < interval.pool_upper <= interval.upper
    assert list(audit(stored))
    assert interval.name in report_page(stored.log, campaign.table()).decode()
    planned = plan(settings, pool=POOL, pilot=question_pool(200, 2), budgets=[80])
    assert 0.4 < planned.budgets["standard_error"].iloc[0] / interval.standard_error < 2.5


def test_a_campaign_that_labels_every_row_gives_scikit_learns_figures():
    kinds = ("accuracy", "f1", "kappa")
    estimands = [{"kind": kind, "predicted": "species_model"} for kind in kinds]
    estimands += [
        {"kind": "recall", "predicted": "species_model", "class": "Dog"},
        {"kind": "shares"},
    ]
    settings = design_with(["species"], estimands, budget=300, batch_size=150)
    found = finish_with_tables(Campaign.start(settings, POOL), POOL).result().intervals
    both = POOL["species"], POOL["species_model"]
    assert [interval.estimate for interval in found] == pytest.approx(
        [
            metrics.accuracy_score(*both),
            metrics.f1_score(*both, average="macro"),
            metrics.cohen_kappa_score(*both),
            metrics.recall_score(*both, labels=["dog"], average="macro"),
            *POOL["species"].value_counts(normalize=True)[CLASSES],
        ]
    )


def test_a_panel_is_simulated_for_each_estimand():
    settings = design_with(["binary", "continuous"], means("binary", "continuous"), **SMALL)
    summary = simulate(settings, pool=POOL, trials=12, methods=["opal"], workers=1).summary
    assert summary["target"].tolist() == ["mean of binary", "mean of continuous"]
    assert (summary["bias"].abs() < 4 * summary["bias_se"]).all()


def test_a_round_waits_for_an_endpoint_that_comes_in_a_later_file():
    campaign, ids = assays()
    send(campaign, "human.csv", id=ids, human=[1, 2, 3, "failed"])
    assert (campaign.status()["round"], campaign.status()["outstanding"]) == (1, 4)
    send(campaign, "rat.csv", id=ids, **{"Rat (uM)": [5, 6, 7, 8]})
    assert values(ids) == [[1, 2, 3, None], [5000, 6000, 7000, 8000]]
    status = campaign.status()
    assert status["round"] == 2
    assert [(one["received"], one["failed"]) for one in status["by_label"]] == [(3, 1), (4, 0)]
    assert [one["labels"] for one in status["targets"]] == [3, 4]
    assert list(audit(stored_at("store")))


def test_a_unit_sign_or_verdict_applies_only_to_the_label_that_it_is_named_for():
    campaign, ids = assays()
    beside = {"rat unit": "uM", "rat QC": ["Fail", "Pass", "Pass", "Pass"]}
    beside["human sign"] = ["=", ">", "=", "="]
    send(campaign, "both.csv", id=ids, human=[1, 2, 3, 4], rat=[5, 6, 7, 8], **beside)
    assert values(ids) == [[1, None, 3, 4], [None, 6000, 7000, 8000]]
    assert [(held["id"], held["label"]) for held in campaign.status()["held"]] == [
        (ids[1], "human")
    ]
    with pytest.raises(OpalError, match="label"):
        campaign.resolve(ids[1], 9, "measured again")
    campaign.resolve(ids[1], 9, "measured again", label="human")
    assert values(ids[1:2]) == [[9], [6000]]
    campaign.withdraw("both.csv", "it was another plate's")
    assert values(ids[1:3]) == [[9, None], [None, None]]
    assert list(audit(stored_at("store")))


def test_a_label_whose_name_extends_anothers_is_not_its_replicate():
    campaign, ids = assays("human_2")
    send(campaign, "second.csv", id=ids[:1], human_2=[5])
    send(campaign, "both.csv", id=ids[1:2], human=[2], human_2=[6])
    assert values(ids[:2]) == [[None, 2], [5, 6]]
    assert not campaign.status()["held"]


def test_labels_share_a_column_only_where_each_row_says_whose_it_is():
    campaign, ids = assays(lab={"columns": {"human": "Value", "rat": ["Value", "RLM"]}})
    send(campaign, "bare.csv", id=ids[:1], Value=[1])
    assert values(ids[:1]) == [[None], [None]]
    assert "does not say which" in campaign.status()["held"][0]["reason"]
    rows = {"Assay": ["Human", "RLM", "rat", "dog"], "Unit": ["nM", "uM", "nM", "nM"]}
    send(campaign, "long.csv", id=[ids[1], ids[1], ids[2], ids[3]], Value=[2000, 3, 4, 5], **rows)
    assert values(ids[1:]) == [[2, None, None], [3000, 4, None]]
    assert "skipped" in set(receipts("store")["status"])
    assert list(audit(stored_at("store")))


def test_classes_are_read_as_people_write_them_and_an_unknown_one_is_held():
    campaign = Campaign.start(design_with(["species"], {"kind": "shares"}, **SMALL), POOL)
    ids = list(campaign.next_round()["id"][:4])
    with pytest.warns(UserWarning, match="'cow'"):
        receipt = campaign.add_labels(
            dict(zip(ids, [" Cat ", "DOG", "cow", "failed"], strict=True))
        )
    assert receipt.set_index("id")["status"][ids].tolist() == [
        "accepted",
        "accepted",
        "held",
        "failed",
    ]


@pytest.mark.slow
def test_two_hundred_classes_with_no_prediction():
    classes = [f"intent {number}" for number in range(200)]
    pool = POOL.assign(intent=np.random.default_rng(0).choice(classes, len(POOL)))
    label = {"column": "intent", "type": "categorical", "classes": classes}
    settings = SMALL | {"label": label, "estimand": {"kind": "shares"}, "pool": {"features": "x"}}
    found = finish_with_tables(Campaign.start(settings, pool), pool).result().intervals
    truth = pool["intent"].value_counts(normalize=True).reindex(classes, fill_value=0)
    for one, share in zip(found, truth, strict=True):
        assert one.simultaneous_pool_lower <= share <= one.simultaneous_pool_upper


@pytest.mark.parametrize(
    ("labels", "estimand", "message"),
    [
        (["species"], {"kind": "mean", "class": "cats"}, "'cats' is not a class of 'species'"),
        (["species"], {"kind": "mean"}, "needs class"),
        (
            ["species"],
            QUESTIONS["categorical exposure: ols"][1] | {"coefficient": "species[be]"},
            "'be' is not a class",
        ),
        (
            ["species"],
            QUESTIONS["categorical exposure: ols"][1] | {"class": "bee"},
            "remove label and class",
        ),
        (["binary", "second"], means("binary"), "no estimand uses the label 'second'"),
        (["binary", "second"], means("binary", "secnd"), "'secnd'.*Did you mean"),
        (["binary"], {"kind": "f1", "predicted": "binary"}, "may not reach its own prediction"),
        (["species"], {"kind": "accuracy", "predicted": "site"}, "the column 'site' holds"),
    ],
)
def test_a_mistake_is_named(labels, estimand, message):
    with pytest.raises(OpalError, match=message):
        Campaign.start(design_with(labels, estimand, **SMALL), POOL)


def test_a_misspelt_label_column_is_pointed_out():
    campaign, ids = assays()
    with pytest.warns(UserWarning, match="'humen' was not read"):
        campaign.add_labels(pd.DataFrame({"id": ids, "rat": 1.0, "humen": 2.0}))


def test_a_first_round_with_no_false_negative_does_not_end_the_search_for_them():
    pool = question_pool(2000, 1)
    pool["binary"] = pool["binary_model"]
    settings = design_with(["binary"], {"kind": "recall", "predicted": "binary_model"}, seed=1)
    finish_with_tables(Campaign.start(settings, pool, store="store"), pool)
    assert stored_at("store").state.rounds[1].drawn.lambdas == [1, 1]


def test_useless_probabilities_do_not_hide_what_the_evaluated_model_knows():
    pool = question_pool(1000, 1)
    pool["species_model"] = pool["species"].where(pool.index % 10 > 0, "ant")
    for name in CLASSES:
        pool[f"{name}_good"] = pool[f"{name}_good"].to_numpy()[::-1]
    settings = design_with(["species"], {"kind": "accuracy", "predicted": "species_model"})
    campaign = Campaign.start(settings | {"budget": 200, "batch_size": 100, "seed": 1}, pool)
    # A forecast that ignores the model's answers is worth under 100 labels here.
    assert finish_with_tables(campaign, pool).interval().effective_sample_size > 140
