"""Guess which of a pool's columns name clusters of related rows."""

import re
from collections.abc import Mapping

import pandas as pd

from opal_lib.columns.names import name_words

_CLUSTER = re.compile(
    r"(batch|centre|center|chemotype|clinic|cluster|conversation|doc|document|donor|family"
    r"|hospital|household|patient|plate|prompt|qid|query|question|scaffold|school|series|session"
    r"|site|study|subject|thread|user)(id)?"
)
_IDENTIFIER = {"id", "code", "index", "key", "name", "no", "num", "number"}
# Such a column is an answer about its row, or a count, however often its values repeat.
_ANSWER = re.compile(
    r"answer|category|class|count|grade|intent|judge\w*|label|n|pred|predicted|prediction|rating"
    r"|score"
)
_FEWEST_IF_NAMED, _FEWEST = 5, 15
_MOST_SHOWN = 3


def likely_clusters(columns: Mapping[str, pd.Series]) -> list[str]:
    """The likeliest first. Of columns that split the rows alike, only one is given."""
    strengths = {name: _strength(name, column) for name, column in columns.items()}
    found: list[str] = []
    for name in sorted(filter(strengths.get, columns), key=lambda name: -strengths[name]):
        if not any(_split_alike(columns[name], columns[other]) for other in found):
            found.append(name)
        if len(found) == _MOST_SHOWN:
            break
    return found


def _strength(name: str, column: pd.Series) -> int:
    """0 for a column that is unlikely to name clusters, and more the more its name says so."""
    words = [word.rstrip("0123456789") for word in name_words(name) if not word.isdecimal()]
    if any(map(_ANSWER.fullmatch, words)):
        return 0
    is_identifier = bool(words) and words[-1] in _IDENTIFIER
    # Only the last word counts: patient_age is an age.
    is_named = any(map(_CLUSTER.fullmatch, words[: len(words) - is_identifier][-1:]))
    # Counts and rounded measurements repeat too, so numbers need the name's support.
    if pd.api.types.is_numeric_dtype(column) and (
        not (is_named or words[-1:] == ["id"]) or (column.dropna() % 1 != 0).any()
    ):
        return 0
    sizes = column.value_counts()
    repeated = sizes[sizes > 1]
    if (
        len(repeated) < (_FEWEST_IF_NAMED if is_named else _FEWEST)
        or repeated.sum() < len(column) * (0.25 if is_named else 0.75)
        or repeated.max() > len(column) / 2
    ):
        return 0
    return 1 + 2 * is_named + is_identifier


def _split_alike(first: pd.Series, second: pd.Series) -> bool:
    return bool((pd.factorize(first)[0] == pd.factorize(second)[0]).all())
