"""Power tuning: choose λ, the weight that each group's predictions give to the forecast."""

from dataclasses import dataclass

import numpy as np

from opal_lib.core.arrays import Floats, Ints
from opal_lib.inference.interval_method import IntervalMethod
from opal_lib.labels.likelihoods import Likelihood


@dataclass(frozen=True)
class Tuning:
    """The map from a forecast f to a prediction a = offset + λ f, for each group."""

    lambdas: Floats
    offsets: Floats

    @classmethod
    def none(cls, group_count: int) -> "Tuning":
        """The tuning that leaves every forecast as it is."""
        return cls(np.ones(group_count), np.zeros(group_count))

    def apply(self, forecast: Floats, groups: Ints, likelihood: Likelihood) -> Floats:
        if likelihood.row_shape:  # class probabilities, which are not tuned
            return forecast
        return likelihood.clipped(self.offsets[groups] + self.lambdas[groups] * forecast)


def tune(
    labels: Floats,
    held_out: Floats,
    weights: Floats,
    groups: Ints,
    count: int,
    method: IntervalMethod,
    needs_events: bool = False,
) -> Tuning:
    """Estimate, for each group, the λ and the offset that minimise the pool variance.

    λ is the weighted least-squares slope of the labels on their held-out forecasts. The offset
    makes it independent of where the label's zero is. Both are shrunk toward no tuning, according
    to their standard errors, and a group with few labels is not tuned. If `needs_events`, nor
    is a group with few of a binary label's rarer value.

    >>> from opal_lib.inference.interval_method import todays_method
    >>> f = np.linspace(0, 1, 50)
    >>> tuning = tune(0.5 * f, f, np.ones(50), np.zeros(50, int), 1, todays_method())
    >>> tuning.lambdas.round(6).tolist()
    [0.5]
    """
    lambdas, offsets = np.ones(count), np.zeros(count)
    fewest_events = method.fewest_events_to_tune * needs_events
    for group in range(count):
        rows = np.flatnonzero((groups == group) & (weights > 0))
        events = np.count_nonzero(labels[rows])
        if len(rows) < method.fewest_to_tune or min(events, len(rows) - events) < fewest_events:
            continue
        shares = weights[rows] / weights[rows].sum()
        forecast = held_out[rows]
        errors = labels[rows] - forecast
        centre, bias = shares @ forecast, shares @ errors
        deviations, errors = forecast - centre, errors - bias
        forecast_variance = shares @ deviations**2
        # Leaving a label out moves even a constant model's forecast slightly away from that label.
        # The slope is therefore fitted only if the forecasts vary by more than that.
        if forecast_variance > method.least_forecast_variance * (shares @ errors**2):
            loadings = shares * deviations / forecast_variance
            extra_slope = loadings @ errors
            errors -= extra_slope * deviations
            slope = 1 + _shrunk(extra_slope, loadings, errors, method)
            lambdas[group] = np.clip(slope, 0, method.largest_lambda)
        offsets[group] = _shrunk(bias, shares, errors, method) + (1 - lambdas[group]) * centre
    return Tuning(lambdas, offsets)


def _shrunk(estimate: float, loadings: Floats, errors: Floats, method: IntervalMethod) -> float:
    """Positive-part James–Stein shrinkage of Σ loading × error toward zero."""
    # The robust variance is too small when the sample has missed the large errors.
    squares = loadings**2
    variance = max(squares @ errors**2, squares.sum() * (errors @ errors) / len(errors))
    shrinkage = method.least_squared_z * variance / (estimate**2 + 1e-300)
    return float(estimate * max(0.0, 1 - shrinkage))
