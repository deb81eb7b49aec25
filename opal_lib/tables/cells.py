"""What one cell says."""

import math
import re
import unicodedata
from collections.abc import Mapping
from types import MappingProxyType

import numpy as np
import pandas as pd

_DECIMAL = re.compile(r"([+-]?(?:0|[1-9][0-9]*))[.,]([0-9]*?)0*")
_INVISIBLE = " \t\r\n\xa0\u200b\u202f\ufeff"
# A number, perhaps with a sign or a unit. The units 1/s and 10^3/µL are not numbers.
_NUMERIC = re.compile(r"[<>≤≥≦≧＜＞=~≈$€£\s]*[-+−]?[.,]?\d(?!/[^\W\d]|0[\^*³⁶⁹]|0[eE]\d+/)")
# Any other look is a text that names a cell's colours and emphasis.
STRUCK_OUT, HIDDEN = "struck out", "hidden"
ESCAPED_RETURN = "_x000D_"  # Excel's, which survives when a script converts a workbook to CSV
_RAISED = str.maketrans("0123456789+-−", "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻⁻")


class Formula(str):
    """A formula's text, in place of a value that the workbook does not hold."""


class SheetRow(list[object]):
    """A workbook's row, with what its cells' values do not show."""

    copies: frozenset[int] = frozenset()  # the cells that were filled in from a merged cell
    looks: Mapping[int, str] = MappingProxyType({})  # by cell, unless it looks ordinary


class FormattedNumber(float):
    """A number whose format says more than its value: 0.85 shown as 85%, or 50 as <50."""

    shown: str

    def __new__(cls, value: float, shown: str = "") -> "FormattedNumber":
        number = super().__new__(cls, value)
        number.shown = shown
        return number


def cell_text(cell: object) -> str:
    """A cell as a spreadsheet would show it, trimmed. An empty cell is the empty string."""
    if isinstance(cell, str):
        # macOS writes é as e and an accent, which must match the é that others write.
        return unicodedata.normalize("NFC", cell.replace(ESCAPED_RETURN, "").strip(_INVISIBLE))
    if isinstance(cell, bool | np.bool_):
        return "true" if cell else "false"
    if isinstance(cell, float | np.floating):
        if math.isnan(cell):
            return ""
        return str(int(cell)) if math.fabs(cell) < 1e16 and cell == int(cell) else str(cell)
    if isinstance(cell, bytes):
        return cell.decode(errors="replace").strip(_INVISIBLE)
    return "" if cell is None or cell is pd.NA or cell is pd.NaT else str(cell)


def superscript(before: str, text: str) -> str:
    """`before` and then the raised `text`, so that a footnote's mark joins no number.

    >>> superscript("48", "1"), superscript("48", "d"), superscript("1", "st")
    ('48¹', '48^d', '1st')
    """
    is_mark = before[-1:].isdigit() and text[:1].isalpha() and not text[1:2].isalpha()
    return before + "^" * is_mark + text.translate(_RAISED)


def looks_numeric(text: str) -> bool:
    """
    >>> [looks_numeric(text) for text in ("<0,5", "12 nM", "nM", "1/s")]
    [True, True, False, False]
    """
    return bool(_NUMERIC.match(text))


def copies_in(row: object) -> frozenset[int]:
    return row.copies if isinstance(row, SheetRow) else frozenset()


def category(cell: object) -> str:
    """One spelling for a category, however it was typed.

    >>> {category(cell) for cell in (1, 1.0, "1", " 1.00", "1,0")}
    {'1'}
    """
    text = cell_text(cell)
    if match := _DECIMAL.fullmatch(text):
        return f"{match[1]}.{match[2]}".rstrip(".")
    return text.casefold() if text.casefold() in ("true", "false") else text


def shown(cell: object) -> str:
    """A cell's text, with whatever its number format adds."""
    return cell.shown if isinstance(cell, FormattedNumber) and cell.shown else cell_text(cell)
