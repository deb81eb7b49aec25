"""The lab's own verdict on a row: QC flags, rejected crowd work, and an annotator's answer."""

from collections.abc import Mapping

from opal_lib.core.verdict_codes import Code
from opal_lib.lab.layout.fields import Field
from opal_lib.lab.layout.roles import Layout
from opal_lib.lab.values import verdict_words
from opal_lib.lab.values.entries import Entries, Entry
from opal_lib.lab.values.verdict_words import normalised
from opal_lib.labels.base import Reading, Status

_ANSWERS = {"accept", "reject", "ignore"}


def accepted_values(field: Field, layout: Layout) -> set[str] | None:
    """The values that lab.accept lists for a column, if it lists any."""
    found = [values for name, values in layout.design.lab.accept.items() if field.is_named([name])]
    return {normalised(value) for values in found for value in values} if found else None


def is_accepted(text: str, accepted: set[str]) -> bool:
    return normalised(text) in accepted


def apply_verdicts(layout: Layout, entries: Entries, fields: list[Field]) -> None:
    named = {field: layout.is_named_for_label(field, verdict_words.ROLE) for field in fields}
    # Argilla gives a status for the record and one for each response. The response's decides.
    has_own_status = any(named[field] and field.words & verdict_words.PROGRESS for field in fields)
    for field in fields:
        accepted = accepted_values(field, layout)
        is_anothers = named[field] is False and bool(verdict_words.other_words(field))
        if accepted is None and (is_anothers or verdict_words.is_no_verdict(field)):
            continue
        if accepted is None and has_own_status and not named[field] and field.heading == "status":
            continue
        if field.heading.casefold() == "answer" and set(map(normalised, field.filled)) <= _ANSWERS:
            layout.note_role("flag", field)
            _apply_answers(layout, entries, field)
            continue
        verdicts: Mapping[str, Status | None]
        if accepted is None:
            verdicts = verdict_words.by_content(field, is_about_label=bool(named[field]))
        else:
            verdicts = {text: _by_list(text, accepted) for text in set(field.texts)}
        if verdicts or verdict_words.is_named_as_flag(field):
            layout.note_role("flag", field)
        for value in layout.values_for(field) if any(verdicts.values()) else []:
            for entry, text in zip(entries.by_column[value], field.texts, strict=True):
                if entry and (verdict := verdicts.get(text)):
                    # lab.accept does not make a failed assay of a result that has not come yet.
                    fails = verdict is Status.FAILED and (accepted is None or bool(entry.text))
                    _apply_verdict(entry, field, text, fails)


def _apply_verdict(entry: Entry, field: Field, text: str, fails: bool) -> None:
    says = f"the column {field.title!r} " + (f"says {text[:40]!r}" if text else "is empty")
    if fails:
        entry.fail(
            Code.REJECTED,
            f"{says}, so the result does not count; if it should, list that in lab.accept",
        )
    else:
        entry.hold(
            Code.FLAGGED,
            f"{says}; list the values that let a row count in lab.accept, or put the column in "
            "lab.ignore",
        )


def _by_list(text: str, accepted: set[str]) -> Status | None:
    if is_accepted(text, accepted):
        return None
    return (
        Status.FAILED if text and normalised(text) not in verdict_words.UNFINISHED else Status.HELD
    )


def _apply_answers(layout: Layout, entries: Entries, field: Field) -> None:
    """Prodigy shows a label, and the annotator accepts it, rejects it or passes over the item."""
    chose = next((other for other in layout.others if other.heading == "accept"), None)
    shown = all(value.heading.casefold() == "label" for value in layout.values)
    for row, text in enumerate(field.texts):
        # Where the annotator chose among options, a rejection is of the item itself.
        denies = shown and not (chose and chose.texts[row]) and not layout.design.label.is_measured
        for entry in entries.in_row(row):
            _apply_answer(entry, field, normalised(text), denies)


def _apply_answer(entry: Entry, field: Field, answer: str, denies: bool) -> None:
    says = f"the column {field.title!r} says {answer!r}"
    if answer == "reject" and denies:
        if entry.status is Status.VALUE:
            label = 1 - float(entry.reading.label or 0)
            entry.value = Reading(Status.VALUE, label, reason=f"{says}, so it counts as {label:g}")
    elif answer in ("reject", "ignore"):
        entry.fail(Code.REJECTED, says)
    elif not answer:
        entry.hold(
            Code.FLAGGED,
            f"the column {field.title!r} is empty; fill it in, or put it in lab.ignore",
        )
