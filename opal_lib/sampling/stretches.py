"""The paper's sequential design: the pool is visited once, in a random order."""

import math
from collections.abc import Sequence

import numpy as np

from opal_lib.core.arrays import Floats, Ints
from opal_lib.sampling.base import Progress, SamplingDesign, Scope, Stretch

# A later segment is in an interval's scope once this share of its rows has been visited.
_LEAST_VISITED_SHARE = 0.25


class Stretches(SamplingDesign):
    """Each round takes the next rows whose probabilities sum to its size. A row has one chance."""

    @staticmethod
    def drawable_rows(progress: Progress) -> int:
        return progress.rows - progress.visited

    @staticmethod
    def budget_for_rows_here(progress: Progress) -> float:
        here = progress.rows - progress.visited
        return (progress.planned - progress.spent) * here / (here + progress.rows_to_come)

    @staticmethod
    def least_useful_budget(progress: Progress) -> int:
        """If few labels must stand for all the unvisited rows, their weights are too large."""
        share = progress.visited / (progress.rows + progress.rows_to_come or 1)
        return math.ceil(progress.spent * (1 - share) / (1 + share))

    def has_reached_all(self, closed: Sequence[Stretch]) -> bool:
        return _visited(closed) == len(self.order)

    def eligible(self, earlier: Sequence[Stretch]) -> Ints:
        return self.order[_visited(earlier) :]

    def limit_to_round(
        self, earlier: Sequence[Stretch], probabilities: Floats, size: int
    ) -> tuple[Stretch, Floats]:
        totals, start = np.cumsum(probabilities), _visited(earlier)
        if totals[-1] > size * (1 + 1e-9):
            length = int(np.searchsorted(totals, size * (1 - 1e-12))) + 1
            probabilities = probabilities[:length] * min(size / totals[length - 1], 1.0)
        return Stretch(start, start + len(probabilities)), probabilities

    def scope(self, closed: Sequence[Stretch], lost: Sequence[Stretch], requested: Ints) -> Scope:
        """Within a segment the order is random, so its visited rows are a random sample of it.

        Segments may differ from each other, so in a growing pool a lost round's rows are left out.
        """
        kept, visited = np.ones(len(self.order), dtype=bool), _visited(closed)
        for stretch in lost if len(self.segments) > 1 else []:
            kept[stretch.start : stretch.stop] = False
        ends = np.cumsum(self.segments)
        current = int(np.searchsorted(ends, visited))
        first, end = int(ends[current]) - self.segments[current], int(ends[current])
        share = kept[first:visited].sum() / max(kept[first:end].sum(), 1)
        if first and share < _LEAST_VISITED_SHARE:
            share, end = 1.0, visited
        kept[end:] = False
        rows = None if kept.all() else np.sort(self.order[kept])
        return Scope(rows, np.where(requested >= first, share, 1.0))


def _visited(rounds: Sequence[Stretch]) -> int:
    return rounds[-1].stop if rounds else 0
