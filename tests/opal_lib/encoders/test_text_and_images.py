"""Campaigns on text and images, with the real default encoders, which are downloaded once."""

import hashlib
import json
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
import torch
import transformers

from opal_cli.init.command import init
from opal_lib import Campaign, OpalError, simulate
from opal_lib.campaign.audit.replay import audit
from opal_lib.encoders.pretrained import choosing, networks, shards
from opal_lib.encoders.pretrained.files import encoder_folder
from tests.helpers import finish, run, stored_at
from tests.media_pools import CLASSES, LABELS, media_design, media_pool, write_pictures

pytestmark = pytest.mark.internet
POOL = media_pool(240)


@pytest.fixture
def encoded(monkeypatch):
    """Every item that goes through an encoder's shards."""
    items, embed = [], shards._embed_shard

    def counted(record, shard):
        result = embed(record, shard)
        items.extend(shard[1])
        return result

    monkeypatch.setattr(shards, "_embed_shard", counted)
    return items


@pytest.fixture
def local_encoder():
    return shutil.copytree(encoder_folder(choosing.ENGLISH)[0], Path("encoder").resolve())


def width(campaign):
    return campaign.interval().pool_upper - campaign.interval().pool_lower


@pytest.mark.parametrize("kind", LABELS)
def test_text_alone_narrows_the_interval_for_every_label_kind(kind):
    with_text, without = (
        run(media_design(kind, pool=p, budget=120, batch_size=60), POOL)
        for p in ({"text": "message"}, {})
    )
    truth = POOL["level" if kind == "continuous" else "is_money"].mean()
    # However good the predictions, so few labels cannot rule out a few gross errors.
    assert width(with_text) < width(without)
    predicted, column = with_text.table()["prediction"], POOL[LABELS[kind]["column"]]
    if kind == "categorical":
        assert (predicted == column).mean() > 0.9
    else:
        assert ((predicted - column) ** 2).mean() < 0.2 * column.var()
    assert with_text.interval().estimate == pytest.approx(truth, abs=width(with_text))


def test_embeddings_are_those_that_the_library_gives():
    texts, folder = (
        ["My card is lost", "A much longer message, about a pizza"],
        encoder_folder(choosing.ENGLISH)[0],
    )
    model = transformers.AutoModel.from_pretrained(folder)
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder)
    with torch.no_grad():
        plain = [model(**tokenizer(t, return_tensors="pt"))[0][0].mean(dim=0) for t in texts]
    ours = networks.load_network(choosing.text_encoder(choosing.ENGLISH)).embed(texts)
    assert ours == pytest.approx(
        torch.nn.functional.normalize(torch.stack(plain)).numpy(), abs=1e-5
    )


def test_images_work_alone_and_unusable_rows_stay_in():
    # With fewer labels, the allowance for an unseen error would set the width, and not the model.
    pool, sizes = POOL.copy(), {"budget": 120, "batch_size": 60}
    write_pictures(pool, "images")
    Path("images/m001.png").unlink()
    Path("images/m002.png").write_bytes(b"not an image")
    pool.loc[3:4, "picture"] = ["../m003.png", None]
    with pytest.warns(UserWarning) as caught:
        campaign = run(media_design(pool={"image": "picture"}, **sizes), pool, store="store")
    assert any("the image is missing: 'm001'" in str(note.message) for note in caught)
    problems = campaign.table()["image_problem"]
    assert [text.split()[1] for text in problems[1:5]] == ["missing", "damaged,", "outside", "no"]
    assert (len(problems), (problems != "").sum()) == (240, 4)
    assert width(campaign) < 0.8 * width(run(media_design(pool={}, **sizes), pool))
    shutil.rmtree("images")
    assert "Intervals: 2 checked" in list(audit(stored_at("store")))[-1]


def test_text_and_images_join_features_predictions_and_pilot_data():
    pool = POOL.iloc[:70].assign(guess=0.3 + 0.3 * POOL["noise"])
    write_pictures(pool, "images")
    inputs = {"text": "message", "image": "picture", "features": ["noise"], "prediction": "guess"}
    design = media_design(pool=inputs, budget=20, batch_size=10)
    run(design, pool.iloc[:45], pilot=pool.iloc[45:], store="store")
    assert stored_at("store").state.rounds[0].drawn.model["embedding kernel"]["share"] > 0.5


def test_empty_and_long_texts_are_reported_by_row():
    pool = POOL.iloc[:80].copy()
    pool.loc[:3, "message"] = ["", None, "   ", "the card " * 50_000]
    with pytest.warns(UserWarning) as caught:
        campaign = run(media_design(), pool)
    notes = " ".join(str(note.message) for note in caught)
    assert "is empty: 'm000', 'm001', 'm002'" in notes
    assert "only its beginning is read: 'm003'" in notes
    assert campaign.status()["pool_rows"] == 80
    with pytest.raises(OpalError, match="'message' is empty on every row"):
        Campaign.start(media_design(), pool.assign(message=""))


def test_encoding_resumes_after_a_stop_and_is_shared_by_all_trials(encoded, monkeypatch, capsys):
    counted, distinct = shards._embed_shard, POOL["message"].nunique()

    def stopped_after_one_shard(record, shard):
        if encoded:
            raise KeyboardInterrupt
        return counted(record, shard)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(shards, "_embed_shard", stopped_after_one_shard)
        Campaign.start(media_design(), POOL)
    assert 0 < len(encoded) < distinct
    simulate(media_design(), POOL, trials=3, workers=1)
    assert sorted(encoded) == sorted(set(POOL["message"]))
    assert f"{distinct} of {distinct}" in capsys.readouterr().err


def test_rows_that_arrive_later_are_encoded_alone(encoded):
    design = media_design(pool={"text": "message", "expected_rows": 240})
    campaign = Campaign.start(design, POOL.iloc[:120], store="store")
    encoded.clear()
    campaign.add_rows(POOL.iloc[120:])
    assert set(encoded) == set(POOL["message"][120:])
    finish(campaign, "is_money", POOL)
    assert any(line.startswith("Embeddings") for line in audit(stored_at("store")))


def test_the_ledger_names_the_encoder_and_the_audit_needs_none():
    run(media_design(), POOL, store="store")
    started = json.loads(Path("store/ledger/000001.json").read_bytes())["data"]["embedded"]
    folder, revision = encoder_folder(choosing.ENGLISH)
    weights = hashlib.sha256((folder / "model.safetensors").read_bytes()).hexdigest()
    assert started["encoders"][0]["revision"] == revision
    assert started["encoders"][0]["weights_sha256"] == weights
    code = (
        "import sys; sys.modules.update(transformers=None, huggingface_hub=None, torch=None)\n"
        "from opal_lib.campaign.audit.replay import audit\n"
        "from opal_lib.campaign.stored import StoredCampaign\n"
        "from opal_lib.store.locations import open_store\n"
        "print(*audit(StoredCampaign(open_store('store'))))"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert weights[:12] in printed
    assert "Intervals: 2 checked" in printed


def test_a_local_folder_gives_what_its_name_gives(local_encoder):
    by_folder = run(media_design(model={"encoder": str(local_encoder)}), POOL.iloc[:80])
    assert by_folder.interval() == run(media_design(), POOL.iloc[:80]).interval()


def pickled_only(folder):
    (folder / "model.safetensors").rename(folder / "pytorch_model.bin")


def with_remote_code(folder):
    (folder / "own.py").write_text("open('code-ran', 'w')")
    classes = {"AutoConfig": "own.Config", "AutoModel": "own.Model"}
    (folder / "config.json").write_text(json.dumps({"model_type": "own", "auto_map": classes}))


def cut_short(folder):
    (folder / "model.safetensors").write_bytes((folder / "model.safetensors").read_bytes()[:999])


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (pickled_only, "has no model.safetensors"),
        (with_remote_code, "code of its own"),
        (cut_short, "does not work for pool.text"),
        (shutil.rmtree, "does not exist. Copy the encoder there"),
    ],
)
def test_an_unsafe_or_damaged_encoder_is_refused(local_encoder, spoil, message):
    spoil(local_encoder)
    with pytest.raises(OpalError, match=message):
        Campaign.start(media_design(model={"encoder": str(local_encoder)}), POOL)
    assert not Path("code-ran").exists()


def test_an_encoder_that_cannot_be_had_names_the_fix(monkeypatch):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    with pytest.raises(OpalError, match="hf download example/absent --local-dir"):
        Campaign.start(media_design(model={"encoder": "example/absent"}), POOL)


def test_a_text_encoder_is_refused_for_images():
    write_pictures(POOL.iloc[:70], "images")
    design = media_design(pool={"image": "picture"}, model={"encoder": choosing.ENGLISH})
    with pytest.raises(OpalError, match=r"does not work for pool\.image"):
        Campaign.start(design, POOL.iloc[:70])


def test_init_finds_the_text_and_the_images():
    phrases = np.array([f"all about some {name}" for name in CLASSES])[POOL.index % 3]
    POOL[["id", "message", "picture", "is_money"]].assign(kind=phrases).to_csv("p.csv", index=False)
    write_pictures(POOL.iloc[:3], "images")
    init("p.csv", label=["is_money"])
    pool = tomllib.loads(Path("p.toml").read_text("utf-8"))["pool"]
    assert (pool["text"], pool["image"], pool["features"]) == ("message", "picture", ["kind"])
    assert pool["send"] == ["message", "picture"]
