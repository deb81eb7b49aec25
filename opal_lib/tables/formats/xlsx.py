"""Excel's .xlsx workbooks.

openpyxl finds the sheets and parses each cell. The styles and the texts are read here, since it
refuses a workbook for any flaw in a style, and drops superscripts when it streams a sheet.
"""

import io
import re
import zipfile
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

from defusedxml.ElementTree import fromstring, iterparse

from opal_lib.core.quiet import without_warnings
from opal_lib.tables.block import Contents
from opal_lib.tables.cells import STRUCK_OUT, FormattedNumber, Formula, superscript
from opal_lib.tables.formats.number_formats import shows_a_number, with_format
from opal_lib.tables.formats.sheets import Merge, Sheet, read_sheets, row_of
from opal_lib.tables.table import Scan, UnreadableTable

# Programs that write formulas without computing them leave this mark, and a blank or a 0 as each
# value. openpyxl reports the mark as set where it is absent, so the file's own text is searched.
_NOT_CALCULATED = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")
_MERGE = re.compile(rb"""mergeCell\s+ref=["']([$A-Z0-9]+:[$A-Z0-9]+)["']""")
_RULE = re.compile(rb"""cfRule\s[^>]{0,300}?dxfId=["']([0-9]+)["']""")
_ESCAPE = re.compile(r"_x([0-9A-Fa-f]{4})_")
_MAIN = "{http://schemas.openxmlformats.org/spreadsheetml/2006/main}"
_LAST_COLUMN = 16_384
# Black text and a white ground, as an RGB value, a theme's colour or an index.
_PLAIN_TEXT = {"rgb 000000", "theme 1", "indexed 8", "indexed 64", ""}
_PLAIN_GROUND = {"rgb FFFFFF", "theme 0", "indexed 9", "indexed 65", ""}


class _Style(NamedTuple):
    number_format: str = "General"
    look: str = ""


class _Text(NamedTuple):
    content: str
    is_struck_out: bool  # in whole or in part


def read_xlsx(data: bytes, scan: Scan) -> Contents:
    with without_warnings():
        book = _Workbook(data)
        sheets = (Sheet(n, book.rows(path), book.merges(path)) for n, path in book.sheets.items())
        contents = read_sheets(sheets, scan)
    places = {block.place for block in contents.blocks} if scan.every_column else set()
    for name in book.sheets:
        if f"sheet {name!r}" in places:
            book.refuse_conditional_formats(name)
    return contents


class _Workbook:
    def __init__(self, data: bytes) -> None:
        from openpyxl.reader.excel import ExcelReader
        from openpyxl.xml.constants import ARC_STYLE, SHARED_STRINGS

        reader: Any = ExcelReader(io.BytesIO(data), read_only=True, keep_links=False)
        reader.read_manifest()
        reader.read_workbook()
        self._archive: zipfile.ZipFile = reader.archive
        self._epoch, parts = reader.wb.epoch, reader.valid_files
        self._is_calculated = not _NOT_CALCULATED.search(self._archive.read("xl/workbook.xml"))
        self.sheets: dict[str, str] = {
            sheet.name: link.target
            for sheet, link in reader.parser.find_sheets()
            if sheet.state == "visible" and link.target in parts and "chartsheet" not in link.Type
        }
        self._stylesheet = fromstring(
            self._archive.read(ARC_STYLE) if ARC_STYLE in parts else "<a/>"
        )
        self._styles = dict(enumerate(_styles(self._stylesheet)))
        shared = reader.package.find(SHARED_STRINGS)
        self._texts = list(map(_text, self._elements(shared.PartName[1:], "si"))) if shared else []

    def _elements(self, path: str, tag: str) -> Iterator[Element]:
        with self._archive.open(path) as stream:
            for _, element in iterparse(stream):
                if element.tag == _MAIN + tag:
                    yield element
                    element.clear()

    def rows(self, path: str) -> Iterator[list[object]]:
        from openpyxl.styles.numbers import is_date_format, is_timedelta_format
        from openpyxl.worksheet._reader import WorkSheetParser

        # openpyxl takes any format with a bare m, d or s, such as `0.0 mM`, for a date.
        codes = {number: style.number_format for number, style in self._styles.items()}
        dates = {
            k for k, code in codes.items() if is_date_format(code) and not shows_a_number(code)
        }
        durations = {k for k in dates if is_timedelta_format(codes[k])}
        parser: Any = WorkSheetParser(None, self._texts, True, self._epoch, dates, durations)
        count = 0
        for element in self._elements(path, "row"):
            number = int(float(element.get("r", count + 1)))
            yield from ([] for _ in range(count + 1, number))
            if number > count:
                count, parser.col_counter = number, 0
                cells = dict(map(partial(self._cell, parser), element.findall(_MAIN + "c")))
                places = range(1, min(max(cells, default=0), _LAST_COLUMN) + 1)
                is_hidden = element.get("hidden") in ("1", "true")
                yield row_of((cells.get(k, (None, "")) for k in places), is_hidden)

    def _cell(self, parser: Any, element: Element) -> tuple[int, tuple[object, str]]:
        """The cell's column, and its value and look."""
        if (inline := element.find(_MAIN + "is")) is not None:
            element.remove(inline)
        cell = parser.parse_cell(element)
        code, look = self._styles.get(cell["style_id"], _Style())
        value = cell["value"] if inline is None else _text(inline)
        if isinstance(value, _Text):
            look, value = STRUCK_OUT if value.is_struck_out else look, value.content
        if (formula := element.find(_MAIN + "f")) is not None:
            # A formula that gives an empty text has a type, and one that never ran has none.
            has_value = value is not None or element.get("t") == "str"
            if not (self._is_calculated and has_value):
                return cell["column"], (Formula(f"={formula.text or ''}"), look)
        is_plain = value is None or cell["data_type"] == "e"
        return cell["column"], (value if is_plain else with_format(value, code), look)

    def merges(self, path: str) -> list[Merge]:
        """They are listed after the rows, but are needed before them."""
        from openpyxl.utils.cell import range_boundaries

        return [
            Merge(top - 1, bottom, left - 1, min(right, _LAST_COLUMN))
            for left, top, right, bottom in map(range_boundaries, self._found(_MERGE, path))
            if left and top and right and bottom
        ]

    def refuse_conditional_formats(self, name: str) -> None:
        """Which cells such a format applies to depends on formulas, which are not run here."""
        codes = {
            number: code
            for number, style in enumerate(self._stylesheet.findall("{*}dxfs/{*}dxf"))
            if shows_a_number(code := _setting(style, "numFmt", "formatCode") or "General")
            and isinstance(with_format(1, code), FormattedNumber)
        }
        for number in map(int, self._found(_RULE, self.sheets[name]) if codes else ()):
            if number in codes:
                raise UnreadableTable(
                    f"has the conditional number format {codes[number]!r} in the sheet "
                    f"{name!r}, which may change what a value means. Write the unit or sign "
                    "in the cells, or save the sheet as CSV."
                )

    def _found(self, pattern: re.Pattern[bytes], path: str) -> set[str]:
        """Search a sheet's XML in pieces that overlap, so that every short tag is whole in one."""
        found, tail = set(), b""
        with self._archive.open(path) as stream:
            while piece := stream.read(1 << 20):
                found |= {match.decode() for match in pattern.findall(tail + piece)}
                tail = piece[-500:]
        return found


def _setting(parent: Element, tag: str, attribute: str = "val") -> str | None:
    """None if the tag is absent or switched off. A tag with no value is switched on."""
    found = parent.find(f".//{{*}}{tag}")
    value = None if found is None else found.get(attribute, "")
    return None if value in ("0", "false", "none") else value


def _colour(parent: Element, tag: str) -> str:
    found = parent.find(f".//{{*}}{tag}")
    given = {} if found is None else found.attrib
    parts = (
        f"{k} {given[k][-6:].upper()}" for k in ("rgb", "theme", "indexed", "tint") if k in given
    )
    return " ".join(parts)


def _styles(stylesheet: Element) -> Iterator[_Style]:
    from openpyxl.styles.numbers import BUILTIN_FORMATS

    def by_number(tag: str) -> dict[str, Element]:
        return {str(k): one for k, one in enumerate(stylesheet.findall(f"{{*}}{tag}/*"))}

    codes = {str(number): code for number, code in BUILTIN_FORMATS.items()}
    for one in stylesheet.findall("{*}numFmts/*"):
        codes[one.get("numFmtId", "")] = one.get("formatCode") or "General"
    fonts, fills = by_number("fonts"), by_number("fills")
    for style in stylesheet.findall("{*}cellXfs/*"):
        font = fonts.get(style.get("fontId", "0"), Element("font"))
        fill = fills.get(style.get("fillId", "0"), Element("fill"))
        looks = [tag for tag in ("b", "i") if _setting(font, tag) is not None]
        looks += {_colour(font, "color")} - _PLAIN_TEXT
        if _setting(fill, "patternFill", "patternType"):
            looks += [f"on {colour}" for colour in {_colour(fill, "fgColor")} - _PLAIN_GROUND]
        look = " ".join(looks) if _setting(font, "strike") is None else STRUCK_OUT
        yield _Style(codes.get(style.get("numFmtId", "0"), "General"), look)


def _text(element: Element) -> _Text:
    content, is_struck_out = _unescaped(element), False
    for run in element.findall(_MAIN + "r"):
        text = _unescaped(run)
        is_raised = _setting(run, "vertAlign") == "superscript"
        content = superscript(content, text) if is_raised else content + text
        is_struck_out |= bool(text.strip()) and _setting(run, "strike") is not None
    return _Text(content, is_struck_out)


def _unescaped(parent: Element) -> str:
    """Excel writes a character that XML lacks as _x000B_. Of those, only white space is kept."""

    def character(escape: re.Match[str]) -> str:
        found = chr(int(escape[1], 16))
        return found if found.isprintable() or found in "\t\n\xa0" else " " * (found in "\v\f")

    return _ESCAPE.sub(character, parent.findtext(_MAIN + "t") or "")
