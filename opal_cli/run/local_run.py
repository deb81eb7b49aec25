"""Run the campaign flow in this process, with intake on a thread beside it."""

import signal
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from uuid import UUID

import httpx
from prefect import get_client
from prefect.client.orchestration import SyncPrefectClient
from prefect.client.schemas import FlowRun, StateType
from prefect.context import get_settings_context
from prefect.exceptions import PrefectException

from opal_cli.output import say, warn
from opal_cli.run.progress import ProgressPrinter
from opal_cli.run.simulated_lab import PlayedLab
from opal_cli.status import say_layouts, say_what_is_awaited, say_what_is_suspect
from opal_flows.campaign import campaign_flow
from opal_flows.intake import intake_flow
from opal_lib.campaign import schedule
from opal_lib.campaign.due import can_move
from opal_lib.campaign.intake import inbox
from opal_lib.campaign.intake.layouts import file_layouts
from opal_lib.campaign.intake.out_of_reach import misplaced_results
from opal_lib.campaign.stored import StoredCampaign
from opal_lib.core.errors import OpalError
from opal_lib.events.log import EventLog
from opal_tasks import waiting

_SHORTEST_POLL, _LONGEST_POLL = 0.25, 30.0


def run_flow(campaign: StoredCampaign, wait: bool, lab: PlayedLab | None, dask: str | None) -> None:
    progress = ProgressPrinter(campaign.log)
    intake = _IntakeThread(EventLog(campaign.store), progress, lab)
    run = partial(
        campaign_flow.with_options(on_running=[intake.follow]),
        campaign.store.location,
        wait,
        dask,
        code_folder=str(campaign.folder) if campaign.folder else None,
        trust=list(campaign.trusted),
    )
    if wait:
        # A script's background job inherits an ignored SIGINT, which intake needs to end a run.
        signal.signal(signal.SIGINT, signal.default_int_handler)
        intake.start()
    try:
        while not _run_once(run, intake):
            time.sleep(5)
    finally:
        intake.done.set()
        with suppress(OpalError):  # the flow's own error is the one to report
            campaign.log.refresh()
        progress.catch_up(campaign.log)
    if intake.is_alive():
        intake.join()


def _run_once(run: Callable[[], object], intake: "_IntakeThread") -> bool:
    """Run the flow. Returns False if Prefect lost the run, so that another must replace it."""
    try:
        run()
    except KeyboardInterrupt:
        ending, intake.ending = intake.ending, None
        if ending is None:
            raise
        if ending is not StateType.CRASHED:
            raise OpalError(
                "The run was ended in Prefect. Run the command again to go on."
            ) from None
        return False
    except (httpx.TransportError, PrefectException, RuntimeError) as error:
        unreachable = "Failed to reach API" in str(error)
        if not intake.has_waited or (isinstance(error, RuntimeError) and not unreachable):
            raise
        intake.warn_once("Prefect has lost the run, or does not answer. Trying again.")
        return False
    finally:
        intake.run_id = None
    return True


class _IntakeThread(threading.Thread):
    """Shows progress, and while the flow run is paused, resumes it when there is work."""

    def __init__(self, log: EventLog, progress: ProgressPrinter, lab: PlayedLab | None) -> None:
        super().__init__(daemon=True)
        self._log, self._progress, self._lab = log, progress, lab
        self.run_id: UUID | None = None  # the flow run that this process is in
        self.done = threading.Event()
        self.has_waited = False
        self.ending: StateType | None = None  # how someone else ended this process's run
        self._settings = get_settings_context().model_copy()  # a thread does not inherit them
        self._instructed: object = None
        self._warned: set[str] = set()
        self._ended: set[object] = set()

    def follow(self, flow: object, flow_run: FlowRun, state: object) -> None:
        """Prefect calls this when the flow starts to run."""
        self.run_id = flow_run.id

    def warn_once(self, text: str) -> None:
        if text not in self._warned:
            self._warned.add(text)
            warn(text)

    def run(self) -> None:
        # Reuse one client, since each new one reads all the system's certificates.
        with self._settings, get_client(sync_client=True) as client:
            self._watch(client)

    def _watch(self, client: SyncPrefectClient) -> None:
        last_news, seen = time.monotonic(), 0
        # Poll often after an event, and seldom in a long wait, since S3 charges for each request.
        while not self.done.wait(
            min(max((time.monotonic() - last_news) / 20, _SHORTEST_POLL), _LONGEST_POLL)
        ):
            try:
                self._look(client)
            except Exception as error:
                self.warn_once(f"Intake failed, and will try again. {error}")
                continue
            if len(self._log.events) > seen:
                last_news, seen = time.monotonic(), len(self._log.events)

    def _look(self, client: SyncPrefectClient) -> None:
        log = self._log
        log.refresh()
        self._progress.catch_up(log)
        if (run := self._own_run(client)) is None or run.state_type is not StateType.PAUSED:
            return
        self.has_waited = True
        log.refresh()
        state = log.state
        if self._lab:
            self._lab.play(log)
        blocked = schedule.blocked_reason(state)
        for text in [blocked] if blocked else misplaced_results(log.store, state).values():
            self.warn_once(text)
        is_due = inbox.has_work(log) or can_move(log) or waiting.has_outdated_form(run, state)
        if is_due or state.complete:
            intake_flow([log.store.location])
            return
        layouts = [one for one in file_layouts(state) if one.needs_a_look]
        awaited = [round_.number for round_ in state.open_rounds], state.suspicions, layouts
        if awaited != self._instructed:
            say_what_is_awaited(log.store, state)
            say_what_is_suspect(state)
            say_layouts(state)
            if self._instructed is None:
                say("Watching for results. Ctrl-C is safe: the same command carries on from here.")
            self._instructed = awaited

    def _own_run(self, client: SyncPrefectClient) -> FlowRun | None:
        if (run_id := self.run_id) is None or run_id in self._ended:
            return None
        run = client.read_flow_run(run_id)
        over = (StateType.CANCELLING, StateType.CANCELLED, StateType.CRASHED, StateType.FAILED)
        if run.state_type in over and self.run_id == run_id:
            # A paused flow looks only for Running, so it would wait on a cancelled run for ever.
            self._ended.add(run_id)
            self.ending = run.state_type
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)
        return run
