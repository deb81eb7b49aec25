"""The policies, by the name that `policy.kind` gives."""

import numpy as np

from opal_lib.config.sections import PolicySettings
from opal_lib.core.arrays import Floats, Ints, group_means
from opal_lib.policy.base import Candidates, Policy, flat_curves
from opal_lib.policy.curves import Curve, PolicyCurves, log_of
from opal_lib.policy.program import solve_spline


class SplinePolicy(Policy):
    """The paper's policy: a spline for each group, from one convex program."""

    name = "opal"
    description = "a spline in the model's uncertainty, chosen to minimise the estimate's variance"

    def curves(self, candidates: Candidates, rate: float, floor: float) -> PolicyCurves:
        return solve_spline(candidates, rate, floor, self.settings)


class PointwisePolicy(Policy):
    """π ∝ score, which is the optimum when the score is √c."""

    name = "pointwise"
    description = "proportional to each row's expected contribution to the standard error"

    def curves(self, candidates: Candidates, rate: float, floor: float) -> PolicyCurves:
        low, high = log_of(np.array([1e-9, 2.0]) * candidates.scores.max()).tolist()
        curves = [Curve.proportional(low, high)] * candidates.group_count
        return PolicyCurves(self.name, curves, rate, floor)


class ActivePolicy(PointwisePolicy):
    """Active inference (Zrnic and Candès), which relies on its uniform share for robustness."""

    name = "active"
    description = "proportional to the model's uncertainty, mixed with uniform sampling"
    default_mix = 0.5
    guards_first_round = False
    uncertainty_power = 2.0

    def binary_variance(self, predictions: Floats, variance: Floats) -> Floats:
        return np.minimum(predictions, 1 - predictions) ** 2

    def regularized(self, variance: Floats, groups: Ints) -> Floats:
        return np.maximum(variance, 1e-12)

    def normalized(self, scores: Floats, groups: Ints) -> Floats:
        """Every group is sampled at the same rate, so a score counts only within its group."""
        return scores / np.maximum(group_means(scores, groups), 1e-300)


class UniformPolicy(Policy):
    """Simple random sampling. The estimate still uses the model."""

    name = "uniform"
    description = "equal for all rows"
    uses_scores = False

    def curves(self, candidates: Candidates, rate: float, floor: float) -> PolicyCurves:
        return flat_curves(candidates, rate, floor)


class ClassicalPolicy(UniformPolicy):
    """Simple random sampling with no model."""

    name = "classical"
    uses_model = False


POLICIES: dict[str, type[Policy]] = {
    policy.name: policy
    for policy in (SplinePolicy, PointwisePolicy, ActivePolicy, UniformPolicy, ClassicalPolicy)
}


def policy_for(settings: PolicySettings) -> Policy:
    return POLICIES[settings.kind](settings)
