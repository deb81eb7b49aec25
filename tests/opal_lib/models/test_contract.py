"""What the `Model` base promises, checked on every built-in model and likelihood."""

import json
import pickle
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, softmax

from opal_lib.config.sections import ModelSettings
from opal_lib.encoders.inputs import Ensemble, Inputs, Scales
from opal_lib.encoders.media import Media
from opal_lib.labels.likelihoods import Bernoulli, Gaussian, Multinomial
from opal_lib.models import multiclass
from opal_lib.models.base import Model
from opal_lib.models.forest import Forest
from opal_lib.models.given import ClassProbabilities, LabelInfo, one_column
from opal_lib.models.kernel import (
    EmbeddingKernel,
    EnsembleKernel,
    FeatureKernel,
    GaussianProcess,
)
from opal_lib.models.linear import Combination, GroupMeanModel, MixedEffects, Recalibration, Ridge
from opal_lib.models.sklearn_model import SklearnModel
from opal_lib.models.torch_model import TorchModel
from opal_lib.models.tuned_encoder import TunedEncoder
from opal_lib.models.weights import Weights
from tests.opal_lib.models.test_classes import assert_probabilities, generated
from tests.subclasses import built_in_subclasses

SIZE, CLASSES = 60, Multinomial(4)
ROWS, NO_CONTENTS = np.arange(SIZE), np.full((SIZE, 1), "")


def with_numbers(name, likelihood, seed):
    """Few rows and many features, so that a model which saw a label would follow it clearly."""
    random = np.random.default_rng(seed)
    x = random.normal(size=(SIZE, 10))
    signal = x[:, :1] + x[:, 1:2]
    raw = expit(signal) if likelihood.discrete else signal
    scaled = (raw - raw.mean()) / raw.std()
    inputs = Inputs(ROWS, ROWS, ROWS % 2, Scales(x, x, x), Scales(raw, scaled, scaled))
    if "ensemble" in name:
        scores = scaled + random.normal(size=(SIZE, 12))
        ensemble = Ensemble(scores, scores, scores[:, :4] - scaled, scores / 12, x[:, :0])
        inputs = replace(inputs, ensemble=ensemble)
    if "embedding" in name:
        inputs = replace(inputs, media=Media(x / np.sqrt(10), NO_CONTENTS))
    noisy = signal.ravel() + random.logistic(size=SIZE)
    labels = (noisy > 0).astype(float) if likelihood.discrete else noisy
    return inputs, labels, one_column(likelihood, pd.Series(raw.ravel()))


def with_classes(name, likelihood, seed):
    x, _, classes = generated(SIZE, 4, seed, strength=1.5)
    given = softmax(x / 2 + generated(SIZE, 4, 9)[0] / 4, axis=1)
    none, media = Scales.of_columns(SIZE), Media(x / 2, NO_CONTENTS)
    inputs = Inputs(ROWS, ROWS, ROWS % 2, Scales(x, x, x), none, None, given, media=media)
    return inputs, classes.astype(float), ClassProbabilities(likelihood, range(4))


def example(name, likelihood, seed):
    generate = with_classes if likelihood is CLASSES else with_numbers
    inputs, labels, given = generate(name, likelihood, seed)
    info, baseline = LabelInfo(given, group_count=2), given.as_given(inputs)
    return SimpleNamespace(inputs=inputs, labels=labels, baseline=baseline, info=info, given=given)


def process(kernel, linear, data):
    base = linear(data.info)
    base.fit(data.inputs, data.labels, data.baseline)
    return GaussianProcess(kernel, base)


def estimator(data):
    return SklearnModel(ModelSettings(kind="sklearn"), data.info.likelihood, 1, None)


def on_residuals(kernel, data):
    return multiclass.ResidualRegression(multiclass.ResidualProcess(kernel), data.given)


FOR_NUMBERS = {
    "group means": lambda data: GroupMeanModel(data.info),
    "recalibration": lambda data: Recalibration(data.info),
    "ridge": lambda data: Ridge(data.info),
    "kernel": lambda data: process(FeatureKernel(), Recalibration, data),
    "embedding kernel": lambda data: process(EmbeddingKernel(), Recalibration, data),
    "forest": lambda data: Forest(seed=1),
    "ensemble combination": lambda data: Combination(data.info),
    "ensemble mixed effects": lambda data: MixedEffects(data.info),
    "ensemble kernel": lambda data: process(EnsembleKernel(), Combination, data),
    "ensemble forest": lambda data: Forest(seed=1),
    "sklearn": estimator,
    "torch": lambda data: TorchModel(
        ModelSettings(kind="torch"), data.info.likelihood, 1, data.inputs, Weights(), None
    ),
}
FOR_CLASSES = {
    "shares": lambda data: multiclass.ClassShares(CLASSES),
    "recalibration": lambda data: multiclass.ClassRecalibration(data.given),
    "confusions": lambda data: on_residuals(multiclass.ConfusionKernel(data.given), data),
    "kernel": lambda data: on_residuals(
        multiclass.WithConfusions(FeatureKernel(), data.given), data
    ),
    "embedding kernel": lambda data: on_residuals(EmbeddingKernel(), data),
    "forest": lambda data: multiclass.ResidualRegression(Forest(seed=1), data.given),
    "sklearn": lambda data: multiclass.CalibratedClassifier(estimator(data), data.given),
}
BUILDERS = {Bernoulli(): FOR_NUMBERS, Gaussian(): FOR_NUMBERS, CLASSES: FOR_CLASSES}
CASES = [(name, likelihood) for likelihood, builders in BUILDERS.items() for name in builders]
every_model = pytest.mark.parametrize(("name", "likelihood"), CASES, ids=str)


def fitted(name, data):
    model = BUILDERS[data.info.likelihood][name](data)
    return model, model.fit(data.inputs, data.labels, data.baseline)


def test_every_built_in_model_is_checked():
    built = {type(BUILDERS[own][name](example(name, own, 1))) for name, own in CASES}
    # The encoder needs a download, so test_fine_tuning.py holds it to the same promises.
    # `ResidualProcess` is checked inside `ResidualRegression`.
    assert {*built, TunedEncoder, multiclass.ResidualProcess} == built_in_subclasses(Model)


@every_model
def test_a_model_gives_finite_repeatable_predictions_for_each_row(name, likelihood):
    data, unseen = example(name, likelihood, 1), example(name, likelihood, 2)
    arguments = pickle.dumps((data, unseen))
    model, held_out = fitted(name, data)
    predictions = model.predict(unseen.inputs, unseen.baseline)
    assert pickle.dumps((data, unseen)) == arguments
    for values in (held_out, predictions):
        assert values.shape == (SIZE, *likelihood.row_shape)
        assert np.isfinite(values).all()
        assert np.array_equal(likelihood.clipped(values), values)
        if likelihood is CLASSES:
            assert_probabilities(values, SIZE, 4)
    some = np.array([41, 3, 8])
    of_some = model.predict(unseen.inputs.take(some), unseen.baseline[some])
    assert of_some == pytest.approx(predictions[some], abs=1e-5)

    twin, twin_held_out = fitted(name, data)
    assert np.array_equal(twin_held_out, held_out)
    assert np.array_equal(twin.predict(unseen.inputs, unseen.baseline), predictions)
    assert twin.weights() == model.weights()
    assert json.dumps(twin.describe(), allow_nan=False) == json.dumps(model.describe())
    assert model.name


@every_model
def test_a_held_out_prediction_does_not_follow_its_own_label(name, likelihood):
    """Change one label at a time, and see how far that row's predictions move with it.

    Some models are approximate leave-one-out, or choose a setting on all the labels. So the
    held-out prediction may move, but far less than the prediction that saw the label does.
    """
    data = example(name, likelihood, 1)
    model, held_out = fitted(name, data)
    labels, in_sample, slopes = data.labels, model.predict(data.inputs, data.baseline), []
    for row in range(0, SIZE, 7):
        data.labels = labels.copy()
        if likelihood.discrete:
            data.labels[row] = (labels[row] + 1) % likelihood.class_count
        else:
            data.labels[row] += (-1) ** row * 2
        step = (likelihood.observed(data.labels) - likelihood.observed(labels))[row]
        model, new_held_out = fitted(name, data)
        moves = new_held_out - held_out, model.predict(data.inputs, data.baseline) - in_sample
        slopes.append([np.vdot(move[row], step) / np.vdot(step, step) for move in moves])
    held_out_slope, in_sample_slope = np.mean(slopes, axis=0)
    assert abs(held_out_slope) < 0.2 * in_sample_slope
