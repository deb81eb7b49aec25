"""The contracts of every kind of label and of every encoder."""

import numpy as np
import pandas as pd
import pytest

from opal_lib.encoders.base import Encoder
from opal_lib.encoders.tabular import CategoricalEncoder, NumericEncoder
from opal_lib.labels.base import Bound, Label, Status
from opal_lib.labels.kinds import LABEL_KINDS, label_of_keys
from tests.subclasses import built_in_subclasses

LABELS = {"binary": {"threshold": 10, "positive_when": "<"}, "continuous": {}}
COLUMNS = {
    NumericEncoder: ([1.0, 2.0, None, 7.0, 2.0], [None, 1e9, 2.0]),
    CategoricalEncoder: (["a", "b", "a", "b", None], [None, "new", "a"]),
}


def test_every_kind_and_encoder_is_under_contract():
    assert built_in_subclasses(Label) == set(LABEL_KINDS.values())
    assert {*LABELS, "categorical"} == LABEL_KINDS.keys()
    assert built_in_subclasses(Encoder) == COLUMNS.keys()


@pytest.mark.parametrize("name", LABELS)
def test_a_label_kind_keeps_the_contract(name):
    kind = label_of_keys({"type": name} | LABELS[name])
    assert kind.describe(kind.label_of(3.0)) != kind.describe(kind.label_of(30.0))
    assert kind.read_bound(Bound(">", 5.0), ">5").status is Status.HELD
    assert all(word == word.casefold() for word in kind.known_words())
    labels = kind.likelihood.random_labels(
        np.full(9000, 0.3), np.full(9000, 0.21), np.random.default_rng(0)
    )
    assert (labels.mean(), labels.var()) == pytest.approx((0.3, 0.21), abs=0.02)


def test_the_categorical_kind_keeps_the_contract():
    kind = label_of_keys({"type": "categorical", "classes": ["Top_up", 2, "c"]})
    assert [kind.describe(kind.known_words()[word]) for word in ("top up", "2")] == ["Top_up", "2"]
    assert kind.read_bound(Bound(">", 1.0), ">1").status is Status.HELD
    shares = np.tile([0.2, 0.5, 0.3], (9000, 1))
    labels = kind.likelihood.random_labels(shares, shares, np.random.default_rng(0))
    assert np.bincount(labels.astype(int)) / 9000 == pytest.approx(shares[0], abs=0.02)


@pytest.mark.parametrize("kind", COLUMNS)
def test_an_encoder_keeps_the_contract(kind):
    first, later = map(pd.Series, COLUMNS[kind])
    encoder = kind(first)
    scales = zip(
        encoder.encode(later), encoder.encode(later[-1:]), encoder.encode(first), strict=True
    )
    for together, alone, at_first in scales:
        assert np.isfinite(together).all()
        assert len(together) == len(at_first)
        assert np.array_equal(np.array(together)[:, -1:], alone)
