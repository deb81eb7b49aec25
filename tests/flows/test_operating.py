"""`opal status`, `opal doctor` and `opal start` on a deployed site, and the journal's lines."""

import json
import re
from datetime import UTC, datetime
from pathlib import Path
from unittest.mock import patch

import pytest
from prefect import flow, get_run_logger
from prefect.client.schemas import FlowRun
from prefect.flow_engine import run_flow

from opal_cli.serve.journal import Journal
from opal_cli.serve.watcher import ServeWatcher
from opal_flows.intake import intake_flow
from opal_flows.serve import Service
from opal_lib import Campaign, OpalError
from opal_lib.campaign import heartbeat
from opal_lib.core.errors import StoreRefused
from opal_lib.store.local import LocalStore
from opal_lib.store.locations import open_store
from tests.command_line import opal
from tests.flows.staging import (
    SUSPENDED,
    add_deployment,
    add_intake,
    add_pool,
    add_run,
    poll,
    runs_of,
    scheduled_in,
    waiting_campaign,
)
from tests.helpers import design, write_campaign
from tests.servers import eventually


def command(*arguments, code=0):
    return opal(*arguments, code=code).stdout


@pytest.mark.usefixtures("client")
def test_status_says_what_is_served_and_shows_many_campaigns(prefect):
    served, stalled, _ = (waiting_campaign(f"all/{n}", name=n) for n in ("a", "b", "c"))
    open_store("all/broken").write("ledger/000001.json", b"damaged")
    own = add_deployment(prefect)
    add_run(prefect, own, SUSPENDED, served)
    add_run(prefect, own, scheduled_in(-400), stalled)
    with patch("opal_tasks.steps.record"):
        intake_flow([served, stalled], own["full_name"])
    files = {path: path.read_bytes() for path in Path("all").rglob("*") if path.is_file()}

    assert f"Served by {own['full_name']}." in command("status", served)
    assert "Stalled: No worker has picked up its run" in command("status", stalled)
    assert "Not served: no deployed intake" in command("status", "all/c")
    lines = command("status", "all/*", code=1).splitlines()
    assert [(line[0], line.split()[-1]) for line in lines[1:4]] == [
        ("a", "yes"),
        ("b", "stalled"),
        ("c", "no"),
    ]
    assert lines[-1].startswith("all/broken: ")
    one = json.loads(command("status", served, "--json"))
    assert (one.pop("served"), one.pop("intake")["outcome"]) == (True, "waiting")
    assert one == json.loads(json.dumps(Campaign.open(served).status()))
    many = json.loads(command("status", served, "missing.toml", "nowhere/*", "--json", code=1))
    assert ["error" in facts for facts in many] == [False, True, True]
    assert files == {path: path.read_bytes() for path in Path("all").rglob("*") if path.is_file()}

    heartbeat.expire(open_store(served), own["full_name"])
    assert "Not served: intake last reported" in command("status", served)


@pytest.mark.slow
def test_start_and_doctor_follow_a_site_as_it_is_set_up(prefect, client, tmp_path):
    file = write_campaign(".", design(store="all/one"))

    def failures(code=1):
        lines = command("doctor", file, code=code).splitlines()
        return "\n".join(line for line in lines if line.startswith("FAIL"))

    assert re.fullmatch(r"FAIL  deployment: No intake watches .* prefect deploy .*", failures())
    pool = add_pool(prefect)
    own = add_deployment(prefect, work_pool_name=pool)
    intake = add_intake(
        prefect, [f"{tmp_path}/all/*"], own, work_pool_name=pool, concurrency_limit=1
    )
    assert failures().endswith(f"prefect worker start --pool {pool}")
    for deployment in (own, intake):
        poll(prefect, deployment)
    assert f"Started a run of {own['full_name']}." in command("start", file)
    assert "queued" in command("start", file)
    assert [run["parameters"] for run in runs_of(prefect, own)] == [
        {"store": f"{tmp_path}/all/one"}
    ]
    assert failures(code=0) == ""

    limit = client.read_deployment(intake["id"]).global_concurrency_limit
    prefect.post("/v2/concurrency_limits/increment", {"names": [limit.name], "slots": 1})
    client.pause_deployment(intake["id"])
    prefect.delete(f"/deployments/{own['id']}")
    found = failures()
    for fault in ("is paused", "still holds the slot", "Prefect has no deployment called"):
        assert fault in found


def test_doctor_names_what_is_wrong_with_a_store_and_with_mlflow(monkeypatch):
    store = waiting_campaign("store")
    assert "No check failed." in command("doctor", store)
    with patch.object(LocalStore, "create", return_value=True):
        assert "FAIL  conditional writes: " in command("doctor", store, code=1)
    with patch.object(LocalStore, "create", side_effect=StoreRefused("Allow writing.")):
        assert "FAIL  permissions: Allow writing." in command("doctor", store, code=1)
    now = datetime.now(UTC)
    last = heartbeat.Heartbeat(time=now, expires=now, deployment="old", outcome="waiting")
    open_store(store).write(heartbeat.HEARTBEAT_KEY, last.model_dump_json().encode())
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "http://127.0.0.1:9")
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    found = command("doctor", store, code=1)
    assert "FAIL  intake: Nothing has served" in found
    assert "correct MLFLOW_TRACKING_URI" in found


def test_the_journal_tells_of_the_warnings_and_failures_of_its_own_runs(prefect, client, capsys):
    own, others, intake = (add_deployment(prefect) for _ in range(3))
    watcher = ServeWatcher(Service([], "served", 60, 300, 3600, None), Journal())

    @flow
    def warns_and_fails(store):
        get_run_logger().warning("About %s.", store)
        raise OpalError("No model.")

    for deployment, store in ((others, "theirs"), (own, "ours")):
        body = {"name": store, "parameters": {"store": store}, "state": {"type": "PENDING"}}
        made = prefect.post(f"/deployments/{deployment['id']}/create_flow_run", body)
        run_flow(warns_and_fails, FlowRun(**made), {"store": store}, return_type="state")
    for state in ("FAILED", "FAILED", "COMPLETED", "FAILED"):
        add_run(prefect, intake, {"type": state, "message": "S3 is down."})
    lines = []

    def look():
        watcher.look(FlowRun(**made).deployment_id, intake["id"])
        printed = "".join(capsys.readouterr())
        lines.extend(re.findall(r"^\S+Z (.*)", printed, re.M))
        return "WARNING ours: About ours." in lines

    eventually(look)
    look()
    assert sorted(lines) == [
        *["ERROR An intake pass failed. S3 is down."] * 2,
        "ERROR ours: Its run failed. No model.",
        "INFO Intake passes succeed again.",
        "WARNING ours: About ours.",
    ]
