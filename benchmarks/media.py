"""Pools of raw text and images: precision with a frozen and a fine-tuned encoder, and time."""

import math
import os
import tempfile
import time
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

from benchmarks.common import Lines, Settings, both_ess, header, measured, records, row, study_of
from benchmarks.questions import all_covered
from opal_lib.campaign.rounds.past_draws import requested_rows
from opal_lib.campaign.row_table import row_table
from opal_lib.config.changes import adjusted
from opal_lib.core.torch_runs import one_torch_thread
from opal_lib.method.cross_fit import campaign_folds, cross_fit, tuned_predictions
from opal_lib.method.update_lambda import update_lambda
from opal_lib.models.weights import Weights
from opal_lib.simulation.study import Study
from opal_lib.simulation.summary import summarize
from opal_lib.simulation.trials import Trial, play

_STANCE = {"prediction": "llm_label", "features": ["llm_confidence"]}
_AFFIRMING = {"kind": "odds_ratio", "group": "affirming", "compare": [1, 0]}
# title: (pool, label, inputs)
_CASES: dict[str, tuple[str, str, dict[str, Any]]] = {
    "banking77, `top_up`": ("banking77", "top_up", {"text": "text"}),
    "xray": ("xray", "pneumonia", {"image": "image"}),
    "stance, sentences alone": ("stance", "agrees", {"text": "sentence"}),
    "stance, GPT-4o alone": ("stance", "agrees", _STANCE),
    "stance, both": ("stance", "agrees", _STANCE | {"text": "sentence"}),
}


def _design(settings: Settings, title: str, **model: Any) -> tuple[dict[str, Any], pd.DataFrame]:
    name, label, inputs = _CASES[title]
    if "image" in inputs:
        inputs = inputs | {"image_root": str(settings.data_file(f"{name}.zip"))}
    design = {
        "alpha": 0.05,
        "budget": 460 if name == "stance" else 500,
        "batch_size": 100,
        "pool": inputs,
        "label": {"column": label, "type": "binary"},
        "estimand": _AFFIRMING if name == "stance" else {"kind": "mean"},
        "model": model,
    }
    return design, settings.data(name)


def _study(settings: Settings, title: str) -> Study:
    return study_of(*_design(settings, title))


def media(settings: Settings) -> Lines:
    yield header("pool", "labels", "trials", "ESS by width", "ESS by error", "coverage")
    for title in _CASES:
        study = _study(settings, title)
        found = measured(study, settings.trials(400))
        sizes = both_ess(found)
        yield row(title, study.design.budget, found["trials"], *sizes, f"{found['coverage']:.3f}")


def intents(settings: Settings) -> Lines:
    """All 77 shares of banking77. The figures are medians over the classes."""
    design, pool = _design(settings, "banking77, `top_up`")
    label = {"column": "intent", "type": "categorical", "classes": sorted(set(pool["intent"]))}
    design |= {"label": label, "estimand": {"kind": "shares"}}
    yield header("inputs", "trials", "ESS by width", "ESS by error", "coverage", "all at once")
    for title, inputs in (("none", {}), ("the text", design["pool"])):
        study, count = study_of(design | {"pool": inputs}, pool), settings.trials(100)
        trials, truths = records(study, count), study.truths()
        found = summarize(trials, truths)
        sizes = (f"{found[name].median():,.0f}" for name in ("ess_by_width", "ess"))
        coverages = found["coverage"].mean(), all_covered(trials, truths)
        yield row(title, count, *sizes, *(f"{coverage:.3f}" for coverage in coverages))


def _sizes_with_both(study: Study, seed: int) -> list[float]:
    """The ESS of a fine-tuned campaign's draw, with its own predictions and with frozen ones.

    Every label is known, so the variance is summed over the whole pool, and one trial says much.
    """
    campaign, truth = play(study, Trial("opal", study.design.budget, seed)), study.truths()[0]
    state, pool, table = campaign.state, campaign.pool, row_table(campaign)
    requested = requested_rows(state.rounds, state.label_results)[0]
    frozen = adjusted(state.design, {"model.fine_tune": False})
    fitted = cross_fit(frozen, pool, requested, seed, Weights())[0]
    tuner = partial(update_lambda, frozen, pool, state.interval_method)
    folds, likelihood = campaign_folds(frozen, pool, requested, seed), frozen.labels[0].likelihood
    tuned, sizes = tuned_predictions(fitted, folds, tuner, pool.estimands.groups, likelihood), []
    for own in (tuned.predictions, table["prediction"]):
        variance = np.mean((1 / table["probability"] - 1) * (study.labels[0] - own) ** 2) / len(
            pool
        )
        sizes.append(truth.rows * truth.variance / (truth.variance + variance))
    return sizes


def tuning(settings: Settings) -> Lines:
    yield header("pool", "seed", "frozen", "fine-tuned", "CPU minutes")
    for title in list(_CASES)[:2]:
        study = study_of(*_design(settings, title, fine_tune=True))
        for seed in range(1, math.ceil(3 * settings.share) + 1):
            began = time.process_time()
            sizes = (f"{size:,.0f}" for size in _sizes_with_both(study, seed))
            yield row(title, seed, *sizes, f"{(time.process_time() - began) / 60:.0f}")


def encoding(settings: Settings) -> Lines:
    """CPU seconds on one thread, from an empty cache. A round includes its interval."""
    yield header("pool", "rows", "encoding", "a round", "ratio")
    for title in list(_CASES)[:2]:
        with (
            tempfile.TemporaryDirectory() as cache,
            mock.patch.dict(os.environ, OPAL_CACHE=cache),
            one_torch_thread(),
        ):
            began = time.process_time()
            study = _study(settings, title)
            encoded = time.process_time()
            state = play(study, Trial("opal", study.design.budget, 1, interim=True)).state
            a_round, once = (time.process_time() - encoded) / len(state.rounds), encoded - began
        yield row(
            title, f"{state.pool_size:,}", f"{once:.0f}", f"{a_round:.1f}", f"{a_round / once:.3f}"
        )
