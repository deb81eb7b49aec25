"""Every estimand and mode, with a good prediction and with a miscalibrated one."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.common import Lines, Settings, ess_pair, header, over_seeds, records, row, study_of
from benchmarks.pools import ODDS_RATIO, design_on, generated_pool
from benchmarks.questions import all_covered
from opal_lib import Campaign, OddsRatio, analyze, choose_probabilities, draw
from opal_lib.campaign.start.starting import prepare, start
from opal_lib.campaign.stored import StoredCampaign
from opal_lib.simulation.study import Study
from opal_lib.simulation.summary import figures
from opal_lib.simulation.trials import Trial, design_for
from opal_lib.store.memory import MemoryStore

_MEAN = {"kind": "mean"}
_GROUPS = {"group": "group", "compare": [1, 0]}
_SLOPE = {"covariates": ["x", "z"], "coefficient": "x"}
_ATE = {"kind": "ate", "treatment": "treated", "covariates": ["x", "z"]}
_SITES = [{"kind": "difference", "group": "site", "compare": [s, "c"]} for s in "ab"]
_LEARNED = {"pool": {"prediction": None, "features": ["score"]}, "model": {"kind": "sklearn"}}

# title: (label, estimand, changes to the design)
ESTIMANDS: dict[str, tuple[str, Any, dict[str, Any]]] = {
    "mean, binary": ("binary", _MEAN, {}),
    "mean, continuous": ("continuous", _MEAN, {}),
    "odds_ratio": ("binary", ODDS_RATIO, {}),
    "risk_ratio": ("binary", {"kind": "risk_ratio", **_GROUPS}, {}),
    "difference": ("continuous", {"kind": "difference", **_GROUPS}, {}),
    "ols": ("continuous", {"kind": "ols", **_SLOPE}, {}),
    "logistic": ("binary", {"kind": "logistic", **_SLOPE}, {}),
    "poisson": ("count", {"kind": "poisson", **_SLOPE}, {}),
    "quantile": ("continuous", {"kind": "quantile", "q": 0.75}, {}),
    "kendall_tau, binary": ("binary", {"kind": "kendall_tau", "against": "x"}, {}),
    "kendall_tau, continuous": ("continuous", {"kind": "kendall_tau", "against": "x"}, {}),
    "ate, known propensity": ("continuous", {**_ATE, "propensity": "propensity"}, {}),
    "ate, estimated propensity": ("continuous", _ATE, {}),
    "linear": ("continuous", {"kind": "linear", "h": "z"}, {}),
    "function_of_means": (
        "binary",
        {"kind": "function_of_means", "function": "benchmarks.pools:relative_gap", **_GROUPS},
        {},
    ),
    "u_statistic": (
        "binary",
        {"kind": "u_statistic", "kernel": "benchmarks.pools:pair_kernel", "columns": ["x"]},
        {"budget": 200, "batch_size": 100},
    ),
    "custom": (
        "continuous",
        {"kind": "custom", "factory": "benchmarks.pools:WeightedMean", "columns": ["noise"]},
        {},
    ),
    "two estimands, simultaneous": ("binary", _SITES, {}),
    "overlapping groups": ("binary", {"kind": "odds_ratio", "groups": ["group", "high_z"]}, {}),
}
MODES: dict[str, tuple[str, Any, dict[str, Any]]] = {
    "batch": ("binary", ODDS_RATIO, {"mode": "batch"}),
    "batch, with pilot data": ("binary", ODDS_RATIO, {"mode": "batch"}),
    "no refit": ("binary", ODDS_RATIO, {"model": {"kind": "fixed", "refit": False}}),
    "TMLE": ("binary", ODDS_RATIO, {"estimator": "tmle"}),
    "Bernoulli draws": ("binary", ODDS_RATIO, {"policy": {"draw": "bernoulli"}}),
    "monotone, 2 knots, degree 2": (
        "binary",
        ODDS_RATIO,
        {"policy": {"monotone": True, "knots": 2, "degree": 2}},
    ),
    "pointwise": ("binary", ODDS_RATIO, {"policy": {"kind": "pointwise"}}),
    "own uncertainty": ("continuous", _MEAN, {"pool": {"uncertainty": "noise"}}),
    "mix 0.3": ("binary", ODDS_RATIO, {"policy": {"mix": 0.3}}),
    "mix tuned, with pilot data": ("binary", ODDS_RATIO, {"policy": {"mix": "tuned"}}),
    "no prediction, burn-in": ("binary", ODDS_RATIO, _LEARNED),
    "no prediction, with pilot data": ("binary", ODDS_RATIO, _LEARNED),
    "density ratio, with pilot data": ("binary", ODDS_RATIO, {"pilot": {"density_ratio": True}}),
    "growing pool": ("binary", ODDS_RATIO, {}),
    "analysis only": ("binary", ODDS_RATIO, {}),
}


def build_study(title: str, quality: str) -> tuple[Study, pd.DataFrame]:
    label, estimand, changes = (ESTIMANDS | MODES)[title]
    pool, pilot = generated_pool(700 if title == "u_statistic" else 2000, 1), generated_pool(200, 2)
    for frame in (pool, pilot):
        frame["score"] = frame[f"continuous_{quality}"]
    if changes is _LEARNED:
        changes = changes | {"model": {}}
        for frame in (pool, pilot):
            frame["score"] = frame["score"].round(0)  # few distinct values keep the kernel quick
    design = design_on(label, estimand, quality, **changes)
    return study_of(design, pool, pilot if "pilot" in title else None), pool


def _growing(study: Study, pool: pd.DataFrame, method: str, seed: int) -> list[dict[str, Any]]:
    """Four segments, in order of x, so that the early rows are unlike the late ones."""
    design = design_for(study.design, Trial(method, 400, seed))
    growing = design.pool.model_copy(update={"expected_rows": len(pool)})
    design = design.model_copy(update={"pool": growing, "batch_size": 100})
    campaign, ordered = StoredCampaign(MemoryStore()), pool.sort_values("x")
    labels = dict(zip(pool["id"], pool["binary"], strict=True))
    start(campaign, design, prepare(design, None))
    driver = Campaign(campaign)
    for first in range(0, len(pool), 500):
        driver.add_rows(ordered.iloc[first : first + 500])
        while (request := driver.next_round()) is not None:
            driver.add_labels({row_id: labels[row_id] for row_id in request["id"]})
    return [vars(driver.interval()) | {"target": 1}]


def _on_arrays(study: Study, pool: pd.DataFrame, method: Any, seed: int) -> list[dict[str, Any]]:
    estimand, predictions = OddsRatio(pool["group"]), pool[study.design.pool.prediction]
    probabilities = choose_probabilities(estimand, predictions, 400, kind=method)
    labels = pool["binary"].where(draw(probabilities, seed))
    return [vars(analyze(estimand, predictions, labels, probabilities, alpha=0.1)) | {"target": 1}]


def _trials(title: str, study: Study, pool: pd.DataFrame, method: str, count: int) -> pd.DataFrame:
    if own := {"growing pool": _growing, "analysis only": _on_arrays}.get(title):
        return over_seeds(partial(own, study, pool, method), count)
    return records(study, count, method)


def estimands(settings: Settings) -> Lines:
    columns = ("bias ÷ s.d.", "coverage", "ESS", "uniform")
    yield header(
        "",
        *(f"good: {c}" if c == columns[0] else c for c in columns),
        *(f"miscalibrated: {c}" if c == columns[0] else c for c in columns),
    )
    for title in ESTIMANDS | MODES:
        cells = []
        for quality in ("good", "bad"):
            study, pool = build_study(title, quality)
            truths, count = study.truths(), settings.trials(1000)
            own = _trials(title, study, pool, study.design.policy.kind, count)
            # Only its width is compared, which varies little.
            uniform = _trials(title, study, pool, "uniform", max(count // 10, 4))
            found, rival = (figures(t[t["target"] == 1], truths[0]) for t in (own, uniform))
            coverage = all_covered(own, truths) if len(truths) > 1 else found["coverage"]
            error = found["bias_se"] * np.sqrt(count)
            cells += [f"{found['bias'] / error:+.2f}", f"{coverage:.3f}"]
            cells += [ess_pair(found), f"{rival['ess_by_width']:,.0f}"]
        yield row(title, *cells)
