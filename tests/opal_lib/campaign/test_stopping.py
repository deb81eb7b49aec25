import numpy as np
import pytest
from scipy.stats import norm

from benchmarks.pools import generated_pool
from opal_lib import Campaign, OpalError
from opal_lib.campaign.audit.replay import audit
from opal_lib.events.types import BudgetChanged
from opal_lib.inference.critical import anytime_tail, spending_tail, t_critical_value
from tests.helpers import POOL, answers, design, finish, run, stored_at


def test_the_boundary_holds_a_random_walk_at_every_look():
    walks = np.random.default_rng(0).normal(size=(20_000, 200)).cumsum(axis=1)
    looks = np.arange(1, 201)
    boundary = [t_critical_value(anytime_tail(0.1, look / 50, 0.5), np.inf) for look in looks]
    assert 0.05 < (np.abs(walks) / np.sqrt(looks) > boundary).any(axis=1).mean() <= 0.1


@pytest.mark.parametrize("rule", [{"exclude": 0.1}, {"width": 0.25}])
def test_a_rule_stops_on_the_anytime_interval(rule):
    campaign = run(
        design(estimand={"kind": "mean"}, budget=900, batch_size=100, stop=rule),
        generated_pool(2000, 1),
    )
    status, interval = campaign.status(), campaign.interval()
    assert status["state"] == "complete"
    assert status["labels_requested"] < 900
    assert "anytime-valid" in status["stopped"]
    assert 0.1 < interval.anytime_lower < interval.lower < interval.upper < interval.anytime_upper


def test_a_stop_that_corrections_have_undone_is_flagged():
    campaign = Campaign.start(design("continuous", {"kind": "mean"}, stop={"exclude": -1}), POOL)
    truth = answers(campaign.next_round()["id"], "continuous")
    campaign.add_labels({name: value + 20 for name, value in truth.items()})
    assert campaign.status()["stopped"]
    assert "no longer meets" not in "".join(campaign.status()["warnings"])
    for name, value in truth.items():
        campaign.resolve(name, value, "the lab added 20")
    assert "no longer meets" in "".join(campaign.status()["warnings"])


def test_no_rule_acts_on_too_few_events():
    settings = design(estimand={"kind": "mean"}, stop={"exclude": 0.9})
    assert run(settings, POOL.assign(binary=0)).status()["stopped"] is None


def test_a_stop_by_command_awaits_the_open_round():
    campaign = Campaign.start(design(), POOL)
    request = campaign.next_round()
    campaign.stop("the project was dropped")
    assert campaign.status()["state"] == "waiting"
    campaign.add_labels(answers(request["id"]))
    assert campaign.next_round() is None
    assert (campaign.status()["state"], campaign.interval().labels) == ("complete", 30)


@pytest.mark.parametrize("budget", [70, 200, 250])
@pytest.mark.parametrize("rounds", ["stretches", "cumulative"])
def test_the_budget_can_change_while_rows_remain(budget, rounds):
    campaign = Campaign.start(design(policy={"rounds": rounds}), POOL, store="store")
    campaign.next_round()
    with pytest.raises(OpalError, match="must be from 31 to"):
        campaign.set_budget(401, "too many")
    campaign.set_budget(budget, "new funding")
    assert finish(campaign).status()["labels_requested"] == budget
    assert campaign.table()["probability"].min() > 0
    assert BudgetChanged in [type(event) for event in stored_at("store").log.events]


def test_a_budget_so_thin_that_stopping_is_better_is_warned_of():
    campaign = Campaign.start(design(policy={"rounds": "stretches"}), POOL)
    campaign.next_round()
    with pytest.warns(UserWarning, match="Stop the campaign instead"):
        campaign.set_budget(33, "a cut")


@pytest.mark.parametrize("looks", [(0.125, 0.25, 0.5, 1.0), (0.3, 0.6, 0.9, 1.0), (1.0,)])
def test_the_spending_boundary_spends_alpha_in_step_with_the_labels(looks):
    steps = np.random.default_rng(0).normal(size=(400_000, len(looks)))
    z = np.abs((steps * np.sqrt(np.diff([0, *looks]))).cumsum(axis=1)) / np.sqrt(looks)
    tails = [spending_tail(0.1, looks[: count + 1]) for count in range(len(looks))]
    crossed = np.logical_or.accumulate(z > norm.isf(tails), axis=1).mean(axis=0)
    assert crossed == pytest.approx(0.1 * np.array(looks), abs=0.0015)


def test_spending_narrows_the_anytime_interval_until_alpha_is_spent():
    spending = finish(Campaign.start(design(stop={"boundary": "spending"}), POOL, store="store"))
    ours, usual = spending.interval(), finish(Campaign.start(design(), POOL)).interval()
    assert (ours.lower, ours.upper) == (usual.lower, usual.upper)
    assert usual.anytime_lower < ours.anytime_lower < ours.lower
    spending.set_budget(120, "too wide")
    assert "All of α was spent on the first 90" in " ".join(finish(spending).interval().warnings)
    assert list(audit(stored_at("store")))
