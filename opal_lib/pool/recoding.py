"""Whether one column is another in a different form."""

import numpy as np
import pandas as pd

from opal_lib.core.arrays import Ints

_FEWEST_ROWS, _ROWS_PER_LEVEL = 20, 5
_FEWEST_CHANGES = 12  # that chance would give, for their absence to mean anything


def is_recoding(first: pd.Series, second: pd.Series, tolerance: float) -> bool:
    """Whether either column is a copy of the other, a renaming, a grouping or a rescaling of it.

    `tolerance` is the disagreement that is allowed, as a share of that of unrelated columns.
    """
    rows = np.flatnonzero(first.notna().to_numpy() & second.notna().to_numpy())
    if len(rows) < _FEWEST_ROWS:
        return False
    # In a file that is sorted by its label, neighbours would agree for no other reason.
    rows = np.random.default_rng(0).permutation(rows)
    x, y = (pd.factorize(column.iloc[rows], sort=True)[0] for column in (first, second))
    x_is_ordered, y_is_ordered = map(pd.api.types.is_numeric_dtype, (first, second))
    if _determines(x, y, x_is_ordered, tolerance) or _determines(y, x, y_is_ordered, tolerance):
        return True
    if not (x_is_ordered and y_is_ordered) or min(x.max(), y.max()) < _FEWEST_CHANGES:
        return False
    ranks = [pd.Series(codes).rank() for codes in (x, y)]
    return bool(1 - abs(np.corrcoef(ranks)[0, 1]) <= max(tolerance / 20, 1e-6))


def _determines(x: Ints, y: Ints, x_is_ordered: bool, tolerance: float) -> bool:
    """With the rows sorted by x, y should change only where x does, or at a few thresholds."""
    if (y.max() + 1) * _ROWS_PER_LEVEL > len(y):
        return False
    order = np.argsort(x, kind="stable")
    changes = np.diff(y[order]) != 0
    chance = 1 - np.sum((np.bincount(y) / len(y)) ** 2)
    if (x.max() + 1) * _ROWS_PER_LEVEL <= len(x):
        among_equals = changes[np.diff(x[order]) == 0]
        found, expected = among_equals.sum(), chance * len(among_equals)
    elif x_is_ordered:
        found, expected = changes.sum() - y.max(), chance * len(changes) - y.max()
    else:
        return False
    return bool(expected >= _FEWEST_CHANGES and found <= tolerance * expected)
