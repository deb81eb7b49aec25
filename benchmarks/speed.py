"""Timings, as ratios to the plain program in the same run."""

import timeit
from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks.baseline import plain_program, policy_problem
from benchmarks.common import Lines, Settings, header, row
from opal_lib.config.sections import PolicySettings
from opal_lib.core.arrays import Floats
from opal_lib.core.parallel import one_thread
from opal_lib.policy.base import Candidates
from opal_lib.policy.kinds import policy_for
from opal_lib.simulation.study import Study
from opal_lib.simulation.trials import Trial, play

Timed = Callable[[], object]


def _race(ours: Timed, plain: Timed, turns: int) -> tuple[str, str, str]:
    """Each one's median seconds, and the median ratio with its quartiles.

    They take turns, since a shared machine's speed drifts from one second to the next.
    """
    ours(), plain()
    times = np.array(
        [(timeit.timeit(ours, number=4) / 4, timeit.timeit(plain, number=1)) for _ in range(turns)]
    )
    fast, slow = np.median(times, axis=0)
    low, middle, high = np.quantile(times[:, 1] / times[:, 0], [0.25, 0.5, 0.75])
    return f"{fast:.3g}", f"{slow:.3g}", f"{middle:.3g} ({low:.3g} to {high:.3g})"


def _solvers(size: int) -> tuple[Callable[[], Floats], Callable[[], Floats], Floats]:
    scores, weights, groups = policy_problem(size)
    policy = policy_for(PolicySettings())
    return (
        lambda: policy.solve(Candidates(scores, weights, groups, 2), size / 10)[1],
        partial(plain_program, scores, weights, groups, size / 10),
        weights,
    )


def _plain_on_stance(study: Study) -> Timed:
    assert study.prepared.pool is not None
    estimands, frame = study.prepared.pool.estimands, study.prepared.pool.frame
    error_rate = np.clip(1 - frame["llm_confidence"].to_numpy(float), 0.01, 0.5)
    variance_weights = estimands.leverage * error_rate * (1 - error_rate)
    scores = np.sqrt(variance_weights / variance_weights.mean())
    return partial(plain_program, scores, variance_weights, estimands.groups, study.design.budget)


def speed(settings: Settings) -> Lines:
    yield header("OPAL", "seconds", "plain program", "seconds", "ratio")
    ours, plain, weights = _solvers(20_000)
    races: list[tuple[str, Timed, str, Timed, int]] = [
        ("solve, 20,000 rows", ours, "20,000 rows", plain, 5),
        ("solve, a million rows", _solvers(10**6)[0], "2,000 rows", _solvers(2000)[1], 15),
    ]
    if settings.data_folder:
        for rounds in ("cumulative", "stretches"):
            study = settings.study("stance", {"policy.rounds": rounds})
            campaign = partial(play, study, Trial("opal", study.design.budget, 1))
            title = f"a whole stance campaign, {rounds}"
            races.append((title, campaign, "one solve", _plain_on_stance(study), 21))
    with one_thread():
        for title, timed, rival_title, rival, turns in races:
            fast, slow, ratio = _race(timed, rival, turns)
            yield row(title, fast, rival_title, slow, ratio)
        excess = (weights / ours()).sum() / (weights / plain()).sum() - 1
    yield f"\nAt 20,000 rows the objective differs from the plain program's by {excess:+.4%}."
