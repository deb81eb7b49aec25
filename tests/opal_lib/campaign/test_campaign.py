import numpy as np
import pandas as pd
import pytest

from benchmarks import estimands as catalogue
from benchmarks.common import study_of
from benchmarks.pools import ODDS_RATIO, generated_pool
from opal_lib import Campaign, OpalError
from opal_lib.campaign.audit.replay import audit
from opal_lib.simulation.trials import Trial, play
from tests.helpers import POOL, answers, design, finish, run, stored_at, write_campaign

LEARNED = {"model": {}, "pool": {"prediction": None, "features": ["x", "z", "hidden", "site"]}}


@pytest.mark.parametrize("title", catalogue.ESTIMANDS)
def test_a_budget_of_the_whole_pool_gives_the_full_data_value(title):
    label, estimand, _ = catalogue.ESTIMANDS[title]
    settings = design(label, estimand, budget=len(POOL), batch_size=250)
    truths = study_of(settings, POOL).truths()
    for interval, truth in zip(run(settings).result().intervals, truths, strict=True):
        assert interval.estimate == pytest.approx(truth.natural, abs=1e-9)
        assert interval.pool_upper == pytest.approx(interval.pool_lower, abs=1e-9)


@pytest.mark.parametrize("title", catalogue.ESTIMANDS | catalogue.MODES)
def test_every_estimand_and_mode_spends_its_budget_and_passes_the_audit(title):
    study, _ = catalogue.build_study(title, "bad")
    stored = play(study, Trial(study.design.policy.kind, study.design.budget, 1, interim=True))
    interval, truth = stored.state.result.intervals[0], study.truths()[0]
    estimate = np.log(interval.estimate) if truth.log_scale else interval.estimate
    assert abs(estimate - truth.value) < 4 * interval.pool_standard_error
    assert interval.labels == study.design.budget or "Bernoulli" in title
    assert "repeat" in list(audit(stored))[-1]


def test_unrequested_labels_and_the_order_of_the_pool_change_nothing():
    first = run(design(**LEARNED))
    drawn = first.table().set_index("id")["drawn"]
    other = POOL.assign(binary=POOL["binary"].where(POOL["id"].map(drawn) == 1, 1 - POOL["binary"]))
    second = run(design(**LEARNED), other.sample(frac=1, random_state=0))
    assert second.interval() == first.interval()
    pd.testing.assert_frame_equal(second.table(), first.table())


@pytest.mark.parametrize("kind", ["auto", "torch", "sklearn"])
def test_no_label_reaches_its_own_prediction_or_probability(kind):
    settings = design(**LEARNED | {"model": {"kind": kind}}, budget=60)
    before = run(settings).table().set_index("id")
    row = before[(before["round"] == 2) & (before["drawn"] == 1)].index[0]
    flipped = POOL.assign(binary=POOL["binary"].where(POOL["id"] != row, 1 - POOL["binary"]))
    after = run(settings, flipped).table().set_index("id")
    own = ["prediction", "draw_prediction", "probability"]
    assert after.loc[row, "label"] != before.loc[row, "label"]
    assert after.loc[row, own].tolist() == before.loc[row, own].tolist()
    assert not after["prediction"].equals(before["prediction"])


def test_the_row_table_reproduces_the_estimate():
    campaign = run(design("continuous", {"kind": "mean"}))
    rows = campaign.table()
    correction = (
        (rows["label"] - rows["prediction"]).fillna(0) * rows["drawn"] / rows["probability"]
    )
    assert (rows["prediction"] + correction).mean() == pytest.approx(campaign.interval().estimate)
    assert rows.groupby("round")["drawn"].sum().tolist() == [30, 30, 30]


def test_a_live_campaign_and_a_simulated_trial_are_the_same(store):
    settings = design(**LEARNED, alpha=0.1)
    trial = play(study_of(settings, POOL), Trial("opal", 90, 7)).state
    assert run(settings, store=store).interval() == trial.result.intervals[0]
    assert [r.ids for r in stored_at(store).state.rounds] == [r.ids for r in trial.rounds]


def test_the_request_keeps_the_lab_blind(tmp_path):
    request = Campaign.start(design(pool={"send": ["site"]}), POOL, store=tmp_path).next_round()
    written = pd.read_csv(tmp_path / "requests" / "round-001.csv")
    assert list(written.columns) == ["id", "site", "binary"]
    assert written["id"].tolist() == sorted(request["id"])
    assert written["binary"].isna().all()
    snapshot = pd.read_parquet(next((tmp_path / "artifacts").glob("pool-*")))
    assert "binary" not in snapshot


@pytest.mark.parametrize("kind", ["auto", "torch", "sklearn"])
def test_labels_of_one_class_do_not_stop_the_campaign(kind):
    interval = run(design(**LEARNED | {"model": {"kind": kind}}), POOL.assign(binary=0)).interval()
    assert 0 < interval.lower < interval.upper < np.inf
    assert any("boundary" in warning for warning in interval.warnings)


def test_a_seed_is_drawn_and_recorded(tmp_path):
    settings = design(seed=None)
    first = run(settings, store=tmp_path)
    assert run(design(seed=first.status()["seed"])).interval() == first.interval()
    assert Campaign.start(settings, POOL, store=tmp_path).status()["state"] == "complete"


def test_rows_outside_the_compared_groups_are_not_bought():
    with pytest.warns(UserWarning, match="none of the compared groups"):
        campaign = run(
            design(estimand={"kind": "difference", "group": "site", "compare": ["a", "b"]})
        )
    assert set(campaign.table()["id"]) == set(POOL["id"][POOL["site"] != "c"])


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        (design("continuous", ODDS_RATIO), "needs a binary label"),
        (design(estimand=ODDS_RATIO | {"compare": [2, 0]}), "Group '2' is empty"),
        (
            design("continuous", {"kind": "ols", "covariates": ["x", "twice"], "coefficient": "x"}),
            "collinear",
        ),
        (design(budget=401), "more than the pool's 400 rows"),
        (design(pool={"features": ["binary"]}), "may not reach its own prediction"),
        (design(pool={"features": ["xx"]}), "no column 'xx'"),
        (design(budgett=3), "Did you mean 'budget'"),
        (design(model={"kind": "sklearn", "estimator": "nowhere:Thing"}), "could not be imported"),
        (design(pool={"id": "site"}), "an id of its own"),
    ],
)
def test_impossible_requests_are_refused_before_anything_is_stored(settings, cause, tmp_path):
    with pytest.raises(OpalError, match=cause):
        Campaign.start(settings, POOL.assign(twice=2 * POOL["x"]), store=tmp_path / "store")
    assert not (tmp_path / "store").exists()


def test_pilot_rows_must_be_outside_the_pool():
    with pytest.raises(OpalError, match="share the ids"):
        Campaign.start(design(), POOL, pilot=POOL[:50])


def test_pilot_data_replaces_the_burn_in():
    def probabilities(pilot):
        campaign = Campaign.start(design(**LEARNED), POOL, pilot=pilot)
        campaign.next_round()
        return campaign.table()["probability"].nunique()

    assert probabilities(None) == 2
    assert probabilities(generated_pool(100, 2)) > 50


def test_a_changed_design_is_refused_by_key_and_a_changed_pool_is_reported(tmp_path):
    path = write_campaign(tmp_path)
    request = Campaign.from_file(path).next_round()
    write_campaign(tmp_path, design(alpha=0.2, policy={"knots": 3}))
    with pytest.raises(OpalError, match=r"alpha was .* now 0\.2; policy\.knots was 5 and is now 3"):
        Campaign.from_file(path)
    write_campaign(tmp_path, pool=POOL[:300])
    with pytest.warns(UserWarning, match="pool.csv has changed"):
        campaign = Campaign.from_file(path)
    campaign.add_labels(answers(request["id"]))
    assert finish(campaign).interval().estimate == pytest.approx(run(design()).interval().estimate)


def test_code_that_only_the_store_names_is_not_run(tmp_path):
    path = "benchmarks.pools:relative_gap"
    estimand = {"kind": "function_of_means", "function": path, "group": "group", "compare": [1, 0]}
    Campaign.start(design(estimand=estimand), POOL, store=tmp_path)
    with pytest.raises(OpalError, match="OPAL_TRUSTED_IMPORTS"):
        Campaign.open(tmp_path).next_round()
    assert len(Campaign.open(tmp_path, trust=[path]).next_round()) == 30
