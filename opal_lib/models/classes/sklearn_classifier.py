"""Any scikit-learn classifier, by import path, for a categorical label."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import softmax
from sklearn.base import clone

from opal_lib.config.sections import ModelSettings
from opal_lib.core.arrays import Floats, Ints
from opal_lib.core.errors import OpalError
from opal_lib.core.quiet import without_warnings
from opal_lib.encoders.inputs import Inputs
from opal_lib.models.classes.base import ClassModel, held_out_folds
from opal_lib.models.classes.given import ClassPrediction
from opal_lib.models.classes.softmax import ClassTerm, SharedSoftmax
from opal_lib.models.sklearn_model import DEFAULT_ESTIMATORS, load_estimator


class SklearnClassifier(ClassModel):
    """Its probabilities are recalibrated, and the simpler forecast covers classes it never saw."""

    name = "sklearn"

    def __init__(
        self, settings: ModelSettings, given: ClassPrediction, seed: int, folder: Path | None
    ) -> None:
        self._path = settings.estimator or DEFAULT_ESTIMATORS[True]
        self._given, self._standardize = given, settings.standardize is not False
        self._softmax = SharedSoftmax()
        self._template, classifier = load_estimator(self._path, settings, seed, folder)
        if not classifier:
            raise OpalError(
                f"model.estimator = {self._path!r} is not a classifier, but the label is "
                f'categorical. Name a classifier, such as "{DEFAULT_ESTIMATORS[True]}".'
            )

    def _matrix(self, inputs: Inputs) -> Floats:
        features = inputs.features.scaled if self._standardize else inputs.features.raw
        return inputs.matrix(features, self._given.columns(inputs))

    def _fitted(self, x: Floats, classes: Ints) -> tuple[Any, Ints]:
        """The classifier, or None for a single class, and the classes that it has seen."""
        seen, codes = np.unique(classes, return_inverse=True)
        with without_warnings():
            return clone(self._template).fit(x, codes) if len(seen) > 1 else None, seen

    def _probabilities(self, estimator: Any, seen: Ints, x: Floats) -> Floats:
        probabilities = np.zeros((len(x), self._given.class_count))
        if estimator is None:
            probabilities[:, seen] = 1.0
        elif hasattr(estimator, "predict_proba"):
            probabilities[:, seen] = np.nan_to_num(estimator.predict_proba(x))
        elif hasattr(estimator, "decision_function"):
            scores = estimator.decision_function(x)
            scores = np.column_stack([np.zeros(len(x)), scores]) if scores.ndim == 1 else scores
            probabilities[:, seen] = softmax(scores, axis=1)
        else:
            probabilities[np.arange(len(x)), seen[estimator.predict(x)]] = 1.0
        return probabilities

    @staticmethod
    def _terms(own: Floats, simple: Floats) -> list[ClassTerm]:
        return [
            ClassTerm(np.log(0.95 * own + 0.05 * simple), 1.0, 0.5),
            ClassTerm(own, 0.0, 1.0),
            ClassTerm(np.log(simple), 0.0, 0.2),
        ]

    def fit(self, inputs: Inputs, classes: Ints, simple: Floats) -> Floats:
        x, held_out = self._matrix(inputs), np.empty_like(simple)
        for out in held_out_folds(len(classes)):
            held_out[out] = self._probabilities(*self._fitted(x[~out], classes[~out]), x[out])
        self._estimator, self._seen = self._fitted(x, classes)
        return self._softmax.fit(self._terms(held_out, simple), classes)

    def predict(self, inputs: Inputs, simple: Floats) -> Floats:
        own = self._probabilities(self._estimator, self._seen, self._matrix(inputs))
        return self._softmax.predict(self._terms(own, simple))

    def describe(self) -> dict[str, Any]:
        return {"estimator": self._path, "params": repr(self._template)}
