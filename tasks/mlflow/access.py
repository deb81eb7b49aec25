"""Reach MLflow: the user's server, or a SQLite file of our own."""

import logging
import os
import sqlite3
import uuid
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from filelock import FileLock

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Run

_DEFAULTS = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_LOGGING_LEVEL": "ERROR",
    # MLflow's own defaults would hold a campaign for minutes while its server is down.
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "20",
}


def home() -> Path:
    """Where the local servers keep their state."""
    return Path(os.environ.get("OPAL_HOME") or ".opal").resolve()


def tracking_uri() -> str:
    return os.environ.get("MLFLOW_TRACKING_URI") or f"sqlite:///{home() / 'mlflow.db'}"


def without_password(uri: str) -> str:
    password = urlsplit(uri).password
    return uri.replace(f":{password}@", ":***@") if password else uri


def database_file() -> Path | None:
    uri = tracking_uri()
    return Path(uri.removeprefix("sqlite:///")) if uri.startswith("sqlite:///") else None


def identity() -> str:
    """Differs for another MLflow, and for a SQLite file that has been changed or removed."""
    where = without_password(tracking_uri())
    if (file := database_file()) is None or not os.path.exists(file):
        return where
    status = file.stat()
    return f"{where} {status.st_size} {status.st_mtime_ns}"


def artifact_root(experiment: str) -> str | None:
    """Beside a SQLite file, so that it does not depend on the working directory."""
    file = database_file()
    return None if file is None else (file.resolve().parent / "mlartifacts" / experiment).as_uri()


def prepare() -> None:
    """Import MLflow, and make its SQLite file if there is none. No server is asked anything."""
    for name, value in _DEFAULTS.items():
        os.environ.setdefault(name, value)
    import mlflow

    logging.getLogger("alembic").setLevel(logging.ERROR)
    if (file := database_file()) is not None and not file.exists():
        file.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(file.with_name(f"{file.name}.lock")):
            if set("?%:") & set(str(file)):  # the URI has options, and is not just a path
                mlflow.MlflowClient(tracking_uri())
            elif not file.exists():
                _make_database(file)


def _make_database(file: Path) -> None:
    """In memory, which spares a wait for the disk at each of MLflow's many migrations.

    They are not atomic either, so a file that was interrupted among them could never be opened.
    """
    from mlflow import MlflowClient

    name = f"file:opal-{uuid.uuid4().hex}?mode=memory&cache=shared"
    draft = file.with_name(f"{file.name}.new")
    with closing(sqlite3.connect(name, uri=True)) as memory:
        MlflowClient(f"sqlite:///{name}&uri=true")
        draft.unlink(missing_ok=True)
        with closing(sqlite3.connect(draft)) as copy:
            memory.backup(copy)
    draft.replace(file)


def connect() -> "MlflowClient":
    prepare()
    from mlflow import MlflowClient

    return MlflowClient(tracking_uri())


def find_runs(client: "MlflowClient", experiment: str, campaign: str) -> list["Run"]:
    """In a fixed order. `campaign` is hexadecimal, so it is safe in a query."""
    found: list[Run] = []
    token = None
    while True:
        page = client.search_runs(
            [experiment], f"tags.`opal.campaign` = '{campaign}'", page_token=token
        )
        found += page
        if not (token := page.token):
            return sorted(found, key=lambda run: run.info.run_id)


def describe_failure(error: Exception) -> str:
    text = str(error)
    unreachable = "Max retries exceeded" in text or "timeout" in text.lower()
    reason = "it does not answer" if unreachable else (text.splitlines() or [repr(error)])[0][:200]
    return f"MLflow at {without_password(tracking_uri())} cannot be used: {reason.rstrip('.')}."
