"""Find a campaign's flow runs, and those whose worker has stopped responding."""

import hashlib
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta
from uuid import UUID

from prefect import get_client
from prefect.client.orchestration import SyncPrefectClient
from prefect.client.schemas import FlowRun, StateType
from prefect.client.schemas.filters import (
    FlowRunFilter,
    FlowRunFilterDeploymentId,
    FlowRunFilterState,
    FlowRunFilterStateType,
    FlowRunFilterTags,
)
from prefect.client.schemas.sorting import FlowRunSort
from prefect.context import FlowRunContext
from prefect.states import Crashed

from opal_lib.events.log import EventLog

HEARTBEAT_SECONDS = 15.0
PATIENCE_SECONDS = 300.0
_UNFINISHED = [StateType.SCHEDULED, StateType.PENDING, StateType.RUNNING, StateType.PAUSED]


def campaign_tag(log: EventLog) -> str:
    return tag_for(log.store.location, log.state.uid)


def tag_for(location: str, uid: str) -> str:
    """The tag of a campaign's runs. It includes the address, since a copied store runs apart."""
    identity = f"{location} {uid}".encode(errors="replace")
    return f"opal-{hashlib.sha256(identity).hexdigest()[:12]}"


def campaign_runs(client: SyncPrefectClient, tag: str, unfinished: bool) -> list[FlowRun]:
    """Newest first."""
    state = FlowRunFilterState(type=FlowRunFilterStateType(any_=_UNFINISHED))
    tags = FlowRunFilterTags(all_=[tag])
    return client.read_flow_runs(
        flow_run_filter=FlowRunFilter(tags=tags, state=state if unfinished else None),
        sort=FlowRunSort.EXPECTED_START_TIME_DESC,
        limit=50,
    )


def deployment_runs(
    client: SyncPrefectClient, deployment: UUID, *types: StateType, limit: int = 200
) -> list[FlowRun]:
    """Newest first."""
    return client.read_flow_runs(
        flow_run_filter=FlowRunFilter(
            deployment_id=FlowRunFilterDeploymentId(any_=[deployment]),
            state=FlowRunFilterState(type=FlowRunFilterStateType(any_=list(types))),
        ),
        sort=FlowRunSort.EXPECTED_START_TIME_DESC,
        limit=limit,
    )


def is_suspended(run: FlowRun) -> bool:
    state = run.state
    return bool(state and state.is_paused() and state.state_details.pause_reschedule)


def is_unresponsive(run: FlowRun, patience: float) -> bool:
    """Whether a run should have a process, but has sent no heartbeat for `patience` seconds."""
    if run.state is None or run.state.is_scheduled() or is_suspended(run):
        return False
    # A pending run has no heartbeat yet, and may be waiting for an image or a node.
    allowed = timedelta(seconds=patience * (3 if run.state.is_pending() else 1))
    return (
        datetime.now(UTC) - max(run.updated or run.state.timestamp, run.state.timestamp) > allowed
    )


def seconds_late(run: FlowRun) -> float:
    """How long a scheduled run has waited for a worker. It is negative before the run is due."""
    due = run.next_scheduled_start_time or (run.state and run.state.timestamp)
    return (datetime.now(UTC) - due).total_seconds() if due else 0.0


def responsive(client: SyncPrefectClient, found: list[FlowRun], patience: float) -> list[FlowRun]:
    """The runs that are left after marking the unresponsive ones as crashed."""
    left = []
    for run in found:
        if is_unresponsive(run, patience):
            message = "Its process stopped responding. The store has lost nothing."
            client.set_flow_run_state(run.id, Crashed(message=message), force=True)
        else:
            left.append(run)
    return left


def active_runs(client: SyncPrefectClient, log: EventLog, patience: float) -> list[FlowRun]:
    """The unfinished runs that respond. One that someone has scheduled for later does not count."""
    found = responsive(client, campaign_runs(client, campaign_tag(log), unfinished=True), patience)
    return [
        run
        for run in found
        if run.state_type is not StateType.SCHEDULED or seconds_late(run) > -patience
    ]


def current_run() -> FlowRun:
    context = FlowRunContext.get()
    assert context is not None
    assert context.flow_run is not None
    return context.flow_run


@contextmanager
def sending_heartbeats() -> Iterator[None]:
    run, done = current_run(), threading.Event()

    def beat() -> None:
        while not done.wait(HEARTBEAT_SECONDS):
            # A heartbeat that fails is made up for by the next.
            with suppress(Exception), get_client(sync_client=True) as client:
                client.update_flow_run_labels(run.id, {"opal.alive": str(datetime.now(UTC))})

    threading.Thread(target=beat, daemon=True).start()
    try:
        yield
    finally:
        done.set()


@contextmanager
def registered(log: EventLog) -> Iterator[list[FlowRun]]:
    """Tag this run so that intake finds it, and send heartbeats. Yields the other runs."""
    run = current_run()
    with get_client(sync_client=True) as client:
        tags = sorted({*run.tags, campaign_tag(log)})
        client.update_flow_run(run.id, tags=tags, name=log.state.design.name)
        others = [r for r in active_runs(client, log, PATIENCE_SECONDS) if r.id != run.id]
    with sending_heartbeats():
        yield others
