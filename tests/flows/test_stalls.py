"""Routine events that must not stop a campaign. The flows run in this process, on a real server."""

from pathlib import Path

import pytest
from moto.s3.models import s3_backends

from opal_flows.intake import intake_flow
from opal_flows.serve import Service
from opal_flows.unblock import unblock_intake_flow
from opal_lib import OpalError
from opal_lib.campaign.intake import inbox
from opal_lib.store.locations import expand_locations, open_store
from opal_tasks import passes
from opal_tasks.resume import resume_campaign
from tests.flows.staging import (
    RESUMING,
    SCHEDULED,
    SUSPENDED,
    add_deployment,
    add_intake,
    add_pool,
    add_run,
    answer_round,
    runs_of,
    scheduled_in,
    state_of,
    waiting_campaign,
)
from tests.helpers import stored_at

pytestmark = pytest.mark.usefixtures("client")


@pytest.fixture
def ready():
    """A campaign whose round is answered, so that it needs a run."""
    store = waiting_campaign("store")
    answer_round(store, 1)
    inbox.read_inbox(stored_at(store).log)
    return store


def resume(store, deployment, patience=300):
    return resume_campaign(stored_at(store).log, deployment["full_name"], patience)


@pytest.mark.parametrize("state", [SUSPENDED, RESUMING, SCHEDULED], ids=lambda state: state["name"])
@pytest.mark.parametrize("change", ["renamed", "to a pool", "from a pool", "to another pool"])
def test_a_run_that_is_left_on_an_old_deployment_is_replaced(prefect, ready, state, change):
    """Adding a campaign to `opal serve`, or removing one, renames its deployments too."""
    old_pool = add_pool(prefect) if change in ("from a pool", "to another pool") else None
    old = add_deployment(prefect, work_pool_name=old_pool)
    left = add_run(prefect, old, state, ready)
    new = add_deployment(
        prefect,
        work_pool_name=add_pool(prefect) if change.startswith("to") else None,
        name=old["name"] + ("" if change == "to another pool" else "-new"),
    )
    assert [resume(ready, new), resume(ready, new)] == ["started", "queued"]
    assert state_of(prefect, left) == "Cancelled"
    [run] = [run for run in runs_of(prefect, new) if run["state_type"] == "SCHEDULED"]
    assert (run["parameters"], run["work_queue_id"]) == ({"store": ready}, new["work_queue_id"])


def test_a_run_whose_deployment_was_deleted_is_replaced(prefect, ready):
    old = add_deployment(prefect)
    add_run(prefect, old, SUSPENDED, ready)
    prefect.delete(f"/deployments/{old['id']}")
    assert resume(ready, add_deployment(prefect)) == "started"


def test_a_quick_restart_does_not_resume_a_run_under_the_old_name(prefect, ready):
    add_run(prefect, add_deployment(prefect, polled=True), SUSPENDED, ready)
    assert resume(ready, add_deployment(prefect)) == "started"


def test_a_run_stays_with_another_deployment_while_a_worker_takes_its_runs(prefect, ready):
    other = add_deployment(prefect, polled=True, work_pool_name=add_pool(prefect))
    run, own = add_run(prefect, other, SUSPENDED, ready), add_deployment(prefect)
    assert [resume(ready, own), resume(ready, own)] == ["resumed", "queued"]
    assert state_of(prefect, run) == "Resuming"
    assert resume(ready, own, patience=0) == "started"


def test_a_run_that_no_worker_takes_does_not_count_as_running(prefect, ready):
    own = add_deployment(prefect)
    add_run(prefect, own, scheduled_in(-301), ready)
    assert resume(ready, own) == "not picked up"


def test_a_run_scheduled_for_tomorrow_holds_nothing_up(prefect, ready):
    own = add_deployment(prefect)
    later = add_run(prefect, own, scheduled_in(86400), ready)
    for _ in range(2):
        assert resume(ready, own) == "started"
        [run] = [r for r in runs_of(prefect, own) if r["idempotency_key"] and not r["end_time"]]
        for state in ("RUNNING", "COMPLETED"):
            body = {"state": {"type": state}, "force": True}
            prefect.post(f"/flow_runs/{run['id']}/set_state", body)
    assert state_of(prefect, later) == "Scheduled"


def test_two_serves_on_one_server_keep_to_their_own_campaigns(prefect, ready):
    other = waiting_campaign("other", name="other")
    first, second = (Service([store], "served", 60, 300, 3600, None) for store in (ready, other))
    own, others = (add_deployment(prefect, name=s.deployment_name) for s in (first, second))
    assert own["id"] != others["id"]
    run = add_run(prefect, others, SUSPENDED, other)
    assert intake_flow(first.stores, first.campaign_deployment) == {ready: "started"}
    assert intake_flow(second.stores, second.campaign_deployment) == {other: "waiting"}
    assert state_of(prefect, run) == "Suspended"
    assert [run["parameters"]["store"] for run in runs_of(prefect, own)] == [ready]


@pytest.mark.parametrize("holder", ["a killed pass", "no run at all"])
def test_a_leaked_slot_is_freed(prefect, client, holder):
    limited = {"concurrency_limit": 1, "concurrency_options": {"collision_strategy": "CANCEL_NEW"}}
    blocked = add_intake(prefect, [], add_deployment(prefect), **limited)

    def try_a_pass():
        run = add_run(prefect, blocked, SCHEDULED)
        prefect.post(f"/flow_runs/{run['id']}/set_state", {"state": {"type": "PENDING"}})
        return state_of(prefect, run)

    if holder == "a killed pass":
        assert try_a_pass() == "Pending"
    else:
        limit = client.read_deployment(blocked["id"]).global_concurrency_limit
        body = {"names": [limit.name], "slots": 1, "mode": "concurrency"}
        prefect.post("/v2/concurrency_limits/increment", body)
    assert try_a_pass() == "Cancelled"
    assert unblock_intake_flow(blocked["full_name"]) == "Started a pass."
    assert [try_a_pass(), try_a_pass()] == ["Pending", "Cancelled"]
    client.pause_deployment(blocked["id"])
    assert unblock_intake_flow(blocked["full_name"]) == "Intake is paused."


def test_of_the_passes_that_were_missed_only_the_newest_is_kept(prefect, client):
    served = add_deployment(prefect, "opal-intake")
    made = [add_run(prefect, served, scheduled_in(time))["id"] for time in (-180, -120, -60, 600)]
    passes.drop_missed_passes(client, served["id"])
    assert {run["id"] for run in runs_of(prefect, served)} == set(made[2:])


def test_unreadable_campaigns_do_not_keep_intake_from_the_others(prefect, bucket):
    stores = [waiting_campaign(f"{bucket}/{name}") for name in ("archived", "emptied", "sound")]
    open_store(f"{bucket}/notes").write("readme.txt", b"Not a campaign.")
    open_store(stores[1]).write("ledger/000001.json", b"")
    [backend] = [region for account in s3_backends.values() for region in account.values()]
    for key in ("ledger/000001.json", "artifacts/ledger-head.json"):
        backend.put_object(bucket.removeprefix("s3://"), f"archived/{key}", b"{}", "GLACIER")
    own = add_deployment(prefect)
    with pytest.raises(OpalError, match=r"missing-bucket.*/archived: .*/emptied: ") as failure:
        intake_flow(["s3://missing-bucket/*", f"{bucket}/*"], own["full_name"])
    assert "notes" not in str(failure.value)
    assert [run["parameters"]["store"] for run in runs_of(prefect, own)] == stores[2:]


def test_a_campaign_that_has_lost_its_first_event_is_not_passed_over():
    store = waiting_campaign("all/one")
    Path(store, "ledger/000001.json").unlink()
    assert expand_locations("all/*") == [store]
