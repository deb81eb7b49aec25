"""Compute the estimate, the variances and the intervals, in the same way for every estimand."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from opal_lib.core.arrays import Bools, Floats, Ints
from opal_lib.core.errors import OpalError
from opal_lib.core.parallel import one_thread
from opal_lib.estimands.base import Estimand, Linearization, Sample
from opal_lib.estimands.derived import OfDerivedOutcomes
from opal_lib.estimands.joint import EstimandSet
from opal_lib.inference import diagnostics
from opal_lib.inference.clusters import clustered_variance, pseudo_influence, small_sample_factor
from opal_lib.inference.critical import anytime_tail, simultaneous_tail
from opal_lib.inference.interval_method import IntervalMethod
from opal_lib.inference.nonresponse import missing_labels_warning
from opal_lib.inference.outside import ASSUMPTION, OutsideErrors, outside_corrected
from opal_lib.inference.results import Interval, JointResult
from opal_lib.inference.samples import WeightedSample
from opal_lib.inference.skew import End, Skew, skew_of
from opal_lib.inference.tmle import targeted
from opal_lib.inference.variance import Variances, for_whole_pool, sampling_terms, variances


def _reported(value: float, estimand: Estimand, binary: bool) -> float:
    """Clip `value` to the estimand's range, and convert it to the scale that is reported."""
    value = float(np.clip(value, *estimand.bounds(binary)))
    return float(np.exp(np.clip(value, -600, 600))) if estimand.log_scale else value


@dataclass(frozen=True)
class _Estimate:
    """An estimate with its pool or its population standard error, which give limits and a test."""

    estimand: Estimand
    linearization: Linearization
    binary: bool
    standard_error: float
    dof: float
    skew: Skew | None = None
    most_dof: float = np.inf

    def _side(self, side: int) -> End:
        if self.skew is None:
            return End(self.standard_error, self.dof)
        end = self.skew.end(side, self.standard_error, self.dof)
        return replace(end, dof=min(end.dof, self.most_dof))

    def _end(self, shift: float) -> float:
        endpoint = self.linearization.endpoint
        return endpoint(shift) if endpoint else self.linearization.value + shift

    def limits(self, tail: float) -> tuple[float, float]:
        ends = (self._end(side * self._side(side).distance(tail)) for side in (-1, 1))
        lower, upper = (_reported(end, self.estimand, self.binary) for end in ends)
        return lower, upper

    def p_value(self) -> float:
        null = np.log(self.estimand.null) if self.estimand.log_scale else self.estimand.null
        shift, far = null - self.linearization.value, 50 * self.standard_error
        if not self.standard_error:
            return float(shift == 0)
        if self.linearization.endpoint and self._end(-far) < null < self._end(far):
            from scipy.optimize import brentq

            shift = brentq(lambda trial: self._end(trial) - null, -far, far)
        end = self._side(1 if shift > 0 else -1)
        return float(2 * stdtr(end.dof, -end.statistic(abs(shift))))


def infer(
    weighted: WeightedSample,
    estimands: EstimandSet,
    alpha: float,
    method: IntervalMethod,
    tmle: bool = False,
    anytime: float | None = None,
    outside: OutsideErrors | None = None,
) -> JointResult:
    """Compute any estimands' intervals and covariances. Every interval of OPAL comes from here.

    Args:
        weighted: The sample.
        estimands: They are built on the rows that the sample speaks for.
        alpha: The probability that an interval misses.
        method: The interval's method.
        tmle: Whether the estimate is targeted.
        anytime: The tail probability of the anytime-valid interval. The default is that for all
            the planned labels.
        outside: Labels from outside the groups, for the density-ratio correction.

    Raises:
        OpalError: If these labels give no interval.
    """
    weighted = weighted.within_scope()
    anytime = anytime or anytime_tail(alpha, 1.0, method.anytime_tightest_at)
    with one_thread():
        pairs = zip(estimands.members, weighted.for_each(estimands), strict=True)
        fits = [_fit(*pair, weighted, estimands, method, tmle, outside) for pair in pairs]
        covariances = _covariances(fits, estimands.clusters, weighted.sampled_share)
        joint_tails = [simultaneous_tail(alpha, c, method.simultaneous_draws) for c in covariances]
        tails = {"": [alpha / 2] * 2, "anytime_": [anytime] * 2, "simultaneous_": joint_tails}
        intervals = []
        for fit, selection in zip(fits, estimands.selections, strict=True):
            estimand, sample, linearization, variance, _ = fit
            skew, usable = None, selection.usable(weighted.labels)
            if method.is_corrected and outside is None:
                skew = skew_of(estimand, sample, linearization, variance, estimands.groups, method)
                bias = 0.0 if tmle or linearization.on_boundary else estimand.draw_bias(sample)
                linearization = replace(linearization, value=linearization.value - bias)
            interval = _interval(estimand, linearization, variance, skew, sample, alpha, tails)
            interval.warnings.extend(_warnings(fit, estimands, usable))
            intervals.append(replace(interval, worst_case=_worst_case(fit, weighted, usable)))
    return JointResult(intervals, *(covariance.tolist() for covariance in covariances))


class _Fit(NamedTuple):
    estimand: Estimand
    sample: Sample
    linearization: Linearization
    variance: Variances
    outside_terms: Floats  # the outside rows' terms in the estimate's error


def _fit(
    estimand: Estimand,
    sample: Sample,
    weighted: WeightedSample,
    estimands: EstimandSet,
    method: IntervalMethod,
    tmle: bool,
    outside: OutsideErrors | None,
) -> _Fit:
    groups = estimands.groups
    linearization = targeted(estimand, sample, groups) if tmle else estimand.linearize(sample)
    unmoved = linearization
    outside_terms: Floats = np.zeros(0)
    if outside is not None:
        linearization, outside_terms, variance = outside_corrected(
            estimand, linearization, sample, groups, outside, method
        )
    else:
        variance = variances(linearization, sample, groups, method)
    if not np.isfinite([linearization.value, variance.population]).all():
        raise OpalError(
            f"The {estimand.name} is not a finite number on these labels. Look for an extreme "
            "label, or a function that is undefined at the estimate."
        )
    if not variance.population and len(sample.rows) < len(sample.predictions):
        raise OpalError(f"These labels do not yet show how the {estimand.name} varies.")
    if (clusters := estimands.clusters) is not None:
        noise = float(np.sum(sampling_terms(unmoved, sample) ** 2))
        clustered = clustered_variance(
            unmoved, sample, clusters, estimand.parameter_count, noise, variance.full, method
        )
        variance = replace(variance, clustered=clustered)
    variance = variance.with_margin(weighted.margin)
    if weighted.sampled_share < 1:
        variance = for_whole_pool(variance, linearization, sample, weighted.sampled_share)
    return _Fit(estimand, sample, linearization, variance, outside_terms)


def _warnings(fit: _Fit, estimands: EstimandSet, usable: Bools) -> list[str]:
    variance, missing = fit.variance, int((~usable).sum())
    return [
        *diagnostics.small_group_warnings(
            fit.sample, estimands.groups, estimands.group_names, fit.linearization.gross_residuals
        ),
        *diagnostics.dominant_rows(variance.terms, variance.whole_pool),
        *diagnostics.unrepresented_rows(variance.unrepresented, variance.whole_pool),
        *([ASSUMPTION] if len(fit.outside_terms) else []),
        *(variance.clustered.warnings if variance.clustered else []),
        *([missing_labels_warning(missing, len(usable))] if missing else []),
    ]


def _covariances(
    fits: Sequence[_Fit], clusters: Ints | None, sampled_share: float
) -> tuple[Floats, Floats]:
    """The estimates' covariances about the population's values, and about the pool's."""
    covariance, pool_covariance = np.zeros((1, 1)), np.zeros((1, 1))
    if len(fits) > 1:
        drawn = np.unique(np.concatenate([fit.sample.rows for fit in fits]))
        terms = np.zeros((len(fits), len(drawn)))
        for line, fit in zip(terms, fits, strict=True):
            line[drawn.searchsorted(fit.sample.rows)] = sampling_terms(
                fit.linearization, fit.sample
            )
        outside = np.array([fit.outside_terms for fit in fits])
        pool_covariance = terms @ terms.T + outside @ outside.T
        # Products of influence values hold both the population's variation and the draw's.
        by_row = np.array([pseudo_influence(fit.linearization, fit.sample) for fit in fits])
        sums = by_row if clusters is None else np.array([np.bincount(clusters, v) for v in by_row])
        if sampled_share < 1:
            # The sample takes rows one by one, whatever their clusters.
            pool_covariance += (1 - sampled_share) * (by_row @ by_row.T - terms @ terms.T)
        factor = 1.0 if clusters is None else small_sample_factor(clusters)
        covariance = factor * sums @ sums.T + outside @ outside.T
    np.fill_diagonal(pool_covariance, [fit.variance.whole_pool for fit in fits])
    np.fill_diagonal(covariance, [fit.variance.population for fit in fits])
    return covariance, pool_covariance


def _interval(
    estimand: Estimand,
    linearization: Linearization,
    variance: Variances,
    skew: Skew | None,
    sample: Sample,
    alpha: float,
    tails: dict[str, list[float]],
) -> Interval:
    """`tails` has the population's and the pool's tail probability, by each field's prefix."""
    lowest, highest = estimand.bounds(sample.binary)
    on_boundary = linearization.on_boundary or not lowest < linearization.value < highest
    value = float(np.clip(linearization.value, lowest, highest))
    linearization = replace(linearization, value=value)
    pool_error = float(np.sqrt(variance.whole_pool))
    pool = _Estimate(estimand, linearization, sample.binary, pool_error, variance.pool_dof, skew)
    population = replace(
        pool, standard_error=float(np.sqrt(variance.population)), dof=variance.population_dof
    )
    if clustered := variance.clustered:
        widened = float(np.sqrt(variance.pool + clustered.widened))
        dof = min(population.dof, clustered.dof)
        population = replace(population, standard_error=widened, dof=dof, most_dof=clustered.dof)

    def nested_limits(tail: float, pool_tail: float) -> tuple[float, float, float, float]:
        """The population limits, widened to contain the pool limits, and then the pool limits."""
        (lower, upper), inner = population.limits(tail), pool.limits(pool_tail)
        return min(lower, inner[0]), max(upper, inner[1]), *inner

    ends = ("lower", "upper", "pool_lower", "pool_upper")
    limits = {
        kind + end: limit
        for kind, own in tails.items()
        for end, limit in zip(ends, nested_limits(*own), strict=True)
    }
    pool_p_value = pool.p_value()
    size, total = len(sample.predictions), variance.pool + variance.full
    return Interval(
        name=estimand.name,
        estimate=_reported(value, estimand, sample.binary),
        alpha=alpha,
        standard_error=float(np.sqrt(variance.population)),
        pool_standard_error=pool.standard_error,
        p_value=max(population.p_value(), pool_p_value),
        pool_p_value=pool_p_value,
        null=estimand.null,
        effective_sample_size=size * variance.full / total if total else float(size),
        labels=len(sample.rows),
        log_scale=estimand.log_scale,
        warnings=[diagnostics.BOUNDARY] if on_boundary else [],
        worst_case=None,
        **limits,
    )


def _worst_case(fit: _Fit, weighted: WeightedSample, usable: Bools) -> list[float] | None:
    """The lowest and highest estimates that the missing labels could give, if they are binary."""
    estimand, sample = fit.estimand, fit.sample
    is_one_binary = sample.binary and sample.labels.ndim == 1
    if usable.all() or not is_one_binary or isinstance(estimand, OfDerivedOutcomes):
        return None
    missing, chances = weighted.rows[~usable], weighted.chances
    increases = estimand.sensitivities(np.clip(sample.predictions, 0.01, 0.99))[missing] > 0
    values = []
    for filled in (~increases, increases):
        completed = replace(
            sample,
            rows=np.concatenate([sample.rows, missing]),
            labels=np.concatenate([sample.labels, filled]),
            probabilities=np.concatenate([chances[usable], chances[~usable]]),
        )
        values.append(_reported(estimand.linearize(completed).value, estimand, binary=True))
    return sorted(values)
