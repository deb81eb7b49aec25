"""Excel workbooks and Parquet files."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from opal_lib.tables.cells import cell_text
from opal_lib.tables.table import (
    HEADER_SEARCH_ROWS,
    RESULT_LIMITS,
    Limits,
    Table,
    UnreadableTable,
    Wanted,
    find_header,
)


def _cell_value(cell: Any) -> object:
    value = cell.value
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


def read_workbook(data: bytes, wanted: Wanted, limits: Limits) -> Table:
    """The rows of every visible sheet that has the wanted columns."""
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise UnreadableTable("is a zip archive but not an .xlsx workbook. Use .xlsx or CSV.")
        limits.check_unpacked(sum(entry.file_size for entry in archive.infolist()))
    records: list[dict[str, object]] = []
    columns: dict[str, None] = {}
    lines, seen = [], []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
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
                if any(map(cell_text, row)) and row != head[index]:
                    records.append({name: row[k] for name, k in positions.items() if k < len(row)})
                    lines.append(line)
            limits.check_rows(len(lines))
    if not columns:
        raise wanted.not_found(seen)
    return Table.of_lists({name: [r.get(name) for r in records] for name in columns}, lines)


def read_parquet(data: bytes, wanted: Wanted, limits: Limits) -> Table:
    file = pq.ParquetFile(pa.BufferReader(data))
    names, metadata = file.schema_arrow.names, file.metadata
    if (positions := wanted.locate(names)) is None:
        raise wanted.not_found([names])
    limits.check_rows(metadata.num_rows)
    groups = range(metadata.num_row_groups)
    limits.check_unpacked(sum(metadata.row_group(k).total_byte_size for k in groups))
    if limits is RESULT_LIMITS:
        _check_repeated_text(data, [names[k] for k in positions.values()], limits)

    def column(name: str) -> pd.Series:
        try:
            values = file.read([names[positions[name]]], use_threads=False).column(0)
            if pa.types.is_dictionary(values.type):
                values = values.cast(values.type.value_type)
            if pa.types.is_nested(values.type):
                raise ValueError("it holds lists or records")
            # Whole numbers with gaps would otherwise become floats, and long ids lose digits.
            return values.to_pandas(integer_object_nulls=True)
        except (pa.ArrowException, OSError, ValueError, OverflowError) as error:
            raise UnreadableTable(f"Parquet column {name!r} cannot be read: {error}") from error

    return Table(list(positions), column, range(1, metadata.num_rows + 1))


def _check_repeated_text(data: bytes, names: list[str], limits: Limits) -> None:
    """Parquet stores a repeated text once, so its declared size can hide a huge column."""
    file = pq.ParquetFile(pa.BufferReader(data), read_dictionary=names)
    if any(pa.types.is_nested(file.schema_arrow.field(name).type) for name in names):
        raise UnreadableTable("holds lists or records where single values are expected.")
    size = 0
    for column in file.read(names).columns:
        for chunk in column.chunks if pa.types.is_dictionary(column.type) else []:
            size += pc.sum(pc.binary_length(chunk.dictionary).take(chunk.indices)).as_py() or 0
    limits.check_unpacked(size)
