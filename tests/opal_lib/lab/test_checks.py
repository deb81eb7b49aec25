"""The checks on deliveries, as arrays in and alarms out."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit
from scipy.stats import fisher_exact, mannwhitneyu

from opal_lib.lab.checks.rank_test import rank_test
from opal_lib.lab.checks.review import FALSE_ALARMS, Earlier, review, round_shares
from opal_lib.lab.checks.sample import Forecasts, Received, Requests
from opal_lib.labels.likelihoods import Bernoulli, Gaussian, Multinomial

SIZE = 96
LIKELIHOODS = {"continuous": Gaussian(), "binary": Bernoulli(), "categorical": Multinomial(3)}


def requests_for(predictions, probabilities=None, segments=None):
    """Rounds of `SIZE` rows, all scored by one model."""
    count, rounds = len(predictions), np.arange(len(predictions)) // SIZE + 1
    zeros = np.zeros(count, int)
    return Requests(
        id_ranks=np.arange(count),
        rounds=rounds,
        groups=zeros,
        segments=zeros if segments is None else segments,
        probabilities=np.full(count, 0.1) if probabilities is None else probabilities,
        forecasts=[Forecasts(predictions, predictions)] * rounds[-1],
    )


def alarms(requests, labels, kind="continuous", parts=1, **earlier):
    rounds = requests.rounds[-1]
    readouts = labels if kind == "continuous" else np.full(len(labels), np.nan)
    rows = np.array_split(np.arange(len(labels)), rounds * parts)
    files = [Received(some, labels[some], readouts[some]) for some in rows]
    levels = FALSE_ALARMS * round_shares([SIZE] * rounds, [SIZE * rounds] * rounds)
    return review(
        requests, files, LIKELIHOODS[kind], levels, range(1, rounds + 1), Earlier(**earlier)
    )


def generated(seed, rounds=3):
    random = np.random.default_rng(seed)
    signal = random.normal(size=rounds * SIZE)
    return signal, 10 + signal + 0.7 * random.normal(size=len(signal))


def test_the_rank_test_is_never_bolder_than_the_exact_tests():
    random, ones, strata = np.random.default_rng(1), np.ones(40), np.zeros(40, int)
    side, found = np.repeat([0.0, 1.0], 20), []
    for shift in np.linspace(0.8, 2.5, 30):
        values = random.normal(size=40) + shift * side
        exact = mannwhitneyu(values[:20], values[20:], method="exact").pvalue
        found.append(rank_test(side, values, ones, strata))
        assert found[-1] >= exact
        events = (values > 1.5).astype(float)
        table = [[half.sum(), 20 - half.sum()] for half in (events[:20], events[20:])]
        assert rank_test(side, events, ones, strata) >= fisher_exact(table).pvalue
    assert min(found) < 1e-5


MISTAKES = {
    "scale": lambda y, x: 1000 * y,
    "level": lambda y, x: y + 1.5,
    "spread": lambda y, x: 10 + 4 * (y - 10),
    "constant": lambda y, x: np.where(np.arange(SIZE) < 30, y, y[30]),
    "inverted": lambda y, x: 20 - y,
    "shift": lambda y, x: np.roll(y, 1),
    "link": lambda y, x: np.random.default_rng(0).permutation(y),
    "failures": lambda y, x: np.where(x > 0.5, np.nan, y),
}


@pytest.mark.parametrize("kind", MISTAKES)
def test_each_mistake_is_named_and_laid_on_its_own_file(kind):
    for seed in range(3):
        signal, labels = generated(seed)
        labels[-SIZE:] = MISTAKES[kind](labels[-SIZE:], signal[-SIZE:])
        (alarm,) = alarms(requests_for(signal), labels)
        assert (alarm.finding.kind, alarm.deliveries, alarm.either) == (kind, [2], False)


@pytest.mark.parametrize("wrong", [0, 1])
@pytest.mark.parametrize("kind", ["scale", "inverted", "link"])
def test_two_deliveries_disagree_whichever_is_wrong(kind, wrong):
    (signal, labels), own = generated(1, rounds=2), slice(wrong * SIZE, (wrong + 1) * SIZE)
    labels[own] = MISTAKES[kind](labels[own], signal[own])
    (alarm,) = alarms(requests_for(signal), labels)
    assert (alarm.finding.kind, alarm.compared, alarm.either) == (kind, [0], True)


def test_a_small_change_in_parts_is_found_once_their_round_is_whole():
    signal, labels = generated(1)
    labels[-SIZE:] += 1.5
    (alarm,) = alarms(requests_for(signal), labels, parts=3)
    assert (alarm.finding.kind, alarm.deliveries, alarm.round) == ("level", [6, 7, 8], 3)


def test_what_is_like_a_confirmed_delivery_passes_and_a_new_mistake_does_not():
    signal, labels = generated(1, rounds=4)
    labels[SIZE:] += 2
    requests = requests_for(signal)
    assert [alarm.deliveries for alarm in alarms(requests, labels)] == [[1], [2], [3]]
    assert alarms(requests, labels, confirmed=[1]) == []
    labels[-SIZE:] *= 1000
    assert [alarm.deliveries for alarm in alarms(requests, labels, confirmed=[1])] == [[3]]


def test_rows_that_joined_the_pool_later_may_differ():
    signal, labels = generated(1, rounds=2)
    labels[SIZE:] = 3 + np.random.default_rng(0).permutation(labels[SIZE:])
    assert alarms(requests_for(signal), labels)
    assert alarms(requests_for(signal, segments=np.repeat([0, 1], SIZE)), labels) == []


@pytest.mark.parametrize("kind", ["binary", "continuous"])
def test_a_sharp_change_of_policy_is_no_mistake(kind):
    """The first round is uniform, and the second favours rows with a high prediction."""
    weighted = unweighted = 0
    for seed in range(100):
        random = np.random.default_rng(seed)
        pool = random.normal(size=5000)
        chances = expit(2 * pool - 2) + 0.05
        second = random.choice(len(pool), SIZE, p=chances / chances.sum())
        signal = np.concatenate([pool[:SIZE], pool[second]])
        labels = np.exp(signal + 0.7 * random.normal(size=len(signal)))
        labels = (labels > 2).astype(float) if kind == "binary" else labels
        probabilities = np.concatenate([np.full(SIZE, 0.1), chances[second] / 5])
        weighted += bool(alarms(requests_for(signal, probabilities), labels, kind))
        unweighted += seed < 20 and bool(alarms(requests_for(signal), labels, kind))
    assert weighted <= 4  # a true rate of 2% gives more than this one time in twenty
    assert unweighted >= 10


@given(st.lists(st.tuples(st.integers(1, 500), st.integers(0, 2000)), min_size=1, max_size=60))
def test_the_rounds_never_share_out_more_than_all_however_the_budget_changes(rounds):
    sizes, spare = np.array(rounds).T
    shares = round_shares(sizes.tolist(), (sizes.cumsum() + spare).tolist())
    assert shares.min() >= 0
    assert shares.sum() <= 1 + 1e-12


@pytest.mark.filterwarnings("error")
@settings(max_examples=60)
@given(
    st.lists(st.sampled_from([0.0, 1, -1, 2, 1e-300, 1e100, -1e100, np.nan]), min_size=1),
    st.lists(st.sampled_from([0.0, 0.5, 1.9, 1e100]), min_size=1),
    st.sampled_from(["continuous", "binary", "categorical"]),
    st.sampled_from([1, 7, SIZE]),
)
def test_degenerate_results_give_no_error(values, predictions, kind, parts):
    labels = np.resize(np.repeat(values, 11), 2 * SIZE)
    predictions = np.resize(np.repeat(predictions, 7), 2 * SIZE)
    if kind != "continuous":
        labels, predictions = np.abs(np.sign(labels)), predictions.clip(0, 1.9)
    for alarm in alarms(requests_for(predictions), labels, kind, parts):
        assert 0 <= alarm.finding.p_value < FALSE_ALARMS


def test_a_cumulative_round_is_compared_only_where_the_rounds_overlap():
    """The second round draws only high predictions, where the label follows them backwards."""
    random = np.random.default_rng(5)
    signal = np.r_[random.uniform(-3, 2, SIZE), random.uniform(1, 2, SIZE)]
    labels = 10 - np.abs(signal - 1) + 0.1 * random.normal(size=2 * SIZE)
    plain = requests_for(signal)
    chances = np.column_stack([np.full(2 * SIZE, 0.1), 0.5 * (signal > 1)])
    cumulative = replace(plain, partial_rounds=[1, 2], chances=chances)
    assert alarms(plain, labels)
    assert not alarms(cumulative, labels)
    (alarm,) = alarms(cumulative, labels * np.repeat([1, 1000], SIZE))
    assert alarm.finding.kind == "scale"
