"""Report stalled campaigns and the health of intake, in the store and as Prefect events."""

import hashlib
from dataclasses import dataclass
from datetime import UTC, datetime

from prefect import get_run_logger
from prefect.events import emit_event

from opal_lib.campaign import heartbeat, schedule
from opal_lib.campaign.due import can_move
from opal_lib.campaign.heartbeat import Heartbeat
from opal_lib.events.log import EventLog
from opal_lib.events.types import Checked, ResultsRead
from opal_lib.store.base import Store
from opal_tasks import announcements
from opal_tasks.passes import Pass

OVERDUE_SECONDS = 3600.0
_LONGEST_SUMMARY = 2000
_WHY_NOT_TAKEN = {
    "running": "Its run responds, but has not finished the step. See the run's log in Prefect.",
    "failing": "Its runs keep failing. See the last one's message in Prefect.",
}


def intake_resource(pattern: str) -> dict[str, str]:
    """The subject of intake's events: the watched address, since a deployment may be renamed."""
    digest = hashlib.sha256(pattern.encode(errors="replace")).hexdigest()[:12]
    return {"prefect.resource.id": f"opal.intake.{digest}", "prefect.resource.name": pattern}


@dataclass(frozen=True)
class Reporter:
    """Reports what one pass of a deployed intake finds. A lasting problem is repeated hourly."""

    deployment: str
    overdue: float
    this_pass: Pass

    def idle(self, store: Store, outcome: str) -> None:
        heartbeat.renew(
            store, self._heartbeat(store, outcome), heartbeat.read(store), self.this_pass.every
        )

    def failed(self, store: Store, error: Exception) -> None:
        record = self._heartbeat(store, "failed")
        record.problem = _printable(str(error))
        heartbeat.renew(store, record, heartbeat.read(store), self.this_pass.every)

    def served(self, log: EventLog, outcome: str, postponed: list[str]) -> None:
        """Report a campaign whose ledger was read. `postponed` says why files were left unread."""
        old, new = heartbeat.read(log.store), self._heartbeat(log.store, outcome)
        if postponed or can_move(log):
            # Reading and checking files is no progress, since it goes on while a run is stuck.
            new.steps_taken = sum(not isinstance(e, ResultsRead | Checked) for e in log.events)
            same_step = old and old.steps_taken == new.steps_taken
            new.due_since = (
                min(old.due_since or new.time, new.time) if old and same_step else new.time
            )
        if problem := self._problem(log, new, postponed):
            new.problem = _printable(problem)
            get_run_logger().warning("%s is stalled. %s", log.state.design.name, new.problem)
            if self.this_pass.first_of_hour or not (old and old.problem) or old.outcome == "failed":
                payload = {"summary": f"The campaign is stalled. {new.problem}"}
                emit_event("opal.campaign.stalled", announcements.resource(log), payload=payload)
        heartbeat.renew(log.store, new, old, self.this_pass.every)

    def passed(self, pattern: str, finished: bool) -> None:
        """Report a pass. If `finished`, the address is a complete campaign and needs no more."""
        emit_event(f"opal.intake.{'finished' if finished else 'passed'}", intake_resource(pattern))

    def pass_failed(self, pattern: str, problem: str) -> None:
        if self.this_pass.first_of_hour or problem not in self.this_pass.last_failure:
            payload = {"summary": _printable(f"Intake failed. {problem}")}
            emit_event("opal.intake.failed", intake_resource(pattern), payload=payload)

    def _heartbeat(self, store: Store, outcome: str) -> Heartbeat:
        now = datetime.now(UTC)
        expires = now + heartbeat.lifetime(store, self.this_pass.every)
        return Heartbeat(time=now, expires=expires, deployment=self.deployment, outcome=outcome)

    def _problem(self, log: EventLog, record: Heartbeat, postponed: list[str]) -> str | None:
        if blocked := schedule.blocked_reason(log.state):
            return blocked
        if record.outcome == "not picked up":
            return f"No worker has picked up its run from {self.deployment}. Run `opal doctor`."
        since = record.due_since
        if since is None or (record.time - since).total_seconds() < self.overdue:
            return None
        why = _WHY_NOT_TAKEN.get(record.outcome) or " ".join(postponed) or "Run `opal doctor`."
        return f"A step has been due since {since:%Y-%m-%d %H:%M} UTC. {why}"


def _printable(text: str) -> str:
    return announcements.printable(text[:_LONGEST_SUMMARY])
