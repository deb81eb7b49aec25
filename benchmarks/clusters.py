"""Coverage of the population's value, when the pool's rows come in clusters."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.common import Lines, Settings, covered, header, over_seeds, row, study_of
from benchmarks.question_pools import clustered_pool
from opal_lib.simulation.trials import Trial, play

_MEAN = {"kind": "mean"}
_SLOPE = {"kind": "ols", "covariates": ["x"], "coefficient": "x"}
# title: (label, estimand, the population's value)
_CASES = {
    "mean, continuous": ("continuous", _MEAN, 0.0),
    "mean, binary": ("binary", _MEAN, 0.5),
    "ols": ("continuous", _SLOPE, 1.0),
}


def _interval(design: dict[str, Any], pool: pd.DataFrame, seed: int) -> list[dict[str, Any]]:
    study = study_of({"alpha": 0.05, "budget": 400, "batch_size": 200, **design}, pool)
    result = play(study, Trial("opal", 400, seed)).state.result
    assert result is not None
    return [vars(result.intervals[0])]


def _generated(case: str, count: int, cluster: str | None, seed: int) -> list[dict[str, Any]]:
    label, estimand, _ = _CASES[case]
    design = {
        "pool": {"prediction": f"{label}_good", "cluster": cluster},
        "label": {"column": label, "type": label},
        "estimand": estimand,
        "model": {"kind": "fixed"},
    }
    return _interval(design, clustered_pool(count, seed), seed)


def _resampled(pool: pd.DataFrame, cluster: str | None, seed: int) -> list[dict[str, Any]]:
    """As many queries as the pool has, drawn with replacement. A repeat is a new query."""
    queries = [rows for _, rows in pool.groupby("query_id")]
    drawn = np.random.default_rng(seed).integers(len(queries), size=len(queries))
    sample = pd.concat([queries[k].assign(query_id=f"q{n}") for n, k in enumerate(drawn)])
    design = {
        "pool": {"prediction": "judges", "cluster": cluster},
        "label": {"column": "human_grade", "type": "continuous"},
        "estimand": _MEAN,
    }
    return _interval(design, sample.assign(id=[f"r{n}" for n in range(len(sample))]), seed)


def _row(title: str, clusters: int, trial: Any, truth: float, settings: Settings) -> str:
    found = over_seeds(
        partial(trial, "query_id" if "trec" in title else "series"), settings.trials(1000)
    )
    ignored = over_seeds(partial(trial, None), settings.trials(200))
    warned = found["warnings"].map(lambda own: any("clusters" in text for text in own))
    shares = covered(found, truth), warned, covered(ignored, truth)
    return row(title, clusters, *(f"{share.mean():.3f}" for share in shares))


def clusters(settings: Settings) -> Lines:
    yield header("pool", "clusters", "coverage", "warned", "coverage without `pool.cluster`")
    if settings.data_folder:
        pool = settings.data("trec_judges")
        pool["judges"] = pool.filter(like="judge_").mean(axis=1)
        pool = pool[["query_id", "human_grade", "judges"]]
        truth = pool["human_grade"].mean()
        yield _row("trec_judges, by query", 25, partial(_resampled, pool), truth, settings)
    for case, count in [
        *((case, 20) for case in _CASES),
        *(("mean, continuous", n) for n in (8, 100)),
    ]:
        trial = partial(_generated, case, count)
        yield _row(f"generated: {case}", count, trial, _CASES[case][2], settings)
