"""Models of a label with classes. They give every class a probability, even one with no label."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import gammaln, softmax

from opal_lib.core.arrays import Floats, Ints
from opal_lib.encoders.inputs import Inputs, Scales
from opal_lib.labels.likelihoods import Likelihood
from opal_lib.models import priors
from opal_lib.models.base import Model, Term, held_out_folds
from opal_lib.models.given import ClassPrediction, GivenPrediction, Tempering
from opal_lib.models.kernel import GaussianProcess, Kernel
from opal_lib.models.softmax import SharedSoftmax, normalized

_SPARSE_SHARE = 0.05  # sparse products are the faster only with fewer nonzero cells than this


class ClassShares(Model):
    """Each group's class shares, shrunk toward the overall ones, and those toward equal shares."""

    name = "class shares"

    def __init__(self, likelihood: Likelihood) -> None:
        self._likelihood = likelihood

    def fit(self, inputs: Inputs, labels: Floats, baseline: Floats) -> Floats:
        observed = self._likelihood.observed(labels)
        self._groups, group = np.unique(inputs.groups, return_inverse=True)
        counts = (np.arange(len(self._groups))[:, None] == group) @ observed
        totals = counts.sum(axis=0)
        totals += _prior_weight(totals[None], normalized(np.ones(len(totals)))) / len(totals)
        self._overall, held_out = normalized(totals), normalized(totals - observed)
        self._shares = self._overall[None]
        if len(counts) == 1:
            return held_out
        weight = _prior_weight(counts, self._overall)
        self._shares = normalized(counts + weight * self._overall)
        return normalized(counts[group] - observed + weight * held_out)

    def predict(self, inputs: Inputs, baseline: Floats) -> Floats:
        shares = np.tile(self._overall, (len(inputs), 1))
        for group, own in zip(self._groups, self._shares, strict=True):
            shares[inputs.groups == group] = own
        return shares


def _prior_weight(counts: Floats, centre: Floats) -> float:
    """The weight of a Dirichlet prior for the rows of `counts`, by its marginal likelihood."""
    weights = priors.DIRICHLET_WEIGHTS * len(centre)
    evidence = [
        (gammaln(counts + weight * centre) - gammaln(weight * centre)).sum()
        - (gammaln(counts.sum(axis=1) + weight) - gammaln(weight)).sum()
        for weight in weights
    ]
    return float(np.exp(softmax(evidence) @ np.log(weights)))


class ClassRecalibration(Model):
    """A map from the prediction to class probabilities, shrunk toward the identity."""

    name = "recalibration"

    def __init__(self, given: ClassPrediction) -> None:
        self._given = given

    def fit(self, inputs: Inputs, labels: Floats, baseline: Floats) -> Floats:
        given, classes = self._given.as_given(inputs), labels.astype(int)
        rows, held_out = np.arange(len(classes)), np.empty_like(given)
        own = np.array([normalized(given**power)[rows, classes] for power in priors.POWERS])
        doubts = priors.DOUBTS[:, None, None]
        log_likelihoods = np.log((1 - doubts) * own + doubts / given.shape[1])

        def trained(kept: Ints) -> tuple[Tempering, SharedSoftmax]:
            tempering = self._posterior_tempering(log_likelihoods[:, :, kept].sum(axis=2))
            terms = self._given.softmax_terms(inputs.take(kept), tempering)
            model = SharedSoftmax(self._given.intercept_variance)
            return tempering, model.train(terms, classes[kept])

        for out in held_out_folds(len(classes)):
            tempering, model = trained(rows[~out])
            terms = self._given.softmax_terms(inputs.take(rows[out]), tempering)
            held_out[out] = model.predict(terms)
        self._tempering, self._softmax = trained(rows)
        return held_out

    def _posterior_tempering(self, log_likelihoods: Floats) -> Tempering:
        """The posterior mean, from the log likelihood of each doubt (row) and power (column)."""
        log_powers, log_doubts = np.log(priors.POWERS), np.log(priors.DOUBTS / self._given.doubt)
        penalty = log_powers**2 / priors.LOG_POWER_VARIANCE
        penalty = penalty + log_doubts[:, None] ** 2 / priors.LOG_DOUBT_VARIANCE
        posterior = softmax(log_likelihoods - penalty / 2)
        power = np.exp(posterior.sum(axis=0) @ log_powers)
        return Tempering(float(power), float(posterior.sum(axis=1) @ priors.DOUBTS))

    def predict(self, inputs: Inputs, baseline: Floats) -> Floats:
        return self._softmax.predict(self._given.softmax_terms(inputs, self._tempering))

    def describe(self) -> dict[str, Any]:
        return self._tempering._asdict() | {"coefficients": self._softmax.slopes.round(6).tolist()}


class ConfusionKernel(Kernel):
    """A linear kernel, for learning which classes a prediction confuses and how groups differ."""

    name = "confusions"

    def __init__(self, given: ClassPrediction) -> None:
        self._given = given

    def set_sites(self, sites: Inputs) -> None:
        self._groups, self._sites = sites.groups, self._given.embedding(sites).T.tocsr()

    def similarities(self, inputs: Inputs, lengths: Sequence[float]) -> Iterator[Floats]:
        own, sites = self._given.embedding(inputs), self._sites
        is_sparse = sites.nnz < _SPARSE_SHARE * sites.shape[0] * sites.shape[1]
        products = (own @ sites).toarray() if is_sparse else own.toarray() @ sites.toarray()
        if np.ptp(self._groups):
            products += priors.SAME_GROUP_SIMILARITY * (inputs.groups[:, None] == self._groups)
        return (products for _ in lengths)


class WithConfusions(Kernel):
    """Another kernel plus the confusions, which play the part of a linear model for classes."""

    def __init__(self, kernel: Kernel, given: ClassPrediction) -> None:
        self._parts = kernel, ConfusionKernel(given)
        self.name = kernel.name

    def set_sites(self, sites: Inputs) -> None:
        for part in self._parts:
            part.set_sites(sites)

    def similarities(self, inputs: Inputs, lengths: Sequence[float]) -> Iterator[Floats]:
        pairs = zip(*(part.similarities(inputs, lengths) for part in self._parts), strict=True)
        return (own + priors.CONFUSION_WEIGHT * confusions for own, confusions in pairs)


class ResidualProcess(Model):
    """The Gaussian process, of a few, that has the least leave-one-out error on the residuals.

    Indicators are far from normal. With many classes, the marginal likelihood would take the few
    pairs of rows that share a class for noise.
    """

    def __init__(self, kernel: Kernel) -> None:
        self._kernel, self.name = kernel, kernel.name

    def fit(self, inputs: Inputs, labels: Floats, baseline: Floats) -> Floats:
        tried = [GaussianProcess(self._kernel, None, own) for own in priors.CLASS_KERNELS]
        estimates = np.array([process.fit(inputs, labels, baseline) for process in tried])
        losses, held_out = ((estimates - labels) ** 2).sum(axis=2), np.empty(labels.shape)
        # A row's own error must not choose the process that gives its held-out estimate.
        for out in held_out_folds(len(labels)):
            held_out[out] = estimates[losses[:, ~out].sum(axis=1).argmin(), out]
        self._best = tried[losses.sum(axis=1).argmin()]
        return held_out

    def predict(self, inputs: Inputs, baseline: Floats) -> Floats:
        return self._best.predict(inputs, baseline)

    def describe(self) -> dict[str, Any]:
        return self._best.describe()


class _ThroughSoftmax(Model):
    """Turns another model's column for each class into probabilities, by a few shared slopes."""

    def __init__(self, model: Model, given: GivenPrediction) -> None:
        self._model, self._given, self._softmax = model, given, SharedSoftmax()
        self.name = model.name

    @abstractmethod
    def _targets(self, labels: Floats, baseline: Floats) -> Floats:
        """What the inner model is trained on."""

    @abstractmethod
    def _terms(self, outputs: Floats, baseline: Floats) -> list[Term]:
        """The softmax's terms, from the inner model's outputs."""

    def _with_prediction(self, inputs: Inputs) -> Inputs:
        """The inner model reads the given probabilities as it would a prediction column."""
        if not self._given.exists:
            return inputs
        given = self._given.as_given(inputs)
        return replace(inputs, prediction=Scales(given, given, given))

    def fit(self, inputs: Inputs, labels: Floats, baseline: Floats) -> Floats:
        targets = self._targets(labels, baseline)
        held_out = self._model.fit(self._with_prediction(inputs), targets, baseline)
        return self._softmax.fit(self._terms(np.nan_to_num(held_out), baseline), labels.astype(int))

    def predict(self, inputs: Inputs, baseline: Floats) -> Floats:
        outputs = self._model.predict(self._with_prediction(inputs), baseline)
        return self._softmax.predict(self._terms(np.nan_to_num(outputs), baseline))

    def describe(self) -> dict[str, Any]:
        return self._model.describe()


class ResidualRegression(_ThroughSoftmax):
    """Fits a regression to the class indicators less the baseline, for all classes at once."""

    def _targets(self, labels: Floats, baseline: Floats) -> Floats:
        return self._given.likelihood.observed(labels) - baseline

    def _terms(self, outputs: Floats, baseline: Floats) -> list[Term]:
        corrected = np.maximum(baseline + outputs, priors.LEAST_CORRECTION * baseline)
        return [
            Term(np.log(baseline), priors.LOG_BASELINE_SLOPE),
            Term(np.log(corrected / baseline), priors.LOG_CORRECTION_SLOPE),
            Term(outputs, priors.RESIDUAL_SLOPE),
        ]


class CalibratedClassifier(_ThroughSoftmax):
    """Recalibrates a classifier's probabilities. The baseline covers the classes it never saw."""

    def _targets(self, labels: Floats, baseline: Floats) -> Floats:
        return labels

    def _terms(self, outputs: Floats, baseline: Floats) -> list[Term]:
        doubt = priors.CLASSIFIER_DOUBT
        return [
            Term(np.log((1 - doubt) * outputs + doubt * baseline), priors.LOG_CLASSIFIER_SLOPE),
            Term(outputs, priors.CLASSIFIER_SLOPE),
            Term(np.log(baseline), priors.CLASSIFIER_BASELINE_SLOPE),
        ]
