"""The contract of every sampling design."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from opal_lib.sampling.base import Past, SamplingDesign
from opal_lib.sampling.cumulative import Cumulative
from opal_lib.sampling.draws import ordered_pivotal
from opal_lib.sampling.stretches import Stretches
from tests.subclasses import built_in_subclasses

DESIGNS = [Stretches, Cumulative]
WEIGHTS = np.random.default_rng(0).uniform(0.2, 1, 60)
GROUPS = np.arange(60) % 2


def campaign(kind, seed, exact, segments=(60,)):
    """Three rounds of five rows, whose policies differ. Also gives the design after each."""
    first = Stretches(segments, seed, exact)
    past, draws, after = Past.none(60), [], []
    for power, left in enumerate((15, 10, 5)):
        design = kind.continuing(first, 2, partial(replace, past))
        earlier = [draw.stretch for draw in draws]
        weights = WEIGHTS[design.eligible(earlier)] ** power
        probabilities = np.minimum(left * weights / weights.sum(), 1)
        draws.append(draw := design.draw(earlier, probabilities, 5, GROUPS, WEIGHTS))
        assert design.chances(draw.probabilities).sum() == pytest.approx(5)
        past = Past(past.requested.copy(), past.probabilities.copy(), past.lost, past.added)
        past.requested[draw.rows], past.probabilities[draw.considered] = True, draw.probabilities
        after.append((kind.continuing(first, 2, partial(replace, past)), past))
    return after, draws


def test_every_design_is_under_contract():
    assert built_in_subclasses(SamplingDesign) == set(DESIGNS)


@pytest.mark.parametrize("segments", [(60,), (40, 20)])
@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("kind", DESIGNS)
def test_every_row_has_a_chance_and_none_is_drawn_twice(kind, exact, segments):
    after, draws = campaign(kind, 1, exact, segments)
    rows = np.concatenate([draw.rows for draw in draws])
    assert len(set(rows)) == len(rows)
    assert {row for draw in draws for row in draw.considered} == set(range(60))
    for draw, repeat in zip(draws, campaign(kind, 1, exact, segments)[1], strict=True):
        assert np.array_equal(draw.rows, repeat.rows)
        assert np.array_equal(draw.considered, after[-1][0].considered(draw.stretch))
        assert len(draw.rows) == 5 or not exact


@pytest.mark.parametrize("closed", [1, 3])
@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("kind", DESIGNS)
def test_the_reported_chances_give_an_unbiased_total(kind, exact, closed):
    totals, values = [], np.linspace(0, 1, 60) + WEIGHTS
    for seed in range(600):
        after, draws = campaign(kind, seed, exact)
        design, past = after[closed - 1]
        rows = np.concatenate([draw.rows for draw in draws[:closed]])
        chances = past.probabilities[rows]
        scope = design.scope([draw.stretch for draw in draws[:closed]], [], rows)
        assert scope.rows is None
        totals.append(np.sum(values[rows] / chances / scope.chance_considered))
    assert np.mean(totals) == pytest.approx(values.sum(), abs=3.5 * np.std(totals) / 600**0.5)


def test_exact_draws_keep_each_probability():
    random = np.random.default_rng(0)
    probabilities = np.array([0.05, 0.9, 0.3, 1.0, 0.75, 0.6, 0.15, 0.25, 0.95, 0.05])
    draws = np.array([ordered_pivotal(probabilities, random.random(10)) for _ in range(20_000)])
    assert set(draws.sum(axis=1)) == {5}
    assert draws.mean(axis=0) == pytest.approx(probabilities, abs=0.012)
