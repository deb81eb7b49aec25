"""Everything that can happen in a campaign. The ledger is a sequence of these."""

from dataclasses import dataclass, field
from typing import Any, Literal

from opal_lib.encoders.pretrained.record import Embedded
from opal_lib.inference.interval_method import IntervalMethod
from opal_lib.inference.results import JointResult
from opal_lib.lab.checks.assay import Assay
from opal_lib.lab.request.lines import Control, RequestLine
from opal_lib.lab.verdicts.results import Delivery
from opal_lib.policy.curves import PolicyCurves
from opal_lib.sampling.base import SamplingDesign, Stretch
from opal_lib.sampling.kinds import SAMPLING_DESIGNS
from opal_lib.sampling.withholding import Withheld
from opal_lib.store.artifacts import Artifact

REMOVED = "removed"  # the version of a file that was taken out of the inbox


@dataclass(frozen=True, kw_only=True)
class Event:
    """The base of all events. Its own fields are filled in when the event is recorded."""

    format: int = 0
    sequence: int = 0
    time: str = ""
    hash: str = ""
    author: str | None = None  # who a person said they were; see `opal_lib.events.authors`


@dataclass(frozen=True)
class Segment:
    """Rows that joined the pool together."""

    snapshot: Artifact
    rows: int
    arrived: int  # also counts the rows that are outside every compared group
    lacking: str | None = None  # why the pool, with these rows, cannot answer the question yet


@dataclass(frozen=True)
class PoolFile:
    """A file in a growing pool's folder."""

    version: str
    sha256: str | None
    refused: str | None  # why its rows are not in the pool


@dataclass(frozen=True)
class RowsAdded(Event):
    segment: Segment | None
    files: dict[str, PoolFile]
    notes: list[str]
    embedded: Embedded | None = field(default=None, kw_only=True)


@dataclass(frozen=True)
class Started(RowsAdded):
    design: dict[str, Any]  # in the event's own format; `upgrade_design` reads it
    written: list[str]  # the keys that the user wrote, as opposed to defaults
    seed: int
    source: str | None  # the folder that a growing pool is read from
    source_hash: str | None
    pilot: Artifact | None
    weights: Artifact | None
    versions: dict[str, str]
    sampled_from: int | None = None  # the whole pool's rows, if `pool.max_rows` kept fewer
    source_version: str | None = None  # while it stands, a sampled pool is not hashed again
    controls: list[Control] = field(default_factory=list)
    interval_method: IntervalMethod | None = None  # from format 3 on
    reason: str | None = None


@dataclass(frozen=True)
class PoolCompleted(Event):
    reason: str | None = None


@dataclass(frozen=True)
class RoundEvent(Event):
    """An event about one round."""

    round: int


@dataclass(frozen=True)
class RoundDrawn(RoundEvent):
    stretch: Stretch
    size: int  # labels planned; Bernoulli draws may request more or fewer
    rows: list[int]  # the positions in the pool of the rows to label
    ids: list[str]
    probabilities: list[float]  # of their having been drawn by the end of this round
    lookalikes: list[str]  # those ids that a spreadsheet could turn into another id of the pool
    groups: list[str]
    informed: bool  # whether there was a model or a prediction
    policy: PolicyCurves
    lambdas: list[float]  # for each label, and within it for each group
    offsets: list[float]
    model: dict[str, Any]  # the forecaster's description of itself
    arrays: Artifact
    weights: Artifact | None  # of each label's model, if it is trained further in every round
    losses: dict[str, float] = field(default_factory=dict)  # averaged over the labels
    # The next three are for a round that revisits rows. `policy` and `model` are the first fold's.
    earlier_probabilities: list[float] | None = None  # of the rows that earlier rounds drew
    fold_policies: list[PolicyCurves] = field(default_factory=list)
    withheld: list[Withheld] = field(default_factory=list)  # among all the rows drawn so far
    # With repeats, controls or plates: the request's lines, in their order.
    lines: list[RequestLine] | None = None

    @property
    def sampling(self) -> type[SamplingDesign]:
        return SAMPLING_DESIGNS["stretches" if self.earlier_probabilities is None else "cumulative"]

    @property
    def policies(self) -> list[PolicyCurves]:
        return self.fold_policies or [self.policy]


@dataclass(frozen=True)
class FileRead:
    """One version of one inbox file. With several labels, there is one of these for each."""

    file: str
    version: str
    copy: Artifact | None = None  # None if the file was too large, or was taken out
    delivery: Delivery | None = None  # None if its content was not new, or it was taken out
    receipt: str | None = None
    again: bool = False  # read from its copy, after a change of settings or a withdrawal
    unreadable: bool = False  # it is there but cannot be read yet, so every pass tries again


@dataclass(frozen=True)
class LabelsGiven:
    """Labels handed over in Python."""

    delivery: Delivery
    unrequested: dict[str, str]


@dataclass(frozen=True)
class ResultsRead(Event):
    readings: list[FileRead | LabelsGiven]
    receipts: Artifact | None  # the text of each receipt, by its key in the store
    reader: str | None = field(default=None, kw_only=True)  # its version, from format 3 on

    @property
    def files(self) -> list[FileRead]:
        return [reading for reading in self.readings if isinstance(reading, FileRead)]


@dataclass(frozen=True)
class ResultsReplaced(ResultsRead):
    """All that was said of `ids` is dropped, and `readings` of the kept copies take its place."""

    ids: list[str]
    keeps_conventions: bool  # False if the first unit and endpoint are to be found anew


@dataclass(frozen=True)
class DeliveryDecision(ResultsReplaced):
    file: str  # by which the person named the deliveries
    copies: list[Artifact]  # their contents
    reason: str
    # Their numbers. Format 2 has none, and withdrew the first versions of `file`.
    deliveries: list[int] | None = None


@dataclass(frozen=True)
class Withdrawn(DeliveryDecision):
    """The deliveries go out of use, wherever they lie."""


@dataclass(frozen=True)
class Reinstated(DeliveryDecision):
    """A withdrawal is reversed."""


@dataclass(frozen=True)
class FileGrew(ResultsReplaced):
    """A file was read when it ended in the middle of a line, and the rest has now come."""

    part: FileRead
    whole: FileRead  # its verdicts are among the `readings`


@dataclass(frozen=True)
class Suspicion:
    """Results that a person should look at. They stay in use meanwhile."""

    kind: str  # the check that they failed
    label_number: int
    deliveries: list[int]  # the suspect deliveries, numbered from 1 as they came
    files: list[str]  # their files, and the other side's too if either side may be wrong
    reason: str
    others: list[int] | None = None  # that other side's deliveries; from format 3 on


@dataclass(frozen=True)
class Checked(Event):
    """The deliveries so far were compared with each other, and with their predictions."""

    suspicions: list[Suspicion]  # all that stand, new or not
    assays: list[Assay] = field(default_factory=list)  # with repeats, controls or plates


@dataclass(frozen=True)
class Confirmed(Event):
    """A person vouches for suspect deliveries."""

    deliveries: list[int]
    inbox_files: list[str]
    reason: str


@dataclass(frozen=True)
class Approved(Event):
    """A person accepts how some layouts are read, with the values that they have shown so far."""

    shapes: list[tuple[int, str]]  # each with the number of its label
    inbox_files: list[str]
    reason: str | None


@dataclass(frozen=True)
class RoundClosed(RoundEvent):
    cause: str  # "answered", "deadline" or "command"
    reason: str | None
    missing: int


@dataclass(frozen=True)
class Analysed(RoundEvent):
    """The intervals from the rounds up to `round`."""

    groups: list[str]
    lambdas: list[float]  # averaged over the folds
    labels: int  # rows with a usable label
    missing: int  # drawn rows with no usable label
    rows: int  # how many of the pool's rows the intervals are about
    result: JointResult | None
    problem: str | None  # why there is no result
    may_stop: bool  # whether the result is sound enough for a stopping rule to act on
    arrays: Artifact
    # With `model.fine_tune`: each fold's weights, and their losses averaged over the folds.
    weights: Artifact | None = None
    losses: dict[str, float] = field(default_factory=dict)
    # For each prediction column, its overall weight in the predictions that the intervals use.
    prediction_weights: dict[str, float] | None = None
    notes: list[str] = field(default_factory=list)  # of the folds' models, such as one that failed
    margin: float | None = None  # for near neighbours; from format 3 on


def lambda_names(event: RoundDrawn | Analysed) -> list[str]:
    """What each of an event's λ is for."""
    labels = len(event.lambdas) // len(event.groups)
    prefixes = [f"label {number + 1}, " for number in range(labels)] if labels > 1 else [""]
    return [prefix + group for prefix in prefixes for group in event.groups]


@dataclass(frozen=True)
class Resolved(Event):
    id: str
    value: str  # as the user typed it
    label: float | None  # None for a failed assay
    previous: float | None
    reason: str
    label_number: int = 0  # which of the design's labels it is


@dataclass(frozen=True)
class BudgetChanged(Event):
    budget: int
    reason: str


@dataclass(frozen=True)
class Extended(BudgetChanged):
    """More labels for a campaign that had stopped, or had drawn its last round."""

    ends_rule: bool  # a stopping rule had been met, so it no longer applies


@dataclass(frozen=True)
class SettingsChanged(Event):
    changes: dict[str, Any]  # by dotted key
    reason: str | None = None


@dataclass(frozen=True)
class Stopped(Event):
    cause: Literal["rule", "command"]
    reason: str
