"""One result, on its way from a cell of the lab's table to a verdict."""

from collections.abc import Container, Iterable, Iterator
from dataclasses import dataclass, field

from opal_lib.core.verdict_codes import Code
from opal_lib.lab.layout.fields import Field
from opal_lib.lab.layout.record import IN_CELL, UnitSource
from opal_lib.lab.values.cells import Measurement, Value
from opal_lib.labels.base import Bound, Reading, Status, failed, held


@dataclass(slots=True)
class Entry:
    """The columns beside a result change its `value`, until that is a `Reading`."""

    line: int
    id: object  # the cell, until it is matched to a requested id
    text: str
    value: Value
    row: int = 0  # its index among its table's rows
    table: int = 0  # which of the file's sheets or tables it is in
    place: str = ""  # that table's name, if the file has several
    unit_source: UnitSource = IN_CELL  # where the unit of `value` is stated
    bound: Bound | None = None  # the limit in the campaign's unit, if the result is censored
    annotator: str = ""
    other_endpoint: bool = False  # the row is about something else, so it is no replicate
    skipped: bool = False  # lab.accept, or another label's name, confirms `other_endpoint`
    is_requested: bool = False  # and so has been given a `Reading`, once the units are settled
    id_note: str = ""  # how the id was matched, if not exactly
    novelty: str = ""  # a value beside it that the layout's earlier files did not have
    sent_as: str = ""  # the code that stood for the id, if requests are blind

    @property
    def status(self) -> Status:
        return Status.VALUE if isinstance(self.value, Measurement) else self.value.status

    @property
    def reading(self) -> Reading:
        assert isinstance(self.value, Reading)
        return self.value

    def hold(self, code: Code, reason: str) -> None:
        """Keep the first reason to hold the row. An empty cell or a failed assay is not held."""
        if self.status is Status.VALUE:
            self.value = held(code, reason)

    def fail(self, code: Code, reason: str) -> None:
        if not self.other_endpoint:
            self.value = failed(code, reason)


@dataclass
class Entries:
    """A table's results, by the column that holds them and then by row."""

    by_column: dict[Field, list[Entry | None]] = field(default_factory=dict)

    def in_row(self, row: int) -> list[Entry]:
        return [entry for column in self.by_column.values() if (entry := column[row])]

    def beside(self, field: Field, texts: Container[str]) -> Iterator[tuple[Entry, str]]:
        """Each entry whose row has one of `texts` in the column `field`, with that text."""
        for row, text in enumerate(field.texts):
            if text in texts:
                yield from ((entry, text) for entry in self.in_row(row))

    def all(self) -> list[Entry]:
        rows = zip(*self.by_column.values(), strict=True)
        return [entry for row in rows for entry in row if entry]


def measurements(entries: Iterable[Entry]) -> list[tuple[Entry, Measurement]]:
    """The entries that still hold a number as the lab wrote it, each with that number."""
    return [(entry, entry.value) for entry in entries if isinstance(entry.value, Measurement)]


def exact_measurements(entries: Iterable[Entry]) -> list[tuple[Entry, Measurement]]:
    return [(entry, value) for entry, value in measurements(entries) if value.is_exact]
