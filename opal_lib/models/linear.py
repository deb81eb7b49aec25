"""Linear models of a binary or continuous label, from the group means to mixed effects."""

from typing import Any

import numpy as np

from opal_lib.core.arrays import Floats, Ints
from opal_lib.core.glm import fit_glm, leave_one_out
from opal_lib.encoders.inputs import Inputs
from opal_lib.models import priors
from opal_lib.models.base import Model, Term
from opal_lib.models.given import LabelInfo
from opal_lib.models.priors import Normal

_MOST_INTERACTIONS = 8  # with more features than this, none is multiplied by the prediction
_VARIANCE_UPDATES = 4
_MOST_STANDOUTS = 5


class GroupMeanModel(Model):
    """Predicts each group's mean label. It is the fallback when nothing else predicts the label."""

    name = "group means"

    def __init__(self, label_info: LabelInfo) -> None:
        self._info, self._likelihood = label_info, label_info.likelihood
        self.family, self._variances = self._likelihood.family, self._likelihood.prior_variances
        # The last column is all zeros, for the code -1 of a row outside every group.
        self._indicators = np.eye(label_info.group_count, label_info.group_count + 1)

    def _terms(self, inputs: Inputs) -> list[Term]:
        terms = [Term(np.ones((len(inputs), 1)), Normal(0.0, self._variances.intercept))]
        if self._info.group_count > 1:
            terms.append(Term(self._group_columns(inputs), Normal(0.0, self._variances.group)))
        return terms

    def _group_columns(self, inputs: Inputs) -> Floats:
        return self._indicators.take(inputs.groups, axis=1).T

    def basis(self, inputs: Inputs) -> Floats:
        """The design matrix of these rows."""
        return _side_by_side(self._terms(inputs))

    def fit(self, inputs: Inputs, labels: Floats, baseline: Floats) -> Floats:
        terms = self._terms(inputs)
        x, widths = _side_by_side(terms), [term.columns.shape[1] for term in terms]
        self.prior_mean, self.prior_variance = np.repeat([t.prior for t in terms], widths, axis=0).T
        self.prior_mean[0] = self._likelihood.prior_intercept(labels)
        self._tune_prior(inputs, x, labels, np.repeat(np.arange(len(terms)), widths))
        self.coefficients = fit_glm(x, labels, self.family, self.prior_variance, self.prior_mean)
        return leave_one_out(x, labels, self.family, self.prior_variance, self.coefficients)

    def _tune_prior(self, inputs: Inputs, x: Floats, labels: Floats, term_of: Ints) -> None:
        """A subclass may adjust `prior_variance` here. `term_of` numbers each column's term."""

    def predict(self, inputs: Inputs, baseline: Floats) -> Floats:
        return self.family.mean(self.basis(inputs) @ self.coefficients)

    def describe(self) -> dict[str, Any]:
        return {"coefficients": self.coefficients.round(6).tolist()}


def _side_by_side(terms: list[Term]) -> Floats:
    """Join the terms' columns in column-major order, which is faster for a narrow matrix."""
    return np.concatenate([term.columns.T for term in terms]).T


class Recalibration(GroupMeanModel):
    """A smooth map from the prediction column to the label, shrunk toward the identity."""

    name = "recalibration"

    def _terms(self, inputs: Inputs) -> list[Term]:
        terms = super()._terms(inputs) + self._info.given.terms(inputs)
        if inputs.has_prediction and self._info.group_count > 1:
            slopes = self._group_columns(inputs) * inputs.prediction.ranks
            terms.append(Term(slopes, priors.GROUP_RANK_SLOPE))
        return terms


class Ridge(Recalibration):
    """The recalibration, plus a shrunk slope for each feature."""

    name = "linear"

    def _terms(self, inputs: Inputs) -> list[Term]:
        features, terms = inputs.features.scaled, super()._terms(inputs)
        variance = min(1.0, self._variances.features / features.shape[1])
        terms.append(Term(features, Normal(0.0, variance)))
        if inputs.has_prediction and features.shape[1] <= _MOST_INTERACTIONS:
            # A feature such as a confidence score changes the prediction's slope, so add products.
            products = inputs.features.ranks * inputs.prediction.scaled
            terms.append(Term(products, Normal(0.0, variance / 2)))
        return terms


class Combination(Recalibration):
    """An ensemble's recalibrated consensus, plus shrunk weights for the departures from it.

    The prior variance of each added term is chosen by marginal likelihood. A column that clearly
    knows more than the rest is freed from that shrinkage.
    """

    name = "combination"

    def _added_terms(self, inputs: Inputs) -> list[tuple[Floats, float]]:
        """Sets of columns, each with its starting variance. The ensemble's own come first."""
        ensemble = inputs.ensemble
        assert ensemble is not None
        return [
            (ensemble.scaled, priors.ALL_COLUMNS_VARIANCE / ensemble.scaled.shape[1]),
            (ensemble.components, priors.COMPONENT_VARIANCE),
            (ensemble.gaps, priors.GAP_VARIANCE),
        ]

    def _terms(self, inputs: Inputs) -> list[Term]:
        noise, added = self._variances.noise, self._added_terms(inputs)
        own = [Term(columns, Normal(0.0, noise * variance)) for columns, variance in added]
        return super()._terms(inputs) + own

    def _posterior(self, x: Floats, labels: Floats) -> tuple[Floats, Floats]:
        """Fit, and give each coefficient's squared distance from its prior mean, and its variance.

        For a continuous label, both are multiples of the noise variance.
        """
        coefficients = fit_glm(x, labels, self.family, self.prior_variance, self.prior_mean)
        mean = self.family.mean(x @ coefficients)
        precision = (x.T * self.family.variance(mean)) @ x + np.diag(1 / self.prior_variance)
        squares = (coefficients - self.prior_mean) ** 2
        if not self._likelihood.discrete:
            total = ((labels - mean) ** 2).sum() + (squares / self.prior_variance).sum()
            squares /= total / max(len(labels) - 2, 1) + 1e-200
        return squares, np.linalg.inv(precision).diagonal()

    def _tune_prior(self, inputs: Inputs, x: Floats, labels: Floats, term_of: Ints) -> None:
        added = term_of - len(super()._terms(inputs))  # negative for the recalibration's terms
        start, shrunk, columns = self.prior_variance.copy(), added >= 0, np.flatnonzero(added == 0)
        free = self._variances.noise * priors.STANDOUT_COLUMN_VARIANCE
        self._freed: list[int] = []
        while True:
            for _ in range(_VARIANCE_UPDATES):
                self._update_variances(x, labels, np.where(shrunk, added, -1), start)
            gains = _log_bayes_factors(*self._posterior(x, labels), self.prior_variance, free)
            gains = np.where(shrunk, gains, -np.inf)[columns]
            # The prior odds that any one column stands out fall with the number of columns.
            if gains.max() < np.log(len(columns)) or len(self._freed) == _MOST_STANDOUTS:
                return
            self._freed.append(int(gains.argmax()))
            best = columns[self._freed[-1]]
            shrunk[best], self.prior_variance[best] = False, free

    def _update_variances(self, x: Floats, labels: Floats, terms: Ints, start: Floats) -> None:
        """One of MacKay's fixed-point updates, shrunk toward the starting variances."""
        squares, variances = self._posterior(x, labels)
        determined = np.maximum(1 - variances / self.prior_variance, 0)
        weight = priors.STARTING_VARIANCE_WEIGHT
        for term in np.unique(terms[terms >= 0]):
            own = terms == term
            total = squares[own].sum() + weight * start[own]
            self.prior_variance[own] = total / (determined[own].sum() + weight)

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"columns_that_stand_out": self._freed}


def _log_bayes_factors(
    squares: Floats, variances: Floats, prior_variance: Floats, free: float
) -> Floats:
    """The gain in log marginal likelihood from giving one coefficient the prior variance `free`."""
    ratio = np.maximum(1 + (1 / free - 1 / prior_variance) * variances, 1e-12)
    fit = squares / variances * (1 / ratio - 1)
    return (fit - np.log(ratio * free / prior_variance)) / 2


class MixedEffects(Combination):
    """The combination, plus the features. Each level of a category has an intercept and a slope."""

    name = "linear"
    prior_share = priors.FAVOURED_SHARE

    def _added_terms(self, inputs: Inputs) -> list[tuple[Floats, float]]:
        terms, consensus = super()._added_terms(inputs), inputs.prediction.ranks
        features = inputs.features.scaled
        numeric = np.ones(features.shape[1], bool)
        for category in self._info.categories:
            numeric[category] = False
            levels = (features[:, category] > 0).astype(float)
            terms.append((levels, priors.LEVEL_VARIANCE))
            terms.append((levels * consensus, priors.LEVEL_SLOPE_VARIANCE))
        if count := int(numeric.sum()):
            terms.append((features[:, numeric], priors.ALL_FEATURES_VARIANCE / count))
            if count <= _MOST_INTERACTIONS:
                products = inputs.features.ranks[:, numeric] * consensus
                terms.append((products, priors.ALL_INTERACTIONS_VARIANCE / count))
        return terms
