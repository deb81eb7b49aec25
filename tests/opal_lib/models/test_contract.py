"""What the `Model` base promises, checked on every built-in model."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit

from opal_lib.config.sections import ModelSettings
from opal_lib.encoders.embeddings import Media
from opal_lib.encoders.inputs import Block, Inputs, Panel
from opal_lib.models.base import Model
from opal_lib.models.forest import Forest
from opal_lib.models.kernel import EmbeddingProcess, GaussianProcess
from opal_lib.models.linear import GroupMeanModel, LabelInfo, Recalibration, Ridge
from opal_lib.models.panel import Combination, MixedEffects
from opal_lib.models.patterns import PanelForest, PanelProcess
from opal_lib.models.sklearn_model import SklearnModel
from opal_lib.models.torch_model import TorchModel
from opal_lib.models.tuned_encoder import TunedEncoder
from opal_lib.models.weights import Weights
from tests.subclasses import built_in_subclasses

SIZE = 60
PANEL_MODELS = (Combination, MixedEffects, PanelProcess, PanelForest)


def generated(kind, binary, seed):
    """Few rows and many features, so that a model which saw a label would follow it clearly."""
    random = np.random.default_rng(seed)
    x, rows = random.normal(size=(SIZE, 10)), np.arange(SIZE)
    signal = x[:, :1] + x[:, 1:2]
    raw = expit(signal) if binary else signal
    scaled = (raw - raw.mean()) / raw.std()
    inputs = Inputs(rows, rows, rows % 2, Block(x, x, x), Block(raw, scaled, scaled))
    if kind in PANEL_MODELS:
        scores = scaled + random.normal(size=(SIZE, 12))
        inputs = replace(
            inputs, panel=Panel(scores, scores, scores[:, :4] - scaled, scores / 12, x[:, :0])
        )
    if kind is EmbeddingProcess:
        inputs = replace(inputs, media=Media(x / np.sqrt(10), np.full((SIZE, 1), "")))
    noisy = signal.ravel() + random.logistic(size=SIZE)
    return inputs, (noisy > 0).astype(float) if binary else noisy


def gaussian_process(label_info, inputs, labels, kind=GaussianProcess):
    base = Recalibration(label_info)
    base.fit(inputs, labels)
    return kind(base)


def panel_process(label_info, inputs, labels):
    base = Combination(label_info)
    base.fit(inputs, labels)
    return PanelProcess(base)


BUILDERS = {
    Combination: lambda label_info, *_: Combination(label_info),
    MixedEffects: lambda label_info, *_: MixedEffects(label_info),
    PanelProcess: panel_process,
    PanelForest: lambda *_: PanelForest(seed=1),
    GroupMeanModel: lambda label_info, *_: GroupMeanModel(label_info),
    Recalibration: lambda label_info, *_: Recalibration(label_info),
    Ridge: lambda label_info, *_: Ridge(label_info),
    GaussianProcess: gaussian_process,
    EmbeddingProcess: lambda *given: gaussian_process(*given, EmbeddingProcess),
    Forest: lambda *_: Forest(seed=1),
    SklearnModel: lambda label_info, *_: SklearnModel(
        ModelSettings(kind="sklearn"), label_info.binary, 1, None
    ),
    TorchModel: lambda label_info, inputs, _: TorchModel(
        ModelSettings(kind="torch"), label_info.binary, 1, inputs, Weights(), None
    ),
}


def fitted(kind, binary, inputs, labels):
    model = BUILDERS[kind](LabelInfo(binary, group_count=2), inputs, labels)
    assert type(model) is kind
    return model, model.fit(inputs, labels)


def every_model(test):
    test = pytest.mark.parametrize("binary", [True, False], ids=["binary", "continuous"])(test)
    return pytest.mark.parametrize("kind", BUILDERS, ids=lambda kind: kind.__name__)(test)


def test_every_built_in_model_is_checked():
    # The encoder needs a download, so test_fine_tuning.py holds it to the same promises.
    assert {*BUILDERS, TunedEncoder} == built_in_subclasses(Model)


@every_model
def test_a_model_gives_finite_repeatable_predictions_for_each_row(kind, binary):
    (inputs, labels), (unseen, _) = generated(kind, binary, 1), generated(kind, binary, 2)
    arguments = pickle.dumps((inputs, labels, unseen))
    model, held_out = fitted(kind, binary, inputs, labels)
    predictions = model.predict(unseen)
    assert pickle.dumps((inputs, labels, unseen)) == arguments
    for values in (held_out, predictions):
        assert values.shape == (SIZE,)
        assert np.isfinite(values).all()
        assert not binary or ((values >= 0) & (values <= 1)).all()
    some = np.array([41, 3, 8])
    assert model.predict(unseen.take(some)) == pytest.approx(predictions[some], abs=1e-5)

    twin, twin_held_out = fitted(kind, binary, inputs, labels)
    assert np.array_equal(twin_held_out, held_out)
    assert np.array_equal(twin.predict(unseen), predictions)
    assert twin.weights() == model.weights()
    assert json.dumps(twin.describe(), allow_nan=False) == json.dumps(model.describe())
    assert model.name


@every_model
def test_a_held_out_prediction_does_not_follow_its_own_label(kind, binary):
    """Change one label at a time, and see how far that row's predictions move with it.

    Some models are approximate leave-one-out, or choose a setting on all the labels. So the
    held-out prediction may move, but far less than the prediction that saw the label does.
    """
    inputs, labels = generated(kind, binary, 1)
    model, held_out = fitted(kind, binary, inputs, labels)
    in_sample = model.predict(inputs)
    held_out_slopes, in_sample_slopes = [], []
    for row in range(0, SIZE, 7):
        changed = labels.copy()
        changed[row] = 1 - labels[row] if binary else labels[row] + (-1) ** row * 2
        step = changed[row] - labels[row]
        model, new_held_out = fitted(kind, binary, inputs, changed)
        held_out_slopes.append((new_held_out - held_out)[row] / step)
        in_sample_slopes.append((model.predict(inputs) - in_sample)[row] / step)
    assert abs(np.mean(held_out_slopes)) < 0.2 * np.mean(in_sample_slopes)
