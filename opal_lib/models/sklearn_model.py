"""Any scikit-learn estimator, by import path."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import softmax
from sklearn.base import clone, is_classifier

from opal_lib.config.sections import ModelSettings
from opal_lib.core.arrays import Floats
from opal_lib.core.errors import OpalError
from opal_lib.core.imports import import_object
from opal_lib.core.quiet import without_warnings
from opal_lib.encoders.inputs import Inputs
from opal_lib.labels.likelihoods import Likelihood
from opal_lib.models.base import Model, held_out_folds

_FOLDS = 4
_CLASSIFIER, _REGRESSOR = "sklearn.linear_model:LogisticRegression", "sklearn.linear_model:RidgeCV"


class SklearnModel(Model):
    """Wraps a scikit-learn estimator. It is refitted in every round, so it is never stored."""

    name = "sklearn"

    def __init__(
        self, settings: ModelSettings, likelihood: Likelihood, seed: int, folder: Path | None
    ) -> None:
        self._path = settings.estimator or (_CLASSIFIER if likelihood.discrete else _REGRESSOR)
        self._likelihood, self._standardize = likelihood, settings.standardize is not False
        found = import_object(self._path, "model.estimator", folder)
        try:
            if isinstance(found, type) or not hasattr(found, "fit"):
                self._template = clone(found(**settings.params))
            else:
                self._template = clone(found).set_params(**settings.params)
            self._classifier = is_classifier(self._template)
        except Exception as error:
            raise OpalError(
                f"model.estimator = {self._path!r} with model.params = {settings.params} does not "
                f"give a scikit-learn estimator: {error}"
            ) from error
        if self._classifier and not likelihood.discrete:
            raise OpalError(f"{self._path} is a classifier, but the label is continuous.")
        if likelihood.row_shape and not self._classifier:
            raise OpalError(
                f"model.estimator = {self._path!r} is not a classifier, but the label is "
                f'categorical. Name a classifier, such as "{_CLASSIFIER}".'
            )
        for key, value in self._template.get_params().items():
            if key.rpartition("__")[2] == "random_state" and value is None:
                self._template.set_params(**{key: seed})

    def _fitted(self, x: Floats, labels: Floats) -> tuple[Any, Floats]:
        """The estimator, and the distinct labels. With only one of them there is no estimator."""
        seen, codes = np.unique(labels, return_inverse=True)
        if len(seen) == 1:
            return None, seen
        with without_warnings():
            return clone(self._template).fit(x, codes if self._classifier else labels), seen

    def _means(self, estimator: Any, seen: Floats, x: Floats) -> Floats:
        observed = self._likelihood.observed(seen)
        if estimator is None:
            return observed.repeat(len(x), axis=0)
        if not self._classifier:
            return self._likelihood.clipped(np.ravel(estimator.predict(x)).astype(float))
        if hasattr(estimator, "predict_proba"):
            return estimator.predict_proba(x) @ observed
        if not hasattr(estimator, "decision_function"):
            return observed[np.ravel(estimator.predict(x)).astype(int)]
        scores = estimator.decision_function(x)
        scores = np.column_stack([np.zeros(len(x)), scores]) if scores.ndim == 1 else scores
        return softmax(scores, axis=1) @ observed

    def fit(self, inputs: Inputs, labels: Floats, baseline: Floats) -> Floats:
        x, held_out = inputs.plain_matrix(self._standardize), np.empty(baseline.shape)
        for out in held_out_folds(len(labels), _FOLDS):
            held_out[out] = self._means(*self._fitted(x[~out], labels[~out]), x[out])
        self._estimator, self._seen = self._fitted(x, labels)
        return held_out

    def predict(self, inputs: Inputs, baseline: Floats) -> Floats:
        return self._means(self._estimator, self._seen, inputs.plain_matrix(self._standardize))

    def describe(self) -> dict[str, Any]:
        return {"estimator": self._path, "params": repr(self._template)}
