"""Let an intake pass tell that a campaign has nothing to do, without reading its ledger.

A pass that finds no work leaves a summary in the store. The summary is only a cache: it can make a
later pass skip the campaign, but never act on it. The first pass of each hour ignores summaries, so
a wrong summary delays a campaign by an hour at most.
"""

import hashlib
from contextlib import suppress
from datetime import UTC, datetime

from prefect import get_client
from prefect.client.schemas import StateType
from pydantic import AwareDatetime, BaseModel

from opal_lib.campaign.due import can_move
from opal_lib.campaign.intake import inbox
from opal_lib.core.errors import OpalError
from opal_lib.events.log import EventLog
from opal_lib.lab.verdicts.receipts import INBOX
from opal_lib.store.base import Store
from opal_lib.store.bookmarks import ANNOUNCED, RECEIPTS_WRITTEN, RECORDED
from opal_lib.store.ledger import HEAD_KEY, event_key
from opal_lib.store.locations import open_store
from opal_tasks import announcements, runs
from opal_tasks.mlflow import record

SUMMARY_KEY = "artifacts/intake/idle.json"


class IdleSummary(BaseModel):
    """The campaign had nothing to do while its store had this fingerprint."""

    fingerprint: str
    uid: str
    events: int
    complete: bool
    next_deadline: AwareDatetime | None
    pool_folder: str | None  # of a pool that may still grow


def _fingerprint(store: Store, pool_folder: str | None) -> str:
    """A digest of everything but time that can give a campaign work."""
    facts = [
        store.read(HEAD_KEY),
        [bookmark.read(store) for bookmark in (RECEIPTS_WRITTEN, ANNOUNCED, RECORDED)],
        store.delivered(INBOX),
        store.top_entries("requests/"),
        open_store(pool_folder).entries("") if pool_folder else None,
    ]
    return hashlib.sha256(ascii(facts).encode()).hexdigest()


def remember(log: EventLog) -> None:
    """Leave a summary, if the campaign has nothing to do."""
    store, state, events = log.store, log.state, len(log.events)
    if state.unreadable_files:
        return  # a file may become readable with no change to the fingerprint
    pool_folder = state.started.source if state.takes_rows else None
    with suppress(OpalError):  # the next pass reads the ledger instead
        # Taken before the checks, so that a change during them invalidates the summary.
        fingerprint = _fingerprint(store, pool_folder)
        log.refresh()
        if len(log.events) > events or inbox.has_work(log) or can_move(log):
            return
        if announcements.is_behind(log) or record.is_behind(log):
            return
        summary = IdleSummary(
            fingerprint=fingerprint,
            uid=state.uid,
            events=events,
            complete=state.complete,
            next_deadline=min(filter(None, map(state.deadline, state.open_rounds)), default=None),
            pool_folder=pool_folder,
        )
        if store.read(SUMMARY_KEY) != (data := summary.model_dump_json().encode()):
            store.write(SUMMARY_KEY, data)


def forget(store: Store) -> None:
    """Drop the summary after a failure, so that a damaged campaign is not taken for idle."""
    if store.read(SUMMARY_KEY):
        store.write(SUMMARY_KEY, b"")


def _current_summary(store: Store) -> IdleSummary | None:
    with suppress(OpalError, ValueError):
        summary = IdleSummary.model_validate_json(store.read(SUMMARY_KEY) or b"")
        due = summary.next_deadline and summary.next_deadline <= datetime.now(UTC)
        # The head lags if a writer died just after its event, so look for that event too.
        grown = store.read(event_key(summary.events + 1)) is not None
        if not (due or grown) and summary.fingerprint == _fingerprint(store, summary.pool_folder):
            return summary
    return None


def outcome_if_idle(store: Store, deployment: str | None, patience: float) -> str | None:
    """What `resume_campaign` would say, or None if the ledger must be read to know."""
    if (summary := _current_summary(store)) is None:
        return None
    with get_client(sync_client=True) as client:
        tag = runs.tag_for(store.location, summary.uid)
        match runs.campaign_runs(client, tag, unfinished=True):
            case [] if summary.complete:
                return "complete"
            case [] if deployment is None:
                return "no run"
            case [run] if run.state_type is StateType.PAUSED and not summary.complete:
                return None if runs.is_unresponsive(run, patience) else "waiting"
    return None
