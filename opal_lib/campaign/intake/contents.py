"""Recognise a delivery by what it says, so that a withdrawn one stays out in whatever form.

A file repeats a delivery if it gives every one of that delivery's results unchanged, whatever its
name, format or order of rows. A file that changes or drops even one is a correction, and counts.
"""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

from opal_lib.campaign.intake.readers import reader_for
from opal_lib.config.changes import adjusted
from opal_lib.core.verdict_codes import Code
from opal_lib.events.deliveries import BY_CONTENT, Arrival, FileVersion
from opal_lib.events.state import State
from opal_lib.lab.reader import Reader
from opal_lib.lab.values.entries import Entry
from opal_lib.lab.verdicts.checker import ResultChecker
from opal_lib.lab.verdicts.receipts import INBOX, Receipt
from opal_lib.lab.verdicts.results import Results
from opal_lib.labels.base import Reading, Status
from opal_lib.store import artifacts
from opal_lib.store.base import Store

_Result = tuple[int, str, str]  # the label's number, the id, and what is said of it
_Cell = tuple[int, int, str]  # the table, the line and the text
_Key = TypeVar("_Key")


class FileResults:
    """What a file says when it is read alone."""

    def __init__(self, receipts: list[Receipt]) -> None:
        self.entries = [(_result(one, entry), entry) for one in receipts for entry in one.entries]
        self.results = Counter(result for result, _ in self.entries)
        self.ids = {row_id for _, row_id, _ in self.results}
        # The rows that are not matched to a request, such as one with a mistyped id.
        self._strays = Counter(
            verdict.id
            for receipt in receipts
            for verdict in receipt.verdicts
            if verdict.status == "not requested" or not verdict.id
        )

    def is_same(self, other: "FileResults") -> bool:
        return bool(self.results) and self.results == other.results

    def adds_to(self, other: "FileResults") -> bool:
        """Whether this has more results, and mends nothing of `other`."""
        has_all = bool(other.results) and self.results > other.results
        return has_all and self._strays >= other._strays

    def corrects(self, other: "FileResults") -> bool:
        """Whether this is mostly about the same rows, and says something else of one."""
        shared = self.ids & other.ids
        differs = any(row_id in shared for _, row_id, _ in self.results - other.results)
        return differs and 2 * len(shared) > min(len(self.ids), len(other.ids))


def _result(receipt: Receipt, entry: Entry) -> _Result:
    reading = entry.reading
    values = [entry.text] if entry.status is Status.HELD else [reading.label, reading.readout]
    voter = entry.annotator.removesuffix(str(receipt.file))  # unnamed votes go by their file
    said = [*map(_plain, values), receipt.conventions.get("unit"), reading.censored, voter]
    return receipt.label_number, str(entry.id), repr(said)


def _plain(value: object) -> str:
    """A spreadsheet may save a number with other digits."""
    with suppress(ValueError):
        return f"{float(str(value)):.12g}"
    return str(value)


@dataclass(frozen=True)
class _PartialChecker(ResultChecker):
    """Reads a file as if it lacked some of its cells."""

    left_out: Counter[_Cell] = field(default_factory=Counter)

    def check(self, receipt: Receipt, entries: list[Entry], *rest: Any, **named: Any) -> Receipt:
        left_out = self.left_out.copy()
        kept = [entry for entry in entries if not _take(left_out, _cell(entry))]
        return super().check(receipt, kept, *rest, **named)


def _cell(entry: Entry) -> _Cell:
    return entry.table, entry.line, entry.text


def _take(counts: Counter[_Key], key: _Key) -> bool:
    """Take one `key` away, and say whether there was one."""
    counts[key] -= 1
    return counts[key] >= 0


class ContentMatcher:
    """Compares files with the deliveries of `state`, and reads each of those once at most."""

    def __init__(self, store: Store, state: State) -> None:
        self._store, self._state = store, state
        self._known: dict[Arrival, FileResults] = {}
        self._withdrawn = [one for one in state.deliveries.all if one.withdrawn_in]

    @cached_property
    def _reader(self) -> Reader:
        """It knows of no other file, and so waits for no layout's approval."""
        design = adjusted(self._state.design, {"lab.new_layout": "warn"})
        empty = [Results() for _ in design.labels]
        return reader_for(self._store, replace(self._state, design=design, label_results=empty))

    def read_alone(self, file: str, data: bytes) -> FileResults:
        return FileResults(self._reader.check_file(file, data))

    def of(self, arrival: Arrival) -> FileResults:
        if arrival not in self._known:
            assert arrival.copy and arrival.file
            data = artifacts.load(self._store, arrival.copy)
            self._known[arrival] = self.read_alone(arrival.file, data)
        return self._known[arrival]

    def are_same(self, first: Arrival, second: Arrival) -> bool:
        return first is second or self.of(first).is_same(self.of(second))

    def check_version(self, reader: Reader, version: FileVersion, data: bytes) -> list[Receipt]:
        return self.check_file(reader, version.file, data, version.arrival, version.format)

    def check_file(
        self, reader: Reader, file: str, data: bytes, own: Arrival | None, format: int
    ) -> list[Receipt]:
        """As `reader.check_file`, but results that were taken out of use stay out.

        Args:
            reader: The reader, with the results so far.
            file: The file's key.
            data: Its content.
            own: The delivery that has the same bytes, if there is one.
            format: That of the event that found the file. What came back under an older format
                stays in use, and `returns` tells of it.
        """
        withdrawn = [one for one in self._withdrawn if max(format, one.withdrawn_in) >= BY_CONTENT]
        is_out = own is not None and not own.counts
        if not (is_out or withdrawn):
            return reader.check_file(file, data)
        found = self.read_alone(file, data)
        same = (one for one in withdrawn if found.is_same(self.of(one)))
        if original := next(same, own if is_out else None):
            return _all_skipped(reader, file, found, original)
        parts = [one for one in withdrawn if self._adds_to(found, own, one)]
        return self._check_rest(reader, file, data, found, parts)

    def _adds_to(self, found: FileResults, own: Arrival | None, withdrawn: Arrival) -> bool:
        """A file that came before the withdrawn one has its results from elsewhere."""
        return (own is None or own.order > withdrawn.order) and found.adds_to(self.of(withdrawn))

    def _check_rest(
        self, reader: Reader, file: str, data: bytes, found: FileResults, parts: list[Arrival]
    ) -> list[Receipt]:
        repeated: list[dict[int, tuple[Entry, Arrival]]] = [{} for _ in reader.checkers]
        for part in parts:
            results = self.of(part).results.copy()
            for place, (result, entry) in enumerate(found.entries):
                if _take(results, result):
                    repeated[result[0]][place] = entry, part
        checkers = [
            _PartialChecker(**vars(checker), left_out=Counter(_cell(e) for e, _ in own.values()))
            for checker, own in zip(reader.checkers, repeated, strict=True)
        ]
        receipts = replace(reader, checkers=checkers).check_file(file, data)
        for receipt, checker, own in zip(receipts, checkers, repeated, strict=True):
            for entry, part in own.values():
                row_id = str(entry.id)
                receipt.entries.append(entry)
                # The lab may have measured the row again, so a row with no other result waits.
                if checker.results.answered(row_id) or row_id in receipt.seen:
                    receipt.say(entry, "skipped", _why_unused(part), Code.WITHDRAWN)
                else:
                    receipt.hold(entry, _why_unused(part), Code.WITHDRAWN)
        return receipts

    def returns(self) -> Iterator[str]:
        """A warning for each withdrawn delivery that an earlier release let back into use."""
        for old in (one for one in self._withdrawn if one.withdrawn_in < BY_CONTENT):
            for new in (one for one in self._state.deliveries.in_use if one.copy):
                if not (count := len(new.ids & self.of(old).ids)):
                    continue
                if self.are_same(old, new) or self._adds_to(self.of(new), new, old):
                    yield (
                        f"Withdrawn results are in use again, for {count:,} rows: {new.name} "
                        f"repeats {old.name}, which was withdrawn. Take them out with `opal "
                        "withdraw`, or if they are right, undo that withdrawal with "
                        "`opal reinstate`."
                    )


def _all_skipped(reader: Reader, file: str, found: FileResults, original: Arrival) -> list[Receipt]:
    receipts = reader.empty_receipts(file)
    reason, code = _why_unused(original), Code.HALF_COPIED if original.is_cut else Code.WITHDRAWN
    for (label, _, _), entry in found.entries:
        receipts[label].entries.append(entry)
        receipts[label].say(entry, "skipped", reason, code)
    if not found.entries:
        receipts[0].say(Entry(1, "", "", Reading(Status.EMPTY)), "skipped", reason, code)
    return receipts


def _why_unused(original: Arrival) -> str:
    if original.is_cut:
        name = str(original.file).removeprefix(INBOX)
        return f"this is a half-copied {name!r}, and the whole file has taken its place"
    return (
        f"this repeats {original.name}, which was withdrawn; if these results are right, the "
        "campaign's owner can run `opal reinstate`"
    )


def is_cut_short(part: bytes, whole: bytes) -> bool:
    """Whether `whole` is `part` with more added, from the middle of a line on.

    >>> [is_cut_short(b"id,y\\na,6", b"id,y\\na,6" + rest) for rest in (b"94.0", b"\\nb,7")]
    [True, False]
    """
    if not (part and len(whole) > len(part) and whole.startswith(part)):
        return False
    # UTF-16 and UTF-32 pad a line break with zeros.
    around = part[-4:].rstrip(b"\0")[-1:], whole[len(part) :][:4].lstrip(b"\0")[:1]
    return not {b"\n", b"\r"}.intersection(around)
