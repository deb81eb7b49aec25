"""The interface that every model sits behind."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from opal_lib.arrays import Floats, Ints


@dataclass(frozen=True)
class Inputs:
    """Some rows as numbers. Nothing here depends on a label."""

    rows: Ints  # positions in the pool; pilot rows are negative
    identity: Ints  # equal only for rows whose inputs are equal
    groups: Ints  # -1 outside every group
    raw: Floats  # features in their own units, gaps filled, categories as indicators
    scaled: Floats  # the same, standardised, with indicators of the gaps
    ranks: Floats  # the same, as normal scores
    prediction: Floats  # no column, or three: the prediction, standardised, and its normal score
    fingerprints: sparse.csr_array | None = None

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, positions: Ints | slice) -> "Inputs":
        def part(values: Any) -> Any:
            if isinstance(values, np.ndarray) and not isinstance(positions, slice):
                return values.take(positions, axis=0)  # several times faster than indexing
            return None if values is None else values[positions]

        return Inputs(*map(part, vars(self).values()))

    def joined(self, other: "Inputs") -> "Inputs":
        def join(a: Any, b: Any) -> Any:
            if sparse.issparse(a):
                return sparse.vstack([a, b], format="csr")
            return None if a is None else np.concatenate([a, b])

        return Inputs(*map(join, vars(self).values(), vars(other).values()))

    def matrix(self, features: Floats, prediction_column: int = 1) -> Floats:
        """`features`, then the fingerprint's bits and the prediction where there are any."""
        parts = [features, self.prediction[:, prediction_column : prediction_column + 1]]
        if self.fingerprints is not None:
            parts.insert(1, self.fingerprints.toarray() > 0)
        return np.hstack(parts, dtype=np.float32)

    def parts(self, count: int) -> Ints:
        """Deal rows into `count` parts, the same way in every round."""
        return ((self.rows.astype(np.int64) * 2654435761) >> 16) % count


class Model(ABC):
    """Predicts a label's mean: for a binary label, the probability of a 1."""

    name: str
    pretrained = False  # can predict before `fit`
    prior_share = 1.0  # its weight in the stack before the labels have a say

    @abstractmethod
    def fit(self, inputs: Inputs, labels: Floats) -> Floats:
        """Learn, and return each row's prediction as made without its label (NaN if none)."""

    @abstractmethod
    def predict(self, inputs: Inputs) -> Floats: ...

    def describe(self) -> dict[str, Any]:
        return {}

    def weights(self) -> bytes | None:
        """Safetensors from which the next round can carry on."""
        return None
