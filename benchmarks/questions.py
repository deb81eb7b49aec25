"""Coverage of the estimands for classes, several labels and model evaluation."""

from typing import Any

import numpy as np
import pandas as pd

from benchmarks.common import Lines, Settings, covered, ess_pair, header, records, row, study_of
from benchmarks.question_pools import design_with, question_pool
from opal_lib.simulation.study import Study, Truth
from opal_lib.simulation.summary import figures

_BINARY, _SPECIES = {"predicted": "binary_model"}, {"predicted": "species_model"}
_BY_LABEL = {"group": "binary", "compare": [1, 0]}
_ADJUSTED = {"covariates": ["binary", "z"], "coefficient": "binary"}
_BY_CLASS = {"covariates": ["species", "z"], "coefficient": "species[bee]"}

# title: (labels, estimand)
QUESTIONS: dict[str, tuple[list[str], Any]] = {
    **{
        kind: (["binary"], {"kind": kind, **_BINARY})
        for kind in ("accuracy", "precision", "recall", "specificity", "f1", "kappa")
    },
    "auc": (["binary"], {"kind": "auc", "score": "score_model"}),
    "mae": (["continuous"], {"kind": "mae", "predicted": "score_model"}),
    "rmse": (["continuous"], {"kind": "rmse", "predicted": "score_model"}),
    "f1, paired": (["binary"], {"kind": "f1", **_BINARY, "versus": "binary_rival"}),
    "auc, paired": (["binary"], {"kind": "auc", "score": "score_model", "versus": "score_rival"}),
    "rmse, paired": (
        ["continuous"],
        {"kind": "rmse", "predicted": "score_model", "versus": "score_rival"},
    ),
    "five classes: accuracy": (["species"], {"kind": "accuracy", **_SPECIES}),
    "five classes: macro f1": (["species"], {"kind": "f1", **_SPECIES}),
    "five classes: kappa": (["species"], {"kind": "kappa", **_SPECIES}),
    "five classes: one's f1": (["species"], {"kind": "f1", "class": "dog", **_SPECIES}),
    "five classes: all shares at once": (["species"], {"kind": "shares"}),
    "two labels: both means at once": (
        ["binary", "continuous"],
        [{"kind": "mean", "label": name} for name in ("binary", "continuous")],
    ),
    "two labels: difference": (
        ["binary", "second"],
        {"kind": "mean", "label": "binary", "versus": "second"},
    ),
    "two labels: odds ratio": (
        ["binary", "second"],
        {"kind": "odds_ratio", "label": "second", **_BY_LABEL},
    ),
    "binary exposure: ols": (["binary"], {"kind": "ols", "outcome": "response", **_ADJUSTED}),
    "binary exposure: logistic": (
        ["binary"],
        {"kind": "logistic", "outcome": "responded", **_ADJUSTED},
    ),
    "categorical exposure: ols": (["species"], {"kind": "ols", "outcome": "response", **_BY_CLASS}),
}


def coverage_and_ess(study: Study, count: int) -> tuple[str, str]:
    """With several estimands: that all are covered at once, and the first one's ESS."""
    trials, truths = records(study, count), study.truths()
    found = figures(trials[trials["target"] == 1], truths[0])
    coverage = found["coverage"] if len(truths) == 1 else all_covered(trials, truths)
    return f"{coverage:.3f}", ess_pair(found)


def all_covered(trials: pd.DataFrame, truths: list[Truth]) -> float:
    """The share of the trials whose simultaneous intervals all hold their true values."""
    values: pd.Series = trials["target"].map(lambda target: truths[target - 1].natural)
    hits = covered(trials, values, "simultaneous_pool_")
    return float(np.mean(hits.groupby(trials["seed"]).all()))


def questions(settings: Settings) -> Lines:
    yield header("", "trials", "good: coverage", "ESS", "miscalibrated: coverage", "ESS")
    pool = question_pool(2000, 1)
    for title, (labels, estimand) in QUESTIONS.items():
        count, cells = settings.trials(500 if "species" in labels else 1000), list[str]()
        for quality in ("good", "bad"):
            study = study_of(design_with(labels, estimand, quality, alpha=0.05), pool)
            cells += coverage_and_ess(study, count)
        yield row(title, count, *cells)
