"""The interface that every policy has."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from opal_lib.config.sections import PolicySettings
from opal_lib.core.arrays import Floats, Ints, group_means
from opal_lib.policy.curves import Curve, PolicyCurves

if TYPE_CHECKING:  # it imports scipy, which `opal status` does not need
    from opal_lib.estimands.joint import EstimandSet

# Models understate their own errors, so this share of each variance comes from its group's mean.
SHRINKAGE = 0.15


@dataclass(frozen=True)
class Candidates:
    """The rows that a policy is solved over."""

    scores: Floats  # a row's probability is a function of its score and its group
    variance_weights: Floats  # c: the estimate's variance is Σ c/π, plus a constant
    groups: Ints
    group_count: int


class Policy(ABC):
    """Gives each row its probability of being labelled.

    A subclass supplies `curves`, the shape of the policy. `solve` scales that shape, so that the
    probabilities sum to the budget and stay between the floor and 1. Any such probabilities give a
    valid interval: the policy decides only how narrow it is.

    To add a policy, subclass this, list it in `opal_lib.policy.kinds`, and add its name to
    `PolicySettings.kind`.
    """

    name: str
    description: str  # ends the sentence "Selection probabilities were …" in the report
    uses_model = True  # False if the estimate, too, does without predictions
    uses_scores = True  # False if every row has the same probability
    default_mix = 0.0  # the share of uniform sampling, where `policy.mix` is not set
    guards_first_round = True  # limits the loss from a prediction that no label has checked
    uncertainty_power: float | None = None  # p in variance ∝ uncertaintyᵖ; None to fit it

    def __init__(self, settings: PolicySettings) -> None:
        self.settings = settings

    @abstractmethod
    def curves(self, candidates: Candidates, rate: float, floor: float) -> PolicyCurves:
        """The policy's shape, for a mean probability of `rate` and a least one of `floor`."""

    def binary_variance(self, predictions: Floats, variance: Floats) -> Floats:
        """The expected squared error of a binary label, given the model's own figure for it."""
        return variance

    def regularized(self, variance: Floats, groups: Ints) -> Floats:
        """Expected squared errors, kept away from zero."""
        variance = np.maximum(variance, 1e-12 * variance.mean() or 1.0)
        return (1 - SHRINKAGE) * variance + SHRINKAGE * group_means(variance, groups)

    def variance_weights(
        self, estimands: "EstimandSet", forecasts: Sequence[Floats], variances: Sequence[Floats]
    ) -> Floats:
        """c, from each label's forecast and expected squared error."""
        groups = estimands.groups
        kept = [own if own.ndim == 2 else self.regularized(own, groups) for own in variances]
        weights = estimands.variance_weights(forecasts, kept)
        # A categorical label has a variance for each class, so its weights are regularised instead.
        return self.regularized(weights, groups) if any(v.ndim == 2 for v in kept) else weights

    def normalized(self, scores: Floats, groups: Ints) -> Floats:
        """The scores, as the policy compares them between groups."""
        return scores

    def solve(
        self, candidates: Candidates, budget: float, mix: float | None = None
    ) -> tuple[PolicyCurves, Floats]:
        """The solved policy, and its probabilities, which sum to `budget`."""
        rate = min(budget / len(candidates.scores), 1.0)
        floor = self.settings.floor * rate
        if rate == 1 or not candidates.scores.any():
            curves = flat_curves(candidates, rate, floor)
        else:
            curves = self.curves(candidates, rate, floor)
        curves = replace(curves, mix=self.default_mix if mix is None else mix)
        return curves.spending_budget(candidates.scores, candidates.groups)


def flat_curves(candidates: Candidates, rate: float, floor: float) -> PolicyCurves:
    return PolicyCurves("uniform", [Curve.flat()] * candidates.group_count, rate, floor)
