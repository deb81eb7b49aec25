"""One weighted sample serves any estimand, in a campaign and on plain arrays."""

import numpy as np
import pytest

import opal_lib as opal
from opal_lib.campaign.rounds.analysis import weigh
from opal_lib.estimands.joint import checked_estimands
from opal_lib.events.arrays import load_cross_fits
from opal_lib.inference.engine import infer
from tests.helpers import POOL, answers, design, run, stored_at

ENDS = ("estimate", "lower", "upper", "pool_lower", "pool_upper")


def ends(interval):
    return [getattr(interval, name) for name in ENDS]


def asked(estimand):
    stored = stored_at("store")
    state, pool = stored.state, stored.pool
    sample = weigh(stored.store, state, pool, load_cross_fits(stored.store, state.analysis.arrays))
    estimands = checked_estimands([estimand], None, len(pool), state.design.labels)
    return infer(sample.sample, estimands, 0.05, state.interval_method).intervals[0]


@pytest.mark.parametrize(
    ("label", "keys", "estimand", "tolerance"),
    [
        ("binary", {"kind": "odds_ratio", "group": "group", "compare": [1, 0]}, None, 1e-9),
        # The table does not have the model's spread of each row, which the degrees of freedom use.
        ("continuous", {"kind": "mean"}, opal.Mean(), 0.01),
    ],
)
def test_analyze_repeats_a_campaign_from_its_table(label, keys, estimand, tolerance):
    campaign = run(design(label, keys, pool={"features": ["x", "z"]}))
    own, table = campaign.interval(), campaign.table()
    estimand = estimand or opal.OddsRatio(POOL["group"], [1, 0])
    found = opal.analyze(estimand, table["prediction"], table["label"], table["probability"])
    assert found.estimate == pytest.approx(own.estimate, rel=1e-9)
    assert ends(found) == pytest.approx(ends(own), abs=tolerance * (own.upper - own.lower))


def test_a_campaigns_sample_gives_an_estimand_that_its_design_lacks():
    table = run(design(estimand={"kind": "mean"}), store="store").table()
    outcomes = table["prediction"] + table["weight"] * (
        table["label"] - table["prediction"]
    ).fillna(0)
    by_hand = outcomes.groupby(POOL["site"]).mean()
    found = asked(opal.Difference(POOL["site"], ["a", "c"]))
    assert found.estimate == pytest.approx(by_hand["a"] - by_hand["c"])


@pytest.mark.parametrize("rounds", ["stretches", "cumulative"])
def test_missing_labels_are_made_up_for_within_the_groups_of_the_estimand_at_hand(rounds):
    """The design has no groups, and half of one site's assays fail."""
    settings = design(estimand={"kind": "mean"}, batch_size=90, policy={"rounds": rounds})
    campaign, site = opal.Campaign.start(settings, POOL, store="store"), POOL["site"]
    results = answers(campaign.next_round()["id"])
    failed = POOL["id"][(site == "a") & POOL["id"].isin(results)][::2]
    campaign.add_labels(results | dict.fromkeys(failed, "failed"))

    table = campaign.table()
    requested, used = (
        one / table["probability"] for one in (table["drawn"], table["label"].notna())
    )
    response = used.groupby(site).transform("sum") / requested.groupby(site).transform("sum")
    errors = (table["label"] - table["prediction"]).fillna(0)
    by_hand = (table["prediction"] + errors * used / response).groupby(site).mean()
    found = asked(opal.Difference(site, ["a", "c"]))
    assert found.estimate == pytest.approx(by_hand["a"] - by_hand["c"])
    assert f"{len(failed)} of 90 requested labels failed" in found.warnings[-1]


@pytest.mark.parametrize(
    ("uses_outside", "expected"), [(False, [0.384876, 0.569678]), (True, [0.411186, 0.549082])]
)
def test_predictions_of_exactly_0_and_1_keep_some_variance(uses_outside, expected):
    """The expected limits are those of the last release that wrote format 2."""
    hard, truth = POOL["binary_good"].round().to_numpy(), POOL["binary"].to_numpy(float)
    chances, x = np.where(hard > 0, 0.4, 0.2), POOL["x"].to_numpy()
    labels = np.where(opal.draw(chances, seed=0, exact=False), truth, np.nan)
    outside = opal.OutsideLabels(hard[:99], truth[:99], x[:99], x) if uses_outside else None
    found = opal.analyze(opal.Mean(), hard, labels, chances, tune_lambda=False, outside=outside)
    assert [found.pool_lower, found.pool_upper] == pytest.approx(expected, abs=1e-6)
