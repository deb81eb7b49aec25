"""Connect to MLflow: the user's server, or OPAL's own SQLite file."""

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


def shown_uri() -> str:
    """The tracking URI for messages, with any password hidden."""
    return without_password(tracking_uri())


def database_file() -> Path | None:
    uri = tracking_uri()
    return Path(uri.removeprefix("sqlite:///")) if uri.startswith("sqlite:///") else None


def identity() -> str:
    """Text that changes with the tracking URI, and when a SQLite file is changed or removed."""
    if (file := database_file()) is None or not os.path.exists(file):
        return shown_uri()
    status = file.stat()
    return f"{shown_uri()} {status.st_size} {status.st_mtime_ns}"


def artifact_root(experiment: str) -> str | None:
    """A folder beside the SQLite file, if there is one. MLflow would use the working directory."""
    file = database_file()
    return None if file is None else (file.resolve().parent / "mlartifacts" / experiment).as_uri()


def prepare() -> None:
    """Import MLflow, and make its SQLite file if there is none. Contacts no server."""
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
    """Run MLflow's migrations in memory, and then save the database.

    On a file, each migration waits for the disk, and an interruption leaves the file unusable.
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
    """A campaign's runs, in a fixed order. `campaign` is its hexadecimal id: safe in a query."""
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
    return f"MLflow at {shown_uri()} cannot be used: {reason.rstrip('.')}."
