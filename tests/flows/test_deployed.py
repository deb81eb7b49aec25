"""A real server, a real worker, and S3. The worker has the store and nothing else."""

import json
import os
import re
import shutil
import signal
import subprocess
import threading
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

import psutil
import pytest
from moto.s3.models import S3Backend

from opal_lib import Campaign
from opal_lib.campaign import heartbeat
from opal_lib.store.locations import open_store
from tests.command_line import OPAL, opal
from tests.flows.staging import RESUMING, add_deployment, add_run, answer_round
from tests.helpers import (
    POOL,
    ROOT,
    answers,
    deliver,
    design,
    result_file,
    stored_at,
    write_campaign,
)
from tests.servers import PREFECT, background, eventually, run_script

pytestmark = pytest.mark.slow


def deploy(prefect, kind, stores):
    if kind == "process":
        run_script("infra/create_pool.py")
    else:
        prefect.post("/work_pools/", {"name": f"opal-{kind}", "type": kind})
    file = ROOT / "deployments" / f"{kind}.yaml"
    environment = os.environ | {"OPAL_STORES": stores, "OPAL_IMAGE": "opal"}
    subprocess.run(
        [*PREFECT, "deploy", "--all", "--prefect-file", file], env=environment, check=True
    )
    return prefect.get(f"/deployments/name/opal-intake/{kind}")


def worker():
    quick = ["env", "PREFECT_WORKER_QUERY_SECONDS=1", "PREFECT_WORKER_PREFETCH_SECONDS=1"]
    return background(*quick, *PREFECT, "worker", "start", "--pool", "opal-process")


@contextmanager
def s3_stalled():
    """Every read waits, so a run that has started stays Running until the test is ready."""
    released, read = threading.Event(), S3Backend.get_object

    def stalled(*arguments, **options):
        released.wait()
        return read(*arguments, **options)

    with patch.object(S3Backend, "get_object", stalled):
        try:
            yield
        finally:
            released.set()


def test_a_deployed_campaign_runs_to_the_end(prefect, bucket):
    store, settings = f"{bucket}/deployed", design(name="deployed", budget=60)
    stored = opal("start", write_campaign("laptop", settings), "--store", store)
    assert "No intake deployment watches" in stored.stderr
    shutil.rmtree("laptop")
    open_store(f"{bucket}/broken").write("ledger/000001.json", b"damaged")
    intake = deploy(prefect, "process", f"{bucket}/*")
    assert intake["schedules"][0]["active"]
    # Passes are started by hand here, so that each step of the test is known to be one.
    prefect.post(f"/deployments/{intake['id']}/pause_deployment")
    prefect.delete(
        f"/deployments/{prefect.get('/deployments/name/opal-unblock-intake/process')['id']}"
    )

    def intake_pass(**parameters):
        body = {"parameters": parameters}
        started = prefect.post(f"/deployments/{intake['id']}/create_flow_run", body)
        path = f"/flow_runs/{started['id']}"
        eventually(lambda: prefect.get(path)["state_name"] == "Failed")
        message = prefect.get(path)["state"]["message"]
        assert f"{bucket}/broken" in message
        assert store not in message

    def suspensions():
        history = prefect.history(prefect.runs("deployed")[-1])
        return history.count("Suspended") if history[-1] == "Suspended" else 0

    with worker() as process:
        intake_pass()
        eventually(suspensions)
        eventually(lambda: not psutil.Process(process.pid).children())
        first = prefect.runs("deployed")[0]
        prefect.post(f"/flow_runs/{first['id']}/resume")  # by hand, and too early
        eventually(lambda: suspensions() == 2)
        assert len(stored_at(store).state.rounds) == 1
        answer_round(store, 1)
        intake_pass()
        eventually(lambda: suspensions() == 3)
        assert len(stored_at(store).state.rounds) == 2
        with s3_stalled():
            prefect.post(f"/flow_runs/{first['id']}/resume")
            eventually(lambda: prefect.state("deployed") == "Running")
            os.killpg(process.pid, signal.SIGKILL)
    # The worker and the run were killed together, so the run says Running and nothing runs.
    assert prefect.state("deployed") == "Running"
    answer_round(store, 2)
    with worker():
        intake_pass(patience=1)
        eventually(lambda: prefect.state("deployed") == "Completed")
    assert [run["state_name"] for run in prefect.runs("deployed")] == ["Crashed", "Completed"]

    file = write_campaign(".", settings | {"name": "by hand"})
    opal("run", file, "--replay")
    by_hand, deployed = (
        json.loads(opal("status", where, "--json").stdout) for where in (file, store)
    )
    assert deployed["targets"] == by_hand["targets"]
    assert "agree with the ledger" in opal("audit", store).stdout


@pytest.mark.parametrize("kind", ["docker", "kubernetes"])
def test_the_other_pools_files_deploy(prefect, kind):
    intake = deploy(prefect, kind, "s3://bucket/*")
    assert intake["job_variables"]["image"] == "opal"
    assert intake["parameters"] == {
        "stores": ["s3://bucket/*"],
        "deployment": f"opal-campaign/{kind}",
    }
    unblock = prefect.get(f"/deployments/name/opal-unblock-intake/{kind}")
    assert unblock["parameters"] == {"intake": f"opal-intake/{kind}"}
    [automation] = prefect.get(f"/automations/related-to/prefect.deployment.{unblock['id']}")
    assert automation["trigger"]["match_related"]["prefect.resource.name"] == f"opal-{kind}"


def test_serve_takes_over_a_stranded_run_and_logs_to_the_end(prefect):
    settings = design(name="served", budget=30, store="store", lab={"deadline_days": 1})
    file = write_campaign(".", settings)
    Campaign.from_file(file)
    add_run(prefect, add_deployment(prefect), RESUMING, "store")  # as another set left it
    Campaign.start(design(name="broken", budget=30), POOL, store="broken").stop("Not needed.")
    journal = Path("background.log")
    with background(*OPAL, "serve", file, "broken", "--every", "10") as process:
        eventually(lambda: "Serving" in journal.read_text())
        Path("broken/ledger/000001.json").write_text("damaged")
        eventually(lambda: prefect.state("served") == "Suspended")
        assert heartbeat.read(open_store("store")).is_fresh
        deliver(
            "store", "some.csv", result_file(answers(stored_at("store").state.rounds[0].ids[:25]))
        )
        Campaign.from_file(write_campaign(".", settings | {"lab": {"deadline_days": 1e-9}}))
        eventually(lambda: prefect.state("served") == "Completed")
        state = stored_at("store").state
        eventually(lambda: "opal.round.overdue" in prefect.events(state.uid))
        eventually(lambda: "INFO served: Complete. The odds ratio" in journal.read_text())
        process.terminate()
        assert process.wait(120) == 0
    assert state.result.intervals[0].labels == 25
    assert not heartbeat.read(open_store("store")).is_fresh
    text = journal.read_text()
    assert all(re.match(r"\S+T\S+Z (INFO|WARNING|ERROR) ", line) for line in text.splitlines())
    assert "INFO served: Round 1: 30 labels requested" in text
    assert len(re.findall(r"ERROR An intake pass failed\. \S+/broken: ", text)) == 1
    assert "Traceback" not in text
