"""A later release may read files and compute intervals otherwise. Stored campaigns still pass."""

import json
import shutil
from dataclasses import fields, replace
from pathlib import Path

import pandas as pd
import pytest

from opal_lib import Campaign, OpalError
from opal_lib.campaign.audit import labels, replay
from opal_lib.campaign.start import starting
from opal_lib.columns import cell_words
from opal_lib.events import log, reader_version
from opal_lib.inference.interval_method import IntervalMethod, todays_method
from opal_lib.lab.reader import Reader
from opal_lib.store import artifacts
from tests.helpers import POOL, ROOT, deliver, design, finish, run, stored_at
from tests.opal_lib.campaign.forging import forge

FILE = "id,IC50,Unit,Dose\nC1,1.5,uM,7\nC2,no result yet,uM,7\nC3,2500,nM,7\nC4,4,uM,7\n"


def warnings_of_audit():
    return [line for line in replay.audit(stored_at("store")) if line.startswith("Warning")]


def started():
    settings = {"budget": 4, "batch_size": 4, "estimand": {"kind": "mean"}}
    settings["label"] = {"column": "IC50", "type": "continuous", "unit": "uM"}
    campaign = Campaign.start(
        settings, pd.DataFrame({"id": ["C1", "C2", "C3", "C4"]}), store="store"
    )
    campaign.next_round()
    return campaign


@pytest.fixture
def campaign(isolated):
    campaign = started()
    deliver("store", "a.csv", FILE)
    campaign.next_round()
    return campaign


@pytest.fixture
def later_reader(campaign, monkeypatch):
    """It knows one more word for a failed assay."""
    monkeypatch.setattr(cell_words, "FAILED", cell_words.FAILED | {"no result yet"})
    for module in (labels, log):
        monkeypatch.setattr(module, "reader_version", lambda: "later")


def test_the_version_changes_with_the_readers_source(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "opal_lib" / "lab", tmp_path / "lab")
    monkeypatch.setattr(reader_version, "__file__", str(tmp_path / "events" / "any.py"))
    before = reader_version.reader_version.__wrapped__()
    with open(tmp_path / "lab" / "values" / "cells.py", "a") as file:
        file.write("\n_FAILED_WORDS.add('no data')\n")
    assert reader_version.reader_version.__wrapped__() != before


@pytest.mark.usefixtures("later_reader")
def test_a_new_word_is_a_warning_until_the_row_is_answered(campaign):
    (warning,) = warnings_of_audit()
    assert "a.csv, row 3: C2 was held, but today's reader would read failed" in warning
    deliver("store", "b.csv", "id,IC50\nC2,3\n")
    campaign.next_round()
    assert warnings_of_audit() == []
    assert campaign.interval().estimate == pytest.approx((1.5 + 3 + 2.5 + 4) / 4)


@pytest.mark.parametrize("how", ["withdrawal", "settings"])
def test_files_that_the_earlier_reader_read_anew_pass_too(how, campaign, request):
    deliver("store", "b.csv", "id,IC50\nC1,9\n")
    if how == "withdrawal":
        campaign.withdraw("b.csv", "it was another assay's")
    else:
        keys = stored_at("store").state.design.settings(exclude_defaults=True)
        keys["label"][0] |= {"type": "continuous", "replicates": "mean"}
        Campaign.start(keys, store="store").next_round()
    request.getfixturevalue("later_reader")
    assert ["C2 was held" in line for line in warnings_of_audit()] == [True]


def set_label(data, value, row_id="C4"):
    delivery = data["readings"][0]["delivery"]
    delivery["accepted"][row_id], delivery["seen"][row_id] = value, [[value, value]]


def edit_receipt(data, old, new):
    store = stored_at("store").store
    text = artifacts.load(store, data["receipts"]).decode()
    assert old in text
    data["receipts"] = artifacts.save(
        store, "inbox/receipts", "json", text.replace(old, new).encode()
    )


def the_label_alone(data):
    data["readings"][0]["delivery"]["accepted"]["C4"] = 5.0


def with_its_result(data):
    set_label(data, 5.0)


def with_its_receipt(data):
    set_label(data, 5.0)
    edit_receipt(data, "C4,4,", "C4,5,")


def from_another_column(data):
    set_label(data, 7.0)
    edit_receipt(data, "C4,4,", "C4,7,")


def without_its_receipt(data):
    set_label(data, 5.0)
    data["readings"][0]["receipt"] = None


def unconverted(data):
    set_label(data, 250.0, "C3")


def with_more_replicates(data):
    data["readings"][0]["delivery"]["seen"]["C4"] *= 5


def dropped(data):
    delivery = data["readings"][0]["delivery"]
    del delivery["accepted"]["C4"], delivery["seen"]["C4"]


def made_a_failure(data):
    dropped(data)
    data["readings"][0]["delivery"]["failed"].append("C4")
    data["readings"][0]["delivery"]["seen"]["C4"] = [[None, None]]


@pytest.mark.usefixtures("later_reader")
@pytest.mark.parametrize(
    "change",
    [
        *(the_label_alone, with_its_result, with_its_receipt, from_another_column),
        *(without_its_receipt, unconverted, dropped, made_a_failure, with_more_replicates),
    ],
)
def test_a_forged_result_of_an_earlier_reader_is_still_caught(change):
    forge("results_read", change)
    with pytest.raises(OpalError, match=r"a\.csv: (accepted )?'C[34]' as"):
        warnings_of_audit()


@pytest.mark.usefixtures("campaign")
def test_todays_reader_must_repeat_how_it_read_the_file():
    forge("results_read", lambda data: data["readings"][0]["delivery"]["layouts"][0].update(id="x"))
    with pytest.raises(OpalError, match=r"layouts\[0\]\.id"):
        warnings_of_audit()


@pytest.mark.usefixtures("campaign")
def test_results_cannot_do_without_their_file():
    def alter(data):
        set_label(data, 5.0)
        data["readings"][0]["copy"] = None

    forge("results_read", alter)
    with pytest.raises(OpalError, match=r"no copy of inbox/a\.csv"):
        warnings_of_audit()


@pytest.mark.usefixtures("later_reader")
def test_another_endpoint_or_unit_than_todays_is_pointed_out():
    forge("results_read", lambda d: d["readings"][0]["delivery"]["conventions"].update(unit="nM"))
    assert "a.csv: its unit is stored as 'nM'" in warnings_of_audit()[-1]


@pytest.mark.parametrize(
    ("row", "cell", "warning"),
    [("C1,1.5e3", "1.5e3", "would read 1500"), ("C1-b,1.5", "1.5", "is not found today")],
)
def test_an_earlier_reader_may_have_taken_a_number_or_an_id_otherwise(row, cell, warning):
    campaign, check_file = started(), Reader.check_file
    deliver("store", "a.csv", f"id,IC50\n{row}\n")
    with pytest.MonkeyPatch.context() as earlier:
        as_read = b"id,IC50\nC1,1.5\n"
        earlier.setattr(Reader, "check_file", lambda self, key, _: check_file(self, key, as_read))
        earlier.setattr(log, "reader_version", lambda: "earlier")
        campaign.next_round()
    forge("results_read", lambda data: edit_receipt(data, "C1,1.5,", f"C1,{cell},"))
    (found,) = warnings_of_audit()
    assert "C1 is stored as 1.5, but" in found
    assert warning in found


def with_other_constants(name):
    method = todays_method(name)
    numbers = (field.name for field in fields(IntervalMethod) if field.name != "name")
    return replace(method, **{name: 2 * getattr(method, name) for name in numbers})


@pytest.fixture
def later_constants(monkeypatch):
    for module in (starting, replay):
        monkeypatch.setattr(module, "todays_method", with_other_constants)


def test_a_campaign_keeps_its_constants_when_a_release_changes_them(request):
    expected = run(design()).interval()
    campaign = Campaign.start(design(), POOL, store="store")
    request.getfixturevalue("later_constants")
    assert run(design()).interval().lower != expected.lower
    assert finish(campaign).interval() == expected
    (warning,) = warnings_of_audit()
    assert "wilson_share = 0.75 (today 1.5)" in warning


@pytest.mark.usefixtures("later_constants")
@pytest.mark.parametrize("format", [1, 2])
def test_older_formats_keep_theirs_too(format):
    shutil.copytree(
        ROOT / "tests/fixtures" / f"format-{format}" / "finished", ".", dirs_exist_ok=True
    )
    assert warnings_of_audit() == []
    assert (
        Campaign.open("store").interval().lower
        == json.loads(Path("status.json").read_text())["lower"]
    )


def test_a_forged_constant_does_not_repeat():
    run(design(), store="store")
    forge("started", lambda data: data["interval_method"].update(unseen_error_share=0.01))
    with pytest.raises(OpalError, match="the interval after round 1"):
        warnings_of_audit()
