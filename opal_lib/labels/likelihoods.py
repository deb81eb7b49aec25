"""How a label varies about its forecast. The models, the policy and the intervals ask only this."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from opal_lib.core.arrays import Floats, class_order


class Likelihood(ABC):
    """The distribution of a label, given its forecast.

    Attributes:
        discrete: Whether the label takes a few values, so that its mean fixes its variance.
        binary: Whether those values are 0 and 1. The estimands' formulas take this as an argument.
    """

    discrete = True
    binary = False

    @property
    def row_shape(self) -> tuple[int, ...]:
        """The shape of one row's forecast: () for a number, and (K,) for K classes."""
        return ()

    def clipped(self, forecast: Floats) -> Floats:
        """The nearest forecast that the label's mean could equal."""
        return forecast

    def observed(self, labels: Floats) -> Floats:
        """The labels in the shape of their forecasts, so that the two can be subtracted."""
        return labels

    def order(self, forecast: Floats) -> Floats:
        """One number for each row, along which rows with similar forecasts lie together."""
        return forecast

    @abstractmethod
    def random_labels(self, mean: Floats, variance: Floats, random: np.random.Generator) -> Floats:
        """Labels with these means and variances, for planning."""


@dataclass(frozen=True)
class Gaussian(Likelihood):
    """A number. Only its mean and variance are modelled, so it need not be normal."""

    discrete = False

    def random_labels(self, mean: Floats, variance: Floats, random: np.random.Generator) -> Floats:
        return mean + np.sqrt(variance) * random.standard_normal(len(mean))


@dataclass(frozen=True)
class Bernoulli(Likelihood):
    """0 or 1. The forecast is the probability of a 1."""

    binary = True

    def clipped(self, forecast: Floats) -> Floats:
        return np.clip(forecast, 0, 1)

    def random_labels(self, mean: Floats, variance: Floats, random: np.random.Generator) -> Floats:
        return (random.random(len(mean)) < mean).astype(float)


@dataclass(frozen=True)
class Multinomial(Likelihood):
    """A class's number, from 0. The forecast has a probability for each class."""

    class_count: int

    @property
    def row_shape(self) -> tuple[int, ...]:
        return (self.class_count,)

    def observed(self, labels: Floats) -> Floats:
        return np.eye(self.class_count)[labels.astype(int)]

    def order(self, forecast: Floats) -> Floats:
        return class_order(forecast)

    def random_labels(self, mean: Floats, variance: Floats, random: np.random.Generator) -> Floats:
        beyond = np.cumsum(mean, axis=1)[:, :-1] < random.random(len(mean))[:, None]
        return beyond.sum(axis=1).astype(float)
