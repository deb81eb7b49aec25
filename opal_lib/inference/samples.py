"""The weighted sample, from which any estimand is computed, in a campaign or by `analyze`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from opal_lib.core.arrays import Bools, Floats, Ints
from opal_lib.core.errors import OpalError, listed
from opal_lib.estimands.base import Sample
from opal_lib.estimands.joint import EstimandSet
from opal_lib.estimands.selection import Selection
from opal_lib.inference.nonresponse import RoundParts, response_rates


def has_any_label(labels: Sequence[Floats]) -> Bools:
    return np.logical_or.reduce(np.isfinite(labels))


@dataclass(frozen=True)
class WeightedSample:
    """A pool's predictions, and the labels and chances of its drawn rows. It knows no estimand.

    The first three fields have one array for each label.

    Attributes:
        predictions: For every row of the pool, with a column for each class if it has classes.
            None has seen its own row's label.
        spreads: The standard deviation of a continuous label about its prediction, or None.
        labels: For the drawn rows. NaN is a label that failed or is missing.
        rows: The drawn rows.
        probabilities: Their probabilities of being drawn.
        batches: A code for each drawn row. Only a label of the same batch, and of the same group,
            can make up for a missing one.
        chance_considered: The chance that a closed round reached each drawn row at all.
        parts: What each round added to their probabilities, if rounds revisit rows.
        scope: The rows that the sample speaks for, if not the whole pool. They are sorted, and
            include all the drawn rows.
        margin: The share by which the residuals may understate the draw's variance.
        sampled_share: If the pool is a simple random sample of a larger one, its share of that.
    """

    predictions: Sequence[Floats]
    spreads: Sequence[Floats | None]
    labels: Sequence[Floats]
    rows: Ints
    probabilities: Floats
    batches: Ints | int = 0
    chance_considered: Floats | float = 1.0
    parts: RoundParts | None = None
    scope: Ints | None = None
    margin: float = 0.0
    sampled_share: float = 1.0

    @property
    def chances(self) -> Floats:
        """Each drawn row's chance of having been drawn so far."""
        return self.probabilities * self.chance_considered

    def chances_in_hand(self, usable: Bools, groups: Ints) -> Floats:
        """The chance of being drawn, and then of being `usable`. `groups` covers the pool."""
        groups = groups[self.rows]
        if self.parts is not None and not usable.all():
            return self.parts.chances_in_hand(usable, groups)
        cells = groups + (int(groups.max()) + 1) * np.asarray(self.batches)
        return self.chances * response_rates(usable, self.probabilities, groups, cells)

    def within_scope(self) -> "WeightedSample":
        """The same sample, as if the pool had only the rows that it speaks for."""
        if (scope := self.scope) is None:
            return self
        return replace(
            self,
            predictions=[own[scope] for own in self.predictions],
            spreads=[None if own is None else own[scope] for own in self.spreads],
            rows=scope.searchsorted(self.rows),
            scope=None,
        )

    def for_each(self, estimands: EstimandSet) -> Iterator[Sample]:
        """Each estimand's outcomes, from the labels that it reads."""
        variances = [
            mean * (1 - mean) if spread is None else spread**2
            for mean, spread in zip(self.predictions, self.spreads, strict=True)
        ]
        return (self._sample(selection, variances, estimands) for selection in estimands.selections)

    def _sample(
        self, selection: Selection, variances: list[Floats], estimands: EstimandSet
    ) -> Sample:
        usable = selection.usable(self.labels)
        if usable.sum() < 2:
            short = [k for k in selection.labels if np.isfinite(self.labels[k]).sum() < 2]
            names = listed(estimands.labels[k].column for k in short or selection.labels)
            of_label = f" for {names}" * (len(self.labels) > 1)
            raise OpalError(f"Fewer than two usable labels have come back{of_label}.")
        predictions, variance = selection.forecast(self.predictions, variances)
        own = self.spreads[selection.labels[0]] if selection.is_label else None
        return Sample(
            predictions,
            self.rows[usable],
            selection.outcomes(self.labels, usable),
            self.chances_in_hand(usable, estimands.groups)[usable],
            selection.binary,
            np.sqrt(variance) if own is None else own,
        )
