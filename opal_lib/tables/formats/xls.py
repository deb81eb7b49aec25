"""Excel's older .xls workbooks."""

import io
from collections.abc import Iterator
from typing import Any

from opal_lib.tables.block import Contents
from opal_lib.tables.cells import Formula
from opal_lib.tables.formats.number_formats import shows_a_number, with_format
from opal_lib.tables.formats.sheets import Merge, Sheet, read_sheets
from opal_lib.tables.table import ENCRYPTED, NotATable, Scan, UnreadableTable


def read_xls(data: bytes, scan: Scan) -> Contents:
    import xlrd

    # An .xlsx workbook with a password is kept in the same container as an .xls one.
    if "EncryptedPackage".encode("utf-16-le") in data:
        raise UnreadableTable(ENCRYPTED)
    try:
        book = xlrd.open_workbook(
            file_contents=data,
            formatting_info=True,
            on_demand=True,
            ragged_rows=True,
            logfile=io.StringIO(),
        )
    except xlrd.XLRDError as error:
        if "encrypted" in str(error):
            raise UnreadableTable(ENCRYPTED) from None
        if "Can't find workbook" in str(error):
            raise NotATable("is not a workbook. Save the table as .xlsx or CSV.") from None
        raise
    sheets = (book.sheet_by_index(k) for k in range(book.nsheets))
    visible = (
        Sheet(sheet.name, _rows(sheet), [Merge(*merge) for merge in sheet.merged_cells])
        for sheet in sheets
        if not sheet.visibility
    )
    return read_sheets(visible, scan)


def _rows(sheet: Any) -> Iterator[list[object]]:
    for index in range(sheet.nrows):
        yield [_value(cell, sheet.book) for cell in sheet.row(index)]


def _value(cell: Any, book: Any) -> object:
    import xlrd

    kind, value = cell.ctype, cell.value
    if kind in (xlrd.XL_CELL_EMPTY, xlrd.XL_CELL_BLANK):
        return None
    if kind == xlrd.XL_CELL_ERROR:
        return xlrd.error_text_from_code.get(value, "#ERROR")
    if kind == xlrd.XL_CELL_BOOLEAN:
        return bool(value)
    # xlwt, unlike a spreadsheet, names no author, and stores an empty text as each formula's value.
    if value == "" and not book.user_name:
        return Formula("=")
    known = book.format_map.get(book.xf_list[cell.xf_index].format_key)
    code = (known and known.format_str) or ""
    if kind == xlrd.XL_CELL_DATE and not shows_a_number(code):
        try:
            return xlrd.xldate_as_datetime(value, book.datemode)
        except (OverflowError, ValueError):
            return "#VALUE!"
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        value = int(value)
    return with_format(value, code or "General")
