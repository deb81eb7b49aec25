"""Read a table's results: each value, with everything beside it that bears on its meaning."""

from collections.abc import Sequence
from itertools import pairwise

from opal_lib.columns.headings import Heading, describe
from opal_lib.config.schema import LabelDesign
from opal_lib.core.verdict_codes import Code
from opal_lib.lab.layout.fields import Field
from opal_lib.lab.layout.roles import Layout
from opal_lib.lab.layout.side_columns import side_columns
from opal_lib.lab.values import contradictions, endpoints, flags, signs, stated_units
from opal_lib.lab.values.cells import read_cells
from opal_lib.lab.values.entries import Entries, Entry
from opal_lib.labels.base import Status, held
from opal_lib.tables.cells import shown


def entries_of_cells(
    ids: Sequence[object], cells: Sequence[object], design: LabelDesign
) -> list[Entry]:
    """Results that come with no table around them."""
    values = read_cells(cells, design.label)
    rows = enumerate(zip(ids, cells, values, strict=True), start=1)
    return [Entry(line, row_id, shown(cell)[:200], value) for line, (row_id, cell, value) in rows]


def entries_of_table(
    layout: Layout, conventions: dict[str, str], from_lab: bool = True
) -> list[Entry]:
    """The results in one table.

    Args:
        layout: The table. The role of each column that bears on a value is noted in it.
        conventions: What earlier tables have settled, such as the endpoint. This adds to it.
        from_lab: False for a pool or pilot data, whose columns are about many things. Only signs,
            units and the columns in lab.accept count there.
    """
    entries = Entries({field: _column_entries(layout, field) for field in layout.values})
    beside = side_columns(layout, from_lab)
    endpoints.keep_own_rows(layout, entries, beside.label_names)
    for field in beside.endpoints:
        endpoints.apply_endpoint(layout, entries, field, conventions)
    for field in beside.limit_flags:
        signs.apply_limit_flag(entries, field)
    flags.apply_flags(layout, entries, beside.rest, conventions)
    if layout.design.label.is_measured:
        signs.apply_signs(layout, entries, beside.signs)
        signs.apply_remarks(layout, entries, [f for f in beside.rest if not layout.is_listed(f)])
        naming = beside.endpoints + beside.label_names
        stated_units.apply_units(layout, entries, beside.units, naming, conventions)
    if from_lab:
        contradictions.hold_contradicted(layout, entries, conventions.get("unit"))
        signs.hold_not_detected(layout, entries)
        _hold_beside_unnamed_numbers(layout, entries)
        _hold_above_missing_ids(layout, entries)
        _name_annotators(layout, entries)
    return entries.all()


def _column_entries(layout: Layout, field: Field) -> list[Entry | None]:
    block, column = layout.block, field.column
    ids = layout.id.column.cells if layout.id else [None] * len(block.lines)
    values = read_cells(column.cells, layout.design.label, block.decimal_hint)
    entries: list[Entry | None] = []
    for row, (line, text) in enumerate(zip(block.lines, field.texts, strict=True)):
        entry = Entry(line, ids[row], text[:200], values[row], row)
        others = [f.texts[row] for f in layout.values if row not in f.column.merged]
        if row in column.merged and entry.status is not Status.EMPTY:
            if any(others) or ids[row] == ids[row - 1]:
                entries.append(None)  # one cell across several rows or columns is one result
                continue
            entry.hold(
                Code.MERGED_CELL,
                f"the cell in the column {field.title!r} is merged with another id's; give each "
                "id a cell of its own",
            )
        elif not text and (any(others) or field is not next(iter(layout.values))):
            entries.append(None)  # fewer replicates than columns
            continue
        if "\ufffd" in text and column.uncertain_text:
            entry.value = held(
                Code.UNKNOWN_ENCODING,
                f"the text in the column {field.title!r} is in an unknown code page; "
                "set lab.encoding, or save the file as UTF-8",
            )
        entries.append(entry)
    return entries


def _hold_beside_unnamed_numbers(layout: Layout, entries: Entries) -> None:
    """A header that was merged over its replicates is left with only the first, once it is CSV."""
    after = max(field.position for field in layout.values) + 1
    field = next((field for field in layout.others if field.position == after), None)
    if not (field and field.is_numeric and layout.design.label.is_measured):
        return
    is_unnamed = not (field.heading or field.is_incidental)
    is_second = (
        describe(field.heading, Heading()) == Heading(replicate="2") and "2" in field.heading
    )
    if (is_unnamed or (is_second and not field.is_r_squared)) and not layout.is_listed(field):
        for entry, _ in entries.beside(field, set(field.texts) - {""}):
            entry.hold(
                Code.MAYBE_REPLICATE,
                f"the numbers in {field.title!r} may be replicates; list that column beside "
                "the label's in lab.columns, or put it in lab.ignore",
            )


def _hold_above_missing_ids(layout: Layout, entries: Entries) -> None:
    """An id that was merged down its replicates is left on only the first, once it is CSV."""
    if layout.id is None or layout.design.label.replicates == "conflict":
        return
    ids, rows = layout.id.texts, range(len(layout.block.lines))
    has_value = [any(entry.text for entry in entries.in_row(row)) for row in rows]
    above = [
        row for row, below in pairwise(rows) if ids[row] and not ids[below] and has_value[below]
    ]
    # A single such row at the end is more likely a total.
    for row in above if above != [len(ids) - 2] else []:
        for entry in entries.in_row(row):
            entry.hold(
                Code.MAYBE_REPLICATE,
                f"the next row has a result but nothing in the column {layout.id.title!r}, so it "
                "may be a replicate; give every row its id",
            )


def _name_annotators(layout: Layout, entries: Entries) -> None:
    """Only the rule "majority" tells annotators apart."""
    if layout.design.label.replicates == "majority" and (field := layout.annotator):
        layout.note_role("annotator", field)
        for entry, text in entries.beside(field, set(field.texts)):
            entry.annotator = text[:100]
