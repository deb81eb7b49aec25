"""With `pool.max_rows`, the pool interval, a simulation and a plan are about all the rows."""

import numpy as np
import pytest
from scipy import stats

from benchmarks.pools import generated_pool
from opal_lib import Mean, OddsRatio, OpalError, Quantile, plan, simulate
from opal_lib.estimands.joint import checked_estimands
from opal_lib.estimands.on_arrays import label_named
from opal_lib.estimands.pairs import KendallTau
from opal_lib.inference.engine import infer
from opal_lib.inference.interval_method import todays_method
from opal_lib.inference.samples import WeightedSample
from tests.helpers import POOL, design, run

MEAN = {"kind": "mean"}


def on_sample(rows=100, estimand=MEAN, label="continuous", pool=None, **changes):
    changes = {"budget": rows, "batch_size": rows} | changes
    return design(label, estimand, pool={"max_rows": rows, **(pool or {})}, **changes)


def test_a_fully_labelled_sample_has_the_textbook_covariance():
    estimands = [MEAN, {"kind": "linear", "h": "noise"}]
    campaign = run(on_sample(estimand=estimands))
    rows = POOL[POOL["id"].isin(campaign.table()["id"])]
    values = np.array([rows["continuous"], rows["continuous"] * rows["noise"]])
    result, covariance = campaign.result(), np.cov(values, ddof=0) / 100
    np.testing.assert_allclose(result.covariance, covariance)
    np.testing.assert_allclose(result.pool_covariance, covariance * (1 - 100 / 400))
    mean = result.intervals[0]
    half_width = (mean.pool_upper - mean.pool_lower) / 2
    assert half_width == pytest.approx(stats.t.ppf(0.975, 99) * mean.pool_standard_error, rel=0.02)
    assert mean.anytime_pool_lower < mean.simultaneous_pool_lower < mean.pool_lower
    assert mean.lower < mean.pool_lower < mean.estimate


def test_only_the_pool_variance_changes_and_clusters_do_not_enter_it():
    pool = POOL.assign(series=POOL["continuous"].rank() // 16)
    pool.loc[::5, "group"] = 2  # outside the compared groups, but part of the sample
    difference = {"kind": "difference", "group": "group", "compare": [1, 0]}
    settings = on_sample(200, difference, budget=60, batch_size=30)
    with pytest.warns(UserWarning, match="none of the compared groups"):
        campaign = run(settings, pool)
        clustered = run(settings | {"pool": settings["pool"] | {"cluster": "series"}}, pool)
    rows = pool[pool["id"].isin(campaign.table()["id"])]
    alone = run(settings | {"pool": {"prediction": "continuous_good"}}, rows).interval()
    found = campaign.interval()
    for name in ("estimate", "lower", "upper", "standard_error", "effective_sample_size"):
        assert getattr(found, name) == pytest.approx(getattr(alone, name))
    full = alone.standard_error**2 - alone.pool_standard_error**2
    assert found.pool_standard_error**2 == pytest.approx(alone.pool_standard_error**2 + full / 2)
    assert clustered.interval().pool_upper == pytest.approx(found.pool_upper)
    assert clustered.interval().standard_error >= found.pool_standard_error


@pytest.mark.slow
@pytest.mark.parametrize("probability", [1.0, 0.5])
@pytest.mark.parametrize(
    ("label", "build", "trials"),
    [
        ("continuous", lambda rows: Mean(), 1600),
        ("continuous", lambda rows: Quantile(0.5), 400),
        ("binary", lambda rows: OddsRatio(rows["group"]), 400),
        ("binary", lambda rows: KendallTau(rows["site"] == "c"), 400),
    ],
    ids=["mean", "median", "odds ratio", "tau"],
)
def test_the_pool_interval_misses_as_often_as_stated(label, build, trials, probability):
    """An 80% interval, so that few trials show an error on either side."""
    pool, random, binary = generated_pool(600, 2), np.random.default_rng(0), label == "binary"
    whole = {name: column.to_numpy() for name, column in pool.items()}
    estimand = build(whole)
    truth = estimand.value(whole[label].astype(float))
    truth, misses = np.exp(truth) if estimand.log_scale else truth, []
    for _ in range(trials):
        chosen = random.permutation(600)[:300]
        rows = {name: column[chosen] for name, column in whole.items()}
        drawn = np.flatnonzero(random.random(300) < probability)
        labels, chances = rows[label][drawn].astype(float), np.full(len(drawn), probability)
        spread = None if binary else rows["noise"]
        sample = WeightedSample(
            [rows[f"{label}_good"]], [spread], [labels], drawn, chances, sampled_share=0.5
        )
        estimands = checked_estimands([build(rows)], None, 300, [label_named(label, binary, None)])
        found = infer(sample, estimands, 0.2, todays_method()).intervals[0]
        misses.append((truth < found.pool_lower, truth > found.pool_upper))
    error = np.sqrt(0.1 * 0.9 / trials)
    assert np.mean(misses, axis=0) == pytest.approx([0.1, 0.1], abs=3 * error)


def test_each_trial_has_its_own_sample_and_the_truth_is_the_wholes():
    settings = on_sample(50, policy={"kind": "classical"})
    found = simulate(settings, POOL, trials=40, workers=1)
    labels, estimates = POOL["continuous"], found.trials["estimate"]
    assert found.truth == {"mean of continuous": pytest.approx(labels.mean())}
    assert estimates.std() == pytest.approx(labels.std() * np.sqrt(1 / 50 - 1 / 400), rel=0.35)
    assert found.summary["coverage"][0] > 0.84
    live = run(settings | {"seed": 10}).interval()
    trial = found.trials.set_index("seed").loc[10]
    assert (trial["estimate"], trial["pool_lower"]) == (live.estimate, live.pool_lower)


def test_a_simulation_says_when_part_of_the_pool_stands_in(monkeypatch):
    monkeypatch.setattr("opal_lib.simulation.study.MOST_ROWS", 200)
    with pytest.warns(UserWarning, match="A random 200 of the pool's 400 rows stand in"):
        found = simulate(on_sample(50), POOL, trials=2, workers=1)
    held = run(on_sample(200)).interval().estimate
    assert found.truth["mean of continuous"] == pytest.approx(held)
    with pytest.raises(OpalError, match=r"more than pool\.max_rows"):
        simulate(on_sample(50), POOL[:200], budgets=[51])


def test_a_plan_counts_the_samples_variance():
    settings = on_sample(label="binary", seed=None)
    found = plan(settings, POOL, budgets=[50, 100], width=0.05, about="pool")
    line = found.budgets.iloc[-1]
    assert line["pool_width"] == pytest.approx(line["width"] * np.sqrt(0.75))
    assert (found.sampled_from, found.budget_for_width) == (400, None)
    assert "sample of 100 of the pool's 400 rows" in " ".join(found.assumptions)
    assert plan(settings, POOL, budgets=[50, 100]).budgets.equals(found.budgets)
