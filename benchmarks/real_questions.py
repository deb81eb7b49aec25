"""The questions of `benchmarks.questions` on real pools, and what a panel of labels saves."""

from typing import Any

import numpy as np
import pandas as pd

from benchmarks.common import Lines, Settings, both_ess, header, measured, records, row, study_of
from benchmarks.questions import coverage_and_ess
from opal_lib.simulation.study import Study

_ENDPOINTS = ("log_hlm_clint", "log_rlm_clint", "log_mdr1_efflux", "log_solubility")
_RARE, _ALL = {"predicted": "predicted_rare"}, {"predicted": "predicted_class"}
_JUDGE, _RIVAL = "judge_h2oloo_fewself", "judge_nistretrieval_instruct0"
_EXPOSURE = {"outcome": _JUDGE, "group": "human_relevant", "compare": [1, 0]}
# title: (pool, label, estimand)
_CASES: dict[str, tuple[str, str, dict[str, Any]]] = {
    **{
        f"rare class: {kind}": ("newsgroups", "is_rare", {"kind": kind, **_RARE})
        for kind in ("f1", "precision", "recall", "specificity", "kappa")
    },
    "rare class: auc": ("newsgroups", "is_rare", {"kind": "auc", "score": "p_rare"}),
    "20 classes: accuracy": ("newsgroups", "true_class", {"kind": "accuracy", **_ALL}),
    "20 classes: macro f1": ("newsgroups", "true_class", {"kind": "f1", **_ALL}),
    "20 classes: all shares at once": ("newsgroups", "true_class", {"kind": "shares"}),
    "a judge's mae": ("trec_judges", "human_grade", {"kind": "mae", "predicted": _JUDGE}),
    "two judges' rmse, paired": (
        "trec_judges",
        "human_grade",
        {"kind": "rmse", "predicted": _JUDGE, "versus": _RIVAL},
    ),
    "a judge's grade, by relevance": (
        "trec_judges",
        "human_relevant",
        {"kind": "difference", **_EXPOSURE},
    ),
}


def _study(settings: Settings, title: str, spoiled: bool) -> Study:
    """`spoiled` shuffles the predictions of half the rows among themselves."""
    name, column, estimand = _CASES[title]
    pool, label = settings.data(name), dict[str, Any](column=column, type="binary")
    if name == "trec_judges":
        given = pool.filter(like="judge_").clip(0, 3).mean(axis=1).to_frame("grade")
        given /= 3 if column == "human_relevant" else 1
        label |= {"type": "continuous"} if column == "human_grade" else {}
    else:
        given = pool.filter(regex="^p_").rename(columns=lambda name: name.removeprefix("p_"))
        rare = pool.loc[pool["is_rare"] == 1, "true_class"].iloc[0]
        pool["p_rare"] = given[rare]
        if column == "is_rare":
            given = given[[rare]]
        else:
            label |= {"type": "categorical", "classes": list(given)}
    if spoiled:
        rows = np.random.default_rng(0).permutation(len(pool))[: len(pool) // 2]
        given.iloc[rows] = given.iloc[np.roll(rows, 1)].to_numpy()
    table = {name: f"given_{name}" for name in given}
    label["prediction"] = table if len(table) > 1 else next(iter(table.values()))
    design = {"alpha": 0.05, "budget": 400, "label": label, "estimand": estimand}
    return study_of(design, pool.join(given.add_prefix("given_")))


def evaluation(settings: Settings) -> Lines:
    yield header("", "trials", "good: coverage", "ESS", "spoiled: coverage", "ESS")
    for title, (_, column, _) in _CASES.items():
        count, cells = settings.trials(400 if column == "true_class" else 1000), list[str]()
        for spoiled in (False, True):
            cells += coverage_and_ess(_study(settings, title, spoiled), count)
        yield row(title, count, *cells)


def _median_widths(study: Study, count: int) -> np.ndarray:
    trials = records(study, count)
    return (
        (trials["pool_upper"] - trials["pool_lower"]).groupby(trials["target"]).median().to_numpy()
    )


def panel(settings: Settings) -> Lines:
    """One campaign of 400 compounds, against four of 100."""
    pool, count = settings.data("adme_panel"), settings.trials(100)

    def study(endpoints: tuple[str, ...], budget: int) -> Study:
        labels = [{"column": name, "type": "continuous"} for name in endpoints]
        means = [{"kind": "mean", "label": name} for name in endpoints]
        design = {"alpha": 0.05, "budget": budget, "label": labels, "estimand": means}
        return study_of(design | {"pool": {"smiles": "smiles"}}, pool)

    together = _median_widths(study(_ENDPOINTS, 400), count)
    yield header("endpoint", "one campaign", "four campaigns", "ratio")
    for name, width in zip(_ENDPOINTS, together, strict=True):
        alone = _median_widths(study((name,), 100), count)[0]
        yield row(name, f"{width:.4f}", f"{alone:.4f}", f"{width / alone:.2f}")


def judges(settings: Settings) -> Lines:
    pool = settings.data("trec_judges")
    names = list(pool.filter(like="judge_"))
    noise = pd.DataFrame(np.random.default_rng(0).integers(4, size=(len(pool), len(names))))
    pool = pool.join(noise.add_prefix("noise_"))
    cases: dict[str, dict[str, Any]] = {
        "33 judges as features": {"features": names},
        "33 judges as predictions": {"prediction": names},
        "and 33 columns of noise": {"prediction": [*names, *pool.filter(like="noise_")]},
        "33 judges as features, and the query": {"features": [*names, "query_id"]},
        "33 judges as predictions, and the query": {"prediction": names, "features": ["query_id"]},
    }
    label = {"column": "human_grade", "type": "continuous"}
    yield header("inputs", "trials", "ESS by width", "ESS by error")
    for title, inputs in cases.items():
        design = {"budget": 400, "pool": inputs, "label": label, "estimand": {"kind": "mean"}}
        found = measured(study_of(design, pool), settings.trials(200))
        yield row(title, found["trials"], *both_ess(found))
