"""Guess which of a pool's columns hold answers, which is the label, and of what type it is."""

import re
from typing import Any

import pandas as pd

from opal_cli.init.media_columns import is_for_remarks
from opal_cli.init.survey import Survey
from opal_lib.columns.names import (
    can_be_an_answer,
    is_coordinate,
    mentions_an_answer,
    name_words,
    names_a_prediction,
    names_an_answer,
    names_the_truth,
    subject,
)
from opal_lib.lab.values.cells import Measurement, read_cells
from opal_lib.labels.base import Reading, Status, class_key
from opal_lib.labels.binary import BinaryLabel
from opal_lib.labels.continuous import ContinuousLabel
from opal_lib.tables.cells import category

MOST_CLASSES = 1000
# Words that a prediction's name may have whatever the label is.
ANY_LABEL = subject("score grade rating relevance output yes positive") | {"label", "answer", "y"}
_PREDICTION_OF = re.compile(
    r"(?i)(?:p|prob|proba|pred|predicted)[_ ](\D.*)|(\D.*)[_ ](?:prob|proba|pred|predicted)"
)
_OUTCOME = re.compile(
    r"active|activity|hit|toxic|toxicity|mutagenic|ames|spam|fraud|relevant|relevance|correct"
    r"|churn|churned|died|death|survived|relapsed?|responder|malignant|defective|hallucinat\w+"
    r"|grades?|ratings?|stars|sentiment|stance|intent|emotion"
)
_OUTCOME_ALONE = re.compile(r"class|target|response|decision")
_OUTCOME_OF_MEDIA = re.compile(r"category|class|finding|genre|species|tags?|topic")
_MEASUREMENT = re.compile(
    r"(?:p|log)?(?:[iecag]c50|[le]d50|gi50|k[id])|mic|pchembl|clearance|clint|solubility|logs"
    r"|permeability|papp|caco2?|efflux|herg|ppb|inhibition|potency|affinity|viability|readout"
    r"|bioavailability|yield|titer|titre|halflife"
)
_BESIDE_A_RESULT = re.compile(r"qualifier|relation|operator|sign|modifier|sd|sem|std|error")
_GRADED = re.compile(r"grades?|ratings?|stars|score|relevance|count")
_NEGATION = re.compile(r"(?i)(?:no|non|not|un|in|ir|dis)[\W_]*(.+)")
_ABSENCE = re.compile(r"(?i)normal|benign|healthy|control|clean|ham|safe|absent|none|ok|other|-1")
_FEWEST_TO_CORRELATE = 30


def names_a_measurement(name: str) -> bool:
    words = name_words(name)
    return any(map(_MEASUREMENT.fullmatch, [*words, "".join(words)]))


def answer_rank(name: str, has_media: bool) -> int:
    """0 unless the name suggests an answer, and more the more surely it does."""
    words = name_words(name)
    if not can_be_an_answer(name):
        return 0
    if names_an_answer(name) or names_the_truth(name, name if names_a_measurement(name) else ""):
        return 1 if words[-1].isdecimal() else 3  # annotator_2 is one opinion among several
    if mentions_an_answer(name) or any(map(_OUTCOME.fullmatch, words)):
        return 2
    if _OUTCOME_ALONE.fullmatch("".join(words)):
        return 2
    is_annotation = has_media and _OUTCOME_OF_MEDIA.fullmatch(words[-1])
    return 1 if is_annotation or names_a_measurement(name) else 0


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


def _stated_label(predictions: list[str]) -> list[str]:
    matches = filter(None, map(_PREDICTION_OF.fullmatch, predictions))
    named = [found[1] or found[2] for found in matches]
    named = [name for name in named if subject(name) - ANY_LABEL and can_be_an_answer(name)]
    return named[:1] if len(set(map(subject, named))) == 1 else []


def _can_be_label(survey: Survey, name: str) -> bool:
    if _BESIDE_A_RESULT.fullmatch("".join(name_words(name)[-1:])):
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
    """Also where many cells are like `>10` or `5 nM`."""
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
        if not is_failure and cell not in ("-", "?", ".", "#N/A", "null", "NULL"):
            found.setdefault(class_key(cell), category(cell))
    return list(found.values())


def _usual_labels(values: list[str]) -> list[float | None]:
    read = read_cells(values, BinaryLabel())
    return [one.label if isinstance(one, Reading) else None for one in read]


def type_of_values(survey: Survey, name: str) -> str | None:
    """None if the column is absent or empty."""
    if not (values := values_of(survey, name)):
        return None
    if len(values) == 2 or None not in _usual_labels(values[:20]):
        return "binary"
    if not _is_measured(survey, name):
        return "categorical" if len(values) > 2 else None
    is_whole = all(re.fullmatch(r"-?\d+", value) for value in values)
    is_amount = names_a_measurement(name) or any(map(_GRADED.fullmatch, name_words(name)))
    is_code = bool(re.search(r"(?i)class|label|categor|topic|intent|type|species", name))
    most = MOST_CLASSES if is_code else 10 if name.lower() in ("target", "y") else 0
    return "categorical" if is_whole and not is_amount and 2 < len(values) <= most else "continuous"


def type_of_name(name: str) -> str:
    words = name_words(name)
    is_flag = bool({"is", "has"} & set(words[:1]))
    is_amount = names_a_measurement(name) or any(map(_GRADED.fullmatch, words))
    return "continuous" if (is_amount or "log" in words) and not is_flag else "binary"


def binary_words(values: list[str], label: str) -> dict[str, Any]:
    """`positive` and `negative`, for two values that are not the usual words."""
    usual = _usual_labels(values)
    if len(values) != 2 or None not in usual:
        return {}

    def is_positive(value: str, other: str) -> tuple[bool, ...]:
        negated = _NEGATION.fullmatch(other)
        return (
            bool(negated and class_key(negated[1]) == class_key(value)),
            subject(value) == subject(label),
            bool(_ABSENCE.fullmatch(other)) or usual[values.index(other)] == 0,
            value.isdecimal() and other.isdecimal() and int(value) > int(other),
        )

    common, rare = values
    if is_positive(common, rare) > is_positive(rare, common):
        return {"positive": [common], "negative": [rare]}
    return {"positive": [rare], "negative": [common]}
