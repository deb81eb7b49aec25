"""How well a classifier agrees with the labels, by scikit-learn's definitions."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from opal_lib.core.arrays import Floats, Ints
from opal_lib.core.errors import OpalError, listed
from opal_lib.estimands.base import Estimand, Linearization, Reads, Sample
from opal_lib.estimands.groups import cross, indicator
from opal_lib.labels.base import class_key


class _Totals(NamedTuple):
    """Counts of rows by class. A metric's gradient in those counts has the same shape."""

    correct: Floats  # rows that are of the class, and are predicted to be
    true: Floats
    predicted: Floats


def _class_codes(column: ArrayLike, classes: Sequence[object], name: str) -> Ints:
    if not classes:
        try:
            return indicator(column, name).astype(np.intp)
        except OpalError as error:
            raise OpalError(f"{error} For a score, apply a threshold, or use the AUC.") from None
    places = {class_key(known): number for number, known in enumerate(classes)}
    codes, levels = pd.factorize(pd.Series(column), use_na_sentinel=False)
    if unknown := [level for level in levels if class_key(level) not in places]:
        raise OpalError(f"{name} holds {listed(unknown)}, but the classes are {listed(classes)}.")
    return np.array([places[class_key(level)] for level in levels])[codes]


class ClassificationMetric(Estimand):
    """A smooth function of each class's correct, true and predicted counts.

    For a categorical label, `y` has a column for each class. Precision, recall and F1 are then
    averaged over the classes that occur or are predicted.
    """

    _lowest = 0.0

    def __init__(
        self,
        predicted: ArrayLike,
        versus: ArrayLike | None = None,
        classes: Sequence[object] | None = None,
    ) -> None:
        every = tuple(() if classes is None else classes)
        self._models = [_class_codes(predicted, every, "predicted")]
        if versus is not None:
            self._models.append(_class_codes(versus, every, "versus"))
            self.name = f"difference in {self.name}"
            if len(self._models[1]) != len(self._models[0]):
                raise OpalError("predicted and versus must have the same number of rows.")
            if np.array_equal(self._models[0], self._models[1]):
                raise OpalError("The two models predict the same on every row.")
        elif np.ptp(self._models[0]) == 0 and not isinstance(self, Accuracy):
            raise OpalError(
                f"The model predicts one class on every row, so its {self.name} says nothing of "
                "it. Estimate that class's share instead."
            )
        self.size, self.reads = len(self._models[0]), (Reads(every_class=every),)
        if not every:
            # False negatives and false positives are rare in different rows.
            self.groups = cross(self._models)
            first_rows = np.unique(self.groups, return_index=True)[1]
            self.group_names = [
                "predicted " + " vs ".join(str(model[row]) for model in self._models)
                for row in first_rows
            ]

    @abstractmethod
    def _metric(self, totals: _Totals, shares: Floats) -> tuple[float, _Totals]:
        """The metric and its gradient. `shares` are the classes' weights in an average."""

    def _class_shares(self, totals: _Totals, binary: bool) -> Floats:
        if binary:
            return np.array([0.0, 1.0])
        occurs = (totals.predicted > 0) | (totals.true > 0.5)
        return occurs / occurs.sum()

    def _evaluate(self, y: Floats) -> tuple[float, Floats, Floats]:
        """The value, its gradient in each class's outcome, and each row's uncentred influence."""
        matrix = np.column_stack([1 - y, y]) if y.ndim == 1 else y
        rows, count = np.arange(len(y)), matrix.shape[1]
        value, gradient, of_prediction = 0.0, np.zeros(matrix.shape), np.zeros(len(y))
        for sign, model in zip((1, -1), self._models, strict=False):
            correct = np.bincount(model, matrix[rows, model], count).astype(float)
            totals = _Totals(correct, matrix.sum(axis=0), np.bincount(model, minlength=count) * 1.0)
            own, slopes = self._metric(totals, self._class_shares(totals, y.ndim == 1))
            value += sign * own
            gradient += sign * slopes.true
            gradient[rows, model] += sign * slopes.correct[model]
            of_prediction += sign * slopes.predicted[model]
        return value, gradient, (gradient * matrix).sum(axis=1) + of_prediction

    def value(self, y: Floats) -> float:
        return float(self._evaluate(y)[0])

    def sensitivities(self, y: Floats) -> Floats:
        gradient = self._evaluate(y)[1]
        return gradient[:, 1] - gradient[:, 0] if y.ndim == 1 else gradient

    def influence(self, y: Floats) -> Floats:
        parts = self._evaluate(y)[2]
        return len(y) * (parts - parts.mean())

    def bounds(self, binary: bool) -> tuple[float, float]:
        return (
            (self._lowest, 1.0) if len(self._models) == 1 else (self._lowest - 1, 1 - self._lowest)
        )

    def policy_weights(self, forecast: Floats, variance: Floats, binary: bool) -> Floats:
        if forecast.ndim == 1:
            return super().policy_weights(forecast, variance, binary)
        gradient = self.sensitivities(forecast)
        deviations = gradient - (gradient * forecast).sum(axis=1, keepdims=True)
        return (forecast * deviations**2).sum(axis=1)

    def linearize(self, sample: Sample) -> Linearization:
        y = sample.pseudo_outcomes
        if y.ndim == 1:
            return self._linearize_at(y, sample)
        value, gradient, parts = self._evaluate(y)
        correction = (gradient * (y - sample.predictions)).sum(axis=1)
        # A gross error takes a row from its likeliest class to any other.
        likeliest = np.take_along_axis(gradient, sample.predictions.argmax(axis=1)[:, None], 1)
        changes = ((gradient - likeliest) ** 2).sum(axis=1) / (y.shape[1] - 1)
        return Linearization(
            value=float(value),
            residuals=(gradient[sample.rows] * sample.errors).sum(axis=1),
            influence_at_prediction=parts - parts.mean() - correction,
            gross_residuals=np.sqrt(changes),
            discrete=True,
        )


def _at_least_half(counts: Floats) -> Floats:
    """Keep a denominator above zero. An estimated count can be zero, or even negative."""
    return np.maximum(counts, 0.5)


class Accuracy(ClassificationMetric):
    """The share of rows on which the model is right.

    Args:
        predicted: The model's class for each row.
        versus: The same from a second model. The estimand is then the first model's figure minus
            the second model's.
        classes: Every class, if the label is categorical. Without it the label is binary.

    Examples:
        >>> round(Accuracy([1, 1, 1, 0]).value(np.array([1.0, 0, 1, 0])), 3)
        0.75
    """

    name = "accuracy"

    def _metric(self, totals: _Totals, shares: Floats) -> tuple[float, _Totals]:
        size, zeros = totals.predicted.sum(), np.zeros(len(shares))
        return totals.correct.sum() / size, _Totals(zeros + 1 / size, zeros, zeros)


class Precision(ClassificationMetric):
    """The share of the model's positives that are right. Over several classes, its macro average.

    Args:
        predicted: The model's class for each row.
        versus: The same from a second model. The estimand is then the first model's figure minus
            the second model's.
        classes: Every class, if the label is categorical. Without it the label is binary.

    Examples:
        >>> round(Precision([1, 1, 1, 0]).value(np.array([1.0, 0, 1, 0])), 3)
        0.667
    """

    name = "precision"

    def _metric(self, totals: _Totals, shares: Floats) -> tuple[float, _Totals]:
        predicted = _at_least_half(totals.predicted)
        slopes = shares / predicted
        terms = slopes * totals.correct
        return terms.sum(), _Totals(slopes, 0 * slopes, -terms / predicted)


class Recall(ClassificationMetric):
    """The share of the positives that the model finds. Over several classes, its macro average.

    Args:
        predicted: The model's class for each row.
        versus: The same from a second model. The estimand is then the first model's figure minus
            the second model's.
        classes: Every class, if the label is categorical. Without it the label is binary.

    Examples:
        >>> round(Recall([1, 1, 1, 0]).value(np.array([1.0, 0, 1, 0])), 3)
        1.0
    """

    name = "recall"

    def _metric(self, totals: _Totals, shares: Floats) -> tuple[float, _Totals]:
        true = _at_least_half(totals.true)
        slopes = shares / true
        terms = slopes * totals.correct
        return terms.sum(), _Totals(slopes, -terms / true, 0 * slopes)


class Specificity(Recall):
    """The share of a binary label's negatives that the model calls negative.

    Args:
        predicted: The model's class for each row.
        versus: The same from a second model. The estimand is then the first model's figure minus
            the second model's.

    Examples:
        >>> round(Specificity([1, 1, 1, 0]).value(np.array([1.0, 0, 1, 0])), 3)
        0.5
    """

    name = "specificity"

    def __init__(self, predicted: ArrayLike, versus: ArrayLike | None = None) -> None:
        super().__init__(predicted, versus)

    def _class_shares(self, totals: _Totals, binary: bool) -> Floats:
        return np.array([1.0, 0.0])


class F1(ClassificationMetric):
    """The harmonic mean of precision and recall. Over several classes, its macro average.

    Args:
        predicted: The model's class for each row.
        versus: The same from a second model. The estimand is then the first model's figure minus
            the second model's.
        classes: Every class, if the label is categorical. Without it the label is binary.

    Examples:
        >>> round(F1([1, 1, 1, 0]).value(np.array([1.0, 0, 1, 0])), 3)
        0.8
    """

    name = "F1"

    def _metric(self, totals: _Totals, shares: Floats) -> tuple[float, _Totals]:
        both = _at_least_half(totals.true + totals.predicted)
        slopes = 2 * shares / both
        terms = slopes * totals.correct
        return terms.sum(), _Totals(slopes, -terms / both, -terms / both)


class Kappa(ClassificationMetric):
    """Cohen's κ: the model's agreement with the labels, beyond what chance would give.

    Args:
        predicted: The model's class for each row.
        versus: The same from a second model. The estimand is then the first model's figure minus
            the second model's.
        classes: Every class, if the label is categorical. Without it the label is binary.

    Examples:
        >>> round(Kappa([1, 1, 1, 0]).value(np.array([1.0, 0, 1, 0])), 3)
        0.5
    """

    name = "kappa"
    _lowest = -1.0

    def _metric(self, totals: _Totals, shares: Floats) -> tuple[float, _Totals]:
        size = totals.predicted.sum()
        by_chance = totals.true @ totals.predicted / size
        room = max(size - by_chance, 0.5)
        kappa = (totals.correct.sum() - by_chance) / room
        slope = (kappa - 1) / room / size
        ones = np.ones(len(shares))
        return kappa, _Totals(ones / room, slope * totals.predicted, slope * totals.true)
