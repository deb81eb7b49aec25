"""A yes-or-no label, given as a word or as a measurement to compare with a threshold."""

import operator

import numpy as np

from opal_lib.config.schema import LabelSettings
from opal_lib.core.arrays import Floats
from opal_lib.labels.base import CENSORED_AS_FAILED, Bound, LabelKind, Reading, Status, held
from opal_lib.tables.cells import category

_USUAL_WORDS = dict.fromkeys(("1", "true", "yes", "y", "active", "positive", "pos"), 1.0)
_USUAL_WORDS |= dict.fromkeys(("0", "false", "no", "n", "inactive", "negative", "neg"), 0.0)
_COMPARISONS = {">=": operator.ge, ">": operator.gt, "<=": operator.le, "<": operator.lt}


class BinaryLabel(LabelKind):
    def __init__(self, settings: LabelSettings) -> None:
        super().__init__(settings)
        self.takes_numbers = settings.is_measured

    def words(self) -> dict[str, float]:
        own = {category(word).casefold(): 1.0 for word in self.settings.positive}
        own |= {category(word).casefold(): 0.0 for word in self.settings.negative}
        # If the user reverses one usual word, the other usual words cannot be assumed either.
        if any(_USUAL_WORDS.get(word, label) != label for word, label in own.items()):
            return own
        usual = _USUAL_WORDS.items()
        return {w: label for w, label in usual if not (self.takes_numbers and w.isdigit())} | own

    def label_of(self, readout: float) -> float:
        settings = self.settings
        if settings.positive_when is None or settings.threshold is None:
            return readout
        return float(_COMPARISONS[settings.positive_when](readout, settings.threshold))

    def read_bound(self, bound: Bound, text: str) -> Reading:
        if (label := self.label_of(bound.farthest)) == self.label_of(bound.nearest):
            return Reading(Status.VALUE, label, reason=f"counted as {self.describe(label)}")
        if self.settings.censored == "failed":
            return CENSORED_AS_FAILED
        return held(
            f"{text} is censored, and could lie on either side of {self.settings.threshold:g}; "
            "send an exact value, or 'failed'"
        )

    def describe(self, label: float) -> str:
        return "positive" if label else "negative"

    def random_labels(self, mean: Floats, variance: Floats, random: np.random.Generator) -> Floats:
        return (random.random(len(mean)) < mean).astype(float)
