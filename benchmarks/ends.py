"""How often each end of a 95% interval is wrong, with rare events, long tails and few labels."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.common import Lines, Settings, ess_pair, header, records, row, study_of
from benchmarks.pools import ODDS_RATIO, design_on, generated_pool
from opal_lib.simulation.summary import figures

_MEAN = {"kind": "mean"}
_Case = tuple[str, dict[str, Any], pd.DataFrame]


def _real(settings: Settings) -> Iterator[_Case]:
    for name, column, kind, budget in (
        ("tox21_ppar", "active", "binary", 192),
        ("adme_raw", "clearance", "continuous", 96),
        ("adme_raw", "clearance", "continuous", 384),
    ):
        design = {"budget": budget, "batch_size": 96, "pool": {"prediction": "prediction"}}
        design |= {"label": {"column": column, "type": kind}, "estimand": _MEAN}
        yield name, design, settings.data(name)


def _generated() -> Iterator[_Case]:
    pool, random = generated_pool(3000, 1), np.random.default_rng(1)
    rare, flipped = pool["binary_good"] ** 4 / 5, random.random(len(pool)) < 0.01
    pool = pool.assign(
        rare=(random.random(len(pool)) < rare).astype(int),
        rare_good=rare,
        lognormal=np.exp(0.3 * pool["continuous_good"] + random.normal(size=len(pool))),
        lognormal_good=np.exp(0.3 * pool["continuous_good"]),
        easy=(pool["x"] > 0) ^ flipped,
        easy_good=0.01 + 0.98 * (pool["x"] > 0),
        tiny=(np.arange(len(pool)) < 25).astype(int),
    )
    extreme, of_tiny = {"kind": "quantile", "q": 0.99}, {"group": "tiny", "compare": [1, 0]}
    for title, label, estimand in (
        ("a rare event", "rare", _MEAN),
        ("its odds ratio", "rare", ODDS_RATIO),
        ("a model that is 99% right", "easy", _MEAN),
        ("a log-normal mean", "lognormal", _MEAN),
        ("a group of 25 rows", "continuous", {"kind": "difference", **of_tiny}),
        ("the 0.99 quantile", "continuous", extreme),
    ):
        design = design_on(label, estimand, budget=192, batch_size=192)
        design["label"]["type"] = "binary" if label in ("rare", "easy") else "continuous"
        yield f"generated: {title}", design, pool.astype({"easy": int})


def ends(settings: Settings) -> Lines:
    titles = ("too low", "too high", "misses with no warning", "ESS")
    yield header("pool", "labels", "trials", *titles)
    for title, design, pool in (*(_real(settings) if settings.data_folder else ()), *_generated()):
        study = study_of(design | {"alpha": 0.05}, pool)
        trials, truth = records(study, settings.trials(2000)), study.truths()[0]
        low, high = trials["pool_upper"] < truth.natural, trials["pool_lower"] > truth.natural
        shares = (one.mean() for one in (low, high, (low | high) & (trials["warnings"] == 0)))
        size = ess_pair(figures(trials, truth))
        yield row(title, design["budget"], f"{len(trials):,}", *(f"{s:.3f}" for s in shares), size)
