"""Announce the ledger's new events in Prefect: as its events, and as a page for each round."""

import re
import uuid
from collections.abc import Iterator
from typing import Any

from prefect.artifacts import create_markdown_artifact
from prefect.events import emit_event

from opal_lib.campaign.requests import publishing
from opal_lib.campaign.status import summary, suspect_warnings
from opal_lib.core.verdict_codes import APPROVAL_CODES
from opal_lib.events.log import EventLog
from opal_lib.events.state import Round
from opal_lib.events.types import (
    Checked,
    Confirmed,
    Event,
    ResultsRead,
    RoundClosed,
    RoundDrawn,
    RoundEvent,
    Suspicion,
)
from opal_lib.lab.verdicts.receipts import INBOX
from opal_lib.store.bookmarks import ANNOUNCED
from opal_lib.tables.writing import plain_markdown


def is_behind(log: EventLog) -> bool:
    return ANNOUNCED.read(log.store) < len(log.events)


def announce(log: EventLog) -> None:
    state = log.state
    news = log.events[ANNOUNCED.read(log.store) :]
    if not news or publishing.unpublished(log.store, state):
        return
    for event in news:
        for name, payload in _announcements(log, event):
            _emit(log, name, event, payload)
    is_minor = all(isinstance(event, ResultsRead | Checked | Confirmed) for event in news)
    if state.complete and state.analysis and not is_minor:
        _emit(log, "campaign.complete", state.analysis, {"summary": summary(state)})
    slug = re.sub(r"[^a-z0-9]+", "-", state.design.name.lower()).strip("-") or "campaign"
    rounds = {event.round for event in news if isinstance(event, RoundEvent)}
    if _suspicions_before(log, news[0]) != state.suspicions:
        rounds.add(len(state.rounds))
    for number in sorted(rounds):
        create_markdown_artifact(
            _round_page(log, state.rounds[number - 1]),
            key=f"{slug}-{state.uid[:6]}-round-{number:03d}",
            description=f"Round {number} of {plain_markdown(state.design.name)}",
        )
    ANNOUNCED.write(log.store, news[-1].sequence)


def _announcements(log: EventLog, event: Event) -> Iterator[tuple[str, dict[str, Any]]]:
    """The names and payloads of the Prefect events for one ledger event."""
    match event:
        case RoundDrawn(round=number):
            request = log.store.address(log.state.rounds[number - 1].request_key)
            text = f"Round {number} asks for {len(event.ids)} labels: {request}"
            yield "request.published", {"round": number, "request": request, "summary": text}
        case RoundClosed(round=number):
            facts = {"round": number, "missing": event.missing, "cause": event.cause}
            missing = f"{event.missing} labels missing"
            if event.cause == "deadline":
                yield "round.overdue", facts | {"summary": f"Round {number} is overdue: {missing}."}
            yield "round.closed", facts | {"summary": f"Round {number} closed with {missing}."}
        case ResultsRead():
            deliveries = [reading.delivery for reading in event.readings if reading.delivery]
            if held := sum(delivery.counts.get("held", 0) for delivery in deliveries):
                text = f"{held} rows or files were held. `opal status` says why."
                if any(one.code in APPROVAL_CODES for d in deliveries for one in d.held):
                    text += " A new layout or value waits for `opal approve`."
                yield "rows.held", {"rows": held, "summary": text}
        case Checked() if event.suspicions:
            known = [(one.label_number, one.deliveries) for one in _suspicions_before(log, event)]
            if new := [s for s in event.suspicions if (s.label_number, s.deliveries) not in known]:
                files = sorted({printable(f.removeprefix(INBOX)) for s in new for f in s.files})
                text = " ".join(["Results are suspect.", *(one.reason for one in new[:3])])
                text += " Answer with `opal confirm` or `opal withdraw`."
                yield "delivery.suspect", {"files": files, "summary": printable(text)}


def _suspicions_before(log: EventLog, event: Event) -> list[Suspicion]:
    """The suspicions of the last check of deliveries before `event`."""
    earlier = reversed(log.events[: event.sequence - 1])
    return next((one.suspicions for one in earlier if isinstance(one, Checked)), [])


def printable(text: str) -> str:
    """Replace what JSON cannot hold, such as the stray bytes of a file's name."""
    return text.encode(errors="replace").decode()


def resource(log: EventLog) -> dict[str, str]:
    return {
        "prefect.resource.id": f"opal.campaign.{log.state.uid}",
        "prefect.resource.name": log.state.design.name,
        "opal.store": log.store.location,
    }


def _emit(log: EventLog, name: str, cause: Event, payload: dict[str, Any]) -> None:
    emit_event(
        f"opal.{name}",
        resource=resource(log),
        payload=payload,
        # The same cause gives the same id, so a repeat after a crash is stored once.
        id=uuid.uuid5(uuid.NAMESPACE_OID, f"{cause.hash}/{name}"),
    )


def _round_page(log: EventLog, round_: Round) -> str:
    state, store = log.state, log.store
    lines = [f"## {plain_markdown(state.design.name)}: round {round_.number}", ""]
    latest = next((r for r in reversed(state.rounds[: round_.number]) if r.analysed), None)
    if latest and (result := latest.result):
        for interval in result.intervals:
            lines += [
                f"**{plain_markdown(str(interval))}** After round {latest.number}, from "
                f"{interval.labels:,} labels, worth {interval.effective_sample_size:,.0f} "
                "drawn at random.",
                "",
                *(f"- {plain_markdown(warning)}" for warning in interval.warnings),
                "",
            ]
    else:
        lines += ["There is no interval yet.", ""]
    lines += [f"**{plain_markdown(text)}**\n" for text in suspect_warnings(state)]
    missing, requested = len(state.outstanding(round_)), len(round_.ids)
    if round_.closed:
        return "\n".join(
            [*lines, f"Closed with {requested - missing:,} of {requested:,} answered."]
        )
    deadline = state.deadline(round_)
    return "\n".join(
        [
            *lines,
            f"Awaited: **{missing:,}** of {requested:,} labels.",
            "",
            f"- Request: {plain_markdown(store.address(round_.request_key))}",
            f"- Results go to: {plain_markdown(store.address(INBOX))}",
            *([f"- Deadline: {deadline:%Y-%m-%d %H:%M} UTC"] if deadline else []),
        ]
    )
