"""The base classes of models and of forecasters."""

from abc import ABC, abstractmethod
from typing import Any

from opal_lib.core.arrays import Floats
from opal_lib.encoders.inputs import Inputs


class Model(ABC):
    """A predictor of a label's mean. For a binary label, the mean is the probability of a 1.

    A subclass supplies `name`, `fit` and `predict`. It promises that:

    - `fit` returns one held-out prediction for each row. That prediction must not follow the row's
      own label, because the stack's weights and λ are chosen from it. An approximate leave-one-out
      prediction will do, and NaN marks a row that has none.
    - `predict` returns one finite number for each row, whichever other rows come with it.
    - Two models that are built alike and fitted to the same data give the same numbers. Any
      randomness comes from a seed passed to the constructor.
    - Neither method modifies its arguments.

    To add a model, write its class in this folder, choose it in `build_forecaster`, and add a case
    to tests/opal_lib/test_model_contract.py. A new `model.kind` also goes in `ModelSettings`. The
    `Forecaster` then gives the model as much weight as its held-out predictions justify.

    Attributes:
        name: What the campaign's records call the model.
        pretrained: Whether it can predict before `fit` is called.
        prior_share: Its weight in the stack before any labels, relative to the other models'.

    Examples:
        >>> import numpy as np
        >>> class OverallMean(Model):
        ...     name = "overall mean"
        ...
        ...     def fit(self, inputs, labels):
        ...         self.mean = labels.mean()
        ...         return (labels.sum() - labels) / (len(labels) - 1)
        ...
        ...     def predict(self, inputs):
        ...         return np.full(len(inputs), self.mean)
        >>> OverallMean().fit(None, np.array([1.0, 3.0, 5.0])).tolist()
        [4.0, 3.0, 2.0]
    """

    name: str
    pretrained = False
    prior_share = 1.0

    @abstractmethod
    def fit(self, inputs: Inputs, labels: Floats) -> Floats:
        """Train on labelled rows.

        Args:
            inputs: The encoded rows.
            labels: The label of each row.

        Returns:
            For each row, a prediction made without its label, or NaN if there is none.
        """

    @abstractmethod
    def predict(self, inputs: Inputs) -> Floats:
        """Predict the mean label of any rows.

        Args:
            inputs: The encoded rows.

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


class BaseForecaster(ABC):
    """All the models of one label, combined into one forecast.

    Attributes:
        notes: What the user should know about the last fit, such as a model that failed.
        row_shape: The shape of one row's forecast: () for a number, and (K,) for K classes.
    """

    notes: list[str]
    row_shape: tuple[int, ...] = ()

    @property
    @abstractmethod
    def informed(self) -> bool:
        """Whether the forecast draws on any labels, prediction column or pretrained model."""

    @abstractmethod
    def fit(self, inputs: Inputs, labels: Floats) -> Floats:
        """Train every layer, and return each row's held-out forecast."""

    @abstractmethod
    def predict(self, inputs: Inputs) -> tuple[Floats, Floats]:
        """Each row's forecast mean and variance."""

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """Summarise the fit for the campaign's records, in values that can be written as JSON."""

    def weights(self) -> bytes | None:
        """The parameters from which the next round's training continues, if there are any."""
        return None

    def losses(self) -> dict[str, float]:
        """The losses of the training that gave those parameters."""
        return {}
