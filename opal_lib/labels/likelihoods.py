"""How a label varies about its forecast. The models, the policy and the intervals ask only this."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.special import expit, logit

from opal_lib.core.arrays import Floats, class_order
from opal_lib.core.glm import BINOMIAL, GAUSSIAN, Family, fit_glm

FLAT_PRIOR_VARIANCE = 1e4
HARD_PREDICTION_ERRORS = 0.15  # how often a column of 0s and 1s is assumed to be wrong
_LABEL_NOISE = 0.08  # the assumed rate of wrong labels, as a share of the rarer class's rate
_LEAST_PROBABILITY = 1e-4  # so that one wrong label cannot decide between two forecasts
_LEAST_VARIANCE = 1e-6
_SUM_TO_ONE = 1e4  # the weight of the equation that makes the shares of an average sum to one
_EM_STEPS = 200
# Platt scaling's intercept and slope are shrunk toward the identity.
_PLATT_MEANS, _PLATT_VARIANCES = np.array([0.0, 1.0]), np.array([0.1, 0.04])


class LinkVariances(NamedTuple):
    """Prior variances of a linear model: in log odds, or as multiples of a number's noise."""

    intercept: float
    group: float  # of each group's own level
    features: float  # of all the features' slopes together
    noise: float  # of a label about its mean, which is the unit of an ensemble's priors


class Likelihood(ABC):
    """The distribution of a label, given its forecast.

    Attributes:
        discrete: Whether the label takes a few values, so that its mean fixes its variance.
        binary: Whether those values are 0 and 1. The estimands' formulas take this as an argument.
        class_count: The number of those values, or 0 if the label is not discrete.
        family: The family of the linear models. Only a forecast of one number has one.
        prior_variances: The priors of those linear models.
    """

    discrete = True
    binary = False
    class_count: int
    family: ClassVar[Family]
    prior_variances: ClassVar[LinkVariances]

    @property
    def row_shape(self) -> tuple[int, ...]:
        """The shape of one row's forecast: () for a number, and (K,) for K classes."""
        return ()

    @property
    def flat(self) -> float:
        """The forecast when nothing is known."""
        return 1 / self.class_count

    def clipped(self, forecast: Floats) -> Floats:
        """The nearest forecast that the label's mean could equal."""
        return forecast

    def observed(self, labels: Floats) -> Floats:
        """The labels in the shape of their forecasts, so that the two can be subtracted."""
        return labels

    def order(self, forecast: Floats) -> Floats:
        """One number for each row, along which rows with similar forecasts lie together."""
        return forecast

    def link(self, forecast: Floats) -> Floats:
        """A forecast on the scale of the linear models."""
        return forecast

    def variance(self, forecast: Floats) -> Floats:
        """The variance of a discrete label, or of each class's indicator."""
        return forecast * (1 - forecast)

    def doubt(self, predictions: Floats) -> float:
        """How far to shrink a prediction column that no label has checked. See `shrunk`."""
        return 0.0

    def shrunk(self, forecast: Floats, doubt: float) -> Floats:
        """A mixture that gives the share `doubt` to the flat forecast."""
        return (1 - doubt) * forecast + doubt * self.flat

    def prior_intercept(self, labels: Floats) -> float:
        """The prior mean of a linear model's intercept."""
        return 0.0

    def centre_and_scale(self, labels: Floats) -> tuple[float, float]:
        """Where a network's outputs should start, on the scale of the link, and their unit."""
        return float(labels.mean()), float(labels.std())

    def stacking(self, table: Floats, labels: Floats, prior: Floats, prior_labels: float) -> Floats:
        """The shares of the best average of some forecasts, which are on `table`'s last axis.

        They minimise the squared error, and the `prior` shares count as `prior_labels` labels.
        """
        from scipy.optimize import nnls

        errors, strength = table - labels[:, None], np.sqrt(prior_labels)
        noise = np.sqrt((errors**2).mean(axis=0).min()) + 1e-100
        system = [errors / noise, strength * np.eye(len(prior)), np.full(len(prior), _SUM_TO_ONE)]
        wanted = [np.zeros(len(labels)), strength * prior, np.array([_SUM_TO_ONE])]
        return nnls(np.vstack(system), np.concatenate(wanted))[0]

    def calibration(self, forecast: Floats, labels: Floats) -> Callable[[Floats], Floats]:
        """Fit a correction for an average of models, from its held-out `forecast`."""
        return np.asarray

    @abstractmethod
    def log_ratio(self, new: Floats, old: Floats, labels: Floats) -> float:
        """The log likelihood ratio of two forecasts. It is positive if `new` fits the better."""

    @abstractmethod
    def random_labels(self, mean: Floats, variance: Floats, random: np.random.Generator) -> Floats:
        """Labels with these means and variances, for planning."""


@dataclass(frozen=True)
class Gaussian(Likelihood):
    """A number. Only its mean and variance are modelled, so it need not be normal."""

    discrete, class_count, family = False, 0, GAUSSIAN
    prior_variances = LinkVariances(FLAT_PRIOR_VARIANCE, group=1.0, features=1.0, noise=1.0)

    @property
    def flat(self) -> float:
        return 0.0

    def prior_intercept(self, labels: Floats) -> float:
        return float(labels.mean())

    def log_ratio(self, new: Floats, old: Floats, labels: Floats) -> float:
        """Each forecast is given the noise variance that suits it best."""
        errors = ((labels - np.stack([new, old])) ** 2).sum(axis=1) + 1e-200
        return len(labels) / 2 * float(np.log(errors[1]) - np.log(errors[0]))

    def random_labels(self, mean: Floats, variance: Floats, random: np.random.Generator) -> Floats:
        return mean + np.sqrt(variance) * random.standard_normal(len(mean))


@dataclass(frozen=True)
class Bernoulli(Likelihood):
    """0 or 1. The forecast is the probability of a 1."""

    binary, class_count, family = True, 2, BINOMIAL
    prior_variances = LinkVariances(intercept=9.0, group=0.5, features=3.0, noise=4.0)

    def clipped(self, forecast: Floats) -> Floats:
        return np.clip(forecast, 0, 1)

    def link(self, forecast: Floats) -> Floats:
        return logit(np.clip(forecast, _LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY))

    def variance(self, forecast: Floats) -> Floats:
        return np.maximum(super().variance(forecast), _LEAST_VARIANCE)

    def doubt(self, predictions: Floats) -> float:
        """Even where a model is certain, the label itself is sometimes wrong."""
        if np.isin(predictions, (0, 1)).all():
            return 2 * HARD_PREDICTION_ERRORS
        rate = float(predictions.mean())
        return 2 * max(_LABEL_NOISE * min(rate, 1 - rate), _LEAST_PROBABILITY)

    def centre_and_scale(self, labels: Floats) -> tuple[float, float]:
        return float(logit((labels.sum() + 0.5) / (len(labels) + 1))), 1.0

    def calibration(self, forecast: Floats, labels: Floats) -> Callable[[Floats], Floats]:
        """Platt scaling, since an average of probabilities is underconfident."""
        x = np.column_stack([np.ones(len(labels)), self.link(forecast)])
        return partial(self._scaled, *fit_glm(x, labels, BINOMIAL, _PLATT_VARIANCES, _PLATT_MEANS))

    def _scaled(self, intercept: float, slope: float, forecast: Floats) -> Floats:
        return expit(intercept + slope * self.link(forecast))

    def log_ratio(self, new: Floats, old: Floats, labels: Floats) -> float:
        chances = np.clip(np.abs(1 - labels - np.stack([new, old])), _LEAST_PROBABILITY, 1)
        return float(np.log(chances[0] / chances[1]).sum())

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
        """An indicator for each class. NaN gives a row of zeros."""
        return (labels[..., None] == np.arange(self.class_count)).astype(float)

    def order(self, forecast: Floats) -> Floats:
        return class_order(forecast)

    def stacking(self, table: Floats, labels: Floats, prior: Floats, prior_labels: float) -> Floats:
        """The most likely mixture, by EM. In place of `prior`, each forecast starts with one label.

        Squared error would ignore how little probability a model leaves for the rare classes.
        """
        chances, shares = table[np.arange(len(labels)), labels.astype(int)], np.ones(len(prior))
        for _ in range(_EM_STEPS):
            counts = shares * ((1 / (chances @ shares)) @ chances) + 1
            shares = counts / counts.sum()
        return shares

    def log_ratio(self, new: Floats, old: Floats, labels: Floats) -> float:
        chances = np.stack([new, old])[:, np.arange(len(labels)), labels.astype(int)]
        chances = np.maximum(chances, 2 * _LEAST_PROBABILITY / self.class_count)
        return float(np.log(chances[0] / chances[1]).sum())

    def random_labels(self, mean: Floats, variance: Floats, random: np.random.Generator) -> Floats:
        beyond = np.cumsum(mean, axis=1)[:, :-1] < random.random(len(mean))[:, None]
        return beyond.sum(axis=1).astype(float)
