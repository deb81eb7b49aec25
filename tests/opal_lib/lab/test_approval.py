"""A new layout is stated once, may wait for approval, and has its new values pointed out."""

import pandas as pd
import pytest

from opal_lib.campaign.intake.readers import reader_for
from opal_lib.lab.layout.record import statement
from tests.opal_lib.lab.lab_files import FAILED, HELD, Lab

HOLD = {"new_layout": "hold"}
FIRST = "id,IC50 (nM),Series,R2|C1,1,amide,0.9|C2,2,amide,0.8|C3,3,urea,0.7"


def results_of(lab):
    return lab.stored.state.label_results[0]


def read(reader, name, text):
    (receipt,) = reader.check_file(f"inbox/{name}", text.replace("|", "\n").encode())
    reader.apply(receipt.delivery())
    return receipt


def outcomes(receipt):
    return [verdict.code or verdict.status for verdict in receipt.verdicts]


@pytest.fixture
def reader():
    lab = Lab(lab=HOLD)
    return reader_for(lab.store, lab.stored.state)


def test_only_the_first_file_of_a_shape_has_the_statement():
    lab = Lab()
    assert lab.send(FIRST) == [1, 2, 3]
    assert lab.send("R2,series,ID,IC50 (nM)|0.5,Urea,C4,4") == [1, 2, 3, 4]
    (layout,) = results_of(lab).layouts.values()
    assert (layout.files, layout.approved) == (("inbox/1.csv", "inbox/2.csv"), False)
    assert statement(layout.record) == [
        "The label is read from 'IC50 (nM)', in nM (from the header), by the id in 'id'.",
        "Passed over: Series: amide 2, urea 1; R2.",
        "Worth a look: rows count whatever 'Series' may say.",
    ]
    assert lab.receipts["status"].tolist() == ["accepted"] * 4
    assert ["amide 2, urea 1" in text for text in lab.receipts["reason"]] == [1, 0, 0, 0]


@pytest.mark.parametrize(
    ("first", "second", "is_same"),
    [
        ("id,IC50,QC,Sign|C1,1,pass,<", "Sign,QC,IC50,id|,,5,C2", True),
        ("id,IC50,Unit|C1,1,nM", "id,IC50,Unit|C2,failed,", True),
        ("Run 1|id,IC50|C1,1", "Run 2|id,IC50|C2,1", True),
        ("id,IC50 (nM)|C1,1", "id,IC50 (uM)|C2,1", False),
        ("Units: nM|id,IC50|C1,1", "Units: uM|id,IC50|C2,1", False),
        ("id,IC50|C1,1", "id,IC50,MW|C2,1,300", False),
        ("id,IC50,Unit,Dose|C1,1,nM,5", "id,IC50,Dose,Unit|C2,1,5,nM", False),
    ],
)
def test_a_shape_is_the_columns_the_units_and_the_reading(reader, first, second, is_same):
    shapes = {read(reader, "a", text).layouts[0]["shape"] for text in (first, second)}
    assert len(shapes) == 2 - is_same


@pytest.mark.parametrize(
    "content",
    [
        "id,IC50|C1,1|C2,2|C3,",
        "id,IC50,unit|C1,1,uM|C2,2,uM",
        "id,Plate,Well,Operator,Date,IC50,R2,Comment|C1,1,A1,Ann,1/2/26,1,0.9,|C2,1,A2,Bo,,2,0.8,",
        "id,IC50,QC|C1,1,pass|C2,2,pass",
    ],
)
def test_a_file_with_nothing_that_could_matter_needs_no_approval(content):
    lab = Lab(lab=HOLD)
    assert lab.send(content) == [1, 2]
    assert [layout.approved for layout in results_of(lab).layouts.values()] == [True]


def test_rows_wait_for_approval_and_so_do_those_with_a_new_value(reader):
    results = reader.checkers[0].results
    receipt = read(reader, "a", FIRST)
    assert outcomes(receipt) == ["new_layout"] * 3
    assert "`opal approve`" in receipt.held[0].reason
    assert not results.conventions
    (shape,) = results.layouts
    results.approve(shape)
    assert outcomes(read(reader, "a", FIRST)) == ["accepted"] * 3

    later = "id,IC50 (nM),Series,R2|C4,4,urea,0.9|C5,5,thiol,0.8"
    receipt = read(reader, "b", later)
    assert outcomes(receipt) == ["accepted", "new_value"]
    assert receipt.delivery().new_values == {"Series": {"thiol": 1}}
    assert results.layouts[shape].new_values == {"Series": {"thiol": 1}}
    assert outcomes(read(reader, "c", "id,IC50 (nM),Series,R2|C6,6,thiol,0.8")) == ["new_value"]
    results.approve(shape)
    assert outcomes(read(reader, "b", later)) == ["duplicate", "accepted"]
    assert not results.layouts[shape].new_values


def test_approval_does_not_release_what_the_statement_says_is_held(reader):
    results, text = reader.checkers[0].results, "id,IC50,Status|C1,1,OK|C2,2,OK|C3,3,Withdrawn"
    (record,) = read(reader, "a", text).layouts
    assert "Read as flags: Status: OK 2, Withdrawn 1 (held)." in statement(record)
    results.approve(record["shape"])
    assert outcomes(read(reader, "a", text)) == ["accepted", "accepted", "flagged"]


def test_an_approval_outlasts_the_files(reader):
    results = reader.checkers[0].results
    results.approve(read(reader, "a", FIRST).layouts[0]["shape"])
    results.forget(["C1", "C2", "C3"])
    assert not results.layouts
    assert outcomes(read(reader, "a", FIRST)) == ["accepted"] * 3


def test_a_new_value_is_pointed_out_once_if_nothing_waits():
    lab = Lab()
    lab.send(FIRST)
    lab.send("id,IC50 (nM),Series,R2|C4,4,urea,0.9|C5,5,thiol,0.8")
    assert lab.send("id,IC50 (nM),Series,R2|C6,6,thiol,0.9") == [1, 2, 3, 4, 5, 6]
    assert ["'thiol', which is new" in text for text in lab.receipts["reason"][3:]] == [0, 1, 0]


def test_notes_that_come_later_need_a_look():
    lab = Lab(lab=HOLD)
    lab.send("id,IC50|C1,1")
    assert lab.send("id,IC50|C2,2||all diluted tenfold") == [1, HELD]
    assert lab.send("id,IC50|C3,3") == [1, HELD, 3]


@pytest.mark.parametrize(
    ("setting", "labels"),
    [
        ({"ignore": ["Series"]}, [1, 2, 3]),
        ({"accept": {"Series": ["amide"]}}, [1, 2, FAILED]),
        ({"new_layout": "warn"}, [1, 2, 3]),
    ],
)
def test_one_setting_ends_the_wait(setting, labels):
    lab = Lab(lab=dict(HOLD))
    assert lab.send(FIRST) == [HELD] * 3
    assert lab.change(setting) == labels


def test_a_change_to_hold_takes_no_label_out_of_use():
    lab = Lab()
    lab.send(FIRST)
    assert lab.change(HOLD) == [1, 2, 3]
    assert lab.send("id,IC50 (nM),Series,R2|C4,4,urea,0.9") == [1, 2, 3, HELD]


def test_a_layout_goes_with_the_file_that_waited():
    lab = Lab(lab=HOLD)
    lab.send(FIRST, "a.csv")
    assert lab.send("id,IC50|C1,1", "a.csv") == [1]
    assert [layout.approved for layout in results_of(lab).layouts.values()] == [True]


def test_a_table_from_python_never_waits():
    lab = Lab(lab=HOLD)
    table = pd.DataFrame({"id": ["C1", "C2"], "IC50": [1, 2], "Series": ["amide", "urea"]})
    assert lab.campaign.add_labels(table)["status"].tolist() == ["accepted"] * 2


def test_a_receipt_has_no_control_character(reader):
    receipt = read(reader, "a", 'id,IC50,Kind\x07|C1,\x1b[2J,a\u202e|"C\n9",1,b')
    assert all(line.isprintable() for line in receipt.text().split("\r\n"))
    assert "\\x1b[2J" in receipt.text()
