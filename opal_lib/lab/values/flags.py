"""The lab's own judgement of a row, in known words: QC flags, rejected work and answers."""

import re
from collections.abc import Mapping

from opal_lib.columns import cell_words, vocabulary
from opal_lib.columns.names import name_words
from opal_lib.core.verdict_codes import Code
from opal_lib.lab.layout.fields import FEW_VALUES, Field, normalised
from opal_lib.lab.layout.roles import Layout
from opal_lib.lab.values.cells import Measurement
from opal_lib.lab.values.entries import Entries, Entry
from opal_lib.lab.values.statuses import Statuses
from opal_lib.labels.base import Reading, Status
from opal_lib.tables.cells import looks_numeric

_ANSWERS = {"accept", "reject", "ignore"}
_DIGIT = re.compile(r"-?\d")


def accepted_values(field: Field, layout: Layout) -> set[str] | None:
    """The values that lab.accept lists for a column, if it lists any."""
    found = [values for name, values in layout.design.lab.accept.items() if field.is_named([name])]
    return {normalised(value) for values in found for value in values} if found else None


def apply_flags(
    layout: Layout, entries: Entries, fields: list[Field], conventions: dict[str, str]
) -> None:
    statuses = Statuses(layout, fields, conventions)
    named = {field: layout.is_named_for_label(field, vocabulary.FLAG_ROLE) for field in fields}
    # Argilla gives a status for the record and one for each response. The response's decides.
    has_own_status = any(named[field] and field.words & vocabulary.PROGRESS for field in fields)
    for field in fields:
        accepted = accepted_values(field, layout)
        is_anothers = named[field] is False and bool(_other_words(field))
        if _ending(field):
            is_anothers = _is_another_forms(field, layout)
        if accepted is None and is_anothers:
            continue
        if accepted is None and has_own_status and not named[field] and field.heading == "status":
            continue
        if field.heading.casefold() == "answer" and set(map(normalised, field.filled)) <= _ANSWERS:
            layout.note_role("flag", field)
            _apply_answers(layout, entries, field)
            continue
        verdicts: dict[str, Status | None]
        is_no_flag = _is_no_flag(field)
        if accepted is not None:
            verdicts = {text: _by_list(text, accepted) for text in set(field.texts)}
        elif is_no_flag:  # but "Labelled by" may still name a model
            verdicts = dict.fromkeys(statuses.of_models(field), Status.HELD)
        else:
            is_ours = bool(named[field]) or not _other_words(field)
            verdicts = dict.fromkeys(statuses.doubtful(field, is_ours), Status.HELD)
            verdicts |= _by_content(field, is_ours)
            if Status.FAILED in verdicts.values() and _judges_the_item(field, entries, verdicts):
                verdicts = dict.fromkeys(verdicts, Status.HELD)
        if verdicts or (_is_named_as_flag(field) and not is_no_flag):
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
    if normalised(text) in accepted:
        return None
    return Status.FAILED if text and normalised(text) not in cell_words.UNFINISHED else Status.HELD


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


def _is_no_flag(field: Field) -> bool:
    """True of "QC date" and "Approved by"."""
    words = name_words(field.heading) or [""]
    if words[-1] in vocabulary.ENDS_NO_FLAG or words[0] in vocabulary.BEGINS_NO_FLAG:
        return True
    return bool(vocabulary.NO_FLAG.fullmatch(" ".join(words)))


def _ending(field: Field) -> set[str]:
    """The words with which a column's name says whether a form is finished, or filled by hand."""
    finished = vocabulary.FINISHED.intersection(field.own_words[-1:])
    return finished or vocabulary.BY_A_PERSON.intersection(field.own_words[:1] * field.is_yes_or_no)


def _is_another_forms(field: Field, layout: Layout) -> bool:
    """Each of a record's forms or jobs ends with its own status. The label's is the next one."""
    alike = [other for other in layout.others if _ending(other) == _ending(field)]
    later = [other for other in alike if other.position > next(iter(layout.values)).position]
    return bool(later) and field is not later[0]


def _judges_the_item(field: Field, entries: Entries, verdicts: Mapping[str, Status | None]) -> bool:
    """Whether the verdicts follow from the results, as "Fail" does beside every value out of spec.

    To count such rows as failed assays would leave only one side of the truth.
    """
    sides: tuple[list[float], list[float]] = ([], [])
    is_measured = False
    for entry, text in entries.beside(field, set(field.texts)):
        is_measured |= isinstance(value := entry.value, Measurement)
        number = value.number if isinstance(value, Measurement) else value.label
        if number is not None:
            sides[verdicts.get(text) is Status.FAILED].append(number)
    passed, failed = sides
    if min(len(passed), len(failed)) < 2:
        return False
    if not is_measured:
        return set(passed).isdisjoint(failed)
    # A failed assay often gives an outlying value too, so a column that says so is believed.
    if field.words & (vocabulary.YES_IS_BAD - {"fail", "failed"} | {"valid", "validity"}):
        return False
    fewest = 3 if field.words & {"qc", "qa"} else 2
    return len(set(failed)) >= fewest and not any(min(passed) <= n <= max(passed) for n in failed)


def _is_named_as_flag(field: Field) -> bool:
    """True of "QC" and "Plate status", and not of "Water quality zone"."""
    return bool(field.words & vocabulary.FLAGS) and not _other_words(field)


def _other_words(field: Field) -> set[str]:
    """The words of a column's name that say neither its role nor that it is about the assay."""
    return {word for word in field.words - vocabulary.FLAGS - vocabulary.FILLERS if word.isalpha()}


def _by_content(field: Field, is_ours: bool) -> dict[str, Status]:
    """The texts of a column that fail or hold their rows."""
    is_named = bool(field.words & vocabulary.FLAGS)
    # Figures, such as a plate's Z′, are no verdicts. Single digits under "QC" are codes.
    may_be_codes = is_named and is_ours and field.words != {"quality"}
    are_codes = field.is_yes_or_no or (may_be_codes and all(map(_DIGIT.fullmatch, field.filled)))
    texts = {t: normalised(t) for t in field.filled if are_codes or not looks_numeric(t)}
    passes = {plain for plain in texts.values() if cell_words.PASS.fullmatch(plain)}
    texts = {text: plain for text, plain in texts.items() if plain not in passes}
    # "Water quality zone" has a flag's word in its name, but is no flag.
    if is_named and (
        is_ours or passes or field.is_yes_or_no or name_words(field.heading)[-1] in vocabulary.FLAGS
    ):
        return _of_named_column(field, texts, is_ours)
    return {text: Status.HELD for text, plain in texts.items() if _objects(field, plain)}


def _of_named_column(field: Field, texts: dict[str, str], is_ours: bool) -> dict[str, Status]:
    found = {t: verdict for t, plain in texts.items() if (verdict := _verdict(field, plain))}
    # Where only the rows that count are ticked, an empty cell is a no. MTurk's Approve is optional.
    is_ticked = field.is_yes_or_no and cell_words.NO.isdisjoint(texts.values())
    needs_a_tick = field.words & (vocabulary.YES_IS_GOOD - {"approve"})
    if is_ticked and needs_a_tick and not field.words & vocabulary.NEGATIONS:
        found[""] = Status.HELD
    # "Lipinski pass" and "Approved drug" may not be about the assay, so they fail no row.
    may_fail = is_ours or field.words & vocabulary.QUALITY
    return found if may_fail else dict.fromkeys(found, Status.HELD)


def _clauses(text: str) -> list[str]:
    """The clauses of a text, each without its subject or its cause.

    >>> _clauses("bubbles - the value was rejected by qa"), _clauses("failed-low signal")
    (['bubbles', 'rejected'], ['failed'])
    """
    first, *rest = re.split(r"[–:(),;!]|\. | -", text[:300].rstrip(")!"))
    padding = r"^(th\w+ )?(result|value|data|sample|row) (is |was )?| (by|from|due to|because) .*"
    return [re.sub(padding, "", clause.strip()) for clause in (first.partition("-")[0], *rest)]


def _disowns(text: str) -> bool:
    return text in cell_words.DISOWNED or bool(cell_words.FAIL.fullmatch(text))


def _objects(field: Field, text: str) -> bool:
    """Whether a text speaks against its row, in a column that is not clearly one of verdicts."""
    if _disowns(text):
        return True
    if field.is_comment or len(field.filled) <= FEW_VALUES:
        # A remark may give its verdict last. In other columns, the cause follows the verdict.
        verdicts = list(map(_disowns, _clauses(text)))
        is_remark = field.is_comment and ("description" not in field.words or " use" in text)
        if any(verdicts) if is_remark else verdicts[0]:
            return verdicts[-1] or not cell_words.WAS_REPEATED.search(text)
    if field.is_comment:
        return False
    name = set(field.own_words) - vocabulary.FILLERS
    if len(name) != 1:
        return False
    if not field.is_yes_or_no:
        return name <= {"error", "errors"} and text not in cell_words.NO
    if (text in cell_words.YES) != bool(field.words & vocabulary.NEGATIONS):
        (word,) = name
        return word == "knockout" or _disowns(word) or bool(cell_words.PROBLEM.search(word))
    return name <= vocabulary.YES_MAY_BE_GOOD


def _verdict(field: Field, text: str) -> Status | None:
    """The verdict of a text that is not a word for passing, in a column named as a verdict."""
    words, is_yes, is_no = field.words, text in cell_words.YES, text in cell_words.NO
    if cell_words.FAIL.fullmatch(text) or cell_words.FAIL.fullmatch(_clauses(text)[0]):
        return Status.FAILED
    if words & (vocabulary.YES_IS_BAD | vocabulary.YES_IS_GOOD):
        if not (is_yes or is_no):  # MTurk's Reject holds the reason
            return Status.FAILED if field.heading == "Reject" else Status.HELD
        yes_is_bad = bool(words & vocabulary.YES_IS_BAD) != bool(words & vocabulary.NEGATIONS)
        return Status.FAILED if is_yes == yes_is_bad else None
    if words & vocabulary.WARNINGS:
        return None if is_no else Status.HELD
    if field.is_comment and "validity" not in words:
        return Status.HELD if _objects(field, text) else None
    if words & vocabulary.QUALITY:
        is_code = bool(_DIGIT.fullmatch(text))  # any could be the pass, so `Statuses` judges codes
        return None if is_code or (is_yes and text != "x") else Status.HELD
    is_doubtful = text in cell_words.UNFINISHED or cell_words.PROBLEM.search(text)
    return Status.HELD if is_doubtful else None
