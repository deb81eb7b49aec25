"""Numbers as people write them, without guessing at those that can be read two ways."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from opal_lib.tables.cells import cell_text

_SIGN, _EXPONENT, _LEAD = r"[+-]?", r"(?:[eE][+-]?[0-9]+)?", r"[1-9][0-9]{0,2}"
PLAIN = rf"{_SIGN}(?:[0-9]+\.?[0-9]*|\.[0-9]+){_EXPONENT}"
_PLAIN = re.compile(PLAIN)
_COMMA = re.compile(rf"{_SIGN}[0-9]*,[0-9]+{_EXPONENT}")
# 1,234 and 1.234: a decimal, or a thousand and more.
_EITHER = re.compile(rf"{_SIGN}{_LEAD}([.,])[0-9]{{3}}")
_GROUPED = {
    ".": re.compile(rf"{_SIGN}{_LEAD}(?:,[0-9]{{3}})+(?:\.[0-9]+)?"),
    ",": re.compile(rf"{_SIGN}{_LEAD}(?:\.[0-9]{{3}})+(?:,[0-9]+)?"),
}
_SPACED = re.compile(rf"{_SIGN}{_LEAD}(?:[ \xa0\u202f'’][0-9]{{3}})+(?:[.,][0-9]+)?")
_AS_ASCII = str.maketrans("−－＋．０１２３４５６７８９", "--+.0123456789")
_OTHER = {".": ",", ",": "."}


class AmbiguousNumber(ValueError):
    def __init__(self, text: str) -> None:
        super().__init__(
            f"{text} is ambiguous: its {'comma' if ',' in text else 'point'} could be a decimal "
            f"mark ({text.replace(',', '.')}) or a thousands separator ({re.sub('[.,]', '', text)})"
        )


def _shown_mark(text: str) -> tuple[str | None, bool]:
    """The decimal mark that a number proves, and whether it also proves a thousands separator."""
    if len(text) > 60 or _EITHER.fullmatch(text):
        return None, False
    if _PLAIN.fullmatch(text):
        return ("." if "." in text else None), False
    if _COMMA.fullmatch(text):
        return ",", False
    return next(((m, True) for m, form in _GROUPED.items() if form.fullmatch(text)), (None, False))


@dataclass(frozen=True)
class NumberStyle:
    """How a column writes its numbers."""

    mark: str | None = None  # ".", ",", or "mixed"
    grouped: bool = False  # the other mark is known to separate thousands

    @classmethod
    def of(
        cls, cells: Iterable[object], declared: str | None = None, hint: str | None = None
    ) -> "NumberStyle":
        """The declared style, else what the column's own cells show, else the file's hint."""
        if declared:
            return cls(declared, grouped=True)
        texts = {cell.lstrip("<>=≤≥ ").strip() for cell in cells if isinstance(cell, str)}
        shown = {_shown_mark(text.translate(_AS_ASCII)) for text in texts}
        marks = {mark for mark, _ in shown if mark}
        if len(marks) > 1:
            return cls("mixed")
        return cls(marks.pop() if marks else hint, any(grouped for _, grouped in shown))

    def parse(self, cell: object) -> float | None:
        """The cell's finite number, or None if it holds none.

        >>> NumberStyle.of(["0,5"]).parse("1,234"), NumberStyle.of(["2,000.5"]).parse("1,234")
        (1.234, 1234.0)
        """
        if isinstance(cell, int | float | Decimal | np.number) and not isinstance(cell, bool):
            return float(cell) if abs(cell) < 1e308 else None  # type: ignore[operator]
        text = cell_text(cell).translate(_AS_ASCII)
        if len(text) > 400:
            return None
        if either := _EITHER.fullmatch(text):
            if either[1] == (self.mark or "."):
                return float(text.replace(",", "."))
            if self.grouped:
                return float(text.replace(either[1], ""))
            raise AmbiguousNumber(text)
        if _SPACED.fullmatch(text):
            text = re.sub(r"[^0-9.,+-]", "", text)
        mark, grouped = ("." if _PLAIN.fullmatch(text) else None), False
        if mark is None:
            mark, grouped = _shown_mark(text)
        if mark is None and not _COMMA.fullmatch(text):
            return None
        value = float(
            (text.replace(_OTHER[mark], "") if mark and grouped else text).replace(",", ".")
        )
        return value if math.isfinite(value) else None
