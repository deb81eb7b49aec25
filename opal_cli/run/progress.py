"""Tell the user what happens in a campaign, event by event."""

import threading

from opal_cli.output import MOST_LISTED, say, shortened, warn
from opal_lib.core.errors import counted
from opal_lib.events.log import EventLog
from opal_lib.events.types import (
    Analysed,
    Approved,
    Checked,
    Confirmed,
    DeliveryDecision,
    Event,
    FileGrew,
    ResultsRead,
    RoundClosed,
    RoundDrawn,
    RowsAdded,
    Stopped,
    Withdrawn,
)
from opal_lib.lab.verdicts.receipts import INBOX
from opal_lib.store.base import Store
from opal_lib.tables.writing import printable


class ProgressPrinter:
    """Prints the ledger's new events, including those that other processes have appended."""

    def __init__(self, log: EventLog) -> None:
        self._told = len(log.events)
        self._suspicions = log.state.suspicions if log.started else []
        self._lock = threading.Lock()

    def catch_up(self, log: EventLog) -> None:
        with self._lock:
            for event in log.events[self._told :]:
                _tell(log, event)
                if isinstance(event, Checked):
                    for new in (one for one in event.suspicions if one not in self._suspicions):
                        say(f"  Suspect: {new.reason}")
                    self._suspicions = event.suspicions
                self._told = event.sequence


def _tell(log: EventLog, event: Event) -> None:
    match event:
        case RoundDrawn():
            total = sum(len(round_.ids) for round_ in log.state.rounds[: event.round])
            asked = counted(len(event.ids), "label")
            say(f"Round {event.round}: {asked} requested ({total:,} of {log.state.budget:,}).")
            if extras := sum(line.role != "row" for line in event.lines or []):
                say(f"  Repeats and controls, in addition: {extras:,}.")
            for note in event.model["notes"]:
                warn(note)
            if event.policy.status == "fallback":
                warn("No solver found the spline policy, so this round uses a simpler, valid one.")
        case Confirmed():
            say(f"  The suspect results were confirmed: {event.reason}")
        case Approved():
            say("  The layout was approved.")
        case ResultsRead():
            if isinstance(event, DeliveryDecision):
                verb = "withdrawn" if isinstance(event, Withdrawn) else "reinstated"
                say(f"  {event.file.removeprefix(INBOX)} was {verb}: {event.reason}")
            elif isinstance(event, FileGrew):
                name = event.part.file.removeprefix(INBOX)
                say(f"  {name} was only half copied. The whole file takes its place.")
            _tell_of_files(log.store, event)
        case RoundClosed() if event.missing:
            say(f"  Round {event.round} closed by {event.cause}, with {event.missing:,} missing.")
        case Analysed() if event.result:
            first = event.result.intervals[0]
            which = ", for the first estimand" * (len(event.result.intervals) > 1)
            say(
                f"  After round {event.round}{which}: {first.number(first.estimate)} "
                f"({first.span(first.lower, first.upper)}), effective sample size "
                f"{first.effective_sample_size:,.0f}."
            )
        case Stopped():
            say(f"Stopped early: {event.reason}.")
        case RowsAdded():
            if event.segment:
                say(f"{counted(event.segment.rows, 'row')} joined the pool.")
            for note in filter(None, [*event.notes, *(f.refused for f in event.files.values())]):
                warn(note)


def _tell_of_files(store: Store, event: ResultsRead) -> None:
    read = [(file, file.delivery) for file in event.files if file.delivery and file.receipt]
    for file, delivery in read[:MOST_LISTED]:
        counts = ", ".join(f"{n:,} {status}" for status, n in sorted(delivery.counts.items()))
        say(printable(f"  Read {file.file.removeprefix(INBOX)}: {counts or 'no rows'}."))
        if delivery.counts.keys() == {"skipped"}:
            say(f"    None of it is used. See {shortened(store.address(str(file.receipt)))}")
        elif delivery.held:
            receipt = shortened(store.address(str(file.receipt)))
            say(printable(f"    {delivery.held[0].reason.rstrip('.')}. See {receipt}"))
    if len(read) > MOST_LISTED:
        say(f"  Read {len(read) - MOST_LISTED:,} more files.")
