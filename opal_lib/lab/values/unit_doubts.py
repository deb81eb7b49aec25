"""Hold values that would change if a unit or a scale elsewhere in the table were theirs."""

import re

from opal_lib.core.verdict_codes import Code
from opal_lib.lab.layout.fields import Field
from opal_lib.lab.layout.roles import Layout
from opal_lib.lab.values.cells import Measurement
from opal_lib.lab.values.entries import Entries, Entry
from opal_lib.lab.values.unit_notes import UnitNotes
from opal_lib.labels import units
from opal_lib.tables.cells import category

SCALE_NAMES = {"scale", "transform", "transformation"}
_MULTIPLIER_NAME = re.compile(r"(?i)multiplier|(scale|scaling|multiplication).?factor")


def lacks_unit(entry: Entry) -> bool:
    return isinstance(entry.value, Measurement) and not entry.value.unit


def _that_matter(found: list[str], place: str, conventions: dict[str, str]) -> set[str]:
    """Of the units in `place`, which may not be the label's, those that would change a value.

    Until the campaign has a unit, one that never changes does no harm.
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


def hold_if_column_matters(field: Field, entries: Entries, conventions: dict[str, str]) -> None:
    spellings = {text: units.spelled(text) for text in field.filled if units.is_unit(text)}
    doubtful = _that_matter(list(set(spellings.values())), field.title.casefold(), conventions)
    for row, text in enumerate(field.texts):
        for entry in filter(
            lacks_unit, entries.in_row(row) if spellings.get(text) in doubtful else []
        ):
            entry.hold(
                Code.UNCLEAR_UNIT,
                f"the unit {text} in the column {field.title!r} may be this value's or "
                f'another\'s; set lab.columns = {{ unit = "{field.title}" }}, or put the '
                "column in lab.ignore",
            )


def hold_if_title_matters(found: list[str], entries: Entries, conventions: dict[str, str]) -> None:
    if doubtful := _that_matter(found, "a title", conventions):
        for entry in filter(lacks_unit, entries.all()):
            entry.hold(
                Code.UNCLEAR_UNIT,
                f"a title or footnote mentions {min(doubtful)}, which may be this value's unit; "
                "put the unit in the header of the results' column, and send the file again",
            )


def hold_if_comment_matters(
    field: Field, layout: Layout, notes: UnitNotes, entries: Entries, campaign_unit: str | None
) -> None:
    mentioned = {text: notes.mentioned_in(text) for text in field.filled}
    for row, text in enumerate(field.texts):
        for entry in entries.in_row(row) if mentioned.get(text) else []:
            unit = isinstance(entry.value, Measurement) and (entry.value.unit or campaign_unit)
            if unit and _that_matter(mentioned[text], field.title, {"unit": unit}):
                layout.note_role("unit", field)
                entry.hold(
                    Code.CONFLICTING_UNITS,
                    f"the column {field.title!r} says {text[:40]!r}, but the value would count in "
                    f"{unit}; correct one, or put the column in lab.ignore",
                )


def hold_other_scales(field: Field, layout: Layout, entries: Entries) -> None:
    """A column may say that the number is a logarithm, or is still to be multiplied."""
    label = layout.design.label
    wants_logarithm = units.is_logarithmic(label.column) or units.is_logarithmic(label.unit or "")
    if _MULTIPLIER_NAME.fullmatch(field.heading):
        scales = {text for text in field.filled if category(text) != "1"}
    elif field.words & SCALE_NAMES and not wants_logarithm:
        scales = set(filter(units.is_logarithmic, field.filled))
    else:
        return
    layout.note_role("unit", field)
    for row, text in enumerate(field.texts):
        for entry in entries.in_row(row) if text in scales else []:
            entry.hold(
                Code.OTHER_SCALE,
                f"the column {field.title!r} says that the value is on the scale {text[:40]!r}; "
                "send the value itself, or put the column in lab.ignore",
            )
