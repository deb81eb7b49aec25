"""Rounds over the whole pool, and campaigns that go on after their end."""

import shutil

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

from benchmarks.extension import extended_trial
from benchmarks.pools import generated_pool
from benchmarks.question_pools import design_with, question_pool
from opal_lib import Campaign, OpalError
from opal_lib.campaign import decisions
from opal_lib.campaign.audit.comparison import Discrepancy
from opal_lib.campaign.audit.replay import audit
from opal_lib.inference.nonresponse import RoundParts
from opal_tasks.mlflow import record
from opal_tasks.mlflow.audit import compare_with_mlflow
from tests.helpers import POOL, ROOT, answers, design, finish, finish_with_tables, run, stored_at
from tests.opal_lib.campaign.forging import forge

MEAN = {"kind": "mean"}
LEARNED = {"model": {}, "pool": {"prediction": None, "features": ["x", "z", "hidden"]}}
STRETCHES = {"policy": {"rounds": "stretches"}}
LOGISTIC = {"kind": "logistic", "covariates": ["x"], "coefficient": "x"}


def folds_of(store):
    stored = stored_at(store)
    return np.argsort(stored.pool.sampling_design(stored.state.seed).order) % 5


def probabilities_after(settings, pool, rounds, store, change=None):
    """With `change` made to the first round's labels."""
    campaign = Campaign.start(settings, pool, store=store)
    columns = ["id", *(label["column"] for label in campaign.status()["by_label"])]
    waiting = []
    while campaign.status()["round"] < rounds:
        waiting.append(campaign.next_round())
        if campaign.status()["round"] < rounds:
            ids = stored_at(store).state.open_rounds[0].ids
            labels = pool.set_index("id").loc[ids].reset_index()[columns]
            campaign.add_labels(change(labels) if change and len(waiting) == 1 else labels)
    return campaign.table()["probability"].to_numpy()


CASES = {
    "odds ratio": design(),
    "burn-in": design(**LEARNED),
    "logistic": design(estimand=LOGISTIC, **LEARNED),
    "continuous": design("continuous", MEAN, **LEARNED),
    "quantile": design("continuous", {"kind": "quantile", "q": 0.7}),
    "tuned mix": design(policy={"mix": "tuned"}),
    "independent draws": design(policy={"draw": "bernoulli"}),
    "classes": design_with(
        ["species"], {"kind": "shares"}, "good", budget=90, batch_size=30, seed=7
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_no_label_reaches_the_probabilities_of_its_own_fold(case):
    pool = question_pool(400, 1) if case == "classes" else POOL
    before = probabilities_after(CASES[case], pool, 2, "before")
    folds, rows = folds_of("before"), stored_at("before").state.rounds[0].drawn.rows
    for fold in (0, 3):
        own = folds[rows] == fold

        def change(labels, own=own):
            values = labels.iloc[:, 1]
            other = np.where(values == values.max(), values.min(), values.max())
            return labels.assign(**{values.name: values.mask(own, other)})

        after = probabilities_after(CASES[case], pool, 2, f"after-{fold}", change)
        assert np.array_equal(after[folds == fold], before[folds == fold])
        assert (after != before)[folds != fold].mean() > 0.5


@pytest.mark.slow
def test_a_label_of_pure_noise_does_not_follow_its_probability():
    """From the third round on, a label could come back to its row through other folds' draws."""
    correlations = []
    for seed in range(8):
        pool = POOL.assign(binary=(np.random.default_rng(seed).random(len(POOL)) < 0.2) * 1)
        settings = design("binary", MEAN, budget=160, batch_size=40, seed=seed, **LEARNED)
        first = run(settings, pool).table().query("round == 1")
        correlations.append(np.corrcoef(first["label"], first["probability"])[0, 1])
    assert abs(np.mean(correlations)) < 2.5 / np.sqrt(8 * 40)


def test_every_round_is_whole_and_no_probability_falls():
    campaign = Campaign.start(design(lab={"rounds_in_flight": 2}, budget=150), POOL, store="store")
    last = np.zeros(len(POOL))
    while (request := campaign.next_round()) is not None:
        now = campaign.table()["probability"].to_numpy()
        assert (now >= last).all() and (now > 0).all()
        campaign.add_labels(answers(request["id"]))
        last = now
    state = stored_at("store").state
    assert [len(round_.ids) for round_ in state.rounds] == [30] * 5
    assert len(state.round_of) == 150
    assert list(audit(stored_at("store")))


@pytest.mark.parametrize("field", ["earlier_probabilities", "fold_policies"])
def test_the_audit_checks_what_a_cumulative_round_adds(field):
    run(design(), store="store")

    def change(data):
        if field == "fold_policies":
            data[field][2]["mix"] = 0.5
        else:
            data[field][0] *= 1.01

    forge("round_drawn", change)
    with pytest.raises(Discrepancy, match="round 3: probabilities"):
        list(audit(stored_at("store")))


def test_each_round_counts_at_its_own_response_rate():
    """Round 1 is uniform and half of it fails. Round 2 adds to the rows of high value alone."""
    random, values = np.random.default_rng(0), np.repeat([0.0, 1.0], 5000)
    added = np.column_stack([np.full(10_000, 0.2), 0.4 * values])
    turn = random.random(10_000)
    rows = np.flatnonzero(turn < added.sum(axis=1))
    drawn_in = (turn[rows] >= 0.2).astype(int)
    answered = (drawn_in == 1) | (random.random(len(rows)) < 0.5)
    chances = RoundParts(drawn_in, added[rows]).chances_in_hand(answered, np.zeros_like(rows))
    assert chances == pytest.approx(0.1 + 0.4 * values[rows], rel=0.06)


def test_rows_whose_only_chance_was_in_a_lost_round_are_not_spoken_for():
    campaign = Campaign.start(design(budget=120, batch_size=100), POOL, store="store")
    first = campaign.next_round()["id"]
    campaign.add_labels(answers(first))
    finish(campaign)
    for row_id in first:
        decisions.resolve(stored_at("store").log, row_id, "failed", "the plate was dropped")
    campaign = finish(Campaign.open("store"))
    assert any("This speaks for" in text for text in campaign.interval().warnings)


@pytest.mark.parametrize(
    "changes", [{}, STRETCHES, {"model": {"kind": "fixed", "refit": False}}, {"mode": "batch"}]
)
def test_a_complete_campaign_goes_on_and_every_label_still_counts(changes):
    campaign = run(design(**changes), store="store")
    before = campaign.interval()
    assert not any("extended" in text for text in before.warnings)
    with pytest.raises(OpalError, match="from 91 to 400"):
        campaign.set_budget(60, "a slip")
    campaign.set_budget(180, "too wide")
    assert campaign.status()["state"] == "waiting"
    after = finish(campaign).interval()
    assert after.labels == 180
    assert after.pool_standard_error < 0.8 * before.pool_standard_error
    assert any(
        "extended after a look" in text and "anytime-valid" in text for text in after.warnings
    )

    campaign.set_budget(400, "every row")
    census = run(design(budget=400, batch_size=400)).interval()
    assert finish(campaign).interval().estimate == pytest.approx(census.estimate)
    assert campaign.interval().pool_standard_error == 0
    with pytest.raises(OpalError, match="Every row of the pool is already requested"):
        campaign.set_budget(401, "more")
    assert list(audit(stored_at("store")))


@pytest.mark.parametrize("changes", [{}, STRETCHES])
def test_a_campaign_that_a_rule_stopped_spends_its_extension(changes):
    settings = design("continuous", MEAN, budget=300, stop={"width": 3.0}, **changes)
    campaign = run(settings, store="store")
    before = campaign.interval()
    assert (campaign.status()["stopped"] is not None, before.labels) == (True, 30)
    campaign.set_budget(90, "too wide after all")
    after = finish(campaign, "continuous").interval()
    assert (campaign.status()["stopped"], after.labels) == (None, 90)
    assert after.pool_standard_error < before.pool_standard_error
    assert list(audit(stored_at("store")))


@pytest.mark.slow
def test_a_campaign_of_format_1_can_be_extended(mlflow):
    shutil.copytree(ROOT / "tests/fixtures/format-1/finished", "copy")
    campaign = Campaign.from_file("copy/campaign.toml")
    record.record(stored_at("copy/store").log)
    before = campaign.status()
    campaign.set_budget(before["budget"] + 20, "too wide")
    record.record(stored_at("copy/store").log)
    (parent,) = mlflow.search_runs(
        [mlflow.get_experiment_by_name(before["name"]).experiment_id], "tags.`opal.round` = '0'"
    )
    assert parent.info.status == "RUNNING"
    finish_with_tables(Campaign.from_file("copy/campaign.toml"), pd.read_csv("copy/pool.csv"))
    assert Campaign.open("copy/store").interval().labels == before["targets"][0]["labels"] + 20
    assert list(audit(stored_at("copy/store")))
    record.record(stored_at("copy/store").log)
    assert "agree" in compare_with_mlflow(stored_at("copy/store").log)


@pytest.mark.slow
def test_an_extension_that_follows_a_lost_round_is_unbiased():
    pool = generated_pool(600, 2)
    policy = {"rounds": "stretches", "kind": "pointwise"}
    settings = design("continuous", MEAN, budget=80, batch_size=40, policy=policy, alpha=0.2)
    found = pd.DataFrame(
        extended_trial(settings, pool, (1, 0, 0.3), seed)[0] for seed in range(120)
    )
    scores = (found["estimate"] - pool["continuous"].mean()) / found["pool_standard_error"]
    assert abs(scores.mean()) < 3 / np.sqrt(120)
    assert 0.7 < scores.std() < 1.3


def test_the_weight_of_a_prediction_shows_what_recalibration_did():
    pool = POOL.assign(
        doubled=2 * POOL["continuous_good"] + 5, useless=POOL["propensity"].to_numpy()[::-1]
    )
    for columns in (["doubled"], ["doubled", "useless"]):
        expected = LinearRegression().fit(pool[columns], pool["continuous"]).coef_
        given = {"prediction": columns if columns[1:] else columns[0]}
        store = f"store-{len(columns)}"
        run(design("continuous", MEAN, budget=200, batch_size=100, pool=given), pool, store=store)
        weights = stored_at(store).state.analysis.prediction_weights
        spreads = pool[columns].std().to_numpy()
        assert list(weights) == columns
        assert spreads * list(weights.values()) == pytest.approx(spreads * expected, abs=0.25)
