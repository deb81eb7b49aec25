"""The intake flow: read the inboxes, and resume the campaigns that can move."""

from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime

import httpx
from prefect import flow, get_run_logger

from opal_lib.campaign.intake import inbox
from opal_lib.campaign.intake.delivery_checks import DeliveryChecks
from opal_lib.core.errors import OpalError
from opal_lib.events.log import EventLog
from opal_lib.store.base import Store
from opal_lib.store.ledger import HEAD_KEY
from opal_lib.store.locations import expand_locations, is_pattern, open_store
from opal_tasks import announcements, idle, passes, runs, steps
from opal_tasks.alerts import OVERDUE_SECONDS, Reporter
from opal_tasks.deployments import INTAKE_FLOW
from opal_tasks.mlflow import record
from opal_tasks.resume import resume_campaign
from opal_tasks.steps import as_task


@flow(name=INTAKE_FLOW, flow_run_name=lambda: f"intake {datetime.now(UTC):%Y-%m-%d %H:%M:%S}")
def intake_flow(
    stores: list[str],
    deployment: str | None = None,
    patience: float = runs.PATIENCE_SECONDS,
    overdue: float = OVERDUE_SECONDS,
) -> dict[str, str]:
    """One pass over the campaigns. A broken one fails the pass, after the others are served.

    Args:
        stores: Their addresses. One that ends in /* stands for every campaign under it.
        deployment: The campaign flow's deployment. With it, a campaign is given a new run if it
            has none that will go on, and the pass reports what it finds.
        patience: Seconds without a heartbeat after which a run counts as unresponsive.
        overdue: Seconds that a step may be due before the campaign is reported as stalled.

    Returns:
        What became of each campaign.
    """
    with runs.sending_heartbeats():
        this_pass = passes.this_pass(patience)
        reporter = Reporter(deployment, overdue, this_pass) if deployment else None
        work = _Intake(deployment, patience, reporter, trust_summaries=not this_pass.first_of_hour)
        for pattern in stores:
            work.serve_all(pattern)
    if work.problems:
        raise OpalError(" ".join(work.problems))
    return work.results


_read_inbox = as_task(inbox.read_inbox, "read inbox", steps.describe_inbox)
_check_deliveries = as_task(DeliveryChecks.record, "check deliveries", steps.describe_checks)
_resume_campaign = as_task(resume_campaign, "resume campaign", str)


@dataclass
class _Intake:
    deployment: str | None
    patience: float
    reporter: Reporter | None
    trust_summaries: bool
    results: dict[str, str] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)

    def serve_all(self, pattern: str) -> None:
        locations = []
        try:
            locations = expand_locations(pattern)
        except Exception as error:
            self._note_problem(pattern, f"{pattern}: {error}")
        for location in locations:
            try:
                self.results[location] = self._serve(open_store(location))
                get_run_logger().info("%s: %s", location, self.results[location])
            except httpx.HTTPError as error:  # the stores have errors of their own
                self._note_problem(pattern, f"{location}: A request to Prefect failed: {error}")
            except Exception as error:  # one broken campaign must not hold up the others
                self._note_problem(pattern, f"{location}: {error}")
        if self.reporter:
            complete = [self.results.get(location) for location in locations] == ["complete"]
            self.reporter.passed(pattern, finished=complete and not is_pattern(pattern))

    def _note_problem(self, pattern: str, problem: str) -> None:
        self.problems.append(problem)
        if self.reporter:
            self.reporter.pass_failed(pattern, problem)

    def _serve(self, store: Store) -> str:
        if self.trust_summaries and (
            outcome := idle.outcome_if_idle(store, self.deployment, self.patience)
        ):
            if self.reporter:
                self.reporter.idle(store, outcome)
            return outcome
        try:
            return self._serve_from_ledger(EventLog(store))
        except Exception as error:
            with suppress(OpalError):  # the first error is the one to report
                idle.forget(store)
                if self.reporter and store.read(HEAD_KEY):  # leave nothing at a mistyped address
                    self.reporter.failed(store, error)
            raise

    def _serve_from_ledger(self, log: EventLog) -> str:
        postponed = _read_inbox(log).postponed if inbox.has_work(log) else []
        if log.state.deliveries.check_due:
            _check_deliveries(DeliveryChecks(log.store), log)
        outcome = _resume_campaign(log, self.deployment, self.patience)
        # A run that is at work keeps Prefect and MLflow up to date itself.
        if outcome not in ("resumed", "started", "queued", "running"):
            if announcements.is_behind(log):
                steps.announce(log)
            if record.is_behind(log):
                steps.record(log)
            idle.remember(log)
        if self.reporter:
            self.reporter.served(log, outcome, postponed)
        return outcome
