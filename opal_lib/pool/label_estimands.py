"""Build the estimands that must know a label's classes: metrics, and effects of an exposure."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from opal_lib.config.estimand_keys import CLASSIFICATION_METRICS
from opal_lib.config.sections import EstimandSettings
from opal_lib.core.errors import OpalError, listed
from opal_lib.core.names import column_key
from opal_lib.estimands.auc import AUC
from opal_lib.estimands.base import Estimand
from opal_lib.estimands.classification import F1, Accuracy, Kappa, Precision, Recall, Specificity
from opal_lib.estimands.derived import MAE, RMSE
from opal_lib.estimands.exposure import ExposureEffect
from opal_lib.labels.base import Label
from opal_lib.labels.categorical import class_numbers

METRICS: dict[str, Callable[..., Estimand]] = {
    "accuracy": Accuracy,
    "precision": Precision,
    "recall": Recall,
    "specificity": Specificity,
    "f1": F1,
    "kappa": Kappa,
    "auc": AUC,
    "mae": MAE,
    "rmse": RMSE,
}


def build_metric(settings: EstimandSettings, frame: pd.DataFrame, label: Label) -> Estimand:
    names = filter(None, (settings.predicted or settings.score, settings.versus))
    columns = [frame[name] for name in names]
    if not label.classes or settings.kind not in CLASSIFICATION_METRICS:
        return METRICS[settings.kind](*columns)
    for column in columns:
        if len(unknown := column[class_numbers(column, label) < 0].fillna("").unique()):
            raise OpalError(
                f"the column {column.name!r} holds {listed(unknown)}, but the classes of "
                f"{label.column!r} are {listed(label.class_names)}."
            )
    if not settings.classes:
        estimand = METRICS[settings.kind](*columns, classes=label.class_names)
        macro = "macro " * (settings.kind in ("precision", "recall", "f1"))
        estimand.name = re.sub(r"(?=\S+$)", macro, estimand.name, count=1)
        return estimand
    chosen = list(map(label.class_number, settings.classes))
    return METRICS[settings.kind](*(np.isin(class_numbers(c, label), chosen) for c in columns))


def build_exposure_effect(
    settings: EstimandSettings,
    frame: pd.DataFrame,
    first: Label | None,
    label: Label,
) -> Estimand:
    classes = label.class_names or None
    known = [name for name in settings.covariates if column_key(name) != column_key(label.column)]
    compare, coefficient, title = settings.compare, settings.coefficient, ""
    if coefficient is not None:
        compare = [classes[1], classes[0]] if classes else [1, 0]
        name, _, level = coefficient.removesuffix("]").partition("[")
        if column_key(name) == column_key(label.column):
            if classes and len(classes) > 2 and not level:
                raise OpalError(f"name one class as the coefficient, as in '{name}[{classes[1]}]'.")
            if classes and level and label.class_number(level) == 0:
                raise OpalError(f"{level!r} is the reference class, so it has no coefficient.")
            compare, coefficient = [level or compare[0], compare[1]], None
            title = (
                f" of {name}[{compare[0]}] vs {compare[1]}" if classes else f" of {label.meaning}"
            )
    estimand = ExposureEffect(
        settings.kind,
        first.column if first else frame[settings.outcome],
        exposure=label.column,
        classes=classes,
        compare=compare,
        covariates=frame[known] if known else None,
        coefficient=coefficient,
    )
    estimand.name += title
    return estimand
