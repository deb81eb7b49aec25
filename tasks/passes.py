"""The runs of an intake deployment, each of which is one pass over its campaigns."""

from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from uuid import UUID

from prefect import get_client
from prefect.client.orchestration import SyncPrefectClient
from prefect.client.schemas import FlowRun, StateType
from prefect.client.schemas.actions import GlobalConcurrencyLimitUpdate
from prefect.client.schemas.filters import (
    FlowFilter,
    FlowFilterId,
    FlowRunFilter,
    FlowRunFilterDeploymentId,
    FlowRunFilterState,
    FlowRunFilterStateType,
)
from prefect.client.schemas.responses import DeploymentResponse
from prefect.client.schemas.schedules import IntervalSchedule
from prefect.client.schemas.sorting import FlowRunSort
from prefect.exceptions import ObjectNotFound

from opal_tasks import runs

_DEFAULT_INTERVAL = timedelta(minutes=5)


@dataclass(frozen=True)
class Pass:
    every: timedelta  # the time from one pass to the next
    first_of_hour: bool
    last_failure: str  # the message of the pass before, if it failed


def this_pass(patience: float) -> Pass:
    """Describe the current pass, and mark as crashed any earlier one that is unresponsive."""
    run, every = runs.current_run(), _DEFAULT_INTERVAL
    with get_client(sync_client=True) as client:
        if run.deployment_id:
            unfinished_passes(client, run.deployment_id, patience)
            with suppress(ObjectNotFound):
                every = _interval(client, client.read_deployment(run.deployment_id))
        last = _pass_before(client, run)
    if last is None or last.state is None or last.start_time is None:
        return Pass(every, True, "")
    failure = (last.state.message or "") if last.state.is_failed() else ""
    return Pass(every, _hour(last.start_time) != _hour(run.start_time), failure)


def _hour(time: datetime | None) -> float:
    return (time or datetime.now(UTC)).timestamp() // 3600


def _pass_before(client: SyncPrefectClient, run: FlowRun) -> FlowRun | None:
    """The last pass over the same stores that got to its end."""
    ended = FlowRunFilterStateType(any_=[StateType.COMPLETED, StateType.FAILED])
    deployment = FlowRunFilterDeploymentId(
        any_=[run.deployment_id] if run.deployment_id else None, is_null_=not run.deployment_id
    )
    found = client.read_flow_runs(
        flow_filter=FlowFilter(id=FlowFilterId(any_=[run.flow_id])),
        flow_run_filter=FlowRunFilter(
            deployment_id=deployment, state=FlowRunFilterState(type=ended)
        ),
        sort=FlowRunSort.EXPECTED_START_TIME_DESC,
        limit=10,
    )
    stores = run.parameters.get("stores")
    return next((one for one in found if one.parameters.get("stores") == stores), None)


def _interval(client: SyncPrefectClient, intake: DeploymentResponse) -> timedelta:
    for one in intake.schedules:
        if isinstance(one.schedule, IntervalSchedule):
            return one.schedule.interval
    coming = runs.deployment_runs(client, intake.id, StateType.SCHEDULED)
    waits = [-late for run in coming if (late := runs.seconds_late(run)) < 0]
    return timedelta(seconds=min(waits)) if waits else _DEFAULT_INTERVAL


def unfinished_passes(client: SyncPrefectClient, intake: UUID, patience: float) -> list[FlowRun]:
    """The other passes that are pending or running. Unresponsive ones are marked as crashed."""
    found = runs.deployment_runs(client, intake, StateType.PENDING, StateType.RUNNING)
    own = runs.current_run().id
    return runs.responsive(client, [run for run in found if run.id != own], patience)


def free_slot(client: SyncPrefectClient, intake: DeploymentResponse) -> None:
    """Free the concurrency slot. Prefect never does if a restart has lost the slot's lease."""
    if (limit := intake.global_concurrency_limit) and limit.active_slots:
        update = GlobalConcurrencyLimitUpdate(active_slots=0)
        client.update_global_concurrency_limit(limit.name, update)


def drop_missed_passes(client: SyncPrefectClient, intake: UUID) -> None:
    """Delete all but the newest of the passes that are due, since one does the work of all."""
    read_due = client.get_scheduled_flow_runs_for_deployments
    while missed := read_due([intake], datetime.now(UTC))[:-1]:
        for run in missed:
            with suppress(ObjectNotFound):
                client.delete_flow_run(run.id)
