"""Array types, and the check on arrays that users pass in."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from opal_lib.core.errors import OpalError

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]


def finite(
    values: ArrayLike,
    name: str,
    size: int | None = None,
    flat: bool = False,
    allow_nan: bool = False,
) -> Floats:
    """Convert a user's array to finite floats, or raise an `OpalError` that calls it `name`.

    `size` is the number of rows that it must have. `flat` requires a single column, and `allow_nan`
    permits missing values.
    """
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise OpalError(f"{name} must be numbers: {error}") from error
    if flat and array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim == 0 or not len(array) or (flat and array.ndim > 1):
        raise OpalError(f"{name} must have one value for each row.")
    if size is not None and len(array) != size:
        raise OpalError(f"{name} has {len(array):,} rows, but {size:,} are expected.")
    if (wrong := np.isinf(array) if allow_nan else ~np.isfinite(array)).any():
        position = int(np.argwhere(wrong)[0, 0])
        raise OpalError(f"{name} has a missing or infinite value at position {position}.")
    return array


def group_means(values: Floats, groups: Ints) -> Floats:
    """For each row, the mean of `values` in its group."""
    return (np.bincount(groups, values) / np.maximum(np.bincount(groups), 1))[groups]


def class_order(probabilities: Floats) -> Floats:
    """One number that sorts by the likeliest class, and within it by how likely that is."""
    return probabilities.argmax(axis=-1) + 0.999 * probabilities.max(axis=-1)


def confidence_in(order: Floats) -> Floats:
    """The likeliest class's probability, back from a `class_order`.

    >>> confidence_in(class_order(np.array([[0.25, 0.75], [1.0, 0.0]]))).round(6).tolist()
    [0.75, 1.0]
    """
    return order % 1 / 0.999
