"""A model that fails is left out with a warning, and the campaign goes on."""

import numpy as np
import pytest

from benchmarks.question_pools import CLASSES, question_pool
from opal_lib import Campaign, Mean, analyze
from opal_lib.core.errors import ModelWarning
from opal_lib.models.forest import Forest
from tests.helpers import stored_at

POOL = question_pool(400, 1).set_index("id", drop=False)
LABELS = [
    {"column": "binary", "type": "binary"},
    {"column": "continuous", "type": "continuous"},
    {"column": "species", "type": "categorical", "classes": CLASSES},
]
NOTE = "The forest model was left out: NameError: name 'tres' is not defined"


@pytest.fixture(autouse=True)
def faulty_forest(monkeypatch):
    def fit(*_):
        raise NameError("name 'tres' is not defined")

    monkeypatch.setattr(Forest, "fit", fit)


def started(label, pilot=None, **settings):
    estimand = {"kind": "shares" if "classes" in label else "mean"}
    design = {"budget": 80, "batch_size": 40, "seed": 1, "label": label, "estimand": estimand}
    design |= {"pool": {"features": ["x", "z", "hidden"]}}
    return Campaign.start(
        design | settings, POOL.reset_index(drop=True), store="store", pilot=pilot
    )


@pytest.mark.parametrize("label", LABELS, ids=lambda label: label["type"])
def test_a_failure_in_a_draw_warns_and_is_noted_in_the_ledger(label):
    pilot = question_pool(40, 2)  # so that the first draw fits a model, before any analysis
    campaign = started(label, pilot)
    with pytest.warns(ModelWarning, match=NOTE):
        assert len(campaign.next_round()) == 40
    (note, *_) = stored_at("store").state.rounds[0].drawn.model["notes"]
    assert note.endswith(NOTE)


def test_a_failure_in_an_analysis_warns_and_leaves_an_interval():
    campaign = started(LABELS[0], batch_size=80)  # the only draw has no labels to fit
    POOL.loc[campaign.next_round()["id"], ["id", "binary"]].to_csv("store/inbox/1.csv", index=False)
    with pytest.warns(ModelWarning, match=NOTE):
        assert campaign.next_round() is None
    assert campaign.interval().lower < POOL["binary"].mean() < campaign.interval().upper
    assert any(text.endswith(NOTE) for text in campaign.status()["warnings"])


def analyzed():
    labels = POOL["continuous"].where(np.arange(400) % 4 == 0)
    return analyze(Mean(), POOL[["continuous_good", "continuous_bad"]], labels, 0.25)


def test_a_failure_on_arrays_warns():
    with pytest.warns(ModelWarning, match=NOTE):
        assert np.isfinite(analyzed().estimate)


def test_a_failure_that_a_test_does_not_expect_fails_it():
    with pytest.raises(ModelWarning, match=NOTE):
        analyzed()
