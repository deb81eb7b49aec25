"""Pools whose model learns a label from a few near neighbours: withheld labels, and the margin."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import kstest

from benchmarks.families import family_pool
from opal_lib import Campaign, Mean, OpalError, analyze
from opal_lib.campaign.audit.replay import audit
from opal_lib.campaign.rounds.drawing import NextRound
from opal_lib.method import analyse
from opal_lib.method.neighbour_margin import reliance
from opal_lib.sampling.base import Past
from opal_lib.sampling.cumulative import Cumulative
from opal_lib.sampling.stretches import Stretches
from opal_lib.sampling.withholding import Withheld, still_withheld
from tests.helpers import run, stored_at

POOL = family_pool(800, 40, 0.0, 1)


def campaign_on_families(rounds=3, store=None, **changes):
    design = {
        "budget": 150,
        "batch_size": 50,
        "seed": 1,
        "pool": {"features": list(POOL.filter(like="x"))},
        "label": {"column": "active", "type": "binary"},
        "estimand": {"kind": "mean"},
    }
    campaign = Campaign.start(design | changes, POOL, store=store)
    for _ in range(rounds):
        ids = campaign.next_round()["id"]
        campaign.add_labels(dict(zip(ids, POOL["active"][ids.astype(int)], strict=True)))
    return campaign


def test_a_label_is_withheld_until_the_folds_own_policy_would_have_drawn_it():
    folds, rows, thresholds = np.array([0, 1, 1]), np.array([0, 1]), np.array([0.3, 0.1])

    def flat(*chances):
        return [lambda rows, chance=chance: np.full(len(rows), chance) for chance in chances]

    first = still_withheld([], rows, thresholds, folds, flat(0.05, 0.2))
    assert first == [Withheld(1, 0, 0.1), Withheld(0, 1, 0.3)]
    later = still_withheld(first, np.array([2]), np.array([0.12]), folds, flat(0.15, 0.25))
    assert later == [Withheld(0, 1, 0.3)]


def test_rows_below_a_threshold_are_a_draw_with_that_probability():
    """So what a fold's model reads is what its own policy would have drawn."""
    size = 20_000
    past, thresholds = Past.none(size), []
    for number, total in enumerate((0.1, 0.25), 1):
        sampling = Cumulative(Stretches([size], 3, False), 1, past)
        wanted = round(total * size) - past.requested.sum()
        blank = np.zeros(size, int)
        drawn = sampling.draw([None] * (number - 1), np.ones(size), wanted, blank, blank)
        thresholds.extend(sampling.thresholds(drawn, number))
        requested, so_far = past.requested.copy(), np.empty(size)
        requested[drawn.rows], so_far[drawn.considered] = True, drawn.probabilities
        past = replace(past, requested=requested, probabilities=so_far)
    assert kstest(thresholds, "uniform", (0, 0.25)).pvalue > 0.01


def test_no_model_reads_a_label_that_is_withheld_from_it():
    campaign_on_families(rounds=2, store="store")
    stored = stored_at("store")
    withheld = stored.state.rounds[-1].drawn.withheld
    assert len(withheld) > 5
    training = list(NextRound.of(stored.store, stored.state, stored.pool).training.values())
    labelled = {row for one in stored.state.rounds for row in one.drawn.rows}
    folds = stored.pool.sampling_design(stored.state.seed).deal(5)
    for fold, own in enumerate(training):
        unread = {one.row for one in withheld if one.fold == fold}
        assert set(own.known.rows) == {row for row in labelled if folds[row] != fold} - unread
    assert list(audit(stored))


def test_reliance_counts_each_of_two_rows_that_vouch_for_each_other():
    """Rows 0 and 1 are twins in folds 0 and 1. Row 2, in fold 2, is alone and unforeseen."""
    nan, labels = np.nan, np.ones((3, 1))
    held_out = np.array([[nan, 0, 0], [0, nan, 0], [1, 1, nan], [1, 1, 0]])[..., None]
    assert reliance(labels, np.array([[1.0], [1], [0]]), held_out, np.ones(3)) == 2


def test_forecasts_that_differ_by_noise_show_little_reliance():
    random = np.random.default_rng(0)
    labels, held_out = random.normal(size=(5000, 1)), random.normal(0, 0.1, (5, 5000, 1))
    squared_moves = 5 * 0.1**2 * (1 + 1 / 4)
    assert abs(reliance(labels, 0 * labels, held_out, np.ones(5000))) < squared_moves / 4


@pytest.mark.parametrize(("interval", "has_margin"), [("corrected", True), ("symmetric", False)])
def test_the_margin_widens_the_corrected_interval_alone(interval, has_margin, monkeypatch):
    found = campaign_on_families(rounds=2, interval=interval).interval()
    monkeypatch.setattr(analyse, "neighbour_margin", lambda *_: 0.0)
    without = campaign_on_families(rounds=2, interval=interval).interval()
    assert found.estimate == without.estimate
    ratio = (found.pool_standard_error / without.pool_standard_error) ** 2
    assert 1.05 < ratio <= 2 + 1e-9 if has_margin else ratio == 1


def test_a_model_that_is_never_wrong_gets_no_margin(monkeypatch):
    """Two families, so that every fold has many labels of each."""
    pool = family_pool(300, 2, 0.0, 1).astype({"id": str})
    design = {"budget": 120, "batch_size": 60, "seed": 1, "estimand": {"kind": "mean"}}
    design |= {"pool": {"features": ["x0", "x1"]}, "label": {"column": "active", "type": "binary"}}
    found = run(design, pool).interval()
    monkeypatch.setattr(analyse, "neighbour_margin", lambda *_: 0.0)
    assert found.pool_standard_error == run(design, pool).interval().pool_standard_error


def test_analyze_gives_a_campaigns_interval_from_its_table():
    campaign = campaign_on_families(rounds=2)
    own, table, margin = campaign.interval(), campaign.table(), campaign.status()["margin"]
    columns = [table[name] for name in ("prediction", "label", "probability")]
    plain = [column.to_numpy() for column in columns]
    assert margin > 0.05
    for found in (
        analyze(Mean(), *columns),
        analyze(Mean(), *plain, margin=margin, tune_lambda=False),
    ):
        for field in ("estimate", "lower", "upper", "pool_lower", "pool_upper", "p_value"):
            assert getattr(found, field) == pytest.approx(getattr(own, field), rel=1e-9)
    without = analyze(Mean(), *plain, tune_lambda=False)
    assert (own.pool_standard_error / without.pool_standard_error) ** 2 == pytest.approx(1 + margin)
    with pytest.raises(OpalError, match="margin is a share"):
        analyze(Mean(), *plain, margin=-0.1)
