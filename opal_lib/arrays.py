"""Array types, and the check on arrays that users pass in."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from opal_lib.errors import OpalError

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]


def finite(values: ArrayLike, name: str, size: int | None = None) -> Floats:
    """`values` as finite floats, with `size` rows if that is given."""
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise OpalError(f"{name} must be numbers: {error}") from error
    if array.ndim == 0:
        raise OpalError(f"{name} must have one value for each row.")
    if size is not None and len(array) != size:
        raise OpalError(f"{name} has {len(array):,} rows, but {size:,} are expected.")
    if not np.isfinite(array).all():
        position = int(np.argwhere(~np.isfinite(array))[0, 0])
        raise OpalError(f"{name} has a missing or infinite value at position {position}.")
    return array


def group_means(values: Floats, groups: Ints) -> Floats:
    """For each row, the mean of `values` in its group."""
    return (np.bincount(groups, values) / np.maximum(np.bincount(groups), 1))[groups]
