"""Build a campaign's estimands from its design and its pool."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from opal_lib.columns.names import column_key
from opal_lib.config.estimand_keys import CLASSIFICATION_METRICS
from opal_lib.config.schema import Design
from opal_lib.config.sections import EstimandSettings
from opal_lib.core.arrays import Bools
from opal_lib.core.errors import OpalError, listed
from opal_lib.core.imports import import_object
from opal_lib.estimands.auc import AUC
from opal_lib.estimands.base import Estimand, Reads
from opal_lib.estimands.causal import ATE
from opal_lib.estimands.classification import F1, Accuracy, Kappa, Precision, Recall, Specificity
from opal_lib.estimands.derived import MAE, RMSE, LabelDifference
from opal_lib.estimands.exposure import ExposureEffect
from opal_lib.estimands.groups import indicator, rows_with_values
from opal_lib.estimands.joint import EstimandSet, check_label_kind
from opal_lib.estimands.means import (
    Difference,
    FunctionOfMeans,
    LinearFunctional,
    Mean,
    OddsRatio,
    RiskRatio,
)
from opal_lib.estimands.pairs import KendallTau, UStatistic
from opal_lib.estimands.quantile import Quantile
from opal_lib.estimands.regression import OLS, Logistic, Poisson
from opal_lib.labels.base import Label
from opal_lib.labels.categorical import class_numbers
from opal_lib.pool.reading import CLUSTER
from opal_lib.tables.cells import category

_COMPARISONS = {"odds_ratio": OddsRatio, "risk_ratio": RiskRatio, "difference": Difference}
_REGRESSIONS = {"ols": OLS, "logistic": Logistic, "poisson": Poisson}
_METRICS: dict[str, Callable[..., Estimand]] = {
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


def build_estimands(
    design: Design, frame: pd.DataFrame, folder: Path | None, built_in_only: bool = False
) -> EstimandSet:
    """`built_in_only` is for checking rows without running the user's own code."""
    members, weights = [], []
    for settings in (one for given in design.estimand for one in _expanded(design, given)):
        own_code = settings.factory or settings.function or settings.kernel
        if own_code and built_in_only:
            continue
        try:
            estimand = _for_labels(design, settings, frame, folder)
            if own_code:
                _try_out(estimand, len(frame))
        except OpalError as error:
            raise OpalError(f"estimand {settings.kind}: {error}") from error
        except Exception as error:
            raise OpalError(
                f"estimand {settings.kind} failed with {type(error).__name__}: {error}"
            ) from error
        if settings.null is not None:
            estimand.null = settings.null
        if estimand.log_scale and estimand.null <= 0:
            raise OpalError(f"estimand.null must be positive for the {estimand.name}.")
        check_label_kind(estimand, design.labels, design.estimator == "tmle")
        if design.pilot.density_ratio and not estimand.linear:
            raise OpalError(f"pilot.density_ratio does not support the {estimand.name}.")
        members.append(estimand)
        weights.append(settings.weight)
    clusters = pd.factorize(frame[CLUSTER])[0] if CLUSTER in frame else None
    return EstimandSet(members, weights, len(frame), design.labels, clusters)


def _expanded(design: Design, settings: EstimandSettings) -> list[EstimandSettings]:
    """`shares` is one estimand for each class, or for each of those that `class` lists."""
    if settings.kind != "shares":
        return [settings]
    classes = settings.classes or design.labels[design.labels_used(settings)[0] or 0].classes
    return [
        settings.model_copy(
            update={
                "classes": [name],
                "name": settings.name and f"{settings.name}: {category(name)}",
            }
        )
        for name in classes
    ]


def _for_labels(
    design: Design, settings: EstimandSettings, frame: pd.DataFrame, folder: Path | None
) -> Estimand:
    """The estimand, with its name and the labels that it reads."""
    first, second = (None if k is None else design.labels[k] for k in design.labels_used(settings))
    about = str(settings.outcome) if first is None else _meaning(first, settings)
    if second is not None and settings.versus:
        assert first is not None
        estimand: Estimand = LabelDifference(first.column, second.column)
        estimand.reads = tuple(_reads(label, settings) for label in (first, second))
        name = f"mean of {about} less {_meaning(second, settings)}"
    elif second is not None:
        estimand = _build_exposure_effect(settings, frame, first, second)
        estimand.reads = (_reads(first, settings), estimand.reads[1]) if first else estimand.reads
        name = _describe(settings, estimand, about)
    else:
        assert first is not None
        is_metric = settings.kind in _METRICS
        estimand = (
            _build_metric(settings, frame, first) if is_metric else _build(settings, frame, folder)
        )
        estimand.reads = (
            replace(estimand.reads[0], label=first.column, classes=_reads(first, settings).classes),
        )
        name = _describe(settings, estimand, about)
    estimand.name = settings.name or name
    return estimand


def _reads(label: Label, settings: EstimandSettings) -> Reads:
    return Reads(label.column, tuple(settings.classes) if label.classes else ())


def _meaning(label: Label, settings: EstimandSettings) -> str:
    if not (label.classes and settings.classes):
        return label.meaning
    return f"{label.column} = {' or '.join(map(category, settings.classes))}"


def rows_in_scope(design: Design, frame: pd.DataFrame) -> Bools:
    """A row outside every compared group cannot move any estimate, so it is never bought."""
    members: list[Bools] = []
    for settings in design.estimand:
        if settings.group and design.label_number(settings.group) is None:
            members += rows_with_values(frame[settings.group], settings.compare)
        elif settings.groups:
            members += [indicator(frame[name], f"Group {name!r}") for name in settings.groups]
        else:
            return np.ones(len(frame), dtype=bool)
    return np.logical_or.reduce(members)


def _build(settings: EstimandSettings, frame: pd.DataFrame, folder: Path | None) -> Estimand:
    def own(key: str) -> Any:
        return import_object(getattr(settings, key), key, folder)

    kind = settings.kind
    if settings.group or settings.groups:
        group = frame[settings.group] if settings.group else dict(frame[settings.groups].items())
        estimand = (
            _COMPARISONS[kind](group, settings.compare)
            if kind in _COMPARISONS
            else FunctionOfMeans(own("function"), group, settings.compare)
        )
        if settings.group:
            estimand.group_names = [
                name if name == "other" else f"{settings.group} = {name}"
                for name in estimand.group_names
            ]
        return estimand
    if kind in _REGRESSIONS:
        return _REGRESSIONS[kind](frame[settings.covariates], str(settings.coefficient))
    match kind:
        case "mean" | "shares":
            return Mean()
        case "linear":
            return LinearFunctional(frame[settings.h])
        case "quantile":
            return Quantile(float(settings.q or 0))
        case "kendall_tau":
            return KendallTau(frame[settings.against])
        case "u_statistic":
            return UStatistic(own("kernel"), frame[settings.columns])
        case "ate":
            known = settings.propensity
            return ATE(
                frame[settings.treatment],
                frame[settings.covariates] if settings.covariates else None,
                frame[known] if isinstance(known, str) else known,
            )
    custom = own("factory")(frame[settings.columns], **settings.params)
    if not isinstance(custom, Estimand):
        raise OpalError(f"{settings.factory} must return an opal_lib.Estimand.")
    return custom


def _try_out(estimand: Estimand, size: int) -> None:
    """Run a user's code once, so that it fails before any label is bought."""
    y = np.random.default_rng(0).uniform(0.2, 0.8, size)
    float(estimand.value(y))
    for method in (estimand.sensitivities, estimand.influence):
        if np.shape(method(y)) != (size,):
            raise OpalError(f"{method.__name__} must return one number for each row.")


def _describe(settings: EstimandSettings, estimand: Estimand, label: str) -> str:
    versus = " vs ".join(settings.groups or map(category, settings.compare))
    if settings.kind in _COMPARISONS:
        return f"{estimand.name} of {label} for {settings.group or 'groups'} {versus}"
    if settings.kind in _REGRESSIONS:
        return f"{estimand.name} for {label}"
    if settings.kind in _METRICS:
        models = " vs ".join(filter(None, (settings.predicted or settings.score, settings.versus)))
        return f"{estimand.name} of {models} for {label}"
    if settings.kind == "shares":
        return f"share of {label}"
    if settings.kind == "ate":
        return f"{estimand.name} of {settings.treatment} on {label}"
    if settings.kind == "kendall_tau":
        return f"{estimand.name} of {label} against {settings.against}"
    return f"{estimand.name} of {label}"


def _build_metric(settings: EstimandSettings, frame: pd.DataFrame, label: Label) -> Estimand:
    names = filter(None, (settings.predicted or settings.score, settings.versus))
    columns = [frame[name] for name in names]
    if not label.classes or settings.kind not in CLASSIFICATION_METRICS:
        return _METRICS[settings.kind](*columns)
    for column in columns:
        if len(unknown := column[class_numbers(column, label) < 0].fillna("").unique()):
            raise OpalError(
                f"the column {column.name!r} holds {listed(unknown)}, but the classes of "
                f"{label.column!r} are {listed(label.class_names)}."
            )
    if not settings.classes:
        estimand = _METRICS[settings.kind](*columns, classes=label.class_names)
        macro = "macro " * (settings.kind in ("precision", "recall", "f1"))
        estimand.name = re.sub(r"(?=\S+$)", macro, estimand.name, count=1)
        return estimand
    chosen = list(map(label.class_number, settings.classes))
    return _METRICS[settings.kind](*(np.isin(class_numbers(c, label), chosen) for c in columns))


def _build_exposure_effect(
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
