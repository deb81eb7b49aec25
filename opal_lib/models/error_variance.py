"""Model the variance of a continuous label about its forecast."""

import numpy as np
from scipy.special import expit

from opal_lib.core.arrays import Floats
from opal_lib.core.glm import POISSON, fit_glm, leave_one_out
from opal_lib.encoders.inputs import Inputs
from opal_lib.models import priors

_FEW_FEATURES = 12  # up to this many, the error may rise toward both ends of each feature
_FEWEST_LABELS = 20
_LEAST_DISPERSION, _LEAST_SIZE = 0.1, 1e-3  # of the absolute errors, whose mean is scaled to 1
_MEAN_ABSOLUTE_SCORE = 0.8  # of a standard normal
_LIMIT = 3  # on a forecast's standard score, and on the log of a row's relative error
_SD_POWER, _GREATEST_POWER = 2.0, 4.0


class ErrorVariance:
    """A log-linear model of the absolute held-out errors.

    It is shrunk toward a constant variance, unless it predicts those errors better than one.
    """

    def __init__(self, inputs: Inputs, forecast: Floats, errors: Floats, group_count: int) -> None:
        self._group_count = group_count
        self._centre, self._scale = forecast.mean(), forecast.std() or 1.0
        self._variance = float(np.mean(errors**2)) or 1e-24
        self._weight = 0.0
        if len(errors) < _FEWEST_LABELS or not errors.any():
            return
        sizes = np.abs(errors) / np.abs(errors).mean()
        dispersion = max(float(sizes.var()), _LEAST_DISPERSION)
        x = self._basis(inputs, forecast)
        each = min(priors.ERROR_FEATURE_VARIANCE, priors.ERROR_ALL_FEATURES_VARIANCE / x.shape[1])
        prior = np.full(x.shape[1], each / dispersion)
        prior[0] = priors.ERROR_INTERCEPT_VARIANCE
        prior[1 : group_count + 2] = priors.ERROR_LEVEL_VARIANCE  # the groups, and the forecast
        self._coefficients = fit_glm(x, sizes, POISSON, prior)
        held_out = leave_one_out(x, sizes, POISSON, prior, self._coefficients).clip(_LEAST_SIZE)
        log_likelihood_ratio = np.sum(sizes * np.log(held_out) - held_out + 1) / dispersion
        self._weight = float(expit(log_likelihood_ratio + priors.UNEQUAL_ERRORS_LOG_ODDS))
        self._variance /= float(np.mean(self._relative_sd(inputs, forecast) ** 2))

    def _basis(self, inputs: Inputs, forecast: Floats) -> Floats:
        level = np.clip((forecast - self._centre) / self._scale, -_LIMIT, _LIMIT)[:, None]
        groups = inputs.groups[:, None] == np.arange(self._group_count)
        ranks = inputs.features.ranks
        two_sided = np.hstack([level, ranks]) if ranks.shape[1] <= _FEW_FEATURES else level
        absolute = np.abs(two_sided) - _MEAN_ABSOLUTE_SCORE
        return np.hstack([np.ones_like(level), groups, level, absolute, ranks])

    def _relative_sd(self, inputs: Inputs, forecast: Floats) -> Floats:
        """Each row's standard deviation, up to a factor that all rows share."""
        if not self._weight:
            return np.ones(len(forecast))
        eta = self._basis(inputs, forecast) @ self._coefficients
        return np.exp(self._weight * np.clip(eta, -_LIMIT, _LIMIT))

    def variance(self, inputs: Inputs, forecast: Floats) -> Floats:
        return self._variance * self._relative_sd(inputs, forecast) ** 2


def uncertainty_power(uncertainty: Floats, squared_errors: Floats) -> float:
    """Estimate the power p for which the squared error is proportional to uncertainty^p.

    It is 2 if the user's uncertainty is a true standard deviation, and 0 if it is uninformative.
    """
    usable = np.isfinite(uncertainty)
    errors = squared_errors[usable]
    if len(errors) < _FEWEST_LABELS or not errors.any():
        return _SD_POWER
    x = np.column_stack([np.ones(len(errors)), np.log(uncertainty[usable])])
    # Fit the absolute errors, which have lighter tails. Their power is p/2.
    sizes = np.sqrt(errors) / np.sqrt(errors).mean()
    means, variances = np.array([priors.UNCERTAINTY_INTERCEPT, priors.UNCERTAINTY_SLOPE]).T
    slope = fit_glm(x, sizes, POISSON, variances, means)[1]
    return float(np.clip(2 * slope, 0, _GREATEST_POWER))
