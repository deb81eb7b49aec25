"""Extremely randomised trees, which find thresholds and interactions among many features."""

import numpy as np

from opal_lib.core.arrays import Floats
from opal_lib.encoders.inputs import Inputs
from opal_lib.models.base import Model

_BAG_SHARE = 0.7
_TREES, _LEAF_ROWS = 40, 3
# An ensemble's columns are noisy copies of each other, so its trees are more and coarser.
_ENSEMBLE_TREES, _ENSEMBLE_LEAF_ROWS = 100, 4


class Forest(Model):
    """Bagged trees, for one column or several. Held-out predictions are the out-of-bag ones.

    The trees are grown one by one, because on so few rows scikit-learn's own forest spends most
    of its time on setup.
    """

    name = "forest"

    def __init__(self, seed: int) -> None:
        self._seed = seed

    @staticmethod
    def _matrix(inputs: Inputs) -> Floats:
        columns = [inputs.features.ranks, inputs.prediction.ranks, inputs.groups[:, None]]
        columns += [inputs.ensemble.agreeing] if inputs.ensemble else []
        return np.hstack(columns, dtype=np.float32)

    def fit(self, inputs: Inputs, labels: Floats, baseline: Floats) -> Floats:
        from sklearn import config_context
        from sklearn.tree import ExtraTreeRegressor

        x, targets = self._matrix(inputs), labels.reshape(len(labels), -1)
        width, random = x.shape[1], np.random.RandomState(self._seed)
        count, leaf_rows, per_split = _TREES, _LEAF_ROWS, min(width, 16 + width // 16)
        if inputs.ensemble:
            count, leaf_rows, per_split = _ENSEMBLE_TREES, _ENSEMBLE_LEAF_ROWS, 1 + width // 3
        self._trees, self._row_shape = [], labels.shape[1:]
        sums, votes = np.zeros(targets.shape), np.zeros((len(x), 1))
        with config_context(skip_parameter_validation=True):
            for _ in range(count):
                bag = random.permutation(len(x)) < _BAG_SHARE * len(x)
                tree = ExtraTreeRegressor(
                    min_samples_leaf=leaf_rows, max_features=per_split, random_state=random
                ).fit(x[bag], targets[bag], check_input=False)
                self._trees.append(tree.tree_)
                sums += ~bag[:, None] * tree.tree_.predict(x).reshape(targets.shape)
                votes += ~bag[:, None]
        return (sums / np.where(votes > 0, votes, np.nan)).reshape(labels.shape)

    def predict(self, inputs: Inputs, baseline: Floats) -> Floats:
        x = self._matrix(inputs)
        total = sum(tree.predict(x) for tree in self._trees)
        return np.reshape(total, (len(x), *self._row_shape)) / len(self._trees)
