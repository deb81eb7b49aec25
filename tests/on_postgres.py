"""Run the deployed campaign's test with Prefect and an MLflow server on PostgreSQL."""

import os
import secrets
import shutil
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from opal_cli.serve.servers import free_port, prefect_server_settings, supervised
from tests import network_guard


def postgres_programs():
    found = [shutil.which("initdb"), *sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))]
    if not any(found):
        sys.exit("PostgreSQL's server programs are missing. On Debian: apt-get install postgresql")
    return Path(next(filter(None, found))).resolve().parent


def start_postgres(stack, folder):
    programs, port, data = postgres_programs(), free_port(), folder / "data"
    owner = "postgres" if os.geteuid() == 0 else None  # it refuses to run as root
    if owner:
        shutil.chown(folder, owner)

    def call(program, *arguments):
        command = [programs / program, *arguments]
        subprocess.run(command, check=True, user=owner, cwd=folder, stdout=subprocess.DEVNULL)

    call("initdb", "-D", data, "-U", "opal", "--auth=trust", "-E", "UTF8")
    options = f"-h 127.0.0.1 -p {port} -k {folder}"
    call("pg_ctl", "-D", data, "-o", options, "-l", folder / "postgres.log", "-w", "start")
    stack.callback(call, "pg_ctl", "-D", data, "-m", "fast", "stop")
    for name in ("prefect", "mlflow"):
        call("createdb", "-h", "127.0.0.1", "-p", str(port), "-U", "opal", name)
    return f"opal@127.0.0.1:{port}"


def main():
    network_guard.start()
    password = f"tests:{secrets.token_hex(16)}"
    os.environ.update(
        TEST_PREFECT_API_AUTH_STRING=password,
        DO_NOT_TRACK="1",
        MLFLOW_DISABLE_TELEMETRY="true",
        MLFLOW_SERVER_ENABLE_JOB_EXECUTION="false",
        PREFECT_SERVER_ANALYTICS_ENABLED="false",
    )
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        database = start_postgres(stack, folder)
        os.environ["PREFECT_HOME"] = str(folder / "prefect")
        os.environ["PREFECT_SERVER_DATABASE_CONNECTION_URL"] = (
            f"postgresql+asyncpg://{database}/prefect"
        )
        os.environ["MLFLOW_BACKEND_STORE_URI"] = f"postgresql+psycopg2://{database}/mlflow"
        mlflow = ["mlflow", "server", "--workers=1", f"--artifacts-destination={folder / 'files'}"]
        for command, variable, path in (
            (["prefect", "server", "start"], "TEST_PREFECT_API_URL", "/api"),
            (mlflow, "TEST_MLFLOW_TRACKING_URI", ""),
        ):
            port = free_port()
            server = [sys.executable, "-m", *command, "--host=127.0.0.1", f"--port={port}"]
            os.environ[variable] = f"http://127.0.0.1:{port}{path}"
            settings = prefect_server_settings(port, password) if command[0] == "prefect" else {}
            log = folder / f"{command[0]}.log"
            wait_for = stack.enter_context(supervised(server, log, settings))
            wait_for(f"{os.environ[variable]}/health")
        code = subprocess.call(
            [
                sys.executable,
                "-m",
                "pytest",
                "-q",
                "tests/flows/test_deployed.py",
                "-k",
                "runs_to_the_end",
            ]
        )
    return code or network_guard.new_attempts() or 0


if __name__ == "__main__":
    sys.exit(main())
