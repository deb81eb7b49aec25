"""The interface that every sampling design has."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from opal_lib.core.arrays import Floats, Ints
from opal_lib.core.seeds import permutation
from opal_lib.sampling.draws import draw_rows


class Stretch(NamedTuple):
    """The part of the pool's random order that one round considered."""

    start: int
    stop: int


@dataclass(frozen=True)
class Draw:
    """One round's draw."""

    stretch: Stretch
    considered: Ints  # the rows that had a chance
    probabilities: Floats  # of their having been drawn, in this round or an earlier one
    selected: Ints  # the positions, in `considered`, of the rows to label

    @property
    def rows(self) -> Ints:
        return self.considered[self.selected]


@dataclass(frozen=True)
class Scope:
    """The rows that an interval is about, when some rounds are still to come or were lost."""

    rows: Ints | None  # None for the whole pool
    chance_considered: Floats  # for each requested row, the chance that a closed round reached it


def random_order(segments: Sequence[int], seed: int) -> Ints:
    starts = np.cumsum([0, *segments])
    return np.concatenate(
        [starts[k] + permutation(size, seed, k) for k, size in enumerate(segments)]
    )


class SamplingDesign(ABC):
    """Says which rows are eligible in each round, and draws among them.

    The policy says how likely each eligible row is to be labelled by the end of the campaign. The
    sampling design turns that into rounds. It must give every row a chance, draw each row with
    exactly the probability that it reports, never draw a row twice, and take all its randomness
    from `seed`, so that an audit can repeat it.

    Args:
        segments: The sizes of the groups of rows that joined the pool together, in order.
        seed: The campaign's seed.
        exact: Whether a round has exactly its planned size. Otherwise rows are independent.
    """

    # If above 1, the eligible rows are dealt into this many folds, and each has its own policy.
    folds = 1

    def __init__(self, segments: Sequence[int], seed: int, exact: bool) -> None:
        self.segments, self.seed, self.exact = list(segments), seed, exact

    @cached_property
    def order(self) -> Ints:
        """The pool's rows, shuffled within each segment. Folds are dealt along it too."""
        return random_order(self.segments, self.seed)

    def deal(self, count: int) -> Ints:
        """Each row's fold, when there are `count` folds."""
        folds = np.empty(len(self.order), np.min_scalar_type(count))
        folds[self.order] = np.arange(len(folds)) % count
        return folds

    def considered(self, stretch: Stretch) -> Ints:
        """The rows that had a chance in a round."""
        return self.order[stretch.start : stretch.stop]

    @abstractmethod
    def eligible(self, earlier: Sequence[Stretch]) -> Ints:
        """The rows that the policy is solved over, after the `earlier` rounds."""

    def policy_budget(self, fold: int, budget: float, size: int) -> float:
        """What a fold's policy spends, if `budget` is left and the round has `size` labels."""
        return budget

    @abstractmethod
    def limit_to_round(
        self, earlier: Sequence[Stretch], probabilities: Floats, size: int
    ) -> tuple[Stretch, Floats]:
        """From the eligible rows' probabilities to the round's. Their `chances` sum to `size`."""

    def chances(self, probabilities: Floats) -> Floats:
        """Each considered row's chance of being drawn in this round, given the earlier draws."""
        return probabilities

    @abstractmethod
    def scope(self, closed: Sequence[Stretch], lost: Sequence[Stretch], requested: Ints) -> Scope:
        """What the `closed` rounds are a sample of. The `lost` ones among them gave no label."""

    def select(self, probabilities: Floats, groups: Ints, predictions: Floats, number: int) -> Ints:
        """The positions drawn in round `number`. Each array covers the rows it considers."""
        chances = self.chances(probabilities)
        return draw_rows(chances, groups, predictions, self.exact, self.seed, number)

    def draw(
        self,
        earlier: Sequence[Stretch],
        probabilities: Floats,
        size: int,
        groups: Ints,
        predictions: Floats,
    ) -> Draw:
        """The next round. `probabilities` cover the eligible rows, the other arrays the pool."""
        stretch, limited = self.limit_to_round(earlier, probabilities, size)
        rows = self.considered(stretch)
        selected = self.select(limited, groups[rows], predictions[rows], len(earlier) + 1)
        return Draw(stretch, rows, limited, selected)
