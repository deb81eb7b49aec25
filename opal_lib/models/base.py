"""The base class of every model."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from opal_lib.core.arrays import Bools, Floats
from opal_lib.encoders.inputs import Inputs
from opal_lib.models.priors import Normal


class Model(ABC):
    """A predictor of a label's mean: a number, the probability of a 1, or each class's probability.

    A subclass supplies `name`, `fit` and `predict`. It promises that:

    - `fit` returns one held-out prediction for each row. That prediction must not follow the row's
      own label, because the stack's weights and λ are chosen from it. An approximate leave-one-out
      prediction will do, and NaN marks a row that has none.
    - `predict` returns a finite prediction for each row, whichever other rows come with it.
    - Two models that are built alike and fitted to the same data give the same numbers. Any
      randomness comes from a seed passed to the constructor.
    - Neither method modifies its arguments.

    To add a model, write its class in this folder, choose it in factory.py, and add a case
    to tests/opal_lib/models/test_contract.py. A new `model.kind` also goes in `ModelSettings`. The
    `Forecaster` then gives the model as much weight as its held-out predictions justify.

    Attributes:
        name: What the campaign's records call the model.
        pretrained: Whether it can predict before `fit` is called.
        prior_share: Its weight in the stack before any labels, relative to the other models'.
            For a label with classes, all start equal.

    Examples:
        >>> class OverallMean(Model):
        ...     name = "overall mean"
        ...
        ...     def fit(self, inputs, labels, baseline):
        ...         self.mean = labels.mean()
        ...         return (labels.sum() - labels) / (len(labels) - 1)
        ...
        ...     def predict(self, inputs, baseline):
        ...         return np.full(len(inputs), self.mean)
        >>> OverallMean().fit(None, np.array([1.0, 3.0, 5.0]), None).tolist()
        [4.0, 3.0, 2.0]
    """

    name: str
    pretrained = False
    prior_share = 1.0

    @abstractmethod
    def fit(self, inputs: Inputs, labels: Floats, baseline: Floats) -> Floats:
        """Train on labelled rows.

        Args:
            inputs: The encoded rows.
            labels: The label of each row.
            baseline: The held-out forecast of the layers before this model, which it may build on.

        Returns:
            For each row, a prediction made without its label, or NaN if there is none.
        """

    @abstractmethod
    def predict(self, inputs: Inputs, baseline: Floats) -> Floats:
        """Predict the mean label of any rows.

        Args:
            inputs: The encoded rows.
            baseline: Their forecast by the layers before this model.

        Returns:
            One prediction for each row.
        """

    def describe(self) -> dict[str, Any]:
        """Summarise the fitted model for the campaign's records.

        Returns:
            Values that can be written as JSON.
        """
        return {}

    def weights(self) -> bytes | None:
        """Save the parameters from which the next round's training continues.

        Returns:
            The parameters as safetensors, or None if the model is trained afresh in every round.
        """
        return None

    def losses(self) -> dict[str, float]:
        """Report on the training of a model that has `weights`.

        Returns:
            Each loss by its name, for MLflow.
        """
        return {}


class Term(NamedTuple):
    """Inputs of a regression, with the prior of their coefficients.

    In a linear model each column has a coefficient. In a softmax, the columns are the classes,
    which share one.
    """

    columns: Floats
    prior: Normal


def held_out_folds(size: int, count: int = 5) -> Iterator[Bools]:
    """For each fold, which rows it holds out."""
    return (np.arange(size) % count == fold for fold in range(min(count, size)))
