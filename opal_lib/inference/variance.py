"""An estimate's pool and population variances, and their degrees of freedom."""

from dataclasses import dataclass, replace

import numpy as np

from opal_lib.core.arrays import Floats, Ints
from opal_lib.estimands.base import Linearization, Sample
from opal_lib.inference.clusters import Clustered
from opal_lib.inference.interval_method import IntervalMethod


@dataclass(frozen=True)
class Variances:
    pool: float  # the variance of the estimate about the pool's value
    full: float  # the variance of the pool's value about the population's
    pool_dof: float
    population_dof: float
    terms: Floats  # each labelled row's part of `pool`
    allowances: Floats  # the other parts, for errors that the labels may have missed
    unrepresented: float  # the part of `pool` that allows for rows unlike any labelled one
    clustered: Clustered | None = None  # takes the place of `full`, if the rows are not independent
    # If the rows are a sample of a larger pool, `pool` is about the sample's value. This is the
    # variance of that value about the whole pool's.
    of_sample: float = 0.0

    def with_margin(self, margin: float) -> "Variances":
        """Raise the draw's variance, and each of its parts, by this share of itself."""
        parts = ("pool", "terms", "allowances", "unrepresented")
        return replace(self, **{name: (1 + margin) * getattr(self, name) for name in parts})

    @property
    def whole_pool(self) -> float:
        return self.pool + self.of_sample

    @property
    def population(self) -> float:
        return self.pool + (self.clustered.full if self.clustered else self.full)


def sampling_terms(linearization: Linearization, sample: Sample) -> Floats:
    """A term for each labelled row. Their squares sum to Σ ξ (1 − π)/π² w² (y − a)²."""
    return np.sqrt(1 - sample.probabilities) / sample.probabilities * linearization.residuals


def _full_terms(linearization: Linearization, sample: Sample) -> Floats:
    """A term for each labelled row. They sum to the labels' own estimate of Σ φ² / n²."""
    influence = linearization.influence_at_prediction[sample.rows] + linearization.residuals
    return influence**2 / sample.probabilities


def full_variance(linearization: Linearization, sample: Sample, method: IntervalMethod) -> float:
    """Estimate the variance that the estimate would have with every row labelled.

    That is Σ φ² / n². It is computed from the predictions, and corrected by the labelled rows.
    """
    at_prediction = linearization.influence_at_prediction
    labelled = _full_terms(linearization, sample).sum()
    predicted = at_prediction[sample.rows] ** 2 @ (1 / sample.probabilities)
    corrected = at_prediction @ at_prediction + labelled - predicted
    return float(max(corrected, method.least_full_share * labelled))


def variances(
    linearization: Linearization, sample: Sample, groups: Ints, method: IntervalMethod
) -> Variances:
    """Estimate both variances, with allowances for errors that the sample may have missed."""
    terms = sampling_terms(linearization, sample) ** 2
    unrepresented = _unrepresented(linearization, sample, groups, method.unrepresented_ratio)
    allowances = np.append(
        _unseen_error_allowances(linearization, sample, groups, terms, method), unrepresented
    )
    pool = float(terms.sum() + allowances.sum())
    full = full_variance(linearization, sample, method)
    if full < 1e-12 * np.mean(linearization.gross_residuals**2):
        full = float(np.mean(linearization.gross_residuals**2))
    # Satterthwaite's degrees of freedom for a sum of independent terms.
    shares = np.concatenate([terms, allowances]) / (pool + full)
    pool_dof = 2 * shares.sum() ** 2 / (shares @ shares) if shares @ shares else np.inf
    pool_dof = min(pool_dof, max(len(terms) - 1, 1))
    dof = _dof(terms + _full_terms(linearization, sample), allowances, pool + full)
    return Variances(pool, full, pool_dof, dof, terms, allowances, unrepresented)


def _dof(terms: Floats, allowances: Floats, total: float) -> float:
    """Satterthwaite's degrees of freedom of a `total` variance, with a term for each label."""
    shares = np.append(terms, allowances) / total
    dof = 2 / (shares @ shares) if shares @ shares else 2.0
    return float(min(max(dof, 2), max(len(terms) - 1, 1)))


def _unrepresented(
    linearization: Linearization, sample: Sample, groups: Ints, ratio: float
) -> float:
    """Variance for influential rows of a kind that has no label, such as a covariate's rare level.

    As for a group with no label, their predictions may all be wrong in the same direction.
    """
    gross_residuals, largest = linearization.gross_residuals, np.zeros(int(groups.max()) + 1)
    np.maximum.at(largest, groups[sample.rows], gross_residuals[sample.rows])
    limits = np.where(np.bincount(groups[sample.rows], minlength=len(largest)), largest, np.inf)
    total = gross_residuals[gross_residuals > ratio * limits[groups]].sum()
    return float(total / 2 if linearization.discrete else total) ** 2


def _unseen_error_allowances(
    linearization: Linearization,
    sample: Sample,
    groups: Ints,
    terms: Floats,
    method: IntervalMethod,
) -> Floats:
    """The variance to add to each group for gross errors that its sample may have missed.

    A sample with no grossly wrong prediction does not prove that the pool has none. So each group's
    variance is raised to at least what one such row would add. That roughly gives the rule of
    three, and the interval never has zero width while a row is unlabelled. In the corrected
    method, a yes-or-no error that is smaller than a gross one counts as only partly seen.
    """
    count, labelled = int(groups.max()) + 1, groups[sample.rows]
    inverse = 1 / sample.probabilities
    sizes, labels = np.bincount(groups, minlength=count), np.bincount(labelled, minlength=count)
    observed = np.bincount(labelled, terms, count)
    # The term that one gross error would add to the variance, averaged over the pool's rows.
    gross_terms = inverse**2 * (inverse - 1) * linearization.gross_residuals[sample.rows] ** 2
    sums = np.bincount(labelled, gross_terms, count)
    one_error = sums / np.maximum(np.bincount(labelled, inverse, count), 1)
    totals = np.bincount(groups, linearization.gross_residuals, count)
    # A group with unlabelled rows needs some variance, even if all its labelled rows had π = 1.
    one_error = np.where(
        labels < sizes, np.maximum(one_error, (totals / np.maximum(sizes, 1)) ** 2), one_error
    )
    if method.is_corrected and linearization.discrete:
        # Many small errors say nothing of the rows that the model is sure about and seldom draws.
        likeness = np.minimum(terms / np.maximum(one_error[labelled], 1e-300), 1)
        observed = np.bincount(labelled, terms * likeness, count)
    least_share = (
        method.unseen_error_share if linearization.discrete else labels < method.fewest_for_spread
    )
    allowances = np.maximum(one_error - observed, least_share * one_error)
    without_labels = (totals / 2 if linearization.discrete else totals) ** 2
    return np.where(labels == 0, without_labels, allowances)


def for_whole_pool(
    variance: Variances, linearization: Linearization, sample: Sample, sampled_share: float
) -> Variances:
    """The variances when the rows are a simple random sample of n from a larger pool of N.

    The pool variance gains V (1 − n/N), where V is `full`. The population's holds all of V already.
    Rows are sampled one by one, so this V is that of independent rows even if there are clusters.
    """
    of_sample = variance.full * (1 - sampled_share)
    clustered = variance.clustered and replace(
        variance.clustered,
        # Whatever the clusters do, the sample's value varies by at least this much.
        full=max(variance.clustered.full, of_sample),
        widened=max(variance.clustered.widened, of_sample),
    )
    terms = variance.terms + (1 - sampled_share) * _full_terms(linearization, sample)
    dof = _dof(terms, variance.allowances, variance.pool + of_sample)
    return replace(variance, of_sample=of_sample, clustered=clustered, pool_dof=dof)
