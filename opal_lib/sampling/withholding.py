"""Keep a row's label from reaching its own fold's model by way of later draws.

A surprising label makes the other folds draw its neighbours. If its own fold's model learned from
those, the row would no longer look surprising, and the estimate would be biased and too confident.
So a fold's model reads a label only once that fold's own policy would have drawn the row too.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from opal_lib.core.arrays import Floats, Ints


class Withheld(NamedTuple):
    """A label that one fold's model may not read yet."""

    row: int
    fold: int
    threshold: float  # the least cumulative probability at which the row would have been drawn


def still_withheld(
    earlier: Sequence[Withheld],
    drawn: Ints,
    thresholds: Floats,
    folds: Ints,
    policies: Sequence[Callable[[Ints], Floats]],
) -> list[Withheld]:
    """Of the `earlier` labels and the newly `drawn` rows', those that a fold would not have drawn.

    `folds` has the fold of every row of the pool. Each of `policies` is one fold's, and gives the
    cumulative probabilities that it would give to any rows.
    """
    withheld = []
    new = list(zip(drawn.tolist(), thresholds.tolist(), strict=True))
    for fold, policy in enumerate(policies):
        waiting = [one for one in earlier if one.fold == fold]
        waiting += [Withheld(row, fold, at) for row, at in new if folds[row] != fold]
        reached = policy(np.array([one.row for one in waiting], np.intp))
        withheld += [one for one, at in zip(waiting, reached, strict=True) if at < one.threshold]
    return withheld
