"""Whichever of server, worker and run is killed, and whenever, the campaign moves on in time.

`make test-kills` runs the long version, with as many seeds as TEST_KILL_SEEDS says.
"""

import os
import random
import signal
import subprocess
import sys
import time
from contextlib import suppress
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import httpx
import psutil
import pytest

from opal_cli.serve.servers import free_port, prefect_server_settings
from opal_lib import Campaign
from opal_lib.campaign.audit.replay import audit
from tests.command_line import OPAL
from tests.flows.staging import answer_round
from tests.helpers import POOL, ROOT, design, finish, run, stored_at, write_campaign
from tests.servers import PREFECT, PrefectApi, background, eventually, prefect_server_command

pytestmark = [pytest.mark.servers, pytest.mark.slow]
SEEDS = range(int(os.environ.get("TEST_KILL_SEEDS", "0")))
EVERY, PATIENCE, START_UP = 8, 30, 45
BOUND = 3 * PATIENCE + 3 * EVERY + 60 + 4 * START_UP  # as docs/operations.md states it
VICTIMS = [c for size in (1, 2, 3) for c in combinations(("server", "worker", "run"), size)]


class Fault(NamedTuple):
    victims: tuple[str, ...]
    flow: str  # the kill comes when a run of this flow
    state: str  # has been in this state
    seconds: float  # for this long


def random_fault(rng):
    flow, state = rng.choice(["opal-intake", "opal-campaign"]), rng.choice(["PENDING", "RUNNING"])
    return Fault(rng.choice(VICTIMS), flow, state, round(rng.uniform(0, 1.5), 2))


class Site:
    """A server, a worker and the shipped deployments, with a supervisor's restarts."""

    def __init__(self, port):
        self.api = PrefectApi(os.environ["PREFECT_API_URL"])
        self._commands = {
            "server": prefect_server_command(port),
            "worker": [*PREFECT, "worker", "start", "--pool", "opal-process"],
        }
        self._processes, self._runs, self._last_pass = {}, set(), 0.0

    def start(self, *names):
        for name in names:
            if name not in self._processes or self._processes[name].poll() is not None:
                with open(f"{name}.log", "ab") as log:
                    self._processes[name] = psutil.Popen(
                        self._commands[name], stdout=log, stderr=log
                    )
                if name == "server":
                    eventually(self._server_answers)

    def _server_answers(self):
        with suppress(httpx.TransportError):
            return httpx.get(f"{os.environ['PREFECT_API_URL']}/health").is_success

    def deploy(self):
        text = (ROOT / "deployments/process.yaml").read_text()
        text = text.replace("within: 30", "within: 10")
        text = text.replace("      stores:", f"      patience: {PATIENCE}\n      stores:")
        Path("quick.yaml").write_text(text)
        subprocess.run([sys.executable, ROOT / "infra/create_pool.py"], check=True)
        subprocess.run([*PREFECT, "deploy", "--all", "--prefect-file", "quick.yaml"], check=True)
        self._intake = self.api.get("/deployments/name/opal-intake/process")["id"]

    def runs(self):
        """The processes of flow runs, with those that have outlived their worker."""
        with suppress(KeyError, psutil.Error):
            self._runs |= set(self._processes["worker"].children(recursive=True))
        return [process for process in self._runs if _is_alive(process)]

    def kill(self, victims):
        doomed = self.runs() if "run" in victims else []
        parents = [process for name, process in self._processes.items() if name in victims]
        for process in [*parents, *doomed]:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        for process in parents:
            process.wait()

    def until(self, condition):
        """Plays the scheduler meanwhile, with no pass while a run is using the processor."""

        def tick():
            self.start("server", "worker")
            if self.runs():
                self._last_pass = max(self._last_pass, time.monotonic() - EVERY + 2)
            elif time.monotonic() - self._last_pass > EVERY:
                if not self.has_run(None, "SCHEDULED"):
                    self.api.post(f"/deployments/{self._intake}/create_flow_run")
                self._last_pass = time.monotonic()
            return condition()

        return eventually(tick, BOUND)

    def has_run(self, flow, state):
        query = {"flow_runs": {"state": {"type": {"any_": [state]}}}}
        query |= {"flows": {"name": {"any_": [flow]}}} if flow else {}
        found = self.api.post("/flow_runs/filter", query)
        return any(not run["auto_scheduled"] for run in found)


def _is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE


@pytest.fixture
def site(mlflow_uri, tmp_path, monkeypatch):
    port = free_port()
    settings = prefect_server_settings(port, os.environ["PREFECT_API_AUTH_STRING"]) | {
        "PREFECT_API_URL": f"http://127.0.0.1:{port}/api",
        "PREFECT_HOME": str(tmp_path / "prefect"),
        "PREFECT_SERVER_UI_ENABLED": "false",
        "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": "false",
        "PREFECT_SERVER_EVENTS_PROACTIVE_GRANULARITY": "PT1S",
        "PREFECT_WORKER_QUERY_SECONDS": "1",
        "OPAL_STORES": f"{tmp_path}/campaigns/*",
    }
    # Prefect's default keeps leases in memory, which is the harder case.
    del settings["PREFECT_SERVER_CONCURRENCY_LEASE_STORAGE"]
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    made = Site(port)
    try:
        made.start("server")
        made.deploy()
        yield made
    finally:
        made.kill(("server", "worker", "run"))


def survive(site, faults_by_round):
    store, settings = "campaigns/killed", design(name="killed")
    campaign = Campaign.start(settings, POOL, store=store)
    for number, faults in enumerate(faults_by_round, start=1):
        request = Path(store, f"requests/round-{number:03d}.csv")
        for fault in faults:
            site.until(
                lambda f=fault, r=request: (
                    r.exists() or (site.runs() and site.has_run(f.flow, f.state))
                )
            )
            time.sleep(fault.seconds)
            site.kill(fault.victims)
            site.start("server", "worker")
        returned = time.monotonic()
        site.until(request.exists)
        print(f"Round {number} came {time.monotonic() - returned:.0f} s after {faults}.")
        answer_round(store, number)
    site.kill(("worker", "run"))
    assert finish(campaign).status()["targets"] == run(settings).status()["targets"]
    assert list(audit(stored_at(store)))


def test_a_campaign_survives_a_leaked_slot_and_then_a_seeded_kill(site):
    leak = Fault(("server", "worker", "run"), "opal-intake", "PENDING", 0)
    survive(site, [[leak, random_fault(random.Random(9))]])
    assert site.has_run("opal-intake", "CANCELLED")


@pytest.mark.parametrize("seed", SEEDS)
def test_a_campaign_survives_seeded_kills_in_every_round(site, seed):
    rng = random.Random(seed)
    survive(site, [[random_fault(rng) for _ in range(rng.randint(1, 2))] for _ in range(3)])


@pytest.mark.skipif(not SEEDS, reason="part of the long version")
@pytest.mark.usefixtures("mlflow_uri")
def test_serve_outlives_its_own_server_and_is_restarted_with_another_campaign():
    port, journal = free_port(), Path("background.log")
    files = [write_campaign(name, design(name=name, store="store")) for name in ("a", "b")]
    options = ["--every", "10", "--patience", PATIENCE, "--prefect-port", port]

    def wait_for_round(number):
        line = f"INFO a: Round {number}: 30 labels"
        eventually(lambda: line in journal.read_text(), BOUND)

    with background(*OPAL, "serve", files[0], *options) as process:
        wait_for_round(1)
        servers = []
        for child in psutil.Process(process.pid).children(recursive=True):
            with suppress(psutil.NoSuchProcess):
                if child.cmdline()[1:] == prefect_server_command(port)[1:]:
                    servers.append(child)
        [server] = servers
        server.kill()
        answer_round("a/store", 1)
        wait_for_round(2)
    answer_round("a/store", 2)
    with background(*OPAL, "serve", *files, *options) as process:
        wait_for_round(3)
        process.send_signal(signal.SIGTERM)
        assert process.wait(120) == 0
    print(text := journal.read_text())
    assert text.count("ERROR Prefect does not answer") == text.count("Prefect answers again") == 1
    assert text.count(f"INFO Prefect UI: http://127.0.0.1:{port} ") == 2
