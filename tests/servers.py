"""Drive servers and background processes from outside, as a user would."""

import os
import runpy
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from unittest.mock import patch

from prefect.client.base import PrefectHttpxSyncClient

from tests.helpers import ROOT

PREFECT = [sys.executable, "-m", "prefect", "--no-prompt"]


def prefect_server_command(port):
    """Prefect's own command, behind the launcher that makes a new database faster."""
    launcher = [sys.executable, "-P", "-m", "opal_cli.serve.prefect_process"]
    return [*launcher, "server", "start", "--host", "127.0.0.1", "--port", str(port)]


def run_script(path, **variables):
    """Run one of the repository's scripts in this process, which has imported Prefect already."""
    with patch.dict(os.environ, variables):
        runpy.run_path(str(ROOT / path), run_name="__main__")


@contextmanager
def background(*command, log="background.log"):
    with open(log, "ab") as file:
        process = subprocess.Popen(
            list(map(str, command)), stdout=file, stderr=file, start_new_session=True
        )
    try:
        yield process
    except BaseException:
        print(Path(log).read_text()[-6000:])
        raise
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def eventually(condition, seconds=240):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.3)
    return found


class PrefectApi:
    def __init__(self, url, password=None):
        login = tuple((password or os.environ["PREFECT_API_AUTH_STRING"]).split(":", 1))
        # The server answers 503 while SQLite is busy, and counts on its own client to try again.
        self._http = PrefectHttpxSyncClient(base_url=url, auth=login, timeout=60)

    def get(self, path, **query):
        return self._http.get(path, params=query).json()

    def post(self, path, body=None):
        return self._http.post(path, json=body or {}).json()

    def delete(self, path):
        self._http.delete(path)

    def runs(self, name):
        """A campaign's flow runs, oldest first."""
        query = {"flow_runs": {"name": {"any_": [name]}}, "sort": "EXPECTED_START_TIME_ASC"}
        return self.post("/flow_runs/filter", query)

    def state(self, name):
        return next((run["state_name"] for run in reversed(self.runs(name))), None)

    def history(self, run):
        states = self.get("/flow_run_states/", flow_run_id=run["id"])
        return [state["name"] for state in states]

    def events(self, uid):
        query = {"filter": {"resource": {"id": [f"opal.campaign.{uid}"]}}}
        return [event["event"] for event in self.post("/events/filter", query)["events"]]
