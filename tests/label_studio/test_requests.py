import io
import shutil
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import ExifTags, Image

from opal_lib import OpalError
from opal_lib.campaign.audit.replay import audit
from opal_lib.campaign.due import can_move
from opal_lib.config.loading import parse_design
from opal_lib.encoders.images import for_browser
from opal_lib.lab.request.labelling_config import labelling_config
from opal_lib.lab.values.cells import read_cells
from opal_lib.labels.base import Status
from opal_lib.store.local import LocalStore
from opal_lib.store.locations import open_store
from tests.helpers import deliver, stored_at
from tests.label_studio.pools import (
    FILES,
    IDS,
    LABELS,
    LONG_TEXT,
    POOL,
    TEXTS,
    design,
    started,
    tasks_in,
    with_media,
    write_images,
)

YES_OR_NO = [{"column": "spam", "type": "binary"}]


def requests_in(store):
    opened = open_store(store)
    return {entry.key: opened.read(entry.key) for entry in opened.entries("requests/")}


def csv_requests(store):
    files = [data for key, data in requests_in(store).items() if key.endswith(".csv")]
    tables = [pd.read_csv(io.BytesIO(data), dtype=str, keep_default_na=False) for data in files]
    return pd.concat(tables).set_index("id").loc[IDS]


def test_tasks_hold_the_whole_text_and_an_image_that_a_browser_shows(store, encoders):
    pictures = write_images()
    plan = design(YES_OR_NO, prediction="guess", send=["$note <i>"])
    started(with_media(plan, encoders), store)
    tasks, files = tasks_in(store), requests_in(store)
    assert [tasks[name]["opal_text"] for name in IDS] == TEXTS
    assert tasks["007"]["opal_details"] == "id: 007\n$note <i>: QC failed"
    assert tasks["p6"]["opal_details"].endswith("\nThe image is missing.")
    assert tasks["p7"]["opal_details"].endswith("\nThe image is damaged.")

    start = f"{store}/requests/" if store.startswith("s3:") else "/data/local-files/?d="
    urls = (tasks[name]["opal_image"].removeprefix(start) for name in IDS)
    shown = {file: files[f"requests/{url}"] for file, url in zip(FILES, urls, strict=True)}
    assert all(shown[name] == (pictures / name).read_bytes() for name in ("cat.png", "cat.jpg"))
    for name in ("deep.png", "deep.tif", "é #1.bmp", "cmyk.jpg"):
        image = Image.open(io.BytesIO(shown[name]))
        assert (image.format, image.mode, image.size) == ("PNG", "RGB", (64, 48))
        assert np.allclose(np.asarray(image)[0, :, 0], 4 * np.arange(64), atol=8)
    assert shown["gone.png"] == shown["cut.png"]

    written = b"".join(data for key, data in files.items() if "/images/" not in key).decode()
    assert not [word for word in ("guess", "0.123", "0.876", "cat.") if word in written]
    top = [entry.key for entry in open_store(store).top_entries("requests/")]
    assert top == [key for key in files if "/images/" not in key]


@pytest.mark.parametrize("kind", ["PNG", "WEBP"])
def test_an_image_that_a_tag_turns_is_written_upright(kind):
    file, tags = io.BytesIO(), Image.Exif()
    tags[ExifTags.Base.Orientation] = 6
    Image.new("RGB", (64, 48)).save(file, kind, exif=tags)
    shown = Image.open(io.BytesIO(for_browser(file.getvalue())[0]))
    assert (shown.size, dict(shown.getexif())) == ((48, 64), {})


def test_no_task_shows_a_models_output_even_if_it_is_sent():
    pool = POOL.assign(doubt=0.5, said=[0, 1] * 4, rank=range(8), shelf="top")
    plan = design(YES_OR_NO, prediction="guess", uncertainty="doubt", send=list(pool.columns[4:]))
    plan["estimand"] = [{"kind": "accuracy", "predicted": "said"}, {"kind": "auc", "score": "rank"}]
    started(plan, "store", pool)
    details = {name: data["opal_details"] for name, data in tasks_in("store").items()}
    assert details == {name: f"id: {name}\nshelf: top" for name in IDS}


def test_the_csv_request_is_enough_to_label_from_and_the_audit_needs_no_image(encoders, tmp_path):
    pictures, own = write_images(), shutil.copytree(encoders, tmp_path / "encoders")
    campaign = started(with_media(design(YES_OR_NO, {"label_studio": False}), own), "store")
    assert list(requests_in("store")) == ["requests/round-001.csv", "requests/round-002.csv"]
    request = csv_requests("store")
    assert request.columns.tolist() == ["text", "file", "spam"]
    assert request["text"].tolist() == [*TEXTS[:-1], "'=1+1"]
    assert request["file"].tolist() == FILES
    assert LONG_TEXT in campaign.next_round()["text"].tolist()

    deliver("store", "filled.csv", request.assign(spam=["yes", "no"] * 4).to_csv())
    assert campaign.next_round() is None
    assert stored_at("store").state.label_results[0].labels == dict(
        zip(IDS, [1, 0] * 4, strict=True)
    )
    shutil.rmtree(pictures), shutil.rmtree(own)
    assert "requests repeat" in " ".join(audit(stored_at("store")))


def test_the_columns_to_send_take_the_place_of_the_text(encoders):
    started(with_media(design(YES_OR_NO, send=["id"]), encoders, ["text"]), "store")
    assert csv_requests("store").columns.tolist() == ["spam"]
    assert tasks_in("store")["007"]["opal_text"] == TEXTS[0]


def test_the_items_own_text_is_no_verdict_on_its_label(encoders):
    plan = with_media(design(YES_OR_NO), encoders, ["text"])
    plan["pool"]["text"] = "review"
    campaign = started(plan, "store", POOL.rename(columns={"text": "review"}))
    campaign.add_labels(campaign.next_round().assign(spam="yes"))
    assert stored_at("store").state.label_results[0].labels == dict.fromkeys(IDS, 1)


def test_the_key_can_be_set_while_a_round_is_open(store):
    campaign = started(design(YES_OR_NO, {"label_studio": False}), store)
    before = requests_in(store)
    campaign.add_labels({"007": 1})
    campaign.next_round()
    assert not can_move(stored_at(store).log)
    type(campaign).start(design(YES_OR_NO), store=store)
    assert can_move(stored_at(store).log)
    started(design(YES_OR_NO), store)
    assert not can_move(stored_at(store).log)
    assert sorted(tasks_in(store)) == IDS[1:]
    assert before.items() < requests_in(store).items()


def test_a_run_that_is_killed_at_any_write_is_completed_by_the_next(encoders, monkeypatch):
    write_images()
    plan = with_media(design(YES_OR_NO), encoders, ["image"])
    campaign = started(plan, "store")
    whole, create, left = requests_in("store"), LocalStore.create, []

    def create_until_killed(self, key, data):
        if not (left and left.pop()):
            raise KeyboardInterrupt
        return create(self, key, data)

    for writes in range(len(whole)):
        shutil.rmtree("store/requests")
        left[:] = [True] * writes
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(LocalStore, "create", create_until_killed)
            campaign.next_round()
        urls = (data["opal_image"].partition("=")[2] for data in tasks_in("store").values())
        assert all(Path("store/requests", url).exists() for url in urls)
        assert can_move(stored_at("store").log)
        campaign.next_round()
        assert requests_in("store") == whole
    entries = open_store("store").entries("")
    campaign.next_round()
    assert open_store("store").entries("") == entries


def test_no_tasks_are_written_while_all_the_images_are_gone(encoders):
    pictures, plan = write_images(), with_media(design(YES_OR_NO), encoders, ["image"])
    started(plan | {"lab": plan["lab"] | {"label_studio": False}}, "store")
    moved = pictures.rename("moved")
    pictures.mkdir()
    with pytest.raises(OpalError, match=r"No image of round 1 .* correct pool\.image_root"):
        started(plan, "store")
    assert not tasks_in("store")
    plan["pool"]["image_root"] = str(moved.resolve())
    started(plan, "store")
    assert sum("The image" in data["opal_details"] for data in tasks_in("store").values()) == 2


def test_the_config_asks_for_every_label_and_uses_only_fields_that_the_tasks_have():
    started(design(), "store")
    first, second = (Path(f"store/requests/round-00{k}.config.xml").read_bytes() for k in (1, 2))
    view, task = ElementTree.fromstring(first), tasks_in("store")["007"]
    assert first == second
    assert [tag.tag for tag in view if tag.get("toName")] == ["Choices"] * 2 + ["TextArea"] * 2
    shown = [task[tag.get("value").removeprefix("$")] for tag in view if tag.get("value")]
    assert shown[:3] == ["id: 007", LABELS[0]["column"], LABELS[1]["column"]]
    assert shown[3] == 'IC50: type a number in uM, or "failed" if it cannot be labelled'


def meanings_of_choices(label):
    parsed = parse_design(design([{"column": "y"} | label]))
    choices = list(ElementTree.fromstring(labelling_config(parsed)).iter("Choice"))
    assert not [one for one in choices if "$" in one.get("value").replace("$\u2060", "")]
    readings = read_cells([one.get("alias", one.get("value")) for one in choices], parsed.labels[0])
    return [one.label if one.status is Status.VALUE else one.status for one in readings]


@pytest.mark.parametrize(
    "words",
    [
        {},
        {"positive": ["spam"], "negative": ["ham"]},
        {"positive": [0], "negative": [1]},
        {"positive": ["failed"], "negative": ["passed"]},
        {"words": {"yes": 0, "no": "failed"}},
    ],
    ids=str,
)
def test_the_choices_of_a_binary_label_mean_what_they_should(words):
    assert meanings_of_choices({"type": "binary"} | words) == [1, 0, Status.FAILED]


@settings(max_examples=25)
@given(
    st.lists(
        st.text("ab$<>&\"'{}五", min_size=1, max_size=6) | st.sampled_from(["failed", "invalid"]),
        min_size=2,
        max_size=30,
        unique=True,
    )
)
def test_any_classes_survive_the_config(classes):
    meanings = meanings_of_choices({"type": "categorical", "classes": classes})
    assert meanings == [*range(len(classes)), Status.FAILED]
