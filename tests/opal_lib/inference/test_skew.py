"""Each end of an interval misses about as often as stated, and coefficients are unbiased."""

import numpy as np
import pytest
from scipy.special import expit
from scipy.stats import beta

from opal_lib import Logistic, Mean, analyze
from opal_lib.estimands.base import Sample
from opal_lib.inference.skew import End


def sampled(labels, prediction, rate, seed, **options):
    drawn = np.random.default_rng(seed).random(len(labels)) < rate
    given = np.where(drawn, labels, np.nan)
    return analyze(Mean(), np.full(len(labels), prediction), given, rate, **options)


@pytest.mark.parametrize("events", [3, 6, 15])
def test_a_rare_rate_has_about_the_ends_of_jeffreys_interval(events):
    labels = np.full(30_000, np.nan)
    labels[:300] = np.arange(300) < events
    found = analyze(Mean(), np.full(30_000, events / 300), labels, 0.01, tune_lambda=False)
    ends = beta.ppf([0.025, 0.975], events + 0.5, 300.5 - events)
    assert [found.pool_lower, found.pool_upper] == pytest.approx(ends, abs=0.11 * np.ptp(ends))


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
def test_neither_end_misses_often_with_a_long_tail(sign):
    labels = sign * np.exp(np.random.default_rng(0).normal(size=1500))
    found = [sampled(labels, labels.mean(), 0.06, seed) for seed in range(700)]
    low = np.mean([one.pool_upper < labels.mean() for one in found])
    high = np.mean([one.pool_lower > labels.mean() for one in found])
    assert max(low, high) < 0.025 + 3 * np.sqrt(0.025 / 700)
    assert low + high > 0.025


def test_the_p_value_is_alpha_at_either_end():
    labels = np.exp(np.random.default_rng(0).normal(size=1500))
    found = sampled(labels, 1.6, 0.06, 1)
    assert found.pool_upper - found.estimate > 1.3 * (found.estimate - found.pool_lower)
    for end in (found.pool_lower, found.pool_upper):
        assert sampled(labels - end, 1.6 - end, 0.06, 1).pool_p_value == pytest.approx(
            0.05, abs=1e-6
        )


def test_the_short_end_still_moves_out_at_a_stricter_level():
    distances = [
        End(1.0, 50, slope=-0.7, least_share=0.25).distance(tail) for tail in (0.025, 1e-3, 1e-6)
    ]
    assert np.diff(distances).min() > 0.3


def test_the_logistic_coefficient_loses_its_bias():
    random = np.random.default_rng(0)
    x = random.normal(size=600)
    labels, slope = (random.random(600) < expit(2 * x)) * 1.0, Logistic({"x": x}, "x")
    estimates, biases, first_order = [], [], []
    truth, weights, guess = slope.value(labels), slope.sensitivities(labels), expit(2 * x)
    for _ in range(400):
        rows = np.flatnonzero(random.random(600) < 0.25)
        sample = Sample(guess, rows, labels[rows], np.full(len(rows), 0.25), True, guess)
        estimates.append(slope.linearize(sample).value)
        biases.append(slope.draw_bias(sample))
        first_order.append(weights @ (sample.pseudo_outcomes - labels))  # its mean is exactly zero
    bias = np.mean(estimates) - truth - np.mean(first_order)
    assert bias > 0.1 * np.std(estimates)
    assert np.mean(biases) == pytest.approx(bias, rel=0.3)


def test_a_few_errors_of_one_sign_do_not_rule_out_the_other():
    """The model is right on 99% of the rows, and as often too high as too low."""
    guess, rows = np.tile([0.01, 0.99], 1500), np.arange(3000)
    labels = np.where(rows < 192, guess.round(), np.nan)
    labels[[0, 2, 4]] = 1
    found = analyze(Mean(), guess, labels, 0.064, tune_lambda=False)
    assert found.pool_lower < 0.5 < found.estimate


def test_many_small_errors_do_not_vouch_for_the_rows_that_are_seldom_drawn():
    """With no error among 100 labels of 5,000 confident rows, 150 of those could be wrong."""
    guess = np.repeat([0.5, 0.001], [2000, 5000])
    chances, labels = np.repeat([0.5, 0.02], [2000, 5000]), np.full(7000, np.nan)
    labels[:1000], labels[2000:2100] = np.arange(1000) % 2, 0
    found = analyze(Mean(), guess, labels, chances, tune_lambda=False)
    assert 7000 * (found.pool_upper - found.estimate) > 110
