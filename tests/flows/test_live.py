"""`opal run` in one process, and the lab in this one."""

import json
import signal
from pathlib import Path

import pandas as pd
import pytest

from tests.command_line import OPAL, opal, opal_process
from tests.helpers import (
    answers,
    deliver,
    design,
    result_file,
    run,
    stored_at,
    write_campaign,
)
from tests.servers import background, eventually

pytestmark = pytest.mark.slow


def requested(number):
    path = Path(f"store/requests/round-{number:03d}.csv")
    eventually(path.exists)
    return list(pd.read_csv(path)["id"])


def test_a_lab_answers_in_pieces_across_a_ctrl_c(prefect, mlflow, notifications):
    settings = design(name="live", budget=60, store="store")
    file = write_campaign(".", settings)
    as_a_background_job = ["sh", "-c", 'trap "" INT; exec "$@"', "sh"]
    with background(*as_a_background_job, *OPAL, "run", file) as process:
        ids = requested(1)
        eventually(lambda: "Round 1 waits" in Path("background.log").read_text())
        for piece in range(3):
            eventually(lambda: prefect.state("live") == "Paused")
            assert prefect.history(prefect.runs("live")[0]).count("Running") == 1
            junk = "stranger,1,2,3\n" * (piece == 0)
            deliver("store", f"{piece}.csv", result_file(answers(ids[piece::3])) + junk)
            eventually(lambda done=piece: len(list(Path("store/receipts").glob("*.csv"))) > done)
        ids = requested(2)
        eventually(lambda: "Round 2 waits" in Path("background.log").read_text())
        assert prefect.history(prefect.runs("live")[0])[-4:] == ["Running", "Paused"] * 2
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 130
    log = Path("background.log").read_text()
    assert "store/requests/round-001.csv" in log
    assert "Traceback" not in log

    deliver("store", "last.csv", result_file(answers(ids)))
    assert "The odds ratio of binary" in opal("run", file).stdout
    state = stored_at("store").state
    assert state.result.intervals[0].estimate == pytest.approx(
        run(design(budget=60)).interval().estimate
    )

    experiment = mlflow.get_experiment_by_name("live").experiment_id
    runs = {found.info.run_name: found.info.run_id for found in mlflow.search_runs([experiment])}
    assert runs.keys() == {"live", "round-001", "round-002"}
    assert [m.step for m in mlflow.get_metric_history(runs["live"], "lower")] == [1, 2]
    for name in ("round-001", "round-002"):
        files = {artifact.path for artifact in mlflow.list_artifacts(runs[name])}
        assert {"policy.json", "policy.png", "draw.csv", "model.json", "interval.json"} <= files

    expected = ["campaign.complete", *["request.published"] * 2, *["round.closed"] * 2, "rows.held"]
    eventually(lambda: sorted(prefect.events(state.uid)) == [f"opal.{name}" for name in expected])
    pages = prefect.post("/artifacts/filter", {"artifacts": {"key": {"like_": state.uid[:6]}}})
    assert any("Awaited: **30**" in page["data"] and "odds ratio" in page["data"] for page in pages)
    eventually(lambda: any(text.startswith("live: The odds ratio") for text in notifications))


def test_a_replay_on_s3_goes_on_while_mlflow_is_down(prefect, mlflow, bucket, monkeypatch):
    features = {"prediction": None, "features": ["x", "hidden"]}
    settings = design(name="replayed", budget=60, model={"kind": "torch"}, pool=features)
    file = write_campaign(".", settings)
    with monkeypatch.context() as patch:
        patch.setenv("MLFLOW_TRACKING_URI", "http://127.0.0.1:9")
        done = opal("run", file, "--replay", "--store", bucket)
    assert "catches up later" in done.stderr
    assert prefect.history(prefect.runs("replayed")[0]).count("Paused") == 2
    status = json.loads(opal("status", file, "--json", "--store", bucket).stdout)
    assert (status["state"], status["labels_requested"], status["outstanding"]) == (
        "complete",
        60,
        0,
    )
    assert status["estimate"] == pytest.approx(run(settings).interval().estimate)
    opal("run", file, "--store", bucket)
    assert "agree with the ledger" in opal("audit", file, "--store", bucket).stdout


@pytest.mark.usefixtures("prefect")
def test_losing_both_databases_loses_nothing(monkeypatch):
    file = write_campaign(".", design(budget=60))
    assert "requests/round-001.csv" in opal("run", file, "--no-wait").stdout
    assert not Path(".opal").exists()
    # With no servers named, the command runs its own, which have never heard of the campaign.
    monkeypatch.delenv("PREFECT_API_URL")
    monkeypatch.delenv("MLFLOW_TRACKING_URI")
    opal_process("run", file, "--replay")
    assert "agree with the ledger" in opal("audit", file).stdout
    estimate = json.loads(opal("status", file, "--json").stdout)["estimate"]
    assert estimate == pytest.approx(run(design(budget=60)).interval().estimate)
