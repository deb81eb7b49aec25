"""The labels that a model may learn from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from opal_lib.core.arrays import Bools, Floats, Ints
from opal_lib.pool.pool import Pool
from opal_lib.sampling.withholding import Withheld


@dataclass(frozen=True)
class Requested:
    """Rows of the pool that were drawn. A label that failed or is missing is NaN."""

    rows: Ints
    probabilities: Floats
    labels: Floats
    rounds: Ints  # the number of the round that drew each
    label: int = 0  # which of the design's labels these are
    withheld: Sequence[Withheld] = ()

    @classmethod
    def none(cls, label: int = 0) -> "Requested":
        return cls(np.zeros(0, np.intp), np.zeros(0), np.zeros(0), np.zeros(0, np.intp), label)

    def where(self, keep: Bools) -> "Requested":
        arrays = ("rows", "probabilities", "labels", "rounds")
        return replace(self, **{name: getattr(self, name)[keep] for name in arrays})

    def open_to(self, fold: int, folds: Ints) -> "Requested":
        """The rows that the model of `fold` may learn from. `folds` has every row's fold."""
        withheld = [one.row for one in self.withheld if one.fold == fold]
        return self.where((folds[self.rows] != fold) & ~np.isin(self.rows, withheld))

    @property
    def labelled(self) -> "Requested":
        return self.where(np.isfinite(self.labels))


@dataclass(frozen=True)
class TrainingSet:
    """Labelled rows of the pool, and rows of the pilot data.

    Wherever the two are joined in one array, the pilot rows come first.
    """

    known: Requested
    pilot_rows: Ints

    @classmethod
    def of(cls, pool: Pool, requested: Requested) -> "TrainingSet":
        """Every label of `requested`, and all the pilot data."""
        pilot_rows = np.flatnonzero(np.isfinite(pool.model_data(requested.label).pilot_labels))
        return cls(requested.labelled, pilot_rows)

    @property
    def label(self) -> int:
        return self.known.label

    def labels(self, pool: Pool) -> Floats:
        of_pilot = pool.model_data(self.label).pilot_labels
        return np.concatenate([of_pilot[self.pilot_rows], self.known.labels])

    def gather(self, of_pilot: np.ndarray | None, of_pool: np.ndarray) -> np.ndarray:
        """A value for each training row. It is NaN where the pilot data has no such values."""
        count = len(self.pilot_rows)
        first = np.full(count, np.nan) if of_pilot is None else of_pilot[self.pilot_rows]
        return np.concatenate([first, of_pool[self.known.rows]])
