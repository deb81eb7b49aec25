"""Estimands that read classes or several labels, each with an independent reference."""

import numpy as np
import statsmodels.api as sm
import statsmodels.formula.api as smf
from sklearn import metrics

import opal_lib as opal
from benchmarks.question_pools import CLASSES, question_pool

P = question_pool(400, 3)
MODEL, RIVAL, SCORE, SPECIES = (
    P[name] for name in ("binary_model", "binary_rival", "score_model", "species_model")
)
PREDICTIONS = {name: P[f"{name}_bad"] for name in ("binary", "second", "continuous")}
PREDICTIONS["species"] = P[[f"{name}_bad" for name in CLASSES]].to_numpy()
ADJUSTED = {"covariates": P[["z"]]}


def fit(formula, family=None, **options):
    return smf.glm(formula, P, family=family).fit(tol=1e-12, **({"cov_type": "HC0"} | options))


def _classification(estimand, function, **options):
    return {
        estimand.name: (estimand(MODEL), ["binary"], lambda: function(P["binary"], MODEL)),
        f"{estimand.name}, paired": (
            estimand(MODEL, RIVAL),
            ["binary"],
            lambda: function(P["binary"], MODEL) - function(P["binary"], RIVAL),
        ),
        f"{estimand.name}, classes": (
            estimand(SPECIES, classes=CLASSES),
            ["species"],
            lambda: function(P["species"], SPECIES, **options),
        ),
    }


def _scored(estimand, label, function):
    tied = P["score_rival"].round()
    return {
        estimand.name: (estimand(tied), [label], lambda: function(P[label], tied)),
        f"{estimand.name}, paired": (
            estimand(SCORE, tied),
            [label],
            lambda: function(P[label], SCORE) - function(P[label], tied),
        ),
    }


# name: (estimand, the labels that it reads, its value on all labels)
CASES = {
    **_classification(opal.Accuracy, metrics.accuracy_score),
    **_classification(opal.Kappa, metrics.cohen_kappa_score),
    **_classification(opal.Precision, metrics.precision_score, average="macro"),
    **_classification(opal.Recall, metrics.recall_score, average="macro"),
    **_classification(opal.F1, metrics.f1_score, average="macro"),
    **_scored(opal.AUC, "binary", metrics.roc_auc_score),
    **_scored(opal.MAE, "continuous", metrics.mean_absolute_error),
    **_scored(opal.RMSE, "continuous", metrics.root_mean_squared_error),
    "specificity": (
        opal.Specificity(MODEL),
        ["binary"],
        lambda: metrics.recall_score(P["binary"], MODEL, pos_label=0),
    ),
    "one class's F1": (
        opal.F1(SPECIES == "cat").of(classes=["cat"]),
        ["species"],
        lambda: metrics.f1_score(P["species"], SPECIES, labels=["cat"], average="macro"),
    ),
    "share of two classes": (
        opal.Mean().of(classes=["bee", "eel"]),
        ["species"],
        lambda: P["species"].isin(["bee", "eel"]).mean(),
    ),
    "difference of labels": (
        opal.LabelDifference("binary", "second"),
        ["binary", "second"],
        lambda: (P["binary"] - P["second"]).mean(),
    ),
    "odds ratio of labels": (
        opal.ExposureEffect("odds_ratio", "second", exposure="binary"),
        ["binary", "second"],
        lambda: np.exp(fit("second ~ binary", sm.families.Binomial()).params["binary"]),
    ),
    "risk ratio by exposure": (
        opal.ExposureEffect("risk_ratio", P["responded"]),
        ["binary"],
        lambda: np.divide(*P.groupby("binary")["responded"].mean()[[1, 0]]),
    ),
    "ols on exposure": (
        opal.ExposureEffect("ols", P["response"], **ADJUSTED),
        ["binary"],
        lambda: fit("response ~ binary + z").params["binary"],
    ),
    "logistic on exposure": (
        opal.ExposureEffect("logistic", P["responded"], **ADJUSTED),
        ["binary"],
        lambda: fit("responded ~ binary + z", sm.families.Binomial()).params["binary"],
    ),
    "adjusted for exposure": (
        opal.ExposureEffect("poisson", P["count"], coefficient="z", **ADJUSTED),
        ["binary"],
        lambda: fit("count ~ binary + z", sm.families.Poisson()).params["z"],
    ),
    "ols on classes": (
        opal.ExposureEffect(
            "ols", P["response"], classes=CLASSES, compare=["bee", "ant"], **ADJUSTED
        ),
        ["species"],
        lambda: fit("response ~ species + z").params["species[T.bee]"],
    ),
}


def on_arrays(name):
    """The estimand, and the predictions, labels and classes as `analyze` takes them."""
    estimand, names, _ = CASES[name]
    if len(names) > 1:
        return estimand, {own: PREDICTIONS[own] for own in names}, P[names], None
    return estimand, PREDICTIONS[names[0]], P[names[0]], CLASSES if "species" in names else None
