"""Prefect and MLflow on loopback, for users who have no servers of their own."""

import os
import secrets
import socket
import subprocess
import sys
import time
import urllib.request
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

from filelock import FileLock

from opal_lib.core.errors import OpalError
from opal_tasks.mlflow import connection

_START_SECONDS = 180
_QUIET = {
    "DO_NOT_TRACK": "1",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "CRITICAL",
    "PREFECT_LOGGING_INTERNAL_LEVEL": "CRITICAL",
    "PREFECT_SERVER_EPHEMERAL_ENABLED": "false",
}
_OWN_PREFECT = {
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
    "PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS": "false",
    # The server stops with the command, so it must save events promptly.
    "PREFECT_SERVER_SERVICES_EVENT_PERSISTER_FLUSH_INTERVAL": "0.25",
    # Prefect rounds this one down to whole seconds, and at 0 it keeps a core busy.
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_FLUSH_INTERVAL": "1",
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_BATCH_SIZE": "100",
}
# Flows that run in this process need no UI, no blocks, and nothing that looks after deployments.
_FLOWS_ONLY = {
    "PREFECT_SERVER_UI_ENABLED": "false",
    "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": "false",
    # Otherwise Prefect notes the blocks as registered, and `opal ui` would never have them.
    "PREFECT_SERVER_MEMOIZE_BLOCK_AUTO_REGISTRATION": "false",
    "PREFECT_SERVER_SERVICES_SCHEDULER_ENABLED": "false",
    "PREFECT_SERVER_SERVICES_LATE_RUNS_ENABLED": "false",
    "PREFECT_SERVER_SERVICES_FOREMAN_ENABLED": "false",
}


def free_port(preferred: int = 0) -> int:
    with socket.socket() as probe:
        # Servers set this too, so a port that one has just closed counts as free.
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind(("127.0.0.1", preferred))
        except OSError:
            probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def _answers(url: str) -> bool:
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with direct.open(url, timeout=5):
            return True
    except OSError:
        return False


def _bypass_proxy_on_loopback() -> None:
    for name in ("NO_PROXY", "no_proxy"):
        os.environ[name] = ",".join(filter(None, (os.environ.get(name), "127.0.0.1")))


@contextmanager
def supervised(
    command: list[str], log: Path, settings: Mapping[str, str] | None = None
) -> Iterator[Callable[[str], None]]:
    """Start a server. Yields a function that waits until a URL answers.

    `settings` go into its environment, because other users can read its command line.
    """
    log.parent.mkdir(parents=True, exist_ok=True)
    # -P keeps the working directory, and any modules of the user's in it, off the path.
    supervisor = [sys.executable, "-P", "-m", "opal_cli.serve.supervisor"]
    with log.open("ab") as file:
        process = subprocess.Popen(
            supervisor + command,
            env={**os.environ, **(settings or {})},
            stdin=subprocess.PIPE,
            stdout=file,
            stderr=file,
            start_new_session=True,
        )

    def wait_for(url: str) -> None:
        deadline = time.monotonic() + _START_SECONDS
        while not _answers(url):
            if process.poll() is not None or time.monotonic() > deadline:
                raise OpalError(
                    f"A local server did not start; {log} says why. Its database holds nothing "
                    f"that the campaign needs, so {log.parent} can be deleted."
                )
            time.sleep(0.1)

    try:
        yield wait_for
    finally:
        process.communicate()


def quiet_prefect() -> None:
    """Prefect reads its settings once, so call this before it is imported."""
    for name, value in _QUIET.items():
        os.environ.setdefault(name, value)


def _own_origins(port: int) -> str:
    return f"http://127.0.0.1:{port},http://localhost:{port}"


def prefect_server_settings(port: int, password: str) -> dict[str, str]:
    """Settings for a safe server. By default, Prefect accepts anyone, from any web page."""
    return {
        # This guards the websockets too. A browser never sends it unasked, so CSRF tokens would
        # add nothing.
        "PREFECT_SERVER_API_AUTH_STRING": password,
        "PREFECT_SERVER_API_CORS_ALLOWED_ORIGINS": _own_origins(port),
        # A lease in memory is lost in a restart, and the slot that it held is then never freed.
        "PREFECT_SERVER_CONCURRENCY_LEASE_STORAGE": (
            "prefect.server.concurrency.lease_storage.filesystem"
        ),
    }


def password_file() -> Path:
    return connection.home() / "prefect" / "password"


def _own_password() -> str:
    """The server's password. It is kept, so that a browser stays logged in across restarts."""
    file = password_file()
    with FileLock(file.with_suffix(".lock")):
        file.touch(mode=0o600)
        file.chmod(0o600)
        if not file.read_text().strip():
            # OPAL_HOME is often inside the user's repository.
            file.with_name(".gitignore").write_text("*\n")
            file.write_text(f"opal:{secrets.token_hex(24)}\n")
        return file.read_text().strip()


def login_advice() -> str:
    """Where the password of our own server is, or nothing for the user's server."""
    file, password = password_file(), os.environ.get("PREFECT_API_AUTH_STRING")
    if os.access(file, os.R_OK) and file.read_text().strip() == password:
        return f" (log in with the line in {file})"
    return ""


@contextmanager
def prefect_server(port: int = 0) -> Iterator[str]:
    """The user's Prefect server, or one of our own. Yields the address of its UI."""
    with starting_prefect(port) as wait:
        wait()
        yield prefect_ui(os.environ["PREFECT_API_URL"])


@contextmanager
def starting_prefect(port: int = 0, flows_only: bool = False) -> Iterator[Callable[[], None]]:
    """As `prefect_server`, without waiting. Yields a function that waits for the server."""
    quiet_prefect()
    if url := os.environ.get("PREFECT_API_URL"):
        yield partial(_check_reachable, url)
        return
    home, port = connection.home(), free_port(port)
    url = f"http://127.0.0.1:{port}/api"
    (home / "prefect").mkdir(parents=True, exist_ok=True)
    _bypass_proxy_on_loopback()
    os.environ.update(_OWN_PREFECT, PREFECT_HOME=str(home / "prefect"), PREFECT_API_URL=url)
    # Flow runs inherit it, and Prefect's client sends it.
    password = os.environ["PREFECT_API_AUTH_STRING"] = _own_password()
    os.environ["PREFECT_SERVER_UI_STATIC_DIRECTORY"] = str(home / "prefect" / "ui")
    command = [sys.executable, "-P", "-m", "opal_cli.serve.prefect_process", "server", "start"]
    command += ["--host", "127.0.0.1", "--port", str(port)]
    # Two servers must not make or migrate the database at once.
    lock, log = FileLock(home / "prefect.lock"), home / "prefect.log"
    settings = prefect_server_settings(port, password) | (_FLOWS_ONLY if flows_only else {})
    began = datetime.now(UTC)
    with lock, supervised(command, log, settings) as wait_for:

        def wait() -> None:
            wait_for(f"{url}/health")
            lock.release()

        try:
            yield wait
        finally:
            if "prefect.flow_engine" in sys.modules and _answers(f"{url}/health"):
                from opal_cli.serve.prefect_flush import flush

                flush(since=began)
            del os.environ["PREFECT_API_URL"], os.environ["PREFECT_API_AUTH_STRING"]


def prefect_ui(api_url: str) -> str:
    return connection.without_password(api_url.rstrip("/").removesuffix("/api"))


def _check_reachable(url: str) -> None:
    import httpx
    from prefect import get_client

    address = connection.without_password(url)
    with get_client(sync_client=True) as client:
        error = client.api_healthcheck()
        try:
            if error is None:
                client.hello()  # the health check needs no login
        except httpx.HTTPError as failure:
            error = failure
    if isinstance(error, httpx.HTTPStatusError) and error.response.status_code in (401, 403):
        raise OpalError(
            f"Prefect at {address} refuses the login (HTTP {error.response.status_code}). Set "
            "PREFECT_API_AUTH_STRING to the server's user:password, or PREFECT_API_KEY for "
            "Prefect Cloud. A server that OPAL started keeps it in prefect/password, under its "
            "OPAL_HOME."
        )
    if error is not None:
        raise OpalError(
            f"Prefect does not answer at {address} ({error}). "
            "Start it, or unset PREFECT_API_URL to have OPAL run its own."
        )


@contextmanager
def mlflow_server(port: int = 0) -> Iterator[str]:
    """The user's MLflow server, or one of our own on the same database. Yields its address."""
    uri = connection.tracking_uri()
    if uri.startswith(("http://", "https://")):
        yield connection.without_password(uri)
        return
    connection.connect()
    port = free_port(port)
    command = [sys.executable, "-P", "-m", "mlflow", "server", "--host", "127.0.0.1"]
    command += ["--port", str(port), "--workers", "1"]
    settings = {
        "MLFLOW_BACKEND_STORE_URI": uri,
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
        # MLflow has no login, so these are what keeps other sites' pages out.
        "MLFLOW_SERVER_DISABLE_SECURITY_MIDDLEWARE": "false",
        "MLFLOW_SERVER_ALLOWED_HOSTS": "127.0.0.1:*,localhost:*",
        "MLFLOW_SERVER_CORS_ALLOWED_ORIGINS": _own_origins(port),
    }
    with supervised(command, connection.home() / "mlflow.log", settings) as wait_for:
        wait_for(f"http://127.0.0.1:{port}/health")
        yield f"http://127.0.0.1:{port}"
