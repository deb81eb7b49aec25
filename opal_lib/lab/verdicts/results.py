"""What the labs have said so far, as the ledger's events add up."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple

from opal_lib.lab.layout.record import LayoutRecord, ValueCounts, added_counts
from opal_lib.lab.verdicts.layouts import KnownLayout, LayoutHistory, Sighting


class Replicate(NamedTuple):
    """One result for one id. A failed assay has neither a label nor a readout."""

    label: float | None
    readout: float | None
    censored: bool = False  # label.censored decided what it counts as
    annotator: str = ""  # whose vote it is, where the majority decides


@dataclass(frozen=True)
class Held:
    """A row, or a whole file, that waits for a person."""

    file: str | None
    line: int | None
    id: str | None  # the requested id, where it is known
    text: str
    reason: str
    conflict: bool = False
    # A `Code`. Older events have none, and a hold is the same hold with or without it.
    code: str = field(default="", compare=False)


@dataclass(frozen=True)
class Delivery:
    """What one file, or one call of the Python API, changed."""

    file: str | None
    accepted: dict[str, float]
    failed: list[str]
    seen: dict[str, list[Replicate]]  # the results that had not been received before
    held: list[Held]
    counts: dict[str, int]  # the lines of its receipt, by status
    undecided: list[str] = field(default_factory=list)  # ids left with no label, as by a tie
    conventions: dict[str, str] = field(default_factory=dict)  # new ones, such as a first unit
    unit_assumed: bool = False  # some of its numbers had no unit
    unit_stated: bool = False  # some of its numbers had a unit
    label_number: int = 0  # which of the design's labels it is about
    layouts: list[LayoutRecord] = field(default_factory=list)  # older events have none

    @property
    def new_values(self) -> ValueCounts:
        """By column, the values that the earlier files of the same shape did not have."""
        return added_counts(*(record["new_values"] for record in self.layouts))


@dataclass
class Results:
    labels: dict[str, float] = field(default_factory=dict)
    failed: set[str] = field(default_factory=set)
    seen: dict[str, list[Replicate]] = field(default_factory=dict)
    seen_in: dict[tuple[str | None, str], list[Replicate]] = field(default_factory=dict)  # by file
    resolved: set[str] = field(default_factory=set)
    held: list[Held] = field(default_factory=list)
    arrived: dict[str, str] = field(default_factory=dict)  # when each id was first answered
    # What later files must agree with: the first unit that was seen, and the first endpoint.
    conventions: dict[str, str] = field(default_factory=dict)
    unit_assumed: dict[str | None, bool] = field(default_factory=dict)  # by file
    unit_stated: set[str | None] = field(default_factory=set)  # files
    layout_history: LayoutHistory = field(default_factory=LayoutHistory)
    # Each file and id whose result has ever been in use. It never waits for approval again.
    admitted: set[tuple[str | None, str]] = field(default_factory=set)

    def copy(self) -> "Results":
        return Results(**{name: value.copy() for name, value in vars(self).items()})

    @property
    def layouts(self) -> dict[str, KnownLayout]:
        """The layouts of the lab's files, by shape, in the order that they came."""
        return self.layout_history.by_shape

    def approve(self, shape: str) -> None:
        """Accept a layout's reading, with the values seen so far. Then read its files again."""
        self.layout_history.approve(shape)

    def answered(self, row_id: str) -> bool:
        return row_id in self.arrived

    @property
    def conflicts(self) -> set[str | None]:
        return {held.id for held in self.held if held.conflict}

    def readouts(self) -> list[float]:
        """Every measurement so far."""
        replicates = (one for found in self.seen.values() for one in found)
        return [one.readout for one in replicates if one.readout is not None]

    def censored_counts(self, left_out: Collection[str] = ()) -> tuple[int, int]:
        """The ids whose label, and those whose failure, rests on the rule for censored values."""
        rules = {
            (row_id, replicate.label is None)
            for row_id, replicates in self.seen.items()
            for replicate in replicates
            if replicate.censored and row_id not in self.resolved and row_id not in left_out
        }
        return (
            sum(row_id in self.labels for row_id, failed in rules if not failed),
            sum(row_id in self.failed for row_id, failed in rules if failed),
        )

    def agreement(self) -> tuple[int, float] | None:
        """How many ids have several labels, and the mean share of an id's pairs that agree."""
        shares = []
        for replicates in self.seen.values():
            votes = Counter(one.label for one in replicates if one.label is not None)
            if (count := votes.total()) > 1:
                shares.append(sum(n * (n - 1) for n in votes.values()) / (count * (count - 1)))
        return (len(shares), sum(shares) / len(shares)) if shares else None

    def apply(self, delivery: Delivery, time: str) -> None:
        """Take in the verdicts on one file, or on one call of the Python API."""
        file = delivery.file
        for row_id, replicates in delivery.seen.items():
            self.seen[row_id] = self.seen.get(row_id, []) + replicates
            self.seen_in[file, row_id] = self.seen_in.get((file, row_id), []) + replicates
        self.admitted.update((file, row_id) for row_id in delivery.seen)
        self._note_layouts(delivery)
        answered = {*delivery.accepted, *delivery.failed}
        self.labels.update(delivery.accepted)
        self.failed.update(delivery.failed)
        self.failed.difference_update(delivery.accepted)
        for row_id in answered:
            self.arrived.setdefault(row_id, time)
        self._unanswer(delivery.undecided)
        self.conventions |= delivery.conventions
        if delivery.seen:
            self.unit_assumed[file] = delivery.unit_assumed or self.unit_assumed.get(file, False)
            self.unit_stated |= {file} if delivery.unit_stated else set()
        if self.held or delivery.held:
            # A new version of a file replaces its old holds. So does an answer for the id.
            kept = [
                held
                for held in self.held
                if held.conflict
                or (held.id not in answered and (held.file != file or (file is None and held.id)))
            ]
            self.held = list(dict.fromkeys(kept + delivery.held))

    def _note_layouts(self, delivery: Delivery) -> None:
        if (file := delivery.file) is None:
            return
        self.layout_history = self.layout_history.without_unused(file)
        ids = frozenset([*delivery.seen, *(held.id for held in delivery.held if held.id)])
        for record in delivery.layouts:
            if record["rows"]:
                self.layout_history.add(Sighting(file, record, ids, bool(delivery.seen)))

    def _unanswer(self, ids: Collection[str]) -> None:
        for row_id in ids:
            self.labels.pop(row_id, None)
            self.arrived.pop(row_id, None)
            self.failed.discard(row_id)

    def forget(self, ids: Collection[str]) -> None:
        """Drop all that was said of `ids`, before their results are read anew."""
        ids = set(ids)
        self._unanswer(ids - self.resolved)
        self.seen = {row_id: found for row_id, found in self.seen.items() if row_id not in ids}
        self.seen_in = {key: found for key, found in self.seen_in.items() if key[1] not in ids}
        self.held = [
            held for held in self.held if held.id not in ids or not (held.file or held.conflict)
        ]
        files = {file for file, _ in self.seen_in}
        self.unit_assumed = {file: was for file, was in self.unit_assumed.items() if file in files}
        self.unit_stated &= files
        self.layout_history = self.layout_history.without_ids(ids)

    def dismiss_held(self, file: str) -> None:
        """A file taken out of the inbox no longer waits for anyone. Its labels stay."""
        self.held = [held for held in self.held if held.conflict or held.file != file]
        self.layout_history = self.layout_history.without_unused(file)

    def resolve(self, row_id: str, label: float | None, time: str) -> None:
        self.resolved.add(row_id)
        self.arrived.setdefault(row_id, time)
        self.held = [held for held in self.held if held.id != row_id]
        if label is None:
            self.labels.pop(row_id, None)
            self.failed.add(row_id)
        else:
            self.labels[row_id] = label
            self.failed.discard(row_id)
