import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import opal_lib as opal
from benchmarks.pools import generated_pool

P = generated_pool(1000, 4)


def sampled(label, seed, probabilities, pool=P):
    return pool[label].where(opal.draw(probabilities, seed, exact=False))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimand", "label", "estimator"),
    [
        (opal.OddsRatio(P["group"]), "binary", "one_step"),
        (opal.OddsRatio(P["group"]), "binary", "tmle"),
        (opal.OLS(P[["x", "z"]], "x"), "continuous", "one_step"),
        (opal.KendallTau(P["x"]), "binary", "one_step"),
    ],
)
def test_a_miscalibrated_model_leaves_no_bias_and_nominal_coverage(estimand, label, estimator):
    predictions, truth = P[f"{label}_bad"], estimand.value(P[label].to_numpy(float))
    variance = None if label == "binary" else 1.0
    probabilities = opal.choose_probabilities(
        estimand, predictions, 300, variance=variance, mix=0.3
    )
    intervals = [
        opal.analyze(
            estimand,
            predictions,
            sampled(label, seed, probabilities),
            probabilities,
            alpha=0.1,
            estimator=estimator,
        )
        for seed in range(300)
    ]
    found = np.array([(i.estimate, i.pool_lower, i.pool_upper) for i in intervals])
    estimates, lower, upper = (np.log(found) if estimand.log_scale else found).T
    assert abs(estimates.mean() - truth) < 3 * estimates.std() / np.sqrt(300)
    assert np.mean((lower <= truth) & (truth <= upper)) == pytest.approx(0.9, abs=0.052)


@pytest.mark.slow
def test_a_quantile_is_unbiased_and_covers():
    """Over fresh pools: one pool's order statistics are jagged, and an estimate smooths them."""
    errors, hits, chances = [], [], np.full(1000, 0.3)
    for seed in range(300):
        pool = generated_pool(1000, seed)
        labels, truth = sampled("continuous", seed, chances, pool), pool["continuous"].median()
        found = opal.analyze(opal.Quantile(0.5), pool["continuous_bad"], labels, chances, alpha=0.1)
        errors.append(found.estimate - truth)
        hits.append(found.pool_lower <= truth <= found.pool_upper)
    assert abs(np.mean(errors)) < 3 * np.std(errors) / np.sqrt(300)
    assert np.mean(hits) == pytest.approx(0.9, abs=0.052)


@pytest.mark.slow
def test_uniform_sampling_agrees_with_ppi_py():
    """ppi_py averages predictions over the unlabelled rows, and OPAL over all: 1% apart here."""
    import ppi_py

    pool = generated_pool(40_000, 5)
    y, f = pool["continuous"].to_numpy(), pool["continuous_good"].to_numpy() + 0.5
    x = np.column_stack([np.ones(len(y)), pool["x"], pool["z"]])
    drawn = opal.draw(np.full(len(y), 0.01), seed=1)
    theirs = {
        opal.Mean(): np.ravel(ppi_py.ppi_mean_ci(y[drawn], f[drawn], f[~drawn], alpha=0.1)),
        opal.OLS(pool[["x", "z"]], "x"): np.array(
            ppi_py.ppi_ols_ci(x[drawn], y[drawn], f[drawn], x[~drawn], f[~drawn], alpha=0.1)
        )[:, 1],
    }
    for estimand, (lower, upper) in theirs.items():
        ours = opal.analyze(estimand, f, np.where(drawn, y, np.nan), 0.01, alpha=0.1)
        assert ours.estimate == pytest.approx((lower + upper) / 2, abs=0.15 * (upper - lower))
        assert ours.upper - ours.lower == pytest.approx(upper - lower, rel=0.12)


def test_the_pool_variance_is_the_closed_form():
    labels, errors = (
        sampled("continuous", 1, np.full(1000, 0.2)),
        P["continuous"] - P["continuous_good"],
    )
    interval = opal.analyze(opal.Mean(), P["continuous_good"], labels, 0.2, tune_lambda=False)
    errors = errors[labels.notna()]
    assert interval.estimate == pytest.approx(P["continuous_good"].mean() + errors.sum() / 200)
    assert interval.pool_standard_error**2 == pytest.approx(0.8 / 0.04 * (errors**2).sum() / 1e6)


@pytest.mark.parametrize("estimand", [opal.Mean(), opal.Quantile(0.4)])
def test_the_p_value_is_alpha_at_the_end_of_the_interval(estimand):
    arguments = P["continuous_good"], sampled("continuous", 2, np.full(1000, 0.2)), 0.2
    estimand.null = opal.analyze(estimand, *arguments).upper
    assert opal.analyze(estimand, *arguments).p_value == pytest.approx(0.05, abs=1e-3)


@pytest.mark.slow
def test_joint_covariance_matches_the_spread_over_draws():
    targets = [opal.Difference(P["site"], [site, "c"]) for site in "ab"]
    chances = np.full(1000, 0.3)
    results = [
        opal.analyze_jointly(
            targets, P["continuous_good"], sampled("continuous", seed, chances), chances
        )
        for seed in range(200)
    ]
    spread = np.cov([[i.estimate for i in result.intervals] for result in results], rowvar=False)
    assert np.mean([r.pool_covariance for r in results], axis=0) == pytest.approx(spread, rel=0.4)
    first = results[0].intervals[0]
    assert first.simultaneous_lower < first.lower < first.upper < first.simultaneous_upper


def test_outside_labels_narrow_the_interval_and_state_their_assumption():
    other = generated_pool(3000, 9, shift=0.3)
    outside = opal.OutsideLabels(
        other["continuous_good"], other["continuous"], other[["x"]], P[["x"]]
    )
    arguments = opal.Mean(), P["continuous_good"], sampled("continuous", 1, np.full(1000, 0.1)), 0.1
    borrowed = opal.analyze(*arguments, outside=outside)
    assert borrowed.pool_standard_error < 0.6 * opal.analyze(*arguments).pool_standard_error
    assert borrowed.pool_lower < P["continuous"].mean() < borrowed.pool_upper
    assert "outside the groups" in borrowed.warnings[-1]


@given(
    st.integers(0, 10**6),
    st.sampled_from([0.0, 0.02, 0.5, 1.0]),
    st.sampled_from(["one_step", "tmle"]),
)
def test_thin_samples_give_finite_ordered_intervals_inside_the_range(seed, rate, estimator):
    random = np.random.default_rng(seed)
    group, labels = (
        np.arange(80) % 2,
        np.where(opal.draw(np.full(80, 0.15), seed), random.random(80) < rate, np.nan),
    )
    predictions = random.choice([0.0, 0.01, 0.5, 1.0], 80)
    for estimand in (
        opal.Mean(),
        opal.OddsRatio(group),
        opal.RiskRatio(group),
        opal.Difference(group),
    ):
        i = opal.analyze(estimand, predictions, labels, 0.15, estimator=estimator)
        assert np.isfinite([i.lower, i.upper, i.effective_sample_size, i.p_value]).all()
        assert i.lower <= i.pool_lower <= i.estimate <= i.pool_upper <= i.upper
        assert i.pool_lower < i.pool_upper
        assert rate == 0.5 or any("Too few events" in warning for warning in i.warnings)
        assert not isinstance(estimand, opal.Mean) or 0 <= i.lower <= i.upper <= 1


def test_a_dominant_row_is_warned_of():
    labels = sampled("continuous", 1, np.full(1000, 0.2))
    labels[labels.first_valid_index()] = 500
    assert (
        "A few rows dominate"
        in opal.analyze(opal.Mean(), P["continuous_good"], labels, 0.2).warnings[0]
    )


@pytest.mark.parametrize(
    ("estimand", "labels", "probabilities", "cause"),
    [
        (opal.Mean(), P["binary"], np.r_[0, np.ones(999)], "needs a chance above 0"),
        (opal.Mean(), P["binary"], 0.1, "probabilities add up to"),
        (opal.Mean(), P["binary"][:10], 1.0, "has 10 rows"),
        (opal.OddsRatio(P["group"]), P["continuous"], 1.0, "needs a binary label"),
        (opal.OddsRatio(P["group"][:50]), P["binary"], 1.0, "built on 50 rows"),
    ],
)
def test_bad_arrays_are_refused_by_cause(estimand, labels, probabilities, cause):
    with pytest.raises(opal.OpalError, match=cause):
        opal.analyze(estimand, P["binary_good"], labels, probabilities)


@pytest.mark.parametrize("kind", ["logistic", "tau"])
def test_tmle_is_not_misled_by_a_model_that_misses_a_covariate(kind):
    pool = generated_pool(20_000, 6)
    covariates = pool[["x"]].assign(near=pool["hidden"] + 0.5 * pool["x"])
    estimand = opal.Logistic(covariates, "x") if kind == "logistic" else opal.KendallTau(pool["x"])
    labels = sampled("binary", 1, np.full(len(pool), 0.1), pool)
    found = opal.analyze(estimand, 1 / (1 + np.exp(-pool["x"])), labels, 0.1, estimator="tmle")
    truth = estimand.value(pool["binary"].to_numpy(float))
    assert found.estimate == pytest.approx(truth, abs=3 * found.pool_standard_error)


def test_a_sample_with_no_gross_error_still_allows_for_one():
    labels = sampled("continuous", 1, np.full(1000, 0.1))
    predictions = P["continuous"] + 0.001 * P["z"]
    error = opal.analyze(opal.Mean(), predictions, labels, 0.1).pool_standard_error
    assert error == pytest.approx(labels.std() / 100, rel=0.1)


@pytest.mark.parametrize("unit", [1e-15, 1e12])
def test_a_poisson_slope_does_not_depend_on_the_unit(unit):
    labels = sampled("count", 1, np.full(1000, 0.2))
    plain, scaled = (
        opal.analyze(opal.Poisson(P[["x"]], "x"), k * P["count_good"], k * labels, 0.2)
        for k in (1, unit)
    )
    assert (scaled.lower, scaled.upper) == pytest.approx((plain.lower, plain.upper))
    assert not scaled.warnings


def test_a_rare_level_with_no_label_widens_the_interval_and_says_so():
    rare = np.arange(len(P)) < 12
    labels, estimand = P["continuous"] + 2 * rare, opal.OLS({"rare": rare}, "rare")
    drawn = opal.draw(np.full(len(P), 0.1), seed=1)
    missed, found = (
        opal.analyze(estimand, P["continuous_good"], labels.where(rows), 0.1)
        for rows in (drawn & ~rare, drawn | (np.arange(len(P)) == 0))
    )
    assert missed.pool_lower < estimand.value(labels.to_numpy()) < missed.pool_upper
    assert ["matter most" in "".join(i.warnings) for i in (missed, found)] == [True, False]
