import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.stats import contingency

import opal_lib as opal
from benchmarks.pools import WeightedMean, generated_pool, pair_kernel, relative_gap
from opal_lib.estimands.base import Sample
from opal_lib.estimands.means import GroupMeans
from tests.opal_lib.estimands.label_cases import CASES
from tests.subclasses import built_in_subclasses

P = generated_pool(300, 3)
X = sm.add_constant(P[["x", "z"]])
EXPOSED = P["group"] == 1


def pairwise_tau(a, b):
    signs = np.sign(np.subtract.outer(a, a)) * np.sign(np.subtract.outer(b, b))
    return signs.sum() / (len(a) * (len(a) - 1))


def table():
    return [[(P["binary"][rows] == y).sum() for y in (1, 0)] for rows in (EXPOSED, ~EXPOSED)]


def aipw(propensity):
    y, treated = P["continuous"], P["treated"] == 1
    one, zero = (sm.OLS(y[arm], X[arm]).fit().predict(X) for arm in (treated, ~treated))
    corrections = np.where(treated, (y - one) / propensity, -(y - zero) / (1 - propensity))
    return np.mean(one - zero + corrections)


def glm(label, family):
    return sm.GLM(P[label], X, family).fit(cov_type="HC0", tol=1e-12)


def odds(rows):
    return P["binary"][rows].mean() / (1 - P["binary"][rows].mean())


SMOOTH = {
    "mean": (opal.Mean(), "continuous", lambda: P["continuous"].mean()),
    "odds ratio": (
        opal.OddsRatio(P["group"]),
        "binary",
        lambda: contingency.odds_ratio(table(), kind="sample").statistic,
    ),
    "risk ratio": (
        opal.RiskRatio(P["group"]),
        "binary",
        lambda: sm.stats.Table2x2(table()).riskratio,
    ),
    "difference": (
        opal.Difference(P["group"]),
        "continuous",
        lambda: sm.OLS(P["continuous"], sm.add_constant(P["group"])).fit().params["group"],
    ),
    "overlapping": (
        opal.OddsRatio({"a": P["group"], "b": P["high_z"]}),
        "binary",
        lambda: odds(EXPOSED) / odds(P["high_z"] == 1),
    ),
    "ols": (
        opal.OLS(P[["x", "z"]], "x"),
        "continuous",
        lambda: glm("continuous", None).params["x"],
    ),
    "logistic": (
        opal.Logistic(P[["x", "z"]], "x"),
        "binary",
        lambda: glm("binary", sm.families.Binomial()).params["x"],
    ),
    "poisson": (
        opal.Poisson(P[["x", "z"]], "z"),
        "count",
        lambda: glm("count", sm.families.Poisson()).params["z"],
    ),
    "ate, known": (
        opal.ATE(P["treated"], P[["x", "z"]], P["propensity"]),
        "continuous",
        lambda: aipw(P["propensity"]),
    ),
    "ate, estimated": (
        opal.ATE(P["treated"], P[["x", "z"]]),
        "continuous",
        lambda: aipw(glm("treated", sm.families.Binomial()).fittedvalues),
    ),
    "linear": (
        opal.LinearFunctional(P["z"]),
        "continuous",
        lambda: (P["z"] * P["continuous"]).mean(),
    ),
    "function": (
        opal.FunctionOfMeans(relative_gap, P["group"]),
        "binary",
        lambda: relative_gap(P.groupby("group")["binary"].mean().to_numpy()[::-1]),
    ),
    "own": (
        WeightedMean(P[["noise"]]),
        "continuous",
        lambda: np.average(P["continuous"], weights=P["noise"]),
    ),
}
ROUGH = {
    "quantile": (
        opal.Quantile(0.3),
        "continuous",
        lambda: stats.scoreatpercentile(P["continuous"], 30),
    ),
    "tau": (
        opal.KendallTau(P["x"]),
        "continuous",
        lambda: stats.kendalltau(P["x"], P["continuous"]).statistic,
    ),
    "tau, ties": (
        opal.KendallTau(P["x"].round()),
        "binary",
        lambda: pairwise_tau(P["x"].round().to_numpy(), P["binary"].to_numpy()),
    ),
    "U": (
        opal.UStatistic(pair_kernel, P[["x"]]),
        "continuous",
        lambda: P["x"].cov(P["continuous"]),
    ),
}


@pytest.mark.parametrize("name", SMOOTH | ROUGH)
def test_with_every_label_the_estimate_is_the_reference(name):
    estimand, label, reference = (SMOOTH | ROUGH)[name]
    interval = opal.analyze(estimand, P[f"{label}_bad"], P[label], 1.0)
    assert interval.estimate == pytest.approx(reference(), abs=1e-6)
    assert interval.pool_standard_error == 0
    assert interval.lower < interval.estimate < interval.upper


def test_every_built_in_estimand_has_a_case():
    covered = {type(estimand) for estimand, _, _ in (SMOOTH | ROUGH).values()}
    covered |= {type(estimand) for estimand, _, _ in CASES.values()}
    # GroupMeans is only a base for others, and WeightedMean is not built in.
    assert covered - {WeightedMean} == built_in_subclasses(opal.Estimand) - {GroupMeans}


@pytest.mark.parametrize("name", SMOOTH | ROUGH)
def test_an_estimand_keeps_the_contract_of_its_base(name):
    estimand, label, _ = (SMOOTH | ROUGH)[name]
    size, binary = len(P), label == "binary"
    y, forecast = np.array(P[label], float), np.array(P[f"{label}_good"])
    y.flags.writeable = forecast.flags.writeable = False
    # This puts every linear estimand under the test of its gradient, below.
    assert estimand.linear == (name in SMOOTH)
    assert estimand.size in (None, size)
    if estimand.groups is not None:
        assert estimand.groups.shape == (size,)
        assert set(estimand.groups) == set(range(len(estimand.group_names)))

    value, influence = estimand.value(y), estimand.influence(y)
    lowest, highest = estimand.bounds(binary)
    assert lowest < value < highest
    variance_weights = estimand.policy_weights(forecast, np.full(size, 0.2), binary)
    for values in (estimand.sensitivities(y), influence, variance_weights):
        assert values.shape == (size,)
        assert np.isfinite(values).all()
        assert values.any()
    assert (variance_weights >= 0).all()
    assert abs(influence.mean()) < 1e-6 * influence.std()

    # Half the rows are labelled, so some pseudo-outcomes fall outside the labels' range.
    rows = np.arange(0, size, 2)
    sample = Sample(forecast, rows, y[rows], np.full(len(rows), 0.5), binary, np.ones(size))
    found = estimand.linearize(sample)
    assert abs(found.value - value) < 4 * np.sqrt(found.residuals @ found.residuals * 2)
    assert found.residuals.shape == rows.shape
    for values in (found.influence_at_prediction, found.gross_residuals):
        assert values.shape == (size,)
        assert np.isfinite(values).all()
    assert (found.gross_residuals >= 0).all()

    assert estimand.value(y) == value
    assert np.array_equal(estimand.influence(y), influence)


@pytest.mark.parametrize("name", SMOOTH)
def test_sensitivities_match_finite_differences(name):
    estimand, label, _ = SMOOTH[name]
    y = P[label].to_numpy(float)
    for row in (0, 17, 123):
        step = 1e-4 * (np.arange(len(y)) == row)
        slope = (estimand.value(y + step) - estimand.value(y - step)) / 2e-4
        assert estimand.sensitivities(y)[row] == pytest.approx(slope, rel=1e-5, abs=1e-9)


@pytest.mark.parametrize(
    ("name", "reference"),
    [
        ("ols", lambda: glm("continuous", None).bse["x"]),
        ("logistic", lambda: glm("binary", sm.families.Binomial()).bse["x"]),
        ("poisson", lambda: glm("count", sm.families.Poisson()).bse["z"]),
        ("odds ratio", lambda: sm.stats.Table2x2(table()).log_oddsratio_se),
        ("risk ratio", lambda: sm.stats.Table2x2(table()).log_riskratio_se),
    ],
)
def test_full_data_standard_errors_match_statsmodels(name, reference):
    estimand, label, _ = SMOOTH[name]
    interval = opal.analyze(estimand, P[f"{label}_good"], P[label], 1.0)
    assert interval.standard_error == pytest.approx(reference(), rel=1e-5)


@given(st.lists(st.tuples(st.integers(0, 6), st.integers(0, 9)), min_size=2, max_size=40))
def test_fast_tau_is_the_pairwise_one(pairs):
    a, b = np.array([(-1, 0), *pairs], float).T
    assert opal.KendallTau(a).value(b) == pytest.approx(pairwise_tau(a, b), abs=1e-12)


def test_group_values_match_however_they_are_typed():
    y = np.array([1.0, 0, 0, 1, 0])
    values = {
        opal.OddsRatio(g, [1, "0"]).value(y) for g in ([1, 1, 0, 0, 0], ["1.0", 1.0, "0", 0, " 0"])
    }
    assert list(values) == pytest.approx([np.log(2)])
