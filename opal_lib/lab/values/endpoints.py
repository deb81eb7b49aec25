"""Rows that report something other than the label, in a table with one result on each row."""

import re
from collections import defaultdict

from opal_lib.core.names import column_key
from opal_lib.core.verdict_codes import Code
from opal_lib.lab.layout.fields import Field, subject
from opal_lib.lab.layout.roles import Layout
from opal_lib.lab.values.entries import Entries
from opal_lib.lab.values.quality import accepted_values, is_accepted
from opal_lib.labels.base import Status, held

_POTENCY = re.compile(
    r"(?i)(p|log ?)?([IEACLGDT][CDI] ?(50|9[059])|[IE]C ?[1278][05]|K[idbm]|MIC)(?![^\W_]).{0,12}"
)
_TERM = re.compile(
    rf"{_POTENCY.pattern}|(log ?)?(Emax|potency|(% ?)?inhibition|solubility|clearance|CLint|t1/2|"
    r"half.life|Papp|permeability|log ?[DP]|viability)\b(?! of ).{0,12}"
)
_NAMES = re.compile(
    r"(endpoint|parameter|analyte|measure(ment|d)?|readout|property|question|determinand|"
    r"measurand|characteristic)(name|type)?|acname|lbtest(cd)?|activityname|"
    r"(standard|result|value|activity|data)type"
)
_STATISTICS = {"mean", "average", "median", "sd", "stdev", "sem", "cv", "%cv"}
# These name many things, so they count only with other evidence.
_LOOSE_WORDS = {"assay", "test", "type", "target", "species", "matrix", "timepoint", "cell", "time"}
_LOOSE_WORDS |= {"isoform", "condition", "tissue", "dose", "concentration", "conc", "component"}
_LOOSE_WORDS |= {"strain", "organism", "enzyme", "kinase", "protein", "fraction", "ph", "treatment"}


def is_endpoint_column(field: Field, layout: Layout) -> bool:
    if not field.filled or field.is_comment:
        return False
    if _NAMES.fullmatch(column_key(field.heading)) and not field.is_numeric:
        return True
    # Prodigy's answer means nothing without the label that was shown.
    if field.heading == "label" and all(value.heading == "answer" for value in layout.values):
        return True
    if _names_the_label(field, layout):
        return True
    # A row for the mean or the SD may stand among an id's replicates.
    if any(text.casefold() in _STATISTICS for text in field.filled) and not field.may_hold_initials:
        return _splits_an_id(field, layout)
    # Beside a column called IC50, "Inhibition" describes the assay, and only "Ki" contradicts it.
    is_potency = all(_POTENCY.fullmatch(value.heading) for value in layout.values)
    terms = sum(bool((_POTENCY if is_potency else _TERM).fullmatch(text)) for text in field.filled)
    if not field.words & _LOOSE_WORDS or (
        field.is_bookkeeping and field.words != {"sample", "type"}
    ):
        return 2 * terms > len(field.filled)
    is_clock = any(re.search(r"\d:\d\d", text) for text in field.filled)
    is_count = field.is_numeric and field.words & {"assay", "test"}
    is_log = field.words & {"work", "lead", "submit", "accept", "approval", "seconds"}
    return bool(terms) or (not (is_clock or is_count or is_log) and _splits_an_id(field, layout))


def _names_the_label(field: Field, layout: Layout) -> bool:
    """Whether the label's name is in the column's cells, as Lead is beside a column of results."""
    label = layout.design.label
    name = subject(label.column)
    if not (label.is_measured and name) or name in (subject(v.heading) for v in layout.values):
        return False
    return any(name in column_key(text) and subject(text) == name for text in field.filled)


def _splits_an_id(field: Field, layout: Layout) -> bool:
    """Whether some id has rows under several of the column's values."""
    values = defaultdict(set)
    for row_id, text in zip(layout.id.texts if layout.id else [], field.texts, strict=False):
        if row_id and text:
            values[row_id].add(text)
    return any(len(found) > 1 for found in values.values())


def apply_endpoint(
    layout: Layout, entries: Entries, field: Field, conventions: dict[str, str]
) -> None:
    """The label's endpoint is what lab.accept lists, or the label's name, or the first one seen."""
    accepted = accepted_values(field, layout)
    ours = None if accepted is not None else _own_endpoint(layout, entries, field, conventions)
    for row, text in enumerate(field.texts):
        if accepted is not None:
            is_ours = is_accepted(text, accepted)
        else:
            is_ours = subject(text) == subject(ours) if ours else False
            is_ours |= not text and len(field.filled) == 1 and ours in field.filled
        for entry in [] if is_ours else entries.in_row(row):
            if entry.other_endpoint or (entry.status is Status.EMPTY and accepted is None):
                continue
            entry.other_endpoint, entry.skipped = True, accepted is not None
            says = f"the column {field.title!r} says {text[:40]!r}"
            if entry.skipped:
                entry.value = held(Code.OTHER_ENDPOINT, f"{says}, which lab.accept does not list")
                continue
            doubt = f"not {ours!r}" if ours else "and has other values too"
            entry.value = held(
                Code.OTHER_ENDPOINT,
                f"{says}, {doubt}; list the values that are this label's in lab.accept, or put "
                "the column in lab.ignore",
            )


def _own_endpoint(
    layout: Layout, entries: Entries, field: Field, conventions: dict[str, str]
) -> str | None:
    for text in field.filled:
        if subject(text) and subject(text) in layout.label_subjects:
            return text
    has_terms = any(_TERM.fullmatch(text) for text in field.filled)
    name = layout.design.label.column
    if has_terms and re.fullmatch(r"(?i)p?[a-z]{2}\d\d|p?k[id]", subject(name)):
        return name
    key = "endpoint" if has_terms else f"endpoint in {field.title.casefold()}"
    used = [
        t for row, t in enumerate(field.texts) if t and any(e.text for e in entries.in_row(row))
    ]
    if len(set(map(subject, used))) == 1:
        conventions.setdefault(key, used[0])
    return conventions.get(key)
