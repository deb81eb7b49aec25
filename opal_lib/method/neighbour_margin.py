"""A margin on the variance, for a model that learns each label from a few near neighbours.

Two similar rows in different folds then vouch for each other. Both residuals look small, though the
draw could as well have missed both rows, so the residuals understate the variance.
"""

from collections.abc import Sequence

import numpy as np

from opal_lib.config.schema import Design
from opal_lib.core.arrays import Floats
from opal_lib.inference.interval_method import IntervalMethod
from opal_lib.method.cross_fit import CrossFit, Fold
from opal_lib.method.training import Requested


def neighbour_margin(
    design: Design,
    method: IntervalMethod,
    known: Requested,
    folds: Sequence[Fold],
    fitted: CrossFit,
) -> float:
    """The share by which to raise the draw's variance. `known` are one label's labelled rows."""
    model, pool = design.model, design.pool
    learns = model.refit and model.kind != "fixed" and (pool.features or pool.smiles or pool.media)
    if not (learns and method.is_corrected and len(known.rows)):
        return 0.0
    likelihood = design.labels[known.label].likelihood
    own = fitted.forecast[known.rows].reshape(len(known.rows), -1)
    held_out = np.full((len(folds), *own.shape), np.nan)
    for line, (_, _, training), forecasts in zip(held_out, folds, fitted.held_out, strict=True):
        of_pool = forecasts[len(training.pilot_rows) :]
        line[np.isin(known.rows, training.known.rows)] = of_pool.reshape(-1, own.shape[1])
    labels = likelihood.observed(known.labels).reshape(own.shape)
    weights = (1 - known.probabilities) / known.probabilities**2
    # Count part of an unseen error, as the variance does. Otherwise a model that is never wrong
    # would get a margin from the ratio of two negligible errors.
    one_error = np.average(weights, weights=1 / known.probabilities)
    least_left = likelihood.discrete * method.unseen_error_share * one_error
    excess = reliance(labels, own, held_out, weights, least_left) - method.reliance_of_noise
    return float(np.clip(method.margin_per_reliance * excess, 0, method.largest_margin))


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
