"""Guess which of a pool's columns the model should learn from, and which the lab should see."""

import re
from collections import Counter

from opal_cli.init.media_columns import is_for_remarks
from opal_cli.init.survey import Survey
from opal_lib.columns.names import is_coordinate, name_words, names_a_prediction
from opal_lib.labels.base import Label
from opal_lib.pool.leaks import Role, why_it_holds_label

_MOST_LEVELS, _FEWEST_IN_A_SERIES, _MOST_SENT = 20, 5, 3
_ROWS_TO_COMPARE = 20_000
_NUMBERING = re.compile(r"id|idx|index|cid|sid|row|rownum|tag|unnamed|fold|split|subset")
# What a lab needs to find an item, or an annotator to judge it.
_IDENTIFIES = re.compile(
    r"name|cas|casrn|inchi|inchikey|barcode|vial|lot|catalog|catalogue|accession|sequence|url|link"
    r"|file|filename|path|title|headline|query|question|prompt|subject|passage|document|doc"
)
_DESCRIBES = re.compile(
    r"age|weight|height|bmi|dose|mw|molwt|logp|clogp|logd|tpsa|atoms|rings|bonds|donors|acceptors"
    r"|sp3|charge|length|size|count|year|price|income|temperature|x|z"
)


def series(names: list[str]) -> set[str]:
    """Columns such as `bit_1` to `bit_2048`, which are many and differ only by a number."""
    stems = {name: re.sub(r"\d+", "#", name) for name in names}
    counts = Counter(stems.values())
    return {name for name, stem in stems.items() if counts[stem] >= _FEWEST_IN_A_SERIES}


def may_be_unnamed_label(survey: Survey, name: str) -> bool:
    """Tables that are made for learning mostly end with the label."""
    *earlier, last = survey.columns
    stem = re.sub(r"\d+", "", last)
    return name == last and not (
        names_a_prediction(name)
        or likely_identifiers(survey, [name])
        or any(map(_DESCRIBES.fullmatch, name_words(name)))
        or any(re.sub(r"\d+", "", other) == stem for other in earlier)
    )


def holds_a_label(survey: Survey, name: str, role: Role, labels: list[Label]) -> str | None:
    """Why the column seems to, if it does."""
    if is_coordinate(name, survey.columns):
        return None
    step = len(survey.table.lines) // _ROWS_TO_COMPARE + 1
    for label in labels:
        column, known = survey.columns[name].iloc[::step], survey.columns.get(label.column)
        known = None if known is None else known.iloc[::step]
        if why := why_it_holds_label(name, column, role, label, known):
            return why
    return None


def likely_features(survey: Survey, names: list[str]) -> tuple[list[str], dict[str, list[str]]]:
    """The features, and by their reasons the columns that are left out but could be added."""
    features, left_out, numbered = [], dict[str, list[str]](), series(names)
    for name in names:
        levels, words = survey.columns[name].nunique(), name_words(name)
        if levels < 2 or not (survey.is_numeric(name) or levels <= _MOST_LEVELS):
            continue
        if not survey.is_numeric(name) and levels == survey.columns[name].count():
            continue
        if name in survey.ambiguous:
            why = "its numbers can be read two ways, unless decimal says which is the decimal mark"
        elif any(map(_NUMBERING.fullmatch, words[-1:] + words[:1])):
            why = "it seems to number or sort the rows, and not to describe them"
        elif is_for_remarks(name) and not survey.is_numeric(name):
            why = "remarks are often written with the label in view"
        elif levels == 2 and name not in numbered and not names_a_prediction(name):
            why = "it has two values, so it could be an answer; add it if it is not"
        else:
            features.append(name)
            continue
        left_out.setdefault(why, []).append(name)
    return features, left_out


def likely_identifiers(survey: Survey, names: list[str]) -> list[str]:
    """Columns that say which item a row is. Any other could give the answer away."""

    def identifies(name: str) -> bool:
        column, words = survey.columns[name], name_words(name)
        is_varied = column.nunique() > min(_MOST_LEVELS, column.count() // 2)
        is_named = any(map(_IDENTIFIES.fullmatch, words)) or words[-1:] == ["id"]
        is_text = not survey.is_numeric(name)
        return is_text and is_varied and is_named and not names_a_prediction(name)

    found = list(filter(identifies, names))
    return [n for n in found if not any(n.lower() == f"{o.lower()}_id" for o in found)][:_MOST_SENT]
