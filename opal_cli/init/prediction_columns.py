"""Guess which of a pool's columns hold a model's predictions of the label."""

import re

from opal_cli.init.label_columns import ANY_LABEL, values_of
from opal_cli.init.survey import Survey
from opal_lib.columns.names import name_words, names_a_prediction, subject
from opal_lib.core.errors import OpalError, listed
from opal_lib.core.settings import Prediction
from opal_lib.labels.base import Label, class_key
from opal_lib.labels.categorical import class_numbers

# These describe a prediction, and are not one.
_ABOUT_A_PREDICTION = re.compile(
    r"conf|confidence|uncertainty|entropy|margin|std|sd|se|var|variance|error|lower|upper|latency"
    r"|cost|tokens|length|time|date|year|id|name|version|number|seed|temperature|size|rank"
)
_PROBABILITY_OF = re.compile(r"(?i)(?:p|prob|proba|probability|pred|score)[\W_]+(.+?)\)?")


def model_outputs(survey: Survey, names: list[str]) -> list[str]:
    return [
        name
        for name in names
        if names_a_prediction(name)
        and not any(map(_ABOUT_A_PREDICTION.fullmatch, name_words(name)))
        and survey.columns[name].nunique() > 1
        and (name_words(name)[-1] != "model" or survey.is_numeric(name))  # of a car, say
        and name not in survey.ambiguous
    ]


def about_label(outputs: list[str], label: str, other_columns: list[str]) -> list[str]:
    """Those that name the label, or else those that name no other column."""
    own = subject(label) - ANY_LABEL
    naming = [name for name in outputs if own and own <= subject(name)]
    others = {subject(name) - ANY_LABEL for name in other_columns if name not in outputs}
    return naming or [name for name in outputs if subject(name) not in others - {frozenset()}]


def class_probabilities(survey: Survey, names: list[str]) -> dict[str, str]:
    """Columns such as `p_cat` and `p_dog`, by their classes."""
    return {
        found[1]: name
        for name in names
        if (found := _PROBABILITY_OF.fullmatch(name)) and survey.is_probability(name)
    }


def predicted_classes(survey: Survey, names: list[str]) -> list[str]:
    """The classes that these predictions choose among, if they are of a categorical label."""
    table = class_probabilities(survey, names)
    total = sum(survey.columns[name].mean() for name in table.values())
    if len(table) > 2 and abs(total - 1) < 0.05:
        return list(table)
    worded = [name for name in names if not survey.is_numeric(name)]
    values = values_of(survey, worded[0]) if worded else []
    return values if 2 <= len(values) <= survey.size // 5 else []


def names_classes(survey: Survey, name: str, label: Label) -> bool:
    """Whether the column holds calls, such as 0 and 1 or the names of classes, and not scores."""
    column = survey.columns[name].dropna()
    if label.categorical:
        return len(column) > 0 and bool((class_numbers(column, label) >= 0).mean() > 0.9)
    return survey.is_numeric(name) and bool(column.isin([0, 1]).all())


def likely_predictions(survey: Survey, outputs: list[str], label: Label) -> list[str]:
    if label.categorical:
        table = _class_table(survey, outputs, label)
        return list(table.values()) or [n for n in outputs if names_classes(survey, n, label)]
    numeric = [name for name in outputs if survey.is_numeric(name)]
    if table := class_probabilities(survey, numeric) if label.binary else {}:
        positive = {"1", "true", "yes", "pos", "positive", *map(class_key, label.positive)}
        if chosen := [name for value, name in table.items() if class_key(value) in positive]:
            return chosen[:1]
    soft = [n for n in numeric if survey.is_probability(n) and survey.columns[n].nunique() > 2]
    if label.binary and len(soft) == 1:
        return soft  # `opal plan` can work from it alone, and the others serve as features
    if label.binary and len(numeric) == 1 and not survey.is_probability(numeric[0]):
        return []  # it serves as a feature
    return numeric


def _class_table(survey: Survey, names: list[str], label: Label) -> dict[str, str]:
    def plain(name: str) -> str:
        return re.sub(r"[\W_]", "", class_key(name))

    columns = {plain(value): name for value, name in class_probabilities(survey, names).items()}
    table = {name: columns[plain(name)] for name in label.class_names if plain(name) in columns}
    return table if len(set(table.values())) == len(table) >= len(label.classes) - 1 else {}


def as_prediction(survey: Survey, names: list[str], label: Label) -> Prediction | None:
    """The value of the key `prediction` for these columns, which must suit the label."""
    if label.categorical:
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
    elif label.binary and len(names) == 1 and not survey.is_probability(names[0]):
        raise OpalError(
            f"{names[0]!r} must hold probabilities, from 0 to 1. Any other score can be a feature."
        )
    return names[0] if len(names) == 1 else names or None
