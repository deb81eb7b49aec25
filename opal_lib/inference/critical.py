"""How many standard errors an interval spans."""

from functools import lru_cache

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from opal_lib.core.arrays import Floats
from opal_lib.core.seeds import Stream, uniforms


def t_critical_value(tail: float, dof: float) -> float:
    """The critical value of Student's t with this upper tail probability."""
    return float(-stdtrit(dof, max(tail, 1e-100)))


def anytime_tail(alpha: float, progress: float, tightest_at: float) -> float:
    """The one-sided tail probability that gives an asymptotic confidence sequence.

    This is Robbins's normal mixture boundary, as used by Waudby-Smith, Arbour, Sinha, Kennedy and
    Ramdas. `progress` is the share of the planned labels that have been received. The boundary is
    tightest when that share is `tightest_at`.
    """
    at_tightest = -2 * np.log(alpha) + np.log(1 - 2 * np.log(alpha))
    information = max(progress, 1e-9) / tightest_at * at_tightest
    return float(ndtr(-np.sqrt((1 + 1 / information) * np.log((1 + information) / alpha**2))))


@lru_cache(maxsize=256)
def spending_tail(alpha: float, looks: tuple[float, ...]) -> float:
    """The one-sided tail probability at the last of `looks`, by Lan and DeMets's α-spending.

    Each look is the share of the planned labels that it had, and by then that share of α is spent.
    The recursion follows the density of a Brownian motion that has not yet crossed the boundary.

    >>> [round(2 * spending_tail(0.05, (0.5, 1.0)[:count]), 4) for count in (1, 2)]
    [0.025, 0.0336]
    """
    from scipy.optimize import brentq

    points, masses, before, tail = np.zeros(1), np.ones(1), 0.0, alpha / 2
    for share in looks:
        step = np.sqrt(share - before)
        spent = alpha * (share - before)

        def excess(edge: float, at: Floats, mass: Floats, step: float, spent: float) -> float:
            return float(2 * mass @ ndtr((at - edge) / step) - spent)

        edge = brentq(excess, 0, 40, args=(points, masses, step, spent))
        cuts = np.linspace(-edge, edge, 401)
        masses = np.diff(ndtr((cuts[:, None] - points) / step) @ masses)
        points, before, tail = (cuts[1:] + cuts[:-1]) / 2, share, ndtr(-edge / np.sqrt(share))
    return float(tail)


def simultaneous_tail(alpha: float, covariance: Floats, draws: int) -> float:
    """The one-sided tail probability at which all the intervals hold together.

    It comes from the quantile of max |Z| in `draws` normal Z with the estimates' correlations.
    """
    count = len(covariance)
    if count == 1:
        return alpha / 2
    errors = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    values, vectors = np.linalg.eigh(covariance / np.outer(errors, errors))
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    normals = ndtri(uniforms(draws * count, 0, Stream.DRAW, 0) + 2.0**-54).reshape(count, -1)
    critical = np.quantile(np.abs(root @ normals).max(axis=0), 1 - alpha)
    return float(np.clip(ndtr(-critical), alpha / 2 / count, alpha / 2))
