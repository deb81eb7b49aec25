"""Log what the runs of `opal serve` do. They are other processes, so Prefect is polled."""

import logging
import time
from datetime import UTC, datetime, timedelta
from uuid import UUID

from prefect import get_client
from prefect.client.orchestration import SyncPrefectClient
from prefect.client.schemas import FlowRun, StateType
from prefect.client.schemas.filters import LogFilter, LogFilterLevel, LogFilterTimestamp
from prefect.client.schemas.sorting import LogSort
from prefect.exceptions import ObjectNotFound

from opal_cli.run.progress import ProgressPrinter
from opal_cli.serve.journal import Journal
from opal_flows.serve import Service
from opal_lib.campaign.status import summary
from opal_lib.events.log import EventLog
from opal_lib.store.locations import open_store
from opal_tasks import runs

_BROKEN = (StateType.FAILED, StateType.CRASHED)
# Runs send their logs in batches, so a line may come after later ones.
_LOG_DELAY = timedelta(seconds=60)
_SILENCE = "No intake pass has ended for a long time. Run `opal doctor`."


class ServeWatcher:
    def __init__(self, service: Service, journal: Journal) -> None:
        self._service, self._journal = service, journal
        self._began = self._logs_read = datetime.now(UTC)
        self._followed: dict[str, tuple[EventLog, ProgressPrinter]] = {}
        self._seen: dict[str, set[UUID]] = {}
        self._pass_failure: str | None = None
        self._last_pass = time.monotonic()
        self.has_looked = False
        self._follow_ledgers()

    def look(self, campaigns: UUID, intake: UUID) -> None:
        self.has_looked = True
        with get_client(sync_client=True) as client:
            passes = self._ended(client, intake, StateType.COMPLETED, *_BROKEN, limit=10)
            broken = self._ended(client, campaigns, *_BROKEN, limit=50)
            self._tell_of_warnings(client, {campaigns, intake})
        for run in broken:
            self._journal.error(f"{run.name}: Its run {_how_it_ended(run)}")
        for run in passes:
            self._tell_of_pass(run)
        if time.monotonic() - self._last_pass > 3 * self._service.every + self._service.patience:
            self._journal.error(_SILENCE)
        self._follow_ledgers()

    def _follow_ledgers(self) -> None:
        for location in self._service.stores:
            try:
                self._follow_ledger(location)
            except Exception:  # intake meets the same fault, and reports it
                continue

    def _follow_ledger(self, location: str) -> None:
        if location not in self._followed:
            log = EventLog(open_store(location))
            self._followed[location] = log, ProgressPrinter(log)
            return
        log, progress = self._followed[location]
        was_complete = log.started and log.state.complete
        log.refresh()
        name = log.state.design.name
        with self._journal.about(f"{name}: "):
            progress.catch_up(log)
        if log.state.complete and not was_complete:
            self._journal.info(f"{name}: Complete. {summary(log.state)}")

    def _ended(
        self, client: SyncPrefectClient, deployment: UUID, *types: StateType, limit: int
    ) -> list[FlowRun]:
        """The runs that have ended since the last look, oldest first."""
        found = runs.deployment_runs(client, deployment, *types, limit=limit)
        new = self._unseen(str(deployment), [run.id for run in found])
        return [
            run
            for run in reversed(found)
            if run.id in new and run.state and run.state.timestamp > self._began
        ]

    def _unseen(self, kind: str, ids: list[UUID]) -> set[UUID]:
        before, self._seen[kind] = self._seen.get(kind, set()), set(ids)
        return self._seen[kind] - before

    def _tell_of_pass(self, run: FlowRun) -> None:
        self._last_pass = time.monotonic()
        self._journal.forget(_SILENCE)
        failure = f"An intake pass {_how_it_ended(run)}" if run.state_type in _BROKEN else None
        if self._pass_failure and failure != self._pass_failure:
            self._journal.forget(self._pass_failure)
            if failure is None:
                self._journal.info("Intake passes succeed again.")
        if failure:
            self._journal.error(failure)
        self._pass_failure = failure

    def _tell_of_warnings(self, client: SyncPrefectClient, deployments: set[UUID]) -> None:
        """Log the runs' warnings. Errors are left out, since a run's final state repeats them."""
        now = datetime.now(UTC)
        since = max(self._logs_read - _LOG_DELAY, self._began)
        recent = LogFilter(
            level=LogFilterLevel(ge_=logging.WARNING, le_=logging.WARNING),
            timestamp=LogFilterTimestamp.model_validate({"after_": since}),
        )
        lines = client.read_logs(recent, sort=LogSort.TIMESTAMP_DESC)
        new, self._logs_read = self._unseen("logs", [line.id for line in lines]), now
        for line in reversed(lines):
            if line.id not in new or line.flow_run_id is None:
                continue
            try:
                run = client.read_flow_run(line.flow_run_id)
            except ObjectNotFound:
                continue
            if run.deployment_id in deployments:
                of_campaign = "store" in run.parameters
                self._journal.warning(f"{run.name}: " * of_campaign + line.message)


def _how_it_ended(run: FlowRun) -> str:
    message = (run.state and run.state.message) or ""
    for prefix in ("Flow run encountered an exception: ", "OpalError: "):
        message = message.removeprefix(prefix)
    return f"{'failed' if run.state_type is StateType.FAILED else 'crashed'}. {message}"
