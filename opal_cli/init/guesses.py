"""The guesses of `opal init`: the label, its predictions, the features, and the rounds' sizes."""

import re
from collections import Counter
from typing import Any

import pandas as pd

from opal_cli.init.survey import Survey
from opal_lib.columns import cell_words, vocabulary
from opal_lib.columns.answers import (
    answer_rank,
    can_be_an_answer,
    is_coordinate,
    names_a_descriptor,
    names_a_measurement,
    names_a_prediction,
    subject,
)
from opal_lib.columns.contents import is_for_remarks
from opal_lib.columns.names import CAPITALISED_WORD, column_key, has_word, name_words, spaced
from opal_lib.core.errors import OpalError, listed
from opal_lib.core.settings import Prediction
from opal_lib.lab.values.cells import Measurement, read_cells
from opal_lib.labels.base import Label, Reading, Status, class_key
from opal_lib.labels.binary import BinaryLabel
from opal_lib.labels.categorical import class_numbers
from opal_lib.labels.continuous import ContinuousLabel
from opal_lib.pool.leaks import Role, why_it_holds_label
from opal_lib.tables.cells import category

MOST_CLASSES = 1000
# Words that a prediction's name may have whatever the label is.
_ANY_LABEL = subject("score grade rating relevance output yes positive") | {"label", "answer", "y"}
_PREDICTION_OF = re.compile(
    r"(?i)(?:p|prob|proba|pred|predicted)[_ ](\D.*)|(\D.*)[_ ](?:prob|proba|pred|predicted)"
)
_FEWEST_TO_CORRELATE = 30
_PROBABILITY_OF = re.compile(r"(?i)(?:p|prob|proba|probability|pred|score)[\W_]+(.+?)\)?")

_MOST_LEVELS, _FEWEST_IN_A_SERIES, _MOST_SENT = 20, 5, 3
_ROWS_TO_COMPARE = 20_000

_ROUNDS = 5
_BUDGETS = (20, 50, 100, 150, 200, 250, 300, 400, 500)
_BATCHES = [step * 10**power for power in range(7) for step in (10, 20, 25, 30, 40, 50, 60, 80)]
_SMALL_PLATE, _PLATE, _LARGE_PLATE = 24, 96, 384


def likely_answers(survey: Survey, names: list[str], has_media: bool) -> list[str]:
    """The likeliest first."""
    ranks = {
        name: answer_rank(name, has_media)
        for name in names
        if not (is_coordinate(name, names) and survey.columns[name].nunique() > 20)
    }
    return sorted(filter(ranks.get, ranks), key=lambda name: -ranks[name])


def likely_label(survey: Survey, names: list[str], has_media: bool) -> str | None:
    """One of `names`, or a name that a prediction's gives away, as `p_toxic` does."""
    predictions = [name for name in names if names_a_prediction(name)]
    names = [name for name in names if name not in predictions and _can_be_label(survey, name)]
    answers = likely_answers(survey, names, has_media)
    blank = [name for name in names if not survey.columns[name].count()]
    predicted = [name for name in names if subject(name) in filter(None, map(subject, predictions))]
    surest = [name for name in answers if answer_rank(name, has_media) == 3]
    to_fill = [name for name in blank if name in answers or name in predicted]
    stated = [name for name in _stated_label(predictions) if not survey.find(name)]
    foretold = [name for name in names if any(_foretells(survey, p, name) for p in predictions[:3])]
    last_blank = [n for n in blank if n == list(survey.columns)[-1] and not is_for_remarks(n)]
    order = [*to_fill, *surest, *predicted, *stated, *last_blank, *answers, *reversed(foretold)]
    return next(iter(order), None)


def _underscored(name: str) -> str:
    """`predToxic` as `pred_Toxic`. A name that has separators already stays as it is."""
    return CAPITALISED_WORD.sub("_", name) if name.isalnum() else name


def _stated_label(predictions: list[str]) -> list[str]:
    matches = filter(None, map(_PREDICTION_OF.fullmatch, map(_underscored, predictions)))
    named = [found[1] or found[2] for found in matches]
    named = [name for name in named if subject(name) - _ANY_LABEL and can_be_an_answer(name)]
    return named[:1] if len(set(map(subject, named))) == 1 else []


def _can_be_label(survey: Survey, name: str) -> bool:
    if vocabulary.BESIDE_A_RESULT.intersection(name_words(name)[-1:]):
        return False
    count = survey.columns[name].nunique()
    if not count or survey.is_numeric(name) or _is_measured(survey, name):
        return count != 1
    return 1 < count <= min(MOST_CLASSES, max(survey.columns[name].count() // 3, 2))


def _foretells(survey: Survey, prediction: str, name: str) -> bool:
    """Whether a column is on a prediction's scale, and rises with it as a label would."""
    if not (survey.is_numeric(prediction) and survey.is_numeric(name)):
        return False
    both = pd.DataFrame({"p": survey.columns[prediction], "y": survey.columns[name]}).dropna()
    if len(both) < _FEWEST_TO_CORRELATE or both.nunique().min() < 2:
        return False
    is_binary = set(both["y"].unique()) == {0, 1}
    # A model may follow its own inputs closely, but it does not share their mean.
    is_centred = abs(both["p"].mean() - both["y"].mean()) < 0.5 * both["y"].std()
    is_last = name == list(survey.columns)[-1]
    fits = is_binary == survey.is_probability(prediction) and is_centred and is_last
    return bool(fits and both.rank().corr().iloc[0, 1] > 0.2)


def _cells(survey: Survey, name: str) -> "pd.Series[int]":
    """How often each distinct cell occurs."""
    text = survey.text(name)
    return text[text != ""].value_counts()


def _is_measured(survey: Survey, name: str) -> bool:
    """Whether most cells are numbers, counting the likes of `>10` or `5 nM`."""
    cells = _cells(survey, name)[:500]
    read = read_cells(cells.index, ContinuousLabel())
    return bool(2 * cells[[isinstance(one, Measurement) for one in read]].sum() > cells.sum())


def values_of(survey: Survey, name: str | None) -> list[str]:
    """A column's distinct values, commonest first, without the words for a failed assay."""
    if name not in survey.columns:
        return []
    cells = _cells(survey, str(name)).index[: 2 * MOST_CLASSES]
    read = read_cells(cells, BinaryLabel())
    found: dict[str, str] = {}
    for cell, reading in zip(cells, read, strict=True):
        is_failure = isinstance(reading, Reading) and reading.status is Status.FAILED
        if not is_failure and cell.casefold() not in cell_words.PLACEHOLDERS:
            found.setdefault(class_key(cell), category(cell))
    return list(found.values())


def _usual_labels(values: list[str]) -> list[float | None]:
    read = read_cells(values, BinaryLabel())
    return [one.label if isinstance(one, Reading) else None for one in read]


def _names_an_amount(name: str) -> bool:
    return names_a_measurement(name) or has_word(vocabulary.GRADED, name)


def names_a_flag(name: str) -> bool:
    return name_words(name)[:1] in (["is"], ["has"])


def type_of_values(survey: Survey, name: str) -> str | None:
    """None if the column is absent or empty."""
    if not (values := values_of(survey, name)):
        return None
    if len(values) == 2 or None not in _usual_labels(values[:20]):
        return "binary"
    if not _is_measured(survey, name):
        return "categorical" if len(values) > 2 else None
    is_whole = all(re.fullmatch(r"-?\d+", value) for value in values)
    is_amount = _names_an_amount(name)
    is_code = bool(vocabulary.CLASS_CODES.search(spaced(name)))
    most = MOST_CLASSES if is_code else 10 if name.lower() in ("target", "y") else 0
    return "categorical" if is_whole and not is_amount and 2 < len(values) <= most else "continuous"


def type_of_name(name: str) -> str:
    is_amount = _names_an_amount(name) or "log" in name_words(name)
    return "continuous" if is_amount and not names_a_flag(name) else "binary"


def binary_words(values: list[str], label: str) -> dict[str, Any]:
    """`positive` and `negative`, for two values that are not the usual words."""
    usual = _usual_labels(values)
    if len(values) != 2 or None not in usual:
        return {}

    def is_positive(value: str, other: str) -> tuple[bool, ...]:
        negated = cell_words.NEGATED.fullmatch(other)
        return (
            bool(negated and class_key(negated[1]) == class_key(value)),
            subject(value) == subject(label),
            bool(cell_words.ABSENCE.fullmatch(other)) or usual[values.index(other)] == 0,
            value.isdecimal() and other.isdecimal() and int(value) > int(other),
        )

    common, rare = values
    if is_positive(common, rare) > is_positive(rare, common):
        return {"positive": [common], "negative": [rare]}
    return {"positive": [rare], "negative": [common]}


def model_outputs(survey: Survey, names: list[str]) -> list[str]:
    return [
        name
        for name in names
        if names_a_prediction(name)
        and not vocabulary.ABOUT_A_PREDICTION.intersection(name_words(name))
        and survey.columns[name].nunique() > 1
        and (name_words(name)[-1] != "model" or survey.is_numeric(name))  # of a car, say
        and name not in survey.ambiguous
    ]


def about_label(outputs: list[str], label: str, other_columns: list[str]) -> list[str]:
    """The outputs that name the label, or else the outputs that name no other column."""
    own = subject(label) - _ANY_LABEL
    naming = [name for name in outputs if own and own <= subject(name)]
    others = {subject(name) - _ANY_LABEL for name in other_columns if name not in outputs}
    return naming or [name for name in outputs if subject(name) not in others - {frozenset()}]


def _class_probabilities(survey: Survey, names: list[str]) -> dict[str, str]:
    """Columns such as `p_cat` and `p_dog`, by their classes."""
    return {
        found[1]: name
        for name in names
        if (found := _PROBABILITY_OF.fullmatch(_underscored(name))) and survey.is_probability(name)
    }


def predicted_classes(survey: Survey, names: list[str]) -> list[str]:
    """The classes that these predictions choose among, if they are of a categorical label."""
    table = _class_probabilities(survey, names)
    total = sum(survey.columns[name].mean() for name in table.values())
    if len(table) > 2 and abs(total - 1) < 0.05:
        return list(table)
    worded = [name for name in names if not survey.is_numeric(name)]
    values = values_of(survey, worded[0]) if worded else []
    return values if 2 <= len(values) <= survey.size // 5 else []


def names_classes(survey: Survey, name: str, label: Label) -> bool:
    """Whether the column holds calls, such as 0 and 1 or the names of classes, and not scores."""
    column = survey.columns[name].dropna()
    if label.classes:
        return len(column) > 0 and bool((class_numbers(column, label) >= 0).mean() > 0.9)
    return survey.is_numeric(name) and bool(column.isin([0, 1]).all())


def likely_predictions(survey: Survey, outputs: list[str], label: Label) -> list[str]:
    if label.classes:
        table = _class_table(survey, outputs, label)
        return list(table.values()) or [n for n in outputs if names_classes(survey, n, label)]
    numeric = [name for name in outputs if survey.is_numeric(name)]
    if not label.likelihood.discrete:
        return numeric
    positive = (cell_words.POSITIVE - {"y", "active"}) | set(map(class_key, label.positive))
    table = _class_probabilities(survey, numeric)
    if chosen := [name for value, name in table.items() if class_key(value) in positive]:
        return chosen[:1]
    soft = [n for n in numeric if survey.is_probability(n) and survey.columns[n].nunique() > 2]
    if len(soft) == 1:
        return soft  # `opal plan` can work from it alone, and the others serve as features
    if len(numeric) == 1 and not survey.is_probability(numeric[0]):
        return []  # it serves as a feature
    return numeric


def _class_table(survey: Survey, names: list[str], label: Label) -> dict[str, str]:
    def plain(name: str) -> str:
        return re.sub(r"[\W_]", "", class_key(name))

    columns = {plain(value): name for value, name in _class_probabilities(survey, names).items()}
    table = {name: columns[plain(name)] for name in label.class_names if plain(name) in columns}
    return table if len(set(table.values())) == len(table) >= len(label.classes) - 1 else {}


def as_prediction(survey: Survey, names: list[str], label: Label) -> Prediction | None:
    """The value of the key `prediction` for these columns, which must suit the label."""
    if label.classes:
        table = _class_table(survey, names, label)
        if table and len(table) == len(names):
            return table
        if wrong := [name for name in names if not names_classes(survey, name, label)]:
            raise OpalError(
                f"{listed(wrong, 3)} must hold the classes {listed(label.class_names, 3)}. Or give "
                f"each class's probability, in columns named like 'p_{label.class_names[0]}'."
            )
    elif wrong := [name for name in names if not survey.is_numeric(name)]:
        raise OpalError(f"{listed(wrong, 3)} must hold numbers. Other columns can be features.")
    elif label.likelihood.discrete and len(names) == 1 and not survey.is_probability(names[0]):
        raise OpalError(
            f"{names[0]!r} must hold probabilities, from 0 to 1. Any other score can be a feature."
        )
    return names[0] if len(names) == 1 else names or None


def _series(names: list[str]) -> set[str]:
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
        or vocabulary.DESCRIBES.intersection([*name_words(name), column_key(name)])
        or any(re.sub(r"\d+", "", other) == stem for other in earlier)
        or names_a_descriptor(name)
    )


def holds_a_label(survey: Survey, name: str, role: Role, labels: list[Label]) -> str | None:
    """Why the column seems to hold one of the labels, or None."""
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
    features, left_out, numbered = [], dict[str, list[str]](), _series(names)
    for name in names:
        levels, words = survey.columns[name].nunique(), name_words(name)
        if levels < 2 or not (survey.is_numeric(name) or levels <= _MOST_LEVELS):
            continue
        if not survey.is_numeric(name) and levels == survey.columns[name].count():
            continue
        if name in survey.ambiguous:
            why = "its numbers can be read two ways, unless decimal says which is the decimal mark"
        elif vocabulary.NUMBERING & {*words[:1], *words[-1:]} and not names_a_descriptor(name):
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
        is_named = bool(vocabulary.IDENTIFIES.intersection(words)) or words[-1:] == ["id"]
        is_text = not survey.is_numeric(name)
        return is_text and is_varied and is_named and not names_a_prediction(name)

    found = list(filter(identifies, names))
    return [n for n in found if not any(column_key(n) == column_key(f"{o} id") for o in found)][
        :_MOST_SENT
    ]


def likely_budget(rows: int, on_plates: bool, batch_size: int | None = None) -> int:
    """About a fifth of the pool, and about 500 at most.

    >>> likely_budget(1533, False), likely_budget(1533, True), likely_budget(1533, False, 80)
    (300, 288, 320)
    """
    budget = max(one for one in _BUDGETS if one <= max(rows // 5, _BUDGETS[0]))
    if on_plates and not batch_size:
        batch_size = _PLATE if rows >= 4 * _PLATE else _SMALL_PLATE
    if batch_size:
        budget = batch_size * max(round(budget / batch_size), 2)
    return min(budget, rows)


def likely_batch_size(budget: int, on_plates: bool) -> int:
    """About a fifth of the budget.

    >>> [likely_batch_size(budget, True) for budget in (48, 288, 1000, 2000)]
    [24, 96, 192, 384]
    >>> [likely_batch_size(budget, False) for budget in (5, 50, 460, 1234)]
    [5, 10, 100, 250]
    """
    fifth = budget / _ROUNDS
    if on_plates and budget >= 2 * _SMALL_PLATE:
        plate = _LARGE_PLATE if fifth >= _LARGE_PLATE else _PLATE
        plate = plate if budget >= 2 * _PLATE else _SMALL_PLATE
        return plate * max(round(fifth / plate), 1)
    return min(budget, min(_BATCHES, key=lambda size: abs(size - fifth)))
