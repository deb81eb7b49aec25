"""From the labels of a campaign to the outcomes that one estimand reads."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from opal_lib.core.arrays import Floats
from opal_lib.core.errors import OpalError, listed, suggestion
from opal_lib.estimands.base import Estimand, Reads
from opal_lib.estimands.on_arrays import ONLY_LABEL
from opal_lib.labels.base import class_key
from opal_lib.tables.cells import category
from opal_lib.tables.numbers import NumberStyle


@dataclass(frozen=True)
class LabelSpec:
    """One label. A categorical one's value is its place in `classes`."""

    name: str
    binary: bool
    classes: tuple[str, ...] = ()

    def class_number(self, name: object) -> int:
        keys = list(map(class_key, self.classes))
        if class_key(name) not in keys:
            raise OpalError(
                f"{category(name)!r} is not one of the classes {listed(self.classes)}."
                + suggestion(category(name), self.classes)
            )
        return keys.index(class_key(name))


@dataclass(frozen=True, eq=False)
class _Part:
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
    """Each method takes one array for each label, and gives the estimand's own."""

    def __init__(self, estimand: Estimand, specs: Sequence[LabelSpec]) -> None:
        self._parts = [_part(estimand, reads, specs) for reads in estimand.reads]
        self.labels = tuple(part.label for part in self._parts)
        self.binary = all(part.binary for part in self._parts)
        first = self._parts[0]
        self.last_is_binary = self._parts[-1].binary
        self.is_label = len(self._parts) == 1 and not specs[first.label].classes

    def usable(self, labels: Sequence[Floats]) -> np.ndarray:
        """The rows that have every label that is read."""
        return np.logical_and.reduce([np.isfinite(labels[number]) for number in self.labels])

    def outcomes(self, labels: Sequence[Floats], rows: np.ndarray | slice = slice(None)) -> Floats:
        return _side_by_side([part.outcomes(labels[part.label][rows]) for part in self._parts])

    def forecast(
        self, means: Sequence[Floats], variances: Sequence[Floats]
    ) -> tuple[Floats, Floats]:
        found = [part.forecast(means[part.label], variances[part.label]) for part in self._parts]
        return _side_by_side([one[0] for one in found]), _side_by_side([one[1] for one in found])


def _side_by_side(arrays: list[Floats]) -> Floats:
    return arrays[0] if len(arrays) == 1 else np.column_stack(arrays)


def _part(estimand: Estimand, reads: Reads, specs: Sequence[LabelSpec]) -> _Part:
    names = [spec.name for spec in specs]
    if reads.label is not None and names == [ONLY_LABEL] != [reads.label]:
        raise OpalError(
            f"The {estimand.name} names a label, but only one was given, with no name. For a "
            f"class, write of(classes=[{reads.label!r}])."
        )
    if reads.label not in names and (reads.label is not None or len(specs) > 1):
        raise OpalError(f"The {estimand.name} must say which label it is about: {listed(names)}.")
    number = names.index(reads.label) if reads.label is not None else 0
    spec = specs[number]
    if not spec.classes:
        if reads.classes or reads.every_class:
            raise OpalError(f"The {estimand.name} is about classes, but its label has none.")
        return _Part(number, spec.binary)
    if reads.every_class:
        return _Part(number, True, class_columns=list(map(spec.class_number, reads.every_class)))
    if reads.classes:
        chosen = list(map(spec.class_number, reads.classes))
        return _Part(number, True, np.isin(np.arange(len(spec.classes)), chosen).astype(float))
    values = [NumberStyle().parse(name) for name in spec.classes]
    if None in values:
        raise OpalError(
            f"The {estimand.name} must say which class it is about: {listed(spec.classes)}."
        )
    return _Part(number, False, np.array(values, float))
