"""CSV and its relatives."""

import csv
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice

from opal_lib.tables.block import Contents
from opal_lib.tables.formats.grids import find_grids
from opal_lib.tables.numbers import NumberStyle
from opal_lib.tables.structure.collecting import collect_pieces
from opal_lib.tables.structure.headers import find_header
from opal_lib.tables.table import HEADER_SEARCH_ROWS, Scan, Wanted

_DELIMITERS = ",;\t|"
_MOST_LINES_IN_A_CELL = 100
_MOST_LINES_IN_A_TEXT, _LONGEST_CELL = 100_000, 10_000_000


def read_delimited(lines: Callable[[], Iterator[str]], scan: Scan) -> Contents:
    if scan.wanted.grids:
        return _read_grids(lines, scan)
    return next(delimited_pieces(lines, scan, None))


def _read_grids(lines: Callable[[], Iterator[str]], scan: Scan) -> Contents:
    for delimiter in _DELIMITERS:
        rows = list(_records(lines(), delimiter, scan.wanted))
        if grids := find_grids(rows, replace(scan), is_text=True):
            scan.count_rows(len(rows))
            cells = (str(cell) for grid in grids for one in grid.columns[1:] for cell in one.cells)
            hint = NumberStyle.of(cells, hint="," if delimiter == ";" else None).mark
            hint = None if delimiter == hint else hint
            return Contents([replace(grid, decimal_hint=hint) for grid in grids])
    raise scan.wanted.not_found([])


def delimited_pieces(
    lines: Callable[[], Iterator[str]], scan: Scan, size: int | None
) -> Iterator[Contents]:
    """About `size` rows at a time, or with no size, all of them."""
    delimiter, rows = _delimiter_and_first_rows(lines, scan.wanted)
    cells = (cell for row in rows for cell in row)
    hint = NumberStyle.of(cells, hint="," if delimiter == ";" else None).mark
    records = _records(lines(), delimiter, scan.wanted)
    for contents in collect_pieces(records, scan, delimiter, size):
        for block in contents.blocks:
            # Among commas, "1,2" is more likely a list in a notes column.
            block.decimal_hint = None if delimiter == hint else hint
        yield contents


def _delimiter_and_first_rows(
    lines: Callable[[], Iterator[str]], wanted: Wanted
) -> tuple[str, list[list[str]]]:
    """The delimiter that gives a header and the most rows of its width, and the rows under it."""
    head = list(islice(lines(), 2 * HEADER_SEARCH_ROWS))
    options, seen = [], []
    for delimiter in _DELIMITERS:
        records = list(_records(iter(head), delimiter, wanted))
        rows = [record if isinstance(record, list) else [] for _, record in records]
        seen += rows[:10]
        if (index := find_header(rows[:HEADER_SEARCH_ROWS], wanted)) is not None:
            width = len(rows[index])
            agreeing = sum(len(row) == width for row in rows[index:])
            # Below a header with a text column, another header may be a part of some text.
            has_text = bool(wanted.text_places(rows[index]))
            earliness = -records[index][0] if has_text else 0
            rank = (has_text, earliness, width > 1, agreeing, width)
            options.append((rank, delimiter, rows[index + 1 :]))
    if not options:
        raise wanted.not_found(seen)
    return max(options, key=lambda option: option[0])[1:]


def _records(
    lines: Iterator[str], delimiter: str, wanted: Wanted
) -> Iterator[tuple[int, list[str] | str]]:
    """Each record's line number and cells, or its raw text if its quotes do not balance.

    Reading goes on from the line after a broken one, so a stray quote cannot swallow the rest.
    In a text column, a quote that closes is never doubted, however much its text looks like rows.
    """
    csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_CELL))
    number, width, takes_texts = 0, 0, True
    ahead: list[str] = []
    text_places: set[int] = set()

    def continuation(is_text: bool) -> Iterator[str]:
        for index in range(_MOST_LINES_IN_A_TEXT):
            if index == _MOST_LINES_IN_A_CELL and not (
                takes_texts and (is_text or not _look_like_rows(ahead[1:index], delimiter, width))
            ):
                return
            if index == len(ahead):
                ahead.extend(islice(lines, 1))
            if index == len(ahead):
                return
            yield ahead[index]

    while line := ahead[0] if ahead else next(lines, ""):
        used, record = 1, line.rstrip("\n").split(delimiter)
        if '"' in line:
            ahead[:1], cells = [line], record
            is_text = bool(text_places) and _last_place(line, delimiter) in text_places
            reader = csv.reader(
                continuation(is_text), delimiter=delimiter, strict=True, skipinitialspace=True
            )
            try:
                record, used = next(reader), reader.line_num
            except csv.Error:
                record = _loosely(line, delimiter)
            is_doubted = not is_text and len(record) != width
            if reader.line_num > _MOST_LINES_IN_A_CELL and (used == 1 or is_doubted):
                # The quote was a stray. Looking this far ahead for every stray would be slow.
                record, used, takes_texts = _loosely(line, delimiter), 1, False
            if _has_lone_quote(cells) and (
                used == 1
                or (not is_text and _is_ditto(cells, ahead[1:used], delimiter, len(record), width))
            ):
                record, used = cells, 1
        if wanted.text_columns and number < HEADER_SEARCH_ROWS:
            text_places |= wanted.text_places(record)
        yield number + 1, record or line
        number, width = number + used, len(record) if len(record) > 1 else width
        del ahead[:used]


def _last_place(line: str, delimiter: str) -> int:
    """The column of a line's last cell, which is the one that may go on in the next line."""
    return len(next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))) - 1


def _look_like_rows(lines: list[str], delimiter: str, width: int) -> bool:
    """Whether these are more of the table, and not the lines of a long text in one cell."""
    counts = [line.count(delimiter) for line in lines if line.strip()]
    return width < 2 or 2 * counts.count(width - 1) > len(counts)


def _has_lone_quote(cells: list[str]) -> bool:
    return len(cells) > 1 and [cell.strip() for cell in cells if '"' in cell] == ['"']


def _is_ditto(cells: list[str], below: list[str], delimiter: str, length: int, width: int) -> bool:
    """Whether a lone quote means "as above", and does not open a text that starts with a delimiter.

    Read as CSV, a ditto mark would swallow the rows up to the next one.

    Args:
        cells: The quote's line, split at every delimiter.
        below: The further lines that its record takes up when it is read as CSV.
        delimiter: The table's.
        length: The number of cells in that record.
        width: The number of cells in the table's rows.
    """
    rows = [line.split(delimiter) for line in below if line.strip()]
    if len(rows[0]) != len(cells):
        return False
    if length != width:
        return True
    # As CSV it fits the table, so only a second ditto mark under the first speaks against that.
    place = [cell.strip() for cell in cells].index('"')
    return len(cells) == len(rows[-1]) == width and rows[-1][place].strip() == '"'


def _loosely(line: str, delimiter: str) -> list[str]:
    """The cells of a line whose quotes pair up but are followed by something, such as a space."""
    try:
        if line.count('"') % 2 == 0:
            return next(csv.reader([line.rstrip("\n")], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        pass
    return []
