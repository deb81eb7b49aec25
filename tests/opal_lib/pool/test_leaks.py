"""A column that seems to hold the label is named before the first draw. The pools are generated."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import opal_lib
from opal_lib import Campaign
from opal_lib.config.loading import parse_design
from opal_lib.pool.leaks import leak_notes

RANDOM, SIZE = np.random.default_rng(0), 600
SIGNAL, NOISE = RANDOM.normal(size=(2, SIZE))
AMOUNT = np.exp(SIGNAL)
ACTIVE = (SIGNAL > 0.5).astype(int)
ANIMAL = np.array(["cat", "dog", "owl"])[np.digitize(SIGNAL, [-0.5, 0.5])]
GOOD_CALL = np.where(RANDOM.random(SIZE) < 0.03, 1 - ACTIVE, ACTIVE)
LABELS = {
    "active": ({"type": "binary"}, ACTIVE),
    "IC50": ({"type": "continuous"}, AMOUNT),
    "animal": ({"type": "categorical", "classes": ["cat", "dog", "owl"]}, ANIMAL),
}


def case(label, role, name, values, with_label=False):
    keys, labels = LABELS[label]
    pool = pd.DataFrame({"id": [f"r{k}" for k in range(SIZE)], name: values})
    settings = {"budget": 40, "pool": {role: [name]}, "label": {"column": label, **keys}}
    settings["estimand"] = {"kind": "shares" if label == "animal" else "mean"}
    return settings, pool.assign(**{label: labels}) if with_label else pool


def notes(*arguments, **options):
    settings, pool = case(*arguments, **options)
    return leak_notes(parse_design(settings), pool)


def paths(folders):
    return [f"{folder}/scan{k}.png" for k, folder in enumerate(folders)]


@pytest.mark.parametrize(
    ("label", "role", "values"),
    [
        ("active", "features", ACTIVE),
        ("active", "prediction", 1 - ACTIVE),
        ("active", "send", np.where(ACTIVE, "A", "B")),
        ("active", "features", AMOUNT),
        ("active", "send", ANIMAL),
        ("active", "features", np.where(NOISE > 1, ACTIVE, np.nan)),
        ("active", "features", np.r_[1 - ACTIVE[:1], ACTIVE[1:]]),
        ("active", "send", paths(np.where(ACTIVE, "a", "b"))),
        ("IC50", "features", (9 - SIGNAL).round(2)),
        ("IC50", "features", ACTIVE),
        ("animal", "features", pd.factorize(ANIMAL)[0]),
        ("animal", "features", ANIMAL == "dog"),
    ],
)
def test_a_recoding_is_caught_under_any_name(label, role, values):
    [note] = notes(label, role, "c7", values, with_label=True)
    assert "'c7'" in note
    assert f"label {label!r}" in note


@pytest.mark.parametrize(
    ("label", "role", "name", "values", "evidence"),
    [
        ("active", "features", "human_grade", GOOD_CALL, "true answers"),
        ("active", "prediction", "y_true", ACTIVE, "true answers"),
        ("active", "send", "GroundTruth", ACTIVE, "true answers"),
        ("IC50", "prediction", "measured IC50", AMOUNT, "true answers"),
        ("IC50", "features", "pIC50", SIGNAL, "another form"),
        ("active", "features", "activity_class", ACTIVE, "another form"),
        ("active", "send", "Outcome", ACTIVE, "usual one"),
        ("active", "send", "c7", np.where(ACTIVE, "Active", "Inactive"), "'Active'"),
        ("animal", "features", "c7", np.char.upper(ANIMAL), "are the label's"),
        ("animal", "send", "c7", paths(ANIMAL), "file names"),
    ],
)
def test_names_and_values_tell_without_the_label(label, role, name, values, evidence):
    [note] = notes(label, role, name, values)
    assert evidence in note
    assert ("The lab would see" in note) == (role == "send")


@pytest.mark.parametrize("with_label", [False, True])
@pytest.mark.parametrize(
    ("label", "role", "name", "values"),
    [
        ("active", "prediction", "llm_label", GOOD_CALL),
        ("active", "prediction", "llm_label", np.r_[1 - ACTIVE[:1], ACTIVE[1:]]),
        ("active", "prediction", "label", GOOD_CALL),
        ("active", "features", "judge_3", GOOD_CALL),
        ("active", "features", "p_active", SIGNAL + NOISE / 5),
        ("active", "features", "er_status", np.where(NOISE > 0, "positive", "negative")),
        ("active", "features", "tumor_grade", np.digitize(NOISE, [-1, 1])),
        ("active", "features", "annotator_id", np.arange(SIZE) % 7),
        ("active", "features", "rare", np.arange(SIZE) == 5),
        ("active", "send", "answer", [f"It is number {k}." for k in range(SIZE)]),
        ("active", "send", "file", paths(["scans"] * SIZE)),
        ("IC50", "prediction", "pred_IC50", np.exp(SIGNAL + NOISE / 10)),
        ("IC50", "features", "baseline_IC50", np.exp(SIGNAL + NOISE)),
        ("IC50", "features", "human_protein", NOISE > 0),
        ("animal", "features", "predicted_class", np.where(NOISE > 1.5, "cat", ANIMAL)),
        ("animal", "prediction", "call", np.where(NOISE > 1.5, "cat", ANIMAL)),
    ],
)
def test_honest_columns_are_left_alone(label, role, name, values, with_label):
    assert notes(label, role, name, values, with_label=with_label) == []


def test_a_pool_that_is_sorted_by_its_label_raises_no_alarm():
    settings, pool = case("active", "features", "site", np.arange(SIZE) % 5, with_label=True)
    assert leak_notes(parse_design(settings), pool.sort_values("active")) == []


def test_a_label_that_varies_only_in_a_later_file_is_compared():
    settings, pool = case("active", "features", "c7", AMOUNT, with_label=True)
    Path("pool").mkdir()
    for value, rows in pool.groupby("active"):
        rows.to_csv(f"pool/{value}.csv", index=False)
    assert len(leak_notes(parse_design(settings), str(Path("pool").resolve()))) == 1


def test_the_campaign_warns_keeps_the_note_and_goes_on():
    settings, pool = case("active", "features", "c7", ACTIVE, with_label=True)
    with pytest.warns(UserWarning, match="'c7' is a feature, but it seems to hold the label"):
        campaign = Campaign.start(settings, pool)
    assert campaign.status()["round"] == 0
    assert "'c7'" in campaign.status()["notes"][0]
    assert len(campaign.next_round()) == 8


def test_a_pool_with_no_rows_yet_is_judged_by_names():
    settings, _ = case("active", "send", "true_label", ACTIVE)
    settings["pool"]["expected_rows"] = SIZE
    with pytest.warns(UserWarning, match="'true_label' is sent to the lab"):
        Campaign.start(settings)


def test_a_label_column_that_cannot_be_read_stops_nothing():
    settings, pool = case("active", "features", "c7", NOISE, with_label=True)
    pd.concat([pool, pool["active"]], axis=1).to_csv("pool.csv", index=False)
    settings["pool"]["path"] = "pool.csv"
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert Campaign.start(settings).status()["pool_rows"] == SIZE


def test_a_simulation_checks_once_and_not_in_every_trial(monkeypatch):
    calls = []

    def counted(*arguments):
        calls.append(arguments)
        return leak_notes(*arguments)

    monkeypatch.setattr("opal_lib.campaign.start.starting.leak_notes", counted)
    settings, pool = case("active", "prediction", "call", GOOD_CALL, with_label=True)
    opal_lib.simulate(settings | {"batch_size": 40}, pool, trials=3, workers=1)
    assert len(calls) == 1


def test_the_warning_names_a_fix_for_each_use_of_the_column():
    settings, pool = case("active", "features", "c7", ACTIVE, with_label=True)
    settings["pool"]["send"] = ["c7"]
    [note] = leak_notes(parse_design(settings), pool)
    assert "set pool.send without it and remove it from pool.features" in note
