"""The ledger says how each table was read, and gives each hold a code."""

import json

import pytest

from opal_lib.campaign.intake.readers import reader_for
from opal_lib.core.verdict_codes import Code
from opal_lib.lab.layout.record import MOST_LAYOUTS
from tests.helpers import ROOT
from tests.opal_lib.lab.lab_files import Lab, workbook
from tests.opal_lib.tables.table_files import zipped


def recorded(lab):
    """The last delivery, as it is read back from the ledger."""
    events = [event for event in lab.stored.log.events if hasattr(event, "readings")]
    return events[-1].readings[-1].delivery


@pytest.fixture(scope="module")
def reader():
    lab = Lab(unit="uM")
    return reader_for(lab.store, lab.stored.state)


def receipt_for(reader, content):
    data = content.replace("|", "\n").encode() if isinstance(content, str) else content
    (receipt,) = reader.check_file("inbox/a.csv", data)
    return receipt


def test_the_ledger_has_the_layout_and_the_codes():
    lab = Lab(unit="uM", replicates="majority")
    lab.send(
        "ID,Standard Type,Relation,IC50,Units,QC,Annotator,MW|"
        "C1,IC50,=,5,nM,pass,ann,300|C2,IC50,>,7,uM,pass,bob,310"
    )
    delivery = recorded(lab)
    (layout,) = delivery.layouts
    assert layout | {"shape": ""} == {
        "shape": "",
        "places": [],
        "rows": 2,
        "id": "ID",
        "values": ["IC50"],
        "units": [
            {"unit": "nM", "where": "column", "column": "Units"},
            {"unit": "uM", "where": "column", "column": "Units"},
        ],
        "roles": {
            "endpoint": ["Standard Type"],
            "sign": ["Relation"],
            "unit": ["Units"],
            "flag": ["QC"],
            "annotator": ["Annotator"],
        },
        "passed_over": ["MW"],
        "column_count": 8,
        "counts": {"Standard Type": {"IC50": 2}, "QC": {"pass": 2}},
        "kept_out": {},
        "notes": [],
        "doubts": [],
        "new_values": {},
    }
    assert [(held.id, held.code) for held in delivery.held] == [("C2", "censored")]
    assert list(lab.receipts.columns) == ["row", "id", "value", "status", "reason"]


@pytest.mark.parametrize(
    ("content", "where", "column"),
    [
        ("id,IC50|C1,5 nM", "cell", ""),
        ("id,IC50 (nM)|C1,5", "header", "IC50 (nM)"),
        ("All values in nM|id,IC50|C1,5", "title", ""),
        ("id,IC50,Comment|C1,5,value in nM", "column", "Comment"),
    ],
)
def test_a_layout_says_where_the_unit_stood(reader, content, where, column):
    (layout,) = receipt_for(reader, content).layouts
    assert layout["units"] == [{"unit": "nM", "where": where, "column": column}]
    assert layout["passed_over"] == []


def test_each_table_has_its_own_layout(reader):
    sheet = workbook(
        [["id", "IC50 rep 1", "IC50 rep 2", "Dose", "Dose unit"], ["C2", 1, 1, 3, "mg"]]
    )
    layouts = receipt_for(reader, zipped({"a.csv": b"id,IC50\nC1,5", "b.xlsx": sheet})).layouts
    assert [(one["places"], one["values"], one["passed_over"]) for one in layouts] == [
        (["a.csv"], ["IC50"], []),
        (["b.xlsx, sheet 'Sheet'"], ["IC50 rep 1", "IC50 rep 2"], ["Dose", "Dose unit"]),
    ]


def test_the_record_of_a_vast_file_is_small(reader):
    names = ",".join(f"{'x' * 200}{k}" for k in range(60))
    files = zipped({f"{k}.csv": f"id,IC50,{names}{k}\nC1,5\n" for k in range(MOST_LAYOUTS + 5)})
    layouts = receipt_for(reader, files).delivery().layouts
    assert (len(layouts), layouts[0]["column_count"]) == (MOST_LAYOUTS, 62)
    assert len(json.dumps(layouts[0])) < 2500


@pytest.mark.parametrize(
    ("content", "status", "code"),
    [
        ("id,IC50|C1,5", "accepted", ""),
        ("id,IC50|C1,", "outstanding", ""),
        (b"%PDF-1.7", "held", "unreadable_file"),
        ("id,EC50|C1,5", "held", "missing_column"),
        ("id,id,IC50|C1,C2,5", "held", "unclear_column"),
        ("id,IC50|C1,5,5", "held", "bad_row"),
        ("id,IC50|,5", "held", "no_id"),
        ("id,IC50|02-Sep,5", "held", "unclear_id"),
        ("id,IC50|C9,soon", "not requested", "not_requested"),
        ("id,IC50|C1,soon", "held", "unknown_value"),
        ("id,IC50|C1,n/a", "failed", "assay_failed"),
        ("id,IC50|C1,ND", "failed", "not_determined"),
        ("id,IC50,LOD|C1,ND,1", "held", "maybe_not_detected"),
        ("id,IC50,QC|C1,5,fail", "failed", "rejected"),
        ("id,IC50,QC|C1,5,odd", "held", "flagged"),
        ("id,IC50,Qualifier|C1,5,U", "held", "unclear_sign"),
        ("id,IC50|C1,5 mg/L", "held", "unconvertible_unit"),
        ("id,IC50 (nM),Unit|C1,5,uM", "held", "conflicting_units"),
        ("id,IC50,Endpoint|C1,5,Ki", "held", "other_endpoint"),
        ("id,IC50|C1,5|C1,6", "held", "conflict"),
    ],
)
def test_a_verdict_has_a_code(reader, content, status, code):
    receipt = receipt_for(reader, content)
    assert {(one.status, one.code) for one in receipt.verdicts} == {(status, code)}
    assert {held.code for held in receipt.held} == ({code} if status == "held" else set())


def test_a_missing_column_is_not_taken_for_a_misspelling(reader):
    (held,) = receipt_for(reader, "id,EC50|C1,5").held
    assert held.reason.endswith(
        "'EC50'. If the lab calls it something else, say so in lab.columns."
    )


def test_the_docs_list_the_code_of_every_hold():
    page = (ROOT / "docs" / "files.md").read_text().partition("## Codes")[2]
    never_held = {"not_requested", "assay_failed", "not_determined", "rejected"}
    assert {code for code in Code if f"`{code}`" not in page} == never_held
