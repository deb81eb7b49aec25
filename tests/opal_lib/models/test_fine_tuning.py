"""Fine-tuning sharpens the estimate, and no row's label reaches its own prediction."""

import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import safetensors.numpy
from sklearn.metrics import roc_auc_score

from opal_lib import Campaign, simulate
from opal_lib.campaign.audit.replay import audit
from opal_lib.campaign.rounds.past_draws import requested_rows
from opal_lib.events.arrays import load_cross_fits
from opal_lib.labels.likelihoods import Bernoulli
from opal_lib.method.cross_fit import cross_fit
from opal_lib.method.fine_tune import fine_tune
from opal_lib.method.training import TrainingSet
from opal_lib.models.torch_model import TorchModel
from opal_lib.models.tuned_encoder import TunedEncoder
from opal_lib.models.weights import Weights, bundled, model_prefix, unbundled
from opal_lib.store import artifacts
from opal_tasks.mlflow import record
from opal_tasks.mlflow.audit import compare_with_mlflow
from tests.helpers import run, stored_at
from tests.media_pools import LABELS, media_design, media_pool, write_pictures

POOL = media_pool(150)
NOISE = {"column": "noise", "type": "binary"}
MODULES = """
import torch
from torch import nn

def linear(width):
    return nn.Linear(width, 1)

def partly_frozen(width):
    fixed, random = nn.Linear(width, 16), nn.Linear(16, 16)
    nn.init.eye_(fixed.weight), nn.init.zeros_(fixed.bias)
    frozen = nn.Sequential(fixed, random).requires_grad_(False)
    return nn.Sequential(frozen, nn.Linear(16, 1))
"""


def with_module(name, width, monkeypatch, **model):
    """A design, and a pool whose `level` is linear in its features."""
    Path("tuned_modules.py").write_text(MODULES)
    monkeypatch.syspath_prepend(".")
    monkeypatch.setenv("OPAL_TRUSTED_IMPORTS", f"tuned_modules:{name}")
    x = pd.DataFrame(np.random.default_rng(0).normal(size=(len(POOL), width))).add_prefix("x")
    model = {"kind": "torch", "module": f"tuned_modules:{name}", "folds": 3} | model
    inputs = {"features": list(x)}
    design = media_design("continuous", pool=inputs, model=model, budget=90, batch_size=30)
    return design, POOL.join(x).assign(level=2 * x["x0"] + 0.1 * POOL["noise"])


def stored(campaign, artifact):
    return artifacts.load(campaign.store, artifact)


def check_that_noise_is_not_predicted(model_from):
    """The stack would hide a leak by its weights, so the trained networks are asked directly."""
    campaign = stored_at("store")
    state, pool = campaign.state, campaign.pool
    known = requested_rows(state.rounds[:-1], state.label_results)[0]
    inputs = pool.model_data(0).inputs(known.rows)
    folds = np.argsort(pool.sampling_design(state.seed).order)[known.rows] % 3
    bundle = stored(campaign, state.analysis.weights)
    by_fold = [model_from(pool, unbundled(bundle, model_prefix(0, k))) for k in range(3)]
    forecasts = np.array([model.predict(inputs, np.full(len(inputs), 0.5)) for model in by_fold])
    own, other = (forecasts[(folds + shift) % 3, np.arange(len(folds))] for shift in (0, 1))
    assert roc_auc_score(known.labels, other) > 0.85  # what a leak would look like
    assert roc_auc_score(known.labels, own) < 0.68  # 2.5 standard errors above a half
    used = load_cross_fits(campaign.store, state.analysis.arrays)[0].forecast[known.rows]
    assert roc_auc_score(known.labels, used) < 0.68


def test_a_module_that_memorises_noise_does_not_predict_it(monkeypatch):
    design, pool = with_module("linear", 150, monkeypatch, learning_rate=0.02)
    run(design | {"label": NOISE}, pool, store="store")

    def model_from(pool, trained):
        example, weights = pool.model_data(0).example, Weights(None, trained)
        return TorchModel(
            stored_at("store").state.design.model, Bernoulli(), 0, example, weights, None
        )

    check_that_noise_is_not_predicted(model_from)


def test_a_label_changes_nothing_in_its_own_fold_however_long_the_training(monkeypatch):
    run(*with_module("linear", 3, monkeypatch, epochs=3, learning_rate=0.1), store="store")
    state, pool = stored_at("store").state, stored_at("store").pool
    known = requested_rows(state.rounds, state.label_results)[0]

    def forecast(requested):
        weights = Weights()
        for number in (1, 2, 3):
            so_far = requested.where(requested.rounds <= number)
            fitted, training = cross_fit(state.design, pool, so_far, state.seed, weights)
            weights = Weights(None, bundled(training.weights))
        return fitted.forecast

    before = forecast(known)
    assert np.array_equal(
        before, load_cross_fits(stored_at("store").store, state.analysis.arrays)[0].forecast
    )
    after = forecast(replace(known, labels=known.labels + 5 * (known.rows == known.rows[0])))
    folds = np.argsort(pool.sampling_design(state.seed).order) % 3
    assert np.array_equal(before == after, folds == folds[known.rows[0]])


@pytest.mark.slow
def test_training_from_round_to_round_sharpens_the_estimate(monkeypatch):
    design, pool = with_module("linear", 3, monkeypatch, epochs=8, learning_rate=0.05)
    design["policy"] = {"rounds": "stretches"}  # so that the two differ only in their training
    afresh = design | {"model": design["model"] | {"fine_tune": False}}
    warm, cold = (simulate(one, pool, trials=20, workers=1) for one in (design, afresh))
    assert warm.summary["width"][0] < 0.8 * cold.summary["width"][0]
    first = warm.trials.iloc[0]
    assert run(design | {"seed": int(first["seed"])}, pool).interval().estimate == first["estimate"]


def test_only_changed_weights_are_stored_and_losses_are_logged(monkeypatch, mlflow):
    run(*with_module("partly_frozen", 3, monkeypatch, epochs=2), store="store")
    campaign = stored_at("store")
    tensors = safetensors.numpy.load(stored(campaign, campaign.state.latest_weights))
    # The random layer is frozen too, but a later round could not make it again.
    assert set(tensors) == {"0.1.weight", "0.1.bias", "1.weight", "1.bias"}
    record.record(campaign.log)
    runs = mlflow.search_runs([mlflow.get_experiment_by_name("campaign").experiment_id])
    parent = next(one for one in runs if one.info.run_name == "campaign").info.run_id
    for key, steps in (("held_out_loss", [2, 3]), ("refit_held_out_loss", [1, 2, 3])):
        assert [point.step for point in mlflow.get_metric_history(parent, key)] == steps
    assert "agree" in compare_with_mlflow(campaign.log)


@pytest.mark.internet
def test_an_encoder_that_memorises_noise_does_not_predict_it():
    model = {"fine_tune": True, "folds": 3, "epochs": 8, "learning_rate": 0.005}
    run(media_design(label=NOISE, model=model, budget=90, batch_size=30), POOL, store="store")
    campaign = stored_at("store")

    def model_from(pool, trained):
        return TunedEncoder(campaign.state.design.model, Bernoulli(), pool.embedded, 0, trained)

    check_that_noise_is_not_predicted(model_from)
    assert len(stored(campaign, campaign.state.latest_weights)) < 600_000  # of 90 MB
    assert set(campaign.state.analysis.losses) == {"held_out_loss", "training_loss"}
    assert "Intervals: 3 checked" in list(audit(campaign))[-1]


@pytest.mark.internet
@pytest.mark.parametrize(
    ("kind", "inputs"),
    [*((kind, {"text": "message"}) for kind in LABELS), ("binary", {"image": "picture"})],
)
def test_the_encoder_itself_learns_and_holds_out_only_what_it_has_not_seen(kind, inputs):
    rows = POOL.iloc[:50].copy()
    write_pictures(rows, "images")
    rows.loc[49, ["message", "picture"]] = ""
    design = media_design(kind, pool=inputs, model={"fine_tune": True, "epochs": 2}, budget=30)
    with pytest.warns(UserWarning, match="m049"):
        Campaign.start(design, rows, store="store")
    state, pool = stored_at("store").state, stored_at("store").pool
    data = pool.model_data(0)
    labels = rows[LABELS[kind]["column"]]
    labels = labels.map(LABELS[kind]["classes"].index) if kind == "categorical" else labels
    labels = labels.to_numpy(float)

    def fitted(count, trained=None):
        model = TunedEncoder(
            state.design.model, data.label_info.likelihood, pool.embedded, 1, trained
        )
        inputs = data.inputs(np.arange(count))
        return model, model.fit(inputs, labels[:count], data.label_info.given.shrunk(inputs))

    first = fitted(24)[0]
    adapters = [t for n, t in safetensors.numpy.load(first.weights()).items() if "lora_B" in n]
    assert adapters and all(tensor.any() for tensor in adapters)
    second, held_out = fitted(36, first.weights())
    assert np.isfinite(held_out.reshape(36, -1)[:, 0]).tolist() == [False] * 24 + [True] * 12
    unseen = data.inputs(np.arange(36, 50))
    predictions = pickle.loads(pickle.dumps(second)).predict(
        unseen, data.label_info.given.shrunk(unseen)
    )
    assert np.isnan(predictions[-1]).all()
    predictions = predictions.argmax(axis=1) if kind == "categorical" else predictions
    assert np.corrcoef(predictions[:-1], labels[36:49])[0, 1] > 0.7

    known = replace(
        requested_rows([], state.label_results)[0], rows=np.arange(24), labels=labels[:24]
    )
    model = fine_tune(state.design, pool, TrainingSet(known, np.arange(0)), 1, Weights())
    assert model.forecaster.weights() == first.weights()  # the same labels and seed
    assert model.forecaster.describe()["fine-tuned encoder"]["share"] > 0
    assert np.isfinite(model.forecast).all()
