"""An idle intake pass reads a summary in place of the ledger, and the summary is only a cache."""

import json
from datetime import UTC, datetime, timedelta
from pathlib import Path
from unittest.mock import Mock, patch

import boto3
import pytest

from opal_flows.intake import intake_flow
from opal_lib import Campaign, OpalError
from opal_lib.campaign import heartbeat
from opal_lib.campaign.intake import inbox
from opal_lib.store.bookmarks import ANNOUNCED, RECORDED
from opal_lib.store.ledger import HEAD_KEY
from opal_lib.store.local import LocalStore
from opal_lib.store.locations import open_store
from opal_tasks import idle, passes
from opal_tasks.alerts import Reporter
from tests.flows.staging import SUSPENDED, add_deployment, add_run, answer_round, waiting_campaign
from tests.helpers import POOL, answers, deliver, design, result_file, stored_at
from tests.servers import eventually

pytestmark = pytest.mark.usefixtures("client")


def summarise(store):
    log = stored_at(store).log
    inbox.read_inbox(log)
    for bookmark in (ANNOUNCED, RECORDED):  # as if a run had done these
        bookmark.write(log.store, len(log.events))
    idle.remember(log)


def is_idle(store):
    return idle.outcome_if_idle(open_store(store), None, 300) is not None


def test_an_idle_pass_reads_no_more_of_a_longer_ledger(prefect):
    store, own = waiting_campaign("store"), add_deployment(prefect)
    add_run(prefect, own, SUSPENDED, store)
    summarise(store)
    intake_flow([store], own["full_name"])

    def reads():
        with patch.object(LocalStore, "read", autospec=True, side_effect=LocalStore.read) as read:
            assert intake_flow([store], own["full_name"]) == {store: "waiting"}
        return read.call_count

    few = reads()
    for number in range(20):
        deliver(store, "same.csv", f"id,binary\nunknown-{number},1\n")
        summarise(store)
    assert len(stored_at(store).log.events) > few
    assert reads() == few


@pytest.mark.parametrize(
    "change", ["file", "removal", "event", "event with no head", "request", "deadline", "garbage"]
)
def test_whatever_can_give_work_ends_the_idleness(change, monkeypatch):
    store = waiting_campaign("store", lab={"deadline_days": 1})
    deliver(store, "old.csv", "id,binary\nunknown,1\n")
    summarise(store)
    assert is_idle(store)
    head = Path(store, HEAD_KEY).read_bytes()
    if change.startswith("event"):
        Campaign.open(store).add_labels(first_answers(store))
    match change:
        case "file":
            answer_round(store, 1)
        case "removal":
            Path(store, "inbox/old.csv").unlink()
        case "event with no head":
            Path(store, HEAD_KEY).write_bytes(head)
        case "request":
            Path(store, "requests/round-001.csv").unlink()
        case "deadline":
            later = datetime.now(UTC) + timedelta(days=1)
            monkeypatch.setattr(idle, "datetime", Mock(now=lambda zone: later))
        case "garbage":
            Path(store, idle.SUMMARY_KEY).write_bytes(b'{"events": "\xff"}')
    assert not is_idle(store)


def first_answers(store):
    return answers(stored_at(store).state.rounds[0].ids)


def test_new_rows_for_a_growing_pool_end_the_idleness():
    Path("rows").mkdir()
    POOL[:200].to_csv("rows/first.csv", index=False)
    settings = design(pool={"path": "rows", "expected_rows": 400})
    Campaign.start(settings, store="store").next_round()
    summarise("store")
    assert is_idle("store")
    POOL[200:].to_csv("rows/second.csv", index=False)
    assert not is_idle("store")


def test_an_archived_file_is_reported_and_then_read_once_it_is_restored(prefect, bucket):
    store, own = waiting_campaign(bucket, lab={"deadline_days": 1}), add_deployment(prefect)
    s3, place = boto3.session.Session().client("s3"), {"Bucket": bucket[5:], "Key": "inbox/a.csv"}
    results = result_file(first_answers(store))
    s3.put_object(**place, Body=results, StorageClass="GLACIER")
    add_run(prefect, own, SUSPENDED, store)
    summarise(store)
    assert not is_idle(store)
    Campaign.start(design(lab={"deadline_days": 1e-9}), store=store)
    summarise(store)
    assert intake_flow([store], own["full_name"]) == {store: "waiting"}
    assert "inbox/a.csv" in heartbeat.read(open_store(store)).problem
    eventually(lambda: "opal.campaign.stalled" in prefect.events(stored_at(store).state.uid))
    s3.restore_object(**place, RestoreRequest={"Days": 1})
    assert intake_flow([store], own["full_name"]) == {store: "resumed"}
    assert heartbeat.read(open_store(store)).problem is None


def test_a_forged_summary_holds_a_campaign_only_until_the_next_hour(prefect, monkeypatch):
    store, own = waiting_campaign("store"), add_deployment(prefect)
    add_run(prefect, own, SUSPENDED, store)
    summarise(store)
    intake_flow([store], own["full_name"])
    answer_round(store, 1)
    file = Path(store, idle.SUMMARY_KEY)
    forged = {"fingerprint": idle._fingerprint(open_store(store), None)}
    file.write_text(json.dumps(json.loads(file.read_text()) | forged))
    assert intake_flow([store], own["full_name"]) == {store: "waiting"}
    monkeypatch.setattr(passes, "_hour", lambda time: time)
    assert intake_flow([store], own["full_name"]) == {store: "resumed"}


def test_a_damaged_ledger_fails_every_pass_once_it_is_noticed():
    store = waiting_campaign("store")
    summarise(store)
    Path(store, "ledger/000002.json").write_text("damaged")
    for _ in range(2):
        with pytest.raises(OpalError, match="000002"):
            intake_flow([store])


def test_idle_passes_leave_few_versions_in_a_bucket(bucket):
    store, every = open_store(bucket), timedelta(minutes=5)
    reporter, began = (
        Reporter("opal-campaign/x", 3600, passes.Pass(every, False, "")),
        datetime.now(UTC),
    )

    def writes(outcome):
        with patch.object(store, "write", wraps=store.write) as write:
            for number in range(24):
                with patch("opal_tasks.alerts.datetime", Mock(now=Mock())) as clock:
                    clock.now.return_value = began + number * every
                    reporter.idle(store, outcome)
                if outcome == "waiting":
                    assert heartbeat.read(store).expires > began + (number + 2) * every
        return write.call_count

    assert [writes("waiting"), writes("complete")] == [6, 1]
