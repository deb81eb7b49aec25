"""Any scikit-learn estimator, by import path."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import expit
from sklearn.base import clone, is_classifier

from opal_lib.config.sections import ModelSettings
from opal_lib.core.arrays import Floats
from opal_lib.core.errors import OpalError
from opal_lib.core.imports import import_object
from opal_lib.core.quiet import without_warnings
from opal_lib.encoders.inputs import Inputs
from opal_lib.models.base import Model

_FOLDS = 4
DEFAULT_ESTIMATORS = {
    True: "sklearn.linear_model:LogisticRegression",
    False: "sklearn.linear_model:RidgeCV",
}


def load_estimator(
    path: str, settings: ModelSettings, seed: int, folder: Path | None
) -> tuple[Any, bool]:
    """The unfitted, seeded estimator, and whether it is a classifier."""
    found = import_object(path, "model.estimator", folder)
    try:
        if isinstance(found, type) or not hasattr(found, "fit"):
            template = clone(found(**settings.params))
        else:
            template = clone(found).set_params(**settings.params)
        classifier = is_classifier(template)
    except Exception as error:
        raise OpalError(
            f"model.estimator = {path!r} with model.params = {settings.params} does not "
            f"give a scikit-learn estimator: {error}"
        ) from error
    for key, value in template.get_params().items():
        if key.rpartition("__")[2] == "random_state" and value is None:
            template.set_params(**{key: seed})
    return template, classifier


class SklearnModel(Model):
    """Wraps a scikit-learn estimator. It is refitted in every round, so it is never pickled."""

    name = "sklearn"

    def __init__(self, settings: ModelSettings, binary: bool, seed: int, folder: Path | None):
        self._path = settings.estimator or DEFAULT_ESTIMATORS[binary]
        self._binary, self._standardize = binary, settings.standardize is not False
        self._template, self._classifier = load_estimator(self._path, settings, seed, folder)
        if self._classifier and not binary:
            raise OpalError(f"{self._path} is a classifier, but the label is continuous.")

    def _matrix(self, inputs: Inputs) -> Floats:
        return inputs.plain_matrix(self._standardize)

    def _fitted(self, x: Floats, labels: Floats) -> Any:
        if np.ptp(labels) == 0:
            return float(labels[0])  # classifiers refuse a single class
        with without_warnings():
            return clone(self._template).fit(x, labels.astype(int) if self._classifier else labels)

    def _means(self, estimator: Any, x: Floats) -> Floats:
        if isinstance(estimator, float):
            return np.full(len(x), estimator)
        if self._classifier and hasattr(estimator, "predict_proba"):
            return estimator.predict_proba(x)[:, 1]
        if self._classifier and hasattr(estimator, "decision_function"):
            return expit(estimator.decision_function(x))
        values = np.ravel(estimator.predict(x)).astype(float)
        return np.clip(values, 0, 1) if self._binary else values

    def fit(self, inputs: Inputs, labels: Floats) -> Floats:
        x, held_out = self._matrix(inputs), np.empty(len(labels))
        for fold in range(_FOLDS):
            out = np.arange(len(labels)) % _FOLDS == fold
            held_out[out] = self._means(self._fitted(x[~out], labels[~out]), x[out])
        self._estimator = self._fitted(x, labels)
        return held_out

    def predict(self, inputs: Inputs) -> Floats:
        return self._means(self._estimator, self._matrix(inputs))

    def describe(self) -> dict[str, Any]:
        return {"estimator": self._path, "params": repr(self._template)}
