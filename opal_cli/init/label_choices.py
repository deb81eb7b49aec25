"""Choose a label's type, its prediction and its estimand, for `opal init`."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from opal_cli.init.answers import Answers, items
from opal_cli.init.guesses import (
    MOST_CLASSES,
    about_label,
    as_prediction,
    binary_words,
    holds_a_label,
    likely_predictions,
    names_a_flag,
    names_classes,
    predicted_classes,
    type_of_name,
    type_of_values,
    values_of,
)
from opal_cli.init.survey import Survey
from opal_lib.columns.answers import names_a_measurement
from opal_lib.config.estimand_keys import CLASSIFICATION_METRICS, COMPARISONS, ERROR_METRICS, KINDS
from opal_lib.core.errors import OpalError, listed, suggestion
from opal_lib.core.settings import Prediction, prediction_columns
from opal_lib.estimands.groups import memberships
from opal_lib.labels.base import Label, class_key
from opal_lib.labels.kinds import LABEL_KINDS, label_of_keys

_OF_YES_OR_NO = ("mean", *COMPARISONS, *CLASSIFICATION_METRICS, "auc")
_OF_CLASSES = ("shares", *_OF_YES_OR_NO)
_OF_NUMBERS = ("mean", "median", "difference", *ERROR_METRICS)
_THRESHOLD = re.compile(r"\s*(<=|>=|<|>)\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d{1,2})?)\s*")


@dataclass
class ChosenLabel:
    keys: dict[str, Any]  # of its [label] table, without the prediction
    prediction: Prediction | None = None
    estimand: dict[str, Any] = field(default_factory=dict)

    @property
    def column(self) -> str:
        return str(self.keys["column"])

    @property
    def settings(self) -> Label:
        return label_of_keys(self.keys)

    def used_columns(self) -> list[str]:
        named = (self.estimand.get(key) for key in ("group", "predicted", "score", "versus"))
        return [*prediction_columns(self.prediction), *filter(None, named)]


def choose_label(
    survey: Survey, answers: Answers, column: str, outputs: list[str], others: list[str]
) -> ChosenLabel:
    """`outputs` are the columns that a model seems to have filled. `others` may be groups."""
    outputs = about_label(outputs, column, list(survey.columns))
    given = items(answers.flags.get("prediction", []), survey.columns)
    try:
        evidence = survey.require_all(given) or outputs
    except OpalError as error:
        raise OpalError(f"--prediction: {error}") from None
    label = ChosenLabel(_choose_type(survey, answers, column, evidence))
    settings = label.settings
    outputs = [n for n in outputs if not holds_a_label(survey, n, "prediction", [settings])]
    label.prediction = answers.several(
        "prediction",
        f"Which columns hold a model's predictions of {column}, if any?",
        likely_predictions(survey, outputs, settings),
        lambda names: as_prediction(survey, survey.require_all(names), settings),
        survey.columns,
    )
    label.estimand = _choose_estimand(survey, answers, label, outputs, others)
    return label


def one_of(choices: Sequence[str], word: str) -> str:
    if (key := re.sub(r"[ -]", "_", word.strip().lower())) in choices:
        return key
    raise OpalError(f"{word!r} is not one of {', '.join(choices)}.{suggestion(key, choices)}")


def _likely_type(survey: Survey, answers: Answers, column: str, predictions: list[str]) -> str:
    kind = answers.flags.get("estimand", [""])[-1]
    if "threshold" in answers.flags:
        return "binary"
    if answers.flags.keys() & {"classes", "class"} or kind == "shares":
        return "categorical"
    if found := type_of_values(survey, column):
        return found
    if classes := predicted_classes(survey, predictions):
        return "categorical" if len(classes) > 2 or binary_words(classes, column) else "binary"
    if kind in _OF_YES_OR_NO and kind not in _OF_NUMBERS:
        return "binary"
    if kind in ("median", *ERROR_METRICS) or type_of_name(column) == "continuous":
        return "continuous"
    scores = [name for name in predictions if survey.is_numeric(name) and "logit" not in name]
    is_amount = scores and not any(map(survey.is_probability, scores)) and not names_a_flag(column)
    return "continuous" if is_amount else "binary"


def types_that_take(flag: str) -> list[str]:
    """The types of label that --threshold, or else --classes and --class, are for."""
    return [
        name
        for name, kind in LABEL_KINDS.items()
        if (kind.takes_threshold if flag == "threshold" else kind.takes_classes)
    ]


def _choose_type(
    survey: Survey, answers: Answers, column: str, predictions: list[str]
) -> dict[str, Any]:
    *first, last = (f"{name} ({kind.summary})" for name, kind in LABEL_KINDS.items())
    name = answers.one(
        "type",
        f"Is {column} {', '.join(first)} or {last}?",
        _likely_type(survey, answers, column, predictions),
        lambda word: one_of(list(LABEL_KINDS), word),
    )
    keys: dict[str, Any] = {"column": column, "type": name}
    kind = LABEL_KINDS[str(name)]
    for flag in ("classes", "class", "threshold"):
        if flag in answers.flags and name not in (suited := types_that_take(flag)):
            needs = " or ".join(suited)
            raise OpalError(f"--{flag} is for a {needs} label, and {column!r} is {name}.")
    values, found = values_of(survey, column), type_of_values(survey, column)
    if kind.takes_classes:
        likely = sorted(values or predicted_classes(survey, predictions), key=_numbers_in_order)
        question = "What are its classes?"
        keys["classes"] = answers.several("classes", question, likely, _read_classes, likely)
    elif kind.takes_threshold:
        is_readout = found == "continuous" or (not found and names_a_measurement(column))
        question = "If the lab sends a measurement, when is it positive? Write it like <10."
        asked = question if is_readout else None
        threshold = answers.one("threshold", asked, None, _read_threshold, optional=True)
        keys |= threshold or binary_words(values, column)
    return keys


def _numbers_in_order(name: str) -> tuple[int, str]:
    return (int(name), "") if re.fullmatch(r"-?[0-9]{1,18}", name) else (10**18, name.casefold())


def _read_classes(names: list[str]) -> list[str]:
    if not 2 <= len(set(map(class_key, names))) == len(names) <= MOST_CLASSES:
        raise OpalError(
            f"A categorical label needs from 2 to {MOST_CLASSES:,} different classes, separated "
            "by commas."
        )
    return names


def _read_threshold(text: str) -> dict[str, Any]:
    if not (found := _THRESHOLD.fullmatch(text.lower())):
        raise OpalError(f"Give a sign and a number, such as '<10' or '>=6.5', and not {text!r}.")
    return {"threshold": float(found[2]), "positive_when": found[1]}


def _choose_estimand(
    survey: Survey, answers: Answers, label: ChosenLabel, outputs: list[str], others: list[str]
) -> dict[str, Any]:
    settings, is_discrete = label.settings, label.settings.likelihood.discrete
    kinds = _OF_CLASSES if settings.classes else _OF_YES_OR_NO if is_discrete else _OF_NUMBERS

    def read_kind(word: str) -> str:
        if word in KINDS and word not in kinds:
            if word in (*_OF_CLASSES, *_OF_NUMBERS):
                raise OpalError(
                    f"{word} does not suit the {settings.type} label {label.column!r}. Choose "
                    f"from {', '.join(kinds)}, or change the label's type."
                )
            raise OpalError(f"{word} needs further keys. Choose mean, and then edit the file.")
        return one_of(kinds, word)

    likely = kinds[0]
    if "group" in answers.flags:
        likely = "odds_ratio" if "class" in answers.flags else usual_comparison(settings)
    elif "evaluate" in answers.flags:
        likely = "accuracy" if is_discrete else "mae"
    question = f"What do you want to estimate? Choose from {', '.join(kinds)}."
    kind = str(answers.one("estimand", question, likely, read_kind))
    is_metric = kind in (*CLASSIFICATION_METRICS, *ERROR_METRICS, "auc")
    for flag in ("group", "compare", "evaluate"):
        if flag in answers.flags and not (is_metric if flag == "evaluate" else kind in COMPARISONS):
            raise OpalError(f"--{flag} has no use in the estimand {kind}. Remove one of the two.")
    keys: dict[str, Any] = {"kind": "quantile", "q": 0.5} if kind == "median" else {"kind": kind}
    if settings.classes:
        keys |= _choose_class(answers, settings, kind)
    if kind in COMPARISONS:
        keys |= _choose_groups(survey, answers, others)
    if is_metric:
        keys |= _choose_evaluated(survey, answers, label, outputs, kind)
    return keys


def usual_comparison(label: Label) -> str:
    return "odds_ratio" if label.likelihood.binary else "difference"


def _choose_class(answers: Answers, label: Label, kind: str) -> dict[str, Any]:
    are_numbers = all(_numbers_in_order(name)[1] == "" for name in label.class_names)
    of_all = kind in ("shares", *CLASSIFICATION_METRICS) and kind != "specificity"
    is_needed = not (of_all or (are_numbers and kind in ("mean", "difference")))

    def read(names: list[str]) -> dict[str, Any]:
        if is_needed and not names:
            raise OpalError(f"Say which class the {kind} is about: {listed(label.class_names)}.")
        try:
            chosen = [label.class_names[label.class_number(name)] for name in names]
        except ValueError as error:
            raise OpalError(str(error)) from None
        return {"class": chosen} if chosen else {}

    question = "Which class is it about?" if is_needed else None
    return answers.several("class", question, [], read, label.class_names)


def two_valued(survey: Survey, names: list[str]) -> list[str]:
    return [name for name in names if survey.columns[name].nunique() == 2]


def likely_comparison(survey: Survey, group: str) -> list[str]:
    """The exposed group and the reference. A column of more than two values gives no guess."""
    if len(values := values_of(survey, group)) != 2:
        return []
    if words := binary_words(values, group):
        return [*words["positive"], *words["negative"]]
    return sorted(values, key=lambda value: not re.match(r"(?i)[1tyap]", value))


def _choose_groups(survey: Survey, answers: Answers, others: list[str]) -> dict[str, Any]:
    pairs = two_valued(survey, others)

    def read_group(names: list[str]) -> str:
        if len(names) != 1:
            offer = f" These have two values: {listed(pairs)}." * bool(pairs)
            raise OpalError(f"A comparison needs one column that holds the groups.{offer}")
        return survey.require(names[0])

    likely = pairs[:1] if len(pairs) == 1 or answers.at_terminal else []
    question = "Which column holds the groups?"
    group = answers.several("group", question, likely, read_group, survey.columns)
    values = values_of(survey, group)

    def read_pair(pair: list[str]) -> list[str]:
        if len(pair) != 2:
            raise OpalError(
                f"Name two values of {group!r}: the exposed group, then the reference. It holds "
                f"{listed(values)}."
            )
        memberships(survey.text(group), pair)  # raises if a group is empty
        return pair

    question = "Which two of its values? Give the exposed group, then the reference."
    pair = answers.several("compare", question, likely_comparison(survey, group), read_pair, values)
    return {"group": group, "compare": pair}


def _choose_evaluated(
    survey: Survey, answers: Answers, label: ChosenLabel, outputs: list[str], kind: str
) -> dict[str, Any]:
    def suits(name: str) -> bool:
        if kind in CLASSIFICATION_METRICS:
            return names_classes(survey, name, label.settings)
        return survey.is_numeric(name)

    def read(given: list[str]) -> dict[str, Any]:
        names = survey.require_all(given)
        if not 1 <= len(names) <= 2:
            offer = f" These could be it: {listed(fitting)}." * bool(fitting)
            raise OpalError(f"{kind} needs the column of one model's answers, or of two.{offer}")
        if wrong := [name for name in names if not suits(name)]:
            holds = "0 and 1, or classes" if kind in CLASSIFICATION_METRICS else "numbers"
            raise OpalError(f"For {kind}, {wrong[0]!r} must hold {holds}.")
        return dict(zip(["score" if kind == "auc" else "predicted", "versus"], names, strict=False))

    given = list(filter(suits, prediction_columns(label.prediction)))
    fitting = given or list(filter(suits, outputs))
    likely = fitting[:1] if len(fitting) == 1 or answers.at_terminal else []
    question = "Which column holds the answers of the model to evaluate? Give two to compare them."
    return answers.several("evaluate", question, likely, read, survey.columns)
