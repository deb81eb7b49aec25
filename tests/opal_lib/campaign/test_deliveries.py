"""A delivery is one content, wherever it lies: withdrawing, reinstating, and half-copied files."""

import io
import shutil
import zipfile
from pathlib import Path

import pytest

from opal_cli.status import say_what_is_suspect
from opal_lib import Campaign, OpalError
from opal_lib.campaign.audit.replay import audit
from opal_lib.campaign.intake.inbox import read_inbox
from opal_lib.events.types import FileGrew
from opal_lib.report import trail
from opal_lib.store.locations import open_store
from tests.helpers import POOL, ROOT, answers, deliver, design, result_file, stored_at
from tests.opal_lib.campaign.forging import forge
from tests.opal_lib.lab import plate_labs as plates
from tests.opal_lib.lab.lab_files import HELD, UNDER_10, Lab, workbook

pytestmark = pytest.mark.filterwarnings("ignore:Suspect results")
BAD = "id,IC50|C1,10|C2,20.5|C3,30|"
INBOX = Path("store/inbox")


def zipped(**members):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, text in members.items():
            archive.writestr(f"{name}.csv", text.replace("|", "\n"))
    return file.getvalue()


FORMS = {
    "the same bytes": BAD,
    "other line endings and a BOM": "\ufeff" + BAD.replace("|", "\r\n"),
    "sorted, with a comment": "id,IC50,operator|C3,30.0,A|C2,20.50,A|C1,10,A",
    "a workbook": workbook([["id", "IC50"], ["C1", 10], ["C2", 20.5], ["C3", 30]]),
    "a zip": zipped(a=BAD),
}


@pytest.mark.parametrize("copied", ["before", "after"])
@pytest.mark.parametrize("form", FORMS)
def test_withdrawn_results_stay_out_in_any_form(form, copied):
    lab = Lab()
    lab.send(BAD, "a.csv")
    if copied == "before":
        lab.send(FORMS[form], "old/b")
    lab.campaign.withdraw("a.csv", "wrong plate")
    if copied == "after":
        lab.send(FORMS[form], "old/b")
    assert lab.outcome() == []
    last = lab.receipts.tail(3)
    assert set(last["status"]) == {"skipped"}
    assert last["reason"].str.contains("repeats delivery 1 ('a.csv'), which was", regex=False).all()
    assert lab.change(unit="uM") == lab.change(censored="half") == []
    with pytest.raises(OpalError, match="withdrawn already"):
        lab.campaign.withdraw("old/b", "again")
    lab.campaign.reinstate("old/b", "it was right")
    assert (lab.outcome(), lab.holds) == ([10, 20.5, 30], "")


@pytest.mark.parametrize(
    ("bad", "corrected", "labels"),
    [
        (BAD, "id,IC50|C1,10|C2,20.5|C3,3", [10, 20.5, 3]),
        (BAD, "id,IC50|C1,10|C2,20.5", [10, 20.5]),
        ("id,IC50 (nM)|C1,10|C2,20", "id,IC50 (uM)|C1,10|C2,20", [10, 20]),
        ("id,IC50|C1,10|C22,20", "id,IC50|C1,10|C2,20", [10, 20]),
        ("id,IC50|C1,10|C2,what", "id,IC50|C1,10|C2,20", [10, 20]),
    ],
)
def test_a_correction_counts_however_much_it_shares(bad, corrected, labels):
    lab = Lab()
    lab.send(bad, "a.csv")
    lab.campaign.withdraw("a.csv", "a mistake")
    assert lab.send(corrected, "a.csv") == labels


@pytest.mark.parametrize("more", [BAD + "C4,4|", zipped(a=BAD, b="id,IC50|C4,4")])
def test_a_file_that_only_adds_to_a_withdrawn_one_gives_just_its_new_rows(more):
    lab = Lab()
    lab.send(BAD, "a.csv")
    lab.campaign.withdraw("a.csv", "wrong plate")
    assert lab.send(more, "a.csv") == [HELD, HELD, HELD, 4]
    assert "which was withdrawn" in lab.holds
    assert (lab.send("id,IC50|C1,1|C2,2|C3,3"), lab.holds) == ([1, 2, 3, 4], "")


def rounds_as_results_csv(factors):
    plan = design("continuous", {"kind": "mean"}, budget=40 * len(factors), batch_size=40)
    campaign = Campaign.start(plan, POOL, store="store")
    for factor in factors:
        truth = answers(campaign.next_round()["id"], "continuous")
        results = {row: factor * value for row, value in truth.items()}
        deliver("store", "results.csv", result_file(results, "continuous"))
    campaign.next_round()
    return campaign


def test_the_one_suspect_delivery_of_a_name_is_withdrawn_and_reinstated():
    campaign = rounds_as_results_csv([1, 1, 1000])
    (entry,), before = campaign.status()["suspect"], campaign.interval()
    assert (entry["deliveries"], "'results.csv' (delivery 3)" in entry["reason"]) == ([3], True)
    events = len(stored_at("store").log.events)
    preview = campaign.withdraw("results.csv", "", dry_run=True)
    assert "round 3, 40 labels, suspect. Labels: 40 taken out of use, 80 left as" in preview
    assert len(stored_at("store").log.events) == events

    assert campaign.withdraw("results.csv", "it was in nM") == preview
    assert (campaign.status()["labels_received"], campaign.status()["suspect"]) == (80, [])
    with pytest.raises(OpalError, match=r"(?s)delivery 1 .*round 1, 40 labels.*--delivery"):
        campaign.withdraw("results.csv", "once more")

    Campaign.open("store", author="the lead").reinstate("results.csv", "it was right")
    assert campaign.interval() == before
    with pytest.raises(OpalError, match="is not withdrawn"):
        campaign.reinstate("results.csv", "once more")
    stored = stored_at("store")
    assert trail.decisions(stored.log.events, stored.state)[-1][:3] == (
        "Reinstated the results of results.csv (delivery 3), for 40 rows.",
        "the lead",
        "it was right",
    )
    assert b"; reinstated in event" in trail.deliveries_csv(stored.log.events, stored.state)
    assert list(audit(stored))
    forge("reinstated", lambda data: data.update(deliveries=[2]))
    with pytest.raises(OpalError, match="the deliveries"):
        list(audit(stored_at("store")))


def test_where_either_delivery_may_be_wrong_a_number_is_needed(capsys):
    campaign = rounds_as_results_csv([1000, 1])
    say_what_is_suspect(stored_at("store").state)
    assert "opal withdraw FILE results.csv --delivery 1 --reason" in capsys.readouterr().out
    with pytest.raises(OpalError, match="has had several deliveries"):
        campaign.withdraw("results.csv", "it was in nM")
    with pytest.raises(OpalError, match="has no delivery 7"):
        campaign.withdraw("results.csv", "it was in nM", delivery=7)
    campaign.withdraw("results.csv", "it was in nM", delivery=1)
    assert set(campaign.table().dropna(subset="label")["round"]) == {2}


def test_one_of_two_suspect_deliveries_of_a_name_is_confirmed():
    campaign = rounds_as_results_csv([1, 1, 1000, 1e-4])
    with pytest.raises(OpalError, match=r"(?s)delivery 3 .*delivery 4 "):
        campaign.confirm("results.csv", "checked")
    campaign.confirm("results.csv", "checked", delivery=3)
    assert [entry["deliveries"] for entry in campaign.status()["suspect"]] == [[4]]


def test_a_later_round_that_measures_one_row_again_is_no_correction():
    lab = Lab()
    lab.send(BAD, "results.csv")
    lab.send("id,IC50|C3,31|C4,4|C5,5|C6,6", "results.csv")
    with pytest.raises(OpalError, match="has had several deliveries"):
        lab.campaign.withdraw("results.csv", "wrong")


def test_a_reinstated_delivery_is_read_under_todays_settings():
    lab = Lab(decimal=".")
    assert lab.send("id;IC50|C1;1,234", "a.csv") == lab.change(decimal=",") == [1234]
    assert "conflict" in lab.holds
    lab.campaign.withdraw("a.csv", "to read it anew")
    lab.campaign.reinstate("a.csv", "to read it anew")
    assert (lab.outcome(), lab.holds) == ([1.234], "")


@pytest.mark.filterwarnings("ignore:The last plate")
def test_plates_whose_files_were_swapped_count_under_their_right_names():
    campaign = plates.started(budget=176, batch_size=176)
    lines = plates.answered(campaign, 0.0)
    grids = [plates.text_of(plates.grid_rows(lines, name)) for name in ("R1-P1", "R1-P2")]
    for name, grid in zip(("R1-P2.csv", "R1-P1.csv"), grids, strict=True):
        deliver("store", name, grid)
        campaign.withdraw(name, "the names were swapped")
    deliver("store", "old/R1-P2.csv", grids[0])
    campaign.next_round()
    assert campaign.status()["labels_received"] == 0
    for name, grid in zip(("R1-P1.csv", "R1-P2.csv"), grids, strict=True):
        deliver("store", name, grid)
    campaign.next_round()
    assert campaign.status()["labels_received"] == 176
    assert list(audit(stored_at("store")))


def test_the_audit_finds_a_withdrawn_file_that_was_let_back():
    lab = Lab(store=open_store("store"))
    lab.send(BAD, "a.csv")
    lab.campaign.withdraw("a.csv", "wrong plate")
    lab.send(BAD, "b.csv")
    forge("results_read", lambda data: data["readings"][0]["delivery"]["accepted"].update(C1=10.0))
    with pytest.raises(OpalError, match=r"b\.csv: accepted\.C1"):
        list(audit(stored_at("store")))


def test_an_older_campaigns_withdrawal_outlasts_a_move():
    shutil.copytree(ROOT / "tests/fixtures/format-2/half-finished/store", "store")
    campaign = Campaign.open("store")
    before = campaign.table()["label"]
    (INBOX / "old").mkdir()
    (INBOX / "second.csv").rename(INBOX / "old/second.csv")
    campaign.next_round()
    assert (campaign.table()["label"].equals(before), campaign.status()["held"]) == (True, [])
    assert list(audit(stored_at("store")))


@pytest.mark.filterwarnings("ignore:Withdrawn results")
@pytest.mark.parametrize(("answer", "labels"), [("withdraw", 0), ("reinstate", 3)])
def test_what_format_2_let_back_is_warned_of_until_someone_decides(answer, labels):
    """Generated values. a.csv was withdrawn, and then saved again as old/b.csv."""
    shutil.copytree(ROOT / "tests/fixtures/returned-in-format-2", "store")
    campaign = Campaign.open("store")
    (warning,) = (text for text in campaign.status()["warnings"] if "in use again" in text)
    assert "delivery 2 ('old/b.csv') repeats delivery 1 ('a.csv')" in warning
    assert f"Warning: {warning}" in audit(stored_at("store"))
    assert campaign.status()["labels_received"] == 3
    getattr(campaign, answer)("old/b.csv", "the lab has checked")
    assert campaign.status()["labels_received"] == labels
    assert not [line for line in audit(stored_at("store")) if "Warning" in line]


WHOLE = "IC50 (µM),id\n1,C1\n2,C2\n694.0,C12\n4 µM,C4\n5,C5\n6,C6\n"
GROWING = ["C1", "C2", "C12", "C4", "C5", "C6"]


@pytest.mark.parametrize("rule", ["conflict", "mean", "median", "geometric_mean", "majority"])
def test_a_file_that_only_grew_replaces_its_cut_line(rule):
    label = UNDER_10 if rule == "majority" else {}
    lab = Lab(replicates=rule, **label)
    lab.send("id,IC50|C1,1|C2,2|C3,3|C4,4|C5,5|C6,6", "a.csv")
    assert lab.campaign.status()["state"] == "complete"
    lab.send("id,IC50|C1,1|C2,2|C3,3|C4,4|C5,5|C6,694.0|", "a.csv")
    assert lab.holds == ""
    assert lab.campaign.interval().estimate == pytest.approx(5 / 6 if label else 709 / 6)


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_copy_may_stall_after_any_byte(encoding):
    lab, data = Lab(GROWING, replicates="mean"), WHOLE.encode(encoding)
    log = lab.stored.log
    for size in range(1, len(data)):
        deliver(lab.store, "a.csv", data[:size])
        read_inbox(log)
    assert (lab.send(data, "a.csv"), lab.holds) == ([1, 2, 694, 4, 5, 6], "")


def test_the_whole_file_may_have_another_name_and_the_part_stays_out():
    lab, part = Lab(replicates="mean"), "id,IC50|C1,1|C2,6"
    lab.send(part, "a.csv")
    assert lab.send(part + "94.0|", "b.csv") == lab.send(part, "old/a.csv") == [1, 694]
    lab.campaign.withdraw("b.csv", "wrong plate")
    assert lab.outcome() == []


def test_a_last_line_that_was_whole_is_kept():
    lab = Lab()
    lab.send("id,IC50|C1,1|C2,2", "a.csv")
    assert lab.send("id,IC50|C1,1|C2,2|C3,3", "a.csv") == [1, 2, 3]
    assert not any(isinstance(event, FileGrew) for event in lab.stored.log.events)
    lab.campaign.withdraw("a.csv", "wrong plate", delivery=2)
    assert lab.outcome() == [1, 2]


def test_the_audit_finds_a_correction_that_passes_for_growth():
    lab = Lab(store=open_store("store"))
    lab.send("id,IC50|C1,7", "b.csv")
    lab.send("id,IC50|C2,6", "a.csv")
    lab.send("id,IC50|C2,694", "a.csv")
    other = lab.stored.state.inbox["inbox/b.csv"]
    forge("file_grew", lambda data: data["part"].update(file=other.file, copy=other.copy))
    with pytest.raises(OpalError, match="replaces results for no reason"):
        list(audit(stored_at("store")))
