"""Estimands that are smooth in outcomes derived from the labels, such as a squared error."""

from abc import abstractmethod
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from opal_lib.core.arrays import Floats, Ints, finite
from opal_lib.core.errors import OpalError
from opal_lib.estimands.base import Estimand, Linearization, Reads, Sample, normal_points

_POINTS = normal_points(15)


class OfDerivedOutcomes(Estimand):
    """A statistic of z, a matrix with a line of outcomes for each row.

    The correction by the labelled rows is applied to z, about its expected value, so the sums of z
    are unbiased however wrong the model is.
    """

    linear = False
    _discrete = False

    @abstractmethod
    def _derive(self, y: Floats, rows: Ints) -> Floats:
        """z, from the labels of `rows`."""

    @abstractmethod
    def _expect(self, forecast: Floats, variance: Floats) -> Floats:
        """The expected z of every row."""

    @abstractmethod
    def _evaluate(self, z: Floats) -> tuple[float, Floats, Floats]:
        """The value, its gradient in z, and the influence values divided by n."""

    @abstractmethod
    def _variance(self, gradient: Floats, forecast: Floats, variance: Floats) -> Floats:
        """For each row, the variance of Σ gradient × z."""

    def _gross_residuals(self, gradient: Floats, residuals: Floats, sample: Sample) -> Floats:
        size = np.sqrt(np.average(residuals**2, weights=1 / sample.probabilities))
        return np.full(len(gradient), size or np.abs(gradient).max())

    def _of_labels(self, y: Floats) -> tuple[float, Floats, Floats]:
        return self._evaluate(self._derive(y, np.arange(len(y))))

    def value(self, y: Floats) -> float:
        return float(self._of_labels(y)[0])

    def sensitivities(self, y: Floats) -> Floats:
        """With respect to the derived outcomes, so there is a column for each."""
        return self._of_labels(y)[1]

    def influence(self, y: Floats) -> Floats:
        return len(y) * self._of_labels(y)[2]

    def policy_weights(self, forecast: Floats, variance: Floats, binary: bool) -> Floats:
        return self._variance(
            self._evaluate(self._expect(forecast, variance))[1], forecast, variance
        )

    def prior_weights(self, forecast: Floats, variance: Floats, binary: bool) -> Floats:
        return np.full(len(forecast), self.policy_weights(forecast, variance, binary).mean())

    def linearize(self, sample: Sample) -> Linearization:
        expected = self._expect(sample.predictions, sample.spread**2)
        observed = self._derive(sample.labels, sample.rows)
        derived = Sample(expected, sample.rows, observed, sample.probabilities, False, expected)
        z = derived.pseudo_outcomes
        value, gradient, influence = self._evaluate(z)
        residuals = (gradient[sample.rows] * derived.errors).sum(axis=1)
        return Linearization(
            value=float(value),
            residuals=residuals,
            influence_at_prediction=influence - (gradient * (z - expected)).sum(axis=1),
            gross_residuals=self._gross_residuals(gradient, residuals, sample),
            discrete=self._discrete,
            on_boundary=self._is_on_boundary(z),
        )

    def _is_on_boundary(self, z: Floats) -> bool:
        return False


class LabelDifference(OfDerivedOutcomes):
    """The mean of one label minus that of another, from the rows that have both.

    Args:
        label: The first label's name.
        versus: The name of the label that is subtracted.

    Examples:
        >>> LabelDifference("human", "rat").value(np.array([[3.0, 1.0], [5.0, 2.0]]))
        2.5
    """

    def __init__(self, label: str, versus: str) -> None:
        self.name, self.reads = f"mean of {label} less {versus}", (Reads(label), Reads(versus))

    def _derive(self, y: Floats, rows: Ints) -> Floats:
        return y[:, :1] - y[:, 1:]

    def _expect(self, forecast: Floats, variance: Floats) -> Floats:
        return forecast[:, :1] - forecast[:, 1:]

    def _evaluate(self, z: Floats) -> tuple[float, Floats, Floats]:
        return z.mean(), np.full(z.shape, 1 / len(z)), (z[:, 0] - z.mean()) / len(z)

    def _variance(self, gradient: Floats, forecast: Floats, variance: Floats) -> Floats:
        return gradient[:, 0] ** 2 * variance.sum(axis=1)


class _ErrorMetric(OfDerivedOutcomes):
    """(mean |y − predicted|ᵖ)^(1/p), with a column of z for each model."""

    _power: int

    def __init__(self, predicted: ArrayLike, versus: ArrayLike | None = None) -> None:
        models = [finite(predicted, "predicted", flat=True)]
        self.size = len(models[0])
        if versus is not None:
            models.append(finite(versus, "versus", self.size, flat=True))
            self.name = f"difference in {self.name}"
            if np.array_equal(models[0], models[1]):
                raise OpalError("The two models predict the same on every row.")
        self._predicted, self._signs = np.column_stack(models), np.array([1, -1])[: len(models)]

    def _derive(self, y: Floats, rows: Ints | slice) -> Floats:
        return np.abs(y[:, None] - self._predicted[rows]) ** self._power

    def _possible(self, forecast: Floats, variance: Floats) -> Iterator[Floats]:
        """z at equally likely labels."""
        sd = np.sqrt(variance)
        return (self._derive(forecast + point * sd, slice(None)) for point in _POINTS)

    def _expect(self, forecast: Floats, variance: Floats) -> Floats:
        return np.divide(sum(self._possible(forecast, variance)), len(_POINTS))

    def _evaluate(self, z: Floats) -> tuple[float, Floats, Floats]:
        means = np.maximum(z.mean(axis=0), 1e-6 * np.abs(z).mean(axis=0) + 1e-200)
        metrics = means ** (1 / self._power)
        slopes = self._signs * metrics / means / self._power / len(z)
        influence = (z - z.mean(axis=0)) @ slopes
        return self._signs @ metrics, np.broadcast_to(slopes, z.shape), influence

    def _variance(self, gradient: Floats, forecast: Floats, variance: Floats) -> Floats:
        weights = np.var([z @ gradient[0] for z in self._possible(forecast, variance)], axis=0)
        # Real errors have heavier tails than the normal ones that are assumed here.
        return 0.8 * weights + 0.2 * weights.mean()

    def _is_on_boundary(self, z: Floats) -> bool:
        return bool((z.mean(axis=0) <= 0).any())

    def bounds(self, binary: bool) -> tuple[float, float]:
        return (0.0 if len(self._signs) == 1 else -np.inf), np.inf


class MAE(_ErrorMetric):
    """A model's mean absolute error on a continuous label.

    Args:
        predicted: The model's value for each row.
        versus: The same from a second model. The estimand is then the first model's figure minus
            the second model's.

    Examples:
        >>> MAE([1, 2]).value(np.array([2.0, 5.0]))
        2.0
    """

    name, _power = "mean absolute error", 1


class RMSE(_ErrorMetric):
    """A model's root mean squared error on a continuous label.

    Args:
        predicted: The model's value for each row.
        versus: The same from a second model. The estimand is then the first model's figure minus
            the second model's.

    Examples:
        >>> RMSE([1, 2]).value(np.array([2.0, 9.0]))
        5.0
    """

    name, _power = "root mean squared error", 2
