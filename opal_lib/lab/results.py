"""What the labs have said so far, folded from the ledger."""

from dataclasses import dataclass, field
from typing import Any

# A reading as the ledger holds it: [label, readout], then true if a rule for censored values gave
# it. A failed assay has neither label nor readout.
Seen = list[float | None]


@dataclass(frozen=True)
class Held:
    """A row, or a whole file, that waits for a person."""

    file: str | None
    line: int | None
    id: str | None  # the requested id, where it is known
    text: str
    reason: str
    conflict: bool = False


@dataclass
class Results:
    labels: dict[str, float] = field(default_factory=dict)
    failed: set[str] = field(default_factory=set)
    seen: dict[str, list[Seen]] = field(default_factory=dict)
    seen_in: dict[tuple[str, str], list[Seen]] = field(default_factory=dict)  # by file and id
    resolved: set[str] = field(default_factory=set)
    held: list[Held] = field(default_factory=list)
    arrived: dict[str, str] = field(default_factory=dict)  # when each id was first answered

    def copy(self) -> "Results":
        return Results(**{name: value.copy() for name, value in vars(self).items()})

    def answered(self, row_id: str) -> bool:
        return row_id in self.arrived

    @property
    def conflicts(self) -> set[str | None]:
        return {held.id for held in self.held if held.conflict}

    def censored_counts(self) -> tuple[int, int]:
        """The ids whose label, and those whose failure, rests on the rule for censored values."""
        rules = {
            (row_id, reading[0] is None)
            for row_id, readings in self.seen.items()
            for reading in readings
            if len(reading) > 2 and row_id not in self.resolved
        }
        return (
            sum(row_id in self.labels for row_id, failed in rules if not failed),
            sum(row_id in self.failed for row_id, failed in rules if failed),
        )

    def apply(self, delivery: dict[str, Any], time: str) -> None:
        """Take in the verdicts on one file, or on one call of the Python API."""
        file = delivery["file"]
        for row_id, readings in delivery["seen"].items():
            self.seen[row_id] = self.seen.get(row_id, []) + readings
            if file is not None:
                self.seen_in[file, row_id] = self.seen_in.get((file, row_id), []) + readings
        answered = {*delivery["accepted"], *delivery["failed"]}
        self.labels.update(delivery["accepted"])
        self.failed.update(delivery["failed"])
        self.failed.difference_update(delivery["accepted"])
        for row_id in answered:
            self.arrived.setdefault(row_id, time)
        if self.held or delivery["held"]:
            # A file's new version speaks for the old one, and a call in Python for the ids in it.
            kept = [
                held
                for held in self.held
                if held.conflict
                or (held.id not in answered and (held.file != file or (file is None and held.id)))
            ]
            self.held = list(dict.fromkeys(kept + [Held(**held) for held in delivery["held"]]))

    def withdraw(self, file: str) -> None:
        """A file taken out of the inbox no longer waits for anyone. Its labels stay."""
        self.held = [held for held in self.held if held.conflict or held.file != file]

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
