"""What each round added to a row's probability of being drawn."""

import numpy as np
import pytest

from opal_lib import Campaign
from opal_lib.campaign.intake.delivery_checks import DeliveryChecks
from opal_lib.campaign.rounds.past_draws import past_of, requested_rows
from opal_lib.sampling.cumulative import Cumulative
from opal_lib.store.locations import open_store
from tests.helpers import POOL, design, finish, stored_at


def test_the_checks_and_the_estimate_agree_on_the_chances_in_a_pool_that_grows():
    settings = design(policy={"rounds": "cumulative"})
    settings["pool"] = settings["pool"] | {"expected_rows": len(POOL)}
    campaign, checks = Campaign.start(settings, store="store"), DeliveryChecks(open_store("store"))
    for segment in (POOL[:200], POOL[200:]):
        campaign.add_rows(segment)
        finish(campaign)
        stored = stored_at("store")
        state = stored.state
        known = requested_rows(state.rounds, state.label_results)
        chances = checks.requests(state, 0).chances
        first = stored.pool.sampling_design(state.seed)
        sampling = Cumulative(first, 1, past_of(stored.store, first, state.rounds, known))
        added = sampling.added_by_round(known[0].rows)
        np.testing.assert_array_equal(chances, added)
        assert chances.sum(axis=1) == pytest.approx(known[0].probabilities)
    joined_late = known[0].rows >= 200
    assert joined_late.any()
    assert not chances[joined_late, 0].any()
