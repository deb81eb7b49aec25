"""Recognise the label's column under a heading such as "Mean IC50 (nM)" or "IC50 rep 2"."""

import re
import unicodedata
from dataclasses import dataclass, replace
from functools import lru_cache

from opal_lib.columns import units, vocabulary
from opal_lib.columns.names import CAPITALISED_WORD, column_key

_REPLICATE = re.compile(
    r"(?:(?:rep(?:licate|eat)?|run|trial|exp(?:eriment)?|rater|ann(?:otator)?|coder|reader|worker|[nr#])"
    r"[ _=#.-]*)(\d{1,2}|(?<=[ _-])[A-F])",
    re.I,
)
_BARE_REPLICATE = re.compile(r"\d{1,2}|[A-F]")
_SUMMARY = re.compile(r"mean|avg|average|median|geo ?mean|geometric mean", re.I)
_MAY_LEAD = re.compile(rf"%|pct|percent|{_SUMMARY.pattern}|{_REPLICATE.pattern}", re.I)
_VALUE = re.compile(r"(?i)value|result|in")
_BRACKETED = re.compile(r"(.*?)[ _,]*(?:\((.*)\)|\[(.*)\])")
_SEPARATOR = re.compile(r"[ _,./-]+|(?=%)|(?<=%)|(?<=\d)(?=[pnuμm]M$)")
# Also where capitals begin a word, as in MeanIC50 or IC50Rep2.
_ANY_GAP = re.compile(
    rf"{_SEPARATOR.pattern}|(?:{CAPITALISED_WORD.pattern}|(?<=\d)(?=[A-Z]))(?=[A-Za-z]{{2}})"
)
_FOOTNOTE_MARK = re.compile(r"(?:[*†‡＊]|(?<=[\d)\]])(?:[¹²³⁴⁵⁶⁷⁸⁹]|\^[a-z])){1,3}(?= ?[(\[]|\s*$)")
_LONGEST = 120  # a longer text is a sentence, and no heading
_NOT_AFTER_A_NAME = ("d", "g", "h", "l", "m", "s", "au", "pa", "da", "eq", "cal", "cells", "copies")
LONGEST_HEADING = 300  # the rest of a heading is not read
_VALUE_WORDS = re.compile(r"values?|results?|responses?|^answer(?=.)")


@dataclass(frozen=True)
class Heading:
    """What a heading says beside the label's name."""

    unit: str | None = None
    replicate: str | None = None  # the replicate's number or letter
    is_numbered: bool = False  # only a bare number or letter suggests a replicate
    is_summary: bool = False


def describe(text: str, heading: Heading, bracketed: bool = True) -> Heading | None:
    """`heading` with what `text` adds, or None if it is no unit, replicate or summary.

    Outside brackets, a short word is more likely part of a name than a unit.
    """
    text = text.strip()
    if found := _REPLICATE.fullmatch(text):
        return replace(heading, replicate=found[1])
    if text.casefold() in vocabulary.REPEATS:
        return replace(heading, replicate="2")
    if _BARE_REPLICATE.fullmatch(text):
        return replace(heading, replicate=text, is_numbered=True)
    if _SUMMARY.fullmatch(text):
        return replace(heading, is_summary=True)
    if not text or _VALUE.fullmatch(text):
        return heading
    if bracketed:
        is_unit = units.is_unit(text)
    else:
        short = text.casefold() in _NOT_AFTER_A_NAME and text != "M"
        is_unit = (units.known_unit(text) is not None and not short) or (
            "/" in text and units.is_unit(text)
        )
    if is_unit and heading.unit is None:
        return replace(heading, unit=units.spelled(text))
    return None


def describe_all(text: str, heading: Heading) -> Heading | None:
    """As `describe`, for a text that may say several things: "nM, rep 1" or "Mean (nM)"."""
    if len(text) > _LONGEST:
        return None
    if (whole := describe(text, heading)) is not None:
        return whole
    for gap in re.finditer(r"[ ,;]+|(?=[(\[])", text):
        left, right = text[: gap.start()], text[gap.end() :]
        first = describe(left, heading) if left and right else None
        if first and (found := describe_all(right, first)):
            return found
    return None


def _shorter_names(
    text: str, heading: Heading, gaps: re.Pattern[str] = _ANY_GAP, depth: int = 4
) -> list[tuple[str, Heading]]:
    """Each name that is left when descriptions are taken off the text's ends, longest first."""
    found = [(text, heading)]
    if not depth or len(text) > _LONGEST:
        return found
    options = []
    if parts := _BRACKETED.fullmatch(text):
        options.append((parts[1], describe_all(parts[2] or parts[3] or "", heading)))
    for gap in gaps.finditer(text):
        left, right = text[: gap.start()], text[gap.end() :]
        if left and right:
            options.append((left, describe(right, heading, bracketed=False)))
            if _MAY_LEAD.fullmatch(left):
                options.append((right, describe(left, heading, bracketed=False)))
    for rest, described in options:
        if rest and described is not None:
            found += _shorter_names(rest, described, gaps, depth - 1)
    return found


def _tidied(heading: str) -> str:
    """On one line, and without a footnote's mark."""
    heading = _FOOTNOTE_MARK.sub("", heading)
    return " ".join(unicodedata.normalize("NFKC", heading).split())


def split_unit(name: str) -> tuple[str, str | None]:
    """A column's name without its unit, and that unit.

    >>> split_unit("IC50_uM"), split_unit("Clearance (mL/min)"), split_unit("score_m")
    (('IC50', 'uM'), ('Clearance', 'mL/min'), ('score_m', None))
    """
    for rest, heading in _shorter_names(_tidied(name), Heading(), _SEPARATOR, depth=1):
        # "5 min" and "10 uM" are the assay's conditions, and "min" alone is a minimum.
        is_condition = re.search(r"(^|[ _@])[\d.]+$", rest) or re.search(
            r"(?i)(^min|[ _]min$)", name
        )
        if heading.unit and not is_condition:
            return rest, heading.unit
    return name, None


@lru_cache(maxsize=1024)
def match_heading(text: str, name: str) -> Heading | None:
    """What the heading `text` says beside `name`, or None if it is another column's.

    >>> match_heading("Mean IC50 (nM)", "IC50").unit, match_heading("IC50 SD", "IC50")
    ('nM', None)
    """
    stem, own_unit = split_unit(name)
    keys = [column_key(_tidied(part)) for part in (name, stem)]
    text = _tidied(text).removeprefix("'")
    if keys[1] not in column_key(text):
        return None
    for rest, heading in _shorter_names(text, Heading()):
        if column_key(rest) == keys[0]:
            return replace(heading, unit=heading.unit or own_unit)
        if heading.unit and column_key(rest) == keys[1]:
            return heading
    return None


@lru_cache(maxsize=4096)
def bare_name(heading: str, role: re.Pattern[str] | None = None) -> str:
    """What a heading is about, less its unit and the words for its role: IC50, of "IC50 sign"."""
    key = re.sub(r"[\W_]+", "", split_unit(heading[:LONGEST_HEADING])[0].casefold())
    return _VALUE_WORDS.sub("", role.sub("", key) if role else key)
