"""Tell an id's replicates from its results under other conditions, such as another species.

Whatever tells one id's rows apart makes them different measurements, unless it only says who made
them, when, or in which run.
"""

import re
from collections import defaultdict

from opal_lib.columns import cell_words, units, vocabulary
from opal_lib.columns.headings import split_unit
from opal_lib.columns.names import CAPITALISED_WORD
from opal_lib.lab.layout.fields import Field
from opal_lib.lab.layout.roles import Layout

_TOKEN = re.compile(r"(\d+(?:\.\d+)?)? ?([^\W\d_]+)(\d[^\W_]*)?")


def signs_in(text: str) -> frozenset[str]:
    """The signs that say with or without, as in "+S9" and "NADPH (-)". A hyphen is none."""
    return frozenset(re.findall(r"\+|(?<![^\s(_])-(?![\s\d])", text[:200]))


def subject(text: str, keeps_numbers: bool = False) -> frozenset[str]:
    """The words of a text that say what was measured, and not in which run.

    >>> [sorted(subject(text)) for text in ("Rat, run 2", "JAK2", "24 h", "Plate3_B07", "Lauf2")]
    [['rat'], ['jak2'], ['24h'], [], ['lauf']]
    >>> [sorted(subject(text)) for text in ("T790M", "A549", "+NADPH")]
    [['t790m'], ['a'], ['+', 'nadph']]
    """
    if keeps_numbers:
        return frozenset(text.casefold().split())
    found = set(signs_in(text))
    for number, word, ending in _TOKEN.findall(CAPITALISED_WORD.sub(" ", text[:200])):
        if number and units.known_unit(word) and not ending:
            found.add(number + word.casefold())
        elif not number and re.fullmatch(r"[A-Z](\d{2,4}[A-Z]|\d{3,4})", word + ending):
            # A mutant counts whole. A cell line counts by its letter, as P101 may be a plate.
            found.add((word + ending * ending[-1].isalpha()).casefold())
        elif (len(word) > 1 or not word.isascii()) and word.casefold() not in vocabulary.SEQUENCE:
            is_symbol = word.isupper() or word.casefold() in vocabulary.CONDITIONS
            found.add((word + ending * is_symbol).casefold())
    return frozenset(found)


def is_numbered_condition(field: Field) -> bool:
    """Whether the column's numbers are doses, times or the like, and count no runs."""
    return bool(field.words & (vocabulary.CONDITIONS | {"time"})) and not field.is_incidental


def may_be_condition(field: Field, layout: Layout) -> bool:
    """False for a column of remarks or verdicts, and for one about the run or the result."""
    if field.is_comment or field.is_incidental or field is layout.formatting:
        return False
    if field.words & (vocabulary.FLAGS | {"curve", "fit", "confidence"}) or field.is_r_squared:
        return False
    if field.is_yes_or_no and not field.is_numeric:
        return is_numbered_condition(field)
    words = {text.casefold() for text in field.filled}
    is_verdict = any(
        cell_words.PASS.fullmatch(w) or cell_words.FAIL.fullmatch(w) for w in words - {"normal"}
    )
    return not (is_verdict or words & {"active", "inactive"})


def splits_an_id(field: Field, layout: Layout) -> bool:
    """Whether the column tells apart an id's rows, or its rows from one annotator."""
    if not (layout.id and may_be_condition(field, layout)):
        return False
    who = layout.annotator if not layout.design.label.is_measured else None
    by_id: dict[tuple[str, str], list[str]] = defaultdict(list)
    for row in layout.result_rows:
        by_id[layout.id.texts[row], who.texts[row] if who else ""].append(field.kinds[row])
    # Every id is tested with and without something, as "verapamil" and "none" say.
    if (
        len(by_id) > 1
        and len(field.filled) == 1
        and not {"none", "None", "-"}.isdisjoint(field.texts)
    ):
        return all(set(values) == {"", *layout.tally(field)} for values in by_id.values())
    groups = [set(values) - {""} for values in by_id.values() if len(values) > 1]
    if not any(len(group) > 1 for group in groups):
        return False
    is_named = bool(field.words & vocabulary.MAYBE_ENDPOINT)
    if field.is_numeric:
        # Another measurement varies freely, but every id is tested at the same few doses.
        is_crossed = all(group == groups[0] for group in groups)
        if is_numbered_condition(field):
            return True
        is_setting = bool(split_unit(field.heading)[1]) or not _count_runs(groups[0])
        return is_crossed and len(groups) > 1 and is_setting
    tally = layout.tally(field)
    if not is_named and len(tally) == tally.total() and len(by_id) > 1:
        return False  # a name for each row, such as its file's
    keeps_numbers = is_numbered_condition(field)
    return any(len({subject(value, keeps_numbers) for value in group}) > 1 for group in groups)


def _count_runs(numbers: set[str]) -> bool:
    whole = sorted(int(text) for text in numbers if text.isdecimal())
    return len(whole) == len(numbers) and bool(whole) and whole[-1] - whole[0] < len(whole)
