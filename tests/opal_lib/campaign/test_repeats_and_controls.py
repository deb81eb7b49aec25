"""Blind repeats and controls: in the request, out of the estimate, and what they show."""

import html
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.metrics import cohen_kappa_score

from opal_cli.run.simulated_lab import PlayedLab
from opal_lib import Campaign, OpalError
from opal_lib.campaign.audit.replay import audit
from opal_lib.config.loading import parse_design
from opal_lib.config.sections import LabSettings
from opal_lib.lab.checks import repeats
from opal_lib.lab.request.lines import lay_out
from opal_lib.report.page import report_page
from opal_lib.simulation.study import Study
from opal_lib.simulation.trials import Trial, play
from tests.helpers import POOL, deliver, design, receipts, run, stored_at, write_campaign
from tests.opal_lib.campaign.forging import forge
from tests.opal_lib.lab.plate_labs import CONTROLS, LABEL, answered, give, settings, started

pytestmark = pytest.mark.filterwarnings("ignore:A round has")
BLIND = {"budget": 60, "batch_size": 20, "repeats": 6, "controls": CONTROLS}


def test_neither_a_code_nor_a_place_gives_an_extra_away():
    lab, ids = LabSettings(repeats=4, plate=96), [f"c{k}" for k in range(90)]
    layouts = [lay_out(lab, seed, 1, ids, [], ["x", "y"]) for seed in range(150)]
    for role in ("repeat", "control"):
        wells = [k for lines in layouts for k, line in enumerate(lines) if line.role == role]
        assert stats.chisquare(np.bincount(wells, minlength=96)).pvalue > 0.001
        ranks = [k for one in layouts for k, line in enumerate(sorted(one)) if line.role == role]
        assert stats.chisquare(np.bincount(ranks, minlength=96)).pvalue > 0.001
    assert all(re.fullmatch(r"S1-[A-Z]{6}", line.code) for line in layouts[0])
    assert len({line.code for line in layouts[0]}) == 96


def test_they_change_no_draw_and_no_interval_whatever_they_read():
    campaign = started(**BLIND)
    while (lines := answered(campaign)) is not None:
        exact = lines["id"].map(POOL.set_index("id")[LABEL])
        give(campaign, lines.assign(value=exact.where(lines["role"] == "row", 1e6)))
    plain = run(settings(60, 20, repeats=0))
    assert campaign.interval().estimate == plain.interval().estimate
    assert campaign.interval().upper == plain.interval().upper
    assert campaign.table()["label"].equals(plain.table()["label"])
    status, key = campaign.status(), campaign.blinding()
    assert (status["labels_received"], plain.status()["assay"]) == (60, None)
    assert (status["assay"]["repeats"], status["assay"]["controls"]) == (18, 6)
    again = key[key["role"] == "repeat"]
    assert again["id"].is_unique
    assert set(again["id"]) <= set(key[(key["role"] == "row") & (key["code"] < "S3")]["id"])


def test_nothing_that_the_lab_reads_has_an_id_or_a_role():
    pool = POOL.assign(text=[f"item {k}" for k in range(len(POOL))])
    controls = [one | {"text": "item 0"} for one in CONTROLS]
    chosen = settings(40, 20, repeats=4, controls=controls, label_studio=True)
    chosen["pool"] |= {"send": ["text"]}
    campaign = Campaign.start(chosen, pool, store="store")
    lines = answered(campaign)
    table = lines[["code", "value"]].set_axis(["id", LABEL], axis=1)
    deliver("store", "a.csv", table[1:].to_csv(index=False))
    deliver("store", "b.csv", table[1:].assign(continuous=99).to_csv(index=False))
    campaign.next_round()
    assert set(receipts("store")["id"]) == set(lines["code"][1:])
    files = [*Path("store/requests").iterdir(), *Path("store/receipts").iterdir()]
    seen = "".join(file.read_text() for file in files)
    assert not [word for word in (*lines["id"], "repeat", "control") if word in seen]
    tasks = json.loads(Path("store/requests/round-001.tasks.json").read_text())
    sent = pd.read_csv("store/requests/round-001.csv").set_index("id")["text"]
    assert len(tasks) == len(sent) == 26
    texts = pool.set_index("id")["text"].to_dict() | {"low": "item 0", "high": "item 0"}
    assert sent[lines["code"]].tolist() == lines["id"].map(texts).tolist()
    assert pd.read_csv("store/blinding/round-001.csv")["id"].tolist() == lines["id"].tolist()

    extra = lines[1:].query("role == 'control'")["code"].iloc[0]
    campaign.resolve(extra, 1, "checked by hand")
    campaign.withdraw("b.csv", "it was a test")
    assert campaign.status()["held"] == []
    with pytest.warns(UserWarning, match="under the codes"):
        campaign.add_labels({lines["id"][0]: 1})
    list(audit(stored_at("store")))


def test_drift_and_repeatability_reach_the_status_the_report_and_the_audit():
    campaign = Campaign.start(settings(**BLIND) | {"cost_per_label": 50}, POOL, store="store")
    for shift in (0, 0, 0.6):
        give(campaign, answered(campaign, 0.1, lambda _, shift=shift: shift))
    campaign.next_round()
    status, stored = campaign.status(), stored_at("store")
    (assay,) = status["assay"]["by_label"]
    assert [one["flagged"] for one in assay["drift"]] == [False, True]
    assert assay["drift"][1]["shift"] == pytest.approx(0.6, abs=0.15)
    assert assay["noise"] == pytest.approx(0.1, abs=0.05)
    assert (assay["repeatability"]["pairs"], status["assay"]["cost"]) == (18, 1200)
    page = html.unescape(report_page(stored.log, campaign.table()).decode())
    for words in ("drifted in round 3", "at a cost of 1,200", "Control chart"):
        assert words in page
    assert any("follow from the seed" in line for line in audit(stored))


@pytest.mark.parametrize(
    ("kind", "change", "place"),
    [
        ("round_drawn", lambda data: data["lines"].reverse(), "codes and wells"),
        ("checked", lambda data: data["assays"][0]["repeatability"].update(sd=0.0), "the assay"),
    ],
)
def test_the_audit_finds_a_forged_layout_or_finding(kind, change, place):
    campaign = started(**BLIND | {"budget": 20})
    give(campaign, answered(campaign, 0.1))
    campaign.next_round()
    forge(kind, change)
    with pytest.raises(OpalError, match=place):
        list(audit(stored_at("store")))


def test_annotators_who_invert_everything_agree_with_themselves_but_not_with_the_controls():
    controls = [{"id": f"gold {k}", "binary": k % 2} for k in range(8)]
    lab = {"repeats": 10, "controls": controls}
    campaign = Campaign.start(design(budget=30, lab=lab), POOL)
    campaign.next_round()
    truth = POOL.set_index("id")["binary"].to_dict() | {c["id"]: c["binary"] for c in controls}
    lines = campaign.blinding()
    give(campaign, lines.assign(value=1 - lines["id"].map(truth)))
    campaign.next_round()
    status = campaign.status()
    assert status["assay"]["by_label"][0]["agreement"]["rate"] == 1
    assert any("controls mostly get the wrong label" in text for text in status["warnings"])


def test_a_replay_plays_them_and_agrees_with_a_simulated_trial():
    chosen = settings(176, repeats=6, controls="controls.csv", plate=96)
    pd.DataFrame(CONTROLS).to_csv("controls.csv", index=False)
    path = write_campaign(".", chosen | {"store": "store"})
    campaign, lab = Campaign.from_file(path), PlayedLab(path)
    trial = play(Study.load(parse_design(chosen), Path.cwd(), POOL), Trial("uniform", 176, 7))
    Path("controls.csv").unlink()  # it was copied at the start
    while campaign.next_round() is not None:
        lab.play(stored_at("store").log)
    (assay,) = campaign.status()["assay"]["by_label"]
    assert [(one["results"], one["bias"]) for one in assay["controls"]] == [(2, 0), (2, 0)]
    assert (assay["repeatability"]["pairs"], assay["repeatability"]["sd"]) == (12, 0)
    assert campaign.status()["warnings"] == []
    assert campaign.interval().estimate == pytest.approx(trial.state.result.intervals[0].estimate)


@pytest.mark.parametrize(
    ("controls", "message"),
    [
        ([{"id": "a"}], "has no column 'continuous'"),
        ([{"id": "a", LABEL: "failed"}], "row 1 has 'failed'.*Give every control its value"),
        ([{"id": "a", LABEL: 1}] * 2, "id of its own"),
        ([{"id": "a", LABEL: "5 nM"}], "Set label.unit"),
        ([{"id": k, LABEL: 1} for k in range(49)], "Keep 48 or fewer"),
        ("absent.csv", "absent.csv"),
    ],
)
def test_bad_controls_are_refused_at_the_start(controls, message):
    with pytest.raises(OpalError, match=message):
        started(controls=controls, plate=96)


def test_repeatability_is_the_one_way_analysis_of_variance():
    random = np.random.default_rng(1)
    pairs = random.normal(size=(30, 1)) + 0.5 * random.normal(size=(30, 2))
    found, ratio = repeats.repeatability(*pairs.T), stats.f_oneway(*pairs).statistic
    assert found["icc"] == pytest.approx((ratio - 1) / (ratio + 1))
    assert found["sd"] ** 2 == pytest.approx(pairs.var(axis=1, ddof=1).mean())
    trials = [repeats.repeatability(*random.normal(size=(2, 8))) for _ in range(2000)]
    assert np.mean([t["lower"] < 1 < t["upper"] for t in trials]) == pytest.approx(0.95, abs=0.015)


def test_agreement_is_scikit_learns_kappa_and_scipys_interval():
    random = np.random.default_rng(2)
    first = random.integers(0, 3, 40)
    second = np.where(random.random(40) < 0.7, first, random.integers(0, 4, 40))
    found = repeats.agreement(first, second)
    assert found["kappa"] == pytest.approx(cohen_kappa_score(first, second))
    wilson = stats.binomtest(int((first == second).sum()), 40).proportion_ci(method="wilson")
    assert (found["lower"], found["upper"]) == pytest.approx(tuple(wilson))


def test_drift_is_the_paired_t_test_and_fishers_exact_test():
    before, after = np.random.default_rng(3).normal(size=(2, 12)) + np.array([[0], [1]])
    rounds = np.repeat([1, 2], 12)
    (shift,), _, _ = repeats.shifts(np.tile(np.arange(12), 2), rounds, np.r_[before, after])
    assert shift.p_value == pytest.approx(stats.ttest_rel(after, before).pvalue)
    (shift,) = repeats.more_disagreement(rounds, np.r_[np.arange(12) < 2, np.arange(12) < 8])
    exact = stats.fisher_exact([[8, 4], [2, 10]], alternative="greater")
    assert shift.p_value == pytest.approx(exact.pvalue)
