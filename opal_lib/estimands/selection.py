"""From the labels of a campaign to the outcomes that one estimand reads."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from opal_lib.core.arrays import Floats
from opal_lib.core.errors import OpalError, listed
from opal_lib.estimands.base import Estimand, Reads
from opal_lib.estimands.on_arrays import ONLY_LABEL
from opal_lib.labels.base import Label
from opal_lib.tables.numbers import NumberStyle


@dataclass(frozen=True, eq=False)
class _Outcome:
    """How one label gives one of an estimand's outcomes."""

    label: int
    binary: bool
    class_values: Floats | None = None  # the outcome's value for each class
    class_columns: list[int] | None = None  # or else the classes that each get a column

    def outcomes(self, labels: Floats) -> Floats:
        if self.class_columns is not None:
            return (labels[:, None] == np.array(self.class_columns)).astype(float)
        return labels if self.class_values is None else self.class_values[labels.astype(int)]

    def forecast(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        if self.class_columns is not None:
            return mean[:, self.class_columns], variance[:, self.class_columns]
        if self.class_values is None:
            return mean, variance
        used = np.flatnonzero(self.class_values)
        chances, values = mean[:, used], self.class_values[used]
        expected = chances @ values
        return expected, np.maximum(chances @ values**2 - expected**2, 1e-6)


class Selection:
    """What one estimand reads. Each method takes an array for each of the campaign's labels."""

    def __init__(self, estimand: Estimand, labels: Sequence[Label]) -> None:
        self._outcomes = [_outcome(estimand, reads, labels) for reads in estimand.reads]
        self.labels = tuple(one.label for one in self._outcomes)
        self.binary = all(one.binary for one in self._outcomes)
        first = self._outcomes[0]
        self.last_is_binary = self._outcomes[-1].binary
        self.is_label = len(self._outcomes) == 1 and not labels[first.label].classes

    def usable(self, labels: Sequence[Floats]) -> np.ndarray:
        """The rows that have every label that is read."""
        return np.logical_and.reduce([np.isfinite(labels[number]) for number in self.labels])

    def outcomes(self, labels: Sequence[Floats], rows: np.ndarray | slice = slice(None)) -> Floats:
        return _side_by_side([one.outcomes(labels[one.label][rows]) for one in self._outcomes])

    def forecast(
        self, means: Sequence[Floats], variances: Sequence[Floats]
    ) -> tuple[Floats, Floats]:
        found = [one.forecast(means[one.label], variances[one.label]) for one in self._outcomes]
        return _side_by_side([one[0] for one in found]), _side_by_side([one[1] for one in found])


def _side_by_side(arrays: list[Floats]) -> Floats:
    return arrays[0] if len(arrays) == 1 else np.column_stack(arrays)


def _outcome(estimand: Estimand, reads: Reads, labels: Sequence[Label]) -> _Outcome:
    names = [label.column for label in labels]
    if reads.label is not None and names == [ONLY_LABEL] != [reads.label]:
        raise OpalError(
            f"The {estimand.name} names a label, but only one was given, with no name. For a "
            f"class, write of(classes=[{reads.label!r}])."
        )
    if reads.label not in names and (reads.label is not None or len(labels) > 1):
        raise OpalError(f"The {estimand.name} must say which label it is about: {listed(names)}.")
    number = names.index(reads.label) if reads.label is not None else 0
    label = labels[number]
    if not label.classes:
        if reads.classes or reads.every_class:
            raise OpalError(f"The {estimand.name} is about classes, but its label has none.")
        return _Outcome(number, label.likelihood.binary)
    if reads.every_class:
        return _Outcome(
            number, True, class_columns=list(map(label.class_number, reads.every_class))
        )
    if reads.classes:
        chosen = list(map(label.class_number, reads.classes))
        return _Outcome(number, True, np.isin(np.arange(len(label.classes)), chosen).astype(float))
    values = [NumberStyle().parse(name) for name in label.class_names]
    if None in values:
        raise OpalError(
            f"The {estimand.name} must say which class it is about: {listed(label.class_names)}."
        )
    return _Outcome(number, False, np.array(values, float))
