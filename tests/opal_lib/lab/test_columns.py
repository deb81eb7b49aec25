"""Signs, verdicts, endpoints, words, replicates and ids: used, or the row is held."""

import json
from datetime import datetime

import pandas as pd
import pytest

from opal_lib import Campaign, OpalError
from tests.opal_lib.lab.lab_files import FAILED, HELD, UNDER_10, Lab, workbook

YES_NO = {"column": "label", "type": "binary"}


def lines(*records):
    return "\n".join(map(json.dumps, records)).encode()


@pytest.mark.parametrize(
    "content",
    [
        "id,IC50|C1,＜10|C2,10",
        "id,,IC50|C1,<,10|C2,=,10",
        "id,IC50,|C1,10,＜|C2,10,",
        "id,Prefix,IC50|C1,'<',10|C2,'=',10",
        "id,acqualifier,IC50|C1,LT,10|C2,EQ,10",
        "id,CC50 sign,CC50,IC50,IC50 sign|C1,>,50,10,<|C2,<,1,10,",
        "id,Mod,CC50,Mod,IC50|C1,>,50,<,10|C2,<,1,,10",
        "id,IC50,Comment|C1,10,<|C2,10,purity <95%",
        "id,IC50,Reported|C1,10,<10.0|C2,10,10.0",
        workbook([["id", "IC50"], ["C1", 10], ["C2", 10]], formats={"B2": '"<"0'}),
    ],
    ids=lambda content: content if isinstance(content, str) else "number format",
)
def test_a_sign_counts_in_any_column(content):
    assert Lab(**UNDER_10).send(content) == [1, 0]


@pytest.mark.parametrize(
    ("content", "column", "key"),
    [
        ("id,Letter,IC50|C1,M,7|C2,<,5", "Letter", {"accept": {"Letter": ["M"]}}),
        ("id,IC50,Mod,CC50|C1,7,>,50|C2,5,,20", "Mod", {"ignore": ["Mod"]}),
        ("id,IC50,Note|C1,7,below LOQ|C2,5,", "Note", {"ignore": ["Note"]}),
        ("id,IC50,Flag|C1,7,H|C2,5,", "Flag", {"accept": {"Flag": ["", "H"]}}),
        ("id,IC50,QC|C1,7,Review|C2,5,Pass", "QC", {"accept": {"QC": ["pass", "review"]}}),
        ("id,IC50,|C1,7,Fail|C2,5,Pass", "column 3", {"ignore": ["column 3"]}),
        ("id,IC50,Lipinski|C1,7,Fail|C2,5,Pass", "Lipinski", {"ignore": ["lipinski"]}),
        ("id,IC50,Comment|C1,7,do not use|C2,5,fine", "Comment", {"ignore": ["Comment"]}),
        ("id,Type,IC50|C1,Ki,7|C2,IC50,5", "Type", {"accept": {"Type": ["Ki", "IC50"]}}),
        ("id,IC50,|C1,7,9.5|C2,5,", "column 3", {"ignore": ["column 3"]}),
    ],
)
def test_a_hold_names_its_column_and_the_key_that_settles_it(content, column, key):
    lab = Lab(**UNDER_10)
    assert lab.send(content) == [HELD, 1]
    assert column in lab.holds
    assert f"lab.{next(iter(key))}" in lab.holds
    assert (lab.change(key), lab.holds) == ([1, 1], "")


@pytest.mark.parametrize(
    ("column", "good", "bad"),
    [
        ("QC", "Pass", "FAIL"),
        ("Plate QC", "", "Failed: low Z'"),
        ("AssignmentStatus", "Approved", "Rejected"),
        ("Reject", "", "The answer was careless"),
        ("Valid", "TRUE", "FALSE"),
        ("Outlier", "0", "1"),
        ("was_cancelled", "false", "true"),
        ("IC50.responses.status", "submitted", "discarded"),
    ],
)
def test_a_result_that_the_lab_rejects_is_a_failed_assay(column, good, bad):
    assert Lab().send(f"id,IC50,{column}|C1,0,{bad}|C2,4,{good}") == [FAILED, 4]


def test_lab_accept_takes_labels_out_of_use_during_a_campaign():
    lab = Lab()
    assert lab.send("id,IC50,Curve|C1,3,A|C2,4,D") == [3, 4]
    assert lab.change({"accept": {"Curve": ["a", "b"]}}) == [3, FAILED]


def test_harmless_columns_hold_nothing():
    extra = {
        "Operator": ["GT", "ND"],
        "Date": ["2026-03-01", "2026-03-02"],
        "Plate": [1, 2],
        "Well": ["A1", "B2"],
        "Comments": ["the first run failed, so it was repeated", "purity >95%"],
        "QC by": ["error desk", "bench 2"],
        "QC Z'": [0.71, 0.64],
        "Status": ["Active", "Inactive"],
        "Solubility": [">200", "4"],
        "Solubility QC": ["Fail", "Pass"],
        "Assay": ["run A", "run B"],
        "Batch": [7, 7],
        "SD": [0.2, 0.3],
    }
    for first in (True, False):
        lab, ours = Lab(), pd.DataFrame({"id": ["C1", "C2"], "IC50": [3, 4]})
        table = pd.concat([ours, pd.DataFrame(extra)][:: 1 if first else -1], axis=1)
        assert (lab.send(table.to_csv(index=False)), lab.holds) == ([3, 4], "")


def test_an_answer_accepts_or_rejects_the_label():
    pairs = [
        ("POSITIVE", "accept"),
        ("POSITIVE", "reject"),
        ("NEGATIVE", "reject"),
        ("x", "ignore"),
    ]
    tasks = [{"id": f"C{k}", "label": a, "answer": b} for k, (a, b) in enumerate(pairs, start=1)]
    assert Lab(**YES_NO).send(lines(*tasks)) == [1, 0, 1, FAILED]
    lab = Lab(column="answer", type="binary", positive=["accept"], negative=["reject"])
    assert lab.send(lines(*tasks[:3])) == [HELD] * 3


def test_rejecting_a_task_with_options_does_not_reverse_the_choice():
    task = {"id": "C1", "options": [{"id": "yes"}], "accept": ["yes"], "answer": "reject"}
    assert Lab(**YES_NO).send(lines(task)) == [FAILED]


def test_rows_of_another_endpoint_are_never_replicates():
    lab = Lab(column="Value", replicates="mean")
    assert lab.send("id,Assay,Value|C1,hERG,3|C1,CYP3A4,50|C2,hERG,5") == [HELD, HELD]
    assert (lab.change({"accept": {"Assay": ["hERG"]}}), lab.holds) == ([3, 5], "")
    assert "skipped" in lab.receipts["status"].tolist()


def test_a_later_file_of_another_endpoint_is_held():
    lab = Lab(column="Value")
    lab.send("id,Standard Type,Value|C1,IC50,3")
    assert lab.send("id,Standard Type,Value|C2,Ki,5") == [3, HELD]


@pytest.mark.parametrize(
    "content",
    [
        "id,IC50,LOD|C1,ND,0.2|C2,4,0.2",
        "ND = not detected|id,IC50|C1,n.d.|C2,4",
        "id,IC50,Comment|C1,ND,Not detected|C2,4,",
    ],
)
def test_nd_is_held_where_it_may_mean_not_detected(content):
    lab = Lab(censored="half")
    assert lab.send(content) == [HELD, 4]
    assert "label.words" in lab.holds
    assert lab.change(words={"ND": "<0.2"}) == [0.1, 4]
    assert "ND was taken as <0.2" in lab.receipts["reason"].iloc[-2]


def test_the_receipt_says_how_nd_was_taken():
    lab = Lab(words={"No Inhibition": 0, "lost": "failed"})
    assert lab.send("id,IC50|C1,ND|C2,no inhibition|C3,Lost") == [FAILED, 0, FAILED]
    assert "not determined" in lab.receipts["reason"][0]


def test_a_word_is_not_converted_from_a_unit_that_it_may_not_be_in():
    lab = Lab(unit="uM", words={"top": 30, "low": "5 nM"})
    assert lab.send("id,IC50 (nM)|C1,top|C2,low") == [HELD, 0.005]


@pytest.mark.parametrize(
    "content",
    [
        "id,IC50 rep 1,IC50 rep 2,IC50 SD|C1,1,5,9|C2,4,,",
        "id,IC50_1,IC50_2|C1,1,5|C2,,4",
        "id,IC50,IC50.1|C1,1,5|C2,4,4",
        "id,IC50,IC50|C1,1,5|C2,4,4",
        "id,IC50,,,|,n=1,n=2,Mean,SD|C1,1,5,3,2.8|C2,4,4,4,0",
        "id,IC50 (nM) R1,IC50 (uM) R2|C1,1000,5|C2,4000,4",
        workbook([["id", "IC50", None], ["C1", 1, 5], ["C2", 4, None]], ["B1:C1", "B3:C3"]),
        workbook([["id", "IC50"], ["C1", 1], [None, 5], ["C2", 4]], ["A2:A3"]),
    ],
    ids=lambda content: content if isinstance(content, str) else "merged cells",
)
def test_replicates_side_by_side(content):
    assert Lab(replicates="mean", unit="uM").send(content) == [3, 4]
    assert Lab(unit="uM").send(content) == [HELD, 4]


@pytest.mark.parametrize(
    "content",
    [
        "id,IC50,|,24 h,48 h|C1,1,5",
        "id,IC50_10,IC50_30|C1,1,5",
        "id,IC50,IC50|C1,1,>30",
        "id,IC50|C1,1|,5|C2,3|,4",
        workbook([["id", "IC50"], ["C2", "failed"], ["C3", "x"], ["C1", None]], ["B3:B4"]),
    ],
    ids=lambda content: content if isinstance(content, str) else "merged cells",
)
def test_columns_that_may_not_be_replicates_are_not_averaged(content):
    lab = Lab(replicates="mean")
    assert set(lab.send(content)) <= {HELD, FAILED}
    assert lab.holds


def test_each_replicate_has_its_own_sign():
    lab = Lab(replicates="mean", censored="half")
    assert lab.send("id,Q,IC50 R1,Q,IC50 R2|C1,<,2,=,5|C2,=,2,<,4") == [3, 2]


@pytest.mark.parametrize(("rule", "value"), [("mean", 7), ("median", 4), ("geometric_mean", 4)])
def test_the_rules_for_replicates(rule, value):
    assert Lab(replicates=rule).send("id,IC50|C1,1|C1,16|C1,4|C1,failed") == [value]


def test_a_geometric_mean_of_zero_is_held():
    assert Lab(replicates="geometric_mean").send("id,IC50|C1,0|C1,4") == [HELD]


def test_the_majority_decides_and_a_tie_waits_for_one_more_vote():
    lab, head = Lab(replicates="majority", **YES_NO), "id,WorkerId,label,AssignmentStatus|"
    assert lab.send(head + "C1,a,yes,Approved|C2,a,no,Approved|C2,b,yes,Rejected") == [1, 0]
    assert lab.send(head + "C1,b,no,Approved|C2,c,no,Approved") == [HELD, 0]
    assert "a tie" in lab.holds
    assert lab.send(head + "C1,b,no,Approved") == [HELD, 0]  # the same vote again
    assert (lab.send(head + "C1,c,no,Approved"), lab.holds) == ([0, 0], "")
    assert lab.campaign.status()["agreement"] == {"rows": 2, "rate": pytest.approx((1 / 3 + 1) / 2)}


def test_a_file_from_each_annotator_votes_once():
    lab = Lab(replicates="majority", **YES_NO)
    for votes in ("C1,yes|C2,no", "C1,yes|C2,no", "C1,no|C2,yes"):
        outcome = lab.send(f"id,label|{votes}")
    assert outcome == [HELD, HELD]
    assert lab.send("id,label|C1,yes|C2,yes") == [1, 1]


def test_the_labs_own_names_for_the_columns():
    lab = Lab()
    assert lab.send("id,Compound,Result (nM)|1,C1,300") == []
    assert "lab.columns" in lab.holds
    assert (lab.change({"columns": {"id": "Compound", "IC50": "Result"}}), lab.holds) == ([300], "")
    assert lab.campaign.status()["unit"] == "nM"
    with pytest.raises(OpalError, match="our name for a column"):
        lab.change({"columns": {"Compound": "id"}})


def test_a_code_page_that_is_declared_during_the_campaign():
    lab = Lab(ids=["Çà", "C2"])
    assert lab.send("id,IC50\nÇà,3\n".encode("cp437")) == []
    assert lab.change({"encoding": "cp437"}) == [3]


@pytest.mark.parametrize(
    ("requested", "sent"),
    [
        ("A1", "A01"),
        ("P01-B02", "p1-b2"),
        ("123456789012", "1.23457E+11"),
        ("12345678901234567", "12345678901234500"),
        ("2026-09-02", datetime(2026, 9, 2)),
        ("id", "id"),
    ],
)
def test_a_damaged_id_is_matched_if_only_one_fits(requested, sent):
    lab = Lab(ids=["other", requested])
    assert lab.send(workbook([["id", "IC50"], ["other", 1], [sent, 3]])) == [1, 3]


@pytest.mark.parametrize(
    ("ids", "sent", "likely"),
    [
        (["SEPT2", "TP53"], "02-Sep", "SEPT2"),
        (["MARCH1", "TP53"], datetime(2026, 3, 1), "MARCH1"),
        (["DEC1", "TP53"], "46357", "DEC1"),
        (["3-4", "TP53"], "04/03/2026", "3-4"),
        (["123456789012", "123456789013"], "1.23457E+11", "123456789013"),
        (["1234567890123450", "1234567890123451"], "1234567890123450", "1234567890123451"),
        (["A01", "A001"], "A1", "A001"),
        (["C1", "C2"], "9.87654E+20", ""),
    ],
)
def test_otherwise_it_is_held_as_damaged(ids, sent, likely):
    lab = Lab(ids=ids)
    assert lab.send(workbook([["id", "IC50"], [sent, 3]])) == []
    assert lab.receipts["status"].tolist() == ["held"]
    assert likely in lab.holds


def test_an_id_of_the_pool_is_not_taken_for_a_damaged_one():
    settings = {"budget": 2, "batch_size": 1, "label": {"type": "continuous"}}
    settings["estimand"] = {"kind": "mean"}
    campaign = Campaign.start(settings, pd.DataFrame({"id": ["A1", "A01"]}))
    (other,) = {"A1", "A01"} - set(campaign.next_round()["id"])
    with pytest.warns(UserWarning, match="not requested"):
        campaign.add_labels({other: 3})


@pytest.mark.parametrize("labelled", [2, 3, 4])
@pytest.mark.parametrize("seed", range(6))
def test_the_estimate_from_a_tiny_round_stays_among_its_labels(seed, labelled):
    settings = {"budget": 6, "batch_size": 6, "seed": seed, "label": {"type": "continuous"}}
    settings["estimand"] = {"kind": "mean"}
    campaign = Campaign.start(settings, pd.DataFrame({"id": range(6 + 7 * (seed % 2))}))
    values = [1004, 1006, 1005, 1005][:labelled] + ["failed"] * (6 - labelled)
    campaign.add_labels(dict(zip(campaign.next_round()["id"], values, strict=True)))
    assert 1004 <= campaign.interval().estimate <= 1006
