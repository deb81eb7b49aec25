"""OpenDocument spreadsheets.

The XML is read here because calamine drops number formats, and odfpy holds a whole file's tree.
"""

import io
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import date, datetime
from typing import IO
from xml.etree.ElementTree import Element

from defusedxml.ElementTree import iterparse

from opal_lib.tables.block import Contents
from opal_lib.tables.cells import STRUCK_OUT, Formula, superscript
from opal_lib.tables.formats.number_formats import FormatSection, with_sections, with_unit
from opal_lib.tables.formats.sheets import Merge, Sheet, read_sheets, row_of
from opal_lib.tables.table import ENCRYPTED, NotATable, Scan, UnreadableTable

_NUMBER_STYLES = ("number-style", "percentage-style", "currency-style", "text-style")
_LAST_COLUMN = 16_384
_MOST_SPACES = 100
_PLAIN_LOOK = {
    "font-weight": ("normal",),
    "font-style": ("normal",),
    "color": ("#000000",),
    "background-color": ("transparent", "#ffffff"),
}


def read_ods(data: bytes, scan: Scan) -> Contents:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = archive.namelist()
        manifest = "META-INF/manifest.xml"
        if manifest in names and b"encryption-data" in archive.read(manifest):
            raise UnreadableTable(ENCRYPTED)
        if not archive.read("mimetype").startswith(b"application/vnd.oasis.opendocument.spread"):
            raise NotATable("is not a spreadsheet. Save the table as .ods, .xlsx or CSV.")
        styles = _Styles()
        if "styles.xml" in names:
            for tag, element in _elements(archive.open("styles.xml")):
                styles.add(tag, element)
        return read_sheets(_sheets(archive.open("content.xml"), styles, scan), scan)


def _elements(stream: IO[bytes]) -> Iterator[tuple[str, Element]]:
    """Each element as it ends, with the namespaces taken off its tag and its attributes."""
    for _, element in iterparse(stream):
        element.tag = element.tag.rpartition("}")[2]
        attributes: dict[str, str] = {}
        for name, value in element.attrib.items():
            # LibreOffice gives a second value-type, which alone tells an error from a text.
            if (short := name.rpartition("}")[2]) not in attributes or value == "error":
                attributes[short] = value
        element.attrib = attributes
        yield element.tag, element


@dataclass
class _Styles:
    numbers: dict[str, tuple[FormatSection, list[tuple[str, str]]]] = field(default_factory=dict)
    cells: dict[str, dict[str, str]] = field(default_factory=dict)
    properties: dict[str, dict[str, str]] = field(default_factory=dict)  # of cells and of text
    hidden_sheets: set[str] = field(default_factory=set)
    known: dict[str, list[FormatSection]] = field(default_factory=dict)

    def add(self, tag: str, element: Element) -> None:
        name = element.get("name", "")
        if tag == "style":
            self.properties[name] = {k: v for child in element for k, v in child.attrib.items()}
        if tag in _NUMBER_STYLES:
            maps = [
                (m.get("condition", ""), m.get("apply-style-name", "")) for m in element.iter("map")
            ]
            self.numbers[name] = _section(element), maps
        elif tag == "style" and element.get("family") == "table-cell":
            self.cells[name] = element.attrib
        elif tag == "style" and any(child.get("display") == "false" for child in element):
            self.hidden_sheets.add(name)

    def look(self, cell: Element, cell_style: str) -> str:
        parent = self.cells.get(cell_style, {}).get("parent-style-name", "")
        own = self.properties.get(parent, {}) | self.properties.get(cell_style, {})
        parts = [self.properties.get(span.get("style-name", ""), {}) for span in cell.iter("span")]
        if any(one.get("text-line-through-style", "none") != "none" for one in (own, *parts)):
            return STRUCK_OUT
        unusual = (
            k for k, plain in _PLAIN_LOOK.items() if own.get(k, plain[0]).lower() not in plain
        )
        return " ".join(f"{name} {own[name]}" for name in unusual)

    def is_raised(self, span: Element) -> bool:
        position = self.properties.get(span.get("style-name", ""), {}).get("text-position", "0")
        return not position.startswith(("0", "-", "sub"))

    def sections(self, cell_style: str) -> list[FormatSection]:
        if cell_style not in self.known:
            style = self.cells.get(cell_style, {})
            for _ in range(len(self.cells)):  # bounded, as parents could form a ring
                if "data-style-name" in style or not style:
                    break
                style = self.cells.get(style.get("parent-style-name", ""), {})
            own, maps = self.numbers.get(style.get("data-style-name", ""), (None, []))
            mapped = [
                replace(self.numbers[name][0], condition=condition)
                for condition, name in maps
                if name in self.numbers
            ]
            self.known[cell_style] = [*mapped, own] if own else []
        return self.known[cell_style]


def _section(style: Element) -> FormatSection:
    section = FormatSection(power=2 * (style.tag == "percentage-style"))
    for part in style:
        if part.tag in ("text", "currency-symbol"):
            section.add_text(part.text or "")
        elif part.tag in ("number", "scientific-number", "fraction", "text-content"):
            is_whole = part.tag == "number" and part.get("decimal-places", "0") == "0"
            zeros = min(int(part.get("min-integer-digits", "1")), 30)
            section.add_digits("0" * max(zeros, 1) if is_whole else "0.0")
            section.power -= len(str(int(float(part.get("display-factor", "1"))))) - 1
    return section


def _sheets(stream: IO[bytes], styles: _Styles, scan: Scan) -> Iterator[Sheet]:
    grid = _Grid(styles, scan)
    for tag, element in _elements(stream):
        if tag == "table-column":
            count = min(int(element.get("number-columns-repeated", "1")), _LAST_COLUMN)
            if len(grid.column_styles) < _LAST_COLUMN:
                grid.column_styles += [element.get("default-cell-style-name", "")] * count
        elif tag == "table-row":
            grid.add(element)
            element.clear()
        elif tag == "table":
            if element.get("style-name") not in styles.hidden_sheets:
                yield Sheet(element.get("name", ""), grid.rows, grid.merges)
            grid = _Grid(styles, scan)
            element.clear()
        else:
            styles.add(tag, element)


@dataclass
class _Grid:
    """A sheet's rows. Empty ones, which are repeated to the sheet's edge, cost nothing."""

    styles: _Styles
    scan: Scan
    column_styles: list[str] = field(default_factory=list)
    rows: list[list[object]] = field(default_factory=list)
    merges: list[Merge] = field(default_factory=list)
    height: int = 0
    merged_until: int = 0

    def add(self, element: Element) -> None:
        top, count = self.height, max(1, int(element.get("number-rows-repeated", "1")))
        self.height += count
        row = self._row(element, top)
        # A row that a merged cell covers has a value, though the file gives it none.
        end = self.height if row else min(self.height, self.merged_until)
        if end > top:
            self.scan.limits.check_rows(end - 50_000)
            self.scan.count_cells(len(row))
            self.rows += [[]] * (top - len(self.rows)) + [row] * (end - top)

    def _row(self, element: Element, top: int) -> list[object]:
        row: list[tuple[object, str]] = []
        left = 0
        for cell in element:
            count = max(1, int(cell.get("number-columns-repeated", "1")))
            if cell.tag == "table-cell" and (len(cell) or "value-type" in cell.attrib):
                for place in range(left, min(left + count, _LAST_COLUMN)):
                    style = cell.get("style-name") or element.get("default-cell-style-name")
                    style = style or "".join(self.column_styles[place : place + 1])
                    row += [(None, "")] * (place - len(row))
                    row.append((_value(cell, self.styles, style), self.styles.look(cell, style)))
                height = int(cell.get("number-rows-spanned", "1"))
                width = min(int(cell.get("number-columns-spanned", "1")), _LAST_COLUMN)
                if height > 1 or width > 1:
                    self.merges.append(Merge(top, top + height, left, left + width))
                    self.merged_until = max(self.merged_until, top + height)
            elif "formula" in cell.attrib and left < _LAST_COLUMN:
                row += [*[(None, "")] * (left - len(row)), (_value(cell, self.styles, ""), "")]
            left += count
        return row_of(row, element.get("visibility", "visible") != "visible")


def _value(cell: Element, styles: _Styles, style: str) -> object:
    kind, sections = cell.get("value-type"), styles.sections(style)
    if kind in ("float", "percentage", "currency") and "value" in cell.attrib:
        digits = cell.attrib["value"]
        number = int(digits) if digits.lstrip("-").isdigit() else float(digits)
        if not sections and kind == "percentage":
            sections = [FormatSection(after="%", digits="0", power=2)]
        # A script may store 0 for a formula, but only a spreadsheet also writes what it shows.
        if "formula" not in cell.attrib or cell.find("p") is not None:
            return with_sections(number, sections)
    elif kind == "boolean" and "boolean-value" in cell.attrib:
        return cell.attrib["boolean-value"].lower() in ("true", "1")
    elif kind == "date" and (day := cell.get("date-value")):
        return datetime.fromisoformat(day) if "T" in day else date.fromisoformat(day[:10])
    if "formula" in cell.attrib and cell.find("p") is None and "string-value" not in cell.attrib:
        return Formula(cell.attrib["formula"].removeprefix("of:"))
    text = "\n".join(_text(line, styles) for line in cell.findall("p")) or cell.get("string-value")
    return with_unit(text, sections) if text else None


def _text(element: Element, styles: _Styles) -> str:
    if element.tag == "s":
        return " " * min(int(element.get("c", "1")), _MOST_SPACES)
    if element.tag in ("tab", "line-break", "annotation"):
        return {"tab": "\t", "line-break": "\n"}.get(element.tag, "")
    text = element.text or ""
    for child in element:
        part = _text(child, styles)
        text = superscript(text, part) if styles.is_raised(child) else text + part
        text += child.tail or ""
    return text
