from typing import get_args

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.baseline import plain_program, policy_problem
from opal_lib.config.sections import PolicySettings
from opal_lib.policy import program
from opal_lib.policy.base import Candidates, Policy
from opal_lib.policy.curves import PolicyCurves
from opal_lib.policy.kinds import POLICIES, policy_for
from opal_lib.policy.robustness import best_mix
from tests.subclasses import built_in_subclasses

SCORES, WEIGHTS, GROUPS = policy_problem(1500)


def solved(budget=150, scores=SCORES, weights=WEIGHTS, **keys):
    return policy_for(PolicySettings(**keys)).solve(Candidates(scores, weights, GROUPS, 2), budget)


@pytest.mark.parametrize("budget", [30, 150, 1000])
def test_binned_program_is_as_good_as_one_cone_a_row(budget):
    policy, probabilities = solved(budget)
    reference = plain_program(SCORES, WEIGHTS, GROUPS, budget)
    assert (policy.solver, policy.status) == ("CLARABEL", "optimal")
    assert probabilities.sum() == pytest.approx(budget)
    assert (WEIGHTS / probabilities).sum() <= 1.001 * (WEIGHTS / reference).sum()


def test_pointwise_policy_is_the_closed_form():
    expected = 150 * SCORES / SCORES.sum()
    assert solved(kind="pointwise")[1] == pytest.approx(expected)


def test_a_few_distinct_scores_need_no_solver_and_lose_nothing():
    scores = SCORES.round(1) + 0.1
    policy, probabilities = solved(900, scores, scores**2)
    reference = plain_program(scores, scores**2, GROUPS, 900)
    assert policy.status == "closed form"
    assert (scores**2 / probabilities).sum() <= 1.00001 * (scores**2 / reference).sum()


def test_monotone_curve_never_falls():
    scores = np.abs(SCORES - np.median(SCORES)) + 0.01  # weights rise and fall along these
    _, probabilities = solved(scores=scores, monotone=True)
    for code in (0, 1):
        along = probabilities[code == GROUPS][np.argsort(scores[code == GROUPS])]
        assert np.diff(along).min() > -1e-5


@pytest.mark.parametrize(
    ("broken", "solver"), [(["CLARABEL"], "SCS"), (["CLARABEL", "SCS"], "none")]
)
def test_failing_solvers_are_replaced_and_recorded(monkeypatch, broken, solver):
    for name in broken:
        monkeypatch.setitem(program.SOLVERS, name, {"no_such_option": 1})
    policy, probabilities = solved()
    assert (policy.solver, len(policy.failures)) == (solver, len(broken))
    assert probabilities.sum() == pytest.approx(150)
    assert probabilities.min() > 0


@pytest.mark.parametrize("kind", POLICIES)
@settings(max_examples=40)
@given(st.integers(0, 10**6), st.integers(1, 200))
def test_every_policy_keeps_the_contract(kind, seed, budget):
    """Any weights give probabilities that spend the budget, and that an audit can rebuild."""
    random, policy = np.random.default_rng(seed), policy_for(PolicySettings(kind=kind))
    weights = random.lognormal(0, random.uniform(0, 6), 200) * (random.random(200) < 0.9)
    groups = random.integers(0, 2, 200)
    scores = policy.normalized(np.sqrt(weights), groups)
    curves, probabilities = policy.solve(Candidates(scores, weights, groups, 2), budget)
    assert probabilities.sum() == pytest.approx(budget)
    assert probabilities.min() >= 0.1 * budget / 200 * (1 - 1e-9)
    assert probabilities.max() <= 1 + 1e-12
    rebuilt = PolicyCurves.from_json(curves.to_json()).probabilities(scores, groups)
    assert np.array_equal(rebuilt, probabilities)
    assert policy.regularized(weights, groups).min() > 0
    assert policy.uses_scores or np.ptp(probabilities) == 0
    assert policy.description


def test_the_campaign_file_offers_every_policy():
    assert set(get_args(PolicySettings.model_fields["kind"].annotation)) == POLICIES.keys()
    assert built_in_subclasses(Policy) == set(POLICIES.values())


def test_mixing_is_tuned_to_how_good_the_policy_is():
    _, probabilities = solved()
    assert best_mix(WEIGHTS, probabilities, 0.1) <= 0.05
    assert best_mix(np.ones(len(WEIGHTS)), probabilities, 0.1) >= 0.9
