"""Give each value the unit that its table states: in a cell, a column, the header or a note.

A value is held if it would change under a unit that may be another measurement's.
"""

import re
from collections.abc import Iterator

from opal_lib.columns import cell_words, units, vocabulary
from opal_lib.columns.headings import bare_name, split_unit
from opal_lib.core.verdict_codes import Code
from opal_lib.lab.layout.fields import Field
from opal_lib.lab.layout.record import IN_CELL, UnitSource
from opal_lib.lab.layout.roles import Layout
from opal_lib.lab.layout.side_columns import units_of_label
from opal_lib.lab.values.cells import Measurement
from opal_lib.lab.values.entries import Entries, Entry
from opal_lib.labels.base import Status
from opal_lib.tables.cells import category, looks_numeric

_RESULT_WORDS = r"values?|results?|data|reported"
# A control's result, which a title or a comment may quote.
_CONTROL_WORDS = r"\bref\b|reference|control|standard(?! (type|value))"
# What may stand before and after "IC50 in nM", if that is to be a statement about every value.
_PLAIN_START = re.compile(rf"(?i)\W*((notes?|{vocabulary.UNIT})\W*)?(the )?|.*\ball ")
_PLAIN_END = re.compile(r"(?i)\W*(\(.*|, \D.*|unless\b.*)?")
_SCALE = re.compile(r"(?i)-? ?(log ?(10|2)?|ln)\b|[x×] ?10")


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
    ours, unclear = units_of_label(layout, fields)
    layout.note_role("unit", *ours, *unclear)
    notes = _UnitNotes(layout)
    in_titles, in_cells = notes.stated(), _units_in_other_cells(layout, notes, fields, endpoints)
    layout.units_in_notes = in_titles
    for value, own in layout.assign(ours, vocabulary.UNIT_ROLE, step=-1).items():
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
    if any(_lacks_unit(entry) for entry in entries.all()):
        for field in unclear:
            _hold_if_column_matters(field, entries, conventions)
        _hold_if_title_matters(notes.mentioned(), entries, conventions)
    for field in layout.others:
        _hold_other_scales(field, layout, entries)
        if field.is_comment:
            _hold_if_comment_matters(field, layout, notes, entries, conventions.get("unit"))


class _UnitNotes:
    """Reads the notes of one table."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        names = [split_unit(field.column.name)[0] for field in layout.values]
        names = [re.escape(name) for name in (*names, layout.design.label.column) if name]
        label = "|".join(names)
        self._statement = re.compile(
            rf"(?i)(?<!\w)(?P<name>{vocabulary.UNIT}|{_RESULT_WORDS}|concentrations|{label})"
            r"(?: values?| results?)?(?: (?:are|is|reported|given|expressed|shown))*"
            r"(?P<link> in | as | ?[:=,;(\[] ?| )[(\[]?(?=(?P<word>[^\s,;)\]]+))"
        )
        others = [split_unit(field.heading)[0] for field in layout.measurements]
        others = [re.escape(name) for name in others if len(name) > 1]
        self._about_another = re.compile(
            "|".join([vocabulary.CONDITION.pattern, _CONTROL_WORDS, *others]), re.I
        )

    def _said_in(self, text: str) -> Iterator[tuple[str, bool]]:
        """Each unit or scale that follows the label's name, and whether it is said plainly."""
        for sentence in re.split(r";|\. ", " ".join(text[:300].split())):
            for match in self._statement.finditer(sentence):
                before, after = sentence[: match.start("name")], sentence[match.end("word") :]
                if self._about_another.search(before) or looks_numeric(after.lstrip(")] :=,")):
                    continue  # another compound's or another measurement's
                word = match["word"].rstrip(".'")
                # "Data log" and "Results, h ERG" state nothing.
                is_clear = match["link"].strip() not in ("", ",", ";") or " are " in match[0]
                unit = units.known_unit(word)
                if unit and not units.may_be_initials(word) and (is_clear or len(word) > 1):
                    yield unit, bool(_PLAIN_START.fullmatch(before) and _PLAIN_END.fullmatch(after))
                elif not unit and _SCALE.match(word) and (is_clear or word[0] in "x×"):
                    yield word.partition("(")[0], True

    def stated_in(self, text: str) -> list[str]:
        """The units or scales that a text plainly gives for the label: "All values in nM"."""
        return [unit for unit, is_plain in self._said_in(text) if is_plain]

    def mentioned_in(self, text: str) -> list[str]:
        """The units that may be the label's, as in "Plate 2 (nM)" or "Imatinib IC50 in nM"."""
        named = [unit for unit, _ in self._said_in(text)]
        is_anothers = self._about_another.search(text[:300])
        return named + ([] if is_anothers else units.concentrations_in(text))

    def stated_in_cell(self, field: Field, text: str, is_endpoint: bool) -> list[str]:
        """The units that a cell of another column gives for the label in its row."""
        if field.is_comment or not field.heading:
            unit = None if len(text) < 2 or units.may_be_initials(text) else units.known_unit(text)
            # A lone "min" or "day" is more likely a word.
            found = [unit] if unit else self.stated_in(text)
            return [unit for unit in found if units.is_concentration(unit) or "/" in unit]
        name = bare_name(self._layout.design.label.column)
        names_label = len(name) > 1 and name in text.casefold()
        if is_endpoint or (
            names_label and not self._about_another.search(f"{field.heading} {text[:300]}")
        ):
            stem, unit = split_unit(text)  # as in "IC50 (nM)"
            return [unit] if unit and (is_endpoint or bare_name(stem).endswith(name)) else []
        return []

    def stated(self) -> list[str]:
        """The units that the table's titles and footnotes give for the label."""
        return list(dict.fromkeys(unit for text in self._notes() for unit in self.stated_in(text)))

    def mentioned(self) -> list[str]:
        """The units that the titles and footnotes only mention."""
        return list(dict.fromkeys(u for text in self._notes() for u in self.mentioned_in(text)))

    def _notes(self) -> list[str]:
        return [*self._layout.notes, self._layout.block.place]


def _awaits_unit(entry: Entry) -> bool:
    """A word whose unit is in label.words takes none from the table."""
    return isinstance(entry.value, Measurement) and not (entry.value.is_word and entry.value.unit)


def _units_of(field: Field) -> dict[str, str]:
    """Each text of a column of units, and its one spelling."""
    return {
        text: units.spelled(text)
        for text in field.filled
        if text.casefold() not in cell_words.AS_ABOVE
    }


def _units_in_other_cells(
    layout: Layout, notes: _UnitNotes, of_units: list[Field], endpoints: list[Field]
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
    for field in (f for f in layout.others if f.is_numeric and f.words & vocabulary.PRINTED):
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


def _lacks_unit(entry: Entry) -> bool:
    return isinstance(entry.value, Measurement) and not entry.value.unit


def _units_that_matter(found: list[str], place: str, conventions: dict[str, str]) -> set[str]:
    """The units in `place` that would change a value, if they turned out to be the label's.

    Until the campaign has a unit, a place that always gives the same unit does no harm.
    """
    if ours := conventions.get("unit"):
        return {
            unit for unit in found if units.are_alike(unit, ours) and not units.are_same(unit, ours)
        }
    if len(found) == 1 and units.are_same(
        conventions.setdefault(f"unit in {place}", found[0]), found[0]
    ):
        return set()
    return set(found)


def _hold_if_column_matters(field: Field, entries: Entries, conventions: dict[str, str]) -> None:
    spellings = {text: units.spelled(text) for text in field.filled if units.is_unit(text)}
    doubtful = _units_that_matter(
        list(set(spellings.values())), field.title.casefold(), conventions
    )
    for entry, text in entries.beside(field, {t for t in spellings if spellings[t] in doubtful}):
        if _lacks_unit(entry):
            entry.hold(
                Code.UNCLEAR_UNIT,
                f"the unit {text} in the column {field.title!r} may be this value's or "
                f'another\'s; set lab.columns = {{ unit = "{field.title}" }}, or put the '
                "column in lab.ignore",
            )


def _hold_if_title_matters(found: list[str], entries: Entries, conventions: dict[str, str]) -> None:
    if doubtful := _units_that_matter(found, "a title", conventions):
        for entry in filter(_lacks_unit, entries.all()):
            entry.hold(
                Code.UNCLEAR_UNIT,
                f"a title or footnote mentions {min(doubtful)}, which may be this value's unit; "
                "put the unit in the header of the results' column, and send the file again",
            )


def _hold_if_comment_matters(
    field: Field, layout: Layout, notes: _UnitNotes, entries: Entries, campaign_unit: str | None
) -> None:
    mentioned = {text: notes.mentioned_in(text) for text in field.filled}
    for entry, text in entries.beside(field, set(filter(mentioned.get, mentioned))):
        unit = isinstance(entry.value, Measurement) and (entry.value.unit or campaign_unit)
        if unit and _units_that_matter(mentioned[text], field.title, {"unit": unit}):
            layout.note_role("unit", field)
            entry.hold(
                Code.CONFLICTING_UNITS,
                f"the column {field.title!r} says {text[:40]!r}, but the value would count in "
                f"{unit}; correct one, or put the column in lab.ignore",
            )


def _hold_other_scales(field: Field, layout: Layout, entries: Entries) -> None:
    """A column may say that the number is a logarithm, or is still to be multiplied."""
    label = layout.design.label
    wants_logarithm = units.is_logarithmic(label.column) or units.is_logarithmic(label.unit or "")
    if vocabulary.MULTIPLIER.fullmatch(field.spaced):
        scales = {text for text in field.filled if category(text) != "1"}
    elif field.words & vocabulary.SCALES and not wants_logarithm:
        scales = set(filter(units.is_logarithmic, field.filled))
    else:
        return
    layout.note_role("unit", field)
    for entry, text in entries.beside(field, scales):
        entry.hold(
            Code.OTHER_SCALE,
            f"the column {field.title!r} says that the value is on the scale {text[:40]!r}; "
            "send the value itself, or put the column in lab.ignore",
        )
