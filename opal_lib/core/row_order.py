"""Refuse pandas objects that hold the same rows in different orders.

Arrays are paired by position. Aligning by index would be a guess: the index 0, 1, 2, ... may name
the rows, or may be only what pandas gives to a new Series.
"""

from collections.abc import Iterator, Mapping
from itertools import combinations

import numpy as np
import pandas as pd

from opal_lib.core.errors import OpalError


def row_indexes(arguments: Mapping[str, object]) -> dict[str, pd.Index]:
    """The index of each Series or DataFrame among the arguments, by what messages call it."""
    return dict(pair for name, value in arguments.items() for pair in _indexes(name, value))


def _indexes(name: str, value: object) -> Iterator[tuple[str, pd.Index]]:
    if isinstance(value, pd.Series | pd.DataFrame):
        yield name, value.index
    elif isinstance(value, Mapping):
        for key, part in value.items():
            yield from _indexes(f"{name}[{key!r}]", part)


def check_row_order(indexes: Mapping[str, pd.Index]) -> None:
    """Raise an `OpalError` if one of these indexes is a reordering of another."""
    for (name, index), (other_name, other) in combinations(indexes.items(), 2):
        if len(index) != len(other) or index.equals(other):
            continue
        codes, _ = pd.factorize(index.to_flat_index().append(other.to_flat_index()))
        own, others = codes.reshape(2, -1)
        if (own != others).any() and np.array_equal(np.sort(own), np.sort(others)):
            raise OpalError(
                f"{name} and {other_name} have the same index in different orders, and rows are "
                "paired by position. Put them in one order, as with .reindex(pool.index). If their "
                "positions do match, pass .to_numpy()."
            )
