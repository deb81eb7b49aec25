import os
import secrets
import sys
import tempfile
import uuid

import pytest

from tests import network_guard

# Before anything else is imported: no test may reach past loopback, or use the developer's servers.
network_guard.start()
for _name in [n for n in os.environ if n.startswith(("AWS_", "PREFECT_", "MLFLOW_", "OPAL_"))]:
    del os.environ[_name]
_prefect_home = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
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
    PREFECT_HOME=_prefect_home.name,
    PREFECT_SERVER_ANALYTICS_ENABLED="false",
    NO_PROXY="127.0.0.1,localhost",
    OMP_NUM_THREADS="1",
    OPENBLAS_NUM_THREADS="1",
)

from hypothesis import HealthCheck, settings  # noqa: E402

from opal_cli.serve.servers import (  # noqa: E402
    free_port,
    prefect_server_settings,
    supervised,
)
from opal_lib.store import local  # noqa: E402

settings.register_profile(
    "quick", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")
collect_ignore = ["guard"]


def pytest_configure(config):
    config.pluginmanager.register(network_guard)


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("OPAL_CACHE", str(tmp_path / "opal-cache"))
    monkeypatch.setattr(local, "SETTLE_SECONDS", 0.0)
    monkeypatch.setattr(sys, "path", list(sys.path))


@pytest.fixture(scope="session")
def moto_url():
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", free_port(), verbose=False)
    server.start()
    yield f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    server.stop()


@pytest.fixture
def bucket(moto_url, monkeypatch):
    import boto3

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
    if url := os.environ.get("TEST_PREFECT_API_URL"):
        yield url
        return
    home, port = tmp_path_factory.mktemp("prefect"), free_port()
    command = [sys.executable, "-m", "prefect", "server", "start", "--host", "127.0.0.1"]
    variables = prefect_server_settings(port, os.environ["PREFECT_API_AUTH_STRING"]) | {
        "PREFECT_HOME": str(home),
        "PREFECT_SERVER_UI_ENABLED": "false",
        network_guard.OPT_OUT: "",  # the server outlives the test that first asks for it
    }
    with supervised([*command, "--port", str(port)], home / "server.log", variables) as wait_for:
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
def mlflow(tmp_path, monkeypatch, empty_mlflow_database):
    from mlflow import MlflowClient

    (tmp_path / "mlflow.db").write_bytes(empty_mlflow_database)
    uri = os.environ.get("TEST_MLFLOW_TRACKING_URI", f"sqlite:///{tmp_path / 'mlflow.db'}")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    return MlflowClient(uri)


@pytest.fixture
def prefect(prefect_url, mlflow, tmp_path, monkeypatch):
    from tests.servers import PrefectApi

    monkeypatch.setenv("PREFECT_API_URL", prefect_url)
    monkeypatch.setenv("PREFECT_HOME", str(tmp_path / "prefect-home"))
    return PrefectApi(prefect_url)
