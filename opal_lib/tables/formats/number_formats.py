"""What a spreadsheet's number format adds to a number: a unit, a sign, a percent, or zeros."""

import math
import operator
import re
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import lru_cache

from opal_lib.tables.cells import FormattedNumber, looks_numeric

_TOKEN = re.compile(
    r'"[^"]*"?|\\.|[_*].|\[[^\]]*\]|General|[0#?]*\.?[0#?]+[eE][+-][0#]+|[0#?]+/[0-9#?]+|.',
    re.IGNORECASE | re.DOTALL,
)
_DIGITS = re.compile(r"[0#?].*|\.[0#?].*|General|@", re.IGNORECASE)
_CONDITION = re.compile(r"(<=|>=|<>|!=|<|>|=)\s*([-+]?[0-9]*\.?[0-9]+(?:[eE][-+]?[0-9]+)?)")
_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_COMPARISONS |= {"=": operator.eq, "<>": operator.ne, "!=": operator.ne}
_PUNCTUATION = " \xa0()+-−–"


@dataclass
class FormatSection:
    """The part of a format that applies to some of the numbers."""

    condition: str = ""  # such as "<50"
    before: str = ""
    after: str = ""
    digits: str = ""  # the placeholders, with any text between them; empty if no number is shown
    power: int = 0  # the number is shown times ten to this power

    def add_text(self, text: str) -> None:
        if self.digits:
            self.after += text
        else:
            self.before += text

    def add_digits(self, digits: str) -> None:
        self.digits, self.after = self.digits + self.after + digits, ""

    def applies_to(self, value: float) -> bool:
        match = _CONDITION.search(self.condition)
        return match is None or _COMPARISONS[match[1]](value, float(match[2]))


def shows_a_number(code: str) -> bool:
    """Whether a format is for numbers, though letters as in `0.0 mM` make it look like a date."""
    tokens = [token for token in _TOKEN.findall(code) if token[0] not in '"\\_*[']
    first = next((token for token in tokens if token[0] in "0#?dmyhsDMYHS"), "d")
    return first[0] in "0#?" or "general" in map(str.lower, tokens)


def with_format(value: object, code: str) -> object:
    """A cell's value with what an Excel format code adds to it.

    >>> [with_format(600.25, code).shown for code in ('0" nM"', '"<"0', '0,\\\\ \\\\µ\\\\M')]
    ['600.25 nM', '<600.25', '0.60025 µM']
    """
    if code == "General":
        return value
    numbers, text = _parsed(code)
    if isinstance(value, str):
        if value and text and text.digits and (text.before + text.after).strip():
            return f"{text.before}{value}{text.after}".strip()
        return with_unit(value, numbers)
    if isinstance(value, int | float) and not isinstance(value, bool):
        return with_sections(value, numbers)
    return value


def with_unit(text: str, sections: Sequence[FormatSection]) -> str:
    """A number typed as text, such as "<5", is in the unit that its cell's format gives numbers."""
    units = {(s.after.strip(_PUNCTUATION), s.power) for s in sections if s.digits}
    if len(units) != 1 or not (looks_numeric(text) and text[-1].isdigit()):
        return text
    unit, power = units.pop()
    return f"{text} {unit}" if unit and not power else text


def with_sections(value: float, sections: Sequence[FormatSection]) -> object:
    """The number as the first section that applies shows it, but never rounded."""
    if not sections or not math.isfinite(value):
        return value
    section = next((s for s in sections if s.applies_to(value)), sections[-1])
    if not section.digits:
        if section.before.strip(_PUNCTUATION):
            return FormattedNumber(value, section.before.strip())
        section = sections[0]  # a dash or a blank for zero hides nothing
    before, after, signed = section.before, section.after, value
    if value < 0 and section is not sections[0]:
        # Such a section writes its own minus or brackets, or uses the minus as a code for "<".
        if before.strip(_PUNCTUATION) != sections[0].before.strip(_PUNCTUATION):
            signed = value if re.search("[-−(]", before) else -value
        after = after.replace(")", "") if "(" in before else after.rstrip("-")
        before = re.sub("[-−(]", "", before)
    is_bare = not (before + after).strip(_PUNCTUATION) and section.digits
    text = _number_text(signed, section.digits, 0 if is_bare else section.power)
    if not is_bare:
        return FormattedNumber(value, f"{before}{text}{after}".strip())
    if re.fullmatch("00+", section.digits) and value == int(value):
        return text  # shown, and meant, with its leading zeros
    if text != _number_text(value, "", 0) and re.fullmatch(r"[0-9]+(\D[0-9]+)+", text):
        return FormattedNumber(value, text)
    return value


def _number_text(value: float, digits: str, power: int) -> str:
    number = Decimal(repr(value)).scaleb(power).normalize()
    text = f"{number:f}" if abs(number.adjusted()) < 20 else f"{number:e}"
    if not text.isdigit() or re.search(r"[.?]|[eE][+-]", digits) or "0" not in digits:
        return text
    # A code such as 000-000 is filled from the right.
    places = sum(mark in "0#" for mark in digits)
    padded = text.zfill(digits.count("0")).rjust(places, "\0")
    rest = iter(padded[len(padded) - places :])
    filled = "".join(next(rest) if mark in "0#" else mark for mark in digits)
    return (padded[: len(padded) - places] + filled).replace("\0", "")


@lru_cache(maxsize=1024)
def _parsed(code: str) -> tuple[list[FormatSection], FormatSection | None]:
    """The sections for numbers, each with its condition, and the one for text."""
    sections, commas = [FormatSection()], 0
    for token in [*_TOKEN.findall(code), ";"]:
        section = sections[-1]
        is_digits = bool(_DIGITS.fullmatch(token)) or (token == "." and not section.after)
        if token == "," and section.digits and not section.after:
            commas += 1
            continue
        # Commas after the last digit divide by a thousand; those between digits only group them.
        section.power -= 0 if is_digits and token != "." else 3 * commas
        commas = 0
        if token == ";":
            sections.append(FormatSection())
        elif is_digits:
            section.add_digits(token)
        elif token.startswith("[$"):
            section.add_text(token[2:-1].partition("-")[0])
        elif token.startswith("[") and len(token) > 1:
            section.condition = token if _CONDITION.search(token) else section.condition
        elif token[0] not in "_*":
            section.power += 2 * (token == "%")
            section.add_text(token.strip('"') if token[0] == '"' else token[-1])
    sections.pop()
    text = sections.pop() if len(sections) > 3 or sections[-1].digits == "@" else None
    if not any(section.condition for section in sections):
        for section, condition in zip(sections, _usual_conditions(len(sections)), strict=False):
            section.condition = condition
    elif len(sections) == 3 and not sections[1].condition:
        sections[1].condition = "<0"
    if not sections and text:
        sections = [text]
    return sections, text


def _usual_conditions(count: int) -> list[str]:
    return {2: [">=0"], 3: [">0", "<0"]}.get(count, [])
