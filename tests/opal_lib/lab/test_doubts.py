"""What a lab says in passing, in a note or an oddly named column, is used or holds the row."""

import pytest

from opal_lib.columns import units
from tests.opal_lib.lab.lab_files import FAILED, HELD, Lab, workbook

RESULT = {"columns": {"IC50": "Result"}}


def name_of(content):
    return content if isinstance(content, str) else "workbook"


@pytest.mark.parametrize(
    "content",
    [
        'id,"IC50\n(nM)*"|C1,500|C2,2000',
        "id,IC50nM|C1,500|C2,2000",
        "id,IC50,Result Unit|C1,500,nM|C2,2,uM",
        "id,IC50,Unité|C1,500,nM|C2,2,uM",
        'id,IC50,Unit|C1,500,nM|C2,2000,""""',
        "id,Assay,IC50,Assay unit|C1,HTRF,500,nM|C2,HTRF,2,uM",
        "id,IC50,MW,Units|C1,500,310,nM|C2,2,280,uM",
        "id,IC50,Comment|C1,500,value in nM|C2,2,tested up to 10 mM",
        "id,IC50,Comment|C1,500,nM|C2,2,fine",
        "id,Parameter,Result|C1,IC50 (nM),500|C2,IC50 (uM),2",
        "# concentrations in nM|id,IC50|C1,500|C2,2000",
        "id,IC50|C1,500|C2,2000||* values are nM",
        "id,IC50|C1,500|C2,2000||Units:,nM",
        "id,IC50|C1,500|C2,2000||Units,nM",
        "id,IC50|C1,500|C2,2000||Note,values in nM",
        "id,IC50|,nM|C1,500|,uM|C2,2",
        "Results: PM shift|id,IC50,Operator,Site|C1,0.5,NM,MS|C2,2,NM,PA",
        "Reference IC50 (nM): 12|id,IC50|C1,0.5|C2,2",
        "Concentration (mM),10|id,IC50|C1,0.5|C2,2",
        "Stock solutions; concentration in mM|id,IC50|C1,0.5|C2,2",
        "id,IC50,Comment|C1,0.5,results in days|C2,2,control IC50 in nM",
        "id,IC50,Unit,QC|C1,500,nM,Pass.|C2,2,ÂµM,Ｐａｓｓ",
        '{"units": {"IC50": "nM"}, "r": [{"id": "C1", "IC50": 500}, {"id": "C2", "IC50": 2000}]}',
        "id,IC50,Reported|C1,500,500 nM|C2,2,2 uM",
        "Stock (mM): 10|id,IC50|C1,0.5|C2,2",
        workbook(
            [[None, "Potency (nM)", None], ["id", "IC50", "IC90"], ["C1", 500, 7], ["C2", 2000, 9]],
            ["B1:C1"],
        ),
        workbook(
            [
                [None, "Cytotoxicity", None, "Kinase", None],
                ["id", "CC50", "Unit", "IC50", "Unit"],
                ["C1", 4, "mM", 500, "nM"],
                ["C2", 4, "mM", 2, "uM"],
            ],
            ["B1:C1", "D1:E1"],
        ),
    ],
    ids=name_of,
)
def test_the_labels_own_unit_is_found(content):
    assert Lab(unit="uM", lab=RESULT if "Result|" in name_of(content) else {}).send(content) == [
        0.5,
        2,
    ]


def test_a_declared_column_keeps_a_unit_in_the_middle_of_its_name():
    lab = Lab(unit="uM", lab={"columns": {"IC50": "EGFR_nM_avg"}})
    assert lab.send("id,EGFR_nM_avg|C1,500") == [0.5]


@pytest.mark.parametrize(
    ("content", "named"),
    [
        ("Plate 2 (nM)|id,IC50|C1,500", "mentions nM"),
        ("Values are log10(IC50)|id,IC50|C1,6", "log10"),
        ("Values x1000|id,IC50|C1,6", "x1000"),
        ("Units: nM|All values in mM|id,IC50|C1,6", "both nM and mM"),
        ("id,IC50 (uM),Comment|C1,500,this one is nM", "'Comment'"),
        ("id,IC50,Comment|C1,0.005,IC50 in nM range", "'Comment'"),
        ('{"meta": {"unit": "nM"}, "rows": [{"id": "C1", "IC50": 500}]}', "mentions nM"),
        ("id,IC50,Multiplier|C1,5,1000", "'Multiplier'"),
        ("id,IC50,Top conc,Units|C1,500,30000,nM", "lab.columns"),
        ("id,Qualifier,Hill,IC50|C1,>,1.3,5", "lab.columns"),
        ("id,IC50,Rep 2|C1,5,6", "'Rep 2'"),
    ],
)
def test_what_may_change_the_value_holds_it(content, named):
    lab = Lab(unit="uM")
    assert lab.send(content) == [HELD]
    assert named in lab.holds


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("Plate 1 (uM)|id,IC50|C1,1", "Plate 2 (nM)|id,IC50|C2,2000"),
        ("id,IC50,CC50,Unit|C1,1,4,uM", "id,IC50,Unit|C2,2,nM"),
    ],
)
def test_a_doubtful_unit_holds_a_later_file_in_another(first, second):
    lab = Lab()
    assert (lab.send(first), lab.send(second)) == ([1], [1, HELD])


def test_a_number_without_a_unit_is_held_if_it_fits_the_labs_other_unit():
    lab = Lab(unit="uM")
    lab.send("id,IC50 (nM)|C1,1000|C2,2000")
    assert lab.send("id,IC50|C3,3000") == [1, 2, HELD]
    assert lab.send("id,IC50|C3,3") == [1, 2, 3]
    assert Lab().send("id,IC50|C1,50%|C2,0.6|C3,70") == [50, HELD, 70]


@pytest.mark.parametrize(("a", "b"), [("mg/kg", "mL/L"), ("mg/g", "mmol/mol"), ("mPa", "MPa")])
def test_units_that_only_look_alike_are_not_the_same(a, b):
    assert units.convert(1, a, b) in (None, 1e-9)


@pytest.mark.parametrize(
    ("column", "good", "bad", "outcome"),
    [
        ("q", "EQ", "GT", HELD),
        ("Q", "", "U", HELD),
        ("Detected", "Y", "N", HELD),
        ("detect_flag", "Y", "N", HELD),
        ("BLQ", "0", "1", HELD),
        ("Below LOD", "no", "yes", HELD),
        ("Comment", ">95% pure", ">10", HELD),
        ("Comment", "failed - repeated", "result below LOQ; estimated", HELD),
        ("Comment", "passed QC", "control failed", HELD),
        ("Comment", "", "bubbles - do not use", HELD),
        ("Data Validity Comment", "", "Potential transcription error", HELD),
        ("Use", "Y", "N", HELD),
        ("deleted", "false", "true", HELD),
        ("Error", "no error", "Dispense error", HELD),
        ("Include", "x", "", HELD),
        ("QC flag", "0", "4", HELD),
        ("Status", "", "Insoluble", HELD),
        ("Control check", "PASS", "Z' too low", HELD),
        ("", "OK", "NG", HELD),
        ("Lipinski pass", "Y", "N", HELD),
        ("Not valid", "0", "1", FAILED),
        ("Lot QC", "Within limits", "fail", FAILED),
        ("Gültig", "ja", "nein", FAILED),
    ],
)
def test_a_column_that_speaks_against_a_value_keeps_it_out(column, good, bad, outcome):
    assert Lab().send(f"id,IC50,{column}|C1,3,{bad}|C2,4,{good}") == [outcome, 4]


@pytest.mark.parametrize(
    ("column", "first", "second"),
    [
        ("standard_flag", "1", "1"),
        ("Abnormal flag", "H", "L"),
        ("QC batch", "B12", "B13"),
        ("Water quality zone", "north", "south"),
        ("Assay Name", "Inhibition of EGFR", "Inhibition of EGFR"),
        ("Project", "Solubility", "Solubility"),
        ("Instrument", "LC01", "LC02"),
        ("Analyst", "LT", "GT"),
        ("text", "failed", "fine"),
    ],
)
def test_a_column_that_only_sounds_like_a_verdict_holds_nothing(column, first, second):
    assert Lab().send(f"id,IC50,{column}|C1,3,{first}|C2,4,{second}") == [3, 4]


@pytest.mark.parametrize("other", ["Curve", "Control"])
def test_a_verdict_on_the_assay_is_not_another_columns(other):
    assert Lab().send(f"id,{other},IC50,{other} QC|C1,5,3,fail|C2,7,4,ok") == [FAILED, 4]


@pytest.mark.parametrize(
    "content",
    [
        "id,IC50,IC50 repeat|C1,1,5|C2,4,",
        "id,IC50 1,QC 1,IC50 2,QC 2|C1,3,pass,9,fail|C2,9,fail,4,pass",
        "id,IC50,IC50 repeat|C1,3,Y|C2,4,N",
    ],
)
def test_only_the_replicates_that_count_are_averaged(content):
    assert Lab(replicates="mean").send(content) == [3, 4]


@pytest.mark.parametrize(
    ("column", "ours", "other"), [("Sample type", "Sample", "Spike"), ("Stat", "mean", "SD")]
)
def test_a_row_that_is_no_replicate_is_not_averaged(column, ours, other):
    lab = Lab(replicates="mean")
    assert lab.send(f"id,{column},IC50|C1,{ours},3|C1,{other},40") == [HELD]
    assert lab.change({"accept": {column: [ours]}}) == [3]


def test_the_labels_name_marks_a_column_of_endpoints():
    lab = Lab(column="Lead", lab={"columns": {"Lead": "Result"}})
    assert lab.send("id,chemical_name,Result|C1,Zinc,50|C1,Lead,1|C2,Zinc,9") == [1, HELD]


def test_odd_digits_and_very_long_cells_stop_nothing():
    ids = ["²²²²²", "9" * 30_000 + "x", "1" + "0" * 30_000]
    rows = "|".join(f"{row_id},1,{'< ' * 10_000}" for row_id in ids)
    assert Lab().send(f"id,IC50,{'detect ' * 5000}|C1,3,|{rows}") == [3]
