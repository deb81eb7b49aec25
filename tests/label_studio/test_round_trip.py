"""Requests go into a real Label Studio, and its exports into the inbox: make test-label-studio."""

import io
import os
import shutil
from pathlib import Path

import pytest
from PIL import Image

from opal_lib import Campaign
from opal_lib.campaign.audit.replay import audit
from opal_lib.store.locations import open_store
from tests.helpers import POOL, answers, deliver, design, run, stored_at
from tests.label_studio import pools
from tests.label_studio.answers import SKIPPED, SUBMITTED, VOTED, assert_read_right
from tests.label_studio.server import FORMATS, Account, label_studio

PROGRAM = os.environ.get("TEST_LABEL_STUDIO")
pytestmark = [
    pytest.mark.servers,
    pytest.mark.skipif(not PROGRAM, reason="run by make test-label-studio"),
]


@pytest.fixture(scope="module")
def served_folder(tmp_path_factory):
    """The one local store whose requests Label Studio may serve."""
    return tmp_path_factory.mktemp("served") / "store"


@pytest.fixture(scope="module")
def people(tmp_path_factory, served_folder, moto_url):
    home = tmp_path_factory.mktemp("label-studio")
    with label_studio(PROGRAM, home, served_folder / "requests", moto_url) as url:
        yield [Account(url, name) for name in ("ann", "bo", "cy")]


def import_rounds(person, project, store, numbers):
    for name in (f"round-{number:03d}.tasks.json" for number in numbers):
        person.upload(project, name, open_store(store).read(f"requests/{name}"))


def annotate(people, project, config):
    tasks = people[0].tasks(project)
    for who, name, chosen in SKIPPED:
        people[who].skip(tasks[name], config, chosen)
    for who, name, chosen in SUBMITTED:
        people[who].submit(tasks[name], config, chosen)


def test_a_panel_on_texts_and_images(store, served_folder, people, encoders):
    store, owner = store if store.startswith("s3:") else str(served_folder), people[0]
    pools.write_images()
    plan = pools.with_media(pools.design(VOTED, send=["$note <i>"]), encoders)
    campaign = pools.started(plan, store)
    config = open_store(store).read("requests/round-001.config.xml")
    project = owner.create_project(config)
    owner.connect_images(project, store)
    import_rounds(owner, project, store, [1, 2])

    tasks = owner.tasks(project)
    assert [tasks[name]["data"]["opal_text"] for name in pools.IDS] == pools.TEXTS
    for name, task in tasks.items():
        assert not task["predictions"]
        image = people[1].request("GET", task["data"]["opal_image"], follow_redirects=True)
        size = (640, 120) if name in ("p6", "p7") else (64, 48)
        assert Image.open(io.BytesIO(image.content)).size == size

    annotate(people, project, config)
    for kind, suffix in FORMATS.items():
        for every_task in (False, True):
            data = owner.export(project, kind, every_task)
            Path(f"export.{suffix}").write_bytes(data)  # the source of exports/
            pools.started(pools.design(VOTED), "alone")
            deliver("alone", f"export.{suffix}", data)
            Campaign.open("alone").next_round()
            assert_read_right("alone")
            shutil.rmtree("alone")
        deliver(store, f"export.{suffix}", data)
        campaign.next_round()
        assert_read_right(store)

    people[2].submit(tasks["p6"], config, ["no", "1", "8", "1"])
    for name in ("café", "p5"):
        people[2].submit(tasks[name], config, ["yes", "class 0", "4", "20"])
    [typo] = owner.tasks(project)["p8"]["annotations"]
    people[2].update(typo, config, ["yes", "class 24", "3", "10.5"])
    for suffix in FORMATS.values():
        deliver(store, f"export.{suffix}", owner.export(project, "JSON"))
    assert campaign.next_round() is None
    state = stored_at(store).state
    assert (state.label_results[0].labels["p6"], state.label_results[2].labels["p8"]) == (0, 3)
    assert not state.held
    assert "requests repeat" in " ".join(audit(stored_at(store)))


def test_a_target_storage_fills_the_inbox_by_itself(bucket, people):
    store, owner = f"{bucket}/campaign", people[0]
    campaign = pools.started(pools.design(VOTED[:2]), store)
    config = open_store(store).read("requests/round-001.config.xml")
    project = owner.create_project(config)
    owner.connect_inbox(project, store)
    import_rounds(owner, project, store, [1, 2])
    annotate(people, project, config)
    campaign.next_round()
    assert_read_right(store)
    deliver(store, "export.csv", owner.export(project, "CSV"))
    campaign.next_round()
    assert_read_right(store)


@pytest.mark.parametrize(
    ("label", "kind"), [("binary", "CSV"), ("binary", "JSON_MIN"), ("continuous", "JSON")]
)
def test_a_whole_campaign_gives_the_interval_that_its_labels_give_directly(people, label, kind):
    plan = design(label, {"kind": "mean"}, budget=24, batch_size=12, lab={"label_studio": True})
    campaign, owner, project = Campaign.start(plan, POOL, store="store"), people[0], None
    while (request := campaign.next_round()) is not None:
        [round_] = stored_at("store").state.open_rounds
        config = open_store("store").read(round_.config_key)
        project = project or owner.create_project(config)
        import_rounds(owner, project, "store", [round_.number])
        tasks = owner.tasks(project)
        for name, value in answers(request["id"], label).items():
            typed = ["no", "yes"][int(value)] if label == "binary" else repr(value)
            owner.submit(tasks[name], config, [typed])
        deliver("store", f"export-{round_.number}", owner.export(project, kind))
        campaign.next_round()
        assert not stored_at("store").state.outstanding(round_)
    assert campaign.interval() == run(plan).interval()
