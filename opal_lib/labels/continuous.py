"""A label that is a number."""

from opal_lib.core.verdict_codes import Code
from opal_lib.labels.base import CENSORED_AS_FAILED, Bound, Label, Reading, Status, held
from opal_lib.labels.likelihoods import Gaussian, Likelihood


class ContinuousLabel(Label):
    type: str = "continuous"
    summary = "a number"

    @property
    def likelihood(self) -> Likelihood:
        return Gaussian()

    @property
    def is_measured(self) -> bool:
        return True

    def read_bound(self, bound: Bound, text: str) -> Reading:
        rule, value = self.censored, bound.limit
        if rule == "failed":
            return CENSORED_AS_FAILED
        if rule == "hold":
            return held(
                Code.CENSORED,
                f'{text} is censored; set label.censored to "limit", "half" or "failed"',
            )
        if rule == "half" and bound.farthest < 0:
            if value <= 0:
                return held(
                    Code.CENSORED, f'{text} is censored, and the rule "half" needs a positive limit'
                )
            value /= 2
        reason = f"censored, and counted as {value:g}"
        return Reading(Status.VALUE, value, value, reason, censored=True)

    def describe(self, label: float) -> str:
        return f"{label:g}"
