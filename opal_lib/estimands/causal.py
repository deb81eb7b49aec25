"""The average treatment effect."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

from opal_lib.core.arrays import Floats, finite
from opal_lib.core.errors import OpalError
from opal_lib.core.glm import BINOMIAL, fit_glm
from opal_lib.estimands.base import Estimand
from opal_lib.estimands.groups import indicator
from opal_lib.estimands.regression import Covariates, DesignMatrix

_LEAST_OVERLAP = 1e-4


class ATE(Estimand):
    """The average treatment effect, estimated by augmented inverse-propensity weighting (AIPW).

    The outcome model is a linear regression in each arm. The influence values allow for the fitting
    of both the outcome and the propensity model, so they hold when only one of the two is right.
    The effect is causal only if the covariates include every confounder.

    Args:
        treatment: For each row, 1 if it was treated and 0 if it was a control.
        covariates: The columns to adjust for, as a table, a mapping or an array.
        propensity: The known probability of treatment, as one number or one for each row. By
            default it is fitted by logistic regression on the covariates.

    Raises:
        OpalError: If an arm is empty, the covariates are collinear within an arm, or a propensity
            is too near 0 or 1.

    References:
        Robins, Rotnitzky and Zhao (1994), "Estimation of regression coefficients when some
            regressors are not always observed", Journal of the American Statistical Association 89.

    Examples:
        >>> effect = ATE([1, 1, 0, 0], propensity=0.5)
        >>> round(effect.value(np.array([5.0, 7.0, 1.0, 3.0])), 6)
        4.0
    """

    name = "average treatment effect"
    group_names = ("control", "treated")

    def __init__(
        self,
        treatment: ArrayLike,
        covariates: Covariates | None = None,
        propensity: ArrayLike | None = None,
    ) -> None:
        self._treated = treated = indicator(treatment, "The treatment")
        if treated.all() or not treated.any():
            raise OpalError(f"The {'control' if treated.all() else 'treated'} group is empty.")
        self.groups, self.size = treated.astype(np.int32), len(treated)
        self._x = x = np.ones((len(treated), 1))
        if covariates is not None:
            design = DesignMatrix(covariates)
            self._x = x = design.matrix
            design.check_rank(x[treated], " among the treated")
            design.check_rank(x[~treated], " among the controls")
        self._fitted_propensity = propensity is None
        self._propensity = e = self._propensities(propensity)
        self._inverse_weights = np.where(treated, 1 / e, -1 / (1 - e))

        # The estimate is a weighted sum of y. A row's weight is its inverse propensity weight, plus
        # the correction that its arm's regression makes for imbalance in the covariates.
        self._weights = self._inverse_weights / len(x)
        for arm, sign in ((treated, 1), (~treated, -1)):
            imbalance = sign * x.mean(axis=0) - self._inverse_weights[arm] @ x[arm] / len(x)
            self._weights[arm] += x[arm] @ np.linalg.solve(x[arm].T @ x[arm], imbalance)

    def _propensities(self, known: ArrayLike | None) -> Floats:
        if known is None:
            outcome = self._treated.astype(float)
            e = expit(self._x @ fit_glm(self._x, outcome, BINOMIAL, 1e10, tolerance=1e-10))
        else:
            values = np.full(len(self._x), known) if np.ndim(known) == 0 else known
            e = finite(values, "The propensity", len(self._x))
        if extreme := int(np.sum((e < _LEAST_OVERLAP) | (e > 1 - _LEAST_OVERLAP))):
            raise OpalError(
                f"The propensity is not strictly between 0 and 1 on {extreme:,} of the rows, so "
                "the arms do not overlap there. Trim those rows, or drop the covariate at fault."
            )
        return e

    def value(self, y: Floats) -> float:
        return float(self._weights @ y)

    def sensitivities(self, y: Floats) -> Floats:
        return self._weights

    def influence(self, y: Floats) -> Floats:
        x, treated, e = self._x, self._treated, self._propensity
        if_treated, if_control = (
            x @ np.linalg.lstsq(x[arm], y[arm])[0] for arm in (treated, ~treated)
        )
        errors = y - np.where(treated, if_treated, if_control)
        values = len(y) * self._weights * errors + if_treated - if_control - self.value(y)
        if self._fitted_propensity:
            slope = -(errors * np.where(treated, (1 - e) / e, e / (1 - e))) @ x
            values += (treated - e) * (x @ np.linalg.solve((x.T * (e * (1 - e))) @ x, slope))
        return values
