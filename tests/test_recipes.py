"""Each recipe runs from its own page, and its result agrees with the value from all the labels.

TEST_REFRESH_DOCS=1 pytest tests/test_recipes.py updates the pages' figures and pictures.
"""

import json
import re
from pathlib import Path

import pandas as pd
import pytest
from sklearn.metrics import f1_score, precision_score, recall_score

from opal_lib import Campaign
from tests.doc_examples import check_picture, run_examples
from tests.helpers import ROOT

pytestmark = pytest.mark.slow


def followed(page, name):
    """The finished campaign of a recipe, and what its commands printed."""
    _, printed = run_examples(f"recipes/{page}.md")
    campaign = Campaign.open(f"campaigns/{name}")
    status = campaign.status()
    assert (status["state"], status["held"], status["suspect"]) == ("complete", [], [])
    [audit] = [output for output in printed if output.startswith("Ledger:")]
    assert "agree with the ledger" in audit
    assert audit.endswith("The audit found no difference.\n")
    first = campaign.interval()
    assert first.span(first.lower, first.upper) in Path(f"{name}-report.html").read_text()
    return campaign, printed


def assert_near(campaign, truths):
    """Three standard errors, since a sound 95% interval misses on one seed in twenty."""
    for interval, truth in zip(campaign.result().intervals, truths, strict=True):
        assert abs(interval.estimate - truth) < 3 * interval.pool_standard_error, interval
        assert interval.effective_sample_size > interval.labels, interval


@pytest.mark.usefixtures("prefect")
def test_the_assay_panel():
    campaign, _ = followed("assay-panel", "panel")
    truth = pd.read_csv("truth.csv")
    assert len(truth) == 1017
    assert_near(campaign, [(truth["potency_nM"] < 100).mean(), truth["stability"].mean()])
    assert campaign.status()["labels_failed"] == 2
    receipts = pd.concat(map(pd.read_csv, Path("campaigns/panel/receipts").glob("potency-R1*")))
    censored = receipts[(receipts["value"] == ">10000") & (receipts["status"] == "accepted")]
    assert len(censored) > 0
    assert censored["reason"].str.contains("counted as negative").all()
    assert not any(campaign.status()["assay"]["by_label"][k]["plate_effects"] for k in (0, 1))
    check_picture("assay-panel.png", "panel-report.html", "Heat map")


@pytest.mark.usefixtures("mlflow_uri")
def test_evaluating_a_model_and_a_judge():
    campaign, printed = followed("evaluate-a-model", "classifier")
    rows = pd.read_csv("scores.csv").merge(pd.read_csv("truth.csv"))
    new, old = ((rows["is_odd"], rows[name]) for name in ("new_call", "old_call"))
    gain = f1_score(*new) - f1_score(*old)
    assert_near(campaign, [recall_score(*new), precision_score(*new), gain])
    assert campaign.result().intervals[2].lower > 0
    request = pd.read_csv("campaigns/classifier/requests/round-001.csv")
    assert list(request) == ["id", "is_odd"]
    check_picture("evaluate-a-model.png", "classifier-report.html", "The estimate and", 2)

    judge, estimate, lower, upper, truth = map(int, re.findall(r"(\d+)%", printed[-1]))
    assert abs(estimate - truth) < 0.75 * (upper - lower)
    assert judge > upper


@pytest.mark.usefixtures("prefect")
@pytest.mark.internet
def test_images_with_annotators():
    campaign, _ = followed("annotators", "scans")
    shares = pd.read_csv("truth.csv")["digit"].value_counts(normalize=True)
    assert_near(campaign, shares[["three", "five", "eight"]])
    assert 0.5 < campaign.status()["agreement"]["rate"] < 1
    check_picture("annotators.png", "scans-report.html", "The estimate and")

    # The stand-in writes no field that Label Studio itself does not.
    written, recorded = (
        json.loads(Path(file).read_text())[0]["annotations"][0]
        for file in (
            "campaigns/scans/inbox/round-001.export.json",
            ROOT / "tests/label_studio/exports/export.json",
        )
    )
    assert written.keys() <= recorded.keys()
    assert written["result"][0].keys() <= recorded["result"][0].keys()


@pytest.mark.usefixtures("mlflow_uri")
@pytest.mark.filterwarnings("ignore:Suspect results")
def test_auditing_in_mlflow(monkeypatch):
    # The recipe's script sets MLflow's address for the whole process.
    monkeypatch.setattr("mlflow.tracking._tracking_service.utils._tracking_uri", None)
    campaign, printed = followed("audit-in-mlflow", "biopsies")
    assert_near(campaign, [pd.read_csv("truth.csv")["malignant"].mean()])
    # Refreshing the page must not turn these figures into others.
    assert "Suspect: [['round-3.csv']]" in printed[1]
    assert "Labels from a withdrawn file: 0\n" in printed[-2]
    assert "The lab had swapped 0 and 1." in Path("record/report.html").read_text()
