"""A command starts and imports only what its work needs, and leaves nothing that is due undone."""

import os
import random
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from opal_cli.serve.prefect_process import make_database
from opal_lib import Campaign
from opal_lib.campaign.algorithm import run_algorithm
from opal_lib.campaign.due import flow_has_work
from opal_lib.campaign.steps import Steps
from opal_lib.store.bookmarks import ANNOUNCED
from opal_tasks.mlflow import connection, record
from tests.command_line import opal_and_its_imports, opal_process
from tests.helpers import POOL, answers, deliver, design, result_file, stored_at, write_campaign

SETTINGS = design(budget=60, store="store")


def rows(file, query):
    with closing(sqlite3.connect(file)) as database:
        return database.execute(query).fetchall()


def contents(file):
    """Alembic writes a table's constraints in any order."""
    with closing(sqlite3.connect(file)) as database:
        return sorted(
            sorted(line.strip(" ,\t") for line in statement.splitlines())
            for statement in database.iterdump()
        )


def tables_and_indexes(file):
    return [statement for statement in contents(file) if "INSERT" not in statement[0]]


@pytest.mark.servers
@pytest.mark.slow
def test_our_server_keeps_all_of_a_run_and_is_not_started_for_nothing():
    write_campaign(".", SETTINGS)
    first = opal_process("run", "campaign.toml", "--no-wait").stdout
    assert "opal run campaign.toml --no-wait\n" in first
    database, log = ".opal/prefect/prefect.db", Path(".opal/prefect.log")
    logged = "select count(*) from log where task_run_id = task_run.id"
    tasks = rows(database, f"select name, state_name, ({logged}) from task_run order by start_time")
    assert [name for name, _, _ in tasks] == [
        *("read inbox", "prepare round", "fine-tune, round 1", "update λ, round 1"),
        *("optimise policy, round 1", "draw, round 1", "publish request"),
        *("announce in Prefect", "record in MLflow"),
    ]
    assert all(state == "Completed" and lines for _, state, lines in tasks)
    events = {name for (name,) in rows(database, "select event from events")}
    assert {"opal.request.published", "prefect.flow-run.Completed"} <= events
    assert "make its database itself" not in log.read_text()
    # A server with a UI must still register the blocks that this one left out.
    assert not Path(".opal/prefect/memo_store.toml").exists()

    log.unlink()
    Path("store/inbox").rmdir()
    again, imported = opal_and_its_imports("run", "campaign.toml", "--no-wait")
    assert again.splitlines() == [line for line in first.splitlines() if "requested" not in line]
    assert "typer" in imported
    assert not imported & {"prefect", "mlflow", "matplotlib", "sklearn", "torch"}
    assert Path("store/inbox").is_dir()

    Path(".opal/mlflow.db").unlink()
    _, imported = opal_and_its_imports("run", "campaign.toml", "--no-wait", "--replay")
    assert "prefect" not in imported
    assert rows(".opal/mlflow.db", "select count(*) from runs") == [(2,)]
    assert Path("store/inbox/replay-round-001.csv").exists()
    assert not log.exists()


def files_of_store():
    return {path: path.read_bytes() for path in Path("store").rglob("*") if path.is_file()}


@pytest.mark.parametrize("seed", range(3))
def test_the_flow_has_work_exactly_when_the_algorithm_would_write(seed):
    chance, parts = random.Random(seed), [POOL[200:300], POOL[300:]]
    Path("pool").mkdir()
    POOL[:200].to_csv("pool/0.csv", index=False)
    growing = {"path": str(Path("pool").resolve()) + "/", "expected_rows": 400}
    Campaign.start(design(batch_size=15, pool=growing), store="store")

    def answer(state):
        for round_ in state.open_rounds:
            ids = state.outstanding(round_)[: chance.choice([5, 15])]
            deliver("store", f"{chance.random()}.csv", result_file(answers(ids)))

    def grow(_):
        if parts:
            parts.pop().to_csv(f"pool/{len(parts) + 1}.csv", index=False)

    def lose_a_request(state):
        for round_ in state.open_rounds:
            Path("store", round_.request_key).unlink()

    seen = set()
    for _ in range(15):
        campaign = stored_at("store")
        ANNOUNCED.write(campaign.store, len(campaign.log.events))
        expected, before = flow_has_work(campaign.log), files_of_store()
        run_algorithm(Steps(campaign))
        assert expected == (files_of_store() != before)
        seen.add(expected)
        chance.choice([answer, answer, grow, lose_a_request, lambda _: None])(campaign.state)
    assert seen == {True, False}


def test_a_changed_setting_and_a_deadline_that_has_passed_are_work():
    def announced():
        log = stored_at("store").log
        ANNOUNCED.write(log.store, len(log.events))
        return log

    Campaign.from_file(write_campaign(".", SETTINGS)).next_round()
    assert not flow_has_work(announced())
    Campaign.from_file(write_campaign(".", SETTINGS | {"lab": {"deadline_days": 1}}))
    assert flow_has_work(stored_at("store").log)
    assert not flow_has_work(announced())
    Campaign.from_file(write_campaign(".", SETTINGS | {"lab": {"deadline_days": 1e-9}}))
    assert flow_has_work(announced())


def test_a_record_is_current_until_the_ledger_or_mlflow_changes(mlflow, monkeypatch):
    campaign, log = Campaign.start(design(), POOL, store="store"), stored_at("store").log
    assert not record.is_known_current(log)
    record.record(log)
    assert record.is_known_current(log)
    with monkeypatch.context() as changed:
        changed.setenv("MLFLOW_TRACKING_URI", "http://127.0.0.1:9")
        assert not record.is_known_current(log)
    if connection.database_file():
        experiment = mlflow.get_experiment_by_name(log.state.design.name).experiment_id
        mlflow.delete_run(mlflow.search_runs([experiment])[0].info.run_id)
        assert not record.is_known_current(log)
    record.record(log)
    assert record.is_known_current(log)
    campaign.next_round()
    log.refresh()
    assert not record.is_known_current(log)


@pytest.mark.slow
def test_mlflows_file_has_the_tables_that_mlflow_would_make(empty_mlflow_database):
    Path("its.db").write_bytes(empty_mlflow_database)
    connection.prepare()
    assert tables_and_indexes(".opal/mlflow.db") == tables_and_indexes("its.db")


@pytest.mark.slow
def test_prefects_file_is_the_one_that_prefect_would_make():
    command = [sys.executable, "-m", "prefect", "server", "database", "upgrade", "--yes"]
    subprocess.run(command, env=os.environ | {"PREFECT_HOME": os.getcwd()}, check=True)
    make_database(Path("ours.db"))
    assert len(contents("ours.db")) > 100
    assert contents("ours.db") == contents("prefect.db")
