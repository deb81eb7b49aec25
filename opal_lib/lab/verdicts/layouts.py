"""The layouts of the files so far, by shape, and what a person has approved of them."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from opal_lib.columns.names import column_key
from opal_lib.lab.layout.fields import normalised
from opal_lib.lab.layout.record import LayoutRecord, ValueCounts, added_counts
from opal_lib.lab.layout.roles import FORMATTING


@dataclass(frozen=True)
class KnownLayout:
    """The files of one shape. Columns in `seen` and `accepted` go by `column_key`."""

    record: LayoutRecord  # the one whose statement a person is shown
    files: tuple[str, ...]
    approved: bool  # by a person, or because nothing in it could matter
    seen: ValueCounts  # in all the files, for the columns that had few values in the first
    accepted: ValueCounts  # the values of the first file, or all that were there at an approval
    new_values: ValueCounts  # by heading, those of later files that nobody has approved

    def with_file(self, file: str, record: LayoutRecord, by_a_person: bool) -> "KnownLayout":
        # A shape that needed no look needs one once notes appear around it.
        has_first_notes = bool(record["notes"]) and not (self.record["notes"] or by_a_person)
        found = _by_key(record["new_values"]) | _by_key(record["counts"])
        new = {
            column: own
            for column, counts in record["new_values"].items()
            if (own := unknown_among(counts, self.accepted.get(column_key(column), {})))
        }
        return KnownLayout(
            record if has_first_notes else self.record,
            self.files if file in self.files else (*self.files, file),
            self.approved and not has_first_notes,
            added_counts(self.seen, {key: own for key, own in found.items() if key in self.seen}),
            self.accepted,
            added_counts(self.new_values, new),
        )


def _by_key(counts: ValueCounts) -> ValueCounts:
    return {column_key(column): own for column, own in counts.items()}


def unknown_among(counts: dict[str, int], known: Iterable[str]) -> dict[str, int]:
    lower = {normalised(value) for value in known}
    return {value: count for value, count in counts.items() if normalised(value) not in lower}


class Sighting(NamedTuple):
    """One layout in one reading of a file."""

    file: str
    record: LayoutRecord
    ids: frozenset[str]  # for which the file had a result, used or held
    was_used: bool


@dataclass
class LayoutHistory:
    """A layout goes when all of its files have. An approval is a decision, and always stays."""

    by_shape: dict[str, KnownLayout] = field(default_factory=dict)
    sightings: list[Sighting] = field(default_factory=list)
    approvals: dict[str, ValueCounts] = field(default_factory=dict)  # the values, by shape
    unused_files: set[str] = field(default_factory=set)  # some reading of each gave no result

    def copy(self) -> "LayoutHistory":
        return LayoutHistory(**{name: value.copy() for name, value in vars(self).items()})

    def with_record(self, file: str, record: LayoutRecord) -> KnownLayout:
        """What the record's layout would be with this file."""
        approval = self.approvals.get(record["shape"])
        if known := self.by_shape.get(record["shape"]):
            return known.with_file(file, record, approval is not None)
        own = {FORMATTING: {"": 1}} | _by_key(record["counts"])
        if approval is None:
            return KnownLayout(record, (file,), not record["doubts"], own, own, {})
        return KnownLayout(record, (), True, approval, approval, {}).with_file(file, record, True)

    def add(self, sighting: Sighting) -> None:
        self.by_shape[sighting.record["shape"]] = self.with_record(sighting.file, sighting.record)
        self.sightings.append(sighting)
        self.unused_files |= set() if sighting.was_used else {sighting.file}

    def approve(self, shape: str) -> None:
        known = self.by_shape.get(shape)
        self.approvals[shape] = known.seen if known else self.approvals.get(shape, {})
        if known:
            self.by_shape[shape] = replace(known, approved=True, accepted=known.seen, new_values={})

    def without_ids(self, ids: Collection[str]) -> "LayoutHistory":
        """Without the readings that say nothing of any other id."""
        return self._keeping(lambda one: not one.ids.issubset(ids))

    def without_unused(self, file: str | None) -> "LayoutHistory":
        """Without the file's readings that gave no result, once it is replaced or removed."""
        if file not in self.unused_files:
            return self
        return self._keeping(lambda one: one.was_used or one.file != file)

    def _keeping(self, is_kept: Callable[[Sighting], bool]) -> "LayoutHistory":
        history = LayoutHistory(approvals=self.approvals.copy())
        for sighting in filter(is_kept, self.sightings):
            history.add(sighting)
        return history
