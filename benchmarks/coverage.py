"""Coverage of population and interim intervals, on a fresh generated pool in every trial."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.common import Lines, Settings, covered, header, over_seeds, row, study_of
from benchmarks.pools import ODDS_RATIO, design_on, generated_pool
from opal_lib.simulation.trials import Trial, run_trials

_ROUNDS: dict[str, Any] = {"batch_size": 100}
# title: (design, share of assays that fail)
_CASES: dict[str, tuple[dict[str, Any], float]] = {
    "odds ratio": (design_on("binary", ODDS_RATIO, **_ROUNDS), 0.0),
    "mean, continuous label": (design_on("continuous", {"kind": "mean"}, **_ROUNDS), 0.0),
    "mean, 2% of labels far off": (
        design_on("spiked", {"kind": "mean"}, pool={"prediction": "continuous_good"}, **_ROUNDS),
        0.0,
    ),
    "odds ratio, 10% of assays fail": (design_on("binary", ODDS_RATIO, **_ROUNDS), 0.1),
    "odds ratio, two rounds in flight": (
        design_on("binary", ODDS_RATIO, "bad", **_ROUNDS, lab={"rounds_in_flight": 2}),
        0.0,
    ),
}


def _pool(size: int, seed: int) -> pd.DataFrame:
    """With one more label, which has rare gross errors that no prediction foresees."""
    pool = generated_pool(size, seed)
    spikes = np.random.default_rng([seed, size, 1]).random(size) < 0.02
    return pool.assign(spiked=pool["continuous"] + 15 * spikes)


def fresh_trial(design: dict[str, Any], failure_rate: float, seed: int) -> list[dict[str, Any]]:
    study = study_of(design, _pool(2000, seed))
    trial = Trial("opal", study.design.budget, seed, interim=True, failure_rate=failure_rate)
    truth = study.truths()[0].natural
    return [record | {"pool_value": truth} for record in run_trials(study, [trial])]


def coverage(settings: Settings) -> Lines:
    yield header("case", "interval", *(f"round {number}" for number in (1, 2, 3)), "final")
    population = _pool(4_000_000, 0)
    for title, (design, failure_rate) in _CASES.items():
        truth = study_of(design, population).truths()[0].natural
        trials = over_seeds(partial(fresh_trial, design, failure_rate), settings.trials(1500))
        hits = {
            "population": covered(trials, truth),
            "pool": covered(trials, trials["pool_value"], "pool_"),
        }
        for interval, hit in hits.items():
            yield row(title, interval, *(f"{c:.3f}" for c in hit.groupby(trials["round"]).mean()))
