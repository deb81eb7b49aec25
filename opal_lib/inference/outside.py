"""The density-ratio correction, which uses labels from outside the groups (paper, section 6.3).

It assumes that, given the features, the label behaves outside the groups as it does inside. Nothing
in the design makes that true, so it is off unless the user asks for it.
"""

from dataclasses import dataclass, replace

import numpy as np

from opal_lib.core.arrays import Floats, Ints
from opal_lib.core.glm import BINOMIAL, fit_glm
from opal_lib.estimands.base import Estimand, Linearization, Sample
from opal_lib.inference.interval_method import IntervalMethod
from opal_lib.inference.variance import Variances, full_variance, variances

ASSUMPTION = (
    "Labels from outside the groups are part of this estimate. The interval holds only if, given "
    "the features, the label behaves outside the groups as it does inside."
)


@dataclass(frozen=True)
class OutsideErrors:
    """The outside rows' errors and weights. Both arrays have the shape (groups, outside rows)."""

    errors: Floats  # the label minus a held-out prediction, made as if the row were in the group
    weights: Floats  # density ratios that sum to one


def density_ratios(inside: Floats, outside: Floats) -> Floats:
    """Weights on the `outside` rows that make their features resemble `inside`'s."""
    x = np.vstack([inside, outside])
    x = np.hstack([np.ones((len(x), 1)), x, x**2 if x.shape[1] <= 20 else x[:, :0]])
    is_inside = (np.arange(len(x)) < len(inside)).astype(float)
    prior = np.r_[100.0, np.ones(x.shape[1] - 1)]
    log_ratios = x[len(inside) :] @ fit_glm(x, is_inside, BINOMIAL, prior, tolerance=1e-6)
    ratios = np.exp(log_ratios - log_ratios.max())
    return ratios / ratios.sum()


def outside_corrected(
    estimand: Estimand,
    linearization: Linearization,
    sample: Sample,
    groups: Ints,
    outside: OutsideErrors,
    method: IntervalMethod,
) -> tuple[Linearization, Floats, Variances]:
    """Average each group's own mean error with the outside rows', weighting by inverse variance.

    Returns the corrected estimate, each outside row's term in its error, and its variances.
    """
    sizes, labelled = np.bincount(groups), groups[sample.rows]
    inverse = 1 / sample.probabilities
    own_mean_error = np.bincount(labelled, sample.errors * inverse, len(sizes)) / sizes
    # The shares use the forecast variances. Using the observed errors would correlate each share
    # with the mean error that it multiplies.
    forecast_variance = sample.spread**2
    own_total = np.bincount(
        labelled, inverse * (inverse - 1) * forecast_variance[sample.rows], len(sizes)
    )
    own_variance = own_total / sizes**2
    mean_variance = np.bincount(groups, forecast_variance) / sizes
    # The pool's own errors do not average exactly zero, and outside rows say nothing of that mean.
    pool_mean_variance = mean_variance / sizes
    shares = own_variance / (
        own_variance + mean_variance * (outside.weights**2).sum(axis=1) + pool_mean_variance
    )
    outside_sensitivity = shares * np.bincount(
        groups, estimand.sensitivities(sample.pseudo_outcomes)
    )

    weighted = outside.weights * outside.errors
    corrected = replace(
        linearization,
        value=linearization.value
        + float(outside_sensitivity @ (weighted.sum(axis=1) - own_mean_error)),
        residuals=linearization.residuals * (1 - shares[labelled]),
    )
    terms = outside_sensitivity @ weighted
    inside_variances = variances(corrected, sample, groups, replace(method, name="symmetric"))
    pool = inside_variances.pool + float(
        terms @ terms + outside_sensitivity**2 @ pool_mean_variance
    )
    full = full_variance(linearization, sample, method)
    return corrected, terms, replace(inside_variances, pool=pool, full=full)
