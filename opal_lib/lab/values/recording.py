"""Make the record of a table that has been read: its shape, what was passed over, the doubts."""

import hashlib
import json
import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

from opal_lib.columns import cell_words, vocabulary
from opal_lib.columns.answers import restates
from opal_lib.columns.names import column_key
from opal_lib.core.errors import listed
from opal_lib.lab.layout.conditions import is_numbered_condition
from opal_lib.lab.layout.fields import FEW_VALUES, Field, normalised
from opal_lib.lab.layout.record import (
    LONGEST_NAME,
    MOST_COUNTED,
    MOST_LISTED,
    LayoutRecord,
    StatedUnit,
    shortened,
)
from opal_lib.lab.layout.roles import Layout
from opal_lib.lab.values.cells import Measurement
from opal_lib.lab.values.entries import Entry
from opal_lib.labels.base import Status

_CODE = re.compile(r"-?\d+( ?[^\W\d]+)?")  # a whole number, perhaps with a unit


class TableRead(NamedTuple):
    layout: Layout
    record: LayoutRecord
    entries: list[Entry]
    countable: dict[str, Field]  # the columns with few values, though these may not repeat


def recorded(layout: Layout, entries: list[Entry]) -> TableRead:
    """Call this before the measurements are converted, while they have the lab's own units."""

    def titles(fields: Collection[Field]) -> list[str]:
        return shortened(field.title for field in layout.fields if field in fields)

    countable = {f.title[:LONGEST_NAME]: f for f in layout.others if _is_countable(f, layout)}
    few = [(name, f) for name, f in countable.items() if _repeats(f, layout)][:MOST_COUNTED]
    kept_out = {name: fates for name, f in few if (fates := _kept_out(f, layout, entries))}
    stated = {
        (entry.value.unit, entry.unit_source): None
        for entry in entries
        if isinstance(entry.value, Measurement) and entry.value.unit
    }
    used = {layout.id, *layout.values}.union(*layout.roles.values())
    record = LayoutRecord(
        shape=_shape(layout),
        places=shortened(filter(None, [layout.block.place])),
        rows=len(layout.result_rows),
        id=layout.id.title[:LONGEST_NAME] if layout.id else None,
        values=titles(layout.values),
        units=[
            StatedUnit(unit=unit[:LONGEST_NAME], where=where, column=column[:LONGEST_NAME])
            for unit, (where, column) in list(stated)[:MOST_LISTED]
        ],
        roles={role: titles(fields) for role, fields in layout.roles.items() if titles(fields)},
        passed_over=titles({field for field in layout.fields if field not in used}),
        column_count=len(layout.fields),
        counts={name: dict(layout.tally(field)) for name, field in few},
        kept_out=kept_out,
        notes=shortened(layout.notes),
        doubts=list(_doubts(layout, dict(few), kept_out)),
        new_values={},
    )
    return TableRead(layout, record, entries, countable)


def _shape(layout: Layout) -> str:
    """Most roles are left out, as a column of flags or signs may be empty in some files."""

    def keys(fields: Collection[Field]) -> list[str]:
        return sorted(column_key(field.heading) for field in fields)

    parts = [
        keys(layout.fields),
        keys([layout.id] if layout.id else []),
        keys(layout.values),
        sorted(str(heading.unit) for heading in layout.values.values()),
        sorted(layout.units_in_notes),
        keys(layout.placed_elsewhere),
    ]
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:12]


def _is_countable(field: Field, layout: Layout) -> bool:
    """False for a measurement, for free text, and for a column that is understood in full."""
    if field in layout.signs_and_units or layout.is_listed(field) or field.is_incidental:
        return False
    tally = layout.tally(field)
    if field.is_numeric:
        are_codes = all(_CODE.fullmatch(value) for value in tally if value)
        if not (are_codes or is_numbered_condition(field)) or field.words & vocabulary.SPREAD:
            return False
    return len(tally) <= FEW_VALUES


def _repeats(field: Field, layout: Layout) -> bool:
    """Whether the values are kinds, and not one for each row. In two rows that cannot be told."""
    tally = layout.tally(field)
    if layout.has_role(field) or not any(tally):
        return True
    if field.is_numeric:
        return 2 * len(tally) <= tally.total()
    return tally.total() <= 2 or 3 * len(tally) <= 2 * tally.total()


def _kept_out(field: Field, layout: Layout, entries: list[Entry]) -> dict[str, str]:
    if not layout.has_role(field):
        return {}
    statuses: dict[str, set[Status]] = {}
    for entry in entries:
        if entry.row in layout.result_rows:
            statuses.setdefault(field.kinds[entry.row], set()).add(entry.status)
    return {
        value: "held" if Status.HELD in found else "failed"
        for value, found in statuses.items()
        if Status.VALUE not in found
    }


def _doubts(layout: Layout, few: dict[str, Field], kept_out: Collection[str]) -> Iterator[str]:
    if kept_out:
        yield f"rows are kept out by a guess about {listed(kept_out)}"
    unknown = [n for n, field in few.items() if n not in kept_out and _may_matter(field, layout)]
    remarks = (f for f in layout.others if f.is_comment and f.filled and not layout.is_listed(f))
    unknown += [field.title for field in remarks if field not in few.values()]
    if unknown:
        yield f"rows count whatever {listed(unknown)} may say"
    label = layout.design.label.column
    if rivals := [f.title for f in layout.passed_over if f.filled and restates(f.heading, label)]:
        yield f"{listed(rivals)} may be the label too"
    if len(layout.values) > 1 and not layout.design.lab_names("label"):
        yield "the label's columns are taken for replicates"
    if placed := sorted(field.title for field in layout.placed_elsewhere):
        yield f"{listed(placed)} may belong to the label or to another measurement"
    if (
        layout.formatting
        and layout.formatting not in few.values()
        and not layout.is_listed(layout.formatting)
    ):
        yield "some rows are formatted unlike the others"
    if layout.notes:
        yield "the notes may say more than was understood"


def _may_matter(field: Field, layout: Layout) -> bool:
    values = {normalised(value) for value in layout.tally(field)}
    if field in layout.roles.get("flag", ()) and field.is_yes_or_no:
        return False
    if field.is_numeric:
        return len(values) > 1
    plain = {"", *layout.label_subjects}
    return not all(value in plain or cell_words.PASS.fullmatch(value) for value in values)
