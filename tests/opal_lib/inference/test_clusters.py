import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import opal_lib as opal
from benchmarks.pools import design_on
from benchmarks.question_pools import clustered_pool
from opal_lib.campaign.audit.replay import audit
from tests.helpers import run, stored_at

P = clustered_pool(25, 1, 500)
MEAN = {"kind": "mean"}


def design(budget=100, **pool):
    pool = pool or {"cluster": "series"}
    return design_on("continuous", MEAN, budget=budget, batch_size=budget // 2, seed=1, pool=pool)


def robust_errors(formula, family=None):
    options = {"cov_type": "cluster", "cov_kwds": {"groups": pd.factorize(P["series"])[0]}}
    return smf.glm(formula, P, family=family).fit(tol=1e-12, **options).bse


@pytest.mark.parametrize(
    ("estimand", "formula", "term"),
    [
        (opal.Mean(), "continuous ~ 1", "Intercept"),
        (opal.OLS(P[["x"]], "x"), "continuous ~ x", "x"),
        (opal.Logistic(P[["x"]], "x"), "binary ~ x", "x"),
        (opal.OddsRatio(P["x"] > 0), "binary ~ I(1 * (x > 0))", "I(1 * (x > 0))"),
    ],
)
def test_with_every_label_the_standard_error_is_statsmodels(estimand, formula, term):
    label = formula.split()[0]
    expected = robust_errors(formula, sm.families.Binomial() if label == "binary" else None)[term]
    interval = opal.analyze(estimand, P[f"{label}_good"], P[label], 1.0, clusters=P["series"])
    assert interval.standard_error == pytest.approx(expected, rel=1e-5)


def test_a_campaign_that_labels_every_row_agrees_too():
    found = run(design(len(P)), P).interval().standard_error
    assert found == pytest.approx(robust_errors("continuous ~ 1")["Intercept"])


@pytest.mark.slow
def test_twenty_unequal_clusters_cover_and_ignoring_them_does_not():
    hits, found = [], []
    for seed in range(400):
        pool = clustered_pool(20, seed, 600)
        labels = pool["continuous"].where(opal.draw(np.full(len(pool), 0.25), seed, exact=False))
        given = opal.Mean(), pool["continuous_good"], labels, 0.25
        both = [opal.analyze(*given, clusters=own) for own in (pool["series"], None)]
        found.append(both[0])
        hits.append([interval.lower < 0 < interval.upper for interval in both])
    clustered, ignored = np.mean(hits, axis=0)
    assert clustered >= 0.93
    # It must not cover by being far wider than one that knew the estimates' true spread.
    ideal = 2 * 1.96 * np.std([interval.estimate for interval in found])
    assert np.median([interval.upper - interval.lower for interval in found]) < 1.5 * ideal
    assert ignored < 0.7


def test_clusters_change_only_the_interval_for_the_population():
    clustered, plain = (
        run(design(), P, store="store").interval(),
        run(design(cluster=None), P).interval(),
    )
    assert (clustered.estimate, clustered.pool_lower) == (plain.estimate, plain.pool_lower)
    assert clustered.lower < plain.lower
    assert clustered.anytime_lower < plain.anytime_lower
    assert not clustered.warnings
    assert list(audit(stored_at("store")))


def test_too_few_clusters_get_a_warning():
    assert (
        "Too few clusters: there are 8"
        in run(design(), clustered_pool(8, 1, 300)).interval().warnings[-1]
    )


@pytest.mark.parametrize("missing", [None, "", " ", "NA"])
def test_a_missing_cluster_id_is_named(missing):
    pool = P.assign(series=P["series"].where(P.index != 7, missing))
    with pytest.raises(opal.OpalError, match="has no cluster id in the column 'series'"):
        opal.Campaign.start(design(), pool)


def test_one_cluster_is_refused_before_any_label_is_bought():
    with pytest.raises(opal.OpalError, match="one cluster"):
        opal.Campaign.start(design(), P.assign(series="s"))


def test_compounds_with_one_scaffold_are_one_cluster():
    rings = ["c1ccccc1", "C1CCCCC1", "c1ccncc1", "C1CC1"]
    pool = P.iloc[:60].assign(series=[rings[k % 4] for k in range(60)])
    pool["smiles"] = ["C" * (1 + k // 4) + ring for k, ring in enumerate(pool["series"])]
    by_scaffold, by_column = (
        run(design(30, smiles="smiles", **keys), pool).interval()
        for keys in ({"cluster_by": "scaffold"}, {"cluster": "series"})
    )
    assert by_scaffold == by_column
