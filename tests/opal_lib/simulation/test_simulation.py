import numpy as np
import pandas as pd
import pytest

from benchmarks.common import covered, study_of
from benchmarks.pools import generated_pool
from opal_lib import OpalError, plan, simulate
from opal_lib.simulation.summary import figures
from opal_lib.simulation.trials import Trial, run_trials
from tests.helpers import POOL, design, run

BIG = generated_pool(1500, 2)


@pytest.mark.slow
@pytest.mark.parametrize("failure_rate", [0.0, 0.1])
def test_campaigns_are_unbiased_and_cover_at_every_round(failure_rate):
    """`pointwise` is nearly the default policy, and needs no solver."""
    study = study_of(design(quality="bad", budget=300, batch_size=150), BIG)
    trials = [
        Trial("pointwise", 300, seed, interim=True, failure_rate=failure_rate)
        for seed in range(300)
    ]
    for _, found in pd.DataFrame(run_trials(study, trials)).groupby("round"):
        line = figures(found, study.truths()[0])
        assert abs(line["bias"]) < 3 * line["bias_se"]
        assert line["coverage"] == pytest.approx(0.9, abs=0.052)  # three standard errors


@pytest.mark.slow
def test_population_intervals_cover_on_fresh_pools():
    settings, records = design("continuous", {"kind": "mean"}, budget=200, batch_size=200), []
    for seed in range(200):
        records += run_trials(
            study_of(settings, generated_pool(400, seed)), [Trial("opal", 200, seed)]
        )
    truth = 0.5 * 0.25 + 0.4 * 0.5 - 1
    assert covered(pd.DataFrame(records), truth).mean() == pytest.approx(0.9, abs=0.064)


@pytest.mark.slow
def test_methods_rank_as_they_should_and_classical_is_worth_its_labels():
    settings = design(budget=300, batch_size=300)
    found = simulate(settings, BIG, trials=300, methods=["opal", "classical"], workers=1)
    ess = found.summary.set_index("method")
    assert ess.loc["classical", "ess"] == pytest.approx(300, abs=3 * ess.loc["classical", "ess_se"])
    assert ess.loc["opal", "ess"] > 1.3 * ess.loc["classical", "ess"]


@pytest.mark.slow
def test_trial_k_is_the_campaign_with_seed_plus_k_on_any_number_of_workers():
    found = simulate(design(), POOL, trials=4, budgets=[60, 90], workers=2).trials
    assert found["seed"].tolist() == [7, 8, 9, 10] * 2
    assert found["labels"].tolist() == [60] * 4 + [90] * 4
    assert found["estimate"].iloc[-1] == run(design(seed=10)).interval().estimate


@pytest.mark.slow
@pytest.mark.parametrize("label", ["binary", "continuous"])
def test_the_plan_is_near_the_simulated_width(label):
    settings = design(
        label, {"kind": "mean"}, quality="bad", budget=300, batch_size=100, cost_per_label=50
    )
    plans = [
        plan(settings, BIG, pilot=generated_pool(200, seed), budgets=[300]) for seed in range(3, 12)
    ]
    trials = simulate(settings, BIG, trials=15, workers=1).trials
    lines = pd.concat(found.budgets for found in plans)
    assert lines["width"].median() == pytest.approx(
        np.median(trials["upper"] - trials["lower"]), rel=0.2
    )
    assert (lines["money_saved"] == 50 * lines["labels_saved"]).all()


def test_the_budgets_for_a_width_and_a_power_are_the_closed_forms():
    pool = BIG.assign(binary_good=0.5)
    found = plan(design(estimand={"kind": "mean", "null": 0.4}), pool, width=0.1, effect=0.5)
    assert found.budget_for_width == pytest.approx((1.96 / 0.1) ** 2, rel=0.01)
    assert found.budget_for_power == pytest.approx(((1.96 + 0.8416) * 0.5 / 0.1) ** 2, rel=0.01)
    assert plan(design(), pool, width=0.001).budget_for_width is None


def test_a_plan_says_what_it_needs():
    with pytest.raises(OpalError, match="pilot data"):
        plan(design("continuous", {"kind": "mean"}), POOL)
