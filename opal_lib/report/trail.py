"""The audit trail as tables: who decided what, what the lab delivered, and the labels in use."""

import json
from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime
from pathlib import PurePosixPath
from typing import NamedTuple

from opal_lib.campaign.rounds.past_draws import requested_rows
from opal_lib.core.errors import counted
from opal_lib.events import types
from opal_lib.events.authors import is_decision
from opal_lib.events.deliveries import BY_CONTENT, by_numbers
from opal_lib.events.state import State
from opal_lib.events.types import Event, FileRead
from opal_lib.lab.verdicts.receipts import INBOX
from opal_lib.lab.verdicts.results import Results
from opal_lib.labels.base import Label
from opal_lib.tables.writing import csv_bytes

_NO_AUTHOR, _BY_RULE, _NO_REASON = "(not recorded)", "(the stopping rule)", "(none given)"
_IN_PYTHON = "(given in Python)"
_STATUSES = ("accepted", "held", "failed")


class Decision(NamedTuple):
    """MLflow shows a table's first four columns without scrolling."""

    decision: str
    author: str
    reason: str
    time: str
    round: int  # the last that had been drawn
    event: int


def when(time: str) -> str:
    return f"{datetime.fromisoformat(time):%Y-%m-%d %H:%M} UTC"


def decisions(events: Sequence[Event], state: State) -> list[Decision]:
    """Every decision of a person, and any stop by a rule, in order."""
    found, budget, round_ = [], state.design.budget, 0
    for event in events:
        if is_decision(event) or isinstance(event, types.Stopped):
            author = (event.author or _NO_AUTHOR) if is_decision(event) else _BY_RULE
            what, why = _what_was_decided(event, state, budget), vars(event)["reason"] or _NO_REASON
            found.append(Decision(what, author, why, when(event.time), round_, event.sequence))
        budget = event.budget if isinstance(event, types.BudgetChanged) else budget
        round_ = event.round if isinstance(event, types.RoundDrawn) else round_
    return found


def _what_was_decided(event: Event, state: State, budget: int) -> str:
    match event:
        case types.Started():
            return f"Started the campaign, with a budget of {budget:,}."
        case types.SettingsChanged():
            changes = (
                f"{key} to {'its default' if new is None else json.dumps(new, ensure_ascii=False)}"
                for key, new in event.changes.items()
            )
            return f"Set {', and '.join(changes)}."
        case types.PoolCompleted():
            return "Declared the pool complete."
        case types.Extended():
            return f"Extended the campaign, from a budget of {budget:,} to {event.budget:,}."
        case types.BudgetChanged():
            return f"Changed the budget from {budget:,} to {event.budget:,}."
        case types.Resolved():
            return _resolution(event, state.design.labels)
        case types.DeliveryDecision():
            verb = "Withdrew" if isinstance(event, types.Withdrawn) else "Reinstated"
            name = event.file.removeprefix(INBOX) + _which(event, state, [event.file])
            return f"{verb} the results of {name}, for {counted(len(event.ids), 'row')}."
        case types.Confirmed():
            files = ", ".join(file.removeprefix(INBOX) for file in event.inbox_files)
            files += _which(event, state, event.inbox_files)
            return f"Confirmed the suspect results {f'of {files}' if files else 'from Python'}."
        case types.Approved():
            files = ", ".join(file.removeprefix(INBOX) for file in event.inbox_files)
            return f"Approved the layout of {files}."
        case types.RoundClosed():
            return f"Closed round {event.round}, with {counted(event.missing, 'label')} missing."
        case types.Stopped():
            return "Stopped the campaign."
    raise NotImplementedError(type(event).__name__)


def _which(event: types.DeliveryDecision | types.Confirmed, state: State, files: list[str]) -> str:
    """The deliveries' numbers, if a file had held several by the time of the event."""
    earlier = (one for one in state.deliveries.versions if one.sequence < event.sequence)
    held = {(one.file, one.arrival) for one in earlier if one.file in files}
    if event.format < BY_CONTENT or not event.deliveries or len(held) <= len(files):
        return ""
    return f" ({by_numbers(event.deliveries)})"


def _resolution(event: types.Resolved, labels: Sequence[Label]) -> str:
    label = labels[event.label_number]
    new, old = _label_text(label, event.label) or "failed", _label_text(label, event.previous)
    typed = f" (given as {event.value})" * (event.value != new)
    before = f"It was {old}." if old else "It had no label."
    name = f"{label.column} label" if len(labels) > 1 else "label"
    return f"Set the {name} of {event.id} to {new}{typed}. {before}"


def _label_text(label: Label, value: float | None) -> str:
    return "" if value is None else label.exported(value)


def decisions_csv(events: Sequence[Event], state: State) -> bytes:
    return csv_bytes(Decision._fields, decisions(events, state))


def receipt_name(key: str) -> str:
    return PurePosixPath(key).name


def deliveries_csv(events: Sequence[Event], state: State) -> bytes:
    """A line for each time that a file was read or labels were given, and for each label."""
    header = ["file", "note", *_STATUSES, "other", "label", "receipt", "sha256", "time", "event"]
    changes, lines = [event for event in events if isinstance(event, types.ResultsReplaced)], []
    for event in (event for event in events if isinstance(event, types.ResultsRead)):
        for reading in event.readings:
            file = reading if isinstance(reading, FileRead) else FileRead(_IN_PYTHON, "")
            line: dict[str, object] = {"time": when(event.time), "event": event.sequence}
            line["file"] = file.file.removeprefix(INBOX)
            if file.version == types.REMOVED:
                lines.append(line | {"note": "taken out of the inbox"})
            elif (delivery := reading.delivery) and (delivery.counts or file.receipt):
                counts = {status: delivery.counts.get(status, 0) for status in _STATUSES}
                line |= counts | {"other": sum(delivery.counts.values()) - sum(counts.values())}
                line["note"] = _note(event, file, changes)
                line["label"] = state.design.labels[delivery.label_number].column
                line["receipt"] = receipt_name(file.receipt or "")
                lines.append(line | {"sha256": file.copy and file.copy["sha256"]})
    return csv_bytes(header, (map(line.get, header) for line in lines))


def _note(event: types.ResultsRead, file: FileRead, changes: list[types.ResultsReplaced]) -> str:
    notes = []
    if file.again or (isinstance(event, types.ResultsReplaced) and not file.copy):
        notes.append("read again")
    elif event.author:
        notes.append(f"given by {event.author}")
    decided = [
        one
        for one in changes
        if isinstance(one, types.DeliveryDecision) and file.copy in one.copies
    ]
    # A withdrawal of format 2 was of one name, and of what that had held until then.
    by_name = [one for one in decided if one.deliveries is None and one.file == file.file]
    by_name = [one for one in by_name if one.sequence > event.sequence]
    for one in by_name[:1] + [one for one in decided if one.deliveries is not None]:
        verb = "withdrawn" if isinstance(one, types.Withdrawn) else "reinstated"
        notes.append(f"{verb} in event {one.sequence}")
    grown = (one for one in changes if type(one) is types.FileGrew and one.part.copy == file.copy)
    notes += [f"half copied, and replaced in event {one.sequence}" for one in grown]
    return "; ".join(notes)


def labels_csv(state: State) -> bytes:
    """A line for each requested row. The columns are named as in the row-level table."""
    ids = list(state.round_of)
    columns: dict[str, Sequence[object]] = {"id": ids}
    if state.design.lab.is_blind:  # the receipts know a row by its code
        columns["code"] = [code for one in state.rounds for code in one.codes(one.ids)]
    columns["round"] = list(state.round_of.values())
    requested = requested_rows(state.rounds, state.label_results)[0]
    columns["probability"] = requested.probabilities.tolist()
    for label, results in zip(state.design.labels, state.label_results, strict=True):
        suffix = "" if label is state.design.labels[0] else f":{label.column}"
        columns[f"label{suffix}"] = [_label_text(label, results.labels.get(i)) for i in ids]
        columns[f"source{suffix}"] = _sources(results, ids)
    return csv_bytes(list(columns), zip(*columns.values(), strict=True))


def _sources(results: Results, ids: list[str]) -> list[str]:
    files = defaultdict(list)
    for file, row_id in results.seen_in:
        files[row_id].append(file.removeprefix(INBOX) if file else _IN_PYTHON)
    return ["(resolved)" if i in results.resolved else ", ".join(sorted(files[i])) for i in ids]
