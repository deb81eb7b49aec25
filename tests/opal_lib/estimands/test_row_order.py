"""Pandas objects whose rows are in different orders are refused, and never paired by position."""

import pickle

import numpy as np
import pandas as pd
import pytest

import opal_lib as opal
from opal_lib import OpalError

SIZE = 200
ORDER = np.random.default_rng(1).permutation(SIZE)
INDEXES = {
    "default": pd.RangeIndex(SIZE),
    "ids": pd.Index([f"c{number}" for number in range(SIZE)]),
    "repeated": pd.Index(np.arange(SIZE) % 50),
    "mixed": pd.Index([number if number % 2 else str(number) for number in range(SIZE)]),
    "two levels": pd.MultiIndex.from_product([range(SIZE // 2), ["a", "b"]]),
}


def pool(index=None):
    rng = np.random.default_rng(0)
    p = rng.uniform(0.1, 0.9, SIZE)
    columns = {"p": p, "x": rng.normal(size=SIZE), "group": rng.integers(2, size=SIZE), "pi": 0.5}
    columns["y"] = np.where(np.arange(SIZE) % 2, rng.random(SIZE) < p, np.nan)
    return pd.DataFrame(columns | {"cluster": np.arange(SIZE) // 4}, index=index)


def of(estimand, a, **options):
    return opal.analyze(estimand, a.p, a.y, a.pi, **options)


def with_outside(a, labels, pool_features):
    outside = opal.OutsideLabels(a.p, labels, a.x, pool_features)
    return of(opal.Mean(), a, outside=outside)


class Weighted(opal.LinearFunctional):
    def __init__(self, table):
        super().__init__(table["p"].to_numpy())


# Each call takes one argument from `b`, which the key names, and the rest from `a`.
CALLS = {
    "labels": lambda a, b: opal.analyze(opal.Mean(), a.p, b.y, 0.5),
    "predictions": lambda a, b: opal.analyze(opal.Mean(), b[["p", "pi"]], a.y, 0.5),
    "probabilities": lambda a, b: opal.analyze(opal.Mean(), a.p, a.y, b.pi),
    "clusters": lambda a, b: of(opal.Mean(), a, clusters=b.cluster),
    "labels['v']": lambda a, b: opal.analyze(
        opal.Mean().of("u"), {"u": a.p, "v": a.p}, {"u": a.y, "v": b.y}, 0.5
    ),
    "estimand's group": lambda a, b: of(opal.OddsRatio(b.group), a),
    "estimand's group['g']": lambda a, b: of(opal.Difference({"f": a.x > 0, "g": b.group}), a),
    "estimand's covariates": lambda a, b: of(opal.ATE(a.group, covariates=b[["x"]]), a),
    "estimand's predicted": lambda a, b: of(pickle.loads(pickle.dumps(opal.F1(b.group).of())), a),
    "estimand's table": lambda a, b: of(Weighted(b), a),
    "estimand 2's score": lambda a, b: opal.analyze_jointly(
        [opal.AUC(a.x), opal.AUC(b.x)], a.p, a.y, 0.5
    ),
    "outside.labels": lambda a, b: with_outside(a, b.group, a.x),
    "pool_features": lambda a, b: with_outside(a, a.group, b.x),
    "variance": lambda a, b: opal.choose_probabilities(opal.Mean(), a.x, 50, variance=b.p),
    "scores": lambda a, b: opal.choose_probabilities(opal.Mean(), a.p, 50, scores=b.p),
    "estimand's h": lambda a, b: opal.choose_probabilities(opal.LinearFunctional(b.x), a.p, 50),
    "along": lambda a, b: opal.draw(a.pi, 1, along=b.p),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_reordered_argument_is_refused_by_its_name(name):
    table = pool()
    CALLS[name](table, table)
    with pytest.raises(OpalError, match="same index in different orders") as error:
        CALLS[name](table, table.iloc[ORDER])
    assert name in str(error.value)


@pytest.mark.parametrize("index", INDEXES.values(), ids=list(INDEXES))
def test_every_kind_of_index_is_checked(index):
    table = pool(index)
    with pytest.raises(OpalError, match="different orders"):
        CALLS["labels"](table, table.iloc[ORDER])


@pytest.mark.parametrize("index", INDEXES.values(), ids=list(INDEXES))
def test_rows_in_one_order_give_what_arrays_give(index):
    table = pool(index)
    expected = opal.analyze(opal.Mean(), table.p.to_numpy(), table.y.to_numpy(), 0.5)
    assert CALLS["labels"](table, table) == expected
    assert CALLS["labels"](table, table.reset_index(drop=True)) == expected


def test_both_remedies_that_the_error_gives_work():
    table = pool(INDEXES["ids"])
    expected = of(opal.Mean(), table)
    assert CALLS["labels"](table, table.iloc[ORDER].reindex(table.index)) == expected
    misnamed = table.y.set_axis(table.index[ORDER])
    assert opal.analyze(opal.Mean(), table.p, misnamed.to_numpy(), 0.5) == expected
