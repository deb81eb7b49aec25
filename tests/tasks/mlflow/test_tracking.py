import sqlite3
from pathlib import Path

import pytest

from benchmarks.question_pools import design_with, question_pool
from opal_lib import Campaign
from opal_lib.campaign.audit.comparison import Discrepancy
from opal_lib.store.bookmarks import RECORDED
from opal_lib.store.ledger import HEAD_KEY
from opal_tasks.mlflow import record
from opal_tasks.mlflow.audit import compare_with_mlflow
from tests.helpers import POOL, answers, design, finish, finish_with_tables, stored_at


@pytest.fixture
def recorded(mlflow):
    finish(Campaign.start(design(budget=60), POOL, store="store"))
    record.record(stored_at("store").log)


def contents(mlflow):
    experiment = mlflow.get_experiment_by_name("campaign").experiment_id
    return sorted(
        (run.info.run_name, run.info.status, key, point.step, point.value)
        for run in mlflow.search_runs([experiment])
        for key in run.data.metrics
        for point in mlflow.get_metric_history(run.info.run_id, key)
    )


@pytest.mark.slow
def test_catching_up_in_steps_or_rebuilding_gives_one_record(mlflow, monkeypatch):
    campaign = Campaign.start(design(budget=60), POOL, store="store")
    campaign.add_labels(answers(campaign.next_round()["id"]))
    campaign.next_round()
    with monkeypatch.context() as patch:
        patch.setattr("mlflow.MlflowClient.set_terminated", None)  # down, half-way through
        assert "catches up later" in record.try_to_record(stored_at("store").log)
    record.record(stored_at("store").log)
    finish(campaign)
    for _ in range(2):
        record.record(stored_at("store").log)
    stepwise = contents(mlflow)
    assert len(stepwise) == len(set(stepwise))
    assert ("campaign", "FINISHED", "estimate", 2, campaign.interval().estimate) in stepwise
    record.record(stored_at("store").log, afresh=True)
    assert contents(mlflow) == stepwise


@pytest.mark.slow
@pytest.mark.usefixtures("recorded")
@pytest.mark.parametrize("table", ["metrics", "latest_metrics"])
def test_the_audit_catches_an_altered_metric(table):
    assert "agree" in compare_with_mlflow(stored_at("store").log)
    with sqlite3.connect("mlflow.db") as database:
        database.execute(
            f"UPDATE {table} SET value = value + 0.01 WHERE key = 'lower' AND step = 2"
        )
    with pytest.raises(Discrepancy, match="the metric lower"):
        compare_with_mlflow(stored_at("store").log)


@pytest.mark.slow
@pytest.mark.usefixtures("recorded")
def test_the_audit_catches_a_tail_that_was_cut_with_care():
    max(Path("store/ledger").iterdir()).unlink()
    Path("store", HEAD_KEY).unlink()
    with pytest.raises(Discrepancy, match="tail was cut off"):
        compare_with_mlflow(stored_at("store").log)


@pytest.mark.slow
@pytest.mark.usefixtures("recorded")
def test_a_lost_record_is_named_and_rebuilt(monkeypatch, empty_mlflow_database):
    stored = stored_at("store")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{Path('new.db').resolve()}")
    with pytest.raises(Discrepancy, match="opal record"):
        compare_with_mlflow(stored.log)
    assert not Path("new.db").exists()
    Path("new.db").write_bytes(empty_mlflow_database)
    record.record(stored.log)
    assert "agree" in compare_with_mlflow(stored.log)
    assert RECORDED.read(stored.store) == len(stored.log.events)


@pytest.mark.slow
def test_every_estimand_of_a_panel_is_recorded_and_audited(mlflow):
    pool = question_pool(300, 1)
    estimands = [{"kind": "shares", "label": "species"}, {"kind": "mean", "label": "continuous"}]
    settings = design_with(["species", "continuous"], estimands, budget=60, batch_size=30)
    campaign = finish_with_tables(Campaign.start(settings, pool, store="store"), pool)
    record.record(stored_at("store").log)
    values = {value for name, *_, value in contents(mlflow) if name == "campaign"}
    assert {interval.estimate for interval in campaign.result().intervals} <= values
    assert "agree" in compare_with_mlflow(stored_at("store").log)
