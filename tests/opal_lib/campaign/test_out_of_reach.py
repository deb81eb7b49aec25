"""Results that have come, but that cannot be taken as they are."""

import errno
import os
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from opal_lib import Campaign, OpalError
from opal_lib.campaign import schedule
from opal_lib.campaign.audit.replay import audit
from opal_lib.campaign.intake import inbox
from opal_lib.campaign.steps import Steps
from tests.helpers import stored_at

INBOX, RESULTS = Path("store/inbox"), "id,y\na,1\nb,2\n"
DESIGN = {"label": {"column": "y", "type": "continuous"}, "estimand": {"kind": "mean"}, "seed": 1}


def started(**lab):
    plan = DESIGN | {"budget": 2, "batch_size": 2, "lab": lab}
    return Campaign.start(plan, pd.DataFrame({"id": ["a", "b"]}), store="store")


@contextmanager
def forbidden(folder):
    """Root may read any folder, so the refusal is played."""
    scandir = os.scandir

    def refusing(path):
        if Path(path).name == folder.name:
            raise PermissionError(errno.EACCES, "Permission denied", str(path))
        return scandir(path)

    folder.mkdir()
    (folder / "a.csv").write_text(RESULTS)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "scandir", refusing)
        yield


@contextmanager
def dangling_link(path):
    path.symlink_to(Path("share.csv").absolute())
    yield
    Path("share.csv").write_text(RESULTS)


@contextmanager
def linked_folder(path):
    Path("share").mkdir()
    Path("share/a.csv").write_text(RESULTS)
    path.symlink_to(Path("share").absolute())
    yield
    path.unlink()
    Path("share").rename(path)


@contextmanager
def open_file(path):
    with path.open("w", buffering=1) as file:
        file.write(RESULTS)
        yield


@contextmanager
def misplaced(path):
    path.write_text(RESULTS)
    yield
    path.rename(INBOX / "a.csv")


@pytest.mark.parametrize(
    ("obstacle", "name", "advice"),
    [
        (forbidden, "inbox/plates", "permission to read it"),
        (dangling_link, "inbox/a.csv", "Restore what it points to"),
        (linked_folder, "inbox/share", "link to a folder"),
        (open_file, "inbox/a.csv", "still being written"),
        (misplaced, "inbox/a.csv.part", "rename or delete"),
        (misplaced, "inbox/.a.csv.Xa81Bc", "rename or delete"),
        (misplaced, "requests/round-001.csv", "Move the file to"),
    ],
)
def test_no_deadline_closes_over_results_that_are_there(obstacle, name, advice):
    if obstacle is open_file and sys.platform != "linux":
        pytest.skip("only Linux tells who has a file open")
    started().next_round()
    with obstacle(Path("store", name)):
        campaign, stored = started(deadline_days=1e-9), stored_at("store")
        ((found, _),) = inbox.obstacles(stored.store, stored.state)
        assert name in found
        assert Steps(stored).close_round() is None
        events = len(stored.log.events)
        with pytest.warns(UserWarning, match=f"stays open.*{advice}.*opal close"):
            campaign.next_round()
        stored.log.refresh()
        assert schedule.blocked_reason(stored.state) in campaign.status()["warnings"]
        assert (len(stored.log.events), inbox.has_work(stored.log)) == (events, False)
    assert campaign.next_round() is None
    assert (campaign.interval().estimate, campaign.status()["held"]) == (1.5, [])
    assert list(audit(stored_at("store")))


def test_clutter_keeps_no_round_open():
    started().next_round()
    for name in ("~$a.xlsx", ".a.csv.swp", "a.csv~", ".DS_Store", ".0a1b.tmp"):
        (INBOX / name).write_text(RESULTS)
    (INBOX / "latest").symlink_to(INBOX.absolute())
    with forbidden(INBOX / "lost+found"):
        campaign = started(deadline_days=1e-9)
        campaign.next_round()
        assert (campaign.status()["labels_missing"], campaign.status()["held"]) == (2, [])


def test_a_request_that_is_filled_in_where_it_lies_gets_a_hint():
    campaign = started()
    campaign.next_round().assign(y=[1, 2]).to_csv("store/requests/round-001.csv", index=False)
    with pytest.warns(UserWarning, match=r"round-001\.csv has results filled in.*Move the file"):
        assert len(campaign.next_round()) == 2
    assert "has results filled in" in campaign.status()["warnings"][0]
    with pytest.raises(OpalError, match=r"move the file to .*inbox/"):
        list(audit(stored_at("store")))


def with_integer_ids(ids, budget=50):
    pool = pd.DataFrame({"id": ids, "y": 10.0 * np.asarray(ids)})
    campaign = Campaign.start(DESIGN | {"budget": budget, "batch_size": budget}, pool[["id"]])
    request = campaign.next_round()
    return campaign, pool, request.assign(y=10.0 * request["id"].astype(int))


@pytest.mark.parametrize("ids", [range(50), range(60), range(1, 61), range(1000, 1400)], ids=str)
def test_row_numbers_are_not_taken_for_ids(ids):
    campaign, pool, request = with_integer_ids(ids)
    wrong = [request["y"], request["y"][::2], pd.Series(list(request["y"])), request["y"][::-1]]
    wrong += [pool["y"], pool["y"][pool["id"].isin(request["id"].astype(int))]] * (ids[0] > 0)
    wrong += [request["y"].to_dict()] * (len(ids) > 50)
    for labels in wrong:
        with pytest.raises(OpalError, match=r"row numbers.*set_index\('id'\)"):
            campaign.add_labels(labels)
    assert campaign.status()["labels_received"] == 0


@pytest.mark.filterwarnings("ignore:.*labels were not used")
@pytest.mark.parametrize("ids", [range(50), range(200), range(1, 201)], ids=str)
@pytest.mark.parametrize("form", ["named", "dict", "from a dict", "looked up", "whole pool"])
def test_labels_by_integer_id_are_taken(ids, form):
    campaign, pool, request = with_integer_ids(ids)
    truth, asked = pool.set_index("id")["y"], request["id"].astype(int).tolist()
    unnamed = pd.Series(truth.to_numpy(), index=ids, name="y")
    forms = {"named": truth[asked], "dict": truth.to_dict(), "looked up": unnamed[asked]}
    forms |= {"from a dict": pd.Series(truth[asked].to_dict())}
    campaign.add_labels(forms.get(form, unnamed if len(ids) > 50 else truth))
    table = campaign.table().dropna(subset="label")
    assert (len(table), list(table["label"])) == (50, list(10.0 * table["id"].astype(int)))
