"""Build a campaign's estimands from its design and its pool."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from opal_lib.arrays import Bools, Floats, Ints
from opal_lib.design.schema import Design, EstimandSettings
from opal_lib.errors import OpalError
from opal_lib.estimands.base import Estimand
from opal_lib.estimands.causal import ATE
from opal_lib.estimands.groups import cross, indicator, matching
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
from opal_lib.imports import import_object
from opal_lib.tables.cells import category

_COMPARISONS = {"odds_ratio": OddsRatio, "risk_ratio": RiskRatio, "difference": Difference}
_REGRESSIONS = {"ols": OLS, "logistic": Logistic, "poisson": Poisson}


@dataclass(frozen=True)
class Targets:
    """The estimands that share one sample, and their weights in the policy's objective."""

    estimands: Sequence[Estimand]
    weights: Sequence[float]
    size: int
    binary: bool

    @cached_property
    def groups(self) -> Ints:
        parts = [np.asarray(e.groups) for e in self.estimands if e.groups is not None]
        return cross(parts) if parts else np.zeros(self.size, dtype=np.int32)

    @cached_property
    def group_names(self) -> list[str]:
        names = []
        for code, row in enumerate(np.unique(self.groups, return_index=True)[1]):
            parts = [_group_name(e, row) for e in self.estimands if e.groups is not None]
            name = " & ".join(dict.fromkeys(part for part in parts if part != "other"))
            name = name or ("other" if parts else "all")
            names.append(f"{name} ({code})" if name in names else name)
        return names

    def policy_weights(self, forecast: Floats, variance: Floats) -> Floats:
        """Row weights of the weighted trace of the targets' covariance."""
        total = np.zeros(self.size)
        for estimand, weight in zip(self.estimands, self.weights, strict=True):
            total += weight * estimand.policy_weights(forecast, variance, self.binary)
        if not np.isfinite(total).all() or not total.any():
            return np.ones(self.size)
        return total

    @cached_property
    def leverage(self) -> Floats:
        """How much each row matters before any label or prediction is known."""
        return self.policy_weights(np.full(self.size, 0.5), np.full(self.size, 0.25))


def _group_name(estimand: Estimand, row: int) -> str:
    code = int(np.asarray(estimand.groups)[row])
    named = estimand.group_names is not Estimand.group_names
    return estimand.group_names[code] if named else f"group {code}"


def build_targets(
    design: Design, frame: pd.DataFrame, folder: Path | None, built_in_only: bool = False
) -> Targets:
    """`built_in_only` is for checking rows without running the user's own code."""
    estimands = []
    for settings in design.estimand:
        own_code = settings.factory or settings.function or settings.kernel
        if own_code and built_in_only:
            continue
        try:
            estimand = _build(settings, frame, folder)
            if own_code:
                _try_out(estimand, len(frame))
        except OpalError as error:
            raise OpalError(f"estimand {settings.kind}: {error}") from error
        except Exception as error:
            raise OpalError(
                f"estimand {settings.kind} failed with {type(error).__name__}: {error}"
            ) from error
        estimand.name = settings.name or _describe(settings, estimand, design.label.meaning)
        if settings.null is not None:
            estimand.null = settings.null
        if estimand.log_scale and estimand.null <= 0:
            raise OpalError(f"estimand.null must be positive for the {estimand.name}.")
        _check_fit(estimand, design.label.binary, design.estimator == "tmle")
        if design.pilot.density_ratio and not estimand.linear:
            raise OpalError(f"pilot.density_ratio does not support the {estimand.name}.")
        estimands.append(estimand)
    weights = [settings.weight for settings in design.estimand]
    return Targets(estimands, weights, len(frame), design.label.binary)


def targets_on_arrays(
    estimands: Sequence[Estimand],
    weights: Sequence[float] | None,
    size: int,
    binary: bool,
    tmle: bool = False,
) -> Targets:
    if not estimands or not all(isinstance(estimand, Estimand) for estimand in estimands):
        raise OpalError("Give an estimand, such as Mean() or OddsRatio(group).")
    if weights is not None and (len(weights) != len(estimands) or min(weights) <= 0):
        raise OpalError("weights needs one positive number for each estimand.")
    for estimand in estimands:
        if estimand.size not in (None, size):
            raise OpalError(
                f"The {estimand.name} was built on {estimand.size:,} rows, but there are "
                f"{size:,} predictions."
            )
        _check_fit(estimand, binary, tmle)
    return Targets(estimands, weights or [1.0] * len(estimands), size, binary)


def _check_fit(estimand: Estimand, binary: bool, tmle: bool) -> None:
    if isinstance(estimand, OddsRatio | RiskRatio | Logistic) and not binary:
        raise OpalError(f"The {estimand.name} needs a binary label, but this one is continuous.")
    if isinstance(estimand, Quantile) and binary:
        raise OpalError(f"The {estimand.name} needs a continuous label. Use the mean.")
    if tmle and not estimand.linear and not binary:
        raise OpalError(f'estimator = "tmle" does not support the {estimand.name}.')


def rows_in_scope(design: Design, frame: pd.DataFrame) -> Bools:
    """A row outside every compared group cannot move any estimate, so it is never bought."""
    members: list[Bools] = []
    for settings in design.estimand:
        if settings.group:
            members += matching(frame[settings.group], settings.compare)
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
        case "mean":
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
    if settings.kind == "ate":
        return f"{estimand.name} of {settings.treatment} on {label}"
    if settings.kind == "kendall_tau":
        return f"{estimand.name} of {label} against {settings.against}"
    return f"{estimand.name} of {label}"
