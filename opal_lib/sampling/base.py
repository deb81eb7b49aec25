"""The interface that every sampling design has."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from opal_lib.core.arrays import Bools, Floats, Ints
from opal_lib.core.seeds import permutation
from opal_lib.sampling.draws import draw_rows
from opal_lib.sampling.withholding import Withheld


class Stretch(NamedTuple):
    """The part of the pool's random order that one round considered."""

    start: int
    stop: int


@dataclass(frozen=True)
class Draw:
    """One round's draw."""

    stretch: Stretch
    considered: Ints  # the rows that had a chance
    probabilities: Floats  # of each having been drawn, in this round or an earlier one
    selected: Ints  # the positions, in `considered`, of the rows to label

    @property
    def rows(self) -> Ints:
        return self.considered[self.selected]


@dataclass(frozen=True)
class Scope:
    """The rows that an interval is about, when some rounds are still to come or were lost."""

    rows: Ints | None  # None for the whole pool
    chance_considered: Floats  # for each requested row, the chance that a closed round reached it


@dataclass(frozen=True)
class Past:
    """What earlier rounds did. The arrays of one dimension cover the pool."""

    requested: Bools
    probabilities: Floats  # of having been drawn in any round
    lost: Floats  # the part of each probability that came from rounds that gave no label
    # What each round added to each requested row's probability, in the order of the pool's rows.
    added: Floats

    @classmethod
    def none(cls, size: int) -> "Past":
        return cls(np.zeros(size, dtype=bool), np.zeros(size), np.zeros(size), np.zeros((0, 0)))


class Progress(NamedTuple):
    """How far a campaign has come, in rows and in labels."""

    rows: int  # in the pool now
    rows_to_come: float  # that are expected to join it
    visited: int  # rows that have had a chance of being drawn
    requested: int  # rows that were drawn
    budget: int
    spent: int  # labels planned for the rounds so far
    planned: int  # the budget that the rounds were laid out for; a stopped campaign may have less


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

    # Whether a round raises the probabilities of rows that earlier rounds have considered.
    revisits_rows: ClassVar[bool] = False
    # Ends the sentence "Each round …" in the report, unless the design is the paper's own.
    description: ClassVar[str] = ""
    # If above 1, the eligible rows are dealt into this many folds, and each has its own policy.
    folds = 1

    def __init__(self, segments: Sequence[int], seed: int, exact: bool) -> None:
        self.segments, self.seed, self.exact = list(segments), seed, exact

    @classmethod
    def continuing(
        cls, first: "SamplingDesign", folds: int, past: Callable[[], Past]
    ) -> "SamplingDesign":
        """This design, on the rows of `first` and after the rounds that `past` loads on demand."""
        return first

    @staticmethod
    @abstractmethod
    def drawable_rows(progress: Progress) -> int:
        """How many of the rows that are here can still be drawn."""

    @staticmethod
    @abstractmethod
    def budget_for_rows_here(progress: Progress) -> float:
        """What may still be spent now, so that the rows yet to come keep their share."""

    @staticmethod
    def least_useful_budget(progress: Progress) -> int:
        """With fewer labels left than this, stopping would give the narrower interval."""
        return 0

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

    def has_reached_all(self, closed: Sequence[Stretch]) -> bool:
        """Whether every row had its chance in the `closed` rounds."""
        return True

    def added_by_round(self, requested: Ints) -> Floats | None:
        """Each round's part of the `requested` rows' probabilities, if rounds revisit rows."""
        return None

    def raised_probabilities(self, probabilities: Floats, earlier: Ints) -> list[float] | None:
        """What a round's `probabilities` give the rows drawn `earlier`, if it revisits them."""
        return None

    def withheld(
        self,
        earlier: Sequence[Withheld],
        drawn: Draw,
        number: int,
        policies: Sequence[Callable[[Ints], Floats]],
    ) -> list[Withheld]:
        """The labels that each fold's model may not read after round `number`.

        Each of `policies` is one fold's, and gives the probabilities that it would give any rows.
        """
        return []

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
