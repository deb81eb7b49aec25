"""Excel's older .xls workbooks."""

import io
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

from opal_lib.tables.block import Contents
from opal_lib.tables.cells import STRUCK_OUT, Formula, superscript
from opal_lib.tables.formats.number_formats import shows_a_number, with_format
from opal_lib.tables.formats.sheets import Merge, Sheet, read_sheets, row_of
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
        runs = (sheet.rich_text_runlist_map.get((index, k)) for k in range(sheet.row_len(index)))
        cells = (_cell(*pair, sheet.book) for pair in zip(sheet.row(index), runs, strict=True))
        yield row_of(cells, index in sheet.rowinfo_map and bool(sheet.rowinfo_map[index].hidden))


def _cell(cell: Any, runs: list[tuple[int, int]] | None, book: Any) -> tuple[object, str]:
    """The cell's value and look. Each of `runs` is where a font begins, and that font's number."""
    style = book.xf_list[cell.xf_index]
    font = book.font_list[style.font_index]
    is_struck_out = font.struck_out
    if runs:
        text, cell.value = cell.value, cell.value[: runs[0][0]]
        for (start, number), (end, _) in pairwise([*runs, (len(text), 0)]):
            own, part = book.font_list[number], text[start:end]
            cell.value = superscript(cell.value, part) if own.escapement == 1 else cell.value + part
            is_struck_out |= own.struck_out
    looks = ["bold"] * (font.weight > 400) + ["italic"] * font.italic
    if (colour := book.colour_map.get(font.colour_index)) not in (None, (0, 0, 0)):
        looks.append(str(colour))
    ground = book.colour_map.get(style.background.pattern_colour_index)
    if style.background.fill_pattern and ground not in (None, (255, 255, 255)):
        looks.append(f"on {ground}")
    return _value(cell, book), STRUCK_OUT if is_struck_out else " ".join(looks)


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
