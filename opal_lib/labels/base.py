"""The interface that every kind of label has."""

import math
from abc import ABC, abstractmethod
from enum import Enum
from typing import NamedTuple

import numpy as np

from opal_lib.config.schema import LabelSettings
from opal_lib.core.arrays import Floats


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


def failed(reason: str) -> Reading:
    return Reading(Status.FAILED, reason=reason)


def held(reason: str) -> Reading:
    """A cell that cannot be used until a person acts."""
    return Reading(Status.HELD, reason=reason)


CENSORED_AS_FAILED = Reading(
    Status.FAILED, reason="censored, which label.censored counts as failed", censored=True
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


class LabelKind(ABC):
    """How a lab's words and numbers become a label of one `label.type`.

    It covers only the reading of results. CONTRIBUTING.md lists what else a new kind needs.
    """

    takes_numbers = True  # False if only the kind's words are results

    def __init__(self, settings: LabelSettings) -> None:
        self.settings = settings

    def words(self) -> dict[str, float]:
        """The words that stand for a label, in lower case."""
        return {}

    def why_unknown(self, text: str) -> str:
        """Why a cell is held that is none of the words, if the kind takes no numbers."""
        return (
            f"{text[:40]!r} is not a binary result; send 1 or 0, or have it listed under "
            "label.positive, label.negative or label.failed, or a label.threshold set"
        )

    @abstractmethod
    def label_of(self, readout: float) -> float:
        """The label that a measurement gives."""

    @abstractmethod
    def read_bound(self, bound: Bound, text: str) -> Reading:
        """What a censored result counts as. `text` is the cell, for messages."""

    @abstractmethod
    def describe(self, label: float) -> str:
        """The label as a receipt shows it."""

    @abstractmethod
    def random_labels(self, mean: Floats, variance: Floats, random: np.random.Generator) -> Floats:
        """Labels with these means and variances, for planning."""
