"""A margin on the variance, for a model that learns each label from a few near neighbours.

Two similar rows in different folds then vouch for each other. Both residuals look small, though the
draw could as well have missed both rows, so the residuals understate the variance.
"""

import numpy as np

from opal_lib.config.schema import Design
from opal_lib.core.arrays import Floats, Ints
from opal_lib.inference.variance import UNSEEN_ERROR_SHARE
from opal_lib.method.cross_fit import CrossFit
from opal_lib.method.training import Requested

# Later rounds add more neighbours, which hide most of the reliance. The multiple is measured, and
# the benchmarks' `families` section checks it.
_MARGIN_PER_RELIANCE = 4.0
# Smooth models show this much from their own noise, and their intervals need no margin.
_RELIANCE_OF_NOISE = 0.01
# Pairs of rows can at most double the variance.
_LARGEST_MARGIN = 1.0


def neighbour_margin(design: Design, requested: Requested, folds: Ints, fitted: CrossFit) -> float:
    """The share by which to raise the draw's variance. `folds` has every row's fold."""
    model, pool, known = design.model, design.pool, requested.labelled
    learns = model.refit and model.kind != "fixed" and (pool.features or pool.smiles or pool.media)
    if not (learns and design.interval == "corrected" and len(known.rows)):
        return 0.0
    own = fitted.forecast[known.rows].reshape(len(known.rows), -1)
    held_out = np.full((len(fitted.held_out), *own.shape), np.nan)
    for fold, forecasts in enumerate(fitted.held_out):
        read = np.isin(known.rows, known.open_to(fold, folds).rows)
        # Pilot rows come first.
        of_pool = forecasts[len(forecasts) - read.sum() :]
        held_out[fold, read] = of_pool.reshape(-1, own.shape[1])
    labels = known.labels[:, None]
    if fitted.forecast.ndim == 2:
        labels = np.eye(own.shape[1])[known.labels.astype(int)]
    weights = (1 - known.probabilities) / known.probabilities**2
    # The variance always allows for part of an unseen error. Without that here, a model that is
    # never wrong would get a margin from the ratio of two negligible errors.
    one_error = np.average(weights, weights=1 / known.probabilities)
    is_discrete = design.labels[requested.label].type != "continuous"
    share = reliance(labels, own, held_out, weights, is_discrete * UNSEEN_ERROR_SHARE * one_error)
    return float(np.clip(_MARGIN_PER_RELIANCE * (share - _RELIANCE_OF_NOISE), 0, _LARGEST_MARGIN))


def reliance(
    labels: Floats, forecasts: Floats, held_out: Floats, weights: Floats, least_left: float = 0.0
) -> float:
    """The squared error that single folds' labels took away, as a share of what is left.

    `labels` and `forecasts` have a line for each labelled row, and a column for each class.
    `held_out[k]` has the forecasts made without the row itself and without fold k, or NaN.
    A move toward the label counts for the fold and a move away against it, so most noise cancels.
    """
    count = np.isfinite(held_out).sum(axis=0)
    with_fold = (np.nansum(held_out, axis=0) - held_out) / np.maximum(count - 1, 1)
    moves, errors = np.where(count > 1, with_fold - held_out, 0), labels - held_out
    gains = np.sign(errors) * moves * np.minimum(np.abs(moves), np.abs(errors))
    taken = float(weights @ np.nansum(gains, axis=(0, 2)))
    left = float(weights @ ((labels - forecasts) ** 2).sum(axis=1))
    return taken / max(left, least_left, 1e-300)
