"""Delimited text and JSON Lines, in the encodings that spreadsheets write."""

import codecs
import csv
import io
import json
import re
from collections.abc import Iterator
from itertools import islice, pairwise

from opal_lib.tables.cells import cell_text
from opal_lib.tables.collecting import Collector
from opal_lib.tables.numbers import NumberStyle
from opal_lib.tables.table import (
    HEADER_SEARCH_ROWS,
    BadRow,
    Limits,
    Table,
    UnreadableTable,
    Wanted,
    find_header,
)

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DELIMITERS = ",;\t|"
_LONGEST_LINE = 1_000_000
_MOST_LINES_IN_A_CELL = 100
_SPLIT_NUMBER = re.compile(r"\s*[<>]?[+-]?[0-9]+,[0-9][0-9.]*\s*")


def _encoding(data: bytes) -> str:
    for mark, name in _MARKS.items():
        if data.startswith(mark):
            return name
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for start in range(0, len(data), 1 << 20):
            decoder.decode(data[start : start + (1 << 20)], final=start + (1 << 20) >= len(data))
    except UnicodeDecodeError:
        # A few stray bytes do not make the rest of a UTF-8 file Windows-1252.
        sample = data[: 1 << 22].decode(errors="replace")
        stray = sample.count("\ufffd")
        accented = len(sample) - len(sample.encode("ascii", "ignore")) - stray
        return "utf-8" if accented > stray else "cp1252"
    return "utf-8"


def _lines(data: bytes, encoding: str, limits: Limits) -> Iterator[str]:
    stream = io.TextIOWrapper(io.BytesIO(data), encoding, errors="replace", newline=None)
    for number, line in enumerate(iter(lambda: stream.readline(_LONGEST_LINE), ""), start=1):
        if "\0" in line:
            raise UnreadableTable("is not a table in a format that can be read: it is not text.")
        if len(line) >= _LONGEST_LINE:
            raise UnreadableTable(f"has a line over the limit of {_LONGEST_LINE:,} characters.")
        limits.check_rows(number - HEADER_SEARCH_ROWS)
        yield line.rstrip("\x1a")  # the end-of-file mark of DOS


def _records(lines: Iterator[str], delimiter: str) -> Iterator[tuple[int, list[str] | str]]:
    """Each record's line number and cells, or its raw text if its quotes do not balance.

    Reading goes on from the line after a broken one, so a stray quote cannot swallow the rest.
    """
    number = 0
    ahead: list[str] = []

    def continuation() -> Iterator[str]:
        for index in range(_MOST_LINES_IN_A_CELL):
            if index == len(ahead):
                ahead.extend(islice(lines, 1))
            if index == len(ahead):
                return
            yield ahead[index]

    while line := ahead[0] if ahead else next(lines, ""):
        used, record = 1, line.rstrip("\n").split(delimiter)
        if '"' in line:
            ahead[:1] = [line]
            reader = csv.reader(
                continuation(), delimiter=delimiter, strict=True, skipinitialspace=True
            )
            try:
                record, used = next(reader), reader.line_num
            except csv.Error:
                record = _loosely(line, delimiter)
            cells = line.rstrip("\n").split(delimiter)
            if _has_ditto_mark(cells) and (
                used == 1 or ahead[1].count(delimiter) == len(cells) - 1
            ):
                record, used = cells, 1
        yield number + 1, record or line
        number += used
        del ahead[:used]


def _has_ditto_mark(cells: list[str]) -> bool:
    """A lone quotation mark means "as above". Read as CSV, it would swallow rows up to the next."""
    return len(cells) > 1 and [cell.strip() for cell in cells if '"' in cell] == ['"']


def _loosely(line: str, delimiter: str) -> list[str]:
    """The cells of a line whose quotes pair up but are followed by something, such as a space."""
    try:
        if line.count('"') % 2 == 0:
            return next(csv.reader([line.rstrip("\n")], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        pass
    return []


def read_text(data: bytes, wanted: Wanted, limits: Limits) -> Table:
    encoding = _encoding(data)
    head = list(islice(_lines(data, encoding, limits), 2 * HEADER_SEARCH_ROWS))
    if next((line.strip() for line in head if line.strip()), "").startswith("{"):
        return _read_json_lines(_lines(data, encoding, limits), wanted)
    options, seen = [], []
    for delimiter in _DELIMITERS:
        rows = [r if isinstance(r, list) else [] for _, r in _records(iter(head), delimiter)]
        seen += rows[:10]
        if (index := find_header(rows[:HEADER_SEARCH_ROWS], wanted)) is not None:
            width = len(rows[index])
            agreeing = sum(len(row) == width for row in rows[index:])
            options.append(((width > 1, agreeing, width), delimiter, index, rows))
    if not options:
        raise wanted.not_found(seen)
    _, delimiter, index, rows = max(options, key=lambda option: option[0])
    records = islice(_records(_lines(data, encoding, limits), delimiter), index + 1, None)
    table = _collect(records, rows[index:], wanted, delimiter)
    cells = (cell for row in rows[index + 1 :] for cell in row)
    table.decimal_hint = NumberStyle.of(cells, hint="," if delimiter == ";" else None).mark
    if delimiter == "," and table.decimal_hint == ",":
        table.decimal_hint = None  # such as "1,2" in a notes column
    return table


def _collect(
    records: Iterator[tuple[int, list[str] | str]],
    head: list[list[str]],
    wanted: Wanted,
    delimiter: str,
) -> Table:
    """`head` holds the header and the first rows."""
    rows, short = Collector(wanted), []
    rows.begin(head[0])
    # Some programs end every row but the header with delimiters.
    usual = min((len(row) for row in head[1:] if any(row) and len(row) >= len(head[0])), default=0)
    for line, record in records:
        if isinstance(record, str):
            rows.reject(line, record, "a quotation mark is never closed")
        elif not rows.is_data(record):
            continue
        elif (extra := record[len(rows.header) :]) and (
            any(map(cell_text, extra))
            or (delimiter == "," and len(record) > usual and _splits_a_number(record, rows))
        ):
            reason = (
                f"it has {len(record)} cells under a header of {len(rows.header)}; "
                f"a cell that holds {delimiter!r} must be in quotes"
            )
            rows.reject(line, delimiter.join(record), reason)
        else:
            if len(record) <= max(rows.positions.values(), default=0):
                short.append(line)
            rows.add(line, record)
    table = rows.table()
    table.short_lines = short
    return table


def _splits_a_number(record: list[str], rows: Collector) -> bool:
    """Whether two cells of a row that is too long could be one, as 1,234 and 0,75 are."""
    places = list(rows.positions.values())
    first = int(places[:1] == [0])  # an id is no number's first half
    pairs = pairwise(record[first : max(places, default=0) + 2])
    return any(_SPLIT_NUMBER.fullmatch(f"{whole},{part}") for whole, part in pairs)


def _read_json_lines(lines: Iterator[str], wanted: Wanted) -> Table:
    rows: list[dict[str, object]] = []
    numbers, bad = [], []
    keys: dict[str, None] = {}
    anywhere = Wanted(wanted.required[:1], (*wanted.required[1:], *wanted.optional))
    layouts: dict[tuple[str, ...], dict[str, int] | None] = {}
    for number, line in enumerate(lines, start=1):
        if not line.strip():
            continue
        try:
            record = json.loads(line)
            names, values = tuple(record), list(record.values())
        except (ValueError, TypeError, AttributeError, RecursionError):
            bad.append(BadRow(number, line.strip()[:200], "it is not one JSON object"))
            continue
        if names not in layouts:
            layouts[names] = anywhere.locate(names)
            keys |= dict.fromkeys(names)
        if (positions := layouts[names]) is None:
            bad.append(BadRow(number, line.strip()[:200], f"it has no {wanted.required[0]!r}"))
            continue
        scalars = [json.dumps(v) if isinstance(v, list | dict) else v for v in values]
        rows.append({name: scalars[position] for name, position in positions.items()})
        numbers.append(number)
    if not keys:
        raise UnreadableTable("is not JSON Lines: each line must hold one whole JSON object.")
    columns = dict.fromkeys(name for found in layouts.values() for name in found or {})
    if not set(wanted.required) <= set(columns):
        raise wanted.not_found([list(keys)])
    table = Table.of_lists({name: [row.get(name) for row in rows] for name in columns}, numbers)
    table.bad_rows = bad
    return table
