"""What one result cell says, before the rest of its file has a say."""

import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

from opal_lib.core.verdict_codes import Code
from opal_lib.labels import units
from opal_lib.labels.base import Label, Reading, Status, failed, held
from opal_lib.tables.cells import FormattedNumber, category, cell_text
from opal_lib.tables.numbers import AmbiguousNumber, NumberStyle

ND_WORDS = {"nd", "n.d.", "n.d", "n/d"}  # "not determined" to some labs, "not detected" to others
_FAILED_WORDS = {"na", "n/a", "n.a.", "nan", "nt", "qns", "fail", "failed", "inconclusive"}
_FAILED_WORDS |= {"invalid", "not determined", "not tested", "ignore", "skip", "skipped"}
_SIGNS = {sign: sign for sign in ("<", ">", "<=", ">=")} | {"<<": "<", ">>": ">"}
_SIGNS |= dict.fromkeys(("≤", "≦", "⩽", "=<"), "<=") | dict.fromkeys(("≥", "≧", "⩾", "=>"), ">=")
_SIGNS |= {"&lt;": "<", "&gt;": ">", "=": "", "==": "", "~": "", "≈": ""}
_ANY_SIGN = "|".join(sorted(map(re.escape, _SIGNS), key=len, reverse=True))
_PARTS = re.compile(
    rf"(?P<sign>{_ANY_SIGN})?\s*(?P<number>[-+−]?[\d.,]+(?:[ '’]\d{{3}}[\d.,]*)*(?:[eE][-+−]?\d+)?)"
    r"\s*(?P<unit>.*)"
)
_LARGEST = 1e100  # beyond this, squares overflow

EMPTY = Reading(Status.EMPTY)
NOT_DETERMINED = failed(
    Code.NOT_DETERMINED,
    'ND was taken as "not determined", so as a failed assay; if it means "not detected", '
    "set label.words",
)


class Measurement(NamedTuple):
    """A number as the lab wrote it. It becomes a `Reading` once its unit is settled."""

    number: float
    sign: str = ""  # <, <=, > or >=, if the result is censored
    unit: str | None = None
    remark: str = ""
    is_fraction: bool = False  # a spreadsheet holds it as 0.85, and shows it as 85%
    is_word: bool = False  # label.words gave it


Value = Reading | Measurement


def sign_of(text: str) -> str | None:
    """The sign that a cell holds: "" for an exact value, and None if the cell is no sign.

    >>> [sign_of(text) for text in ("'>'", "≦", "＜", "=", "M")]
    ['>', '<=', '<', '', None]
    """
    return _SIGNS.get(unicodedata.normalize("NFKC", text).strip("'\" ").replace(" ", ""))


def split_number(text: str) -> tuple[str, str, str] | None:
    """The sign, the digits and what follows them, if the text is a number with those around it."""
    # NFKC would turn 10² into 102.
    kept = "¹²³⁰⁴⁵⁶⁷⁸⁹"
    letters = (c if c in kept else unicodedata.normalize("NFKC", c) for c in text[:100])
    plain = text if text.isascii() else "".join(letters)
    if len(text) > 100 or not (parts := _PARTS.fullmatch(plain)):
        return None
    return _SIGNS.get(parts["sign"], ""), parts["number"], parts["unit"]


def shown(cell: object) -> str:
    """A cell's text, with whatever its number format adds."""
    return cell.shown if isinstance(cell, FormattedNumber) and cell.shown else cell_text(cell)


def read_cells(
    cells: Iterable[object], settings: Label, decimal_hint: str | None = None
) -> list[Value]:
    """The cells of one column, which share a way of writing numbers."""
    cells = list(cells)
    texts = {cell for cell in cells if isinstance(cell, str)}
    digits = [(split_number(cell_text(text)) or ("", text))[1] for text in texts]
    reader = _CellReader(settings, NumberStyle.of(digits, settings.decimal, decimal_hint))
    known: dict[tuple[type, object], Value] = {}
    values = []
    for cell in cells:
        is_plain = type(cell) in (str, int, float, bool)
        key = type(cell), cell if is_plain else (shown(cell), cell_text(cell))
        if key not in known:
            known[key] = reader.read(cell)
        values.append(known[key])
    return values


def _word(cell: object) -> str:
    return unicodedata.normalize("NFKC", category(cell)).casefold()


class _CellReader:
    def __init__(self, settings: Label, style: NumberStyle) -> None:
        self._settings, self._style, self._kind = settings, style, settings
        assay_failed = failed(Code.ASSAY_FAILED, "the assay failed")
        self._words: dict[str, Value] = {
            **dict.fromkeys(_FAILED_WORDS, assay_failed),
            **dict.fromkeys(ND_WORDS, NOT_DETERMINED),
            **{
                _word(w): Reading(Status.VALUE, label)
                for w, label in self._kind.known_words().items()
            },
            **{_word(word): assay_failed for word in settings.failed},
        }
        own = {_word(word): self._stands_for(word, cell) for word, cell in settings.words.items()}
        if nd := next((own[word] for word in sorted(ND_WORDS & own.keys())), None):
            self._words |= dict.fromkeys(ND_WORDS, nd)
        self._words |= own

    def _stands_for(self, word: str, cell: object) -> Value:
        value, remark = self._read(cell, NumberStyle(".")), f"{word} was taken as {cell_text(cell)}"
        if isinstance(value, Measurement):
            return value._replace(remark=remark, is_word=True)
        return value._replace(reason="; ".join(filter(None, (remark, value.reason))))

    def read(self, cell: object) -> Value:
        return self._read(cell, self._style)

    def _read(self, cell: object, style: NumberStyle) -> Value:
        if not (text := shown(cell)):
            return EMPTY
        if (word := self._words.get(_word(text))) is not None:
            return word
        if not self._kind.is_measured:
            return held(Code.UNKNOWN_VALUE, self._kind.why_unknown(text))
        # A workbook's number is not text, so it has no doubtful decimal mark.
        is_formatted = isinstance(cell, FormattedNumber)
        is_text = is_formatted or isinstance(cell, str | bytes)
        sign, digits, unit = (is_text and split_number(text)) or ("", text, "")
        try:
            number = (NumberStyle(".") if is_formatted else style).parse(
                digits if is_text else cell
            )
        except AmbiguousNumber as error:
            return held(
                Code.AMBIGUOUS_NUMBER,
                f"{error}; write it so that it reads one way, or set label.decimal",
            )
        if number is None or abs(number) > _LARGEST or (unit and not self._is_unit(unit, number)):
            return held(Code.UNKNOWN_VALUE, self._kind.why_unknown(text))
        remark = f"read as {number:.12g}" if "," in digits else ""
        is_fraction = is_formatted and unit == "%" and number != cell
        return Measurement(number, sign, units.spelled(unit) if unit else None, remark, is_fraction)

    def _is_unit(self, text: str, number: float) -> bool:
        if self._settings.unit and units.spelled(text) == units.spelled(self._settings.unit):
            return True
        if len(text) == 1 and text.isupper():  # as often a flag, such as L for low
            return text == "M" and abs(number) < 1
        return units.known_unit(text) is not None or ("/" in text and units.is_unit(text))
