import io
import json
import subprocess
import sys
import tomllib
from html.parser import HTMLParser
from pathlib import Path

import pandas as pd
import pytest

from opal_cli.commands import decide, doctor
from opal_cli.run.demo import SLIP_ROUND, write_demo
from opal_cli.run.simulated_lab import PlayedLab
from opal_lib import Campaign
from opal_lib.campaign.intake.delivery_decisions import UnclearDelivery
from opal_lib.core.errors import StoreError
from tests.command_line import opal, opal_and_its_imports
from tests.helpers import (
    POOL,
    answers,
    deliver,
    design,
    finish,
    result_file,
    stored_at,
    write_campaign,
)


def command(*arguments, code=0):
    """What a command that succeeds prints, or the message of one that fails."""
    done = opal(*arguments, code=code)
    return done.stderr if code else done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("arguments", [["--help"], ["status", "campaign.toml"]])
def test_help_and_status_import_nothing_heavy(arguments):
    Campaign.from_file(write_campaign(".", design(model={"kind": "torch"}))).next_round()
    _, imported = opal_and_its_imports(*arguments)
    assert "typer" in imported
    assert not imported & {"torch", "prefect", "mlflow", "sklearn", "cvxpy"}


@pytest.mark.slow
def test_the_library_imports_neither_prefect_nor_mlflow():
    script = (
        "import importlib, pkgutil, sys, opal_lib\n"
        "for m in pkgutil.walk_packages(opal_lib.__path__, 'opal_lib.'):\n"
        "    importlib.import_module(m.name)\n"
        "[getattr(opal_lib, name) for name in opal_lib.__all__]\n"
        "print({'prefect', 'mlflow', 'opal_tasks', 'opal_flows', 'opal_cli'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


def test_init_writes_a_file_that_runs_as_it_is():
    odd = 'size "µm"\n#2'
    POOL[["x", "site", "id", "group", "binary", "binary_good"]].assign(**{odd: POOL["z"]}).rename(
        columns={"id": "Compound ID", "binary": "active", "binary_good": "prediction"}
    ).to_csv("my pool.csv", index=False, sep=";", decimal=",")
    assert "my-pool.toml" in command("init", "my pool.csv")
    request = Campaign.from_file("my-pool.toml").next_round()
    assert list(request.columns) == ["Compound ID", "active"]
    assert (
        f'features = ["x", "site", {json.dumps(odd, ensure_ascii=False)}]'
        in Path("my-pool.toml").read_text()
    )
    assert "exists already" in command("init", "my pool.csv", code=1)
    assert tomllib.loads(Path("my-pool.toml").read_text())["lab"] == {
        "on_suspect": "pause",
        "new_layout": "hold",
    }


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["run", "missing.toml"], "missing.toml"),
        (["run", "pool.csv"], "not valid TOML"),
        (["status", "campaign.toml"], "No campaign has started"),
        (["simulate", "campaign.toml", "--methods", "unifrom"], "Did you mean 'uniform'"),
        (["simulate", "campaign.toml", "--budgets", "5000"], "more than the pool's"),
        (["run", "campaign.toml", "--store", "ftp://x"], "neither a folder nor"),
    ],
)
def test_a_mistake_gives_one_message(arguments, cause):
    write_campaign(".")
    message = command(*arguments, code=1)
    assert cause in message
    assert message.count("\n") == 1


@pytest.mark.usefixtures("mlflow_uri")
def test_a_decision_uses_the_files_new_rule_and_is_not_reopened_by_it():
    settings = design("continuous", {"kind": "mean"}, store="store")
    campaign = Campaign.from_file(write_campaign(".", settings))
    first, second = campaign.next_round()["id"][:2]
    deliver("store", "a.csv", result_file({first: ">30", second: ">30"}, "continuous"))
    campaign.next_round()
    file = write_campaign(".", settings | {"label": settings["label"] | {"censored": "limit"}})
    assert "Held" not in command("resolve", file, first, ">40", "--reason", "a rerun")
    assert campaign.status()["labels_received"] == 2
    assert sorted(campaign.table()["label"].dropna()) == [30, 40]


@pytest.mark.usefixtures("mlflow_uri")
def test_status_and_the_decisions():
    file = write_campaign(".", design("continuous", {"kind": "mean"}, store="store"))
    campaign = Campaign.from_file(file)
    ids = campaign.next_round()["id"]
    deliver(
        "store",
        "a.csv",
        result_file(answers(ids[:27], "continuous") | {ids[27]: "\x1b[31mred"}, "continuous"),
    )
    assert "1 file not yet read" in command("status", file)
    campaign.next_round()
    shown = command("status", file)
    assert "waits for 3 of 30 labels, since" in shown
    assert "is not a number" in shown
    assert "\x1b" not in shown
    command("resolve", file, ids[27], "-0.3", "--reason", "asked the lab")
    command("budget", file, 120)
    command("stop", file)
    assert "2 of 30 requested labels failed or are missing" in command("close", file)
    status = json.loads(command("status", "store", "--json"))
    assert (status["state"], status["labels_received"], status["budget"]) == ("complete", 28, 120)
    assert "no difference" in command("audit", file)


def test_simulate_and_plan():
    file = write_campaign(".", design(cost_per_label=20))
    options = ["--methods", "opal", "active-nolambda", "--budgets", "60", "90", "--workers", 1]
    assert "coverage" in command("simulate", file, "--trials", 3, "--out", "out", *options)
    trials = pd.read_csv("out/trials.csv")
    assert list(trials.columns[:7]) == [
        "method",
        "budget",
        "seed",
        "estimate",
        "pool_lower",
        "pool_upper",
        "labels",
    ]
    assert len(trials) == 12
    assert Path("out/summary.png").read_bytes().startswith(b"\x89PNG")
    shown = command("plan", file, "--width", 3, "--effect", 3)
    assert all(
        words in shown for words in ("money saved", "A width of 3 needs", "80% power", "assumes")
    )
    assert len(json.loads(command("plan", file, "--json", "--budgets", "50,100"))["budgets"]) == 2


def test_the_report_is_self_contained_and_escapes_users_text(mlflow):
    attack = "<script>alert(1)</script> $\\frac$"
    pool = POOL.assign(id="=" + POOL["id"], group=POOL["group"].map({1: attack, 0: "plain"}))
    estimand = {"kind": "odds_ratio", "group": "group", "compare": [attack, "plain"]}
    file = write_campaign(".", design(estimand=estimand, budget=60, store="store"), pool)
    deliver("store", "<img src=x>.csv", "<b>no table</b>")
    finish(Campaign.from_file(file), pool=pool)
    command("report", file)
    tags, page = [], Path("campaign-report.html").read_text()
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.feed(page)
    assert not {tag for tag, _ in tags} & {"script", "b", "link", "a"}
    assert [a["src"][:10] for tag, a in tags if tag == "img"] == ["data:image"] * 6
    assert "&lt;script&gt;" in page
    rows = pd.read_csv("campaign-rows.csv")
    assert (len(rows), rows["drawn"].sum()) == (400, 60)
    assert rows["id"].str.startswith("'=").all()
    runs = mlflow.search_runs([mlflow.get_experiment_by_name("campaign").experiment_id])
    assert "report.html" in [a.path for run in runs for a in mlflow.list_artifacts(run.info.run_id)]


def test_init_finds_the_table_in_a_workbook_and_names_a_repeated_id():
    rows = POOL[["id", "x"]].rename(columns={"id": "Compound ID"}).reset_index(names="Row")
    with pd.ExcelWriter("book.xlsx") as book:
        pd.DataFrame({"About this library": []}).to_excel(book, sheet_name="cover", index=False)
        rows.to_excel(book, sheet_name="rows", index=False)
    command("init", "book.xlsx")
    assert 'id = "Compound ID"' in Path("book.toml").read_text()
    pd.concat([rows, rows[:1].assign(Row=999)]).to_csv("twice.csv", index=False)
    assert "is on rows 2 and 402" in command("init", "twice.csv", code=1)


def test_a_campaign_begun_beside_its_file_is_found_from_elsewhere(monkeypatch, tmp_path):
    file = write_campaign(tmp_path / "project")
    monkeypatch.chdir(file.parent)
    Campaign.from_file(file).next_round()
    monkeypatch.chdir(tmp_path)
    assert "Round 1 waits" in command("status", file)


@pytest.mark.usefixtures("mlflow_uri")
def test_a_suspect_delivery_is_shown_and_confirmed():
    settings = design("continuous", {"kind": "mean"}, store="store", lab={"on_suspect": "pause"})
    file = write_campaign(".", settings)
    for name, factor in (("a.csv", 1), ("b.csv", 1e5)):
        truth = answers(Campaign.from_file(file).next_round()["id"], "continuous")
        deliver("store", name, result_file({i: factor * v for i, v in truth.items()}, "continuous"))
    with pytest.warns(UserWarning, match="disagree"):
        Campaign.from_file(file).next_round()
    shown = command("status", file)
    assert shown.index("So far:") < shown.index("The unit may have") < shown.index("opal confirm")
    assert "Suspect results" in command("status", file, file)
    assert json.loads(command("status", file, "--json"))["suspect"][0]["files"] == [
        "a.csv",
        "b.csv",
    ]
    assert "Did you mean" in command("confirm", file, "b.cvs", "--reason", "checked", code=1)
    shown = command("confirm", file, "b.csv", "--reason", "checked")
    assert "'a.csv', 'b.csv' are confirmed" in shown
    assert "Suspect" not in shown
    assert "No delivery is suspect" in command("confirm", file, "--reason", "checked", code=1)


@pytest.mark.slow
def test_the_demos_lab_slips_once_and_the_repair_leaves_the_same_interval():
    def played(folder, slip):
        file = write_demo(Path(folder))[0]
        campaign, lab = Campaign.from_file(file), PlayedLab(file, slip)
        while campaign.next_round() is not None or campaign.status()["state"] != "complete":
            lab.play(stored_at(f"{folder}/store").log)
        return campaign.interval()

    with pytest.warns(UserWarning, match="coding may be inverted"):
        assert played("slipped", SLIP_ROUND) == played("clean", None)


@pytest.mark.usefixtures("mlflow_uri")
def test_withdraw_and_the_report_of_it():
    settings = design("continuous", {"kind": "mean"}, store="store", budget=30)
    file = write_campaign(".", settings | {"label": settings["label"] | {"unit": "µM"}})
    truth = answers(Campaign.from_file(file).next_round()["id"], "continuous")
    deliver("store", "bad.csv", result_file({i: 1000 * v for i, v in truth.items()}, "continuous"))
    deliver("store", "good.csv", result_file(truth, "continuous"))
    shown = command("withdraw", file, "store/inbox/bad.csv", "--reason", "it was in nM")
    assert "Of its 30 rows, 30 have a result, from 'inbox/good.csv'" in shown
    assert "mean of continuous (µM)" in shown
    assert "no difference" in command("audit", file)
    command("report", file)
    page = Path("campaign-report.html").read_text()
    assert "Measurements are in µM" in page
    assert 'of bad.csv, for 30 rows.</td><td class="prose">it was in nM<' in page


@pytest.mark.slow
def test_one_of_a_files_deliveries_is_chosen_previewed_and_reinstated(mlflow):
    campaign = Campaign.from_file(file := write_campaign(".", design(store="store")))
    for _ in range(2):
        deliver("store", "r.csv", result_file(answers(campaign.next_round()["id"])))
    campaign.next_round()
    refusal = command("withdraw", file, "r.csv", "--reason", "wrong", code=1)
    assert "delivery 2 ('r.csv'): read 20" in refusal
    assert "--delivery NUMBER" in refusal
    shown = command("withdraw", file, "r.csv", "--delivery", "1", "--dry-run")
    assert "round 1, 30 labels. Labels: 30 taken out of use, 30 left as they are." in shown
    assert campaign.status()["labels_received"] == 60
    assert "30 received" in command("withdraw", file, "r.csv", "--delivery", "1", "--reason", "odd")
    assert "60 received" in command("reinstate", file, "r.csv", "--reason", "it was right")
    assert "no difference" in command("audit", file)

    Path("store/inbox/share.csv").symlink_to("nowhere.csv")
    assert "share.csv is a link that cannot be followed" in command("status", file)
    assert "FAIL  inbox: " in opal("doctor", file, code=1).stdout


def test_doctor_reports_an_inbox_that_cannot_be_listed(monkeypatch):
    Campaign.start(design("binary", {"kind": "mean"}), POOL, store="store")
    log = stored_at("store").log

    def refuse(prefix):
        raise StoreError(f"{prefix} cannot be listed.")

    monkeypatch.setattr(log.store, "delivered", refuse)
    assert list(doctor._check_inbox(log)) == [("FAIL", "inbox", "inbox/ cannot be listed.")]


def test_a_terminal_is_asked_which_delivery(monkeypatch, capsys):
    def act(number):
        if number is None:
            raise UnclearDelivery("r.csv has had several deliveries.", [1, 2])
        return number

    monkeypatch.setattr(sys, "stdin", keyboard := io.StringIO("7\n2\n"))
    keyboard.isatty = lambda: True
    assert decide._asking_which(act, None) == 2
    assert "Choose one of 1, 2" in capsys.readouterr().out


def test_a_sampled_pool_from_init_to_the_audit(mlflow, monkeypatch):
    monkeypatch.setattr("opal_cli.init.survey._ROWS_TO_GUESS_FROM", 200)
    monkeypatch.setattr("opal_cli.init.choices._SAMPLE_ROWS", 100)
    path = write_campaign(".", design(budget=30, pool={"max_rows": 100}))
    assert "has 400 rows, so max_rows" in command("init", "pool.csv", "--label", "binary")
    assert Campaign.from_file("pool.toml").status()["sampled_from"] == 400

    campaign, lab = Campaign.from_file(path), PlayedLab(path)
    campaign.next_round()
    stored = stored_at("campaigns/campaign")
    assert len(lab.answers(stored.log).keys[0].ids) == 100
    lab.play(stored.log)
    assert campaign.next_round() is None
    assert campaign.status()["labels_received"] == 30

    command("report", path)
    assert "a random sample of a pool of 400 rows" in Path("campaign-report.html").read_text()
    runs = mlflow.search_runs([mlflow.get_experiment_by_name("campaign").experiment_id])
    assert "400" in [run.data.params.get("sampled_from") for run in runs]
    for name in ("status", "audit"):
        assert "a random sample of 100 of the pool's 400 rows" in command(name, path)

    POOL.drop(columns="binary").to_csv("pool.csv")
    assert "need the pool's labels" in command("run", path, "--replay", "--store", "new", code=1)
    assert not Path("new").exists()
