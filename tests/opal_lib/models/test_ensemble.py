"""Several predictions of a binary or continuous label, on generated ensembles."""

import json
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from opal_lib.config.schema import Design
from opal_lib.labels.likelihoods import Bernoulli, Gaussian
from opal_lib.models.factory import build_forecaster, combine_predictions
from opal_lib.models.forecaster import score
from opal_lib.models.weights import Weights
from opal_lib.pool.model_data import ModelData

SIZE, LABELLED = 1500, 250
RANDOM = np.random.default_rng(0)
SIGNAL, SHARED, ERROR = RANDOM.normal(size=(3, SIZE, 1))
NOISE = RANDOM.normal(size=(SIZE, 12))
LABELS = (SIGNAL + 0.6 * ERROR).ravel()
EQUAL = SIGNAL + NOISE
# Each ensemble, with the signs or weights of its best combination.
ENSEMBLES = {
    "equal": (EQUAL, np.ones(12)),
    "opposed": (EQUAL * np.tile([1, -1], 6), np.tile([1, -1], 6)),
    "one good": (
        np.c_[SIGNAL + 0.2 * NOISE[:, :1], 0.3 * SIGNAL + SHARED + NOISE[:, 1:]],
        np.eye(12)[0],
    ),
    "one and noise": (np.c_[SIGNAL + 0.2 * NOISE[:, :1], NOISE[:, 1:]], np.eye(12)[0]),
}


def forecast(frame, labels, labelled, label, pool, groups=None, **settings):
    """Fit a design's forecaster on the first rows, and score them all."""
    keys = {"budget": 50, "label": label, "pool": pool, "estimand": {"kind": "mean"}}
    design, rows = Design.model_validate(keys | settings).for_label(0), np.arange(len(frame))
    data = ModelData(design, frame, len(frame), 0 * rows if groups is None else groups, None, None)
    forecaster = build_forecaster(design, data.label_info, data.example, 0, Weights(), None)
    held_out = forecaster.fit(data.inputs(rows[:labelled]), labels[:labelled].astype(float))
    assert not forecaster.notes
    json.dumps(forecaster.describe(), allow_nan=False)
    mean, variance = score(forecaster, data.inputs, rows)
    return SimpleNamespace(held_out=held_out, mean=mean, variance=variance)


def combined(ensemble, labels=LABELS, labelled=LABELLED, binary=False):
    return combine_predictions(
        ensemble, np.arange(labelled), labels[:labelled], Bernoulli() if binary else Gaussian()
    )


def error(found, labels=LABELS):
    return np.mean((found - labels)[LABELLED:] ** 2)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("name", ENSEMBLES)
def test_the_combination_is_nearly_as_good_as_the_best_one(name, binary):
    (ensemble, weights), labels = ENSEMBLES[name], (LABELS > 0.5) * 1.0 if binary else LABELS
    best = combined((ensemble @ weights)[:, None], labels, binary=binary)
    assert error(combined(ensemble, labels, binary=binary), labels) < 1.08 * error(best, labels)


@pytest.mark.parametrize("labelled", [0, LABELLED])
def test_columns_of_noise_cost_little(labelled):
    noisy = np.c_[EQUAL, 500 + 1000 * np.random.default_rng(1).normal(size=(SIZE, 30))]
    assert error(combined(noisy, labelled=labelled)) < 1.03 * error(
        combined(EQUAL, labelled=labelled)
    )


def test_before_any_label_the_forecast_is_on_the_labels_scale():
    assert error(combined(50 + EQUAL, labelled=0), 50 + LABELS) < 1.05 * error(EQUAL.mean(axis=1))
    grades = combined(np.digitize(EQUAL, [-1, 0, 1]), labelled=0, binary=True)
    assert 0.05 < grades.min() < grades.max() < 0.95
    assert np.corrcoef(grades, LABELS)[0, 1] > 0.75


def test_a_cell_off_the_scale_counts_as_missing():
    grades = np.digitize(EQUAL, [-1, 0, 1]).astype(float)
    spoiled = np.random.default_rng(2).random(grades.shape) < 0.1
    missing = combined(np.where(spoiled, np.nan, grades))
    assert combined(np.where(spoiled, np.tile([-99, 1e30], 6), grades)) == pytest.approx(missing)
    assert error(missing) < 1.1 * error(combined(grades))


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("labelled", [0, 2, 3, 9])
def test_degenerate_ensembles_and_labels_give_a_finite_forecast(labelled, binary):
    column = EQUAL[:40, :1]
    empty_row = np.where(np.arange(40)[:, None] == 1, np.nan, EQUAL[:40])
    for ensemble in (
        np.ones((40, 3)),
        np.c_[column, column],
        np.c_[column, column * np.nan],
        empty_row,
    ):
        for labels in (np.zeros(40), np.arange(40.0) % 2):
            found = combined(ensemble, labels, labelled, binary)
            assert np.isfinite(found).all()
            assert not binary or ((found > 0) & (found < 1)).all()


@pytest.mark.parametrize("features", [[], ["site", "x"]])
@pytest.mark.parametrize("label", ["binary", "continuous"])
@pytest.mark.parametrize("kind", ["auto", "fixed", "sklearn", "torch"])
def test_every_kind_of_model_takes_an_ensemble(kind, label, features):
    frame = pd.DataFrame(EQUAL).add_prefix("j").mask(NOISE[::-1] > 1.5)
    pool = {"prediction": list(frame), "features": features}
    frame = frame.assign(site=np.tile(list("abc"), SIZE // 3), x=SHARED)
    labels = (LABELS > 0) * 1.0 if label == "binary" else LABELS
    settings = {"model": {"kind": kind}, "groups": np.arange(SIZE) % 2}
    found = forecast(frame, labels, LABELLED, {"type": label}, pool, **settings)
    assert error(found.mean, labels) < (0.6 if label == "binary" else 0.4) * labels.var()
    assert (found.variance > 0).all()


def test_the_levels_of_a_category_get_intercepts_and_slopes():
    site = np.arange(SIZE) % 15
    labels = LABELS + np.cos(site) + np.sin(site) * SIGNAL.ravel()
    frame = pd.DataFrame(EQUAL).add_prefix("j")
    pool = {"prediction": list(frame), "features": ["site"]}
    found = forecast(
        frame.assign(site=site.astype(str)), labels, LABELLED, {"type": "continuous"}, pool
    )
    assert error(found.mean, labels) < 1.4 * error(combined(EQUAL))


def test_arrays_get_the_campaigns_own_combination():
    frame = pd.DataFrame(EQUAL).add_prefix("j")
    found = forecast(frame, LABELS, LABELLED, {"type": "continuous"}, {"prediction": list(frame)})
    assert found.mean == pytest.approx(combined(EQUAL))
