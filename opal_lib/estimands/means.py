"""Means, and smooth functions of group means."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logit

from opal_lib.core.arrays import Bools, Floats, Ints, finite
from opal_lib.core.errors import OpalError
from opal_lib.estimands.base import Estimand, Linearization, Sample
from opal_lib.estimands.groups import memberships, partition


class Mean(Estimand):
    """The mean label. For a binary label, this is the share of positives.

    Examples:
        >>> Mean().value(np.array([0.0, 1.0, 1.0, 1.0]))
        0.75
    """

    name = "mean"

    def value(self, y: Floats) -> float:
        return float(y.mean())

    def sensitivities(self, y: Floats) -> Floats:
        return np.full(len(y), 1 / len(y))

    def influence(self, y: Floats) -> Floats:
        return y - y.mean()

    def bounds(self, binary: bool) -> tuple[float, float]:
        return (0.0, 1.0) if binary else super().bounds(binary)


class LinearFunctional(Estimand):
    """The mean, over the rows, of the label times a known value such as a price.

    Args:
        h: The known value of each row.

    Raises:
        OpalError: If `h` has a missing value, or is zero on every row.

    Examples:
        >>> LinearFunctional([1, 0, 2]).value(np.array([3.0, 5.0, 6.0]))
        5.0
    """

    name = "linear functional"

    def __init__(self, h: ArrayLike) -> None:
        self._h = finite(h, "h", flat=True)
        self.size = len(self._h)
        if not self._h.any():
            raise OpalError("h is zero on every row, so the answer is zero without any label.")

    def value(self, y: Floats) -> float:
        return float(np.mean(self._h * y))

    def sensitivities(self, y: Floats) -> Floats:
        return self._h / len(y)

    def influence(self, y: Floats) -> Floats:
        return self._h * y - self.value(y)


class GroupMeans(Estimand):
    """A smooth function of the groups' means. A subclass supplies it and its gradient.

    Args:
        group: Each row's group. Alternatively, a mapping from each group's name to its 0/1
            membership column, in which case the groups may overlap.
        compare: The values of `group` to use, in order. It is ignored for a mapping.
    """

    groups: Ints
    _needs_interior = False  # whether the function may be undefined at a rate of 0 or 1

    def __init__(
        self, group: ArrayLike | Mapping[str, ArrayLike], compare: Sequence[object] = (1, 0)
    ) -> None:
        named = memberships(group, compare)
        self.members: list[Bools] = list(named.values())
        self._sizes = np.array([member.sum() for member in self.members])
        self.groups, self.group_names = partition(named)
        self.size, self.parameter_count = len(self.groups), len(self.members)

    def _combine(self, means: Floats) -> float:
        """The function's value at these group means."""
        raise NotImplementedError

    def _gradient(self, means: Floats) -> Floats:
        """The function's derivative by each group's mean."""
        raise NotImplementedError

    def _means(self, y: Floats) -> Floats:
        return np.array([y @ member for member in self.members]) / self._sizes

    def value(self, y: Floats) -> float:
        return float(self._combine(self._means(y)))

    def sensitivities(self, y: Floats) -> Floats:
        return self._sum_by_row(self._gradient(self._means(y)) / self._sizes)

    def influence(self, y: Floats) -> Floats:
        means = self._means(y)
        slopes = self._gradient(means) / self._sizes
        return len(y) * (self._sum_by_row(slopes) * y - self._sum_by_row(slopes * means))

    def _sum_by_row(self, per_group: Floats) -> Floats:
        """For each row, the sum of `per_group` over the groups that the row belongs to."""
        total = np.zeros(len(self.groups))
        for amount, member in zip(per_group, self.members, strict=True):
            total += amount * member
        return total

    def linearize(self, sample: Sample) -> Linearization:
        y = sample.pseudo_outcomes
        if not (sample.binary and self._needs_interior):
            return self._linearize_at(y, sample)
        means = self._means(y)
        interior = np.array([self._interior_rate(k, mean, sample) for k, mean in enumerate(means)])
        on_boundary = bool((interior != means).any())
        shifts = interior - means if on_boundary else self._bias_correction(means, sample)
        if not shifts.any():
            return self._linearize_at(y, sample)
        # Find the smallest change to the outcomes that shifts each group's mean by that much.
        overlaps = [[(a & b).sum() for b in self.members] for a in self.members]
        amounts = np.linalg.lstsq(np.array(overlaps, float), shifts * self._sizes)[0]
        return self._linearize_at(y + self._sum_by_row(amounts), sample, on_boundary)

    def _bias_correction(self, means: Floats, sample: Sample) -> Floats:
        """The shift of each group's mean that removes the estimate's bias. By default, none."""
        return np.zeros(len(means))

    def _interior_rate(self, k: int, mean: float, sample: Sample) -> float:
        """Group k's rate, moved away from 0 and 1 and into the range that its labels allow."""
        labels = sample.labels[self.members[k][sample.rows]]
        events, count = labels.sum(), len(labels)
        if events in (0, count):
            return float((events + 0.5) / (count + 1))  # Haldane's correction
        lowest, highest = events / self._sizes[k], 1 - (count - events) / self._sizes[k]
        if lowest - 1e-12 <= mean <= highest + 1e-12:
            return mean
        return float(np.clip(mean, lowest, highest))


class _Comparison(GroupMeans):
    """A comparison of two groups, of the form link(exposed mean) − link(reference mean)."""

    def __init__(
        self, group: ArrayLike | Mapping[str, ArrayLike], compare: Sequence[object] = (1, 0)
    ) -> None:
        super().__init__(group, compare)
        if len(self.members) != 2:
            raise OpalError(f"The {self.name} compares two groups, not {len(self.members)}.")
        if np.array_equal(self.members[0], self.members[1]):
            raise OpalError(f"The two groups of the {self.name} hold the same rows.")


class Difference(_Comparison):
    """The exposed group's mean minus the reference group's mean.

    Args:
        group: Each row's group. Alternatively, a mapping from the two groups' names to their 0/1
            membership columns, with the exposed group first. Those groups may overlap.
        compare: The exposed and the reference value of `group`. It is ignored for a mapping.

    Raises:
        OpalError: Unless there are exactly two different groups, each with some rows.

    Examples:
        >>> difference = Difference(["a", "a", "b", "b"], compare=["a", "b"])
        >>> difference.value(np.array([5.0, 7.0, 1.0, 3.0]))
        4.0
    """

    name = "difference"

    def _combine(self, means: Floats) -> float:
        return means[0] - means[1]

    def _gradient(self, means: Floats) -> Floats:
        return np.array([1.0, -1.0])

    def bounds(self, binary: bool) -> tuple[float, float]:
        return (-1.0, 1.0) if binary else super().bounds(binary)


class _Ratio(_Comparison):
    log_scale = True
    null = 1.0
    _needs_interior = True

    def _rates(self, means: Floats) -> Floats:
        return np.clip(means, 0.25 / self._sizes, 1 - 0.25 / self._sizes)

    def _curvature(self, rates: Floats) -> Floats:
        """The link function's relative curvature, −link″/link′, at each rate."""
        raise NotImplementedError

    def _bias_correction(self, means: Floats, sample: Sample) -> Floats:
        """Shift each rate so as to cancel the second-order bias of its logarithm.

        The logarithm of a noisy rate is too low on average. The shift is Haldane's correction of
        half an event, scaled to the rate's sampling variance. It is zero if every row is labelled.
        """
        terms = (1 - sample.probabilities) * (sample.errors / sample.probabilities) ** 2
        variances = np.array([terms @ m[sample.rows] for m in self.members]) / self._sizes**2
        rates = self._rates(means)
        largest_shift = np.maximum(np.minimum(rates, 1 - rates), 0) / 2
        return np.clip(variances * self._curvature(rates) / 2, -largest_shift, largest_shift)


class OddsRatio(_Ratio):
    """The odds of a positive label in the exposed group, divided by those in the reference group.

    The label must be binary. `value` gives the logarithm, and an `Interval` the ratio itself.

    Args:
        group: Each row's group. Alternatively, a mapping from the two groups' names to their 0/1
            membership columns, with the exposed group first. Those groups may overlap.
        compare: The exposed and the reference value of `group`. It is ignored for a mapping.

    Raises:
        OpalError: Unless there are exactly two different groups, each with some rows.

    Examples:
        >>> estimand = OddsRatio(["a", "a", "b", "b", "b"], compare=["a", "b"])
        >>> round(float(np.exp(estimand.value(np.array([1.0, 0, 1, 0, 0])))), 6)
        2.0
    """

    name = "odds ratio"

    def _combine(self, means: Floats) -> float:
        exposed, reference = logit(self._rates(means))
        return exposed - reference

    def _gradient(self, means: Floats) -> Floats:
        rates = self._rates(means)
        return np.array([1, -1]) / (rates * (1 - rates))

    def _curvature(self, rates: Floats) -> Floats:
        return 1 / rates - 1 / (1 - rates)


class RiskRatio(_Ratio):
    """The rate of positive labels in the exposed group, divided by that in the reference group.

    The label must be binary. `value` gives the logarithm, and an `Interval` the ratio itself.

    Args:
        group: Each row's group. Alternatively, a mapping from the two groups' names to their 0/1
            membership columns, with the exposed group first. Those groups may overlap.
        compare: The exposed and the reference value of `group`. It is ignored for a mapping.

    Raises:
        OpalError: Unless there are exactly two different groups, each with some rows.

    Examples:
        >>> estimand = RiskRatio(["a", "a", "b", "b", "b"], compare=["a", "b"])
        >>> round(float(np.exp(estimand.value(np.array([1.0, 0, 1, 0, 0])))), 6)
        1.5
    """

    name = "risk ratio"

    def _rates(self, means: Floats) -> Floats:
        return np.maximum(means, 0.25 / self._sizes)

    def _interior_rate(self, k: int, mean: float, sample: Sample) -> float:
        # The logarithm is defined at a rate of 1, so that rate needs no correction.
        labels = sample.labels[self.members[k][sample.rows]]
        if len(labels) and labels.all():
            return min(mean, 1.0)
        return super()._interior_rate(k, mean, sample)

    def _combine(self, means: Floats) -> float:
        exposed, reference = np.log(self._rates(means))
        return exposed - reference

    def _gradient(self, means: Floats) -> Floats:
        return np.array([1, -1]) / self._rates(means)

    def _curvature(self, rates: Floats) -> Floats:
        return 1 / rates


class FunctionOfMeans(GroupMeans):
    """Any smooth function of the groups' means. Its gradient is found by finite differences.

    Args:
        function: Takes an array of the groups' means, in order, and returns one number.
        group: Each row's group. Alternatively, a mapping from each group's name to its 0/1
            membership column, in which case the groups may overlap.
        compare: The values of `group` to use, in order. It is ignored for a mapping.

    Raises:
        OpalError: If a group is empty or is named twice.

    Examples:
        >>> ratio = FunctionOfMeans(lambda means: means[0] / means[1], [1, 1, 0, 0])
        >>> ratio.value(np.array([5.0, 7.0, 1.0, 3.0]))
        3.0
    """

    name = "function of the group means"
    _needs_interior = True

    def __init__(
        self,
        function: Callable[[Floats], float],
        group: ArrayLike | Mapping[str, ArrayLike],
        compare: Sequence[object] = (1, 0),
    ) -> None:
        super().__init__(group, compare)
        self._function = function

    def _combine(self, means: Floats) -> float:
        return self._function(means)

    def _gradient(self, means: Floats) -> Floats:
        steps = 1e-6 * np.where(means == 0, 1.0, np.abs(means))
        changes = [self._function(means + d) - self._function(means - d) for d in np.diag(steps)]
        return np.array(changes) / (2 * steps)
