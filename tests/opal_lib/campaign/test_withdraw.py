import json
import shutil
from pathlib import Path

import pytest

from opal_lib import Campaign, OpalError
from opal_lib.campaign import schedule
from opal_lib.campaign.audit.replay import audit
from opal_lib.core.errors import StoreError
from opal_lib.events.types import Withdrawn
from opal_lib.store.locations import open_store
from opal_lib.store.memory import MemoryStore
from tests.helpers import POOL, ROOT, answers, deliver, design, result_file, stored_at
from tests.opal_lib.campaign.forging import forge
from tests.opal_lib.lab.lab_files import HELD, UNDER_10, Lab

BAD = "id,IC50|C1,1000|C2,2000|C3,0|C4,4000|C5,5000|C6,6000"
GOOD = "id,IC50|C1,1|C2,2|C3,0|C4,4|C5,5|C6,6"


@pytest.mark.parametrize("order", ["corrected first", "withdrawn first", "saved over it"])
def test_a_corrected_file_applies_after_one_step(order):
    lab = Lab()
    lab.send(BAD, "plate.csv")
    assert lab.campaign.interval().estimate == pytest.approx(3000)
    if order != "withdrawn first":
        lab.send(GOOD, "plate.csv" if order == "saved over it" else "corrected.csv")
        assert "conflict" in lab.holds
    lab.campaign.withdraw("plate.csv", "it was in nM")
    if order == "withdrawn first":
        assert lab.outcome() == []
        with pytest.raises(OpalError, match="no interval"):
            lab.campaign.interval()
        lab.send(GOOD, "corrected.csv")
    assert (lab.outcome(), lab.holds) == ([1, 2, 0, 4, 5, 6], "")
    assert lab.campaign.interval().estimate == pytest.approx(3)
    (event,) = (event for event in lab.stored.log.events if isinstance(event, Withdrawn))
    assert (event.file, event.reason) == ("inbox/plate.csv", "it was in nM")


def test_a_withdrawn_file_stays_out_when_the_settings_change():
    lab = Lab()
    lab.send(BAD, "plate.csv")
    lab.campaign.withdraw("inbox/plate.csv", "wrong")
    assert lab.change(censored="half") == lab.change(unit="uM") == []
    with pytest.raises(OpalError, match="withdrawn already"):
        lab.campaign.withdraw("plate.csv", "again")
    with pytest.raises(OpalError, match=r"Did you mean 'plate\.csv'"):
        lab.campaign.withdraw("plat.csv", "a typo")


def test_other_sources_keep_their_say():
    lab = Lab(replicates="mean")
    lab.campaign.add_labels({"C1": 3})
    lab.send("id,IC50|C1,100|C2,100|C3,100|C4,what", "bad.csv")
    lab.send("id,IC50|C2,2|C5,5|C6,what", "good.csv")
    lab.campaign.resolve("C3", 7, "measured again")
    lab.campaign.withdraw("bad.csv", "contaminated")
    assert lab.outcome() == [3, 2, 7, 5, HELD]


def test_withdrawing_the_file_that_set_the_unit_frees_the_others():
    lab = Lab(**UNDER_10)
    lab.send("id,IC50 (nM)|C1,2|C2,30", "mislabelled.csv")
    assert lab.send("id,IC50 (uM)|C3,2|C4,30") == [1, 0, HELD, HELD]
    lab.campaign.withdraw("mislabelled.csv", "the unit was wrong")
    assert (lab.outcome(), lab.campaign.status()["unit"]) == ([1, 0], "uM")


def test_the_audit_catches_a_forged_withdrawal():
    lab = Lab(store=open_store("store"))
    lab.send(BAD, "plate.csv")
    lab.send(GOOD)
    lab.campaign.withdraw("plate.csv", "it was in nM")
    forge("withdrawn", lambda data: data["readings"][0]["delivery"]["accepted"].update(C1=9.0))
    with pytest.raises(OpalError, match="C1 is recorded as 9"):
        list(audit(stored_at("store")))


@pytest.fixture
def misread():
    """Stored by format 1, from generated values: a file in µM, then one in nM with a QC flag."""
    shutil.copytree(ROOT / "tests" / "fixtures" / "misread-by-format-1", ".", dirs_exist_ok=True)


def warnings_of_audit():
    return [line for line in audit(stored_at("store")) if line.startswith("Warning")]


@pytest.mark.usefixtures("misread")
def test_an_old_campaign_keeps_its_labels_and_the_audit_names_the_misread_rows():
    then = json.loads(Path("status.json").read_text())
    campaign = Campaign.from_file("campaign.toml")
    campaign.next_round()
    assert campaign.interval().estimate == then["estimate"]
    found = warnings_of_audit()
    assert [line.partition(":")[2].partition(":")[0] for line in found] == [
        f" second.csv, row {row}" for row in (2, 3, 4)
    ]
    assert "stored as 3000, but today's reader would read 3 (converted from nM" in found[0]
    assert "would read failed" in found[2]

    third = campaign.next_round().assign(IC50=[5000, 6000, 7000], Unit="nM")
    deliver("store", "third.csv", third.to_csv(index=False))
    assert len(campaign.next_round()) == 3
    assert "set label.unit" in campaign.status()["held"][0]["reason"]
    file = Path("campaign.toml")
    file.write_text(file.read_text().replace("[label]", '[label]\nunit = "uM"'))
    assert sorted(Campaign.from_file(file).table()["label"].dropna()) == [1, 2, 2.5, 3, 4, 5, 6, 7]
    assert warnings_of_audit() == []


@pytest.mark.usefixtures("misread")
@pytest.mark.parametrize("fields", [["accepted"], ["accepted", "seen"]])
def test_a_forged_label_of_format_1_is_still_a_difference(fields):
    def alter(data):
        delivery = data["readings"][0]["delivery"]
        row_id = min(delivery["accepted"])
        for name in fields:
            delivery[name][row_id] = 3.5 if name == "accepted" else [[3.5, 3.5]]

    forge("results_read", alter)
    with pytest.raises(OpalError, match=r"second\.csv: accepted"):
        list(audit(stored_at("store")))


@pytest.mark.filterwarnings("ignore:Round 1 is overdue")
def test_a_deadline_does_not_pass_an_archived_file(bucket):
    import boto3

    client, name = boto3.session.Session().client("s3"), bucket.removeprefix("s3://")
    ids = Campaign.start(design(), POOL, store=bucket).next_round()["id"]
    place = {"Bucket": name, "Key": "inbox/a.csv"}
    client.put_object(**place, Body=result_file(answers(ids)), StorageClass="GLACIER")
    campaign = Campaign.start(design(lab={"deadline_days": 1e-9}), store=bucket)
    campaign.next_round()
    events = len(stored_at(bucket).log.events)
    campaign.next_round()

    status, stored = campaign.status(), stored_at(bucket)
    assert (status["round"], status["outstanding"], len(stored.log.events)) == (1, 30, events)
    assert status["held"][0]["file"] == "inbox/a.csv"
    assert schedule.blocked_reason(stored.state) in status["warnings"]
    assert len(stored.store.entries("receipts/")) == 1

    client.restore_object(**place, RestoreRequest={"Days": 1})
    campaign.next_round()
    assert (campaign.status()["labels_received"], campaign.status()["held"]) == (30, [])


def test_a_deadline_does_not_pass_a_file_that_failed_to_download(monkeypatch):
    store = MemoryStore()
    ids = Campaign.start(design(), POOL, store=store).next_round()["id"]
    deliver(store, "a.csv", result_file(answers(ids)))

    def fail(entry):
        raise StoreError("The connection was reset.")

    monkeypatch.setattr(store, "read_whole", fail)
    with pytest.raises(StoreError):
        Campaign.start(design(lab={"deadline_days": 1e-9}), store=store).next_round()
    assert not stored_at(store).state.closed_rounds
