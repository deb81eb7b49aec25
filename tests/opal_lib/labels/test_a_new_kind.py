"""The steps in CONTRIBUTING.md are all that a new kind of label needs. Here it is a count."""

from pathlib import Path

import pytest

import opal_lib
from opal_lib.campaign.audit.replay import audit
from opal_lib.core.verdict_codes import Code
from opal_lib.labels.base import Label, held
from opal_lib.labels.kinds import LABEL_KINDS
from opal_lib.labels.likelihoods import Gaussian
from opal_lib.report.page import report_page
from tests.helpers import POOL, answers, deliver, design, finish, result_file, run, stored_at


class CountLabel(Label):
    summary = "a whole number"
    likelihood = property(lambda self: Gaussian())
    is_measured = property(lambda self: True)

    def read_number(self, readout):
        if readout < 0 or readout % 1:
            return held(Code.UNKNOWN_VALUE, "a count is a whole number")
        return super().read_number(readout)

    def read_bound(self, bound, text):
        return held(Code.CENSORED, "a count has no limit")

    def describe(self, label):
        return f"{label:.0f}"


@pytest.fixture
def designs(monkeypatch):
    monkeypatch.setitem(LABEL_KINDS, "count", CountLabel)
    as_number = design("count", {"kind": "mean"}, model={"kind": "auto"}, pool={"features": ["x"]})
    return as_number, as_number | {"label": {"column": "count", "type": "count"}}


def test_it_is_read_modelled_reported_and_audited(designs):
    campaign = opal_lib.Campaign.start(designs[1], POOL, store="store")
    results = answers(campaign.next_round()["id"], "count")
    deliver("store", "a.csv", result_file(results | {min(results): 2.5}, "count"))
    assert campaign.next_round()["id"].tolist() == [min(results)]
    assert campaign.status()["held"][0]["reason"] == "a count is a whole number"

    assert finish(campaign, "count").interval() == run(designs[0]).interval()
    stored = stored_at("store")
    assert list(audit(stored))[-1] == "Intervals: 3 checked. They repeat."
    assert str(campaign.interval()).encode() in report_page(stored.log, campaign.table())
    assert '"type":"count"' in Path("store/ledger/000001.json").read_text()


def test_it_is_simulated_and_planned(designs):
    trials = [opal_lib.simulate(one, POOL, trials=1, workers=1).trials for one in designs]
    plans = [opal_lib.plan(one, POOL, pilot=POOL[:50], budgets=[90]).budgets for one in designs]
    assert trials[0].equals(trials[1])
    assert plans[0].equals(plans[1])
