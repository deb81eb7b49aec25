"""A deployed intake pass that finds nothing new, as the ledger and the inbox grow."""

import logging
import os
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from statistics import median
from unittest.mock import patch

import boto3
from botocore.endpoint import Endpoint
from moto.server import ThreadedMotoServer

from benchmarks.common import Lines, Settings, header, row
from benchmarks.pools import design_on, generated_pool
from opal_cli.serve.servers import prefect_server
from opal_lib import Campaign
from opal_lib.campaign.intake import inbox
from opal_lib.events.log import EventLog
from opal_lib.store.local import LocalStore
from opal_lib.store.locations import open_store

# What counts as a request: one over HTTP to S3, or one operation on a folder.
_REQUESTS = [(Endpoint, "make_request"), *((LocalStore, n) for n in ("read", "entries", "write"))]


@contextmanager
def _bucket() -> Iterator[str]:
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    environment = {name: value for name, value in os.environ.items() if "AWS_" not in name} | {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
        "AWS_ACCESS_KEY_ID": "testing",
        "AWS_SECRET_ACCESS_KEY": "testing",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "NO_PROXY": "127.0.0.1",
    }
    try:
        with patch.dict(os.environ, environment, clear=True):
            boto3.session.Session().client("s3").create_bucket(Bucket="idle")
            yield "s3://idle"
    finally:
        server.stop()


@contextmanager
def _own_servers(home: str) -> Iterator[None]:
    others = ("PREFECT_", "MLFLOW_")
    environment = {name: value for name, value in os.environ.items() if not name.startswith(others)}
    with patch.dict(os.environ, environment | {"OPAL_HOME": home}, clear=True), prefect_server():
        yield


def _waiting_campaign(location: str, events: int, files: int) -> EventLog:
    design = design_on("binary", {"kind": "mean"})
    Campaign.start(design, generated_pool(2000, 1), store=location).next_round()
    log = EventLog(open_store(location))

    def deliver(name: int, row_id: int) -> None:
        log.store.write(f"inbox/{name}.csv", f"id,binary\nunknown-{row_id},1\n".encode())

    # The ledger grows by one file that is sent again and again, so the inbox stays as it is.
    while len(log.events) < events - 1:
        deliver(0, len(log.events))
        inbox.read_inbox(log)
    for number in range(files):
        deliver(number, number)
    inbox.read_inbox(log)
    return log


def _suspended_run(log: EventLog) -> str:
    """Gives the name of its deployment."""
    from prefect import get_client
    from prefect.states import Suspended

    from opal_tasks.runs import campaign_tag

    with get_client(sync_client=True) as client:
        name = uuid.uuid4().hex
        made = client.create_deployment(client.create_flow_from_name("opal-campaign"), name)
        client.create_flow_run_from_deployment(made, state=Suspended(), tags=[campaign_tag(log)])
    return f"opal-campaign/{name}"


def _passes(location: str, deployment: str) -> tuple[str, str]:
    """The median requests and seconds of five passes."""
    from opal_flows.intake import intake_flow

    requests, seconds = [], []
    for _ in range(5):
        with ExitStack() as stack:
            counters = [
                stack.enter_context(
                    patch.object(o, name, autospec=True, side_effect=getattr(o, name))
                )
                for o, name in _REQUESTS
            ]
            began = time.monotonic()
            assert intake_flow([location], deployment) == {location: "waiting"}
            seconds.append(time.monotonic() - began)
        requests.append(sum(counter.call_count for counter in counters))
    return f"{median(requests):,}", f"{median(seconds):.2f}"


def _measured(location: str, events: int, files: int) -> list[str]:
    from opal_flows.intake import intake_flow

    log = _waiting_campaign(location, events, files)
    deployment = _suspended_run(log)
    intake_flow([log.store.location], deployment)  # brings Prefect and MLflow up to date
    usual = _passes(log.store.location, deployment)
    with patch("opal_tasks.idle.outcome_if_idle", return_value=None):
        hourly = _passes(log.store.location, deployment)
    return [f"{len(log.events):,}", f"{files:,}", *usual, *hourly]


def idle(settings: Settings) -> Lines:
    figures = ("requests", "seconds", "requests, hourly", "seconds, hourly")
    yield header("store", "events", "files in the inbox", *figures)
    events = settings.trials(100)
    sizes = [(events, 10), (10 * events, 10), (events, settings.trials(5000))]
    with tempfile.TemporaryDirectory() as folder, _bucket() as bucket, _own_servers(folder):
        for name, root in (("local", folder), ("S3, on moto", bucket)):
            for number, size in enumerate(sizes):
                yield row(name, *_measured(f"{root}/{number}", *size))
