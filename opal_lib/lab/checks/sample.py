"""What the checks read, and what they find."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from opal_lib.core.arrays import Bools, Floats, Ints

_LEAST_WEIGHT = 1e-6


class Forecasts(NamedTuple):
    """What one round's model made of every row that had been requested by then, that round's too.

    If forecasts are by class, each is the likeliest class plus 0.999 of its probability.
    """

    held_out: Floats  # made without the row's own label
    fitted: Floats


@dataclass(frozen=True)
class Requests:
    """Every requested row, in the order of the draws."""

    id_ranks: Ints  # a request lists its rows in this order
    rounds: Ints
    groups: Ints
    segments: Ints  # rows that joined a growing pool at different times may differ
    probabilities: Floats  # of being drawn in the round that drew it
    forecasts: list[Forecasts | None]  # for each round, unless it was drawn in format 1
    # The rounds that gave some of the pool's rows no chance, and so do not stand for all of it.
    partial_rounds: Collection[int] = ()
    chances: Floats | None = None  # if there are any: each row's in each round, a column each

    @property
    def predictions(self) -> Floats:
        """Each row's at its own draw, or NaN."""
        found = np.full(len(self.rounds), np.nan)
        ends = np.searchsorted(self.rounds, np.arange(len(self.forecasts) + 1), "right")
        for model, start, stop in zip(self.forecasts, ends, ends[1:], strict=False):
            found[start:stop] = model.fitted[start:stop] if model else np.nan
        return found


class Received(NamedTuple):
    """One delivery's results for one label."""

    rows: Ints  # places in `Requests`
    labels: Floats  # NaN for a failed assay
    readouts: Floats  # NaN where the lab gave no measurement


@dataclass(frozen=True)
class Observations:
    """Results, each beside what was known of its row at the draw."""

    deliveries: Ints
    rows: Ints
    id_ranks: Ints
    rounds: Ints
    groups: Ints
    segments: Ints
    weights: Floats  # 1/π, on a scale that is the same in every round
    predictions: Floats
    labels: Floats
    readouts: Floats

    @classmethod
    def of(cls, requests: Requests, deliveries: list[Received]) -> "Observations":
        rows, labels, readouts = map(np.concatenate, zip(*deliveries, strict=True))
        weights = 1 / requests.probabilities
        # A factor for each round, and one for each group, leave every comparison fair. These
        # make the weights as even as they can be.
        for by in (requests.rounds, requests.groups):
            weights = weights / means_within(weights, by)
        return cls(
            np.arange(len(deliveries)).repeat([len(one.rows) for one in deliveries]),
            rows,
            requests.id_ranks[rows],
            requests.rounds[rows],
            requests.groups[rows],
            requests.segments[rows],
            weights[rows],
            requests.predictions[rows],
            labels,
            readouts,
        )

    def __len__(self) -> int:
        return len(self.rows)

    def where(self, keep: Bools | Ints | slice) -> "Observations":
        return Observations(**{name: values[keep] for name, values in vars(self).items()})

    @property
    def labelled(self) -> "Observations":
        return self.where(np.isfinite(self.labels))

    @property
    def measured(self) -> "Observations":
        return self.where(np.isfinite(self.readouts))

    @property
    def cells(self) -> Ints:
        """Predictions can be ranked only within one round and group."""
        return combined(self.rounds, self.groups)


class Departure(NamedTuple):
    """What one check measured, in the results that it checked and in the others."""

    kind: str
    p_value: float  # allows for every comparison that the check made
    here: float = np.nan
    there: float = np.nan
    value: float = np.nan  # the class or the readout that it is about


def stand_for_pool(here: Observations, there: Observations, requests: Requests) -> bool:
    """Whether each round on the two sides is a sample of the whole pool, or a side is empty."""
    rounds = np.concatenate([here.rounds, there.rounds])
    return not (len(here) and len(there) and np.isin(rounds, list(requests.partial_rounds)).any())


def comparable(
    here: Observations, there: Observations, requests: Requests
) -> tuple[Observations, Observations]:
    """The two sides, weighted so that they stand for the same rows of the pool.

    If either has a round that does not stand for the whole pool, each row is weighted by its chance
    of being on the other side, given that it is on either. These overlap weights are at most 1.
    """
    if requests.chances is None or stand_for_pool(here, there, requests):
        return here, there
    chances, sizes = requests.chances, np.maximum(np.bincount(requests.rounds)[1:], 1)
    # Of each round, the share that is on each side.
    shares = [np.bincount(one.rounds - 1, minlength=len(sizes)) / sizes for one in (here, there)]

    def weighted(side: Observations, other: Floats) -> Observations:
        own = chances[side.rows, : len(sizes)]
        weights = (own @ other) / (own @ (shares[0] + shares[1]))
        return replace(side, weights=weights).where(weights > _LEAST_WEIGHT)

    return weighted(here, shares[1]), weighted(there, shares[0])


def combined(first: Ints, second: Ints) -> Ints:
    """A code from 0 for each pair of codes that occurs."""
    return np.unique(first * (second.max(initial=0) + 1) + second, return_inverse=True)[1]


def means_within(values: Floats, cells: Ints, weights: Floats | None = None) -> Floats:
    """For each row, the mean of its cell."""
    weighted = values if weights is None else values * weights
    return np.bincount(cells, weighted)[cells] / np.bincount(cells, weights)[cells]


def mid_quantiles(values: Floats, weights: Floats, cells: Ints) -> Floats:
    """The share of its cell's weight that lies below each value, counting half of any tie.

    >>> mid_quantiles(np.array([5.0, 1, 5]), np.array([1.0, 2, 1]), np.zeros(3, int)).tolist()
    [0.75, 0.25, 0.75]
    """
    ties = combined(cells, np.unique(values, return_inverse=True)[1])
    of_ties, of_cells = np.bincount(ties, weights), np.bincount(cells, weights)
    below = (of_ties.cumsum() - of_ties / 2)[ties] - (of_cells.cumsum() - of_cells)[cells]
    return below / of_cells[cells]


def weighted_median(values: Floats, weights: Floats) -> float:
    return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))
