"""Combine the models into one forecast, weighting each by how well it predicts held-out labels."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit

from opal_lib.core.arrays import Bools, Floats, Ints
from opal_lib.core.errors import ModelWarning
from opal_lib.core.parallel import Mapper, one_thread
from opal_lib.encoders.inputs import Inputs
from opal_lib.labels.likelihoods import Likelihood
from opal_lib.models import priors
from opal_lib.models.base import Model
from opal_lib.models.error_variance import ErrorVariance
from opal_lib.models.given import LabelInfo

FEWEST_TO_FIT = 3
_FEWEST_TO_STACK, _FEWEST_HELD_OUT = 8, 4
# Below these, a stack or one of its models is not worth running over the pool.
_NEGLIGIBLE_WEIGHT, _NEGLIGIBLE_SHARE = 0.01, 0.03
# The shard size is fixed, so that a row gets the same digits on one machine as on many.
SHARD_ROWS = 20_000
_BLOCK_CELLS = 100_000  # rows times classes that are forecast at once, which bounds the memory


class Layer:
    """Moves a baseline forecast toward a model's, as far as the held-out labels favour the model.

    Attributes:
        weight: The posterior probability that the layer's own forecast is the better of the two.
        notes: A sentence for each model that failed.
    """

    def __init__(self, likelihood: Likelihood, models: list[Model], prior_log_odds: float) -> None:
        self._likelihood, self._prior_log_odds = likelihood, prior_log_odds
        self.models, self.weight = models, 0.0
        self.notes: list[str] = []

    def fit(self, inputs: Inputs, labels: Floats, baseline: Floats) -> Floats:
        """Train, and return the held-out forecast. `baseline` must be held out too."""
        own = self._fit_own(inputs, labels, baseline)
        if not (usable := _finite_rows(own)).any():
            return baseline
        evidence = self._likelihood.log_ratio(own[usable], baseline[usable], labels[usable])
        self.weight = float(expit(evidence + self._prior_log_odds))
        return self._blended(baseline, _or_else(own, baseline))

    def _blended(self, baseline: Floats, own: Floats) -> Floats:
        return baseline + self.weight * (own - baseline)

    def _fit_own(self, inputs: Inputs, labels: Floats, baseline: Floats) -> Floats:
        """The layer's own held-out forecast, with NaN for a row that has none."""
        (model,) = self.models
        return model.fit(inputs, labels, baseline)

    def predict(self, inputs: Inputs, baseline: Floats) -> Floats:
        return self._blended(baseline, self.models[0].predict(inputs, baseline))

    def shares(self) -> dict[Model, float]:
        """Each fitted model's part in the forecast."""
        return {self.models[0]: self.weight}


class Stack(Layer):
    """A layer whose own forecast is a calibrated, weighted average of the baseline and its models.

    An interval is valid for any forecast, so a model that fails is left out, with a warning.
    """

    def _fit_own(self, inputs: Inputs, labels: Floats, baseline: Floats) -> Floats:
        own, fitted = np.full(baseline.shape, np.nan), {}
        for model in self.models if len(labels) >= _FEWEST_TO_STACK else []:
            try:
                fitted[model] = model.fit(inputs, labels, baseline)
            except Exception as error:
                note = f"The {model.name} model was left out: {type(error).__name__}: {error}"
                self.notes.append(note)
                advice = "The interval is still valid, but it may be wider."
                warnings.warn(f"{note.rstrip('.')}. {advice}", ModelWarning, stacklevel=1)
        table = np.stack([baseline, *fitted.values()], axis=-1)
        usable = _finite_rows(table)
        if not fitted or usable.sum() < _FEWEST_HELD_OUT or np.ptp(labels) == 0:
            return own
        table, known = table[usable], labels[usable]
        prior = np.array([0.0, *(model.prior_share for model in fitted)])
        shares = self._likelihood.stacking(table, known, prior / prior.sum(), priors.STACK_LABELS)
        shares[shares < _NEGLIGIBLE_SHARE * shares.sum()] = 0
        shares /= shares.sum()
        self._baseline_share, self._shares = shares[0], dict(zip(fitted, shares[1:], strict=True))
        self._calibrated = self._likelihood.calibration(table @ shares, known)
        own[usable] = self._calibrated(table @ shares)
        return own

    def predict(self, inputs: Inputs, baseline: Floats) -> Floats:
        if self.weight <= _NEGLIGIBLE_WEIGHT:
            return baseline
        average = self._baseline_share * baseline
        for model, share in self._shares.items():
            if share:
                average += share * _or_else(model.predict(inputs, baseline), baseline)
        return self._blended(baseline, self._calibrated(average))

    def shares(self) -> dict[Model, float]:
        if self.weight <= _NEGLIGIBLE_WEIGHT:
            return {}
        return {model: float(share) * self.weight for model, share in self._shares.items()}


def _finite_rows(values: Floats) -> Bools:
    return np.asarray(np.isfinite(values).reshape(len(values), -1).all(axis=1))


def _or_else(predictions: Floats, fallback: Floats) -> Floats:
    return np.where(np.isfinite(predictions), predictions, fallback)


class Forecaster:
    """Forecasts one label's mean and variance. It is fitted once.

    The forecast starts from the group means, and each layer improves on the one before. A layer
    counts only if held-out labels favour it, so a useless prediction column or model costs almost
    no precision. Without `group_means`, the forecast is the prediction as it was given.
    """

    def __init__(
        self, label_info: LabelInfo, group_means: Model | None, layers: Sequence[Layer] = ()
    ) -> None:
        self.likelihood, self._given = label_info.likelihood, label_info.given
        self._group_count = label_info.group_count
        self._group_means, self._layers = group_means, layers
        self._models = [model for layer in layers for model in layer.models]
        self._pretrained = next((model for model in self._models if model.pretrained), None)
        self._fitted = False

    @property
    def informed(self) -> bool:
        """Whether the forecast draws on any labels, prediction column or pretrained model."""
        return self._fitted or self._given.exists or self._pretrained is not None

    @property
    def notes(self) -> list[str]:
        """What the user should know about the fit, such as a model that failed."""
        return [note for layer in self._layers for note in layer.notes]

    def fit(self, inputs: Inputs, labels: Floats) -> Floats:
        """Train every layer, and return each row's held-out forecast."""
        if len(labels) < FEWEST_TO_FIT:
            return self._mean(inputs)
        self._fitted = True
        if self._group_means is None:
            held_out = self._given.as_given(inputs)
        else:
            held_out = self._group_means.fit(inputs, labels, self._given.shrunk(inputs))
        for layer in self._layers:
            held_out = layer.fit(inputs, labels, held_out)
        if not self.likelihood.discrete:
            self._errors = ErrorVariance(inputs, held_out, labels - held_out, self._group_count)
        return held_out

    def predict(self, inputs: Inputs) -> tuple[Floats, Floats]:
        """Each row's forecast mean and variance, with a column for each class if there are any."""
        mean = np.empty((len(inputs), *self.likelihood.row_shape))
        size = _BLOCK_CELLS // max(self.likelihood.class_count, 1)
        for start in range(0, len(inputs), size):
            mean[start : start + size] = self._mean(inputs.take(slice(start, start + size)))
        if not self.likelihood.discrete:
            return mean, self._errors.variance(inputs, mean) if self._fitted else np.ones(len(mean))
        # A prediction that no label has checked may be wrong even where it is certain.
        checked = self._given.shrunk(inputs) if self._group_means is None else mean
        return mean, self.likelihood.variance(checked)

    def _mean(self, inputs: Inputs) -> Floats:
        if self._group_means is None:
            return self._given.as_given(inputs)
        mean = self._given.shrunk(inputs)
        if self._fitted:
            mean = self._group_means.predict(inputs, mean)
            for layer in self._layers:
                mean = layer.predict(inputs, mean)
        elif self._pretrained:
            mean = _or_else(self._pretrained.predict(inputs, mean), mean)
        return mean

    def weights(self) -> bytes | None:
        """The parameters from which the next round's training continues, if there are any."""
        return next(filter(None, (model.weights() for model in self._models)), None)

    def losses(self) -> dict[str, float]:
        """The losses of the training that gave those parameters."""
        return {name: loss for model in self._models for name, loss in model.losses().items()}

    def describe(self) -> dict[str, Any]:
        """Summarise the fit for the campaign's records, in values that can be written as JSON."""
        description: dict[str, Any] = {"fitted": self._fitted, "notes": self.notes}
        for layer in self._layers if self._fitted else []:
            for model, share in layer.shares().items():
                description[model.name] = model.describe() | {"share": share}
        return description


def score(
    forecaster: Forecaster, inputs_of: Callable[[Ints], Inputs], rows: Ints, mapper: Mapper = map
) -> tuple[Floats, Floats]:
    """`Forecaster.predict` for any number of the pool's rows, shard by shard."""
    starts = range(0, len(rows), SHARD_ROWS)
    shards = (inputs_of(rows[start : start + SHARD_ROWS]) for start in starts)
    scored = (mapper if len(starts) > 1 else map)(partial(_score_shard, forecaster), shards)
    shape = (len(rows), *forecaster.likelihood.row_shape)
    mean, variance = np.empty(shape), np.empty(shape)
    for start, shard in zip(starts, scored, strict=True):
        mean[start : start + SHARD_ROWS], variance[start : start + SHARD_ROWS] = shard
    return mean, variance


def _score_shard(forecaster: Forecaster, inputs: Inputs) -> tuple[Floats, Floats]:
    _, first, copies = np.unique(inputs.identity, return_index=True, return_inverse=True)
    with one_thread():
        mean, variance = forecaster.predict(inputs.take(first))
    return mean[copies], variance[copies]
