import json
import random

import pandas as pd
import pytest

from opal_lib.tables.reader import block_of_frame
from opal_lib.tables.table import UnreadableTable, Wanted
from tests.opal_lib.tables.table_files import WANTED, block, columns, contents, pairs, pool

ITEMS = [{"id": "a", "y": ["yes"]}, {"id": "b", "y": ["no", "yes"]}, {"id": "c", "y": []}]
ANSWERS = [("a", "yes"), ("a", "no")]


def lines(*records):
    return "|".join(map(json.dumps, records))


def cells(data, name):
    (column,) = block(data).find(name, WANTED)
    return column.cells


@pytest.mark.parametrize(
    "text",
    [
        json.dumps(ITEMS),
        json.dumps(ITEMS, indent=2),
        json.dumps({"count": 3, "rows": ITEMS, "predictions": [{"id": "a", "y": "no"}]}),
        json.dumps({"page": {"rows": ITEMS}}, indent=1),
        json.dumps([{"item": {"id": r["id"]}, "result": [{"y": r["y"]}]} for r in ITEMS]),
        pd.DataFrame(ITEMS).to_json(),
        lines(*ITEMS),
        f"```json|{json.dumps(ITEMS)}|```",
        f"// exported today|{lines(*ITEMS)}",
    ],
)
def test_json_in_its_usual_shapes(text):
    assert pairs(text) == [("a", "yes"), ("b", '["no", "yes"]'), ("c", None)]
    assert columns(pool(text, "id")) == {"id": ["a", "b", "c"]}


def test_nested_fields_have_dotted_names_and_a_wrapper_gives_titles():
    text = json.dumps({"unit": "nM", "rows": [{"id": "a", "fit": {"y": 2, "sd": 1}}]})
    found = block(text, Wanted(["id", "fit.y"]))
    assert (found.names, found.titles) == (["id", "fit.y", "fit.sd"], ["unit: nM"])


def test_a_json_array_may_be_one_very_long_line():
    assert len(block(json.dumps([{"id": k, "y": "x" * 999} for k in range(2100)])).lines) == 2100


def test_a_broken_record_costs_only_its_own_line():
    found = block('{"id": "a", "y": |{"ID": "b", "y": 2}|{"y": 3}|[4]|{"id": "e", "y": 5}')
    assert (found.lines, [bad.line for bad in found.bad_rows]) == ([2, 5], [1, 3, 4])


def test_an_array_that_was_cut_short_is_refused():
    with pytest.raises(UnreadableTable, match=r"is not whole JSON \(line 1"):
        block(json.dumps(ITEMS)[:-9])


@pytest.mark.parametrize(
    "record",
    [
        {"id": "a", "prediction": {"y": 1}},
        {"id": "a", "model": {"output": {"y": 1}}},
        {"id": "a", "first": {"y": 1}, "second": {"y": 0}},
        {"id": "a", "y.suggestion": 1, "z.responses": [1]},
        {"id": "a", "fields": {}, "suggestions": {"y": {"value": 1}}, "responses": {}},
        {"id": "a", "meta": {"y": 1}, "answer": "accept"},
        {"data": {"id": "a", "y": 1}, "annotations": [{"result": []}]},
        {"Input.id": "a", "Input.y": 1, "Answer.z": 0},
    ],
)
def test_what_no_annotator_answered_is_never_the_label(record):
    with pytest.raises(UnreadableTable, match=r"has no (column 'y'|records)"):
        block(json.dumps([record]))


def annotation(value, kind="choices", **more):
    result = {"from_name": "y", "to_name": "text", "type": kind, "value": {kind: value}}
    return {"id": 7, "completed_by": 1, "result": [result], "was_cancelled": False} | more


TASKS = [
    {
        "id": 100,
        "data": {"id": "a", "y": "shown"},
        "annotations": [annotation(["yes"]), annotation(["no"], was_cancelled=True)],
        "predictions": [annotation(["maybe"])],
    },
    {"id": 101, "data": {"id": "b"}, "annotations": [], "predictions": [annotation(["maybe"])]},
]


def test_label_studio_gives_a_row_for_each_annotation_and_a_pool_one_for_each_task():
    text = json.dumps(TASKS)
    assert pairs(text) == ANSWERS
    assert pairs(text, Wanted(["data.id", "y"])) == ANSWERS
    assert cells(text, "was_cancelled") == [False, True]
    assert "maybe" not in str(block(text).columns)
    assert columns(pool(text, "id")) == {"id": ["a", "b"]}


@pytest.mark.parametrize(
    ("kind", "value", "cell"),
    [("rating", 4, 4), ("taxonomy", [["cat"]], "cat"), ("choices", ["a", "b"], '["a", "b"]')],
)
def test_label_studio_controls_in_each_export(kind, value, cell):
    task = {"id": 1, "data": {"item": "a"}}
    flat = {"item": "a", "id": 1, "annotator": 1, "annotation_id": 7, "lead_time": 2.5}
    for text in (
        json.dumps([task | {"annotations": [annotation(value, kind)]}]),
        json.dumps(annotation(value, kind, task=task)),
        json.dumps([flat | {"y": [{kind: value}]}]),
        pd.DataFrame([flat | {"y": json.dumps([{kind: value}])}]).to_csv(index=False),
    ):
        assert pairs(text, Wanted(["item", "y"])) == [("a", cell)]


def test_the_task_number_of_json_min_is_not_an_items_id():
    record = {"id": 1, "y": "yes", "annotator": 1, "annotation_id": 7, "lead_time": 2.5}
    with pytest.raises(UnreadableTable, match=r"has no column 'id'.*'task_id'"):
        block(json.dumps([record]))


def test_prodigy_and_doccano():
    wanted = Wanted(["id", "label"])
    choice = {"id": 9, "meta": {"id": "a", "label": "no"}, "accept": ["yes"], "answer": "accept"}
    assert pairs(lines(choice), wanted) == [("a", "yes")]
    assert pairs(lines({"id": "a", "text": "t", "label": ["yes"]}), wanted) == [("a", "yes")]
    votes = [{"label": 1, "user": 1}, {"label": 2, "user": 2}]
    old = {"id": 9, "text": "t", "annotations": votes, "meta": {"id": "a"}}
    assert pairs(lines(old), wanted) == [("a", "label 1"), ("a", "label 2")]


RESPONSES = [
    {"user_id": "u", "value": "yes", "status": "submitted"},
    {"user_id": "v", "value": "no", "status": "discarded"},
]
FLAT = {
    "id": "a",
    "y.responses": ["yes", "no"],
    "y.responses.users": ["u", "v"],
    "y.responses.status": ["submitted", "discarded"],
    "y.suggestion": "maybe",
}
NESTED = [r | {"values": {"y": {"value": r["value"]}}} for r in RESPONSES]


@pytest.mark.parametrize(
    "text",
    [
        lines(FLAT, dict.fromkeys(FLAT) | {"id": "b", "y.suggestion": "maybe"}),
        pd.DataFrame([FLAT]).to_csv(index=False),
        lines({"id": "x", "fields": {}, "metadata": {"id": "a"}, "responses": {"y": RESPONSES}}),
        lines({"id": "x", "external_id": "a", "fields": {}, "responses": NESTED}),
        lines({"external_id": None, "metadata": '{"id": "a"}', "y": RESPONSES}),
        lines({"external_id": "a", "y": pd.DataFrame(RESPONSES).to_dict("list")}),
    ],
    ids=["2 flat", "2 CSV", "2 nested", "1 nested", "1 dataset", "1 dataset by column"],
)
def test_argilla_gives_a_row_for_each_response(text):
    assert pairs(text) == ANSWERS
    assert cells(text, "y.responses.status") == ["submitted", "discarded"]
    assert "maybe" not in str(block(text).columns)


def test_an_export_in_a_frame_is_read_as_one():
    assert block_of_frame(pd.DataFrame([FLAT]), WANTED, "F").find("y", WANTED)[0].cells == [
        "yes",
        "no",
    ]


@pytest.mark.parametrize(
    "answer",
    [
        {"Answer.y": "yes"},
        {"Answer.y.label": "yes"},
        {"Answer.y.yes": "true", "Answer.y.no": "false"},
        {"Answer.taskAnswers": '[{"y": {"label": "yes"}}]'},
    ],
)
def test_mturk_columns_go_by_their_plain_names(answer):
    row = {"HITId": "H", "Title": "Rate", "AssignmentStatus": "Rejected", "Input.title": "a"}
    text = pd.DataFrame([row | {"Input.y": "no"} | answer]).to_csv(index=False)
    text = text.replace("\n", ",Approve,Reject\n", 1)
    assert pairs(text, Wanted(["title", "y"])) == [("a", "yes")]
    assert block(text, Wanted(["Input.title"])).find("AssignmentStatus", WANTED)[0].cells == [
        "Rejected"
    ]


@pytest.mark.slow
def test_records_of_any_shape_are_read_or_refused_by_cause():
    rng = random.Random(0)
    keys = ["id", "y", "data", "annotations", "result", "task", "answer", "meta", "fields", "value"]
    keys += ["responses", "y.responses", "external_id", "user_id", "from_name", "values", "text"]

    def value(depth):
        kind = rng.random() if depth < 3 else 0
        if kind < 0.4:
            return rng.choice([None, 1, "a", "accept", True, "[1", 2.5])
        if kind < 0.7:
            return [value(depth + 1) for _ in range(rng.randint(0, 2))]
        return {key: value(depth + 1) for key in rng.sample(keys, 4)}

    for _ in range(1500):
        text = lines({"id": "a", "y": 1}, {key: value(0) for key in rng.sample(keys, 6)})
        try:
            (found,) = contents(text).blocks
        except UnreadableTable as error:
            assert "damaged" not in str(error), text
        else:
            assert {len(column.cells) for column in found.columns} == {len(found.lines)}


def molecule(title, atom, fields=""):
    atoms = "".join(
        f"    {x}.0000    0.0000    0.0000 {name}   0  0\n" for x, name in enumerate(("C", atom))
    )
    counts = "  2  1  0  0  0  0  0  0  0  0999 V2000"
    return f"{title}\n  test\n\n{counts}\n{atoms}  1  2  1  0\nM  END\n{fields}$$$$\n"


def test_an_sdf_gives_titles_fields_and_structures():
    text = molecule("a", "O", "> <y> (1)\n>100\n\n") + molecule("b", "N", ">  <y>\n2\n\n")
    assert columns(pool(text, "id", "y", "SMILES")) == {
        "id": ["a", "b"],
        "y": [">100", "2"],
        "SMILES": ["CO", "CN"],
    }
    assert pairs(molecule("", "O", "> <ID>\nc\n\n> <y>\n3\n\n")) == [("c", "3")]
    assert [bad.line for bad in block(text[:-7]).bad_rows] == [13]


@pytest.mark.parametrize(
    "text", ["CCO a 1|c1ccccc1 b", "CCO\ta 1|c1ccccc1\tb", "SMILES  ID|CCO a 1||c1ccccc1   b"]
)
def test_a_smi_file_with_or_without_a_header(text):
    expected = {"id": ["a 1", "b"], "smiles": ["CCO", "c1ccccc1"]}
    assert columns(pool(text, "id", "smiles")) == expected
