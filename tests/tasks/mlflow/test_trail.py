"""What an auditor finds in MLflow, and the audit of it."""

import hashlib
import io
import json
import re
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest
from markdown_it import MarkdownIt
from mlflow import MlflowClient
from mlflow.data import get_source
from mlflow.entities import Dataset, DatasetInput, Metric, Param

from opal_lib import Campaign
from opal_lib.campaign import status
from opal_lib.campaign.audit.comparison import Discrepancy
from opal_tasks.mlflow import contents, record
from opal_tasks.mlflow.audit import compare_with_mlflow
from tests.helpers import POOL, ROOT, answers, deliver, design, result_file, stored_at

FIXTURES = ROOT / "tests" / "fixtures"
MARKUP = "=1+1 <b>x</b> | *a* `b` [c](http://example.org) www.example.org &amp; \\"
WHOLE = "So do the author, datasets, decisions"


def campaign_run(client, name="campaign"):
    experiment = client.get_experiment_by_name(name).experiment_id
    (run,) = client.search_runs([experiment], "tags.`opal.round` = '0'")
    return run


def folder_of(run):
    return Path(run.info.artifact_uri.removeprefix("file://"))


def table(run, name):
    return pd.read_csv(folder_of(run) / name, keep_default_na=False)


def audited(store="store"):
    return compare_with_mlflow(stored_at(store).log)


@pytest.fixture(scope="module")
def original(tmp_path_factory, empty_mlflow_database):
    """One recorded campaign, and a copy to restore it from."""
    folder = tmp_path_factory.mktemp("trail") / "live"
    folder.mkdir()
    (folder / "mlflow.db").write_bytes(empty_mlflow_database)
    store, settings = str(folder / "store"), design(budget=50)
    settings["pool"]["path"] = "https://me:hunter2@example.org/pool.csv?token=hunter2"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{folder / 'mlflow.db'}")
        patch.setattr("opal_lib.store.local.SETTLE_SECONDS", 0.0)
        campaign = Campaign.start(settings, POOL, store=store, author="the lead", reason="to know")
        right = answers(campaign.next_round()["id"])
        deliver(store, "wrong.csv", result_file(dict.fromkeys(right, "failed")))
        Campaign.open(store, author="<i>analyst").withdraw("wrong.csv", MARKUP)
        deliver(store, "right.csv", result_file(right))
        campaign.add_labels(answers(campaign.next_round()["id"]))
        campaign.resolve(next(iter(right)), "failed", "a\nNUL \0 and a stray byte \udcff")
        campaign.next_round()
        record.record(stored_at(store).log)
    return folder, shutil.copytree(folder, folder.with_name("kept"))


@pytest.fixture
def client(original, monkeypatch):
    folder, kept = original
    shutil.rmtree(folder / "store"), shutil.rmtree(folder / "mlartifacts")
    shutil.copytree(kept, folder, dirs_exist_ok=True)
    monkeypatch.chdir(folder)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri := f"sqlite:///{folder / 'mlflow.db'}")
    return MlflowClient(uri)


def test_the_run_has_the_author_the_pool_and_the_total(client):
    run, state = campaign_run(client), stored_at("store").state
    assert run.info.user_id == run.data.tags["mlflow.user"] == "the lead"
    assert (run.data.metrics["labels_requested"], run.data.metrics["labels_requested_total"]) == (
        20,
        50,
    )
    (dataset,) = (one.dataset for one in run.inputs.dataset_inputs)
    snapshot = Path(get_source(dataset).load()).read_bytes()
    digest = hashlib.sha256(snapshot).hexdigest()
    assert (dataset.digest, digest) == (digest[:32], state.segments[0].snapshot["sha256"])
    assert json.loads(dataset.profile) == {"num_rows": len(POOL), "sha256": digest}
    columns = [column["name"] for column in json.loads(dataset.schema)["mlflow_colspec"]]
    assert columns == list(pd.read_parquet(io.BytesIO(snapshot)))
    assert run.data.params["pool.path"] == "https://example.org/pool.csv"
    assert b"hunter2" not in Path("mlflow.db").read_bytes()
    assert WHOLE in audited()


def test_the_tables_and_receipts_trace_every_label(client):
    run = campaign_run(client)
    decisions, deliveries, labels = (table(run, name) for name in contents.TABLES)
    assert decisions[["author", "reason"]].to_numpy().tolist()[:2] == [
        ["the lead", "to know"],
        ["<i>analyst", f"'{MARKUP}"],
    ]
    assert deliveries[["file", "note", "accepted", "failed"]].to_numpy().tolist() == [
        ["wrong.csv", f"withdrawn in event {decisions['event'][1]}", 0, 30],
        ["right.csv", "", 30, 0],
        ["(given in Python)", "given by the lead", 20, 0],
    ]
    for line in deliveries[:2].itertuples():
        assert (
            line.sha256 == hashlib.sha256(Path("store/inbox", line.file).read_bytes()).hexdigest()
        )
        receipt = Path("receipts", line.receipt)
        assert (folder_of(run) / receipt).read_bytes() == ("store" / receipt).read_bytes()
    sources = {"right.csv": 29, "(given in Python)": 20, "(resolved)": 1}
    assert labels["source"].value_counts().to_dict() == sources
    columns, rows = ["round", "probability", "label"], Campaign.open("store").table()
    logged = pd.read_csv(folder_of(run) / "labels.csv", index_col="id")[columns]
    expected = rows.set_index("id").loc[logged.index, columns]
    assert logged.to_numpy(float) == pytest.approx(expected.to_numpy(float), nan_ok=True)


def test_the_description_keeps_text_as_text(client):
    description = campaign_run(client).data.tags["mlflow.note.content"]
    (item,) = (line for line in description.splitlines() if "analyst" in line)
    tokens = MarkdownIt().parseInline(item)[0].children
    assert {token.type for token in tokens} == {"text", "strong_open", "strong_close"}
    assert tokens[-1].content.endswith(MARKUP)
    assert not re.search(r"\\|www\.|://", item)  # MLflow shows the first, and links the others
    assert "a NUL ? and a stray byte ?" in description


def test_the_description_fits_its_tag_however_much_was_decided(client):
    campaign = Campaign.open("store", author="|" * 200)
    for budget in range(60, 90):
        campaign.set_budget(budget, "<" * 9000)
    record.record(stored_at("store").log)
    run = campaign_run(client)
    description = run.data.tags["mlflow.note.content"]
    left_out = int(re.search(r"(\d+) earlier decisions", description)[1])
    assert left_out + description.count("\n- ") == len(table(run, "decisions.csv")) == 33
    assert table(run, "decisions.csv")["reason"].iloc[-1] == "<" * 9000
    assert WHOLE in audited()


def edit(name, old, new):
    def change(client, run):
        (path,) = folder_of(run).glob(name)
        assert old.encode() in path.read_bytes()
        path.write_bytes(path.read_bytes().replace(old.encode(), new.encode(), 1))

    return change


def remove(name):
    return lambda client, run: next(folder_of(run).glob(name)).unlink()


def tag(key, value):
    return lambda client, run: client.set_tag(run.info.run_id, key, value)


def sql(statement):
    def change(client, run):
        with closing(sqlite3.connect("mlflow.db")) as database, database:
            assert database.execute(statement).rowcount

    return change


def add_dataset(client, run):
    client.log_inputs(run.info.run_id, [DatasetInput(Dataset("other", "1", "local", "{}"))])


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (
            edit("decisions.csv", "to know", "to see"),
            "decisions.csv, line 2, has .*to see.*to know",
        ),
        (edit("decisions.csv", "<i>analyst", "the lead"), "decisions.csv, line 3"),
        (edit("deliveries.csv", "withdrawn", "kept"), "deliveries.csv, line 2"),
        (edit("labels.csv", ",0,right", ",1,right"), "labels.csv"),
        (
            edit("receipts/right*", "accepted", "held"),
            "receipts/right.csv.receipt-0002.csv, line 2",
        ),
        (remove("decisions.csv"), "lacks its file decisions.csv"),
        (remove("receipts/wrong*"), "lacks its file receipts/wrong"),
        (lambda _, run: (folder_of(run) / "receipts/new.csv").touch(), "new.csv is not a receipt"),
        (tag("mlflow.user", "another"), "author is 'another'"),
        (sql("UPDATE runs SET user_id = 'another'"), "author is 'another'"),
        (tag("mlflow.note.content", "All is well."), "description, line 1"),
        (tag("opal.budget", "500"), "opal.budget has '500'"),
        (sql("DELETE FROM tags WHERE key = 'opal.trail_through'"), "trail_through is None"),
        (tag("opal.trail_through", "99"), "trail_through is 99"),
        (tag("opal.trail_through", "all"), "no count"),
        (sql("UPDATE tags SET value = '0' WHERE key LIKE '%_through'"), "description"),
        (sql("UPDATE datasets SET digest = 'abc'"), "the digest of the dataset"),
        (sql("UPDATE datasets SET dataset_profile = '{}'"), "the profile of the dataset"),
        (sql("UPDATE datasets SET dataset_schema = '{}'"), "the schema of the dataset"),
        (sql("UPDATE datasets SET dataset_source = '{}'"), "the source of the dataset"),
        (sql("DELETE FROM inputs"), "lacks its dataset"),
        (add_dataset, "'other' is not in the ledger"),
        (
            sql("UPDATE latest_metrics SET value = 5 WHERE key LIKE '%total'"),
            "requested_total is 5",
        ),
        (sql("DELETE FROM metrics WHERE key LIKE '%total' AND step = 1"), "total lacks"),
    ],
)
def test_the_audit_names_what_was_altered(client, change, named):
    change(client, campaign_run(client))
    with pytest.raises(Discrepancy, match=named):
        audited()


def test_a_rebuild_mends_even_a_dataset(client):
    sql("UPDATE datasets SET dataset_profile = '{}'")(client, None)
    record.record(stored_at("store").log, afresh=True)
    assert WHOLE in audited()


def test_a_copy_of_the_store_passes(client, tmp_path):
    assert WHOLE in audited(shutil.copytree("store", tmp_path / "copy"))


def test_a_write_that_was_interrupted_is_no_difference(client, monkeypatch):
    Campaign.open("store").set_budget(60, "more")
    assert "1 events behind" in audited()
    with monkeypatch.context() as patch:
        patch.setattr(record.Recorder, "_note_progress", None)
        assert record.try_to_record(stored_at("store").log)
    assert len(table(campaign_run(client), "decisions.csv")) == 4
    assert "1 events behind" in audited()


def test_a_slower_writer_does_not_leave_older_tables(client):
    campaign = Campaign.open("store")
    campaign.set_budget(60, "more")
    slower = record.Recorder(stale := stored_at("store").log, afresh=False)
    campaign.set_budget(70, "still more")
    record.record(stored_at("store").log)
    slower.catch_up()
    assert table(campaign_run(client), "decisions.csv")["reason"].iloc[-1] == "still more"
    assert "behind" not in audited()
    assert stale.state.budget == 60


def test_the_pool_is_shuffled_once_or_not_at_all(client, monkeypatch):
    calls, shuffle = [], record.random_order
    monkeypatch.setattr(record, "random_order", lambda *a: calls.append(a) or shuffle(*a))
    stored = stored_at("store")
    record.record(stored.log, afresh=True)
    assert (len(stored.state.rounds), len(calls)) == (2, 1)
    record.record(stored.log, afresh=True, pool=stored.pool)
    assert len(calls) == 1


def test_a_growing_pool_on_s3_has_a_dataset_for_each_part(mlflow, bucket):
    settings = design()
    settings["pool"]["expected_rows"] = 300
    campaign = Campaign.start(settings, POOL[:200], pilot=POOL[300:], store=bucket, author="lead")
    record.record(stored_at(bucket).log)
    campaign.add_rows(POOL[200:300])
    record.record(stored_at(bucket).log)
    datasets = [one.dataset for one in campaign_run(mlflow).inputs.dataset_inputs]
    profiles = [json.loads(one.profile) for one in sorted(datasets, key=lambda one: one.name)]
    counts = [(one.get("num_rows"), one.get("added_by")) for one in profiles]
    assert counts == [(None, None), (200, None), (100, "lead")]
    assert all(one.source_type == "s3" and bucket in one.source for one in datasets)
    assert WHOLE in audited(bucket)


def restore(client, dump):
    """Write again the runs that an earlier OPAL wrote. The dump has all but their pictures."""
    runs = json.loads(dump.read_text())
    experiment = client.create_experiment(runs[0]["name"], Path("artifacts").resolve().as_uri())
    for run in runs:
        run_id = client.create_run(experiment, run["start_time"], run["tags"]).info.run_id
        params = [Param(*item) for item in run["params"].items()]
        client.log_batch(run_id, [Metric(*point) for point in run["metrics"]], params)
        for name, text in run["files"].items():
            client.log_text(run_id, text, name)
        client.set_terminated(run_id, run["status"])
    return runs[0]["name"]


def test_a_record_from_before_the_trail_passes_and_gains_it(mlflow):
    """Release ca5f938 wrote this record."""
    shutil.copytree(FIXTURES / "format-1/finished/store", "store")
    name = restore(mlflow, FIXTURES / "mlflow-records/format-1-finished.json")
    assert "agree with the ledger. `opal record` adds" in audited()

    record.record(stored_at("store").log)
    assert WHOLE in audited()
    run = campaign_run(mlflow, name)
    assert set(table(run, "decisions.csv")["author"]) == {"(not recorded)"}
    assert run.data.metrics["labels_requested_total"] == len(stored_at("store").state.round_of)

    # With no author in the ledger, the tag may be missing. What is there is still checked.
    mlflow.delete_tag(run.info.run_id, contents.TRAIL_TAG)
    assert "agree" in audited()
    edit("decisions.csv", "(not recorded)", "the lead")(mlflow, run)
    with pytest.raises(Discrepancy, match=r"decisions\.csv, line 2"):
        audited()


def test_the_wording_that_stored_records_have_is_kept():
    """The audit compares these texts exactly, so a new wording would fail every stored record."""
    log = stored_at(FIXTURES / "format-1/finished/store").log
    texts = {name: data.decode() for name, data in contents.tables(log.events, log.state).items()}
    texts |= contents.trail_tags(log.events, log.state)
    assert texts == json.loads((FIXTURES / "mlflow-records/format-1-trail.json").read_text())

    # A description may also have these, which that campaign does not.
    other = SimpleNamespace(
        stopped=True,
        suspicions=[SimpleNamespace(reason="Why.")],
        started=SimpleNamespace(sampled_from=9000),
        rows_arrived=1000,
    )
    assert status.suspect_warnings(other) == ["Suspect results are in use. Why."]
    assert status.sample_sentence(other) == (
        "The campaign works on a random sample of 1,000 of the pool's 9,000 rows, and the pool "
        "interval is about all 9,000."
    )
    assert status.headline(other, log.state.result.intervals[0]) == (
        "The odds ratio of binary for group 1 vs 0 is 1.12 "
        "(95% anytime-valid interval 0.199 to 6.26)."
    )
