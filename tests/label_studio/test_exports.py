"""exports/ holds what Label Studio 1.23.2 wrote in test_round_trip.py, for generated answers."""

import json
from pathlib import Path

import pytest

from tests.helpers import deliver, stored_at
from tests.label_studio.answers import VOTED, assert_read_right
from tests.label_studio.pools import LABELS, design, started

EXPORTS = {path.name: path.read_bytes() for path in Path(__file__).parent.glob("exports/*")}
NAMES = ["export.json", "export.min.json", "export.csv"]


def read(files, labels=VOTED):
    campaign = started(design(labels), "store")
    for name, content in files.items():
        deliver("store", name, content if isinstance(content, bytes) else json.dumps(content))
        campaign.next_round()
    return stored_at("store").state


@pytest.mark.parametrize("name", NAMES)
def test_each_export_is_read_with_its_skips_and_its_annotators(name):
    read({name: EXPORTS[name]})
    assert_read_right("store")


def test_a_csv_export_whose_header_was_restyled_is_read_alike():
    header, _, rows = EXPORTS["export.csv"].partition(b"\n")
    read({"export.csv": header.replace(b"_", b" ").title() + b"\n" + rows})
    assert_read_right("store")


def test_an_answer_counts_once_in_however_many_forms_it_comes():
    stored = {}  # as a target storage writes them, with the annotator's email
    for task in json.loads(EXPORTS["export.json"]):
        for one in task.pop("annotations"):
            user = {"id": one["completed_by"], "email": f"{one['completed_by']}@example.org"}
            stored[str(one["id"])] = one | {"task": task, "completed_by": user}
    read(stored | EXPORTS, VOTED[:2])
    assert_read_right("store")


def test_annotators_who_disagree_are_a_conflict_unless_there_is_a_rule():
    state = read({"export.csv": EXPORTS["export.csv"]}, LABELS)
    assert state.label_results[0].labels == {"a,b": 0, "p7": 0, "p8": 1}
    assert state.label_results[0].conflicts == {"007", "p6"}


def test_an_answer_that_is_changed_after_its_delivery_is_a_conflict():
    changed = EXPORTS["export.csv"].replace(b'"class 24"', b'"class 3"')
    results = read({"first.csv": EXPORTS["export.csv"], "second.csv": changed}).label_results[1]
    assert (results.conflicts, results.labels["p8"]) == ({"p8"}, 29)


def test_neither_a_draft_nor_a_prediction_is_an_answer():
    tasks = json.loads(EXPORTS["export.json"])
    for task in tasks:
        task["drafts"] = task["predictions"] = tasks[0]["annotations"]
    read({"export.json": tasks})
    assert_read_right("store")


def test_a_control_that_the_user_adds_is_a_column_and_one_may_be_renamed_for_its_label():
    records = json.loads(EXPORTS["export.min.json"])
    for record in (record for record in records if record["annotation_id"]):
        record[VOTED[0]["column"]] = record.pop("answer_1")
        record["QC"] = "fail" if record["opal_id"] == "p7" else "pass"
    results = read({"export.json": records}).label_results[0]
    assert (results.labels, results.failed) == ({"007": 1, "a,b": 0, "p8": 1}, {"1E5", "p7"})


def test_a_number_is_in_the_unit_that_its_task_asked_for():
    labels = [label | {"unit": "nM"} if label["column"] == "IC50" else label for label in VOTED]
    results = read({"export.csv": EXPORTS["export.csv"]}, labels).label_results[2]
    assert results.labels == pytest.approx({"007": 400, "a,b": 2000, "p6": 8000, "p7": 1500})


@pytest.mark.parametrize("instead", [{}, {"opal_columns": "answer_1"}], ids=str)
def test_a_task_whose_fields_were_damaged_is_held_and_the_rest_count(instead):
    tasks = json.loads(EXPORTS["export.json"])
    [damaged] = [task for task in tasks if task["data"]["opal_id"] == "p7"]
    del damaged["data"]["opal_columns"]
    damaged["data"] |= instead
    results = read({"export.json": tasks}).label_results[0]
    assert results.labels == {"007": 1, "a,b": 0, "p8": 1}
    assert any("not in that tool's layout" in one.reason for one in results.held)
