"""The audit trail on the campaign's run: its description, its tables and its receipts.

Recording and the audit both read this. The audit compares these texts exactly, so a change to their
wording must keep the old wording for the records that have it.
"""

import json
import re
from collections.abc import Iterator, Sequence

from opal_lib.campaign.status import MOST_IN_DETAIL, headline, sample_sentence, suspect_warnings
from opal_lib.events.state import State
from opal_lib.events.types import Event, ResultsRead, RoundDrawn
from opal_lib.report import trail
from opal_lib.store import artifacts
from opal_lib.store.base import Store
from opal_tasks.mlflow.fields import storable

# How many events the trail covers. A record from an earlier release has no trail.
TRAIL_TAG = "opal.trail_through"
DESCRIPTION_TAG, AUTHOR_TAG = "mlflow.note.content", "mlflow.user"
TOTAL_METRIC = "labels_requested_total"
TABLES, RECEIPTS = ("decisions.csv", "deliveries.csv", "labels.csv"), "receipts"

_LONGEST_DESCRIPTION = 7500  # before its last paragraph; MLflow allows a tag 8,000 characters
_MOST_WARNINGS = 5


def totals(events: Sequence[Event]) -> Iterator[tuple[RoundDrawn, float]]:
    """Each draw, and the labels requested by its end."""
    total = 0.0
    for event in events:
        if isinstance(event, RoundDrawn):
            total += len(event.ids)
            yield event, total


def tables(events: Sequence[Event], state: State) -> dict[str, bytes]:
    decisions, deliveries = trail.decisions_csv(events, state), trail.deliveries_csv(events, state)
    return dict(zip(TABLES, (decisions, deliveries, trail.labels_csv(state)), strict=True))


def receipts(store: Store, event: Event) -> dict[str, bytes]:
    """By path in the run. They come from the ledger's copy, not from the folder that labs read."""
    if not (isinstance(event, ResultsRead) and event.receipts):
        return {}
    texts = json.loads(artifacts.load(store, event.receipts))
    return {f"{RECEIPTS}/{trail.receipt_name(key)}": text.encode() for key, text in texts.items()}


def tags(events: Sequence[Event], state: State) -> dict[str, str]:
    return {"opal.budget": str(state.budget), DESCRIPTION_TAG: _description(events, state)}


def _description(events: Sequence[Event], state: State) -> str:
    opening = "\n\n".join(
        [_progress(state), *_findings(state), "Decisions, with each author as claimed:"]
    )
    decisions, items = trail.decisions(events, state), list[str]()
    room = _LONGEST_DESCRIPTION - len(opening)
    for one in reversed(decisions):  # a list, since MLflow draws a table with no lines
        author, what, why = (_as_text(text, 300) for text in (one.author, one.decision, one.reason))
        item = f"- {one.time}, **{author}**. {what} Reason: {why}"
        if (room := room - len(item) - 1) < 0:
            break
        items.insert(0, item)
    earlier = len(decisions) - len(items)
    closing = (
        f"Left out here: {trail.counted(earlier, 'earlier decision')}. "
        * bool(earlier)
        + "The Artifacts tab has the decisions in full, the deliveries, their receipts and the "
        f"labels. The ledger ends in `{events[-1].hash}`."
    )
    return "\n\n".join([opening, "\n".join(items), closing])


def _progress(state: State) -> str:
    lead = "Complete." if state.complete else "In progress."
    counts = (
        f"{trail.counted(len(state.round_of), 'label')} requested in "
        f"{trail.counted(len(state.rounds), 'round')}, with a budget of {state.budget:,} and a "
        f"pool of {trail.counted(state.pool_size, 'row')}."
    )
    return " ".join(filter(None, [lead, counts, sample_sentence(state)]))


def _findings(state: State) -> list[str]:
    intervals = state.result.intervals if state.result else []
    found = [f"**{_as_text(headline(state, i), 400)}**" for i in intervals[:MOST_IN_DETAIL]]
    if more := len(intervals[MOST_IN_DETAIL:]):
        found.append(f"The metrics have {trail.counted(more, 'more estimand')}.")
    of_intervals = (warning for interval in intervals for warning in interval.warnings)
    warnings = list(dict.fromkeys([*suspect_warnings(state), *of_intervals]))
    found += [f"Caution: {_as_text(warning, 500)}" for warning in warnings[:_MOST_WARNINGS]]
    if more := len(warnings[_MOST_WARNINGS:]):
        found.append(f"The report has {trail.counted(more, 'more warning')}.")
    return found


def _as_text(text: str, longest: int) -> str:
    """Markdown that shows as `text`, cut short if it would be longer than `longest`.

    Character references are used because MLflow's renderer ignores some backslash escapes.

    >>> _as_text("<b>|", 20), _as_text("<b>|", 12)
    ('&#60;b&#62;&#124;', '&#60;b&#62;…')
    """
    marked = r"[\\`*_\[\]<>|#!&~:@$]|(?<=www)\."
    text = " ".join(storable(text).split())
    escaped = re.sub(marked, lambda found: f"&#{ord(found[0])};", text, flags=re.I)
    if len(escaped) <= longest:
        return escaped
    return re.sub(r"&#?\d*$", "", escaped[: longest - 1]) + "…"
