"""Extremely randomised trees, which find thresholds and interactions among many features."""

from typing import Any

import numpy as np

from opal_lib.core.arrays import Floats
from opal_lib.encoders.inputs import Inputs
from opal_lib.models.base import Model

_BAG_SHARE = 0.7


def grow_trees(
    x: Floats,
    targets: Floats,
    seed: int,
    count: int = 40,
    leaf_rows: int = 3,
    features_per_split: int | None = None,
) -> tuple[list[Any], Floats]:
    """Trees for the columns of `targets`, and their out-of-bag predictions, or NaN for none.

    The trees are grown one by one, because on so few rows scikit-learn's own ensemble spends most
    of its time on setup.
    """
    from sklearn import config_context
    from sklearn.tree import ExtraTreeRegressor

    random, trees = np.random.RandomState(seed), []
    features_per_split = features_per_split or min(x.shape[1], 16 + x.shape[1] // 16)
    sums, votes = np.zeros(targets.shape), np.zeros((len(x), 1))
    with config_context(skip_parameter_validation=True):
        for _ in range(count):
            bag = random.permutation(len(x)) < _BAG_SHARE * len(x)
            tree = ExtraTreeRegressor(
                min_samples_leaf=leaf_rows, max_features=features_per_split, random_state=random
            ).fit(x[bag], targets[bag], check_input=False)
            trees.append(tree.tree_)
            sums += ~bag[:, None] * tree.tree_.predict(x).reshape(targets.shape)
            votes += ~bag[:, None]
    return trees, sums / np.where(votes > 0, votes, np.nan)


class Forest(Model):
    """A bagged ensemble whose held-out predictions are the out-of-bag ones."""

    name = "forest"

    def __init__(self, seed: int) -> None:
        self._seed = seed

    @staticmethod
    def _matrix(inputs: Inputs) -> Floats:
        columns = [inputs.features.ranks, inputs.prediction.ranks, inputs.groups[:, None]]
        return np.hstack(columns, dtype=np.float32)

    def fit(self, inputs: Inputs, labels: Floats) -> Floats:
        self._trees, held_out = grow_trees(self._matrix(inputs), labels[:, None], self._seed)
        return held_out.ravel()

    def predict(self, inputs: Inputs) -> Floats:
        x = self._matrix(inputs)
        return np.mean([tree.predict(x).ravel() for tree in self._trees], axis=0)
