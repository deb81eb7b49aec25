"""Find the unit that a table states for each value: in a column, the header or a title."""

import re

from opal_lib.core.verdict_codes import Code
from opal_lib.lab.layout.fields import BLANKS, CONTEXT_WORDS, PRINTED_WORDS, Field, subject
from opal_lib.lab.layout.headings import split_unit
from opal_lib.lab.layout.record import IN_CELL, UnitSource
from opal_lib.lab.layout.roles import Layout
from opal_lib.lab.values import unit_doubts
from opal_lib.lab.values.cells import Measurement
from opal_lib.lab.values.entries import Entries, Entry
from opal_lib.lab.values.unit_notes import CONDITION_WORDS, UNIT_WORDS, UnitNotes
from opal_lib.labels import units
from opal_lib.labels.base import Status

_ROLE = re.compile(rf"(?:{UNIT_WORDS})(?:ofmeasure(?:ment)?)?|scale")
_IS_UNIT_NAME = re.compile(
    rf"(?i)(?:{UNIT_WORDS})(?:.?of.?measure(?:ment)?|\(s\))?$|^(?:{UNIT_WORDS})\b"
)
# A unit that follows one of these is surely its own.
_CONDITION = re.compile(rf"(?i)conc|{CONDITION_WORDS}")
_NEVER_MOLAR = re.compile(r"(?i)time|duration|temp|vol|weight|mass|\bmw\b|\bage\b")
_NO_UNIT = re.compile(r"(?i)hill|slope|\br2\b|r²|r.?squared|ratio|fold|\bz\b|dilution|factor|score")
# What a unit column may call any measurement, as in "Conc. unit".
_ANY_VALUE = CONTEXT_WORDS | {"conc", "concentration", "activity", "reported", "standard"}
_ANY_VALUE |= {"measure", "measured", "measurement", "results", "resultmeasure"}
_AS_ABOVE = BLANKS | {'"', "''", "〃", "same", "ditto"}


def is_unit_column(field: Field, layout: Layout) -> bool:
    if field.is_named(layout.design.lab_names("unit")):
        return True
    texts = list(field.filled)
    if field.is_numeric and not any(map(units.is_unit, texts[:100])):
        return False
    if _IS_UNIT_NAME.search(field.heading):
        return True
    if field.words & unit_doubts.SCALE_NAMES or field.is_comment or field.may_hold_initials:
        return False
    if field.heading and all(map(units.may_be_initials, texts)):
        return False
    known = [text for text in texts[:100] if units.is_unit(text)]
    if layout.label_subjects & {subject(text) for text in texts[:100]} - {""}:
        return False  # a column of endpoints, such as IC50 and pIC50
    # Single letters are as likely to be sizes or sexes.
    return 2 * len(known) > len(texts[:100]) and any(len(text) > 1 or text == "%" for text in known)


def apply_units(
    layout: Layout,
    entries: Entries,
    fields: list[Field],
    endpoints: list[Field],
    conventions: dict[str, str],
) -> None:
    """Give each measurement its stated unit. `fields` are the table's columns of units.

    A cell's own unit overrules the header's. Any other disagreement holds the row.
    """
    ours, unclear = _whose(layout, fields)
    layout.note_role("unit", *(ours or unclear))
    notes = UnitNotes(layout)
    in_titles, in_cells = notes.stated(), _units_in_other_cells(layout, notes, fields, endpoints)
    for value, own in layout.assign(ours, _ROLE, step=-1).items():
        in_header = layout.values[value].unit
        columns = {field: _units_of(field) for field in own}
        for row, entry in enumerate(entries.by_column[value]):
            if entry and not entry.id and entry.status is Status.HELD:
                in_header = units.known_unit(entry.text) or in_header  # a further row of units
            if entry and _awaits_unit(entry):
                stated = _stated_in_row(entry, row, columns) | in_cells.get(row, {})
                if in_header and IN_CELL not in stated:
                    stated[UnitSource("header", value.title)] = in_header
                _give_unit(entry, stated or _stated_elsewhere(entry, columns, in_titles))
    if any(unit_doubts.lacks_unit(entry) for entry in entries.all()):
        for field in [] if ours else unclear:
            unit_doubts.hold_if_column_matters(field, entries, conventions)
        unit_doubts.hold_if_title_matters(notes.mentioned(), entries, conventions)
    for field in layout.others:
        unit_doubts.hold_other_scales(field, layout, entries)
        if field.is_comment:
            unit_doubts.hold_if_comment_matters(
                field, layout, notes, entries, conventions.get("unit")
            )


def _whose(layout: Layout, fields: list[Field]) -> tuple[list[Field], list[Field]]:
    """The label's own columns of units, and those that may be."""
    if declared := [f for f in fields if f.is_named(layout.design.lab_names("unit"))]:
        return declared, []
    named = {field: layout.is_named_for_label(field, _ROLE) for field in fields}
    if ours := [field for field in fields if named[field]]:
        return ours, []
    placed = {f: _stands_with_label(f, layout) for f in fields if named[f] is None}
    ours = [field for field, is_ours in placed.items() if is_ours]
    return ours, [field for field, is_ours in placed.items() if is_ours is None]


def _stands_with_label(field: Field, layout: Layout) -> bool | None:
    """A unit usually follows its value. None if it could be either column's."""
    before = layout.neighbour(field, -1)
    while before and before not in layout.values and _cannot_own(before, field):
        before = layout.neighbour(before, -1)
    if before and before not in layout.values:
        is_next = before.position == field.position - 1
        # The range that was tested is in the result's own unit.
        is_range = before.words & {"top", "highest", "lowest", "start", "starting"}
        return False if is_next and _CONDITION.search(before.heading) and not is_range else None
    about = _ROLE.sub("", re.sub(r"[\W\d_]+", "", field.heading.casefold()))
    if about and _IS_UNIT_NAME.search(field.heading) and about not in _ANY_VALUE:
        return None  # such as "Dose unit", with no column of doses
    return True if before or layout.neighbour(field, 1) in layout.values else None


def _cannot_own(measurement: Field, unit_field: Field) -> bool:
    """Whether a measurement has no unit, has one in its heading, or could not be in these."""
    if _NO_UNIT.search(measurement.heading) or split_unit(measurement.heading)[1]:
        return True
    are_molar = all(re.fullmatch("[a-z]?M", units.spelled(text)) for text in unit_field.filled)
    return bool(_NEVER_MOLAR.search(measurement.heading)) and are_molar


def _awaits_unit(entry: Entry) -> bool:
    """A word whose unit is in label.words takes none from the table."""
    return isinstance(entry.value, Measurement) and not (entry.value.is_word and entry.value.unit)


def _units_of(field: Field) -> dict[str, str]:
    """Each text of a column of units, and its one spelling."""
    return {text: units.spelled(text) for text in field.filled if text.casefold() not in _AS_ABOVE}


def _units_in_other_cells(
    layout: Layout, notes: UnitNotes, of_units: list[Field], endpoints: list[Field]
) -> dict[int, dict[UnitSource, str]]:
    """By row, the place and the unit of each cell such as "value in nM" or "IC50 (nM)"."""
    found: dict[int, dict[UnitSource, str]] = {}
    for field in (f for f in layout.others if f not in of_units and not f.is_numeric):
        stated = {t: notes.stated_in_cell(field, t, field in endpoints) for t in field.filled}
        if any(stated.values()):
            layout.note_role("unit", field)
        for row, text in enumerate(field.texts):
            for unit in stated.get(text, []):
                found.setdefault(row, {})[UnitSource("column", field.title)] = unit
    for field in (f for f in layout.others if f.is_numeric and f.words & PRINTED_WORDS):
        values = next(iter(layout.values)).texts
        for row, (text, value) in enumerate(zip(field.texts, values, strict=True)):
            number, _, rest = text.partition(" ")
            if number == value and (printed := units.known_unit(rest)):
                layout.note_role("unit", field)
                found.setdefault(row, {})[UnitSource("column", field.title)] = printed
    return found


def _stated_in_row(
    entry: Entry, row: int, columns: dict[Field, dict[str, str]]
) -> dict[UnitSource, str]:
    """Each place in the row that gives a unit, and that unit."""
    stated = {
        UnitSource("column", field.title): spellings[field.texts[row]]
        for field, spellings in columns.items()
        if field.texts[row] in spellings
    }
    if isinstance(entry.value, Measurement) and entry.value.unit:
        stated[IN_CELL] = entry.value.unit
    return stated


def _stated_elsewhere(
    entry: Entry, columns: dict[Field, dict[str, str]], in_titles: list[str]
) -> dict[UnitSource, str]:
    """For a row that gives no unit. A blank means "as above" only if its column has one unit."""
    stated: dict[UnitSource, str] = {}
    for field, spellings in columns.items():
        for unit in spellings.values():
            if stated.setdefault(UnitSource("column", field.title), unit) != unit:
                entry.hold(
                    Code.UNCLEAR_UNIT,
                    f"the column {field.title!r} has several units, and none on this row; "
                    "fill it in, or put the column in lab.ignore",
                )
                return {}
    if stated or not in_titles:
        return stated
    if not all(units.are_same(in_titles[0], unit) for unit in in_titles):
        entry.hold(
            Code.CONFLICTING_UNITS,
            f"the notes around the table give both {in_titles[0]} and {in_titles[-1]}; "
            "put each value's unit in a column",
        )
    return {UnitSource("title"): in_titles[0]}


def _give_unit(entry: Entry, stated: dict[UnitSource, str]) -> None:
    if not stated or not isinstance(value := entry.value, Measurement):
        return
    (first_place, first), *rest = stated.items()
    for place, unit in rest:
        if not units.are_same(first, unit):
            entry.hold(
                Code.CONFLICTING_UNITS,
                f"{first_place} gives the unit {first}, but {place} gives {unit}; correct one, or "
                "put the wrong column in lab.ignore",
            )
            return
    entry.value, entry.unit_source = value._replace(unit=first), first_place
