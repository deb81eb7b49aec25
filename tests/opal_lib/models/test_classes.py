"""The forecast of a categorical label."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

from opal_lib.core.errors import OpalError
from opal_lib.encoders.smiles import describe_molecules
from opal_lib.labels.likelihoods import Multinomial
from opal_lib.models.factory import combine_predictions
from tests.opal_lib.models.test_ensemble import forecast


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


@pytest.mark.parametrize("power", [0.1, 1, 4])
@pytest.mark.parametrize("count", [3, 150])
def test_over_and_underconfidence_are_corrected(count, power):
    _, truth, classes = generated(1000, count)
    given = truth**power / (truth**power).sum(axis=1, keepdims=True)
    found = combine_predictions(given, np.arange(200), classes[:200], Multinomial(count))
    assert_probabilities(found, 1000, count)
    assert loss(found, classes, 200) < loss(truth, classes, 200) * 1.05 + 0.02


def test_a_useless_prediction_costs_little():
    classes = np.random.default_rng(5).choice(4, 1500, p=[0.7, 0.1, 0.1, 0.1])
    found = combine_predictions(
        generated(1500, 4)[1], np.arange(200), classes[:200], Multinomial(4)
    )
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


def test_arrays_get_the_campaigns_own_recalibration():
    _, given, classes = generated(300, 3)
    frame, table = pd.DataFrame(given).add_prefix("p"), {f"c{k}": f"p{k}" for k in range(3)}
    found = class_forecast(frame, classes, 3, 100, {"prediction": table})
    on_arrays = combine_predictions(given, np.arange(100), classes[:100], Multinomial(3))
    assert found.mean == pytest.approx(on_arrays)


def test_more_labels_than_a_kernel_can_hold_are_all_held_out():
    scores, truth, classes = generated(1300, 3)
    frame = pd.DataFrame(scores[:, 1:] - scores[:, :1]).add_prefix("x")
    found = class_forecast(frame, classes, 3, 1300, {"features": list(frame)})
    assert loss(found.held_out[:100], classes[:100]) < loss(truth[:100], classes[:100]) + 0.05


def test_a_regressor_is_refused():
    model = {"kind": "sklearn", "estimator": "sklearn.linear_model:Ridge"}
    with pytest.raises(OpalError, match="is not a classifier"):
        class_forecast(
            pd.DataFrame({"x": [1.0, 2]}), np.zeros(2), 2, 0, {"features": "x"}, model=model
        )
