"""A doubtful layout waits for a person, and an approval gives what the statement says."""

import json
from pathlib import Path

import pandas as pd
import pytest

from opal_lib import Campaign, OpalError
from opal_lib.campaign.audit.replay import audit
from opal_lib.report.page import report_page
from opal_lib.report.trail import decisions
from tests.command_line import opal
from tests.helpers import deliver, stored_at, write_campaign
from tests.opal_lib.campaign.forging import forge

pytestmark = pytest.mark.filterwarnings("ignore:The layout of", "ignore:Round 1 is overdue")
POOL = pd.DataFrame({"id": [f"C{k}" for k in range(1, 9)]})
KEYS = {"budget": 8, "batch_size": 8, "pool": {}, "estimand": {"kind": "mean"}}
KEYS |= {"label": {"column": "IC50", "type": "continuous"}}
FIRST = "id,IC50,Series\nC1,1,amide\nC2,2,amide\nC3,3,urea\nC4,4,urea\n"
SECOND = "Series,id,IC50\namide,C5,5\nurea,C6,6\n"


def started(**lab):
    campaign = Campaign.start(KEYS | {"lab": {"new_layout": "hold"} | lab}, POOL, store="store")
    campaign.next_round()
    return campaign


def send(campaign, name, text):
    deliver("store", name, text)
    campaign.next_round()


def labels(campaign):
    assert not [line for line in audit(stored_at("store")) if line.startswith("Warning")]
    return campaign.table()["label"].dropna().tolist()


def test_results_wait_for_approval_and_later_files_go_straight_in():
    campaign = started()
    deliver("store", "a.csv", FIRST)
    with pytest.warns(UserWarning, match="'a.csv' has not been approved. Results wait"):
        campaign.next_round()
    status = campaign.status()
    (layout,) = status["layouts"]
    assert (layout["files"], layout["approved"]) == (["a.csv"], False)
    assert "Passed over: Series: amide 2, urea 2." in layout["statement"]
    assert (labels(campaign), status["waiting_for"]) == ([], "decision")

    Campaign.open("store", author="the assay lead").approve(reason="the series is ours")
    send(campaign, "b.csv", SECOND)
    assert labels(campaign) == [1, 2, 3, 4, 5, 6]
    status, stored = campaign.status(), stored_at("store")
    assert [(one["files"], one["approved"]) for one in status["layouts"]] == [
        (["a.csv", "b.csv"], True)
    ]
    assert (status["held"], status["warnings"]) == ([], [])
    assert decisions(stored.log.events, stored.state)[-1][:3] == (
        *("Approved the layout of a.csv.", "the assay lead", "the series is ours"),
    )
    assert b"Passed over: Series: amide 2, urea 2." in report_page(stored.log, campaign.table())


def test_a_new_value_waits_for_another_approval():
    campaign = started()
    send(campaign, "a.csv", FIRST)
    campaign.approve()
    send(campaign, "b.csv", SECOND.replace("urea", "redo"))
    assert labels(campaign) == [1, 2, 3, 4, 5]
    assert "has new values (Series: redo 1)" in campaign.status()["warnings"][0]
    campaign.approve("b.csv")
    assert labels(campaign) == [1, 2, 3, 4, 5, 6]


def test_by_default_the_results_count_with_a_warning():
    campaign = started(new_layout="warn")
    send(campaign, "a.csv", FIRST)
    assert labels(campaign) == [1, 2, 3, 4]
    assert "Its results are in use" in campaign.status()["warnings"][0]
    campaign.approve("a.csv")
    assert campaign.status()["warnings"] == []


def test_one_setting_mends_the_layout():
    send(started(), "a.csv", FIRST)
    campaign = started(accept={"Series": ["amide", "urea"]})
    assert (labels(campaign), campaign.status()["layouts"][0]["approved"]) == ([1, 2, 3, 4], True)


def test_only_the_named_files_layout_is_approved():
    campaign = started()
    send(campaign, "a.csv", FIRST)
    send(campaign, "b.csv", "id,IC50,Site\nC5,5,north\nC6,6,north\nC7,7,south\nC8,8,south\n")
    campaign.approve(Path("store/inbox/b.csv"))
    assert labels(campaign) == [5, 6, 7, 8]
    with pytest.raises(OpalError, match=r"No file called 'c\.csv'"):
        campaign.approve("c.csv")


def test_a_file_that_nobody_has_seen_is_not_approved_by_accident():
    campaign = started()
    deliver("store", "a.csv", FIRST)
    campaign.approve()
    campaign.next_round()
    assert labels(campaign) == []


@pytest.mark.parametrize("name", ["a.csv", "b.csv"], ids=["saved over", "taken out"])
def test_an_approval_does_not_bring_back_what_was_dismissed(name):
    campaign = started()
    send(campaign, "a.csv", FIRST.replace(",1,", ",100,"))
    Path("store/inbox/a.csv").unlink()
    send(campaign, name, FIRST)
    campaign.approve()
    assert (labels(campaign), campaign.status()["held"]) == ([1, 2, 3, 4], [])
    later = started(ignore=["Operator"])  # nor does reading everything anew
    assert (labels(later), later.status()["held"]) == ([1, 2, 3, 4], [])


def test_two_deliveries_under_one_name_both_count():
    campaign = started()
    send(campaign, "results.csv", FIRST)
    send(campaign, "results.csv", SECOND)
    campaign.approve()
    assert labels(campaign) == [1, 2, 3, 4, 5, 6]


def test_no_deadline_closes_over_results_that_wait():
    started()
    deliver("store", "a.csv", FIRST)
    campaign = started(deadline_days=1e-9)
    assert not stored_at("store").state.closed_rounds
    assert any("stays open because results in" in text for text in campaign.status()["warnings"])
    campaign.approve()
    assert campaign.next_round() is None
    assert campaign.status()["labels_received"] == 4


def test_the_audit_catches_an_approval_of_nothing():
    campaign = started(new_layout="warn")
    send(campaign, "a.csv", FIRST)
    campaign.approve()
    forge("approved", lambda data: data.update(shapes=[[0, "another"]]))
    with pytest.raises(OpalError, match="approves a layout that no file had"):
        labels(campaign)


@pytest.mark.usefixtures("mlflow")
def test_the_commands():
    keys = KEYS | {"store": "store", "lab": {"new_layout": "hold"}}
    campaign = Campaign.from_file(write_campaign(".", keys, POOL))
    campaign.next_round()
    send(campaign, "a\x1b[2J.csv", FIRST.replace("urea", "ur\x07ea"))
    shown = opal("status", "campaign.toml").stdout
    assert "Series: amide 2, ur\\x07ea 2" in shown
    assert "opal approve FILE" in shown
    page = report_page(stored_at("store").log, campaign.table()).decode()
    assert not {"\x1b", "\x07"} & set(shown + page)

    assert "is approved" in opal("approve", "campaign.toml").stdout
    status = json.loads(opal("status", "campaign.toml", "--json").stdout)
    assert (status["labels_received"], status["layouts"][0]["approved"]) == (4, True)
    assert "No layout needs approval" in opal("approve", "campaign.toml").stdout
    assert "found no difference" in opal("audit", "campaign.toml").stdout
