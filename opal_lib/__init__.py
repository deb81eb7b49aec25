"""OPAL: choose which rows to label, and get an honest interval.

The names here are the public API; docs/api.md introduces them. Everything else may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from opal_lib.campaign.api import Campaign
    from opal_lib.core.errors import OpalError
    from opal_lib.estimands.auc import AUC
    from opal_lib.estimands.base import Estimand
    from opal_lib.estimands.causal import ATE
    from opal_lib.estimands.classification import (
        F1,
        Accuracy,
        Kappa,
        Precision,
        Recall,
        Specificity,
    )
    from opal_lib.estimands.derived import MAE, RMSE, LabelDifference
    from opal_lib.estimands.exposure import ExposureEffect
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
    from opal_lib.inference.results import Interval, JointResult
    from opal_lib.method.on_arrays import OutsideLabels, analyze, analyze_jointly
    from opal_lib.policy.on_arrays import choose_probabilities, draw
    from opal_lib.simulation.api import Simulation, simulate
    from opal_lib.simulation.planning import Plan, plan

__all__ = [
    "ATE",
    "AUC",
    "F1",
    "MAE",
    "OLS",
    "RMSE",
    "Accuracy",
    "Campaign",
    "Difference",
    "Estimand",
    "ExposureEffect",
    "FunctionOfMeans",
    "Interval",
    "JointResult",
    "Kappa",
    "KendallTau",
    "LabelDifference",
    "LinearFunctional",
    "Logistic",
    "Mean",
    "OddsRatio",
    "OpalError",
    "OutsideLabels",
    "Plan",
    "Poisson",
    "Precision",
    "Quantile",
    "Recall",
    "RiskRatio",
    "Simulation",
    "Specificity",
    "UStatistic",
    "analyze",
    "analyze_jointly",
    "choose_probabilities",
    "draw",
    "plan",
    "simulate",
]

# Searched in order, on first use, so that `opal --help` pays for none of them.
_MODULES = (
    *("core.errors", "inference.results", "estimands.base", "estimands.means", "estimands.pairs"),
    *("estimands.quantile", "estimands.regression", "estimands.causal", "estimands.auc"),
    *("estimands.classification", "estimands.derived", "estimands.exposure", "method.on_arrays"),
    *("policy.on_arrays", "campaign.api", "simulation.api", "simulation.planning"),
)


def __getattr__(name: str) -> Any:
    if name in __all__:
        for module in _MODULES:
            if found := getattr(import_module(f"opal_lib.{module}"), name, None):
                return found
    raise AttributeError(f"module 'opal_lib' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
