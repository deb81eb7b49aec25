import numpy as np
import pandas as pd
import pytest
import safetensors.numpy
import torch

from benchmarks.pools import generated_pool
from opal_lib import Campaign
from opal_lib.store import artifacts
from tests.helpers import POOL, design, finish, run, stored_at, write_campaign

MEAN = {"kind": "mean"}
FEATURES = {"prediction": None, "features": ["x", "z", "hidden"]}


def squared_error(campaign, pool, truth):
    rows = campaign.table().merge(pool, on="id")
    return np.mean((rows["prediction"] - rows[truth]) ** 2) / rows[truth].var()


@pytest.mark.parametrize("label", ["binary", "continuous"])
@pytest.mark.parametrize("kind", ["auto", "torch", "sklearn"])
def test_each_kind_of_model_learns_from_untidy_features(kind, label):
    pool = generated_pool(1000, 2)
    pool["z"] = pool["z"].mask(pool.index % 10 == 0)
    pool["site"] = pool["site"].mask(pool.index % 7 == 0)
    features = FEATURES | {"features": ["x", "z", "hidden", "site"]}
    settings = design(label, MEAN, budget=300, batch_size=150, pool=features, model={"kind": kind})
    assert squared_error(run(settings, pool), pool, f"{label}_good") < 0.3


def test_a_prediction_column_is_recalibrated():
    pool = generated_pool(1000, 2)
    pool["binary_good"] = 1 - (truth := pool["binary_good"].copy())
    campaign = run(design(budget=300, batch_size=100), pool)
    assert squared_error(campaign, pool.assign(truth=truth), "truth") < 0.15


@pytest.mark.parametrize(("rounds", "prefix"), [("stretches", ""), ("cumulative", "fold_2/")])
def test_torch_weights_are_saved_and_change_every_round(tmp_path, rounds, prefix):
    run(design(pool=FEATURES, model={"kind": "torch"}, policy={"rounds": rounds}), store=tmp_path)
    stored = stored_at(tmp_path)
    saved = [
        safetensors.numpy.load(artifacts.load(stored.store, r.drawn.weights))
        for r in stored.state.rounds
    ]
    assert not saved[0]["shortcut"].any()
    # Once there are labels, a cumulative round has a model for each fold.
    second, third = (weights[f"{prefix}shortcut"] for weights in saved[1:3])
    assert second.any()
    assert not np.array_equal(second, third)


def test_a_users_module_starts_from_its_weights_and_carries_on_each_round(tmp_path):
    (tmp_path / "own_network.py").write_text(
        "import torch\n\ndef build(n):\n    return torch.nn.Linear(n, 1)\n"
    )
    torch.save(
        {"weight": torch.tensor([[1.2, 0.6, 1.2]]), "bias": torch.tensor([3.0])}, tmp_path / "w.pt"
    )
    model = {
        "kind": "torch",
        "module": "own_network:build",
        "weights": "w.pt",
        "learning_rate": 0.01,
    }
    path = write_campaign(tmp_path, design("continuous", MEAN, pool=FEATURES, model=model))
    campaign = finish(Campaign.from_file(path, store="store"), "continuous")
    stored = stored_at("store")
    biases = [
        safetensors.numpy.load(artifacts.load(stored.store, r.drawn.weights))["bias"][0]
        for r in stored.state.rounds[1:]
    ]
    assert stored.state.rounds[0].drawn.weights is None  # nothing had changed yet
    assert biases[1] < biases[0] - 0.2 < 3 - 0.4
    first = campaign.table().merge(POOL, on="id").query("round == 1")
    expected = 1.2 * first["x"] + 0.6 * first["z"] + 1.2 * first["hidden"] + 3
    assert first["draw_prediction"].to_numpy() == pytest.approx(expected, abs=1e-4)


def test_smiles_give_features_and_an_unparsable_one_is_named():
    smiles = [
        f"{'C' * (1 + k % 20)}{('O', 'N', 'Cl', 'c1ccccc1')[k // 20 % 4]}" for k in range(160)
    ]
    pool = pd.DataFrame({"id": [f"m{k}" for k in range(160)], "smiles": smiles})
    pool["continuous"] = pool["smiles"].str.count("C") + 5.0 * pool["smiles"].str.contains("c1")
    pool.loc[3, "smiles"] = "C1CC("
    settings = design("continuous", MEAN, model={}, pool={"prediction": None, "smiles": "smiles"})
    with pytest.warns(UserWarning, match=r"m3: C1CC\("):
        campaign = run(settings, pool)
    assert len(campaign.table()) == 160
    assert squared_error(campaign, pool, "continuous") < 0.1
