"""The campaign flow. It holds no state: any run, anywhere, carries on from the store."""

import uuid
from contextlib import ExitStack

from prefect import flow, runtime
from prefect.client.schemas import StateType
from prefect.flow_runs import pause_flow_run, suspend_flow_run

from opal_lib.campaign.schedule import Step, next_step
from opal_lib.campaign.status import headline
from opal_tasks import cluster, runs, steps
from opal_tasks.machines import machine_at

_TEN_YEARS = 10 * 365 * 24 * 3600


@flow(name="opal-campaign")
def campaign_flow(store: str, wait: bool = True, dask: str | None = None) -> str:
    """Run the campaign in `store` to its end, waiting for the lab between rounds."""
    machine = machine_at(store)
    with runs.enlisted(machine) as others:
        if runtime.deployment.id and any(run.state_type is StateType.RUNNING for run in others):
            return "Another run of this campaign is at work."
        while True:
            with ExitStack() as stack:
                machine.mapper = stack.enter_context(cluster.dask_mapper(dask)) if dask else map
                _do_what_is_due(store)
            state = machine.state
            if state.complete or not wait:
                return (
                    headline(state, state.result.intervals[0]) if state.result else "No interval."
                )
            if not next_step(state):
                _wait_for_the_lab()


def _do_what_is_due(store: str) -> None:
    steps.read_inbox(store)
    if machine_at(store).state.takes_rows:
        steps.take_new_rows(store)
    while step := next_step(state := machine_at(store).state):
        match step:
            case Step.ANALYSE:
                steps.compute_interval(store, len(state.closed_rounds))
            case Step.STOP:
                steps.stop_early(store)
            case Step.DRAW:
                steps.draw_round(store, len(state.rounds) + 1)
            case Step.CLOSE_ANSWERED | Step.CLOSE_OVERDUE:
                steps.close_round(store, state.open_rounds[0].number)
    steps.publish_requests(store)
    steps.announce(store)
    steps.record(store)


def _wait_for_the_lab() -> None:
    # A key that was used once returns at once, so a run resumed too early would spin.
    key = uuid.uuid4().hex
    if runtime.deployment.id:
        suspend_flow_run(key=key, timeout=None)
    else:
        pause_flow_run(key=key, timeout=_TEN_YEARS, poll_interval=1)
