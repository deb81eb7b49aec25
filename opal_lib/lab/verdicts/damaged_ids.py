"""The ways in which a spreadsheet changes an id beyond its case and its leading zeros."""

import re
from bisect import bisect_left
from collections.abc import Collection
from datetime import date, timedelta
from decimal import Decimal
from functools import cached_property
from itertools import combinations

_MONTHS = "january february march april may june july august september october november december"
_DAY_ZERO = date(1899, 12, 30)  # of a spreadsheet's serial dates
_SCIENTIFIC = re.compile(r"[+-]?\d(?:[.,]\d+)?[eE]\+?\d{1,3}")
_DATE = re.compile(
    r"(?i)(\d{1,4}|[a-z]{3,9})[-/. ]?(\d{1,4}|[a-z]{3,9})(?:[-/. ](\d{1,4}))?(?:[ T]00:00(?::00)?)?"
)
_KEPT_DIGITS, _MOST_DIGITS = 15, 308  # of a number in a spreadsheet


def without_padding(text: str) -> str:
    """
    >>> without_padding("P02-A01"), without_padding("1.05")
    ('p2-a1', '1.05')
    """
    return re.sub(r"(?<![\d.,])0+(?=\d)", "", text.casefold())


def _date_parts(text: str) -> tuple[int, ...] | None:
    """The numbers of something that a spreadsheet would take for a date, with a month's as one."""
    if not (found := _DATE.fullmatch(text)) or text.isdigit():
        return None
    parts = [part.lower() for part in found.groups() if part]
    if text.isalpha() or (
        len(parts) == 2 and "." in text and parts[0].isdigit() and parts[1].isdigit()
    ):
        return None  # a word, or a decimal number
    months = _MONTHS.split()
    numbers = [
        int(part)
        if part.isdigit()
        else next((k for k, name in enumerate(months, start=1) if name.startswith(part)), None)
        for part in parts
    ]
    if None in numbers or not any(number in range(1, 13) for number in numbers):
        return None
    return tuple(number % 100 for number in numbers if number is not None)


def is_date(text: str) -> bool:
    """
    >>> [is_date(text) for text in ("02-Sep", "2026-09-02 00:00:00", "9/2/26", "SEPT2", "12-7")]
    [True, True, True, False, False]
    """
    has_month_name = bool(re.fullmatch(r"(?i)\d+[- ][a-z]+([- ]\d+)?|[a-z]{3}-\d+", text))
    has_three_parts = bool(re.match(r"\d+([-/.])\d{1,2}\1\d", text))
    return _date_parts(text) is not None and (has_month_name or has_three_parts)


def has_lost_digits(text: str) -> bool:
    """A spreadsheet keeps 15 digits of a number, and saves a long one as 1.23457E+17."""
    is_long = text.isdecimal() and _KEPT_DIGITS < len(text) <= _MOST_DIGITS
    return (is_long and not text[_KEPT_DIGITS:].strip("0")) or bool(_SCIENTIFIC.fullmatch(text))


class Originals:
    """Finds the ids that a spreadsheet could have turned into a given date or number."""

    def __init__(self, ids: Collection[str]) -> None:
        self._ids = ids

    @cached_property
    def _by_date_parts(self) -> dict[tuple[int, ...], list[str]]:
        index: dict[tuple[int, ...], list[str]] = {}
        for known in self._ids:
            if parts := _date_parts(known):
                index.setdefault(tuple(sorted(parts)), []).append(known)
        return index

    @cached_property
    def _numbers(self) -> list[tuple[Decimal, str]]:
        return sorted((Decimal(k), k) for k in self._ids if k.isascii() and k.isdigit())

    def of_date(self, text: str) -> list[str]:
        """The ids that could have become the date `text`, or its serial number.

        >>> Originals(["SEPT2", "MARCH1", "TP53"]).of_date("02-Sep")
        ['SEPT2']
        """
        if is_serial := text.isdecimal() and len(text) == 5:
            text = (_DAY_ZERO + timedelta(int(text))).isoformat()
        if not is_date(text) or (is_serial and not "1990" < text < "2100"):
            return []
        parts = sorted(_date_parts(text) or ())
        keys = sorted({tuple(parts), *combinations(parts, 2)})  # a spreadsheet adds the year
        return [known for key in keys for known in self._by_date_parts.get(key, [])]

    def of_number(self, text: str) -> list[str]:
        """The ids that give `text` when they are rounded or cut short.

        >>> Originals(["123456789012", "123400000000"]).of_number("1.23457E+11")
        ['123456789012']
        """
        shown = Decimal(text.replace(",", "."))
        if text.isdigit():
            step = Decimal(10) ** (len(text) - _KEPT_DIGITS)
            lowest, highest = shown - step / 2, shown + step
        else:
            # Six digits are shown, less any zeros at their end.
            step = Decimal(10) ** min(int(shown.as_tuple().exponent), shown.adjusted() - 5)
            lowest, highest = shown - step / 2, shown + step / 2
        first, last = (bisect_left(self._numbers, (end, "")) for end in (lowest, highest))
        return [known for _, known in self._numbers[first:last]]
