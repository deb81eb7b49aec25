"""The sheets of any kind of workbook."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import NamedTuple

from opal_lib.tables.block import Contents
from opal_lib.tables.cells import HIDDEN, SheetRow, cell_text
from opal_lib.tables.formats.grids import find_grids
from opal_lib.tables.structure.collecting import collect
from opal_lib.tables.structure.headers import Row, texts
from opal_lib.tables.table import HEADER_SEARCH_ROWS, MissingColumns, Scan


class Merge(NamedTuple):
    """A merged range, counted from 0, without its end row and end column."""

    top: int
    bottom: int
    left: int
    right: int


@dataclass
class Sheet:
    title: str
    rows: Iterable[list[object]]
    merges: Sequence[Merge]


def row_of(cells: Iterable[tuple[object, str]], is_hidden: bool) -> SheetRow:
    """From each cell's value and look. The look of an ordinary cell is empty."""
    row, looks = SheetRow(), {}
    for place, (value, look) in enumerate(cells):
        row.append(value)
        if value is not None and (look or is_hidden):
            looks[place] = HIDDEN if is_hidden else look
    row.looks = looks
    return row


def read_sheets(sheets: Iterable[Sheet], scan: Scan) -> Contents:
    """The blocks of every sheet that has the wanted columns."""
    contents, wanted = Contents([]), scan.wanted
    seen: list[Row] = []
    for sheet in sheets:
        rows, place = _filled_rows(sheet, scan), f"sheet {sheet.title!r}"
        if wanted.grids:
            grids = find_grids(list(enumerate(rows, start=1)), scan, is_text=False)
            contents.blocks += [replace(grid, place=place) for grid in grids]
            continue
        head = list(islice(rows, HEADER_SEARCH_ROWS))
        seen += head[:10]
        try:
            found = collect(enumerate(chain(head, rows), start=1), scan)
        except MissingColumns as error:
            if any(wanted.places(name, texts(row)) for row in head for name in wanted.required):
                contents.notes.append(f"The {place} was not read: it {error}")
            continue
        for block in found.blocks:
            block.place = place
        contents.blocks += found.blocks
        contents.notes += [f"In the {place}: {note}" for note in found.notes]
    if not contents.blocks:
        raise wanted.not_found(seen)
    return contents


def _filled_rows(sheet: Sheet, scan: Scan) -> Iterator[list[object]]:
    """The rows, with a merged cell's value in each of the cells that it covers."""
    waiting = sorted(sheet.merges, reverse=True)
    active: list[tuple[Merge, object]] = []
    for index, row in enumerate(sheet.rows):
        scan.limits.check_rows(index - 50_000)  # a sheet can be padded to row 1,048,576
        while waiting and waiting[-1].top <= index:
            merge = waiting.pop()
            if merge.left < len(row) and cell_text(row[merge.left]):
                active.append((merge, row[merge.left]))
        if active := [(merge, value) for merge, value in active if index < merge.bottom]:
            scan.count_cells(sum(merge.right - merge.left for merge, _ in active))
            row = _filled(row, index, active)
        scan.count_cells(len(row))
        yield row


def _filled(cells: list[object], index: int, active: list[tuple[Merge, object]]) -> SheetRow:
    row, copies = SheetRow(cells), set()
    row.looks = cells.looks if isinstance(cells, SheetRow) else {}
    for merge, value in active:
        row += [None] * (merge.right - len(row))
        for k in range(merge.left + (index == merge.top), merge.right):
            row[k] = value
            copies.add(k)
    row.copies = frozenset(copies)
    return row
