"""Wait until OPAL's own Prefect server has saved every event, so that it can be stopped.

The server has two queues in memory: one of events, and one of the task runs that they describe.
Each queue keeps its order, so it is empty once its last item is in the database.
"""

import time
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime
from functools import partial
from typing import Any

import httpx
from prefect import get_client
from prefect.client.orchestration import SyncPrefectClient
from prefect.events import emit_event
from prefect.events.worker import EventsWorker
from prefect.exceptions import ObjectNotFound
from prefect.logging.handlers import APILogWorker

_PATIENCE_SECONDS = 10
_SECONDS_FOR_AUTOMATIONS = 1.2


def flush(since: datetime) -> None:
    """Look only at task runs `since` the server started. Earlier ones may have been deleted."""
    # Not named opal.*, which users' automations listen for.
    last = emit_event("opal-command.finished", {"prefect.resource.id": "opal-command"})
    for worker in (EventsWorker, APILogWorker):
        worker.drain_all(timeout=_PATIENCE_SECONDS)
    # A server that has gone can store nothing more, and the campaign does not need it.
    with suppress(httpx.HTTPError), get_client(sync_client=True) as client:
        if last is not None:
            _wait_until(lambda: bool(_newest(client, {"id": {"id": [str(last.id)]}})))
        of_tasks = {
            "event": {"prefix": ["prefect.task-run."]},
            "occurred": {"since": since.isoformat()},
        }
        for event in _newest(client, of_tasks):
            _wait_until(partial(_is_recorded, client, event))
        if client.request("POST", "/automations/count").json():
            # Prefect gives no sign when automations have acted.
            time.sleep(_SECONDS_FOR_AUTOMATIONS)


def _newest(client: SyncPrefectClient, filter_: dict[str, Any]) -> list[dict[str, Any]]:
    query = {"filter": filter_ | {"order": "DESC"}, "limit": 1}
    return list(client.request("POST", "/events/filter", json=query).json()["events"])


def _is_recorded(client: SyncPrefectClient, event: dict[str, Any]) -> bool:
    identifier = event["resource"]["prefect.resource.id"].removeprefix("prefect.task-run.")
    try:
        state = client.read_task_run(identifier).state
    except ObjectNotFound:
        return False
    return state is not None and state.timestamp >= datetime.fromisoformat(event["occurred"])


def _wait_until(condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.05)
