import gc
import os
import secrets
import sys
import tempfile
import uuid
from functools import cache
from pathlib import Path

import certifi
import pytest

from tests import network_guard, scheduling

gc.set_threshold(100_000)  # as guard/sitecustomize.py does for every other process

# Before anything else is imported: no test may reach past loopback, or use the developer's servers.
network_guard.start()
for _name in [n for n in os.environ if n.startswith(("AWS_", "PREFECT_", "MLFLOW_", "OPAL_"))]:
    del os.environ[_name]
_prefect_home = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
# Each Prefect client parses every trusted certificate, and these servers need none. One must stay.
_certificate = Path(_prefect_home.name, "certificate.pem")
_certificate.write_text("".join(certifi.contents().partition("-----END CERTIFICATE-----")[:2]))
os.environ.update(
    AWS_ACCESS_KEY_ID="testing",
    AWS_SECRET_ACCESS_KEY="testing",
    AWS_DEFAULT_REGION="us-east-1",
    AWS_EC2_METADATA_DISABLED="true",
    AWS_ENDPOINT_URL="http://127.0.0.1:9",
    DO_NOT_TRACK="1",
    HF_HUB_DISABLE_TELEMETRY="1",
    MLFLOW_DISABLE_TELEMETRY="true",
    PREFECT_API_AUTH_STRING=os.environ.get("TEST_PREFECT_API_AUTH_STRING")
    or f"tests:{secrets.token_hex(16)}",
    PREFECT_API_SSL_CERT_FILE=str(_certificate),
    PREFECT_HOME=_prefect_home.name,
    PREFECT_SERVER_ANALYTICS_ENABLED="false",
    NO_PROXY="127.0.0.1,localhost",
    OMP_NUM_THREADS="1",
    OPENBLAS_NUM_THREADS="1",
)

from hypothesis import HealthCheck, settings  # noqa: E402

from opal_cli.serve.servers import free_port, prefect_server_settings, supervised  # noqa: E402
from opal_lib.store import local  # noqa: E402

settings.register_profile(
    "quick", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")
collect_ignore = ["guard"]


@pytest.hookimpl(tryfirst=True)
def pytest_configure(config):
    config.pluginmanager.register(network_guard)
    config.pluginmanager.register(scheduling)


def pytest_collection_finish():
    gc.freeze()  # what is imported by now never becomes garbage


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("OPAL_CACHE", str(tmp_path / "opal-cache"))
    monkeypatch.setattr(local, "SETTLE_SECONDS", 0.0)
    monkeypatch.setattr(sys, "path", list(sys.path))


@pytest.fixture(scope="session")
def moto_url():
    import botocore.session
    from botocore.retries.standard import ExponentialBackoff
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", free_port(), verbose=False)
    server.start()
    with pytest.MonkeyPatch.context() as patch:
        # Each session would parse the description of S3's API again.
        patch.setattr(botocore.session, "create_loader", cache(botocore.session.create_loader))
        # A request that fails is still repeated, but with no pause.
        patch.setattr(ExponentialBackoff, "delay_amount", lambda *_: 0)
        yield f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    server.stop()


@pytest.fixture
def bucket(moto_url, monkeypatch, request):
    import boto3

    assert request.node.get_closest_marker("servers"), "Mark this test with `servers`."
    monkeypatch.setenv("AWS_ENDPOINT_URL", moto_url)
    name = f"opal-{uuid.uuid4().hex[:12]}"
    boto3.session.Session().client("s3").create_bucket(Bucket=name)
    return f"s3://{name}"


@pytest.fixture(params=["local", "s3"])
def store(request, tmp_path):
    if request.param == "local":
        return str(tmp_path / "store")
    return f"{request.getfixturevalue('bucket')}/campaign"


@pytest.fixture(scope="session")
def prefect_url(tmp_path_factory):
    """`make test-postgres` names a server of its own."""
    from tests.servers import prefect_server_command

    if url := os.environ.get("TEST_PREFECT_API_URL"):
        yield url
        return
    home, port = tmp_path_factory.mktemp("prefect"), free_port()
    variables = prefect_server_settings(port, os.environ["PREFECT_API_AUTH_STRING"]) | {
        "PREFECT_HOME": str(home),
        "PREFECT_SERVER_UI_ENABLED": "false",
        "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": "false",
        # Tests wait for events to be saved, which by default happens every five seconds.
        "PREFECT_SERVER_SERVICES_EVENT_PERSISTER_FLUSH_INTERVAL": "0.5",
        "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_FLUSH_INTERVAL": "1",
        "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_BATCH_SIZE": "100",
        network_guard.OPT_OUT: "",  # the server outlives the test that first asks for it
    }
    with supervised(prefect_server_command(port), home / "server.log", variables) as wait_for:
        wait_for(f"http://127.0.0.1:{port}/api/health")
        yield f"http://127.0.0.1:{port}/api"


@pytest.fixture(scope="session")
def empty_mlflow_database(tmp_path_factory):
    """Making MLflow's tables takes seconds, so tests copy them."""
    from mlflow import MlflowClient

    path = tmp_path_factory.mktemp("mlflow") / "mlflow.db"
    MlflowClient(f"sqlite:///{path}")
    return path.read_bytes()


@pytest.fixture
def mlflow_uri(tmp_path, monkeypatch, empty_mlflow_database):
    (tmp_path / "mlflow.db").write_bytes(empty_mlflow_database)
    uri = os.environ.get("TEST_MLFLOW_TRACKING_URI", f"sqlite:///{tmp_path / 'mlflow.db'}")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    return uri


@pytest.fixture
def mlflow(mlflow_uri):
    from mlflow import MlflowClient

    return MlflowClient(mlflow_uri)


@pytest.fixture
def prefect(prefect_url, mlflow_uri, tmp_path, monkeypatch):
    """The shared server's API. This process and those that it starts all use that server."""
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker
    from prefect.settings import PREFECT_API_URL, temporary_settings

    from tests.servers import PrefectApi

    monkeypatch.setenv("PREFECT_API_URL", prefect_url)
    monkeypatch.setenv("PREFECT_HOME", str(tmp_path / "prefect-home"))
    with temporary_settings({PREFECT_API_URL: prefect_url}):
        yield PrefectApi(prefect_url)
        for worker in (EventsWorker, APILogWorker):
            worker.drain_all(timeout=30)
