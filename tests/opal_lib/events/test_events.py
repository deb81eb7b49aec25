import json

import pytest

from opal_lib import Campaign, OpalError
from opal_lib.campaign import decisions
from opal_lib.campaign.algorithm import run_algorithm
from opal_lib.campaign.audit.replay import audit
from opal_lib.campaign.steps import Steps
from opal_lib.config.changes import flattened
from opal_lib.events import formats, stored_form
from opal_lib.events.types import RoundDrawn
from opal_lib.store.ledger import Record
from tests.helpers import POOL, ROOT, design, stored_at

FIXTURES = ROOT / "tests" / "fixtures"


def first_event(format):
    path = min(FIXTURES.glob(f"format-{format}/*/store/ledger/000001.json"))
    return json.loads(path.read_text())


def test_an_event_is_written_as_it_was_read():
    paths = sorted(FIXTURES.glob(f"format-{formats.FORMAT}/*/store/ledger/*.json"))
    assert paths
    for path in paths:
        record = Record(**json.loads(path.read_text()))
        assert stored_form.encode(stored_form.decode(record)) == record.data


@pytest.mark.parametrize("format", range(1, formats.FORMAT + 1))
def test_every_key_of_an_old_design_is_stored_or_has_an_upgrade(format):
    stored = first_event(format)["data"]["design"]
    upgraded = formats.upgrade_design(stored, format).settings()
    assert flattened(upgraded).items() >= flattened(stored).items()


def test_a_stored_design_never_takes_a_default(monkeypatch):
    format = formats.FORMAT
    stored = first_event(format)["data"]["design"]
    del stored["policy"]["floor"], stored["estimand"][0]["weight"]
    with pytest.raises(OpalError, match=r"no value for estimand\.weight, policy\.floor"):
        formats.upgrade_design(stored, format)

    monkeypatch.setattr(formats, "FORMAT", format + 1)
    monkeypatch.setitem(formats.KEYS_ADDED, format + 1, {"policy.floor": 0.3, "estimand.weight": 2})
    upgraded = formats.upgrade_design(stored, format)
    assert (upgraded.policy.floor, upgraded.estimand[0].weight) == (0.3, 2)


def test_a_round_is_computed_again_if_another_writer_was_first():
    Campaign.start(design(), POOL, store="store")
    budgets = []

    class Overtaken(Steps):
        def optimize_policy(self, next_round, models, tunings):
            budgets.append(next_round.total_budget)
            decisions.set_budget(stored_at("store").log, 120, "more money")
            return super().optimize_policy(next_round, models, tunings)

    run_algorithm(Overtaken(stored_at("store")))
    stored = stored_at("store")
    assert budgets == [90, 120]
    assert sum(isinstance(event, RoundDrawn) for event in stored.log.events) == 1
    assert list(audit(stored))
