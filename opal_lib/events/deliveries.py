"""The lab's deliveries: where each has lain, and what the checks and people have made of it."""

from dataclasses import dataclass, field

from opal_lib.events import types
from opal_lib.events.types import FileRead, LabelsGiven, Suspicion
from opal_lib.lab.checks.assay import Assay
from opal_lib.lab.verdicts.receipts import INBOX
from opal_lib.lab.verdicts.results import Delivery, Replicate
from opal_lib.store.artifacts import Artifact

# From this format on, a delivery is its content. Before, the same content under another name, or
# put back after a withdrawal, was another delivery.
BY_CONTENT = 3
_EITHER_SIDE = "either may be the wrong one"  # all that a suspicion of format 2 has to say so


@dataclass(eq=False)
class Arrival:
    """A delivery: one content of the inbox, wherever it lies, or one call in Python."""

    order: int  # its place among all that have come
    time: str
    copy: Artifact | None
    files: list[str] = field(default_factory=list)  # every name that it has had
    number: int = 0  # from 1, once it has a result for a requested row
    # By label and id, the results that it was the first to bring.
    results: dict[int, dict[str, list[Replicate]]] = field(default_factory=dict)
    checked: bool = False
    confirmed: bool = False
    withdrawn_in: int = 0  # the format of the event that withdrew it, while that stands
    is_cut: bool = False  # it was copied in part, and the whole file has taken its place

    @property
    def file(self) -> str | None:
        return self.files[0] if self.files else None

    @property
    def counts(self) -> bool:
        return not (self.withdrawn_in or self.is_cut)

    @property
    def ids(self) -> set[str]:
        return {row_id for results in self.results.values() for row_id in results}

    @property
    def name(self) -> str:
        file = repr(self.file.removeprefix(INBOX)) if self.file else "given in Python"
        return f"delivery {self.number} ({file})" if self.number else file


@dataclass(eq=False)
class FileVersion:
    """A delivery was found under a name. Files are read again in the order of these."""

    file: str
    arrival: Arrival
    copy: Artifact
    rounds: int  # how many had been drawn by then
    sequence: int  # of the event that found it
    format: int  # of that event


class Deliveries:
    """Adds up the events about deliveries.

    Args:
        names_have_meaning: A plate reader's file says by its name which plate it holds, so the
            same bytes under another name are other results.
    """

    def __init__(self, names_have_meaning: bool = False) -> None:
        self.all: list[Arrival] = []
        self.versions: list[FileVersion] = []
        self.latest: dict[str, FileVersion] = {}  # by file, even if the file has gone
        self.suspicions: list[Suspicion] = []  # that nobody has answered yet
        self.assays: list[Assay] = []  # for each label, as the last check found it
        self.check_due = False
        self.afresh = False  # the next check tests everything again, as labels have changed
        self.finished: list[int] = []  # the rounds that had finished at the last check
        self._names_have_meaning = names_have_meaning
        self._by_content: dict[tuple[str, str], list[Arrival]] = {}
        self._count = 0

    @property
    def in_use(self) -> list[Arrival]:
        """The deliveries whose results are in use, by their numbers."""
        found = (one for one in self.all if one.counts and any(one.results.values()))
        return sorted(found, key=lambda one: one.number)

    def under(self, file: str) -> list[Arrival]:
        """The deliveries that a file has held, less any half-copied ones."""
        return [one for one in self.all if file in one.files and not one.is_cut]

    def find(self, file: str, copy: Artifact, format: int = BY_CONTENT) -> Arrival | None:
        """The delivery that this content is, if it has come before."""
        same = self._by_content.get(self._content(file, copy), [])
        found = [one for one in same if one.counts and file in one.files]
        if format >= BY_CONTENT:
            found = found or [one for one in same if one.counts] or same
        return found[-1] if found else None

    def _content(self, file: str, copy: Artifact) -> tuple[str, str]:
        return file.rpartition("/")[2] * self._names_have_meaning, copy["sha256"]

    def _new(self, content: tuple[str, str], time: str, copy: Artifact | None) -> Arrival:
        self.all.append(arrival := Arrival(len(self.all), time, copy))
        self._by_content.setdefault(content, []).append(arrival)
        return arrival

    def place(self, file: str, copy: Artifact, rounds: int, event: types.Event) -> Arrival:
        """Note that `file` now holds this content."""
        arrival = self.find(file, copy, event.format)
        arrival = arrival or self._new(self._content(file, copy), event.time, copy)
        arrival.files += [file] * (file not in arrival.files)
        self.latest[file] = FileVersion(file, arrival, copy, rounds, event.sequence, event.format)
        self.versions.append(self.latest[file])
        return arrival

    def add(self, reading: FileRead | LabelsGiven, event: types.Event) -> bool:
        """Note a reading's results, and say whether it brought any."""
        if not (delivery := reading.delivery):
            return False
        is_by_content = event.format >= BY_CONTENT
        if not (delivery.seen or (is_by_content and any(held.id for held in delivery.held))):
            return False
        if not (arrival := self._source(reading, event)):
            return False
        if not arrival.number:
            arrival.number = self._count = self._count + 1
        if not delivery.seen:
            return False
        earlier = arrival.results.get(delivery.label_number, {})
        results = arrival.results[delivery.label_number] = delivery.seen | earlier
        if is_by_content:
            results |= _improved(earlier, delivery)
            self.afresh |= isinstance(reading, FileRead) and reading.again
        arrival.checked = False
        return True

    def _source(self, reading: FileRead | LabelsGiven, event: types.Event) -> Arrival | None:
        if isinstance(reading, FileRead):
            return reading.copy and self.find(reading.file, reading.copy, event.format)
        if not (reading.delivery and reading.delivery.seen):
            return None
        call = "", str(event.sequence)
        return (self._by_content.get(call) or [self._new(call, event.time, None)])[0]

    def replace(self, event: types.ResultsReplaced) -> None:
        """A delivery that is read anew keeps its number, and its confirmation."""
        gone, of_files = set(event.ids), [one for one in self.all if one.copy and one.counts]
        for results in (results for one in of_files for results in one.results.values()):
            for row_id in results.keys() & gone:
                del results[row_id]
        for reading in event.files:
            self.add(reading, event)
        if event.format < BY_CONTENT:  # one that was left with no result began again
            for one in (one for one in of_files if not one.ids):
                one.number, one.confirmed = 0, False
        self.afresh = True

    def decided_on(self, event: types.DeliveryDecision) -> list[Arrival]:
        """The deliveries that a decision, which is not yet applied, is about."""
        if event.deliveries is None:
            last = self._versions_in_use(event.file)[len(event.copies) :]
            spared = [version.arrival for version in last]
            return [one for one in self.under(event.file) if one.counts and one not in spared]
        return [
            one
            for one in self.all
            if not one.is_cut
            and one.counts == isinstance(event, types.Withdrawn)
            and (one.number in event.deliveries if one.number else one.copy in event.copies)
        ]

    def _versions_in_use(self, file: str) -> list[FileVersion]:
        return [one for one in self.versions if one.file == file and one.arrival.counts]

    def decide(self, event: types.DeliveryDecision) -> None:
        # Format 2 withdrew a file's first versions, even one whose content the file had again.
        first = self._versions_in_use(event.file)[: len(event.copies)]
        for arrival in self.decided_on(event):
            arrival.withdrawn_in = event.format if isinstance(event, types.Withdrawn) else 0
        if event.deliveries is None:
            self.versions = [v for v in self.versions if not (v in first and v.arrival.counts)]

    def grow(self, event: types.FileGrew, rounds: int) -> None:
        """The whole file takes the number of its part, and its turn when files are read again."""
        part = event.part.copy and self.find(event.part.file, event.part.copy)
        assert part and event.whole.copy
        whole, part.is_cut = self.place(event.whole.file, event.whole.copy, rounds, event), True
        if not whole.number:
            whole.number, part.number = part.number, 0
        new = self.versions.pop()
        own = (k for k, v in enumerate(self.versions) if v.arrival is part or v.file == new.file)
        self.versions.insert(max(own) + 1, new)

    def note_check(self, event: types.Checked, finished: list[int]) -> None:
        self.suspicions, self.assays, self.finished = event.suspicions, event.assays, finished
        self.check_due = self.afresh = False
        for arrival in self.in_use:
            arrival.checked = True

    def doubted(self, suspicion: Suspicion) -> list[Arrival]:
        """The deliveries that may be the wrong ones."""
        numbers = {*suspicion.deliveries, *(suspicion.others or [])}
        if suspicion.others is None and _EITHER_SIDE in suspicion.reason:
            earlier = (one for one in self.in_use if one.number < max(suspicion.deliveries))
            numbers |= {one.number for one in earlier if one.file in suspicion.files}
        return [one for one in self.in_use if one.number in numbers]

    def confirm(self, event: types.Confirmed) -> None:
        for arrival in self.in_use:
            arrival.confirmed |= arrival.number in event.deliveries
        vouched = set(event.deliveries)
        self.suspicions = [one for one in self.suspicions if not vouched.issuperset(one.deliveries)]


def _improved(
    earlier: dict[str, list[Replicate]], delivery: Delivery
) -> dict[str, list[Replicate]]:
    """Under new settings, a file may give a label where it gave only a failure."""
    ids = earlier.keys() & delivery.accepted.keys() & delivery.seen.keys()
    return {row_id: earlier[row_id] + delivery.seen[row_id] for row_id in ids}


def by_numbers(numbers: list[int]) -> str:
    """
    >>> by_numbers([2]), by_numbers([2, 3])
    ('delivery 2', 'deliveries 2, 3')
    """
    return f"{'deliveries' if numbers[1:] else 'delivery'} {', '.join(map(str, numbers))}"
