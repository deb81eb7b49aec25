"""A value counts in the campaign's unit, wherever the lab states its own, or it is held."""

import pandas as pd
import pytest

from opal_lib import Campaign, OpalError, simulate
from opal_lib.columns import units
from tests.opal_lib.lab.lab_files import HELD, UNDER_10, Lab, workbook


@pytest.mark.parametrize(
    "content",
    [
        "id,IC50,Unit|C1,500,nM|C2,2,µM",
        "id,Units,IC50|C1,nmol/L,500|C2,MICROMOLAR,2",
        "id,IC50,|C1,500,nM|C2,2,uM",
        "id,IC50,Einheit|C1,500,NM|C2,2,um",
        "id,IC50,whatever|C1,0.0000005,M|C2,0.002,mM",
        "id,IC50 (nM)|C1,500|C2,2000",
        "id,IC50_nM|C1,500|C2,2000",
        "id,Mean IC50 [nmol/l]|C1,500|C2,2000",
        "id,IC50|,nM|C1,500|C2,2000",
        "id,IC50|C1,500 nM|C2,2μM",
        "id,IC50 (uM)|C1,500 nM|C2,2",
        "All values in nM|id,IC50|C1,500|C2,2000",
        "Units:,nM|id,IC50,Plate|C1,500,1|C2,2000,1",
        "id,IC50,SD,Hill slope,Unit|C1,500,20,1.1,nM|C2,2000,90,0.9,nM",
        "id,Dose,Unit,IC50,Unit|C1,5,mg/kg,500,nM|C2,5,mg/kg,2,uM",
        "id,IC50,Solubility,Solubility unit,IC50 unit|C1,500,7,ug/mL,nM|C2,2,9,mM,uM",
        "id,IC50,Unit|C1,500,nM|C2,2000,",
        "id,IC50 (nM),IC50 (uM)|C1,500,0.5|C2,2000,2",
        "id;IC50;Unit|C1;500,0;nM|C2;2,0;uM",
        workbook(
            [["id", "IC50"], ["C1", 500], ["C2", 2]], formats={"B2": '0" nM"', "B3": '0.0" µM"'}
        ),
    ],
    ids=lambda content: content if isinstance(content, str) else "number format",
)
def test_a_unit_is_converted_wherever_it_stands(content):
    assert Lab(unit="uM").send(content) == [0.5, 2]


@pytest.mark.parametrize(
    "content",
    [
        "id,IC50,Dose,Unit|C1,0.5,5,nM|C2,2,5,mM",
        "id,IC50,MW,Units|C1,0.5,310,g/mol|C2,2,280,g/mol",
        "id,IC50,CC50 (nM)|C1,0.5,900|C2,2,700",
        "id,IC50,Solubility,Solubility Units|C1,0.5,7,nM|C2,2,9,mM",
        "id,IC50,Emax,Unit|C1,0.5,97,%|C2,2,88,%",
        "id,IC50,Sex,Size|C1,0.5,M,L|C2,2,M,M",
        "Compounds were tested at 10 nM|id,IC50|C1,0.5|C2,2",
    ],
)
def test_another_measurements_unit_changes_nothing(content):
    lab = Lab(unit="uM")
    assert (lab.send(content), lab.holds) == ([0.5, 2], "")


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ("id,IC50,Unit|C1,40,%", "'Unit'"),
        ("id,IC50,Unit|C1,40,ug/mL", "label.unit"),
        ("id,IC50,Unit|C1,6.5,-log M", "'Unit'"),
        ("id,IC50 (log uM)|C1,0.5", "header"),
        ("id,IC50,Scale|C1,0.5,log10", "'Scale'"),
        ("id,IC50,Unit|C1,4,smoots", "smoots"),
        ("id,IC50 (nM),Unit|C1,4,uM", "lab.ignore"),
        ("id,IC50,CC50,Unit|C1,400,900,nM", "lab.columns"),
        ("id,IC50|C1,7.4 M", "label.words"),
    ],
)
def test_what_cannot_be_converted_is_held(content, names):
    lab = Lab(unit="uM")
    assert lab.send(content) == [HELD]
    assert names in lab.holds


def test_a_blank_among_several_units_is_held():
    assert Lab(unit="uM").send("id,IC50,Unit|C1,500,nM|C2,2,uM|C3,4,") == [0.5, 2, HELD]


def test_a_unit_that_could_be_anothers_is_held_once_it_changes():
    lab = Lab()
    assert lab.send("id,IC50,CC50,Unit|C1,4,9,uM") == [4]
    assert lab.send("id,IC50,CC50,Unit|C2,5000,9000,nM") == [4, HELD]
    assert lab.change({"columns": {"unit": "Unit"}}) == [4, 5]


def test_a_receipt_keeps_a_limits_sign_and_says_how_it_counted():
    label = {"type": "binary", "unit": "uM", "threshold": 1, "positive_when": "<"}
    settings = {"budget": 3, "batch_size": 3, "label": label, "estimand": {"kind": "mean"}}
    campaign = Campaign.start(settings, pd.DataFrame({"id": list("abc")}))
    campaign.next_round()
    receipt = campaign.add_labels({"a": ">10000 nM", "b": "<5 nM", "c": ">30 uM"})
    assert receipt["reason"].tolist() == [
        "converted from nM to >10 uM, counted as negative",
        "converted from nM to <0.005 uM, counted as positive",
        "counted as negative",
    ]


def test_the_first_unit_seen_is_the_campaigns_and_is_shown():
    settings = {"budget": 6, "batch_size": 3, "label": {"column": "IC50", "type": "continuous"}}
    settings["estimand"] = {"kind": "mean"}
    campaign = Campaign.start(settings, pd.DataFrame({"id": list("abcdef")}))
    campaign.add_labels(campaign.next_round().assign(IC50=[1.0, 2.0, 3.0], Unit="µM"))
    request = campaign.next_round()
    assert request["unit"].tolist() == ["uM"] * 3
    receipt = campaign.add_labels(request.assign(IC50=[4000, 5000, 6000], unit="nM"))
    assert "converted from nM to 4 uM" in receipt["reason"][0]
    assert campaign.next_round() is None
    assert str(campaign.interval()).startswith("The mean of IC50 (uM) is 3.5")
    assert campaign.status()["unit"] == "uM"


@pytest.mark.parametrize(("unit", "labels"), [("uM", [1, 0, 1, 0]), ("nM", [0, 0, 0, 0])])
def test_a_threshold_without_a_unit_is_ambiguous_once_two_appear(unit, labels):
    lab = Lab(**UNDER_10)
    assert lab.send("id,IC50,Unit|C1,2,uM|C2,30,uM") == [1, 0]
    assert lab.send("id,IC50,Unit|C3,2000,nM|C4,10000,nM") == [1, 0, HELD, HELD]
    assert "set label.unit" in lab.holds
    assert (lab.change(unit=unit), lab.holds) == (labels, "")


def test_a_unit_in_the_labels_name_is_the_campaigns():
    lab = Lab(column="IC50_uM", **UNDER_10)
    assert list(lab.request.columns) == ["id", "IC50_uM"]
    assert lab.send("id,IC50_nM|C1,9000|C2,11000") == [1, 0]


def test_earlier_numbers_without_a_unit_are_not_mixed_with_another_scale():
    lab = Lab()
    lab.send("id,IC50|C1,2|C2,4")
    assert lab.send("id,IC50 (nM)|C3,3000|C4,5000") == [2, 4, HELD, HELD]
    assert lab.change(unit="uM") == [2, 4, 3, 5]


def test_a_change_of_unit_converts_the_labels_or_is_refused():
    lab = Lab()
    lab.send("id,IC50 (nM)|C1,2000|C2,4000")
    assert lab.change(unit="uM") == [2, 4]
    lab.send("id,IC50|C3,3")
    with pytest.raises(OpalError, match=r"2\.csv' were taken to be in uM"):
        lab.change(unit="nM")


def test_a_percentage_counts_once_the_unit_says_so():
    lab = Lab(column="y", type="binary", threshold=50, positive_when=">=")
    assert lab.send(workbook([["id", "y"], ["C1", 0.85]], formats={"B2": "0%"})) == [HELD]
    assert lab.change(unit="%") == [1]


def test_a_resolved_value_is_converted():
    lab = Lab(unit="uM")
    lab.campaign.resolve("C1", "250 nM", "by telephone")
    assert lab.outcome() == [0.25]


def test_pilot_data_and_simulations_convert_too():
    pool = pd.DataFrame({"id": range(40), "IC50": [2, 4000] * 20, "Unit": ["uM", "nM"] * 20})
    settings = {"budget": 40, "label": {"column": "IC50", "type": "continuous", "unit": "uM"}}
    settings["estimand"] = {"kind": "mean"}
    assert list(simulate(settings, pool, trials=1, workers=1).truth.values()) == [3]
    with pytest.raises(OpalError, match="cannot be converted to uM"):
        Campaign.start(settings, pool, pilot=pool.drop(columns="id").assign(Unit="%"))


@pytest.mark.parametrize(
    ("value", "source", "target", "expected"),
    [
        (10000, "nM", "µM", 10),
        (2, "mg/dL", "g/L", 0.02),
        (90, "min", "hr", 1.5),
        (212, "°F", "°C", 100),
        (3, "mL.min-1.kg-1", "uL/min/g", 3),
        (1, "mg/kg", "%", None),
        (1, "2**9999999 M", "uM", None),
    ],
)
def test_conversions(value, source, target, expected):
    assert units.convert(value, units.spelled(source), units.spelled(target)) == expected
