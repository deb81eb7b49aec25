"""Match the ids that come back to those that were sent, which a spreadsheet may have changed."""

import re
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Callable, Collection
from contextlib import suppress
from datetime import date, timedelta
from decimal import Decimal
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from opal_lib.core.arrays import Bools
from opal_lib.core.errors import listed
from opal_lib.tables.writing import escape_formula

_NUMBER = r"[+-]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eE][+-]?[0-9]{1,3})?"
_FIX = "format the id column as text and send it again"
_NUMERIC = re.compile(_NUMBER)
_AS_A_SPREADSHEET_WRITES = re.compile(r"-?(?:0|[1-9][0-9]*)(?:\.[0-9]*[1-9])?")

_MONTHS = "january february march april may june july august september october november december"
_DAY_ZERO = date(1899, 12, 30)  # of a spreadsheet's serial dates
_SCIENTIFIC = re.compile(r"[+-]?\d(?:[.,]\d+)?[eE]\+?\d{1,3}")
_DATE = re.compile(
    r"(?i)(\d{1,4}|[a-z]{3,9})[-/. ]?(\d{1,4}|[a-z]{3,9})(?:[-/. ](\d{1,4}))?(?:[ T]00:00(?::00)?)?"
)
_KEPT_DIGITS, _MOST_DIGITS = 15, 308  # of a number in a spreadsheet


def _loose(text: str) -> str | Decimal:
    """What survives a spreadsheet: not leading zeros, a leading apostrophe, or case."""
    if text.startswith('="') and text.endswith('"'):
        text = text[2:-1]
    text = text.lstrip("'")
    return Decimal(text.replace(",", ".")) if _NUMERIC.fullmatch(text) else text.lower()


def lookalikes(ids: pa.Array) -> Bools:
    """The ids that could be mistaken for another once altered, as 007 and 07 both become 7."""
    text = pc.utf8_lower(pc.utf8_ltrim(ids, "'"))
    numeric = pc.match_substring_regex(text, f"^(?:{_NUMBER})$")
    flags, is_number = np.zeros(len(ids), bool), np.asarray(numeric)
    numbers = pc.replace_substring(text.filter(numeric), ",", ".").cast(pa.float64())
    for rows, keys in ((is_number, numbers), (~is_number, text.filter(pc.invert(numeric)))):
        if len(keys):
            ranks = pc.rank(keys, tiebreaker="dense").to_numpy().astype(np.intp)
            flags[rows] = np.bincount(ranks)[ranks] > 1
    return flags


def _without_padding(text: str) -> str:
    """
    >>> _without_padding("P02-A01"), _without_padding("1.05")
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


def _is_date(text: str) -> bool:
    """
    >>> [_is_date(text) for text in ("02-Sep", "2026-09-02 00:00:00", "9/2/26", "SEPT2", "12-7")]
    [True, True, True, False, False]
    """
    has_month_name = bool(re.fullmatch(r"(?i)\d+[- ][a-z]+([- ]\d+)?|[a-z]{3}-\d+", text))
    has_three_parts = bool(re.match(r"\d+([-/.])\d{1,2}\1\d", text))
    return _date_parts(text) is not None and (has_month_name or has_three_parts)


def _has_lost_digits(text: str) -> bool:
    """A spreadsheet keeps 15 digits of a number, and saves a long one as 1.23457E+17."""
    is_long = text.isdecimal() and _KEPT_DIGITS < len(text) <= _MOST_DIGITS
    return (is_long and not text[_KEPT_DIGITS:].strip("0")) or bool(_SCIENTIFIC.fullmatch(text))


class _Originals:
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

        >>> _Originals(["SEPT2", "MARCH1", "TP53"]).of_date("02-Sep")
        ['SEPT2']
        """
        if is_serial := text.isdecimal() and len(text) == 5:
            text = (_DAY_ZERO + timedelta(int(text))).isoformat()
        if not _is_date(text) or (is_serial and not "1990" < text < "2100"):
            return []
        parts = sorted(_date_parts(text) or ())
        keys = sorted({tuple(parts), *combinations(parts, 2)})  # a spreadsheet adds the year
        return [known for key in keys for known in self._by_date_parts.get(key, [])]

    def of_number(self, text: str) -> list[str]:
        """The ids that give `text` when they are rounded or cut short.

        >>> _Originals(["123456789012", "123400000000"]).of_number("1.23457E+11")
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


class Match(NamedTuple):
    id: str | None
    note: str = ""
    ambiguous: bool = False  # or damaged: the row is held


class IdMatcher:
    """Matches the ids of one file.

    Args:
        requested: The ids that were sent.
        with_lookalike: The sent ids that a spreadsheet could turn into another id of the pool.
        in_file: The file's ids.
        is_in_pool: Tells an id that was not requested from one that was damaged. It may be slow.
    """

    def __init__(
        self,
        requested: Collection[str],
        with_lookalike: Collection[str],
        in_file: Collection[str],
        is_in_pool: Callable[[str], bool] = lambda text: False,
    ) -> None:
        self._requested, self._with_lookalike, self._in_file = requested, with_lookalike, in_file
        self._is_in_pool = is_in_pool
        self._matches: dict[str, Match] = {}

    @cached_property
    def _counts_in_file(self) -> Counter[str]:
        return Counter(self._in_file)

    @cached_property
    def _originals(self) -> _Originals:
        return _Originals(self._requested)

    @cached_property
    def _by_unpadded_form(self) -> dict[str, list[str]]:
        index = defaultdict(list)
        for known in self._requested:
            index[_without_padding(known)].append(known)
        return index

    @cached_property
    def _by_loose_form(self) -> dict[str | Decimal, list[str]]:
        index = defaultdict(list)
        for known in self._requested:
            for form in {_loose(known), _loose(escape_formula(known))}:
                index[form].append(known)
        return index

    @cached_property
    def _file_kept_text(self) -> bool:
        """An id such as 007 came back intact, so this file's ids were not turned into numbers."""
        return any(
            text in self._requested
            and _NUMERIC.fullmatch(text)
            and not _AS_A_SPREADSHEET_WRITES.fullmatch(text)
            for text in self._in_file
        )

    def match(self, text: str) -> Match:
        if text not in self._matches:
            self._matches[text] = self._match(text)
        return self._matches[text]

    def _match(self, text: str) -> Match:
        exact = text in self._requested
        if len(text) > 4 and text[0].isdigit() and (rivals := self._lost_among(text, exact)):
            return _ambiguous(text, rivals)
        if exact and text not in self._with_lookalike:
            return Match(text)
        candidates = self._by_loose_form.get(_loose(text)) or self._misdecoded(text)
        if exact:
            altered = _AS_A_SPREADSHEET_WRITES.fullmatch(text) and not self._file_kept_text
            rivals = [c for c in candidates if c != text and (altered or escape_formula(c) == text)]
            return _ambiguous(text, [text, *rivals]) if rivals else Match(text)
        if not candidates:
            return self._match_damaged(text)
        if len(sent := [known for known in candidates if escape_formula(known) == text]) == 1:
            return Match(sent[0])
        if len(candidates) > 1 or candidates[0] in self._with_lookalike:
            return _ambiguous(text, candidates)
        return Match(candidates[0], f"the id {text} was matched to {candidates[0]}")

    def _lost_among(self, text: str, exact: bool) -> list[str]:
        """The ids that all became `text`, if it is one of them and the others are not here."""
        if not _has_lost_digits(text) or (exact and not text.isdigit()):
            return []
        found = self._originals.of_number(text)
        missing = [known for known in found if known != text and known not in self._counts_in_file]
        return found if len(found) > 1 and missing else []

    def _match_damaged(self, text: str) -> Match:
        if lost := _has_lost_digits(text):
            found = self._originals.of_number(text)
        else:
            found = self._by_unpadded_form.get(_without_padding(text), [])
            found = found or [k for k in [text.removesuffix(" 00:00:00")] if k in self._requested]
        dated = [] if found else self._originals.of_date(text)
        suspect = found or dated or (lost and not text.isdigit()) or _is_date(text)
        if not suspect or self._is_in_pool(text):
            return Match(None)
        # Several rows that lost their last digits may have been several ids.
        is_repeated = lost and self._counts_in_file[text] > 1
        if len(found) == 1 and found[0] not in self._counts_in_file and not is_repeated:
            return Match(found[0], f"the id {text} was matched to {found[0]}")
        # A date is never matched, since SEP2 and SEPT2 become the same one.
        likely = f", probably from {listed(sorted(found or dated))}" if found or dated else ""
        return Match(None, f"a spreadsheet has damaged the id {text}{likely}; {_FIX}", True)

    def _misdecoded(self, text: str) -> list[str]:
        """Excel opens UTF-8 as Windows-1252."""
        with suppress(UnicodeError):
            return self._by_loose_form.get(_loose(text.encode("cp1252").decode()), [])
        return []


def _ambiguous(text: str, candidates: list[str]) -> Match:
    others = "" if len(candidates) > 1 else " or another id of the pool"
    return Match(
        None,
        f"the id {text} is ambiguous: it could be {listed(sorted(candidates))}{others}; {_FIX}",
        ambiguous=True,
    )
