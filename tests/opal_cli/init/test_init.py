"""The guesses, flags and questions of `opal init`. All the pools are generated."""

import os
import pty
import subprocess
import sys
import tomllib
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from opal_cli.arguments import started_campaign
from opal_cli.main import main
from opal_lib import Campaign

RANDOM, SIZE = np.random.default_rng(0), 400
SIGNAL, NOISE, OTHER = RANDOM.normal(size=(3, SIZE)).round(3)
CHANCE = 1 / (1 + np.exp(-2 * SIGNAL))
YES = (RANDOM.random(SIZE) < CHANCE).astype(int)
GRADE = YES * 2 + (NOISE > 0)
ANIMAL = np.array(["cat", "dog", "owl"])[np.digitize(SIGNAL, [-0.5, 0.5])]
CALL = np.where(OTHER > 1, "cat", ANIMAL)
SMILES = [f"{'C' * (1 + k % 20)}(=O){'N' * (k // 20 % 2)}{'C' * (k // 40)}" for k in range(SIZE)]
PHRASES = [f"what is said of item {k}" for k in range(SIZE)]
TRIAL = {"age": NOISE, "arm": np.where(OTHER > 0, "drug", "control"), "site": CALL, "prob": CHANCE}


def write_pool(columns):
    pd.DataFrame({"id": [f"r{k}" for k in range(SIZE)]} | columns).to_csv("p.csv", index=False)


@pytest.fixture
def init(monkeypatch, capsys):
    def call(columns, *flags, code=0):
        """Gives the file's keys, or None if it was not written, and what was printed."""
        if columns is not None:
            write_pool(columns)
            flags = ("p.csv", *flags)
        monkeypatch.setattr(sys, "argv", ["opal", "init", *flags])
        monkeypatch.setenv("PYTHONWARNINGS", "ignore")
        with pytest.raises(SystemExit) as exited:
            main()
        printed, file = "".join(capsys.readouterr()), Path("p.toml")
        assert exited.value.code == code, printed
        return tomllib.loads(file.read_text("utf-8")) if file.exists() else None, printed

    return call


def assert_starts():
    status = Campaign.from_file("p.toml").status()
    assert (status["waiting_for"], status["notes"]) == ("run", [])


@pytest.mark.parametrize(
    ("columns", "label", "prediction", "features"),
    [
        (
            {"f": OTHER, "judge_1": GRADE * (OTHER < 1), "judge_2": GRADE * (OTHER > -1)}
            | {"human_grade": GRADE, "human_relevant": YES},
            {"column": "human_grade", "type": "continuous"},
            ["judge_1", "judge_2"],
            ["f"],
        ),
        (
            {"logp": NOISE, "IC50 (nM)": np.where(SIGNAL > 0, ">10", SIGNAL), "solubility": OTHER},
            {"column": "IC50 (nM)", "type": "continuous"},
            None,
            ["logp"],
        ),
        (
            {"row": range(SIZE), "f": NOISE, "prediction": CHANCE, "disordered": YES},
            {"column": "disordered", "type": "binary"},
            "prediction",
            ["f"],
        ),
        (
            {"p_toxic": CHANCE, "p_value": OTHER % 1, "llm_confidence": NOISE % 1},
            {"column": "toxic", "type": "binary"},
            "p_toxic",
            ["p_value", "llm_confidence"],
        ),
        (
            {"true_class": ANIMAL, "code": pd.factorize(ANIMAL)[0], "predicted_class": CALL},
            {"column": "true_class", "type": "categorical", "classes": ["cat", "dog", "owl"]},
            "predicted_class",
            [],
        ),
        (
            {"p_cat": CHANCE / 2, "p_dog": CHANCE / 2, "p_owl": 1 - CHANCE},
            {"column": "label", "type": "categorical", "classes": ["cat", "dog", "owl"]},
            {"cat": "p_cat", "dog": "p_dog", "owl": "p_owl"},
            [],
        ),
        (
            {"diagnosis": np.where(YES, "malignant", "benign"), "model": CALL},
            {"column": "diagnosis", "type": "binary"}
            | {"positive": ["malignant"], "negative": ["benign"]},
            None,
            ["model"],
        ),
        (
            {"x": NOISE, "y": OTHER, "Result": [None] * SIZE},
            {"column": "Result", "type": "binary"},
            None,
            ["x", "y"],
        ),
        (
            {f"bit{k}": (k * NOISE % 1 > 0.5) * 1 for k in range(1, 6)} | {"resale": SIGNAL},
            {"column": "label", "type": "binary"},
            None,
            [f"bit{k}" for k in range(1, 6)],
        ),
    ],
)
def test_the_guesses(init, columns, label, prediction, features):
    keys, printed = init(columns)
    assert keys["label"] == label
    assert (keys["pool"].get("prediction"), keys["pool"]["features"]) == (prediction, features)
    assert (keys["budget"], keys["batch_size"], keys["pool"]["send"]) == (50, 10, [])
    assert "Warning" not in printed
    assert_starts()


def test_answers_are_kept_from_the_lab_with_the_reason(init):
    columns = {"question": PHRASES, "gold_answer": [f"{p}, at great length" for p in PHRASES]}
    columns |= {"intent": [f"i{k % 40}" for k in range(SIZE)], "c7": np.where(YES, "a", "b")}
    keys, printed = init(columns | {"ok": YES}, "--label", "ok", "--text", "none")
    assert (keys["pool"]["send"], keys["pool"]["features"]) == (["question"], [])
    assert "'gold_answer', 'intent', 'c7'" in printed
    assert "a recoding of the pool's column 'ok': \"c7\"" in Path("p.toml").read_text()


def test_compounds_get_their_structures_read_and_fill_plates(init):
    pytest.importorskip("rdkit")
    keys, _ = init({"Structure": SMILES})
    assert (keys["pool"]["smiles"], keys["pool"]["send"]) == ("Structure", ["Structure"])
    assert (keys["budget"], keys["batch_size"]) == (192, 96)


@pytest.mark.parametrize(
    ("package", "key", "values", "extra"),
    [("rdkit", "smiles", SMILES, "[chem]"), ("transformers", "text", PHRASES, "[encoders]")],
)
def test_without_an_extra_the_file_still_starts(init, monkeypatch, package, key, values, extra):
    monkeypatch.setitem(sys.modules, package, None)
    assert extra in init({"item": values}, f"--{key}", "item", code=1)[1]
    keys, printed = init({"item": values})
    assert key not in keys["pool"]
    assert keys["pool"]["send"] == ["item"]
    assert extra in printed
    assert_starts()


def test_images_that_are_elsewhere_or_named_by_their_class(init):
    pytest.importorskip("transformers")
    columns = {"file": [f"{animal}{k}.png" for k, animal in enumerate(ANIMAL)], "label": ANIMAL}
    keys, printed = init(columns)
    assert "image" not in keys["pool"]
    assert "image_root" in printed
    Path("p.toml").unlink()
    Path("scans").mkdir()
    Path("scans", columns["file"][0]).touch()
    pool = init(columns, "--image-root", "scans")[0]["pool"]
    assert (pool["image"], pool["image_root"], pool["send"]) == ("file", "scans", ["id"])


def test_columns_that_a_campaign_would_refuse_are_left_out(init):
    cells = [f"{1 + k % 9},{k:03d}" for k in range(SIZE)]
    columns = {"id": range(SIZE), "cells": cells, "vector": [[1, 2]] * SIZE, "age": NOISE}
    pd.DataFrame(columns).to_parquet("p.parquet")
    assert init(None, "p.parquet")[0]["pool"]["features"] == ["age"]
    assert_starts()
    Path("p.toml").unlink()
    assert init(None, "p.parquet", "--decimal", ".")[0]["pool"]["features"] == ["cells", "age"]


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        (
            "--label IC50 --threshold <10 --group ARM --budget 120 --batch-size 40 --seed 3",
            {"budget": 120, "batch_size": 40, "seed": 3}
            | {"label": {"column": "IC50", "type": "binary", "threshold": 10, "positive_when": "<"}}
            | {"estimand": {"kind": "odds_ratio", "group": "arm", "compare": ["drug", "control"]}},
        ),
        (
            "--label size --type continuous --estimand median --prediction none",
            {"estimand": {"kind": "quantile", "q": 0.5}},
        ),
        (
            "--label pet --classes cat dog owl --estimand recall --class owl --evaluate site",
            {"estimand": {"kind": "recall", "class": ["owl"], "predicted": "site"}},
        ),
        ("--label cured --estimand auc", {"estimand": {"kind": "auc", "score": "prob"}}),
        (
            "--label cured --label size --type binary,continuous --prediction prob,none",
            {
                "label": [
                    {"column": "cured", "type": "binary", "prediction": "prob"},
                    {"column": "size", "type": "continuous"},
                ]
            },
        ),
    ],
)
def test_flags_make_the_choices(init, flags, expected):
    keys, _ = init(TRIAL, *flags.split())
    assert {key: keys[key] for key in expected} == expected
    assert_starts()


def test_flags_name_columns(init):
    columns = TRIAL | {"dose, mg": OTHER, "vial": range(SIZE)}
    flags = ["--id", "vial", "--features", "a*", "dose, mg", "--send", "id,arm"]
    pool = init(columns, *flags, "--cluster", "site")[0]["pool"]
    assert (pool["id"], pool["send"], pool["cluster"]) == ("vial", ["id", "arm"], "site")
    assert pool["features"] == ["age", "arm", "dose, mg"]
    assert_starts()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--features aeg", "Did you mean 'age'?"),
        ("--prediction porb", "Did you mean 'prob'?"),
        ("--type binry", "Did you mean 'binary'?"),
        ("--estimand odds", "is not one of"),
        ("--estimand ols", "edit the file"),
        ("--type continuous --estimand odds_ratio", "does not suit"),
        ("--type categorical", "--classes"),
        ("--type binary --classes a b", "is for a categorical label"),
        ("--type binary --prediction age", "must hold probabilities"),
        ("--threshold 10", "such as '<10'"),
        ("--group site", "--compare: Name two values"),
        ("--group site --compare cat dgo", "'dgo' is empty"),
        ("--estimand mean --group arm", "has no use"),
        ("--estimand recall", "--evaluate"),
        ("--budget 401", "from 2 to 400"),
        ("--budget 20 --batch-size 21", "from 1 to 20"),
        ("--id arm", "needs an id of its own"),
        ("--label arm --send arm", "leave it out"),
        ("--cluster scaffold", "need a column of SMILES"),
        ("--encoding latin-99", "not a known encoding"),
        ("--out nowhere/p.toml", "does not exist"),
    ],
)
def test_a_wrong_flag_is_named_and_nothing_is_written(init, flags, cause):
    keys, printed = init(TRIAL, *flags.split(), code=1)
    assert keys is None
    assert cause in printed
    assert printed.count("\n") == 1


def test_a_slip_in_the_labels_name_is_pointed_out(init):
    keys, printed = init({"fitness": SIGNAL, "age": NOISE}, "--label", "fitnes")
    assert "Did you mean 'fitness'?" in printed
    assert (keys["label"]["column"], keys["pool"]["features"]) == ("fitnes", ["age"])


def test_a_chosen_leak_is_warned_of_until_the_first_draw(init, capsys):
    keys, printed = init({"ok": YES, "c7": 1 - YES}, "--label", "ok", "--send", "c7")
    assert keys["pool"]["send"] == ["c7"]
    assert "Warning: The column 'c7' is sent to the lab" in printed
    for _ in range(2):
        started_campaign(Path("p.toml"), None)
        assert capsys.readouterr().err.count("Warning: The column 'c7'") == 1
    Campaign.from_file("p.toml").next_round()
    started_campaign(Path("p.toml"), None)
    assert capsys.readouterr().err == ""


def at_terminal(typed, *flags):
    """Gives the exit code and the screen. A question too many meets the end of the input."""
    write_pool(TRIAL)
    ours, its = pty.openpty()
    os.write(ours, "".join(f"{line}\n" for line in typed).encode() + b"\x04")
    command = [sys.executable, "-m", "opal_cli", "init", "p.csv", *flags]
    screen = b""
    with subprocess.Popen(command, stdin=its, stdout=its, stderr=its) as process:
        os.close(its)
        with open(ours, "rb", buffering=0) as terminal, suppress(OSError):  # how Linux ends it
            while chunk := terminal.read(4096):
                screen += chunk
    return process.returncode, screen.decode()


@pytest.mark.slow
def test_at_a_terminal_it_asks_what_no_flag_gave():
    typed = ["", "cured", "", "", "risk ratio", "amr", "arm", "", "age, site", "", "many", "90"]
    code, screen = at_terminal(typed, "--batch-size", "30")
    assert code == 0, screen
    assert "predictions of cured, if any? [prob]" in screen
    assert "Did you mean 'arm'?" in screen
    assert "How many in each round" not in screen
    keys = tomllib.loads(Path("p.toml").read_text())
    assert keys["estimand"] == {
        "kind": "risk_ratio",
        "group": "arm",
        "compare": ["drug", "control"],
    }
    assert (keys["budget"], keys["pool"]["features"]) == (90, ["age", "site"])


@pytest.mark.slow
def test_leaving_the_questions_writes_nothing_and_yes_skips_them():
    assert at_terminal(["", "cured"])[0] == 130
    assert not Path("p.toml").exists()
    code, screen = at_terminal([], "--yes")
    assert (code, "?" in screen) == (0, False)
    assert_starts()


@pytest.mark.parametrize("values", [GRADE, ANIMAL])
@pytest.mark.parametrize("filled", [0, 60, SIZE])
def test_it_says_that_labels_in_the_pool_do_not_count(init, values, filled):
    known = pd.Series(values).where(np.arange(SIZE) < filled)
    _, printed = init({"age": NOISE, "grade": known}, "--label", "grade")
    assert ("path under [pilot]" in printed) == (filled == 60)
    assert ("--replay" in printed) == (filled == SIZE)


def test_it_explains_its_guesses_for_a_pool_with_no_label(init):
    _, printed = init({"age": NOISE, "series": [f"s{k % 8}" for k in range(SIZE)]})
    assert "mean (the share of rows that are positive)" in printed
    assert "delete the campaign file and run opal init again with --label" in printed
    assert '"series" is kept out only because' in printed
    assert "the main interval may be too narrow" in printed


def test_every_rdkit_descriptor_is_a_feature(init):
    names = [name for name, _ in pytest.importorskip("rdkit.Chem.Descriptors").descList]
    values = np.random.default_rng(0).normal(size=(len(names), SIZE)).round(3)
    keys, _ = init(dict(zip(names, values, strict=True)), "--yes")
    assert (keys["label"]["column"], keys["pool"].get("prediction")) == ("label", None)
    assert keys["pool"]["features"] == names


@pytest.mark.parametrize("name", ["pred_toxic", "predToxic", "PRED TOXIC", "ToxicProb"])
def test_a_prediction_names_the_label_in_any_spelling(init, name):
    keys, _ = init({"age": NOISE, name: CHANCE}, "--yes")
    assert (keys["label"]["column"].lower(), keys["pool"]["prediction"]) == ("toxic", name)
