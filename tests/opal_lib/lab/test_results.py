import csv
import io
import time
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

from opal_lib import Campaign, OpalError
from opal_lib.campaign.audit.replay import audit
from opal_lib.events.types import Resolved
from tests.helpers import (
    POOL,
    answers,
    deliver,
    design,
    finish,
    receipts,
    result_file,
    run,
    stored_at,
)

IDS = [f"c{k}" for k in range(10)]


def small(ids=IDS, **label):
    """Every row is requested at once."""
    settings = {
        "budget": len(ids),
        "batch_size": len(ids),
        "pool": {"send": ["note"]},
        "label": {"column": "y", "type": "binary"} | label,
        "estimand": {"kind": "mean"},
    }
    campaign = Campaign.start(settings, pd.DataFrame({"id": ids, "note": "=1+1"}), store="store")
    campaign.next_round()
    return campaign


def send(campaign, cells, name="results.csv"):
    cells = cells if isinstance(cells, dict) else dict(zip(IDS, cells, strict=False))
    deliver(
        "store",
        name,
        pd.DataFrame({"id": list(cells), "y": list(cells.values())}).to_csv(index=False),
    )
    campaign.next_round()
    return stored_at("store").state.label_results[0]


def test_the_usual_words_for_binary_results():
    words = ["1", "0.0", "TRUE", "false", "Yes", "no", "Active", "INACTIVE", "positive", "Negative"]
    results = send(small(), words)
    assert list(map(results.labels.get, IDS)) == [1, 0] * 5


def test_every_row_is_accepted_or_has_its_reason_in_the_receipt():
    campaign = small(positive=["hit"])
    cells = dict(
        zip(IDS, ["hit", "ND", "n/a", "failed", "Inconclusive", "", "maybe", "2"], strict=False)
    )
    results = send(campaign, cells | {"stranger": "1"})
    assert results.labels == {"c0": 1}
    statuses = ["accepted", *["failed"] * 4, "outstanding", "held", "held", "not requested"]
    assert receipts("store")["status"].tolist() == statuses
    assert (receipts("store")["reason"][1:] != "").all()
    status = campaign.status()
    assert (status["outstanding"], status["labels_failed"], len(status["held"])) == (5, 4, 2)


def test_a_threshold_takes_the_censored_values_that_decide_it():
    results = send(
        small(threshold=10, positive_when="<"), ["3.2", "10", ">10", "<0.05", ">5", "<=10", "1,234"]
    )
    assert results.labels == {"c0": 1, "c1": 0, "c2": 0, "c3": 1}
    assert [held.id for held in results.held] == ["c4", "c5", "c6"]


def test_a_censored_continuous_value_is_held_until_a_rule_is_chosen():
    assert send(small(type="continuous"), ["2.5", "<0.5", ">10"]).labels == {"c0": 2.5}
    small(type="continuous", censored="half")
    stored = stored_at("store")
    assert stored.state.label_results[0].labels == {"c0": 2.5, "c1": 0.25, "c2": 10}
    assert not stored.state.label_results[0].held
    assert list(audit(stored))


def test_a_resend_changes_nothing_and_a_different_value_waits_for_a_person():
    campaign = small()
    send(campaign, [1, 0] * 5)
    before = campaign.interval()
    send(campaign, [1, 0] * 5, "again.csv")
    assert set(receipts("store")["status"][10:]) == {"duplicate"}
    assert send(campaign, [0, 0] + [1, 0] * 4).conflicts == {"c0"}  # overwritten, and complete
    assert campaign.interval() == before
    draws = stored_at("store").state.rounds[0].drawn
    campaign.resolve("c0", "inactive", "the plate was misread")
    assert campaign.interval().estimate == pytest.approx(0.4)
    stored = stored_at("store")
    assert stored.state.rounds[0].drawn == draws
    (resolved,) = [event for event in stored.log.events if isinstance(event, Resolved)]
    assert resolved.reason == "the plate was misread"
    assert not campaign.status()["held"]
    assert list(audit(stored))


def test_replicates_are_averaged_by_option_but_a_resent_file_is_not():
    campaign = small(type="continuous", replicates="mean")
    for name in ("a.csv", "copy of a.csv"):
        deliver("store", name, "id,y\nc0,1\nc0,1\nc0,4\n")
    assert send(campaign, {"c0": 6}, "d.csv").labels == {"c0": 3}


def test_ids_that_a_spreadsheet_altered_match_only_when_unambiguous():
    results = send(small(["007", "08", "008", "1E5", "x"]), {"7.0": 1, "8": 1, "100000": 0})
    assert results.labels == {"007": 1, "1E5": 0}
    reasons = receipts("store")["reason"]
    assert "matched to 007" in reasons[0]
    assert "ambiguous" in reasons[1]


def test_text_is_never_a_formula_and_such_ids_still_match():
    ids = ["=cmd|x", "+1+1", "-A1", "@SUM(1)"]
    campaign = small(ids)
    request = Path("store/requests/round-001.csv").read_text()
    deliver("store", "filled.csv", request.replace(",\n", ",1\n") + "=evil,x,=2+2\n")
    campaign.next_round()
    assert set(stored_at("store").state.label_results[0].labels) == set(ids)
    for path in [*Path("store/requests").iterdir(), *Path("store/receipts").iterdir()]:
        cells = [cell for row in csv.reader(path.read_text().splitlines()) for cell in row]
        assert not [cell for cell in cells if cell.startswith(tuple("=+-@"))]


def test_a_bad_row_or_file_does_not_block_the_others():
    campaign = small()
    for name in ("~$results.xlsx", ".DS_Store", "results.csv.part"):
        deliver("store", name, "id,y\nc9,1\n")
    deliver("store", "a.pdf", b"%PDF-1.4")
    deliver("store", "b.csv", 'id,y\nc0,1\n"c1,0\nc2,1,9\nc3,0\n')
    deliver("store", "c.csv", "name,value\nc4,1\n")
    campaign.next_round()
    results = stored_at("store").state.label_results[0]
    assert results.labels == {"c0": 1, "c3": 0}
    assert len(results.held) == 4
    assert len(list(Path("store/receipts").iterdir())) == 3


def test_a_file_that_is_still_being_copied_is_left_alone():
    campaign = small(type="continuous")
    with open("store/inbox/slow.csv", "w") as file:
        file.write("id,y\nc0,1")
        file.flush()
        campaign.next_round()
        assert campaign.status()["labels_received"] == 0
        file.write("2.5\n")
    campaign.next_round()
    assert stored_at("store").state.label_results[0].labels == {"c0": 12.5}


def test_a_label_sent_before_it_was_requested_never_counts():
    campaign = Campaign.start(design(), POOL, store="store")
    first = campaign.next_round()
    deliver("store", "all.csv", result_file(answers(POOL["id"])))
    assert len(campaign.next_round()) == 30
    assert set(stored_at("store").state.label_results[0].labels) == set(first["id"])


def test_a_round_closes_with_labels_missing_and_late_ones_are_folded_in():
    campaign = Campaign.start(design(budget=60, batch_size=60), POOL)
    ids = campaign.next_round()["id"]
    campaign.add_labels(answers(ids[:50]))
    with pytest.raises(OpalError, match="No round has closed"):
        campaign.interval()
    campaign.close_round("the lab lost a plate")
    partial, status = campaign.interval(), campaign.status()
    assert (status["state"], status["labels_missing"], partial.labels) == ("complete", 10, 50)
    assert "10 of 60 requested labels" in partial.warnings[-1]
    assert partial.worst_case[0] < partial.estimate < partial.worst_case[1]
    campaign.add_labels(answers(ids[50:]))
    assert campaign.interval() == run(design(budget=60, batch_size=60)).interval()


def test_a_deadline_closes_a_round_even_with_nothing_back():
    campaign = Campaign.start(design(lab={"deadline_days": 1}), POOL, store="store")
    first = campaign.next_round()
    assert campaign.next_round().equals(first)
    time.sleep(0.01)
    campaign = Campaign.start(design(lab={"deadline_days": 1e-8}), POOL, store="store")
    assert campaign.next_round() is None
    assert {round_.closed.cause for round_ in stored_at("store").state.rounds} == {"deadline"}
    assert "There is no interval" in campaign.status()["warnings"][0]


def test_with_rounds_in_flight_the_draws_do_not_depend_on_which_is_back_first():
    settings = design(budget=120, lab={"rounds_in_flight": 2})
    campaign = Campaign.start(settings, POOL, store="store")
    assert len(campaign.next_round()) == 60
    for number in (2, 1):
        campaign.add_labels(answers(stored_at("store").state.rounds[number - 1].ids))
        assert campaign.status()["round"] == 2
        campaign.next_round()
    assert finish(campaign).interval() == run(settings).interval()


def test_without_a_refit_a_lost_round_is_not_filled_from_other_predictions():
    settings = design(
        "continuous", {"kind": "mean"}, quality="bad", model={"kind": "fixed", "refit": False}
    )
    campaign = Campaign.start(settings, POOL.assign(continuous_bad=POOL["continuous_bad"] + 30))
    campaign.add_labels(answers(campaign.next_round()["id"], "continuous"))
    campaign.add_labels(dict.fromkeys(campaign.next_round()["id"], "failed"))
    found = finish(campaign, "continuous").interval()
    assert found.estimate == pytest.approx(POOL["continuous"].mean(), abs=0.7)


def test_under_a_threshold_bare_zeros_and_ones_are_not_taken_for_measurements():
    campaign = small(threshold=10, positive_when="<")
    assert send(campaign, [0, 1, 0]).labels == {"c1": 1}  # 1 is positive on either reading
    with pytest.raises(OpalError, match="write positive or negative"):
        campaign.resolve("c0", 0, "the lab says inactive")
    assert send(campaign, {"c0": "0", "c2": "25"}, "readouts.csv").labels == {
        "c0": 1,
        "c1": 1,
        "c2": 0,
    }


def test_a_sign_in_a_column_of_its_own_censors_the_value():
    campaign = small(threshold=10, positive_when="<")
    deliver("store", "a.csv", "id,Standard Relation,y\nc0,'<',10\nc1,=,10\nc2,>,5\n")
    campaign.next_round()
    results = stored_at("store").state.label_results[0]
    assert (results.labels, [held.id for held in results.held]) == ({"c0": 1, "c1": 0}, ["c2"])


def test_taking_a_file_out_dismisses_its_held_rows_and_keeps_its_labels():
    campaign = small()
    assert send(campaign, ["1", "maybe"]).held
    Path("store/inbox/results.csv").unlink()
    with pytest.raises(OpalError, match="is missing"):
        list(audit(stored_at("store")))
    campaign.next_round()
    stored = stored_at("store")
    assert (stored.state.label_results[0].labels, stored.state.label_results[0].held) == (
        {"c0": 1},
        [],
    )
    assert list(audit(stored))


def results_of(campaign, text):
    deliver("store", "a.csv", text)
    campaign.next_round()
    return stored_at("store").state.label_results[0]


QUALIFIED = pd.DataFrame(
    {"id": IDS[:6], "qualifier": ["LT", "＞", "=", "NA", "ND", "?"], "y": [10, 10, 10, 3, 0, 3]}
)


@pytest.mark.parametrize("way", ["file", "Python"])
def test_a_qualifier_is_obeyed_or_its_row_is_held(way):
    campaign = small(threshold=10, positive_when="<")
    if way == "file":
        results_of(campaign, QUALIFIED.to_csv(index=False))
    else:
        with pytest.warns(UserWarning, match="2 labels were not used"):
            campaign.add_labels(QUALIFIED)
        campaign.add_labels({"c9": 2.5})
    results = stored_at("store").state.label_results[0]
    assert results.labels.items() >= {"c0": 1, "c1": 0, "c2": 0, "c3": 1}.items()
    assert [held.id for held in results.held] == ["c4", "c5"]


def test_an_operator_who_is_a_person_qualifies_nothing():
    results = results_of(small(type="continuous"), "id,operator,y\nc0,GT,10\nc1,ND,4\n")
    assert (results.labels, results.held) == ({"c0": 10, "c1": 4}, [])


def test_a_workbook_is_read_as_it_is_shown_and_no_sheet_is_dropped_in_silence():
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in (["id", "y"], ["c0", 0.85], ["c1", 50], ["c2", 85]):
        book.active.append(row)
    for cell, style in (("B2", "0%"), ("B3", '"<"0'), ("B4", '0"%"')):
        book.active[cell].number_format = style
    book.create_sheet("Plate 2").append(["id", "second assay"])
    book.create_sheet("Cover").append(["Assay report"])
    book.save(file)
    results = results_of(small(threshold=50, positive_when=">="), file.getvalue())
    assert results.labels == {"c1": 0, "c2": 1}
    sheet, percent = sorted(results.held, key=lambda held: held.text)
    assert "'Plate 2' was not read" in sheet.reason
    assert percent.text == "85%"


@pytest.mark.parametrize(("rule", "words"), [("limit", "a stand-in"), ("failed", "biased")])
def test_the_result_says_how_many_labels_were_censored(rule, words):
    campaign = small(type="continuous", censored=rule)
    send(campaign, [*range(7), 18, ">18", ">18"])
    assert any(w.startswith("2 results") and words in w for w in campaign.interval().warnings)


def test_a_new_rule_puts_the_labels_that_it_would_change_in_conflict():
    send(small(type="continuous"), [2.5, 0, 4])
    small(type="continuous", failed=["0"])
    stored = stored_at("store")
    assert stored.state.label_results[0].conflicts == {"c1"}
    assert list(audit(stored))


def test_a_new_rule_does_not_let_in_a_label_that_came_before_its_request():
    campaign = Campaign.start(design(), POOL, store="store")
    first = campaign.next_round()
    results_of(campaign, result_file(answers(POOL["id"])))
    label = design()["label"] | {"failed": ["lost"]}
    assert len(Campaign.start(design() | {"label": label}, store="store").next_round()) == 30
    stored = stored_at("store")
    assert stored.state.inbox["inbox/a.csv"].again
    assert set(stored.state.label_results[0].labels) == set(first["id"])
    assert list(audit(stored))


@pytest.mark.parametrize(
    ("replicates", "label", "conflicts"),
    [([21, 23], 1100, {"c0"}), ([23], 1100, {"c0"}), ([2177, 23, 2], 734, set())],
    ids=["corrected", "taken out", "added"],
)
def test_a_corrected_replicate_is_not_averaged_with_its_typo(replicates, label, conflicts):
    campaign = small(type="continuous", replicates="mean")
    for values in ([2177, 23], replicates):
        results = results_of(campaign, "id,y\n" + "".join(f"c0,{value}\n" for value in values))
    assert (results.labels, results.conflicts) == ({"c0": label}, conflicts)
