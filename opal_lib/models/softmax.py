"""Multinomial regression whose slopes are shared by all classes (a conditional logit).

A shared slope is learned from every label, so it also serves the classes that have none yet.
scikit-learn has no such model, and no prior mean.
"""

from typing import Self

import numpy as np
from scipy.special import softmax

from opal_lib.core.arrays import Floats, Ints
from opal_lib.models import priors
from opal_lib.models.base import Term, held_out_folds

_TOLERANCE = 1e-3  # in log likelihood
_MOST_STEPS, _MOST_HALVINGS = 50, 30
_LEAST_SHARE = 1e-6  # the least probability, as a share of an equal one, so none is ruled out


class SharedSoftmax:
    """With `intercept_variance`, each class also has an intercept.

    Those prior variances are scaled up or down together, as the marginal likelihood suggests.
    """

    def __init__(self, intercept_variance: Floats | None = None) -> None:
        self._intercept_variance = intercept_variance

    def train(self, terms: list[Term], classes: Ints) -> Self:
        """Find the posterior mode."""
        x, (means, variances) = _stacked(terms), np.array([term.prior for term in terms]).T
        self._prior_mean, self._precision = means, 1 / variances
        self._coefficients = self._mode(x, classes, means)
        if self._intercept_variance is not None:
            zeros, plain = np.zeros(x.shape[2]), _probabilities(x, self._coefficients)
            intercepts = _rescaled(self._intercept_variance, plain, classes)
            self._prior_mean = np.concatenate([means, zeros])
            self._precision = 1 / np.concatenate([variances, intercepts])
            self._coefficients = self._mode(x, classes, np.concatenate([self._coefficients, zeros]))
        self.slopes = self._coefficients[: len(terms)]
        return self

    def fit(self, terms: list[Term], classes: Ints) -> Floats:
        """Train, and return probabilities from fits that leave out each row's fold."""
        self.train(terms, classes)
        x = _stacked(terms)
        held_out = np.empty(x.shape[1:])
        for out in held_out_folds(len(classes)):
            coefficients = self._mode(x[:, ~out], classes[~out], self._prior_mean)
            held_out[out] = _probabilities(x[:, out], coefficients)
        return _positive(held_out)

    def predict(self, terms: list[Term]) -> Floats:
        return _positive(_probabilities(_stacked(terms), self._coefficients))

    def _mode(self, x: Floats, classes: Ints, coefficients: Floats) -> Floats:
        """Newton's method, which halves any step that does not raise the posterior."""

        def evaluate(point: Floats) -> tuple[Floats, float]:
            probabilities = _probabilities(x, point)
            own = probabilities[np.arange(len(classes)), classes]
            penalty = self._precision @ (point - self._prior_mean) ** 2 / 2
            return probabilities, np.log(own + 1e-300).sum() - penalty

        x, observed = np.ascontiguousarray(x), classes[:, None] == np.arange(x.shape[2])
        probabilities, posterior = evaluate(coefficients)
        for _ in range(_MOST_STEPS):
            gradient, information = self._derivatives(x, observed, probabilities)
            gradient -= self._precision * (coefficients - self._prior_mean)
            step = np.linalg.solve(information + np.diag(self._precision), gradient)
            if gradient @ step < _TOLERANCE:
                return coefficients + step
            previous = posterior
            for _ in range(_MOST_HALVINGS):
                probabilities, posterior = evaluate(coefficients + step)
                if posterior >= previous:
                    break
                step /= 2
            coefficients = coefficients + step
        return coefficients

    def _derivatives(self, x: Floats, observed: Floats, p: Floats) -> tuple[Floats, Floats]:
        """The gradient of the log likelihood, and its negative Hessian."""
        residuals, weighted, flat = observed - p, x * p, x.reshape(len(x), -1)
        means = weighted.sum(axis=2)
        gradient = flat @ residuals.ravel()
        slopes = weighted.reshape(len(x), -1) @ flat.T - means @ means.T
        if len(self._precision) == len(x):
            return gradient, slopes
        cross, intercepts = weighted.sum(axis=1) - means @ p, np.diag(p.sum(axis=0)) - p.T @ p
        information = np.block([[slopes, cross], [cross.T, intercepts]])
        return np.concatenate([gradient, residuals.sum(axis=0)]), information


def _rescaled(variances: Floats, probabilities: Floats, classes: Ints) -> Floats:
    """The intercepts' prior variances, judged by how each class's count misses its forecast."""
    misses = np.bincount(classes, minlength=len(variances)) - probabilities.sum(axis=0)
    information = (probabilities * (1 - probabilities)).sum(axis=0) + np.maximum(misses, 0)
    log_scales = priors.LOG_CLASS_SCALES
    tried = np.exp(log_scales)[:, None] * variances
    widening = 1 + tried * information
    evidence = (misses**2 * tried / widening - np.log(widening)).sum(axis=1) / 2
    log_prior = -(log_scales**2) / (2 * priors.LOG_CLASS_SCALE_VARIANCE)
    return variances * np.exp(softmax(evidence + log_prior) @ log_scales)


def normalized(weights: Floats) -> Floats:
    return weights / weights.sum(axis=-1, keepdims=True)


def _positive(probabilities: Floats) -> Floats:
    return normalized(np.maximum(probabilities, _LEAST_SHARE / probabilities.shape[1]))


def _stacked(terms: list[Term]) -> Floats:
    return np.array([term.columns for term in terms], dtype=float)


def _probabilities(x: Floats, coefficients: Floats) -> Floats:
    slopes, intercepts = np.split(coefficients, [len(x)])
    eta = np.tensordot(slopes, x, 1)
    return softmax(eta + intercepts if len(intercepts) else eta, axis=1)
