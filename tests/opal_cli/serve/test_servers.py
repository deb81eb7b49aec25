"""Who is let in to the servers that OPAL starts."""

import json
import re
import stat
import uuid
from pathlib import Path

import httpx
import psutil
import pytest
from websockets.exceptions import WebSocketException
from websockets.sync.client import connect

from opal_cli.serve import servers
from tests.command_line import OPAL, opal_process
from tests.servers import PrefectApi, background, eventually

FOREIGN = "https://elsewhere.invalid"  # only ever a header's value


def allows_origin(url, origin):
    headers = {"Origin": origin, "Access-Control-Request-Method": "GET"}
    return "access-control-allow-origin" in httpx.options(url, headers=headers).headers


def websocket_accepts(api, password):
    try:
        with connect(f"ws{api[4:]}/events/out", subprotocols=["prefect"], proxy=None) as websocket:
            websocket.send(json.dumps({"type": "auth", "token": password}))
            return json.loads(websocket.recv(30))["type"] == "auth_success"
    except WebSocketException:
        return False


def check_prefect(address, password):
    api = f"{address}/api"
    assert httpx.post(f"{api}/flows/filter").status_code == 401
    assert httpx.post(f"{api}/flows/filter", auth=("opal", "wrong")).status_code == 401
    assert PrefectApi(api, password).post("/flows/filter") == []
    assert [allows_origin(f"{api}/health", o) for o in (address, FOREIGN)] == [True, False]
    assert [websocket_accepts(api, p) for p in (password, "a:b", None)] == [True, False, False]


def check_mlflow(address):
    url, query = f"{address}/api/2.0/mlflow/experiments/search", {"max_results": 1}
    headers = [{"Origin": address}, {"Origin": FOREIGN}, {"Host": "elsewhere.invalid"}]
    assert [httpx.post(url, json=query, headers=h).status_code for h in headers] == [200, 403, 403]
    assert not allows_origin(url, FOREIGN)


@pytest.mark.servers
@pytest.mark.slow
@pytest.mark.usefixtures("mlflow_uri")
def test_our_own_servers_keep_strangers_out_and_leases_on_disk(monkeypatch):
    monkeypatch.setenv("MLFLOW_SERVER_CORS_ALLOWED_ORIGINS", "*")
    log, file = Path("background.log"), servers.password_file()
    with background(*OPAL, "ui", "--prefect-port", 0, "--mlflow-port", 0) as process:
        eventually(lambda: "Ctrl-C" in log.read_text() or process.poll() is not None)
        prefect, mlflow = re.findall(r"http://127.0.0.1:\d+", log.read_text())
        password = file.read_text().strip()
        check_prefect(prefect, password)
        check_mlflow(mlflow)

        api, name = PrefectApi(f"{prefect}/api", password), uuid.uuid4().hex
        api.post("/v2/concurrency_limits/", {"name": name, "limit": 1})
        taken = api.post(
            "/v2/concurrency_limits/increment-with-lease", {"names": [name], "slots": 1}
        )
        assert list(file.parent.glob(f"concurrency_leases/{taken['lease_id']}.json"))

        children = psutil.Process(process.pid).children(recursive=True)
        visible = [" ".join(child.cmdline()) for child in children]
        process.terminate()
        assert process.wait(60) == 0
    visible += [path.read_text() for path in Path().rglob("*.log")]
    assert not any(password.partition(":")[2] in text for text in visible)
    assert str(file) in log.read_text()
    assert stat.S_IMODE(file.stat().st_mode) == 0o600


def test_the_password_is_kept_and_an_empty_one_is_replaced():
    file = servers.password_file()
    file.parent.mkdir(parents=True)
    file.write_text("\n")
    password = servers._own_password()
    assert len(password) > 40
    assert servers._own_password() == password
    assert stat.S_IMODE(file.stat().st_mode) == 0o600


@pytest.mark.slow
def test_a_users_server_that_refuses_the_login_gets_one_message(prefect_url, monkeypatch):
    assert httpx.get(f"{prefect_url}/hello").status_code == 401
    monkeypatch.setenv("PREFECT_API_URL", prefect_url)
    monkeypatch.setenv("PREFECT_API_AUTH_STRING", "tests:mistaken")
    message = opal_process("ui", code=1).stderr
    assert "refuses the login" in message
    assert "PREFECT_API_AUTH_STRING" in message
    assert "mistaken" not in message
