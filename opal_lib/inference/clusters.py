"""The variance about the population's value, when the pool's rows come in clusters."""

from dataclasses import dataclass

import numpy as np

from opal_lib.core.arrays import Floats, Ints
from opal_lib.core.errors import OpalError
from opal_lib.estimands.base import Linearization, Sample
from opal_lib.inference.interval_method import IntervalMethod

FEWEST_CLUSTERS = 20
_FEWEST_EFFECTIVE = 5.0


@dataclass(frozen=True)
class Clustered:
    full: float  # the variance of the pool's value about the population's
    widened: float  # the same, allowing for each cluster's pull on the estimate; intervals use it
    dof: float
    warnings: list[str]


def pseudo_influence(linearization: Linearization, sample: Sample) -> Floats:
    """Each row's influence value over n. It is unbiased for the value at the row's true label."""
    values = linearization.influence_at_prediction.copy()
    values[sample.rows] += linearization.residuals / sample.probabilities
    return values


def check_clusters(clusters: Ints) -> None:
    if not clusters.any():
        raise OpalError("Every row is in one cluster, so nothing can be said of a population.")


def small_sample_factor(clusters: Ints, parameter_count: int = 1) -> float:
    """The usual correction of a cluster-robust variance, as in Stata and statsmodels."""
    check_clusters(clusters)
    count, size = int(clusters.max()) + 1, len(clusters)
    return count / (count - 1) * (size - 1) / max(size - parameter_count, 1)


def clustered_variance(
    linearization: Linearization,
    sample: Sample,
    clusters: Ints,
    parameter_count: int,
    noise: float,
    independent: float,
    method: IntervalMethod,
) -> Clustered:
    """Sum the influence values within clusters.

    The squared sums also hold the draw's own `noise`, which the pool variance counts already.
    `independent` is the variance that independent rows would give.
    """
    factor = small_sample_factor(clusters, parameter_count)
    squares = np.bincount(clusters, pseudo_influence(linearization, sample)) ** 2
    # The draw's noise can hide the clusters' variance, so the floor is higher with fewer labels.
    least = independent * (1 - len(sample.rows) / len(clusters))
    full = max(factor * squares.sum() - noise, least)

    # A large cluster draws the estimate toward itself, which shrinks its own sum. Dividing by
    # 1 − its share undoes that, as the jackknife does.
    sizes = np.bincount(clusters, linearization.gross_residuals**2)
    shares = sizes / sizes.sum() if sizes.any() else np.bincount(clusters) / len(clusters)
    count = int(np.count_nonzero(shares))
    rest = np.maximum(1 - shares, method.least_jackknife_share)
    jackknife = (squares / rest**2).sum() * (count - 1) / count
    widened = max(jackknife - noise, full)

    # Satterthwaite, for a cluster's variance that has one part in its size and one in its square.
    shared = np.clip(1 - independent / widened, 0, 1) if widened else 0.0
    expected = (1 - shared) * shares + shared * shares**2 / (shares @ shares)
    dof = float(np.clip(1 / (expected @ expected) - 1, 1, max(count - 1, 1)))
    return Clustered(float(full), float(widened), dof, _warnings(count, dof + 1))


def _warnings(count: int, effective: float) -> list[str]:
    if count >= FEWEST_CLUSTERS and effective >= _FEWEST_EFFECTIVE:
        return []
    unequal = f", so unequal that they count as {effective:.0f}" * (effective < count / 2)
    return [
        f"Too few clusters: there are {count:,}{unequal}. The interval for the population may miss "
        "more often than stated; that for this pool is not affected."
    ]
