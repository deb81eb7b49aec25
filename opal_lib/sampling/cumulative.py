"""Rounds over the whole pool: each round raises every row's cumulative probability."""

from collections.abc import Callable, Sequence

import numpy as np

from opal_lib.core.arrays import Bools, Floats, Ints
from opal_lib.core.seeds import Stream, uniforms
from opal_lib.sampling.base import Draw, Past, Progress, SamplingDesign, Scope, Stretch
from opal_lib.sampling.withholding import Withheld, still_withheld


class Cumulative(SamplingDesign):
    """A row that is not yet drawn gets the chance (new − old) / (1 − old).

    A drawn row's probability goes on rising as if it had not been drawn, so it must not depend on
    that row's label. Each of the `folds` therefore has a model and a policy of its own, from the
    labels of the others.
    """

    revisits_rows = True
    description = (
        "drew from the whole pool, by raising every row's cumulative probability, which came from "
        "a model fitted without that row's fold"
    )

    def __init__(self, design: SamplingDesign, folds: int, past: Past) -> None:
        super().__init__(design.segments, design.seed, design.exact)
        self.order, self.folds, self._past = design.order, folds, past
        self._requested, self._old = past.requested[self.order], past.probabilities[self.order]
        self._credited = self._old - past.lost[self.order]  # from the rounds that gave labels

    @classmethod
    def continuing(
        cls, first: SamplingDesign, folds: int, past: Callable[[], Past]
    ) -> SamplingDesign:
        return cls(first, folds, past())

    @staticmethod
    def drawable_rows(progress: Progress) -> int:
        return progress.rows - progress.requested

    @staticmethod
    def budget_for_rows_here(progress: Progress) -> float:
        expected = progress.rows + progress.rows_to_come
        return progress.budget * progress.rows / expected - progress.spent

    def eligible(self, earlier: Sequence[Stretch]) -> Ints:
        return self.order

    def policy_budget(self, fold: int, budget: float, size: int) -> float:
        """The fold's labels so far and in this round, as if this round were the last."""
        return float(self._credited[fold :: self.folds].sum()) + self._fold_size(fold, size)

    def _fold_size(self, fold: int, size: int) -> float:
        return size * (~self._requested[fold :: self.folds]).sum() / (~self._requested).sum()

    def limit_to_round(
        self, earlier: Sequence[Stretch], probabilities: Floats, size: int
    ) -> tuple[Stretch, Floats]:
        new = np.ones(len(self.order))
        for fold in range(self.folds if size < (~self._requested).sum() else 0):
            own = slice(fold, None, self.folds)
            new[own] = self._raised(own, probabilities[own], self._fold_size(fold, size))
        return Stretch(0, len(new)), new

    def _raised(self, own: slice, wanted: Floats, size: float) -> Floats:
        """Scale `wanted` so that raising the rows up to it draws `size` more of them."""
        from scipy.optimize import brentq

        old, credited, requested = self._old[own], self._credited[own], self._requested[own]

        def raised(scale: float) -> Floats:
            return np.minimum(old + np.maximum(scale * wanted - credited, 0), 1)

        def excess(scale: float) -> float:
            return float(_chances(raised(scale), old, requested).sum()) - size

        return raised(brentq(excess, 0, 2 / wanted.min(), xtol=1e-14)) if size else old

    def chances(self, probabilities: Floats) -> Floats:
        return _chances(probabilities, self._old, self._requested)

    def thresholds(self, drawn: Draw, number: int) -> Floats:
        """The least cumulative probability at which each drawn row would have been drawn.

        Given that round `number` drew a row, its threshold is uniform over what the round added.
        """
        added = (drawn.probabilities - self._old)[drawn.selected]
        randoms = uniforms(len(added), self.seed, Stream.THRESHOLDS, number)
        return self._credited[drawn.selected] + randoms * added

    def added_by_round(self, requested: Ints) -> Floats:
        return self._past.added[np.flatnonzero(self._past.requested).searchsorted(requested)]

    def raised_probabilities(self, probabilities: Floats, earlier: Ints) -> list[float]:
        of_pool = np.empty(len(probabilities))
        of_pool[self.order] = probabilities
        return of_pool[earlier].tolist()

    def withheld(
        self,
        earlier: Sequence[Withheld],
        drawn: Draw,
        number: int,
        policies: Sequence[Callable[[Ints], Floats]],
    ) -> list[Withheld]:
        thresholds = self.thresholds(drawn, number)
        return still_withheld(earlier, drawn.rows, thresholds, self.deal(self.folds), policies)

    def scope(self, closed: Sequence[Stretch], lost: Sequence[Stretch], requested: Ints) -> Scope:
        """The rows that had a chance in a round that gave labels. `past` is the closed rounds'."""
        kept = self._credited > 1e-9 * self._old
        return Scope(None if kept.all() else np.sort(self.order[kept]), np.ones(len(requested)))


def _chances(new: Floats, old: Floats, requested: Bools) -> Floats:
    return np.where(requested, 0.0, (new - old) / np.maximum(1 - old, 1e-300))
