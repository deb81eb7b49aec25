"""Hold a value that cannot be, or that its formatting, a second column or a note speaks against."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence

from opal_lib.columns import cell_words, units, vocabulary
from opal_lib.columns.answers import can_be_an_answer, restates
from opal_lib.columns.headings import match_heading
from opal_lib.columns.names import column_key, name_words
from opal_lib.core.verdict_codes import Code
from opal_lib.lab.layout.fields import Field
from opal_lib.lab.layout.roles import Layout
from opal_lib.lab.values.cells import Measurement, read_cells
from opal_lib.lab.values.entries import Entries, Entry, exact_measurements
from opal_lib.labels.base import Label, Reading, Status
from opal_lib.tables.cells import HIDDEN, STRUCK_OUT, category

# A note's "-999 = not measured", and its "not measured: -999".
_NUMBER = r"(?<![\w.,/:-])(?P<number>-?\d+(?:\.\d+)?)"
_LEGEND = re.compile(rf"{_NUMBER}['\")]? ?(?:=|:|means|indicates|denotes) ?(?P<meaning>[^\d,;=]+)")
_BARE_NUMBER = re.compile(rf"{_NUMBER}(?![\w/])(?= ?(?P<next>[^\s,;.]*))")
_SIGNED = re.compile(r"log|\bln\b|delta|diff|change|shift|^p[iek]|δ")  # in a label's name
_FAR = 5  # a stand-in is so many times larger than any other value
_ROUNDING = 0.1  # by this share, two columns may differ and still give one value
_LARGEST_RATING = 10
_FEWEST_OF_EACH_SIGN = 5


def hold_contradicted(layout: Layout, entries: Entries, unit: str | None) -> None:
    """`unit` is the campaign's. Call this once each value has its sign and its own unit."""
    _hold_formatted(layout, entries)
    _hold_explained_numbers(layout, entries.all())
    hold_impossible(entries.all(), layout.design.label, unit)
    for field in layout.passed_over if len(layout.values) == 1 else []:
        if field.filled and not layout.is_listed(field):
            _hold_if_column_disagrees(layout, entries, field)


def _hold_formatted(layout: Layout, entries: Entries) -> None:
    if (field := layout.formatting) is None or layout.is_listed(field):
        return
    is_explained = any(map(cell_words.LOOKS.search, layout.notes))
    for entry, look in entries.beside(field, set(field.filled)):
        if look in (STRUCK_OUT, HIDDEN) or is_explained:
            layout.note_role("flag", field)
            entry.hold(
                Code.FORMATTED,
                f"the result is {look} in the workbook, so it may not count; write 'failed' or "
                f'the plain value, or put "{field.title}" in lab.ignore',
            )


def _how_to_settle(entry: Entry) -> str:
    return (
        "list it under label.failed if it stands for no result, or else in label.words, as in "
        f'{{ "{entry.text}" = "{entry.text}" }}'
    )


def hold_impossible(entries: Sequence[Entry], label: Label, unit: str | None) -> None:
    """Hold a number such as -999 that lies far from the others, and a concentration below zero."""
    exact = exact_measurements(entries)
    counts = Counter(value.number for _, value in exact)
    stand_ins = _stand_ins(counts)
    others = counts.keys() - stand_ins
    below, above = sum(n < 0 for n in others), sum(n > 0 for n in others)
    # A difference or a logarithm may have a concentration's unit too.
    is_signed = bool(_SIGNED.search(" ".join(name_words(label.column))))
    is_signed |= min(below, above) >= max(_FEWEST_OF_EACH_SIGN, len(others) / 5)
    # With no unit, one negative number among potencies is a code. Several suggest another scale.
    is_potency = bool(cell_words.POTENCY_NAME.fullmatch(label.column)) and below == 1
    for entry, value in exact:
        if value.number in stand_ins:
            problem = "may stand in for a missing value"
        elif value.number >= 0 or is_signed:
            continue
        elif is_potency or units.is_concentration(value.unit or unit or ""):
            problem = "is below zero, which no concentration is"
        else:
            continue
        entry.hold(Code.IMPOSSIBLE_VALUE, f"{entry.text} {problem}; {_how_to_settle(entry)}")


def _stand_ins(counts: Counter[float]) -> set[float]:
    suspects = {number for number in counts if cell_words.STAND_IN.fullmatch(f"{number:.12g}")}
    if not (others := counts.keys() - suspects):
        return {number for number in suspects if not -99 < number < 9999}
    # Any whole number is suspect that is alone below zero, and repeats or is far off.
    below = [number for number in others if number < 0]
    is_alone = len(below) == 1 < len(others) and below[0] % 1 == 0 and not _is_rating_scale(others)
    if is_alone and (counts[below[0]] > 1 or -below[0] > _FAR * max(others)):
        suspects, others = suspects | {*below}, others - {*below}
    lowest, largest = min(others), max(map(abs, others))
    return {number for number in suspects if number < 0 <= lowest or abs(number) > _FAR * largest}


def _is_rating_scale(numbers: Iterable[float]) -> bool:
    return all(number % 1 == 0 and abs(number) <= _LARGEST_RATING for number in numbers)


def _hold_explained_numbers(layout: Layout, entries: Sequence[Entry]) -> None:
    """A note may give a number a meaning. That is harmless on a rating scale, or if it agrees."""
    label = layout.design.label
    declared = {category(word) for word in (*label.words, *label.positive, *label.negative)}
    numbers = [value.number for _, value in exact_measurements(entries)] if layout.notes else []
    is_scale = _is_rating_scale(numbers)
    # A stand-in is usually the lowest or the highest value, and repeats.
    ends = [] if is_scale else [n for n in (min(numbers), max(numbers)) if numbers.count(n) > 1]
    for note in layout.notes:
        text = note[:300].replace("−", "-").casefold()
        legends = [(found["number"], found["meaning"]) for found in _LEGEND.finditer(text)]
        is_negated = not vocabulary.NEGATIONS.isdisjoint(name_words(text))
        for found in [] if legends else _BARE_NUMBER.finditer(text):
            before = re.split(r"[\d,;]", text[: found.start()])[-1]
            is_an_end = is_negated and float(found["number"]) in ends
            if not units.known_unit(found["next"]) and (is_an_end or _says_missing(before)):
                legends.append((found["number"], before))
        for written, said in legends:
            number, meaning = category(written), said.strip(" .)'\"")
            answer = _answer_named(meaning, label)
            for entry in entries if number not in declared else []:
                if category(entry.text) != number or entry.status is not Status.VALUE:
                    continue
                is_reversed = isinstance(entry.value, Reading) and answer not in (
                    None,
                    entry.value.label,
                )
                if is_reversed or not is_scale or _says_missing(meaning):
                    entry.hold(
                        Code.CONTRADICTED,
                        f"a note says {note[:60]!r}; say what {entry.text} stands for in "
                        "label.words or label.failed",
                    )


def _says_missing(text: str) -> bool:
    return bool(cell_words.NO_RESULT.search(text))


def _answer_named(text: str, label: Label) -> float | None:
    """The label that a class's name stands for. Beside a label called toxic, "non-toxic" is 0."""
    word, known = text.casefold(), label.known_words()
    if word in known or label.is_measured or not label.is_named_for_its_positive:
        return known.get(word)
    own = column_key(label.column).removeprefix("is")
    negated = cell_words.NEGATED.fullmatch(word)
    if column_key(word).startswith(own):
        return 1.0
    is_negative = negated and column_key(negated[1]).startswith(own)
    return 0.0 if is_negative or cell_words.ABSENCE.fullmatch(word) else None


def _hold_if_column_disagrees(layout: Layout, entries: Entries, field: Field) -> None:
    label = layout.design.label
    rows = (
        _other_measurements(layout, entries, field)
        if label.is_measured
        else _other_answers(layout, entries, field)
    )
    for entry in rows:
        layout.note_role("flag", field)
        entry.hold(
            Code.CONTRADICTED,
            f"the column {field.title!r} says {field.texts[entry.row][:40]!r}, which disagrees; "
            "name the label's column in lab.columns, and put the other in lab.ignore",
        )


def _other_measurements(layout: Layout, entries: Entries, field: Field) -> list[Entry]:
    """The entries that differ from the label's column in another unit."""
    heading = match_heading(field.heading, layout.design.label.column)
    is_declared = bool(layout.design.lab_names("label"))
    if is_declared or not (heading and heading.unit) or heading.replicate or heading.is_summary:
        return []
    others, differing = read_cells(field.column.cells, layout.design.label), []
    for entry, value in exact_measurements(entries.all()):
        if value.unit and isinstance(other := others[entry.row], Measurement) and other.number:
            number = units.convert(other.number, other.unit or heading.unit, value.unit)
            # Either column may be rounded to its last digit.
            steps = [_last_digit(entry.text), _last_digit(field.texts[entry.row])]
            slack = max(steps[0], steps[1] * abs((number or 0) / other.number)) / 2
            if number and not math.isclose(number, value.number, rel_tol=_ROUNDING, abs_tol=slack):
                differing.append(entry)
    return differing


def _last_digit(text: str) -> float:
    return float(10 ** -len(text.replace(",", ".").partition(".")[2]))


def _other_answers(layout: Layout, entries: Entries, field: Field) -> list[Entry]:
    """The entries that differ from a class's name beside their code, or from the label again."""
    label, (own,) = layout.design.label, layout.values
    is_coded = own.is_numeric and not field.is_numeric and not (label.positive or label.words)
    words = set(field.own_words) - set(name_words(label.column))
    names_the_class = (
        is_coded
        and bool(words)
        and all(word in vocabulary.ANSWERS or vocabulary.FORMS.fullmatch(word) for word in words)
    )
    # What the annotators were shown, or a test question's answer, may differ from their own.
    is_label_again = not field.column.plain_names and "." not in field.heading
    is_label_again &= restates(field.heading, label.column) and not layout.design.lab_names("label")
    if not (names_the_class or is_label_again) or field.words & vocabulary.TRUTH_ITSELF:
        return []
    if not can_be_an_answer(field.heading) or field.words & vocabulary.FLAGS:
        return []
    answers = {text: _answer_named(category(text), label) for text in field.filled}
    return [
        entry
        for entry, text in entries.beside(field, answers)
        if entry.status is Status.VALUE and answers[text] not in (None, entry.reading.label)
    ]
