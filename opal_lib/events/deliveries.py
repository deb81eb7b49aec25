"""The deliveries whose results are in use, and what the checks and people have made of them."""

from collections.abc import Collection
from dataclasses import dataclass, field

from opal_lib.events.types import Checked, Confirmed, FileRead, LabelsGiven, Suspicion
from opal_lib.lab.checks.assay import Assay
from opal_lib.lab.verdicts.results import Replicate


@dataclass
class Arrival:
    """One content of one inbox file, or the labels of one call in Python."""

    number: int
    file: str | None
    # By label and id, the results that it was the first to bring.
    results: dict[int, dict[str, list[Replicate]]] = field(default_factory=dict)
    checked: bool = False
    confirmed: bool = False


class Deliveries:
    def __init__(self) -> None:
        self.suspicions: list[Suspicion] = []  # that nobody has answered yet
        self.assays: list[Assay] = []  # for each label, as the last check found it
        self.check_due = False
        self.afresh = False  # the next check tests everything again, as labels have changed
        self.finished: list[int] = []  # the rounds that had finished at the last check
        self._arrivals: dict[tuple[str | None, str], Arrival] = {}
        self._count = 0

    @property
    def in_use(self) -> list[Arrival]:
        """The deliveries whose results are in use, in the order in which they first came."""
        return list(self._arrivals.values())

    def add(self, reading: FileRead | LabelsGiven, sequence: int) -> bool:
        """Note a reading, and say whether it brought any result."""
        if not (reading.delivery and reading.delivery.seen):
            return False
        file, copy = reading.delivery.file, isinstance(reading, FileRead) and reading.copy
        if (key := (file, copy["sha256"] if copy else str(sequence))) not in self._arrivals:
            self._count += 1
            self._arrivals[key] = Arrival(self._count, file)
        arrival, label = self._arrivals[key], reading.delivery.label_number
        arrival.results[label] = reading.delivery.seen | arrival.results.get(label, {})
        arrival.checked = False
        return True

    def replace(self, ids: Collection[str], readings: list[FileRead]) -> None:
        """A file that is read anew keeps its place, and its confirmation."""
        gone = set(ids)
        for arrival in (one for one in self.in_use if one.file):
            for results in arrival.results.values():
                for row_id in results.keys() & gone:
                    del results[row_id]
        for reading in readings:
            self.add(reading, 0)
        self._arrivals = {k: one for k, one in self._arrivals.items() if any(one.results.values())}
        self.afresh = True

    def note_check(self, event: Checked, finished: list[int]) -> None:
        self.suspicions, self.assays, self.finished = event.suspicions, event.assays, finished
        self.check_due = self.afresh = False
        for arrival in self.in_use:
            arrival.checked = True

    def confirm(self, event: Confirmed) -> None:
        for arrival in self.in_use:
            arrival.confirmed |= arrival.number in event.deliveries
        vouched = set(event.deliveries)
        self.suspicions = [one for one in self.suspicions if not vouched.issuperset(one.deliveries)]
