"""Campaigns that a release stored, on generated data. They are never regenerated."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

from opal_lib import Campaign
from opal_lib.campaign.audit.replay import audit
from opal_lib.campaign.status import status
from tests.helpers import ROOT, finish_with_tables, stored_at

FIXTURES = sorted((ROOT / "tests" / "fixtures").glob("format-*/*/"))


@pytest.mark.parametrize("fixture", FIXTURES, ids=lambda path: f"{path.parent.name}-{path.name}")
def test_it_opens_whole_passes_the_audit_and_goes_on(fixture):
    shutil.copytree(fixture, "copy")
    stored, then = stored_at("copy/store"), json.loads(Path("copy/status.json").read_text())
    now = status(stored.store, stored.state)
    assert {field: now[field] for field in then} == then
    assert list(audit(stored))
    drawn = [round_.drawn for round_ in stored.state.rounds]

    pool = pd.read_csv("copy/pool.csv")
    campaign = finish_with_tables(Campaign.from_file("copy/campaign.toml"), pool)
    after = stored_at("copy/store")
    assert (campaign.status()["state"], len(after.state.round_of)) == ("complete", then["budget"])
    assert [round_.drawn for round_ in after.state.rounds][: len(drawn)] == drawn
    assert then["state"] == "waiting" or campaign.interval().estimate == then["estimate"]
    assert list(audit(after))


def test_both_kinds_are_there():
    assert {path.name for path in FIXTURES} >= {"finished", "half-finished"}
