"""Excel's .xlsx workbooks."""

import io
import re
import zipfile
from collections.abc import Iterator
from typing import Any

from opal_lib.core.quiet import without_warnings
from opal_lib.tables.block import Contents
from opal_lib.tables.cells import FormattedNumber, Formula
from opal_lib.tables.formats.number_formats import shows_a_number, with_format
from opal_lib.tables.formats.sheets import Merge, Sheet, read_sheets
from opal_lib.tables.table import Scan, UnreadableTable

# Programs that write formulas without computing them leave this mark, and a blank or a 0 as each
# value. openpyxl reports the mark as set where it is absent, so the file's own text is searched.
_NOT_CALCULATED = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")
_MERGE = re.compile(rb"""mergeCell\s+ref=["']([$A-Z0-9]+:[$A-Z0-9]+)["']""")
_RULE = re.compile(rb"""cfRule\s[^>]{0,300}?dxfId=["']([0-9]+)["']""")
_LAST_COLUMN = 16_384


def read_xlsx(data: bytes, scan: Scan) -> Contents:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        calculated = not _NOT_CALCULATED.search(archive.read("xl/workbook.xml"))
    with without_warnings():
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=calculated)
        _keep_numbers_from_becoming_dates(book)
        visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        contents = read_sheets((Sheet(s.title, _rows(s), _merges(s)) for s in visible), scan)
    if scan.every_column:
        places = {block.place for block in contents.blocks}
        for sheet in visible:
            if f"sheet {sheet.title!r}" in places:
                _refuse_conditional_formats(sheet)
    return contents


def _keep_numbers_from_becoming_dates(book: Any) -> None:
    """openpyxl takes any format with a bare m, d or s, such as `0.0 mM`, for a date."""
    from openpyxl.styles.numbers import BUILTIN_FORMATS_MAX_SIZE

    for style in list(book._date_formats):
        custom = book._cell_styles[style].numFmtId - BUILTIN_FORMATS_MAX_SIZE
        if custom >= 0 and shows_a_number(book._number_formats[custom]):
            book._date_formats.discard(style)


def _refuse_conditional_formats(sheet: Any) -> None:
    """Which cells such a format applies to depends on formulas, which are not calculated here."""
    codes = {
        number: style.numFmt.formatCode
        for number, style in enumerate(sheet.parent._differential_styles.styles)
        if style.numFmt
        and shows_a_number(style.numFmt.formatCode)
        and isinstance(with_format(1, style.numFmt.formatCode), FormattedNumber)
    }
    for number in map(int, _found(_RULE, sheet) if codes else ()):
        if number in codes:
            raise UnreadableTable(
                f"has the conditional number format {codes[number]!r} in the sheet "
                f"{sheet.title!r}, which may change what a value means. Write the unit or sign "
                "in the cells, or save the sheet as CSV."
            )


def _rows(sheet: Any) -> Iterator[list[object]]:
    sheet.reset_dimensions()  # writers often declare a wrong size
    for row in sheet.iter_rows():
        yield [_value(cell) for cell in row]


def _value(cell: Any) -> object:
    value = cell.value
    if cell.data_type == "f":
        return Formula(getattr(value, "text", value))
    if value is None or cell.data_type == "e":
        return value
    return with_format(value, cell.number_format)


def _merges(sheet: Any) -> list[Merge]:
    """They are listed after the rows, and openpyxl's streaming reader does not give them."""
    from openpyxl.utils.cell import range_boundaries

    return [
        Merge(top - 1, bottom, left - 1, min(right, _LAST_COLUMN))
        for left, top, right, bottom in map(range_boundaries, _found(_MERGE, sheet))
        if left and top and right and bottom
    ]


def _found(pattern: re.Pattern[bytes], sheet: Any) -> set[str]:
    """Search a sheet's XML in pieces that overlap, so that every short tag is whole in one."""
    found, tail = set(), b""
    with sheet._get_source() as stream:
        while piece := stream.read(1 << 20):
            found |= {match.decode() for match in pattern.findall(tail + piece)}
            tail = piece[-500:]
    return found
