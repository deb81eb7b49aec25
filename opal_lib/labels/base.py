"""The base class of every kind of label, and what a result cell can mean."""

import math
from abc import ABC, abstractmethod
from enum import Enum
from typing import Any, ClassVar, Literal, NamedTuple, Self

from pydantic import Field, model_validator

from opal_lib.columns import units
from opal_lib.columns.headings import split_unit
from opal_lib.columns.names import column_key
from opal_lib.core.arrays import Floats
from opal_lib.core.errors import OpalError, listed, suggestion
from opal_lib.core.settings import Prediction, Section, Value, Values
from opal_lib.core.verdict_codes import Code
from opal_lib.labels.likelihoods import Likelihood
from opal_lib.tables.cells import category


class Status(Enum):
    VALUE = "value"
    FAILED = "failed"
    EMPTY = "empty"
    HELD = "held"


class Reading(NamedTuple):
    """What one result cell means."""

    status: Status
    label: float | None = None
    readout: float | None = None  # the measurement itself, where there is one to average
    reason: str = ""
    censored: bool = False  # label.censored decided what it counts as
    code: Code | None = None  # why it is held or failed


def failed(code: Code, reason: str) -> Reading:
    return Reading(Status.FAILED, reason=reason, code=code)


def held(code: Code, reason: str) -> Reading:
    """A cell that cannot be used until a person acts."""
    return Reading(Status.HELD, reason=reason, code=code)


CENSORED_AS_FAILED = Reading(
    Status.FAILED,
    reason="censored, which label.censored counts as failed",
    censored=True,
    code=Code.CENSORED,
)


class Bound(NamedTuple):
    """A censored result, such as >10: the true value lies from `nearest` to `farthest`."""

    sign: str  # <, <=, > or >=
    limit: float

    @property
    def farthest(self) -> float:
        return math.inf if self.sign in (">", ">=") else -math.inf

    @property
    def nearest(self) -> float:
        return math.nextafter(self.limit, self.farthest) if self.sign in ("<", ">") else self.limit


class Label(Section, ABC):
    """A `[label]` table of a campaign file. Each `type` is a subclass.

    A subclass says how the lab's words and numbers become a label, and which `likelihood` that
    label has. No code outside this folder asks for the type by name, so a new kind works wherever
    its likelihood does. Every kind has all the keys, because the stored design lists them all.
    """

    column: str = "label"
    type: str
    positive: Values = []
    negative: Values = []
    failed: Values = []
    threshold: float | None = None
    positive_when: Literal[">=", ">", "<=", "<"] | None = None
    censored: Literal["hold", "limit", "half", "failed"] = "hold"
    replicates: Literal["conflict", "mean", "median", "geometric_mean", "majority"] = "conflict"
    unit: str | None = Field(default=None, min_length=1, max_length=60)
    words: dict[str, Value] = {}
    classes: list[Value] = Field(default=[], max_length=1000)
    prediction: Prediction | None = None
    decimal: Literal[".", ","] | None = None

    summary: ClassVar[str]  # a few words, with which `opal init` offers the kind
    takes_threshold: ClassVar[bool] = False  # and the words in `positive` and `negative`
    takes_classes: ClassVar[bool] = False
    is_named_for_its_positive: ClassVar[bool] = False  # as a column called `toxic` is

    @property
    @abstractmethod
    def likelihood(self) -> Likelihood:
        """How the label varies about its forecast."""

    @property
    @abstractmethod
    def is_measured(self) -> bool:
        """Whether the lab sends measurements. Otherwise only the kind's words are results."""

    @abstractmethod
    def read_bound(self, bound: Bound, text: str) -> Reading:
        """What a censored result counts as. `text` is the cell, for messages."""

    @abstractmethod
    def describe(self, label: float) -> str:
        """The label as a receipt shows it."""

    @property
    def declared_unit(self) -> str | None:
        """`unit`, or else the unit in the column's name, as in IC50_uM."""
        if not self.is_measured:
            return None
        return units.spelled(self.unit) if self.unit else split_unit(self.column)[1]

    def known_words(self) -> dict[str, float]:
        """The words that stand for a label, in lower case."""
        return {}

    def offered_words(self) -> dict[float, list[Value]]:
        """If a form offers words other than `classes`: the words for each label, best first."""
        return {}

    def why_unknown(self, text: str) -> str:
        """Why a cell is held that is neither one of the words nor a usable number."""
        return (
            f"{text[:40]!r} is not a number; send a number or 'failed', or have it listed "
            "under label.words or label.failed"
        )

    def label_of(self, readout: float) -> float:
        """The label that a measurement gives."""
        return readout

    def read_number(self, readout: float) -> Reading:
        """What an exact measurement counts as."""
        return Reading(Status.VALUE, self.label_of(readout), readout)

    def exported(self, label: float) -> str:
        """The label as a table for analysts has it."""
        return f"{label:.15g}"

    def table_columns(self, predictions: Floats, labels: Floats) -> dict[str, Any]:
        """This label's columns of the row-level table. NaN is a row with no label or prediction."""
        return {"prediction": predictions, "label": labels}

    @property
    def meaning(self) -> str:
        """What the label is, for an estimand's name: "IC50", or "IC50 < 10"."""
        return self.column

    def meaning_in(self, unit: str) -> str:
        return f"{self.meaning} ({unit})"

    @property
    def class_names(self) -> list[str]:
        """Empty unless the kind takes classes."""
        return [category(name) for name in self.classes]

    def class_number(self, name: object) -> int:
        """Where a class stands in `classes`."""
        names, key = self.class_names, class_key(name)
        for number, known in enumerate(names):
            if class_key(known) == key:
                return number
        raise OpalError(
            f"{category(name)!r} is not a class of {self.column!r}, which has {listed(names)}."
            + suggestion(category(name), names)
        )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.threshold is None) != (self.positive_when is None):
            raise ValueError('threshold and positive_when go together, as 10 and "<" do')
        has_threshold_keys = self.threshold is not None or self.positive or self.negative
        if has_threshold_keys and not self.takes_threshold:
            raise ValueError('threshold, positive and negative need type = "binary"')
        if self.takes_classes != bool(self.classes) or len(self.classes) == 1:
            raise ValueError('type = "categorical" goes with classes, a list of two or more')
        keys = [class_key(name) for name in self.classes]
        if twice := [name for name in self.class_names if keys.count(class_key(name)) > 1]:
            raise ValueError(f"classes names {listed(twice)} more than once")
        if not self.is_measured and self.replicates not in ("conflict", "majority"):
            raise ValueError(
                "replicates can be averaged only for a readout; give a threshold, "
                'or use replicates = "majority"'
            )
        if not self.is_measured and self.unit:
            raise ValueError("only a measurement has a unit; give a threshold, or remove unit")
        words = [
            {str(word).strip().casefold() for word in words}
            for words in (self.positive, self.negative, self.failed, self.words)
        ]
        if sum(map(len, words)) != len(set().union(*words)):
            raise ValueError("a word may be in only one of positive, negative, failed and words")
        return self


def class_key(name: object) -> str:
    """Classes are told apart as columns are: not by case, spaces or underscores."""
    return column_key(category(name))
