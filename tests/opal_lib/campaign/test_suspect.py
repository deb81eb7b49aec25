"""A campaign whose lab slips: the suspicion, the pause, and a person's answer."""

import html
import shutil

import numpy as np
import pandas as pd
import pytest

from benchmarks.pools import generated_pool
from benchmarks.question_pools import design_with, question_pool
from opal_lib import Campaign, OpalError
from opal_lib.campaign.audit.replay import audit
from opal_lib.campaign.intake.delivery_checks import DeliveryChecks
from opal_lib.config.loading import parse_design
from opal_lib.events.types import Checked
from opal_lib.report.page import report_page
from opal_lib.simulation.study import Study
from opal_lib.simulation.trials import Trial, play
from tests.helpers import POOL, ROOT, answers, deliver, design, finish, result_file, stored_at
from tests.opal_lib.campaign.forging import forge

pytestmark = pytest.mark.filterwarnings("ignore:Suspect results")
LABEL = "continuous"


def settings(on_suspect="pause", **changes):
    sizes = {"budget": 160, "batch_size": 40}
    return design(LABEL, {"kind": "mean"}, lab={"on_suspect": on_suspect}, **sizes | changes)


def send(name, ids, factor=1):
    results = {row: factor * value for row, value in answers(ids, LABEL).items()}
    deliver("store", name, result_file(results, LABEL))


def slipped(factors=(1, 1, 1000), on_suspect="pause", **changes):
    """A file for each factor, named by its round. Gives the campaign and the last file's ids."""
    campaign = Campaign.start(settings(on_suspect, **changes), POOL, store="store")
    for number, factor in enumerate(factors, start=1):
        send(f"{number}.csv", ids := list(campaign.next_round()["id"]), factor)
    campaign.next_round()
    return campaign, ids


def suspect_files(campaign):
    return [entry["files"] for entry in campaign.status()["suspect"]]


def test_a_warning_stands_beside_the_interval_and_changes_nothing(monkeypatch):
    campaign, _ = slipped(on_suspect="warn")
    assert campaign.status()["round"] == 4
    status = finish(campaign, LABEL).status()
    (entry,) = status["suspect"]
    assert (status["state"], entry["files"], entry["kind"]) == ("complete", ["3.csv"], "scale")
    assert entry["reason"] in status["warnings"][0]
    assert entry["reason"] in campaign.interval().warnings[0]
    stored = stored_at("store")
    assert entry["reason"] in html.unescape(report_page(stored.log, campaign.table()).decode())
    assert any(entry["reason"] in line for line in audit(stored))
    table = campaign.table()

    shutil.rmtree("store")
    monkeypatch.setattr(DeliveryChecks, "event", lambda self, state: Checked([]))
    unchecked = finish(slipped(on_suspect="warn")[0], LABEL)
    assert unchecked.status()["targets"] == status["targets"]
    pd.testing.assert_frame_equal(unchecked.table(), table)


def test_a_pause_and_a_withdrawal_end_as_if_the_lab_had_never_slipped():
    campaign, ids = slipped()
    with pytest.warns(UserWarning, match="No more is drawn"):
        assert campaign.next_round() is None
    status = campaign.status()
    assert (status["round"], status["waiting_for"], status["labels_received"]) == (
        3,
        "decision",
        120,
    )
    send("corrected.csv", ids)
    assert campaign.next_round() is None
    assert suspect_files(campaign) == [["3.csv"]]

    campaign.withdraw("3.csv", "it was in another unit")
    assert finish(campaign, LABEL).status()["suspect"] == []
    assert campaign.interval() == finish(Campaign.start(settings(), POOL), LABEL).interval()
    assert list(audit(stored_at("store")))


def test_a_confirmation_keeps_the_labels_and_outlasts_a_new_reading():
    campaign, _ = slipped()
    before = campaign.interval().estimate
    with pytest.raises(OpalError, match=r"1\.csv is not suspect.*suspect files are '3\.csv'"):
        campaign.confirm("1.csv", "it is fine")
    with pytest.raises(OpalError, match="Give a reason"):
        campaign.confirm("3.csv", " ")
    for _ in range(2):
        campaign.confirm("store/inbox/3.csv", "the lab has checked")
    assert (suspect_files(campaign), campaign.interval().estimate) == ([], before)
    with pytest.raises(OpalError, match="No delivery is suspect"):
        campaign.confirm(None, "to be sure")

    changed = settings() | {"lab": {"on_suspect": "pause", "ignore": ["comment"]}}
    campaign = Campaign.start(changed, POOL, store="store")
    assert len(campaign.next_round()) == 40
    stored = stored_at("store")
    assert b"the lab has checked" in report_page(stored.log, campaign.table())
    assert list(audit(stored))


def test_a_confirmation_is_of_one_content_and_not_of_a_name():
    campaign, _ = slipped((1, 1000))
    campaign.confirm("2.csv", "the lab has checked")
    send("2.csv", campaign.next_round()["id"], 1e-4)
    assert campaign.next_round() is None
    assert "2.csv" in suspect_files(campaign)[0]


def test_two_deliveries_disagree_and_the_first_can_be_the_one_withdrawn():
    campaign, _ = slipped((1000, 1))
    (entry,) = campaign.status()["suspect"]
    assert entry["files"] == ["1.csv", "2.csv"]
    assert "disagree" in entry["reason"]
    campaign.withdraw("1.csv", "it was in another unit")
    assert suspect_files(campaign) == []


def test_a_first_delivery_that_the_model_learned_backwards_is_found_by_the_second():
    pool = generated_pool(1500, 1)
    plan = design(estimand={"kind": "mean"}, budget=288, batch_size=96, model={})
    campaign = Campaign.start(plan, pool)
    for inverted in (1, 0):
        results = answers(campaign.next_round()["id"], pool=pool)
        campaign.add_labels({row: abs(inverted - value) for row, value in results.items()})
    (entry,) = campaign.status()["suspect"]
    assert (entry["kind"], entry["files"]) == ("inverted", [])
    assert "given in Python for round 1" in entry["reason"]


def test_a_part_of_a_round_is_checked_at_once_and_the_rest_does_not_clear_it():
    campaign, _ = slipped((1, 1))
    ids = list(campaign.next_round()["id"])
    send("part.csv", ids[:30], 1e5)
    assert len(campaign.next_round()) == 10
    assert suspect_files(campaign) == [["part.csv"]]
    send("rest.csv", ids[30:])
    assert campaign.next_round() is None
    assert suspect_files(campaign) == [["part.csv"]]


def test_labels_given_in_python_are_mended_by_resolving_them():
    campaign = Campaign.start(settings(batch_size=30), POOL)
    for factor in (1, 1e5):
        results = answers(campaign.next_round()["id"], LABEL)
        campaign.add_labels({row: factor * value for row, value in results.items()})
    assert campaign.next_round() is None
    for row, value in results.items():
        campaign.resolve(row, value, "the unit was wrong")
    assert len(campaign.next_round()) == 30


def test_no_stopping_rule_acts_on_suspect_results():
    campaign = Campaign.start(settings(stop={"exclude": 0}), POOL, store="store")
    for number, shift in enumerate((0.7, 0.7, 30)):
        results = answers(campaign.next_round()["id"], LABEL)
        deliver(
            "store", f"{number}.csv", result_file({r: v + shift for r, v in results.items()}, LABEL)
        )
    campaign.next_round()
    assert (campaign.status()["stopped"], suspect_files(campaign)) == (None, [["2.csv"]])
    campaign.confirm("2.csv", "the lab has checked")
    assert "excludes 0" in campaign.status()["stopped"]


def test_changing_the_key_to_warn_ends_the_pause_but_not_the_suspicion():
    slipped()
    campaign = Campaign.start(settings("warn"), POOL, store="store")
    assert len(campaign.next_round()) == 40
    assert suspect_files(campaign) == [["3.csv"]]


def test_each_label_of_a_panel_is_checked_against_its_own_predictions():
    pool = question_pool(1000, 1)
    estimands = [{"kind": "mean", "label": LABEL}, {"kind": "shares", "label": "species"}]
    plan = design_with([LABEL, "species"], estimands, budget=192, batch_size=96, seed=1)
    campaign = Campaign.start(plan, pool)
    for shift in (0, 1):
        table = campaign.next_round()[["id"]].merge(pool[["id", LABEL, "species"]])
        campaign.add_labels(table.assign(species=np.roll(table["species"], shift)))
    assert [(e["label"], e["kind"]) for e in campaign.status()["suspect"]] == [("species", "shift")]


def test_the_audit_finds_a_suspicion_that_was_hidden():
    slipped(on_suspect="warn")
    forge("checked", lambda data: data["suspicions"].clear())
    with pytest.raises(OpalError, match="the suspicions, the count, is recorded as 0"):
        list(audit(stored_at("store")))


def test_the_audit_finds_a_draw_during_a_pause():
    slipped(on_suspect="warn")
    forge("started", lambda data: data["design"]["lab"].update(on_suspect="pause"))
    with pytest.raises(OpalError, match="draws round 4, which was not due"):
        list(audit(stored_at("store")))


def test_the_audit_finds_a_confirmation_of_something_else():
    slipped()[0].confirm("3.csv", "the lab has checked")
    forge("confirmed", lambda data: data["deliveries"].append(4))
    with pytest.raises(OpalError, match="confirms a delivery that was not suspect"):
        list(audit(stored_at("store")))


def test_a_simulation_runs_no_check_and_never_pauses():
    campaign = play(Study.load(parse_design(settings()), None, POOL), Trial("opal", 160, 1))
    assert campaign.state.complete
    assert not any(isinstance(event, Checked) for event in campaign.log.events)


def test_a_finished_campaign_of_format_1_is_left_as_it_is():
    shutil.copytree(ROOT / "tests/fixtures/format-1/finished/store", "store")
    events = len(stored_at("store").log.events)
    assert Campaign.open("store").status()["suspect"] == []
    assert len(stored_at("store").log.events) == events


@pytest.mark.parametrize("rounds", ["cumulative", "stretches"])
def test_the_checks_weigh_each_round_by_its_own_chances(rounds):
    chosen = parse_design(settings("warn", budget=120, policy={"rounds": rounds}))
    campaign = play(Study.load(chosen, None, POOL), Trial("opal", 120, 1))
    drawn = [round_.drawn for round_ in campaign.state.rounds]
    requests = DeliveryChecks(campaign.store).requests(campaign.state, 0)
    own = np.concatenate([one.probabilities for one in drawn])
    if rounds == "stretches":
        assert requests.chances is None
        assert requests.probabilities == pytest.approx(own)
    else:
        latest = drawn[-1].earlier_probabilities + drawn[-1].probabilities
        assert requests.chances.sum(axis=1) == pytest.approx(latest)
        assert (requests.probabilities[40:] < own[40:]).all()
    held_out, fitted = requests.forecasts[-1]
    assert (held_out[80:] == fitted[80:]).all()
    assert (held_out[:80] != fitted[:80]).any()


def censor_the_largest(results):
    limit = np.median(list(results.values()))
    return {row: f">{value}" if value > limit else value for row, value in results.items()}


@pytest.mark.parametrize(
    ("key", "label", "before", "after", "written"),
    [
        ("positive", "binary", {}, {"positive": ["hit"]}, {1: "hit"}),
        ("negative", "binary", {}, {"negative": ["miss"]}, {0: "miss"}),
        ("words", "binary", {"words": {"hit": 0}}, {"words": {"hit": 1}}, {1: "hit"}),
        ("failed", "binary", {"failed": ["inactive"]}, {"failed": []}, {0: "inactive"}),
        ("censored", LABEL, {"censored": "failed"}, {"censored": "limit"}, None),
    ],
)
def test_a_suspicion_ends_with_the_setting_that_caused_it(key, label, before, after, written):
    def started(keys):
        plan = design(label, {"kind": "mean"}, budget=450, batch_size=150)
        return Campaign.start(plan | {"label": plan["label"] | keys}, pool, store="store")

    pool = generated_pool(1500, 1)
    campaign = started(before)
    for number in range(3):
        results = answers(campaign.next_round()["id"], label, pool)
        if number == 2 and written:
            results = {row: written.get(value, value) for row, value in results.items()}
        elif number == 2:
            results = censor_the_largest(results)
        deliver("store", f"{number}.csv", result_file(results, label))
    campaign.next_round()
    if campaign.status()["outstanding"]:
        campaign.close_round("the rest is held")
    assert suspect_files(campaign) == [["2.csv"]]
    status = started(after).status()
    assert (status["suspect"], status["labels_received"]) == ([], 450)
    assert list(audit(stored_at("store")))
