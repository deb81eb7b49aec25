"""A yes-or-no label, given as a word or as a measurement to compare with a threshold."""

import operator

from opal_lib.columns import cell_words
from opal_lib.core.settings import Value
from opal_lib.core.verdict_codes import Code
from opal_lib.labels.base import CENSORED_AS_FAILED, Bound, Label, Reading, Status, held
from opal_lib.labels.likelihoods import Bernoulli, Likelihood
from opal_lib.tables.cells import category

_USUAL_WORDS = dict.fromkeys(sorted(cell_words.POSITIVE), 1.0)
_USUAL_WORDS |= dict.fromkeys(sorted(cell_words.NEGATIVE), 0.0)
_COMPARISONS = {">=": operator.ge, ">": operator.gt, "<=": operator.le, "<": operator.lt}


class BinaryLabel(Label):
    type: str = "binary"
    summary = "yes or no"
    takes_threshold = True
    is_named_for_its_positive = True

    @property
    def likelihood(self) -> Likelihood:
        return Bernoulli()

    @property
    def is_measured(self) -> bool:
        return self.threshold is not None

    @property
    def meaning(self) -> str:
        if self.threshold is None:
            return self.column
        return f"{self.column} {self.positive_when} {self.threshold:g}"

    def meaning_in(self, unit: str) -> str:
        return f"{self.meaning} {unit}"

    def known_words(self) -> dict[str, float]:
        own = {category(word).casefold(): 1.0 for word in self.positive}
        own |= {category(word).casefold(): 0.0 for word in self.negative}
        # If the user reverses one usual word, the other usual words cannot be assumed either.
        if any(_USUAL_WORDS.get(word, label) != label for word, label in own.items()):
            return own
        usual = _USUAL_WORDS.items()
        return {w: label for w, label in usual if not (self.is_measured and w.isdigit())} | own

    def offered_words(self) -> dict[float, list[Value]]:
        return {
            1.0: [*self.positive, "yes", "positive", "1"],
            0.0: [*self.negative, "no", "negative", "0"],
        }

    def why_unknown(self, text: str) -> str:
        if self.is_measured:
            return super().why_unknown(text)
        return (
            f"{text[:40]!r} is not a binary result; send 1 or 0, or have it listed under "
            "label.positive, label.negative or label.failed, or a label.threshold set"
        )

    def label_of(self, readout: float) -> float:
        if self.positive_when is None or self.threshold is None:
            return readout
        return float(_COMPARISONS[self.positive_when](readout, self.threshold))

    def read_number(self, readout: float) -> Reading:
        label = self.label_of(readout)
        return Reading(Status.VALUE, label, readout, f"counted as {self.describe(label)}")

    def read_bound(self, bound: Bound, text: str) -> Reading:
        if (label := self.label_of(bound.farthest)) == self.label_of(bound.nearest):
            return Reading(Status.VALUE, label, reason=f"counted as {self.describe(label)}")
        if self.censored == "failed":
            return CENSORED_AS_FAILED
        return held(
            Code.CENSORED,
            f"{text} is censored, and could lie on either side of {self.threshold:g}; "
            "send an exact value, or 'failed'",
        )

    def describe(self, label: float) -> str:
        return "positive" if label else "negative"
