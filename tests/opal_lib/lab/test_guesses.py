"""Each kind of wrong value is kept out by a general rule, which lets harmless files through."""

import io
import json

import openpyxl
import pandas as pd
import pytest

from opal_lib import Campaign, OpalError
from opal_lib.columns import units
from opal_lib.store.memory import MemoryStore
from tests.opal_lib.lab.lab_files import FAILED, HELD, IDS, Lab
from tests.opal_lib.tables.table_files import zipped

VALUES = [12, 48, 7, 95, 30, 61]
YES_NO = {"column": "label", "type": "binary"}


def table(label="IC50", values=VALUES, **columns):
    """A text is six cells with commas between them, and one cell stands for six."""
    cells = {name: (text.split(",") * 6)[:6] for name, text in columns.items()}
    return pd.DataFrame({"id": IDS, label: values} | cells).to_csv(index=False)


def second_is(bad, good):
    return ",".join([good, bad, *[good] * 4])


def sheets(**named):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for name, rows in named.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def lines(records):
    return "\n".join(map(json.dumps, records)).encode()


@pytest.mark.parametrize(
    ("column", "good", "bad"),
    [
        ("Status", "Final", "Superseded by a later run"),
        ("Stage", "Released", "Quarantined"),
        ("Probenstatus", "freigegeben", "zurückgezogen"),
        ("Tila", "valmis", "hylätty"),
        ("状態", "確定", "取消"),
        ("Record state", "live", "archived"),
        ("Status", "0", "8"),
        ("Status", "TRUE", "FALSE"),
        ("Storniert", "nein", "ja"),
        ("Retracted", "FALSE", "TRUE"),
        ("Freigabe", "erteilt", "verweigert"),
        ("review_result", "agreed", "overturned"),
        ("withdrawn", "0", "1"),
        ("Markering", "", "*"),
        ("Detection Range", "In Detection Range", "Below Fit Curve Range"),
        ("chart_review_complete", "2", "0"),
        ("chart_review_complete", "2", "1"),
        ("Finished", "True", "False"),
        ("Value source", "measured", "predicted"),
        ("Decision", "keep", "drop"),
        ("Bereich", "im Messbereich", "außerhalb"),
        ("Progress", "100", "40"),
        ("completion", "full", "partial"),
        ("Comments", "", "wrong compound dispensed; ignore"),
        ("Comments", "", "retested (do not use)"),
        ("Bemerkung", "", "ungültig"),
        ("Comments", "", "Rejected by QA"),
        ("Comments", "", "the value is unreliable"),
        ("Comments", "", "not valid; see rerun"),
        ("Comments", "", "outside calibration range"),
        ("Outcome", "reported", "withheld"),
        ("Knockout", "no", "yes"),
        ("Étape", "Validé", "Brouillon"),
    ],
)
def test_a_rare_status_holds_its_row_in_any_words(column, good, bad):
    lab = Lab()
    assert lab.send(table(**{column: second_is(bad, good)})) == [12, HELD, 7, 95, 30, 61]
    assert lab.change({"ignore": [column]}) == VALUES


@pytest.mark.parametrize(
    ("column", "usual", "rare"),
    [
        ("Operator", "Ann", "Bob"),
        ("Vendor", "Enamine", "Sigma"),
        ("Salt form", "free base", "hydrochloride"),
        ("Series", "amide", "urea"),
        ("Tissue", "Normal", "Tumour"),
        ("Country of birth", "France", "Spain"),
        ("State", "CA", "NY"),
        ("Storage", "freezer", "fridge"),
        ("Stereo", "racemic", "single"),
        ("Review", "a fine film", "too long"),
        ("Annotator", "judge 1", "judge 2"),
        ("Chiral", "no", "yes"),
        ("Integration", "A1", "B2"),
        ("Violations", "0", "1"),
        ("R2", "0.99", "0.8"),
        ("IC50 R2", "0.99", "1"),
        ("ATP conc", "Km", "Km"),
        ("ATP", "Km", "Km"),
        ("Bearbeiter", "Müller", "Schmidt"),
        ("操作员", "王", "李"),
        ("Description", "", "Order 12; cancelled"),
        ("Stadt", "Köln", "Berlin"),
        ("Solution", "clear", "brown"),
        ("Mutation", "WT", "knockout"),
        ("Marital status", "married", "divorced"),
        ("Arm", "placebo", "treated"),
        ("Stereochemistry", "achiral", "undefined"),
        ("Integration", "manual", "automatic"),
        ("Comments", "", "one outlier removed; good fit"),
        ("Comments", "", "within-error of the last run"),
    ],
)
def test_a_rare_fact_about_an_item_holds_nothing(column, usual, rare):
    assert Lab(unit="uM").send(table(**{column: second_is(rare, usual)})) == VALUES


def test_a_status_need_not_be_rare():
    assert Lab().send(table(Status="Final,Entwurf,Entwurf")) == [12, HELD, HELD, 95, HELD, HELD]
    assert Lab().send(table(Statut="annulé,rendu")) == [HELD] * 6


def test_the_usual_status_is_that_of_the_first_file():
    lab = Lab()
    lab.send("id,IC50,Tila|C1,1,valmis|C2,2,valmis|C3,3,valmis|C4,4,hylätty")
    assert lab.send("id,IC50,Tila|C5,5,hylätty|C6,6,hylätty") == [1, 2, 3, HELD, HELD, HELD]


def test_only_the_labels_own_form_must_be_complete():
    text = "id,intake_complete,label,review_complete,exit_complete|C1,0,1,2,0|C2,2,0,0,2"
    assert Lab(**YES_NO).send(text) == [1, HELD]


def test_a_models_label_is_held():
    said = [("yes", "yes"), ("no", "no"), ("no", "no")]
    records = (
        {
            "id": i,
            "job": int(label == "no"),
            "job-metadata": {"label": label, "human-annotated": human},
        }
        for i, (label, human) in zip(IDS, said, strict=False)
    )
    assert Lab(**YES_NO).send(lines(records)) == [1, HELD, HELD]
    assert Lab(**YES_NO).send("id,label,annotator|C1,1,ann|C2,0,gpt-4o") == [1, HELD]
    assert Lab(**YES_NO).send("id,label,is_auto|C1,1,false|C2,0,true") == [1, HELD]


@pytest.mark.parametrize(
    "verdict", [{"last_action": "rejected"}, {"reviews": [{"id": 1, "accepted": False}]}]
)
def test_an_annotation_that_a_reviewer_rejected_does_not_count(verdict):
    answer = {"result": [{"from_name": "label", "value": {"choices": ["no"]}}]}
    tasks = [
        {"data": {"id": "C1"}, "annotations": [answer]},
        {"data": {"id": "C2"}, "annotations": [answer | verdict]},
    ]
    assert Lab(**YES_NO).send(lines(tasks)) == [0, FAILED]


@pytest.mark.parametrize(
    ("settings", "good", "bad"),
    [
        ({"positive": ["Pass"]}, "Pass", "Fail"),
        ({"positive": ["valid"]}, "Valid", "Invalid"),
        ({"positive": ["conforme"]}, "Conforme", "FAIL"),
    ],
)
def test_fail_may_be_the_answer(settings, good, bad):
    lab = Lab(**YES_NO, **settings)
    assert lab.send(f"id,label|C1,{good}|C2,{bad}|C3,n/a") == [1, HELD, FAILED]
    assert lab.change(negative=[bad]) == [1, 0, FAILED]


def test_failed_is_a_failed_assay_where_nothing_passes():
    assert Lab(**YES_NO, positive=["toxic"]).send("id,label|C1,toxic|C2,failed") == [1, FAILED]


def test_a_verdict_that_follows_from_the_result_fails_no_assay():
    assert Lab(**YES_NO).send(table("label", [0, 1] * 3, QC="Pass,Fail")) == [0, HELD] * 3
    assert Lab().send(table(Verdict="Pass,Fail"))[:2] == [12, HELD]
    assert Lab().send(table(QC="Fail,Pass,Pass"))[:2] == [FAILED, 48]


@pytest.mark.parametrize(
    ("note", "outcome"),
    [
        ("Staurosporine IC50 (nM),12", 1.5),
        ("Staurosporine IC50 in nM = 12 ± 2", 1.5),
        ("Imatinib: IC50 (nM)", HELD),
        ("Values in nM for imatinib", HELD),
        ("Plate 3: all values in nM", 0.0015),
        ("Note: IC50 in nM (mean of 3)", 0.0015),
    ],
)
def test_only_a_plain_note_changes_the_declared_unit(note, outcome):
    assert Lab(unit="uM").send(f"{note}||id,IC50|C1,1.5") == [outcome]


def test_names_that_differ_only_by_case():
    assert Lab(column="KD").send("id,kd (1/s),KD (nM)|C1,0.001,12") == [12]
    assert Lab(column="KD", replicates="mean").send("id,kd,KD|C1,0.001,12") == [12]
    lab = Lab(column="Kd")
    assert lab.send("id,kd (1/s),KD (nM)|C1,0.001,12") == []
    assert lab.change({"columns": {"Kd": "KD (nM)"}}) == [12]


@pytest.mark.parametrize(
    ("column", "first", "second", "outcome"),
    [
        ("Tierart", "Mensch", "Ratte", HELD),
        ("Sample matrix", "plasma", "urine", HELD),
        ("Gene", "JAK1", "JAK2", HELD),
        ("Incubation", "24 h", "48 h", HELD),
        ("Wavelength", "450", "650", HELD),
        ("Cofactor", "-NADPH", "+NADPH", HELD),
        ("Variant", "WT", "T790M", HELD),
        ("Line", "A549", "H1975", HELD),
        ("Träger", "P101", "P102", 2),
        ("R2", "0.98", "0.95", 2),
        ("Lauf", "1", "2", 2),
        ("Messung", "Lauf 1", "Lauf 2", 2),
        ("Analyst", "Ann", "Bob", 2),
        ("Well", "A01", "B07", 2),
        ("Experiment", "spring", "autumn", 2),
    ],
)
@pytest.mark.parametrize("form", ["table", "archive", "files"])
def test_what_tells_an_ids_rows_apart(column, first, second, outcome, form):
    head, lab = f"id,IC50,{column}|", Lab(replicates="mean")
    a, b = f"C1,1,{first}|C2,1,{first}", f"C1,3,{second}|C2,3,{second}"
    if form == "table":
        assert lab.send(f"{head}{a}|{b}") == [outcome] * 2
    elif form == "archive":
        assert lab.send(zipped({"1.csv": head + a, "2.csv": head + b})) == [outcome] * 2
    else:
        lab.send(head + a)
        assert lab.send(head + b) == [1 if outcome == HELD else 2] * 2
        assert bool(lab.holds) == (outcome == HELD)


@pytest.mark.parametrize(
    ("setting", "label"),
    [({"accept": {"sheet name": ["rat"]}}, 3), ({"ignore": ["sheet name"]}, 2)],
)
def test_sheets_that_are_named_for_different_things(setting, label):
    one, three = [["id", "IC50"], ["C1", 1]], [["id", "IC50"], ["C1", 3]]
    lab = Lab(replicates="mean")
    assert lab.send(sheets(Human=one, Rat=three)) == [HELD]
    assert (lab.change(setting), lab.holds) == ([label], "")
    assert Lab(replicates="mean").send(sheets(Run1=one, Retest=three)) == [2]


@pytest.mark.parametrize(("name", "label"), [("clint_rat.csv", 1), ("clint_human_run2.csv", 2)])
def test_files_that_are_named_for_different_things(name, label):
    lab = Lab(replicates="mean")
    lab.send("id,IC50|C1,1", "clint_human.csv")
    assert lab.send("id,IC50|C1,3", name) == [label]


def test_a_time_in_a_files_name_is_no_condition():
    lab = Lab(replicates="mean")
    lab.send("id,IC50|C1,1", "results_20240301T1200Z.csv")
    assert lab.send("id,IC50|C1,3", "results_20240308T0930Z.csv") == [2]


def test_an_annotators_own_details_tell_no_votes_apart():
    text = "id,label,WorkerId,Mood|C1,1,a,calm|C1,1,b,tired|C2,0,a,calm|C2,0,b,tired"
    assert Lab(replicates="majority", **YES_NO).send(text) == [1, 0]


@pytest.mark.parametrize("code", ["-999", "-9", "-99.9", "9999", "-888", "-1", "-0.2", "9.9e37"])
def test_a_value_that_cannot_be_is_held(code):
    lab = Lab(unit="uM")
    assert lab.send(f"id,IC50|C1,1.5|C2,{code}") == [1.5, HELD]
    assert lab.change(words={code: code}) == [1.5, float(code)]


def test_numbers_that_only_look_like_codes_count():
    assert Lab(column="logS", unit="M").send("id,logS|C1,-9|C2,-4.2") == [-9, -4.2]
    assert Lab().send("id,IC50|C1,999|C2,640|C3,0") == [999, 640, 0]
    assert Lab(column="y").send("1 = poor; 5 = good|id,y|C1,1|C2,5") == [1, 5]


def test_a_lone_number_below_zero_is_a_stand_in_unless_it_is_a_rating():
    assert Lab(column="y").send(table("y", [3.2, -1, 4.5] * 2)) == [3.2, HELD, 4.5] * 2
    assert Lab(column="y").send(table("y", [1, -1, 0] * 2)) == [1, -1, 0] * 2


def test_a_stand_in_from_python_is_held_too():
    with pytest.warns(UserWarning, match="stand in"):
        Lab().campaign.add_labels({"C1": 1.5, "C2": -999})


@pytest.mark.parametrize("note", ["0 = nicht gemessen", "Missing values are written as 0"])
def test_a_note_may_explain_a_number(note):
    assert Lab().send(f"id,IC50|C1,1.5|C2,0||{note}") == [1.5, HELD]


@pytest.mark.parametrize(
    ("content", "outcome"),
    [
        ("id,defect,class name|C1,0,yes|C2,1,yes", [HELD, 1]),
        ("id,defect,choice|C1,0,Yes|C2,1,Yes", [HELD, 1]),
        ("id,defect,defect_text|C1,0,defective|C2,0,no defect", [HELD, 0]),
        ("id,defect,Final defect|C1,yes,no|C2,no,no", [HELD, 0]),
        ("0 = yes; 1 = no|id,defect|C1,0|C2,1", [HELD, HELD]),
        ("1 = yes; 0 = no|id,defect|C1,0|C2,1", [0, 1]),
        ("id,defect,blurred,predicted defect|C1,0,yes,yes|C2,1,no,no", [0, 1]),
    ],
)
def test_a_second_column_or_a_legend_that_disagrees(content, outcome):
    assert Lab(column="defect", type="binary").send(content) == outcome


def test_the_label_in_two_units_must_agree():
    assert Lab(unit="uM").send("id,IC50 (uM),IC50 (nM)|C1,0.5,520|C2,2,20") == [0.5, HELD]


@pytest.mark.parametrize(
    ("source", "target", "factor"),
    [
        ("gr", "g", None),
        ("rpm", "Hz", None),
        ("dBm", "mW", None),
        ("MIU/mL", "IU/mL", None),
        ("ppb", "ug/L", None),
        ("miu/ml", "IU/L", 1),
        ("ppb", "ppm", 0.001),
        ("ppb", "ug/kg", 1),
    ],
)
def test_only_what_is_known_to_be_safe_is_converted(source, target, factor):
    assert units.convert(1, units.spelled(source), units.spelled(target)) == factor


@pytest.mark.parametrize(
    ("column", "usual", "rare", "outcome"),
    [
        ("labeled_by", "ann", "auto", HELD),
        ("annotator_id", "ann", "gpt-4o", HELD),
        ("created_by", "ann", "model-v2", HELD),
        ("rater", "ann", "bot", HELD),
        ("label_type", "human", "model", HELD),
        ("method", "manual", "pseudo-label", HELD),
        ("Quelle", "manuell", "automatisch", HELD),
        ("approved_by", "ann", "auto", 0),
        ("type", "sport", "ai", 0),
        ("WorkerId", "A1B2C3D4E5F6G", "A2RF7X9KQ1LMZ", 0),
    ],
)
def test_a_column_may_name_a_model_as_the_annotator(column, usual, rare, outcome):
    content = table("label", [1, 0] * 3, **{column: second_is(rare, usual)})
    assert Lab(**YES_NO).send(content) == [1, outcome, 1, 0, 1, 0]


@pytest.mark.parametrize(("without", "with_it"), [("none", "verapamil"), ("-", "+")])
def test_results_with_and_without_something_are_not_averaged(without, with_it):
    rows = f"C1,1,{without}|C2,1,{without}|C1,3,{with_it}|C2,3,{with_it}"
    assert Lab(replicates="mean").send(f"id,IC50,Additive|{rows}") == [HELD] * 2


@pytest.mark.parametrize(
    ("note", "number", "outcome"),
    [
        ("Nicht gemessen: 0", 0, HELD),
        ("Note: 100 entered where no curve could be fitted", 100, HELD),
        ("Note: 100 nM enzyme and no serum", 100, 100),
        ("Note: protocol 100 was used", 100, 100),
    ],
)
def test_a_note_that_denies_a_repeated_extreme(note, number, outcome):
    content = table(values=[1.5, number, 2.5] * 2) + f"|{note}"
    assert Lab().send(content) == [1.5, outcome, 2.5] * 2


@pytest.mark.parametrize("where", ["pilot", "controls"])
def test_a_stand_in_among_known_values_is_refused(where):
    known = pd.DataFrame({"id": list("abcd"), "IC50": [1.5, -999, 2.5, 4]})
    settings, pool = Lab().settings, pd.DataFrame({"id": IDS})
    settings["lab"] = {"controls": known.to_dict("records")} if where == "controls" else {}
    with pytest.raises(OpalError, match="-999 may stand in for a missing value"):
        Campaign.start(
            settings, pool, pilot=known if where == "pilot" else None, store=MemoryStore()
        )
