"""A lab's file as format 1 read it: the label's cell, a qualifier by its name, and nothing else.

Only the audit uses this. It tells a label that format 1 misread from one that was forged.
"""

import re
import unicodedata

from opal_lib.config.schema import LabelDesign
from opal_lib.core.names import column_key
from opal_lib.lab.values.cells import Measurement, read_cells, shown, split_number
from opal_lib.lab.verdicts.results import Replicate
from opal_lib.labels.base import Bound, Status
from opal_lib.tables.block import Block
from opal_lib.tables.cells import FormattedNumber, cell_text
from opal_lib.tables.table import Wanted

_COLUMNS = ("qualifier", "relation", "standard relation", "operator", "modifier")
_SYMBOLS = {sign: sign for sign in ("<", ">", "<=", ">=", "≤", "≥")}
_SYMBOLS |= {"<<": "<", ">>": ">", "=<": "<=", "=>": ">=", "=": "", "==": "", "~": "", "≈": ""}
_WORDS = {"lt": "<", "gt": ">", "le": "<=", "ge": ">="}


def readings_by_line(block: Block, design: LabelDesign) -> dict[int, list[Replicate]]:
    """What format 1 could have made of each row. A held or empty row gives nothing."""
    kind, found = design.label, dict[int, list[Replicate]]()
    for column in block.find(design.label.column, Wanted()):
        cells = _qualified(block, design.label.column, list(map(_without_unit, column.cells)))
        values = read_cells(cells, design.label, block.decimal_hint)
        for line, value in zip(block.lines, values, strict=True):
            if isinstance(value, Measurement) and value.sign:
                value = kind.read_bound(Bound(value.sign, value.number), "")
            elif isinstance(value, Measurement):
                found.setdefault(line, []).append(
                    Replicate(kind.label_of(value.number), value.number)
                )
                continue
            if value.status in (Status.VALUE, Status.FAILED):
                found.setdefault(line, []).append(
                    Replicate(value.label, value.readout, value.censored)
                )
    return found


def _without_unit(cell: object) -> object:
    if not isinstance(cell, FormattedNumber):
        return cell
    sign = (split_number(shown(cell)) or ("",))[0]
    return sign + cell_text(cell) if sign else float(cell)


def _qualified(block: Block, label: str, cells: list[object]) -> list[object]:
    names = {column_key(name) for own in _COLUMNS for name in (own, f"{label} {own}")}
    for column in (c for c in block.columns if column_key(c.name) in names - {column_key(label)}):
        marks = [unicodedata.normalize("NFKC", cell_text(c)).strip("'\"") for c in column.cells]
        if column_key(column.name).endswith("qualifier") or not _SYMBOLS.keys().isdisjoint(marks):
            signs = [_SYMBOLS.get(mark, _WORDS.get(mark.casefold(), "")) for mark in marks]
            cells = [
                sign + cell_text(cell) if sign and re.match(r"[-+.,0-9]", cell_text(cell)) else cell
                for sign, cell in zip(signs, cells, strict=True)
            ]
    return cells
