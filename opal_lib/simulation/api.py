"""Run many trials, on all cores."""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import joblib
import pandas as pd

from opal_lib.campaign.start.starting import check_budget
from opal_lib.config.loading import design_and_folder
from opal_lib.core.errors import OpalError
from opal_lib.core.parallel import Mapper
from opal_lib.simulation.study import Study
from opal_lib.simulation.summary import summarize
from opal_lib.simulation.trials import Trial, check_method, run_trials

_MOST_TRIALS_IN_A_CHUNK = 25


@dataclass(frozen=True)
class Simulation:
    """The results of `simulate`.

    Attributes:
        trials: A table with one row for each trial and estimand, holding its estimate and
            intervals. The column `target` numbers the estimands from 1.
        summary: A table with one row for each method, budget and estimand. It gives the effective
            sample size, coverage, width and bias, each with its Monte Carlo standard error.
        truth: Each estimand's value on the fully labelled pool, by name. With `pool.max_rows` that
            is the whole pool, unless a warning says that part of it stands in for it.

    Examples:
        >>> pool = pd.DataFrame({"id": range(100), "score": [0.2, 0.8] * 50, "active": [0, 1] * 50})
        >>> design = {
        ...     "budget": 40,
        ...     "batch_size": 40,
        ...     "pool": {"prediction": "score"},
        ...     "label": {"column": "active", "type": "binary"},
        ...     "estimand": {"kind": "mean"},
        ... }
        >>> simulate(design, pool, trials=2, workers=1).truth
        {'mean of active': 0.5}
    """

    trials: pd.DataFrame
    summary: pd.DataFrame
    truth: dict[str, float]


def simulate(
    design: str | Path | Mapping[str, Any],
    pool: pd.DataFrame | None = None,
    *,
    pilot: pd.DataFrame | None = None,
    trials: int = 200,
    methods: Sequence[str] | None = None,
    budgets: Sequence[int] | None = None,
    workers: int | None = None,
) -> Simulation:
    """Replay a campaign many times on a pool whose labels are all known.

    Args:
        design: The path of a campaign file, or a mapping with its keys.
        pool: The pool, with its label column. By default it is read from `pool.path`.
        pilot: Labelled rows from outside the pool. By default they are read from `pilot.path`, if
            the design has one.
        trials: The number of trials for each method and budget. Trial k uses the design's seed plus
            k.
        methods: The policies to compare, from "opal", "pointwise", "active", "uniform" and
            "classical", which is random labels with no model. Add "-nolambda" to any other to leave
            λ, the weight given to the predictions, at 1. The default is the design's policy.
        budgets: The budgets to compare. The default is the design's budget.
        workers: The number of processes, by default one for each core. The results do not depend on
            it.

    Returns:
        Every trial's result, a summary of them, and the true values.

    Raises:
        OpalError: If the design, the pool or an argument is not valid.

    Examples:
        >>> pool = pd.DataFrame({"id": range(100), "score": [0.2, 0.8] * 50, "active": [0, 1] * 50})
        >>> design = {
        ...     "budget": 40,
        ...     "batch_size": 40,
        ...     "pool": {"prediction": "score"},
        ...     "label": {"column": "active", "type": "binary"},
        ...     "estimand": {"kind": "mean"},
        ... }
        >>> simulation = simulate(design, pool, trials=2, budgets=[20, 40], workers=1)
        >>> simulation.summary["labels"].tolist()
        [20.0, 40.0]
    """
    study = Study.load(*design_and_folder(design), pool, pilot)
    if study.stand_in:
        warnings.warn(study.stand_in, stacklevel=2)
    return run_simulation(study, list_trials(study, trials, methods, budgets), on_cores(workers))


def list_trials(
    study: Study,
    count: int,
    methods: Sequence[str] | None = None,
    budgets: Sequence[int] | None = None,
    **options: Any,
) -> list[Trial]:
    design = study.design
    if count < 1:
        raise OpalError(f"trials must be at least 1, not {count}.")
    methods = [methods] if isinstance(methods, str) else methods or [design.policy.kind]
    for method in methods:
        check_method(method)
    for budget in budgets or ():
        if budget < 2:
            raise OpalError(f"A budget must be at least 2, not {budget}.")
        check_budget(design.model_copy(update={"budget": budget}), study.prepared.first_rows)
    return [
        Trial(method, int(budget), (design.seed or 0) + k, **options)
        for method in dict.fromkeys(methods)
        for budget in dict.fromkeys(budgets or [design.budget])
        for k in range(count)
    ]


def on_cores(workers: int | None = None) -> Mapper:
    """A map over worker processes, each with one BLAS and torch thread."""
    if workers is not None and workers < 1:
        raise OpalError(f"workers must be at least 1, not {workers}.")

    def mapper(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterable[Any]:
        items = list(items)
        count = min(workers or joblib.cpu_count(), len(items))
        with joblib.parallel_config("loky", inner_max_num_threads=1):
            parallel = joblib.Parallel(count, return_as="generator", batch_size=1, max_nbytes=None)
            return parallel(map(joblib.delayed(function), items))

    return mapper


def trial_records(
    study: Study,
    trials: Sequence[Trial],
    mapper: Mapper,
    progress: Callable[[int], object] | None = None,
) -> pd.DataFrame:
    size = min(math.ceil(len(trials) / 16), _MOST_TRIALS_IN_A_CHUNK) if len(trials) > 3 else 3
    chunks = [trials[start : start + size] for start in range(0, len(trials), size)]
    if study.prepared.sampled is None:
        study.prepared.warm()
    records = []
    for chunk, found in zip(chunks, mapper(partial(run_trials, study), chunks), strict=True):
        records += found
        if progress:
            progress(len(chunk))
    return pd.DataFrame(records)


def run_simulation(
    study: Study,
    trials: Sequence[Trial],
    mapper: Mapper,
    progress: Callable[[int], object] | None = None,
) -> Simulation:
    truths = study.truths()
    records = trial_records(study, trials, mapper, progress).drop(columns="final")
    return Simulation(records, summarize(records, truths), {t.name: t.natural for t in truths})
