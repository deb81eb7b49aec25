"""Excel workbooks."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice
from typing import Any

from opal_lib.tables.cells import cell_text
from opal_lib.tables.table import (
    HEADER_SEARCH_ROWS,
    BadRow,
    Limits,
    Table,
    UnreadableTable,
    Wanted,
    find_header,
)

# Programs that write formulas without computing them leave this mark, and a blank or a 0 as each
# value. openpyxl reports the mark as set where it is absent, so the file's own text is searched.
_NOT_CALCULATED = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")
_FORMULA_REASON = (
    "it has a formula that was never calculated; open the workbook in a spreadsheet and save it, "
    "or write the value itself"
)


class _Formula(str):
    """A formula's text, in place of a value that the workbook does not hold."""


def _cell_value(cell: Any) -> object:
    value = cell.value
    if cell.data_type == "f":
        return _Formula(getattr(value, "text", value))
    # A whole number formatted as 000 is shown, and meant, with its leading zeros.
    if type(value) is int and len(cell.number_format) > 1 and set(cell.number_format) == {"0"}:
        return str(value).zfill(len(cell.number_format))
    return value


def _sheet_rows(sheet: Any, limits: Limits) -> Iterator[list[object]]:
    sheet.reset_dimensions()  # writers often declare a wrong size
    cells = 0
    for number, row in enumerate(sheet.iter_rows(), start=1):
        cells += len(row)
        limits.check_rows(number - 50_000)  # a sheet can be padded to its last row, 1,048,576
        limits.check_unpacked(8 * cells)
        yield [_cell_value(cell) for cell in row]


def _visible_sheets(data: bytes, limits: Limits) -> list[Any]:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise UnreadableTable("is a zip archive but not an .xlsx workbook. Use .xlsx or CSV.")
        limits.check_unpacked(sum(entry.file_size for entry in archive.infolist()))
        calculated = not _NOT_CALCULATED.search(archive.read("xl/workbook.xml"))
    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=calculated)
    return [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]


def read_workbook(data: bytes, wanted: Wanted, limits: Limits) -> Table:
    """The rows of every visible sheet that has the wanted columns."""
    records: list[dict[str, object]] = []
    columns: dict[str, None] = {}
    lines, bad, seen = [], [], []
    with warnings.catch_warnings(action="ignore"):
        sheets = _visible_sheets(data, limits)
        if not wanted.required:  # the table, and not a cover note
            sheets = sorted(sheets, key=lambda s: -sum(1 for _ in _sheet_rows(s, limits)))[:1]
        for sheet in sheets:
            rows = _sheet_rows(sheet, limits)
            head = list(islice(rows, HEADER_SEARCH_ROWS))
            seen += head[:10]
            if (index := find_header(head, wanted)) is None:
                continue
            positions = wanted.locate(head[index]) or {}
            columns |= dict.fromkeys(positions)
            for line, row in enumerate(chain(head[index + 1 :], rows), start=index + 2):
                record = {name: row[k] for name, k in positions.items() if k < len(row)}
                formulas = [cell for cell in record.values() if isinstance(cell, _Formula)]
                if formulas and wanted.required:
                    bad.append(BadRow(line, formulas[0][:200], _FORMULA_REASON))
                elif any(map(cell_text, row)) and row != head[index]:
                    records.append(record)
                    lines.append(line)
            limits.check_rows(len(lines) + len(bad))
    if not columns:
        raise wanted.not_found(seen)
    table = Table.of_lists({name: [r.get(name) for r in records] for name in columns}, lines)
    return replace(table, bad_rows=bad)
