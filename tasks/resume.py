"""Resume or start a flow run, so that a campaign with work to do has exactly one."""

from contextlib import suppress
from datetime import UTC, datetime, timedelta
from itertools import takewhile

from prefect import get_client
from prefect.client.orchestration import SyncPrefectClient
from prefect.client.schemas import FlowRun, StateType
from prefect.exceptions import NotPausedError, ObjectNotFound
from prefect.flow_runs import resume_flow_run
from prefect.states import Cancelled, State

from opal_lib.campaign.due import can_move
from opal_lib.events.log import EventLog
from opal_tasks import deployments, runs, waiting


def resume_campaign(log: EventLog, deployment: str | None, patience: float) -> str:
    """Resume or start the campaign's run, and return an outcome that docs/operations.md lists.

    The ledger decides, and not a file's arrival, so there is no race with a run that is pausing.
    """
    log.refresh()
    complete = log.state.complete
    needed = can_move(log) or complete  # a complete campaign's run is resumed so that it ends
    with get_client(sync_client=True) as client:
        active = runs.active_runs(client, log, patience)
        needed = needed or any(waiting.has_outdated_form(run, log.state) for run in active)
        for run in list(active):
            to_be_taken = _is_queued(run) or (needed and runs.is_suspended(run))
            if to_be_taken and _is_stranded(client, run, deployment, patience):
                _cancel(client, run, "Its deployment no longer serves this campaign.")
                active.remove(run)
        if not active:
            return "complete" if complete else _start_run(client, log, deployment)
        for spare in [run for run in active if runs.is_suspended(run)][1:]:
            _cancel(client, spare, "Another run of this campaign is waiting already.")
            active.remove(spare)
    busy = [run for run in active if run.state_type is not StateType.PAUSED]
    paused = [
        run
        for run in active
        if run.state_type is StateType.PAUSED and not (busy and runs.is_suspended(run))
    ]
    if paused and needed:
        for run in paused:
            _resume(run)
        return "resumed"
    if busy and all(map(_is_queued, busy)):
        return "not picked up" if min(map(runs.seconds_late, busy)) > patience else "queued"
    return "running" if busy else "waiting"


def _resume(run: FlowRun) -> None:
    try:
        with suppress(NotPausedError):  # someone else was quicker
            resume_flow_run(run.id)
    except RuntimeError as error:
        if "schema not found" not in str(error):
            raise
        # Prefect saves a form only after the pause, and cannot resume without it. A paused run is
        # about to save it. A suspended one may have died first, so the next pass starts another.
        if runs.is_suspended(run):
            with get_client(sync_client=True) as client:
                _cancel(client, run, "It was suspended without its form.")


def _is_queued(run: FlowRun) -> bool:
    return run.state_type is StateType.SCHEDULED


def _cancel(client: SyncPrefectClient, run: FlowRun, reason: str) -> None:
    client.set_flow_run_state(run.id, Cancelled(message=reason), force=True)


def _is_stranded(
    client: SyncPrefectClient, run: FlowRun, deployment: str | None, patience: float
) -> bool:
    """Whether a run that has no process should give way to a new one from `deployment`.

    Prefect never moves a run, even if its deployment or its work queue is no longer served.
    """
    if run.deployment_id is None:
        return True
    try:
        home = client.read_deployment(run.deployment_id)
    except ObjectNotFound:
        return True
    if run.work_queue_id != home.work_queue_id:
        return True
    if deployment is None:
        return False
    if home.id == deployments.named(client, deployment).id:
        return False  # a new run would wait in the same queue
    if not deployments.is_polled(home):
        return True
    if _is_queued(run):
        return runs.seconds_late(run) > patience
    # Outside a work pool, the last poll may be that of an `opal serve` that has just been ended.
    return home.work_pool_name is None


def _start_run(client: SyncPrefectClient, log: EventLog, deployment: str | None) -> str:
    if deployment is None:
        return "no run"
    tag = runs.campaign_tag(log)
    found = runs.campaign_runs(client, tag, unfinished=False)
    earlier = [run for run in found if run.state and run.state.is_final()]
    if _failing_too_often(earlier, datetime.fromisoformat(log.events[-1].time)):
        return "failing"
    target, last = deployments.named(client, deployment), earlier[0].id if earlier else "none"
    while True:
        run = client.create_flow_run_from_deployment(
            target.id,
            parameters={"store": log.store.location},
            name=log.state.design.name,
            tags=[tag],
            # Two intake passes that overlap ask for the same run.
            idempotency_key=f"{tag} after {last}",
        )
        if not (run.state and run.state.is_final()):
            return "started"
        last = run.id  # the key was used before, by a run that has ended


def _failing_too_often(earlier: list[FlowRun], last_event: datetime) -> bool:
    """Whether to back off. From the third failure since the last event, the wait doubles."""

    def is_new_failure(state: State) -> bool:
        return (state.is_failed() or state.is_crashed()) and state.timestamp > last_event

    failures = list(takewhile(is_new_failure, (run.state for run in earlier if run.state)))
    if len(failures) < 3:
        return False
    wait = timedelta(minutes=min(2 ** (len(failures) - 3), 60))
    return datetime.now(UTC) < failures[0].timestamp + wait
