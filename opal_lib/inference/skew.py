"""Allow for skew, so that each end of an interval misses as seldom as the other.

With rare events or a long tail, a sample that falls short also looks less variable. So, as in
Wilson's interval, each value is tested with the variance that the estimate would have there.
"""

from dataclasses import dataclass, replace

import numpy as np

from opal_lib.core.arrays import Floats, Ints
from opal_lib.estimands.base import Estimand, Linearization, Sample
from opal_lib.inference.critical import t_critical_value
from opal_lib.inference.interval_method import IntervalMethod
from opal_lib.inference.variance import Variances, sampling_terms


@dataclass(frozen=True)
class End:
    """How far the true value can lie from the estimate, on one side."""

    standard_error: float
    dof: float
    slope: float = 0.0  # the variance's growth with that distance
    least_share: float = 0.0  # the least variance, as a share of the variance at the estimate

    def distance(self, tail: float) -> float:
        critical, error = t_critical_value(tail, self.dof), self.standard_error
        if not self.slope:
            return critical * error
        half_shift = critical * self.slope / 2
        distance = critical * (half_shift + np.hypot(error, half_shift))
        return float(max(distance, critical * error * np.sqrt(self.least_share)))

    def statistic(self, distance: float) -> float:
        """The t statistic at which `distance` is reached."""
        variance = self.standard_error**2
        there = max(variance + self.slope * distance, self.least_share * variance)
        return float(distance / np.sqrt(there))


@dataclass(frozen=True)
class Skew:
    """The shape of the draw's error."""

    variance: float
    skewness: float
    net_share: float  # |Σ term³| / Σ |term³|, which is 1 if all the errors have one sign
    long_tail: float  # from 0 to 1: how clearly the errors have a tail that a sample can miss
    unseen_opposite: float  # from 0 to 1: how far errors of the other sign may have been missed
    curvature: float  # of the estimand, as the skewness that would move an interval as far
    design_dof: float
    method: IntervalMethod

    def end(self, side: int, standard_error: float, dof: float) -> End:
        """`standard_error` and Satterthwaite's `dof` may also hold the population's variation."""
        skewness, share = side * self.skewness, min(self.variance / standard_error**2, 1)
        method, unexplained = self.method, 1.0
        if skewness > 0:
            # A sample understates a long tail, and most of all when it has missed the far end.
            skewness = 1 - (1 - skewness) ** (1 + method.long_tail_power * self.long_tail)
            unexplained -= self.net_share
        else:
            skewness *= 1 - self.unseen_opposite
        # Uneven terms cost degrees of freedom only if they are few, and skew does not explain them.
        of_draw = min(1 / self.design_dof + 2 * unexplained / dof**2, 1 / dof)
        shift = method.wilson_share * skewness + side * self.curvature
        slope = float(shift * share * np.sqrt(self.variance))
        dof = 1 / (share * of_draw + (1 - share) / dof)
        return End(standard_error, dof, slope, method.least_variance_share)


def skew_of(
    estimand: Estimand,
    sample: Sample,
    linearization: Linearization,
    variance: Variances,
    groups: Ints,
    method: IntervalMethod,
) -> Skew | None:
    """None if there is no error to have a shape, or the estimate rests on a correction."""
    terms = sampling_terms(linearization, sample) / np.sqrt(variance.pool or 1.0)
    cubes = terms**3 * np.sqrt(1 - sample.probabilities)
    if not np.abs(cubes).sum() or linearization.on_boundary:
        return None
    skewness = float(np.clip(cubes.sum(), -1, 1))
    net_share = float(abs(cubes.sum()) / np.abs(cubes).sum())
    one_error = float(variance.allowances.sum()) / method.unseen_error_share
    few_errors = min(method.trusted_errors * one_error / variance.pool, 1)
    side, long_tail, curvature = np.copysign(1, skewness), 0.0, 0.0
    unseen_opposite = net_share**2 * few_errors * _possible_errors(sample, linearization, -side)
    if not linearization.discrete:
        long_tail = _long_tail(side * terms, method)
    if not linearization.endpoint:
        curvature = _curvature(estimand, sample, terms, variance, method.curvature_step)
    dof = _design_dof(sample, linearization, variance, groups[sample.rows])
    return Skew(
        variance.pool, skewness, net_share, long_tail, unseen_opposite, curvature, dof, method
    )


def _possible_errors(sample: Sample, linearization: Linearization, side: float) -> float:
    """1 if gross errors are as possible on this `side` as on the other, and 0 if there are none.

    Where every prediction of a binary label is near 0, no label can be far below its prediction.
    """
    if not sample.binary or sample.labels.ndim > 1:
        return 1.0
    if_flipped = sample.errors + 1 - 2 * sample.labels
    sizes = (linearization.gross_residuals[sample.rows] * if_flipped) ** 2 / sample.probabilities
    on_side = side * if_flipped * linearization.residuals * sample.errors >= 0
    return min(2 * float(sizes[on_side].sum() / (sizes.sum() or 1.0)), 1)


def _long_tail(terms: Floats, method: IntervalMethod) -> float:
    """Most values lie below the mean of a long right tail, even in a sample that missed its end."""
    terms = terms[terms != 0]
    excess = 2 * np.mean(terms < terms.mean()) - 1 - 2 / np.sqrt(len(terms))
    return float(np.clip(method.long_tail_slope * excess, 0, 1))


def _curvature(
    estimand: Estimand, sample: Sample, terms: Floats, variance: Variances, step: float
) -> float:
    """A second difference along the draw's likeliest error. On a log scale it offsets the skew."""
    tilt = step * np.sqrt(1 - sample.probabilities) * terms

    def value(sign: int) -> float:
        tilted = np.minimum(sample.probabilities / (1 + sign * tilt), 1)
        found = estimand.linearize(replace(sample, probabilities=tilted))
        return np.nan if found.on_boundary else found.value

    second = (value(1) + value(-1) - 2 * value(0)) / step**2 / np.sqrt(variance.pool)
    return float(np.clip(second, -1, 1)) if np.isfinite(second) else 0.0


def _design_dof(
    sample: Sample, linearization: Linearization, variance: Variances, groups: Ints
) -> float:
    """Welch's degrees of freedom. A group's effective size comes from its expected terms."""
    expected = linearization.gross_residuals[sample.rows] ** 2
    expected = expected * (1 - sample.probabilities) / sample.probabilities**2
    if sample.spread.ndim == 1:
        expected = expected * sample.spread[sample.rows] ** 2
    expected = expected / (expected.sum() or 1.0)
    squares = np.maximum(np.bincount(groups, expected**2), 1e-300)
    counts = np.bincount(groups, expected) ** 2 / squares
    shares = np.bincount(groups, variance.terms) / variance.pool
    of_allowances = np.sum((variance.allowances / variance.pool) ** 2) / 2
    return float(1 / (np.sum(shares**2 / np.maximum(counts - 1, 1)) + of_allowances))
