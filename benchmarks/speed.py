"""Timings, as ratios to the plain program in the same run. Each is the best of several."""

import timeit
from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks.baseline import plain_program, policy_problem
from benchmarks.common import Lines, Settings, header, row
from opal_lib.arrays import Floats
from opal_lib.design.schema import PolicySettings
from opal_lib.models.scoring import one_thread
from opal_lib.policy.choosing import choose_policy
from opal_lib.simulation.trials import Trial, play


def _best(function: Callable[[], object], repeats: int) -> float:
    function()
    return min(timeit.repeat(function, number=1, repeat=repeats))


def _solvers(size: int) -> tuple[Callable[[], Floats], Callable[[], Floats], Floats]:
    scores, weights, groups = policy_problem(size)
    plain = partial(plain_program, scores, weights, groups, size / 10)
    return (
        plain,
        lambda: choose_policy(PolicySettings(), scores, weights, groups, 2, size / 10)[1],
        weights,
    )


def speed(settings: Settings) -> Lines:
    yield header("OPAL", "seconds", "plain program", "seconds", "ratio", "target")
    with one_thread():
        plain, ours, weights = _solvers(20_000)
        fast, slow = _best(ours, 10), _best(plain, 2)
        yield row(
            "solve, 20,000 rows",
            f"{fast:.4f}",
            "20,000 rows",
            f"{slow:.2f}",
            f"{slow / fast:.0f}",
            "200",
        )
        excess = (weights / ours()).sum() / (weights / plain()).sum() - 1
        fast, slow = _best(_solvers(10**6)[1], 5), _best(_solvers(2000)[0], 5)
        yield row(
            "solve, a million rows",
            f"{fast:.3f}",
            "2,000 rows",
            f"{slow:.3f}",
            f"{slow / fast:.1f}",
            "1",
        )
        if settings.studies:
            study = settings.study("stance")
            assert study.prepared.pool is not None
            targets, frame = study.prepared.pool.targets, study.prepared.pool.frame
            doubt = np.clip(1 - frame["llm_confidence"].to_numpy(float), 0.01, 0.5)
            costs = targets.leverage * doubt * (1 - doubt)
            scores = np.sqrt(costs / costs.mean())
            slow = _best(partial(plain_program, scores, costs, targets.groups, 460), 5)
            fast = _best(partial(play, study, Trial("opal", 460, 1)), 10)
            yield row(
                "a whole stance campaign",
                f"{fast:.3f}",
                "one solve",
                f"{slow:.3f}",
                f"{slow / fast:.1f}",
                "4",
            )
    yield f"\nAt 20,000 rows the objective differs from the plain program's by {excess:+.4%}."
