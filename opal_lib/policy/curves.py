"""A solved policy: for each group, a curve from a row's score to its probability."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from opal_lib.core.arrays import Floats, Ints


@dataclass(frozen=True)
class Curve:
    """log(1/π) as a B-spline in log(score), flat beyond its end knots."""

    knots: list[float]
    coefficients: list[float]
    degree: int

    @classmethod
    def flat(cls) -> "Curve":
        return cls([0.0, 0.0, 1.0, 1.0], [0.0, 0.0], 1)

    @classmethod
    def proportional(cls, low: float, high: float) -> "Curve":
        """π ∝ score, for log scores from `low` to `high`."""
        return cls([low, low, high, high], [-low, -high], 1)

    def __call__(self, log_scores: Floats) -> Floats:
        from scipy.interpolate import BSpline  # slow to import, and `opal status` needs none

        spline = BSpline.construct_fast(
            np.array(self.knots), np.array(self.coefficients), self.degree
        )
        return np.exp(-spline(np.clip(log_scores, self.knots[0], self.knots[-1])))


@dataclass(frozen=True)
class PolicyCurves:
    """π = (1 − mix) · clip(scale · curve(score), floor, 1) + mix · rate."""

    kind: str
    curves: list[Curve]
    rate: float  # the mean probability, which a uniform policy would give every row
    floor: float
    scale: float = 1.0
    mix: float = 0.0
    solver: str = "none"
    status: str = "closed form"
    failures: list[str] = field(default_factory=list)

    def shape(self, scores: Floats, groups: Ints) -> Floats:
        log_scores = log_of(scores)
        if len(self.curves) == 1:
            return self.curves[0](log_scores)
        values = np.empty(len(scores))
        for code, curve in enumerate(self.curves):
            rows = np.flatnonzero(groups == code)
            values[rows] = curve(log_scores[rows])
        return values

    def probabilities(self, scores: Floats, groups: Ints) -> Floats:
        return self._from_shape(self.shape(scores, groups))

    def _from_shape(self, shape: Floats) -> Floats:
        if self.rate >= 1:
            return np.ones(len(shape))
        return (1 - self.mix) * np.clip(self.scale * shape, self.floor, 1) + self.mix * self.rate

    def spending_budget(self, scores: Floats, groups: Ints) -> tuple["PolicyCurves", Floats]:
        """This policy rescaled so that its probabilities average `rate`, and the probabilities."""
        shape = self.shape(scores, groups)
        policy = replace(self, scale=_scale_to(shape, self.rate * len(shape), self.floor))
        return policy, policy._from_shape(shape)

    def to_json(self) -> dict[str, Any]:
        return vars(self) | {"curves": [vars(curve) for curve in self.curves]}

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "PolicyCurves":
        return cls(**{**fields, "curves": [Curve(**curve) for curve in fields["curves"]]})


def log_of(scores: Floats) -> Floats:
    return np.log(np.maximum(scores, 1e-30), dtype=float)


def _scale_to(shape: Floats, total: float, floor: float) -> float:
    """The k with Σ clip(k · shape, floor, 1) = total, by Newton's method inside a bracket."""
    low, high = floor / shape.max(), 1 / shape.min()
    if total >= len(shape):
        return float(high)
    scale = total / shape.sum()
    for _ in range(200):
        scaled = scale * shape
        excess = np.clip(scaled, floor, 1).sum() - total
        if abs(excess) <= 1e-12 * total:
            break
        low, high = (low, scale) if excess > 0 else (scale, high)
        slope = shape @ ((scaled > floor) & (scaled < 1))
        scale = scale - excess / slope if slope else low
        if not low < scale < high:
            scale = np.sqrt(low * high)
    return float(scale)
