"""What a model reads about some rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from opal_lib.core.arrays import Floats, Ints
from opal_lib.encoders.base import EncodedColumns
from opal_lib.encoders.media import Media

_EMBEDDING_SCALE = 5.0  # a medium then varies as much as 25 standardised features
_HASH_MULTIPLIER = 2654435761  # Knuth's, which scatters neighbouring rows


class Scales(NamedTuple):
    """The same columns on three scales. Each array has one line for each row."""

    raw: Floats  # in their own units, with gaps filled and categories as indicators
    scaled: Floats  # standardised, with indicators of the gaps
    ranks: Floats  # as normal scores, with indicators of the gaps

    @classmethod
    def of_columns(cls, size: int, encoded: Sequence[EncodedColumns] = ()) -> "Scales":
        """The `encoded` columns of `size` rows, side by side. There may be none."""
        scales = ([c for one in encoded for c in getattr(one, scale)] for scale in cls._fields)
        return cls(*(np.column_stack(found) if found else np.zeros((size, 0)) for found in scales))


class Ensemble(NamedTuple):
    """Several prediction columns of a binary or continuous label, with a line for each row."""

    raw: Floats  # in their own units, with gaps filled
    scaled: Floats  # standardised, with gaps filled
    components: Floats  # the principal components of their departures from the consensus
    agreeing: Floats  # the columns that agree with the rest, times weights whose sizes sum to one
    gaps: Floats  # indicators, for the columns that have many gaps


@dataclass(frozen=True)
class Inputs:
    """Some rows as numbers. Nothing here depends on a label."""

    rows: Ints  # positions in the pool; pilot rows are negative
    identity: Ints  # equal only for rows whose inputs are equal
    groups: Ints  # -1 outside every group
    features: Scales
    prediction: Scales  # no column, or one: the prediction, or an ensemble's consensus
    fingerprints: sparse.csr_array | None = None
    # The prediction columns of a categorical label: probabilities, or the positions of classes.
    # NaN marks a gap.
    class_predictions: Floats | None = None
    ensemble: Ensemble | None = None
    media: Media | None = None

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def has_prediction(self) -> bool:
        return bool(self.prediction.raw.shape[1])

    def with_equal_rows_marked(self) -> "Inputs":
        """Give one `identity` to rows with equal inputs, so that a model computes them once."""
        if self.fingerprints is not None or self.media is not None:
            return self
        columns = [self.groups, self.features.raw, self.features.scaled, *self.prediction]
        columns += self.ensemble or []
        if self.class_predictions is not None:
            columns.append(np.nan_to_num(self.class_predictions, nan=-1.0))
        identity = np.unique(np.column_stack(columns), axis=0, return_inverse=True)[1].ravel()
        # NumPy sorts short integers in linear time.
        return replace(self, identity=identity.astype(np.min_scalar_type(-len(self))))

    def take(self, positions: Ints | slice) -> "Inputs":
        def part(values: Any) -> Any:
            if isinstance(values, np.ndarray) and not isinstance(positions, slice):
                return values.take(positions, axis=0)  # several times faster than indexing
            return values[positions]

        return _array_by_array(part, self)

    def joined(self, other: "Inputs") -> "Inputs":
        def join(a: Any, b: Any) -> Any:
            if sparse.issparse(a):
                return sparse.vstack([a, b], format="csr")
            return np.concatenate([a, b])

        return _array_by_array(join, self, other)

    def matrix(self, features: Floats, prediction: Floats) -> Floats:
        """`features`, any fingerprint's bits and embeddings, and `prediction`, side by side."""
        bits = [] if self.fingerprints is None else [self.fingerprints.toarray() > 0]
        embeddings = [] if self.media is None else [_EMBEDDING_SCALE * self.media.embeddings]
        return np.hstack([features, *bits, *embeddings, prediction], dtype=np.float32)

    def plain_matrix(self, standardized: bool) -> Floats:
        """The inputs of a user's own model."""
        prediction = self.ensemble or self.prediction
        if standardized:
            return self.matrix(self.features.scaled, prediction.scaled)
        return self.matrix(self.features.raw, prediction.raw)

    def folds(self, count: int) -> Ints:
        """Assign each row to one of `count` folds, the same way in every round."""
        return ((self.rows.astype(np.int64) * _HASH_MULTIPLIER) >> 16) % count


def _array_by_array(function: Callable[..., Any], *inputs: Inputs) -> Inputs:
    """Apply `function` to each array of `inputs`, or to the arrays that correspond in several."""

    def apply(*values: Any) -> Any:
        if isinstance(values[0], Scales | Ensemble | Media):
            return type(values[0])(*map(function, *values))
        return None if values[0] is None else function(*values)

    return Inputs(*map(apply, *(vars(one).values() for one in inputs)))
