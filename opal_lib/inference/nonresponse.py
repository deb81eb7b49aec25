"""Allow for requested rows that gave no usable label."""

from typing import NamedTuple

import numpy as np

from opal_lib.core.arrays import Bools, Floats, Ints


def response_rates(answered: Bools, probabilities: Floats, groups: Ints, cells: Ints) -> Floats:
    """Estimate each requested row's probability of giving a usable label.

    The probability is taken to be equal within each cell, and every cell lies within one group. If
    a cell has no usable label, the other cells of its group are weighted up to make up for it.

    >>> zeros = np.zeros(4, int)
    >>> response_rates(np.array([True, True, True, False]), np.full(4, 0.5), zeros, zeros).tolist()
    [0.75, 0.75, 0.75, 0.75]
    """
    if answered.all():
        return np.ones(len(answered))
    weights = 1 / probabilities

    def share(part: Bools, within: Ints) -> Floats:
        return np.bincount(within, weights * part)[within] / np.bincount(within, weights)[within]

    rates = share(answered, cells)
    return rates * share(rates > 0, groups)


class RoundParts(NamedTuple):
    """How the requested rows' cumulative probabilities came about."""

    drawn_in: Ints  # the round that drew each row, from 0
    added: Floats  # what each round added to each row's probability, with a column for each round

    def chances_in_hand(self, answered: Bools, groups: Ints) -> Floats:
        """Rounds favour different rows, so each round's part counts at that round's own rate."""
        probabilities, count = self.added.sum(axis=1), self.added.shape[1]
        sizes = np.maximum(np.bincount(self.drawn_in, minlength=count), 1)
        chances = self.added @ (np.bincount(self.drawn_in, answered, count) / sizes)
        # Groups fail at different rates, so each group is scaled back to its requested weight.
        weights = np.where(answered, 1 / np.maximum(chances, 1e-300), 0)
        in_hand, requested = (np.bincount(groups, w)[groups] for w in (weights, 1 / probabilities))
        return np.minimum(chances * (in_hand / requested), probabilities)


def missing_labels_warning(missing: int, requested: int) -> str:
    """The warning that states what is assumed about the missing labels."""
    return (
        f"{missing:,} of {requested:,} requested labels failed or are missing. The estimate "
        "assumes that, within a group, going missing is unrelated to a row's label."
    )
