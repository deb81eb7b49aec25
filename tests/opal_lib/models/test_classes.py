"""The forecast of a categorical label, and the contract of its models."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

from opal_lib.config.sections import ModelSettings
from opal_lib.core.errors import OpalError
from opal_lib.encoders.embeddings import Media
from opal_lib.encoders.inputs import Block, Inputs
from opal_lib.encoders.smiles import describe_molecules
from opal_lib.models.classes.base import ClassModel
from opal_lib.models.classes.given import ClassProbabilities
from opal_lib.models.classes.learned import (
    ClassEmbeddingKernel,
    ClassForest,
    ClassKernel,
    Confusions,
)
from opal_lib.models.classes.simple import ClassRecalibration, ClassShares
from opal_lib.models.classes.sklearn_classifier import SklearnClassifier
from opal_lib.models.combining import calibrate_classes
from tests.opal_lib.models.test_ensemble import forecast
from tests.subclasses import built_in_subclasses

BUILDERS = {
    ClassShares: ClassShares,
    ClassRecalibration: ClassRecalibration,
    Confusions: Confusions,
    ClassKernel: ClassKernel,
    ClassEmbeddingKernel: ClassEmbeddingKernel,
    ClassForest: lambda given: ClassForest(given, 1),
    SklearnClassifier: lambda given: SklearnClassifier(ModelSettings(), given, 1, None),
}
every_model = pytest.mark.parametrize("kind", BUILDERS, ids=lambda kind: kind.__name__)


def generated(size, count, seed=0, strength=2.5):
    """Noisy scores, the true probabilities that they imply, and the classes."""
    random = np.random.default_rng(seed)
    classes = random.integers(count, size=size)
    scores = random.normal(size=(size, count)) + strength * np.eye(count)[classes]
    return scores, softmax(strength * scores, axis=1), classes


def class_forecast(frame, classes, count, labelled, pool, **settings):
    label = {"type": "categorical", "classes": [f"c{k}" for k in range(count)]}
    return forecast(frame, classes, labelled, label, pool, **settings)


def loss(probabilities, classes, start=0):
    return -np.log(probabilities[np.arange(len(classes)), classes])[start:].mean()


def assert_probabilities(values, size, count):
    assert values.shape == (size, count)
    assert (values > 0).all()
    assert values.sum(axis=1) == pytest.approx(1)


def contract_inputs(seed):
    x, _, classes = generated(60, 4, seed, strength=1.5)
    rows, given = np.arange(60), softmax(x / 2 + generated(60, 4, 9)[0] / 4, axis=1)
    empty = Block.of_columns(60, [], [], [])
    media = Media(x / 2, np.full((60, 1), ""))
    return Inputs(rows, rows, rows % 2, Block(x, x, x), empty, None, given, media=media), classes


def fitted(kind, inputs, classes):
    model = BUILDERS[kind](ClassProbabilities(4, range(4)))
    return model, model.fit(inputs, classes, inputs.class_predictions)


def predicted(model, inputs):
    return model.predict(inputs, inputs.class_predictions)


def test_every_built_in_model_is_checked():
    assert set(BUILDERS) == built_in_subclasses(ClassModel)


@every_model
def test_a_model_gives_repeatable_probabilities_for_each_row(kind):
    (inputs, classes), (unseen, _) = contract_inputs(1), contract_inputs(2)
    arguments = pickle.dumps((inputs, classes, unseen))
    (model, held_out), (twin, twin_held_out) = (fitted(kind, inputs, classes) for _ in range(2))
    predictions, some = predicted(model, unseen), np.array([41, 3, 8])
    assert pickle.dumps((inputs, classes, unseen)) == arguments
    assert_probabilities(held_out, 60, 4)
    assert_probabilities(predictions, 60, 4)
    assert predicted(model, unseen.take(some)) == pytest.approx(predictions[some], abs=1e-5)
    assert np.array_equal(twin_held_out, held_out)
    assert np.array_equal(predicted(twin, unseen), predictions)
    assert json.dumps(twin.describe(), allow_nan=False) == json.dumps(model.describe())


@every_model
def test_a_held_out_prediction_does_not_follow_its_own_label(kind):
    inputs, classes = contract_inputs(1)
    model, held_out = fitted(kind, inputs, classes)
    in_sample, moves = predicted(model, inputs), []
    for row in range(0, 60, 7):
        changed = classes.copy()
        changed[row] = new = (classes[row] + 1) % 4
        model, new_held_out = fitted(kind, inputs, changed)
        shifts = new_held_out - held_out, predicted(model, inputs) - in_sample
        moves.append([shift[row, new] - shift[row, classes[row]] for shift in shifts])
    held_out_move, in_sample_move = np.mean(moves, axis=0)
    assert abs(held_out_move) < 0.2 * in_sample_move


@pytest.mark.parametrize("power", [0.1, 1, 4])
@pytest.mark.parametrize("count", [3, 150])
def test_over_and_underconfidence_are_corrected(count, power):
    _, truth, classes = generated(1000, count)
    given = truth**power / (truth**power).sum(axis=1, keepdims=True)
    found = calibrate_classes(given, np.arange(200), classes[:200])
    assert_probabilities(found, 1000, count)
    assert loss(found, classes, 200) < loss(truth, classes, 200) * 1.05 + 0.02


def test_a_useless_prediction_costs_little():
    classes = np.random.default_rng(5).choice(4, 1500, p=[0.7, 0.1, 0.1, 0.1])
    found = calibrate_classes(generated(1500, 4)[1], np.arange(200), classes[:200])
    assert (
        loss(found, classes, 200)
        < loss(np.tile([0.7, 0.1, 0.1, 0.1], (1500, 1)), classes, 200) + 0.03
    )


@pytest.mark.parametrize("labelled", [0, 2, 3, 9, 60])
@pytest.mark.parametrize("kind", ["auto", "fixed", "sklearn"])
@pytest.mark.parametrize("form", ["table", "one", "several"])
def test_untidy_predictions_and_unseen_classes_give_probabilities(form, kind, labelled):
    scores, truth, classes = generated(120, 30)
    frame = pd.DataFrame(truth.round(1)).add_prefix("p").assign(x=scores[:, 0])
    for name in "abc":
        frame[name] = [f"c{k}" for k in scores.argmax(axis=1)]
    frame.loc[::7, ["p0", "a"]], frame.loc[5], frame.loc[6, "b"] = None, None, "unknown"
    table = {f"c{k}": f"p{k}" for k in range(20)}
    pool = {"prediction": {"table": table, "one": "a", "several": list("abc")}[form]}
    classes[:9] = 4
    found = class_forecast(
        frame, classes, 30, labelled, pool | {"features": ["x"]}, model={"kind": kind}
    )
    assert_probabilities(found.mean, 120, 30)
    assert_probabilities(found.held_out, labelled, 30)
    assert found.variance == pytest.approx(found.mean * (1 - found.mean))


def test_without_recalibration_a_table_stays_as_given_and_other_classes_share_the_rest():
    frame = pd.DataFrame({"p": np.tile([0.5, 0.2], 10)})
    model = {"kind": "fixed", "recalibrate": False}
    found = class_forecast(frame, np.zeros(20), 3, 20, {"prediction": {"c1": "p"}}, model=model)
    assert found.mean[:2] == pytest.approx(np.array([[0.25, 0.5, 0.25], [0.4, 0.2, 0.4]]))


def test_a_confusion_is_learned():
    classes = generated(600, 5)[2]
    frame = pd.DataFrame({"a": [f"c{k}" for k in np.array([1, 0, 2, 3, 4])[classes]]})
    found = class_forecast(frame, classes, 5, 150, {"prediction": "a"}, model={"kind": "fixed"})
    assert loss(found.mean, classes, 150) < 0.1


def test_one_good_column_of_classes_is_found_among_noise():
    random, classes = np.random.default_rng(3), generated(800, 5)[2]
    votes = random.integers(5, size=(800, 10))
    votes[:, 3] = np.where(random.random(800) < 0.9, classes, votes[:, 3])
    frame = pd.DataFrame(votes).add_prefix("j").map("c{}".format)
    alone, among = (
        class_forecast(frame, classes, 5, 300, {"prediction": p}) for p in ("j3", list(frame))
    )
    assert loss(among.mean, classes, 300) < loss(alone.mean, classes, 300) + 0.08


@pytest.mark.parametrize("kind", ["auto", "sklearn"])
def test_features_are_learned(kind):
    scores, truth, classes = generated(900, 6)
    frame = pd.DataFrame(scores).add_prefix("x")
    found = class_forecast(frame, classes, 6, 300, {"features": list(frame)}, model={"kind": kind})
    assert loss(found.mean, classes, 300) < loss(truth, classes, 300) + 0.12


def test_molecules_are_learned():
    ends, classes = ("O", "N", "Cl", "c1ccccc1"), np.arange(80) % 4
    smiles = pd.Series([f"{'C' * (1 + k // 4 * 7 % 20)}{ends[k % 4]}" for k in range(80)])
    found = class_forecast(pd.DataFrame(describe_molecules(smiles)[0]), classes, 4, 40, {})
    assert loss(found.mean, classes, 40) < 0.3


def test_the_classical_policy_uses_each_groups_shares_alone():
    classes, groups = np.tile([0, 1, 0, 2], 100), np.tile([0, 1], 200)
    frame = pd.DataFrame({"a": [f"c{k}" for k in classes]})
    settings = {"policy": {"kind": "classical"}, "groups": groups}
    found = class_forecast(frame, classes, 3, 400, {"prediction": "a"}, **settings)
    assert found.mean[:2] == pytest.approx(np.array([[1, 0, 0], [0, 0.5, 0.5]]), abs=0.02)


def test_a_regressor_is_refused():
    model = {"kind": "sklearn", "estimator": "sklearn.linear_model:Ridge"}
    with pytest.raises(OpalError, match="is not a classifier"):
        class_forecast(
            pd.DataFrame({"x": [1.0, 2]}), np.zeros(2), 2, 0, {"features": "x"}, model=model
        )
