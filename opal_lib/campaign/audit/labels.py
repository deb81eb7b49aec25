"""The part of the audit that reads the kept copies of the lab's files again."""

from collections import defaultdict
from dataclasses import dataclass, replace

from opal_lib.campaign.audit import format_1
from opal_lib.campaign.audit.comparison import Discrepancy, check_agreement
from opal_lib.campaign.intake import replacing
from opal_lib.campaign.intake.readers import checker_for, for_rereading
from opal_lib.campaign.intake.receipt_files import ReceiptBundle
from opal_lib.events.state import State
from opal_lib.events.types import Event, FileRead, ResultsRead, ResultsReplaced, Withdrawn
from opal_lib.lab.layout.roles import wanted_results
from opal_lib.lab.reader import Reader
from opal_lib.lab.values.entries import Entry
from opal_lib.lab.verdicts.checker import ResultChecker
from opal_lib.lab.verdicts.receipts import INBOX, Receipt
from opal_lib.lab.verdicts.replicates import combine
from opal_lib.lab.verdicts.results import Delivery, Replicate, Results
from opal_lib.lab.verdicts.settling import replicate_of
from opal_lib.labels.base import Label, Status
from opal_lib.store import artifacts
from opal_lib.store.base import Store
from opal_lib.tables.reader import read_blocks
from opal_lib.tables.table import RESULT_LIMITS, UnreadableTable


@dataclass(frozen=True)
class _Misreading:
    row_id: str | None  # None if it is about a whole file
    file: str
    text: str


class LabelAudit:
    """Call `check` on each event of results, in order, and then `warnings`.

    An event in today's format must repeat exactly. Format 1 ignored units and flags, and its labels
    are kept, so they must follow from the file by either reading, and a difference is a warning.
    """

    def __init__(self, store: Store) -> None:
        self._store = store
        self._today = Results()  # the files of format 1, as they would be read now
        self._misreadings: list[_Misreading] = []

    def check(self, past: State, event: ResultsRead) -> None:
        requested = past.round_of_key.keys()
        for delivery in filter(None, (reading.delivery for reading in event.readings)):
            for row_id in {*delivery.accepted, *delivery.failed} - requested:
                raise Discrepancy(
                    f"Ledger event {event.sequence} labels {row_id!r}, which nobody drew."
                )
        if isinstance(event, ResultsReplaced):
            return self._check_replacement(past, event)
        panel, replayed = checker_for(self._store, past), list[Receipt]()
        for reading in event.readings:
            if not (recorded := reading.delivery):
                continue
            if isinstance(reading, FileRead) and reading.copy:
                own, data = panel, artifacts.load(self._store, reading.copy)
                if reading.again:
                    own = for_rereading(panel, past, past.current_versions()[reading.file])
                if event.format == 1:
                    self._check_format_1(event, own.checkers[0], recorded, data)
                else:
                    replayed = replayed or own.check_file(reading.file, data)
                    _compare(event, recorded, replayed.pop(0).delivery())
            panel.apply(recorded, event.time)
        if replayed:
            raise Discrepancy(
                f"Ledger event {event.sequence} leaves out a label of {replayed[0].file}."
            )
        return None

    def warnings(self, state: State) -> list[str]:
        """Where today's reader differs from format 1's, for the labels that are still in use."""
        found = (m for m in self._misreadings if m.row_id not in state.label_results[0].resolved)
        return list(dict.fromkeys(f"{m.file.removeprefix(INBOX)}{m.text}" for m in found))

    def _check_replacement(self, past: State, event: ResultsReplaced) -> None:
        store, bundle = self._store, ReceiptBundle(None, past)
        again: ResultsReplaced
        if isinstance(event, Withdrawn):
            again = replacing.withdrawal(store, past, event.file, event.reason, bundle)
            check_agreement(event, "the copies withdrawn", event.copies, again.copies)
        elif past.to_replace:
            again = replacing.under_new_settings(store, past, bundle)
        else:
            raise Discrepancy(f"Ledger event {event.sequence} replaces results for no reason.")
        check_agreement(event, "the ids read again", event.ids, again.ids)
        check_agreement(event, "the unit kept", event.keeps_conventions, again.keeps_conventions)
        check_agreement(event, "the files read again", len(event.readings), len(again.readings))
        for recorded, replayed in zip(event.readings, again.readings, strict=True):
            if recorded.delivery is None or replayed.delivery is None:
                raise Discrepancy(f"Ledger event {event.sequence} has a file with no verdicts.")
            _compare(event, recorded.delivery, replayed.delivery)
        gone = event.file if isinstance(event, Withdrawn) else None
        self._misreadings = [
            m for m in self._misreadings if gone and m.file != gone and m.row_id not in event.ids
        ]

    def _check_format_1(
        self, event: Event, checker: ResultChecker, recorded: Delivery, data: bytes
    ) -> None:
        design, file = checker.design, str(recorded.file)
        kind = design.label
        _check_labels_follow(event, recorded, checker.results, kind)
        today = replace(checker, results=self._today, unrecorded_units=list)
        (receipt,) = Reader([today]).check_file(file, data)
        self._today.apply(receipt.delivery(), "")
        try:
            blocks = read_blocks(data, "", wanted_results(design), RESULT_LIMITS).blocks
        except UnreadableTable:
            blocks = []
        then = [format_1.readings_by_line(block, design) for block in blocks]

        by_id: dict[str, list[Entry]] = defaultdict(list)
        for entry in receipt.entries:
            by_id[str(entry.id)].append(entry)
        # A row that today's reader cannot place may be the one that a label came from.
        unplaced = next((held for held in receipt.held if held.id is None), None)
        for row_id, stored in recorded.seen.items():
            entries = by_id[row_id]
            now = [replicate_of(e) for e in entries if e.status is not Status.HELD]
            possible = now + [one for e in entries for one in then[e.table].get(e.line, [])]
            if not set(stored) <= set(possible) and not unplaced and row_id.isascii():
                raise Discrepancy(
                    f"Ledger event {event.sequence}, {file}: accepted {row_id!r} as "
                    f"{_described(stored, kind)}, which is not what the file says."
                )
            known = stored + checker.results.seen.get(row_id, [])
            if not entries:
                why = f" ({unplaced.reason})" if unplaced else ""
                stored_as = f"{row_id} is stored as {_described(stored, kind)}"
                text = f": {stored_as}, but is not found today{why}."
                self._misreadings.append(_Misreading(row_id, file, text))
            for entry in entries:
                is_held = entry.status is Status.HELD
                if is_held and entry.other_endpoint and set(stored) <= set(now):
                    continue
                if is_held and not set(then[entry.table].get(entry.line, [])) & set(stored):
                    continue  # it was held then too
                if is_held or not _is_among(replicate_of(entry), known, kind):
                    text = _difference(entry, stored, kind)
                    self._misreadings.append(_Misreading(row_id, file, text))


def _compare(event: Event, recorded: Delivery, replayed: Delivery) -> None:
    for name in ("accepted", "failed", "undecided", "conventions", "seen", "label_number", "file"):
        old, new = getattr(recorded, name), getattr(replayed, name)
        check_agreement(event, f"{recorded.file or 'labels from Python'}: {name}", old, new)


def _check_labels_follow(event: Event, recorded: Delivery, before: Results, kind: Label) -> None:
    """Each accepted label must be what the recorded results give, and none may be left out."""
    disputed = {held.id for held in recorded.held if held.conflict}
    for row_id in {*recorded.accepted, *recorded.failed, *recorded.seen} - disputed:
        counted = recorded.seen.get(row_id, [])
        has_value = any(one.label is not None for one in counted)
        if kind.replicates == "mean" and row_id not in before.resolved:
            counted = before.seen.get(row_id, []) + counted
        label = combine(counted, kind).label if has_value else None
        place = f"{recorded.file}: accepted.{row_id}"
        check_agreement(event, place, recorded.accepted.get(row_id), label)
        if row_id not in recorded.seen:
            raise Discrepancy(f"Ledger event {event.sequence}, {place} has no result behind it.")


def _is_among(replicate: Replicate, known: list[Replicate], kind: Label) -> bool:
    if kind.binary and kind.replicates == "conflict":
        return replicate.label in [one.label for one in known]  # the readout is not used
    return replicate[:2] in [one[:2] for one in known]


def _described(replicates: list[Replicate], kind: Label) -> str:
    return " and ".join("failed" if r.label is None else kind.describe(r.label) for r in replicates)


def _difference(entry: Entry, stored: list[Replicate], kind: Label) -> str:
    is_held = entry.status is Status.HELD
    today = "hold it" if is_held else f"read {_described([replicate_of(entry)], kind)}"
    why = f" ({entry.reading.reason})" if entry.reading.reason else ""
    place = f", {entry.place}" if entry.place else ""
    return (
        f"{place}, row {entry.line}: {entry.id} is stored as {_described(stored, kind)}, but "
        f"today's reader would {today}{why}."
    )
