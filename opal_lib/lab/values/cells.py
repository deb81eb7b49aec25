"""Parse one cell, without its column's unit or sign."""

import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

from opal_lib.columns import cell_words, units
from opal_lib.columns.cell_words import SIGNS
from opal_lib.core.verdict_codes import Code
from opal_lib.labels.base import Label, Reading, Status, failed, held
from opal_lib.tables.cells import FormattedNumber, category, cell_text, looks_numeric, shown
from opal_lib.tables.numbers import AmbiguousNumber, NumberStyle

_ANY_SIGN = "|".join(sorted(map(re.escape, SIGNS), key=len, reverse=True))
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

    @property
    def is_exact(self) -> bool:
        """Whether it is neither a limit nor a word that the user has explained."""
        return not (self.sign or self.is_word)


Value = Reading | Measurement


def split_number(text: str) -> tuple[str, str, str] | None:
    """The sign, the digits and what follows them, if the text is a number with those around it."""
    # NFKC would turn 10² into 102.
    kept = "¹²³⁰⁴⁵⁶⁷⁸⁹"
    plain = text[:100]
    if not plain.isascii():
        plain = "".join(c if c in kept else unicodedata.normalize("NFKC", c) for c in plain)
    if len(text) > 100 or not (parts := _PARTS.fullmatch(plain)):
        return None
    return SIGNS.get(parts["sign"], ""), parts["number"], parts["unit"]


def read_cells(
    cells: Iterable[object], settings: Label, decimal_hint: str | None = None
) -> list[Value]:
    """The cells of one column, which share a way of writing numbers."""
    cells = list(cells)
    texts = {cell for cell in cells if isinstance(cell, str)}
    digits = [(split_number(cell_text(text)) or ("", text))[1] for text in texts]
    style = NumberStyle.of(digits, settings.decimal, decimal_hint)
    words = (text for text in texts if not (settings.is_measured and looks_numeric(text)))
    reader = _CellReader(settings, style, set(map(_word, words)))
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


def _answers_or_failures(settings: Label, in_column: set[str]) -> dict[str, Reading]:
    """Where an item can pass, "Fail" is as likely its result as it is a failed assay."""
    own = {_word(word) for word in (*settings.positive, *settings.negative, *settings.classes)}
    own |= set(map(_word, settings.words))
    known = settings.known_words()
    answers = {known[word] for word in own | in_column if word in known}
    lacks_an_answer = len(answers) < 2 and not settings.is_measured
    passes = set(filter(cell_words.PASS.fullmatch, own | in_column)) - {"normal", "p"}
    words = {"fail", "invalid"} if passes else set()
    words |= {"fail"} if lacks_an_answer and own & in_column else set()
    # "failed" is the word that labs are asked to write for a failed assay.
    words |= {"failed"} if lacks_an_answer and passes & in_column else set()
    key = (
        "label.words"
        if settings.takes_classes or settings.is_measured
        else "label.negative or label.positive"
    )
    reason = "could be the item's own result, or a failed assay; list it under"
    return {
        word: held(Code.ANSWER_OR_FAILURE, f"{word!r} {reason} {key}, or under label.failed")
        for word in words
    }


class _CellReader:
    def __init__(self, settings: Label, style: NumberStyle, in_column: set[str]) -> None:
        self._settings, self._style = settings, style
        assay_failed = failed(Code.ASSAY_FAILED, "the assay failed")
        self._words: dict[str, Value] = {
            **dict.fromkeys(cell_words.FAILED, assay_failed),
            **dict.fromkeys(cell_words.ND, NOT_DETERMINED),
            **_answers_or_failures(settings, in_column),
            **{
                _word(w): Reading(Status.VALUE, label)
                for w, label in self._settings.known_words().items()
            },
            **{_word(word): assay_failed for word in settings.failed},
        }
        own = {_word(word): self._stands_for(word, cell) for word, cell in settings.words.items()}
        if nd := next((own[word] for word in sorted(cell_words.ND & own.keys())), None):
            self._words |= dict.fromkeys(cell_words.ND, nd)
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
        if not self._settings.is_measured:
            return held(Code.UNKNOWN_VALUE, self._settings.why_unknown(text))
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
            return held(Code.UNKNOWN_VALUE, self._settings.why_unknown(text))
        remark = f"read as {number:.12g}" if "," in digits else ""
        is_fraction = is_formatted and unit == "%" and number != cell
        return Measurement(number, sign, units.spelled(unit) if unit else None, remark, is_fraction)

    def _is_unit(self, text: str, number: float) -> bool:
        if self._settings.unit and units.spelled(text) == units.spelled(self._settings.unit):
            return True
        if len(text) == 1 and text.isupper():  # as often a flag, such as L for low
            return text == "M" and abs(number) < 1
        return units.known_unit(text) is not None or ("/" in text and units.is_unit(text))
