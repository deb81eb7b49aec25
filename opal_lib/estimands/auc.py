"""How well a model's scores rank the positive rows above the negative ones."""

import numpy as np
from numpy.typing import ArrayLike

from opal_lib.core.arrays import Floats, Ints, finite
from opal_lib.core.errors import OpalError
from opal_lib.estimands.base import Estimand


class AUC(Estimand):
    """The chance that a positive row scores above a negative one. A tie counts as a half.

    Args:
        score: The model's score for each row, on any scale.
        versus: The same from a second model. The estimand is then the first model's figure minus
            the second model's.

    Examples:
        >>> AUC([0.9, 0.8, 0.7, 0.1]).value(np.array([1.0, 0, 1, 0]))
        0.75
    """

    name = "AUC"

    def __init__(self, score: ArrayLike, versus: ArrayLike | None = None) -> None:
        scores = [finite(score, "score", flat=True)]
        self.size = len(scores[0])
        if versus is not None:
            scores.append(finite(versus, "versus", self.size, flat=True))
            self.name = "difference in AUC"
        self._ranks = [np.unique(one, return_inverse=True)[1] for one in scores]
        if np.array_equal(self._ranks[0], 0 * self._ranks[0] if versus is None else self._ranks[1]):
            alike = (
                "score is the same on every row"
                if versus is None
                else "two scores rank the rows alike"
            )
            raise OpalError(f"The {alike}, so the {self.name} is known without labels.")
        self.null = 0.5 if versus is None else 0.0

    def _evaluate(self, y: Floats) -> tuple[float, Floats, Floats]:
        """The value, and how each row moves it as a positive and as a negative.

        A row is never paired with itself, so the sums are linear in each row's outcome.
        """
        negatives, positives = (1 - y).sum() - (1 - y), y.sum() - y
        pairs = max(y @ negatives, 0.5)
        value, as_positive, as_negative = 0.0, np.zeros(len(y)), np.zeros(len(y))
        for sign, ranks in zip((1, -1), self._ranks, strict=False):
            beaten, beating = _mass_below(ranks, 1 - y), positives - _mass_below(ranks, y)
            auc = y @ beaten / pairs
            value += sign * auc
            as_positive += sign * (beaten - auc * negatives) / pairs
            as_negative += sign * (beating - auc * positives) / pairs
        return value, as_positive, as_negative

    def value(self, y: Floats) -> float:
        return float(self._evaluate(y)[0])

    def sensitivities(self, y: Floats) -> Floats:
        _, as_positive, as_negative = self._evaluate(y)
        return as_positive - as_negative

    def influence(self, y: Floats) -> Floats:
        _, as_positive, as_negative = self._evaluate(y)
        return len(y) * (y * as_positive + (1 - y) * as_negative)

    def bounds(self, binary: bool) -> tuple[float, float]:
        return (0.0, 1.0) if len(self._ranks) == 1 else (-1.0, 1.0)

    def prior_weights(self, forecast: Floats, variance: Floats, binary: bool) -> Floats:
        # Which rows matter depends on where the two classes overlap, which is not known yet.
        return np.full(len(forecast), self.policy_weights(forecast, variance, binary).mean())


def _mass_below(ranks: Ints, masses: Floats) -> Floats:
    """For each row, the mass of the other rows of a lower rank, and half of those that tie."""
    at_rank = np.bincount(ranks, masses)
    return (np.cumsum(at_rank) - at_rank / 2)[ranks] - masses / 2
