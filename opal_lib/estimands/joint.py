"""Several estimands that share one sample."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from opal_lib.core.arrays import Floats, Ints
from opal_lib.core.errors import OpalError
from opal_lib.estimands.auc import AUC
from opal_lib.estimands.base import Estimand
from opal_lib.estimands.classification import ClassificationMetric
from opal_lib.estimands.derived import MAE, RMSE, OfDerivedOutcomes
from opal_lib.estimands.exposure import ExposureEffect
from opal_lib.estimands.groups import cross
from opal_lib.estimands.means import OddsRatio, RiskRatio
from opal_lib.estimands.quantile import Quantile
from opal_lib.estimands.regression import Logistic
from opal_lib.estimands.selection import Selection
from opal_lib.labels.base import Label


@dataclass(frozen=True)
class EstimandSet:
    """The estimands that share one sample, and their weights in the policy's objective."""

    members: Sequence[Estimand]
    weights: Sequence[float]
    size: int
    labels: Sequence[Label]
    clusters: Ints | None = None  # a code for each row, if the rows are not independent

    @cached_property
    def selections(self) -> list[Selection]:
        return [Selection(estimand, self.labels) for estimand in self.members]

    @cached_property
    def groups(self) -> Ints:
        """Each row's group code. Rows share a group only if they do so for every estimand."""
        parts = [np.asarray(e.groups) for e in self.members if e.groups is not None]
        return cross(parts) if parts else np.zeros(self.size, dtype=np.int32)

    @cached_property
    def group_names(self) -> list[str]:
        names = []
        for code, row in enumerate(np.unique(self.groups, return_index=True)[1]):
            parts = [_group_name(e, row) for e in self.members if e.groups is not None]
            name = " & ".join(dict.fromkeys(part for part in parts if part != "other"))
            name = name or ("other" if parts else "all")
            names.append(f"{name} ({code})" if name in names else name)
        return names

    def needs_events(self, label: int) -> bool:
        """Whether a group needs a few of a binary label's rarer value before its λ is tuned.

        With no event the best λ is 0, and the policy stops looking for the errors that a metric is
        about. Other estimands of a single label are tuned regardless.
        """
        kinds = ClassificationMetric | AUC | OfDerivedOutcomes
        applies = len(self.labels) > 1 or any(isinstance(one, kinds) for one in self.members)
        return applies and self.labels[label].likelihood.binary

    def variance_weights(
        self, forecasts: Sequence[Floats], variances: Sequence[Floats], prior: bool = False
    ) -> Floats:
        """Each row's variance weight for the weighted sum of the estimands' variances.

        There is one forecast for each label. Several labels have unrelated scales, so each of their
        estimands is first scaled to the same variance under uniform sampling.
        """
        total = np.zeros(self.size)
        for estimand, selection, weight in zip(
            self.members, self.selections, self.weights, strict=True
        ):
            weigh = estimand.prior_weights if prior else estimand.policy_weights
            own = weigh(*selection.forecast(forecasts, variances), selection.binary)
            total += weight * (own / (own.sum() or 1.0) if len(self.labels) > 1 else own)
        if not np.isfinite(total).all() or not total.any():
            return np.ones(self.size)
        return total

    @cached_property
    def leverage(self) -> Floats:
        """Each row's variance weight before any label or prediction is known."""
        flat: list[Floats] = [
            np.broadcast_to(1 / (len(label.classes) or 2), (self.size, *label.likelihood.row_shape))
            for label in self.labels
        ]
        return self.variance_weights(flat, [mean * (1 - mean) for mean in flat], prior=True)


def _group_name(estimand: Estimand, row: int) -> str:
    code = int(np.asarray(estimand.groups)[row])
    named = estimand.group_names is not Estimand.group_names
    return estimand.group_names[code] if named else f"group {code}"


def checked_estimands(
    estimands: Sequence[Estimand],
    weights: Sequence[float] | None,
    size: int,
    labels: Sequence[Label],
    tmle: bool = False,
    clusters: Ints | None = None,
) -> EstimandSet:
    """Check that the estimands suit the pool's size, the label and the estimator, and join them."""
    if not estimands or not all(isinstance(estimand, Estimand) for estimand in estimands):
        raise OpalError("Give an estimand, such as Mean() or OddsRatio(group).")
    if weights is not None and (len(weights) != len(estimands) or min(weights) <= 0):
        raise OpalError("weights needs one positive number for each estimand.")
    for estimand in estimands:
        if estimand.size not in (None, size):
            raise OpalError(
                f"The {estimand.name} was built on {estimand.size:,} rows, but there are "
                f"{size:,} predictions."
            )
        check_label_kind(estimand, labels, tmle)
    return EstimandSet(estimands, weights or [1.0] * len(estimands), size, labels, clusters)


def check_label_kind(estimand: Estimand, labels: Sequence[Label], tmle: bool) -> None:
    selection = Selection(estimand, labels)
    binary = selection.binary
    if isinstance(estimand, ExposureEffect):
        estimand.check_labels(selection.last_is_binary, binary)
    of_binary_labels = OddsRatio | RiskRatio | Logistic | ClassificationMetric | AUC
    if isinstance(estimand, of_binary_labels) and not binary:
        raise OpalError(f"The {estimand.name} needs a binary label, but this one is continuous.")
    if isinstance(estimand, Quantile | MAE | RMSE) and binary:
        raise OpalError(f"The {estimand.name} needs a continuous label. Use the mean.")
    if tmle and (isinstance(estimand, OfDerivedOutcomes) or not (estimand.linear or binary)):
        raise OpalError(f'estimator = "tmle" does not support the {estimand.name}.')
