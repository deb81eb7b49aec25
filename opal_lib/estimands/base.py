"""The base class of estimands, and the values that it exchanges with `opal_lib.inference`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, wraps
from inspect import signature
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import ndtri

from opal_lib.core.arrays import Floats, Ints
from opal_lib.core.errors import OpalError
from opal_lib.core.row_order import row_indexes


@dataclass(frozen=True)
class Sample:
    """A prediction for every row of the pool, and labels for the rows that were drawn.

    For an estimand that reads several classes or labels, the arrays have a column for each.

    Attributes:
        predictions: The prediction a of every row.
        rows: The positions of the labelled rows.
        labels: The label y of each labelled row.
        probabilities: The probability π with which each labelled row was drawn.
        binary: Whether the label is binary.
        spread: For every row, the standard deviation of its label about its prediction.
    """

    predictions: Floats
    rows: Ints
    labels: Floats
    probabilities: Floats
    binary: bool
    spread: Floats

    @cached_property
    def errors(self) -> Floats:
        return self.labels - self.predictions[self.rows]

    @cached_property
    def pseudo_outcomes(self) -> Floats:
        """T = a + ξ/π (y − a), written so that T is exactly y where π is 1."""
        outcomes = self.predictions.astype(float)
        outcomes[self.rows] = self.labels + ((1 / self.probabilities - 1) * self.errors.T).T
        return outcomes

    @cached_property
    def prediction_weights(self) -> Floats:
        """1 − ξ/π: how much of each row's prediction stays in the estimate."""
        weights = np.ones(len(self.predictions))
        weights[self.rows] -= 1 / self.probabilities
        return weights


@dataclass(frozen=True)
class Linearization:
    """An estimate, and how each row moves it to first order.

    Attributes:
        value: The estimate.
        residuals: For each labelled row, its sensitivity times its prediction error, w (y − a).
        influence_at_prediction: For every row, its influence value divided by n, if its label were
            equal to its prediction.
        gross_residuals: For every row, the size that its residual would have if its prediction were
            grossly wrong. See `gross_error`.
        discrete: Whether the residuals come from yes-or-no events. A sample can miss all such
            events, so the variance allows for unseen ones.
        on_boundary: Whether the estimate is at the edge of what the labels can show.
        endpoint: Turns a first-order shift of the estimate into an end of the interval. It is for
            estimands that are far from linear. Without it, the end is `value` plus the shift.
    """

    value: float
    residuals: Floats
    influence_at_prediction: Floats
    gross_residuals: Floats
    discrete: bool
    on_boundary: bool = False
    endpoint: Callable[[float], float] | None = None


@dataclass(frozen=True)
class Reads:
    """A label that an estimand reads, and how."""

    label: str | None = None  # None for the only one
    classes: tuple[object, ...] = ()  # for a categorical label, the classes whose outcome is 1
    every_class: tuple[object, ...] = ()  # or else the classes that each get a column of outcomes


def _keeping_indexes(init: Callable[..., None]) -> Callable[..., None]:
    """Wrap a constructor, so that the estimand keeps the indexes of its pandas arguments."""
    parameters = signature(init, follow_wrapped=False)

    @wraps(init)
    def construct(self: "Estimand", /, *args: Any, **kwargs: Any) -> None:
        init(self, *args, **kwargs)
        # The outermost constructor ends last, so the names that stay are those that the user gave.
        vars(self)["_row_indexes"] = row_indexes(parameters.bind(self, *args, **kwargs).arguments)

    return construct


class Estimand(ABC):
    """A statistic of the pool's labels, and the base class of every estimand.

    A subclass supplies `value`, `sensitivities` and `influence`. Each takes one outcome for every
    row of the pool, in the pool's order. The subclass promises that:

    - The same outcomes give the same finite result, and `y` is never modified.
    - `sensitivities` is the gradient of `value`, and the influence values average zero.
    - The statistic is a smooth function of sums that are linear in `y`. The methods are called on
      pseudo-outcomes, so they must accept values outside the labels' range. A row's
      pseudo-outcome is its prediction plus, if it was drawn, its error divided by its probability.

    A statistic that cannot keep the last promise, such as a quantile, sets `linear` to False and
    also overrides `linearize` and `policy_weights`.

    To use your own subclass, pass an instance to `analyze`, or name it as the `factory` of a
    `custom` estimand in a campaign file. CONTRIBUTING.md says how to add a built-in one.

    Attributes:
        name: What results and messages call the estimand.
        log_scale: Whether `value` is the logarithm of what is reported, as it is for a ratio.
        null: The value that p-values test, on the reported scale. Set it to test another.
        groups: A group code, from 0, for each row, or None for a single group. Each group gets its
            own policy curve and its own λ, the weight given to the predictions.
        group_names: The name of each group, in the order of the codes.
        size: The number of rows that the estimand was built on, or None if it fits any pool.
        linear: Whether it is valid to evaluate the statistic on pseudo-outcomes.

    Examples:
        >>> class Percentage(Estimand):
        ...     def value(self, y):
        ...         return 100 * y.mean()
        ...
        ...     def sensitivities(self, y):
        ...         return np.full(len(y), 100 / len(y))
        ...
        ...     def influence(self, y):
        ...         return 100 * (y - y.mean())
        >>> from opal_lib import analyze
        >>> analyze(Percentage(), [0.2, 0.4, 0.6, 0.8], [0, 1, 1, 1], 1.0).estimate
        75.0
    """

    name: str = "estimand"
    log_scale: bool = False
    null: float = 0.0
    groups: Ints | None = None
    group_names: Sequence[str] = ("all",)
    size: int | None = None
    linear: bool = True
    # The labels that it reads. Their outcomes, side by side, are the `y` of the methods below.
    reads: tuple[Reads, ...] = (Reads(),)
    parameter_count: int = 1  # for the small-sample correction of a clustered variance
    _row_indexes: Mapping[str, pd.Index] = {}  # of the pandas objects that it was built on

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if init := vars(cls).get("__init__"):
            cls.__init__ = _keeping_indexes(init)  # type: ignore[method-assign]

    def of(self, label: str | None = None, classes: Sequence[object] = ()) -> Self:
        """Ask the same question of one label among several, or of some classes of a label.

        Args:
            label: The label's name, where `analyze` is given several.
            classes: For a categorical label, the outcome is 1 where it is any of these.

        Returns:
            A copy of this estimand.

        Raises:
            OpalError: If `classes` is given to an estimand that reads every class.

        Examples:
            >>> from opal_lib import Mean
            >>> Mean().of(classes=["cat", "dog"]).name
            'mean of cat or dog'
        """
        narrowed, first = copy(self), self.reads[0]
        classes = (classes,) if isinstance(classes, str | int) else tuple(classes)
        if classes and first.every_class:
            raise OpalError(
                f"This {self.name} is about every class. For one class, build it on a 0/1 column, "
                'as in F1(predicted == "cat").of(classes=["cat"]).'
            )
        own = replace(first, label=label or first.label, classes=classes or first.classes)
        narrowed.reads = (own, *self.reads[1:])
        about = " = ".join(filter(None, (label, " or ".join(map(str, classes)))))
        narrowed.name = f"{self.name} of {about}" if about else self.name
        return narrowed

    @abstractmethod
    def value(self, y: Floats) -> float:
        """Compute the statistic as if the labels were `y`.

        Args:
            y: One outcome for each row of the pool.

        Returns:
            The statistic, or its logarithm if `log_scale` is true.
        """

    @abstractmethod
    def sensitivities(self, y: Floats) -> Floats:
        """Compute how much the statistic changes with each row's outcome.

        Args:
            y: One outcome for each row of the pool.

        Returns:
            For each row i, the derivative w_i = ∂value/∂y_i.
        """

    @abstractmethod
    def influence(self, y: Floats) -> Floats:
        """Compute the influence function at each row.

        Args:
            y: One outcome for each row of the pool.

        Returns:
            Values φ that average zero. With every row labelled, the estimate's variance is Σφ²/n².
        """

    def bounds(self, binary: bool) -> tuple[float, float]:
        """Give the range of `value`, to which estimates and intervals are clipped.

        Args:
            binary: Whether the label is binary.

        Returns:
            The lowest and the highest possible value. By default there is no limit.
        """
        return -np.inf, np.inf

    def policy_weights(self, forecast: Floats, variance: Floats, binary: bool) -> Floats:
        """Compute the variance weights, from which the policy chooses the probabilities.

        Args:
            forecast: The expected label of each row.
            variance: The variance of each row's label about its forecast.
            binary: Whether the label is binary.

        Returns:
            A weight c_i for each row. Sampling adds Σ c_i (1/π_i − 1) to the estimate's variance.
        """
        return self.sensitivities(forecast) ** 2 * variance

    def prior_weights(self, forecast: Floats, variance: Floats, binary: bool) -> Floats:
        """As `policy_weights`, for a forecast that is the same made-up number on every row."""
        return self.policy_weights(forecast, variance, binary)

    def linearize(self, sample: Sample) -> Linearization:
        """Estimate the statistic from a sample. By default, evaluate it on the pseudo-outcomes.

        Args:
            sample: The predictions for the whole pool, and the labels that were drawn.

        Returns:
            The estimate, and the first-order terms from which its variance is computed.
        """
        return self._linearize_at(sample.pseudo_outcomes, sample)

    def draw_bias(self, sample: Sample) -> float:
        """Estimate the bias that the draw gives a statistic that is not linear in the outcomes.

        Args:
            sample: The predictions for the whole pool, and the labels that were drawn.

        Returns:
            What to subtract from the estimate of `linearize`. By default it is zero.
        """
        return 0.0

    def _linearize_at(self, y: Floats, sample: Sample, on_boundary: bool = False) -> Linearization:
        weights = self.sensitivities(y)
        return Linearization(
            value=float(self.value(y)),
            residuals=weights[sample.rows] * sample.errors,
            influence_at_prediction=self.influence(y) / len(y) - weights * (y - sample.predictions),
            gross_residuals=np.abs(weights) * gross_error(sample),
            discrete=sample.binary,
            on_boundary=on_boundary,
        )


def gross_error(sample: Sample) -> float:
    """The size of a grossly wrong prediction's error.

    It is 1 for a binary label, and otherwise the labels' standard deviation. If the labels are all
    equal, their magnitude is used instead.
    """
    if sample.binary or not len(sample.labels):
        return 1.0
    size = float(np.abs(sample.labels).max())
    deviation = float(sample.labels.std())
    return deviation if deviation > 1e-12 * size else size or 1.0


def normal_points(count: int) -> Floats:
    """Equally likely points with the mean and variance of a standard normal."""
    points = ndtri((np.arange(count) + 0.5) / count)
    return points / points.std()
