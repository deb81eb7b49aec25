"""The part of the audit that reads the kept copies of the lab's files again."""

import json
from dataclasses import replace
from itertools import dropwhile

from opal_lib.campaign.audit.comparison import Discrepancy, check_agreement
from opal_lib.campaign.audit.other_readers import Misreading, OtherReading
from opal_lib.campaign.intake import replacing
from opal_lib.campaign.intake.contents import ContentMatcher, is_cut_short
from opal_lib.campaign.intake.readers import for_rereading, reader_for
from opal_lib.campaign.intake.receipt_files import ReceiptBundle
from opal_lib.events.deliveries import BY_CONTENT, FileVersion
from opal_lib.events.reader_version import reader_version
from opal_lib.events.state import State
from opal_lib.events.types import (
    DeliveryDecision,
    Event,
    FileGrew,
    FileRead,
    ResultsRead,
    ResultsReplaced,
)
from opal_lib.lab.reader import Reader
from opal_lib.lab.verdicts.receipts import INBOX, Receipt
from opal_lib.lab.verdicts.results import Delivery
from opal_lib.store import artifacts
from opal_lib.store.base import Store

_RESULTS = ("accepted", "failed", "undecided", "conventions", "seen")


class LabelAudit:
    """Call `check` on each event of results, in order, and then `warnings`.

    What today's reader recorded must repeat exactly. What another version recorded stays in use
    where today's differs, and that is a warning, as long as the file bears the record out.
    """

    def __init__(self, store: Store) -> None:
        self._store = store
        self._misreadings: list[Misreading] = []

    def check(self, past: State, event: ResultsRead) -> None:
        _check_sources(past, event)
        rereading, matcher = None, ContentMatcher(self._store, past)
        if isinstance(event, ResultsReplaced):
            self._check_replacement(past, event)
            past = past.with_deliveries_after(event)
            rereading = replacing.Rereading(self._store, past, event)
        reader = rereading.reader if rereading else reader_for(self._store, past)
        receipts, data = list[Receipt](), b""  # of the file at hand, for the labels still to come
        for reading in event.readings:
            if not (recorded := reading.delivery):
                continue
            if isinstance(reading, FileRead) and reading.copy:
                if not receipts:
                    data = artifacts.load(self._store, reading.copy)
                    if rereading:
                        receipts = rereading.read(_version_read(rereading, reading), data)
                    else:
                        receipts = _read_again(reader, matcher, past, event, reading, data)
                today = receipts.pop(0)
                self._compare(past, event, reading, reader, data, today)
                # Today's reader goes on from its own first unit, if the recorded one had none.
                recorded = replace(recorded, conventions=today.conventions | recorded.conventions)
            reader.apply(recorded, event.time)
        if receipts:
            raise Discrepancy(
                f"Ledger event {event.sequence} leaves out a label of {receipts[0].file}."
            )

    def warnings(self, state: State) -> list[str]:
        """Where today's reader differs from the one that read a file, and that still matters."""
        standing = (one for one in self._misreadings if one.stands(state))
        return list(dict.fromkeys(f"{m.file.removeprefix(INBOX)}{m.text}" for m in standing))

    def _compare(
        self,
        past: State,
        event: ResultsRead,
        reading: FileRead,
        reader: Reader,
        data: bytes,
        today: Receipt,
    ) -> None:
        recorded, replayed = reading.delivery, today.delivery()
        assert recorded is not None
        _agree(event, recorded, replayed, "label_number", "file")
        if event.reader == reader_version():
            _agree(event, recorded, replayed, *_RESULTS, "counts", "layouts")
            return
        try:
            _agree(event, recorded, replayed, *_RESULTS)
        except Discrepancy:
            receipt = self._receipt(past, event, reading)
            other = OtherReading(event, recorded, receipt, today, reader, data)
            self._misreadings += other.misreadings()

    def _receipt(self, past: State, event: ResultsRead, reading: FileRead) -> str | None:
        """The receipt's text. A version that the lab has since replaced or removed gets none."""
        if isinstance(event, ResultsReplaced) and past.inbox[reading.file].copy != reading.copy:
            return None
        texts = json.loads(artifacts.load(self._store, event.receipts)) if event.receipts else {}
        return str(texts.get(reading.receipt, ""))

    def _check_replacement(self, past: State, event: ResultsReplaced) -> None:
        """Which results were dropped, and which files were read in their place."""
        _check_cause(self._store, past, event)
        again = replacing.completed(self._store, past, event, ReceiptBundle(None, past))
        check_agreement(event, "the ids read again", event.ids, again.ids)
        check_agreement(event, "the unit kept", event.keeps_conventions, again.keeps_conventions)

        files = [[(one.file, one.copy) for one in own.files] for own in (event, again)]
        if event.reader == reader_version():
            check_agreement(event, "the files read again", *files)
        # Another reader may have found the ids in more files, but not in fewer than it had before.
        ids, read = set(event.ids), [copy for _, copy in files[0]]
        for one in past.with_deliveries_after(event).deliveries.in_use:
            if one.copy and one.ids & ids and one.copy not in read:
                raise Discrepancy(f"Ledger event {event.sequence} does not read {one.file} again.")
        given = [[r.delivery for r in own.readings if r not in own.files] for own in (event, again)]
        check_agreement(event, "the labels from Python", *map(len, given))
        for recorded, replayed in zip(*given, strict=True):
            assert recorded and replayed
            _agree(event, recorded, replayed, *_RESULTS, "label_number")
        if not all(reading.delivery and reading.copy for reading in event.files):
            raise Discrepancy(f"Ledger event {event.sequence} has a file with no verdicts.")

        is_partial = type(event) is not ResultsReplaced
        gone = event.file if isinstance(event, DeliveryDecision) and not event.deliveries else None
        self._misreadings = [
            m for m in self._misreadings if is_partial and m.file != gone and m.row_id not in ids
        ]


def _check_sources(past: State, event: ResultsRead) -> None:
    """Each result must be for a requested row, and a file's must have a copy to be read again."""
    for reading in event.readings:
        if not (delivery := reading.delivery):
            continue
        answered = {*delivery.accepted, *delivery.failed}
        for row_id in answered - past.round_of_key.keys():
            raise Discrepancy(
                f"Ledger event {event.sequence} labels {row_id!r}, which nobody drew."
            )
        file = reading.file if isinstance(reading, FileRead) and reading.copy else None
        if (answered or delivery.seen) and delivery.file != file:
            raise Discrepancy(f"Ledger event {event.sequence} has no copy of {delivery.file}.")


def _check_cause(store: Store, past: State, event: ResultsReplaced) -> None:
    """There must be a delivery to decide on, a file that only grew, or a change of settings."""
    deliveries = past.deliveries
    if isinstance(event, DeliveryDecision) and event.format < BY_CONTENT:
        own = [v.copy for v in deliveries.versions if v.file == event.file and v.arrival.counts]
        has_conflict = any(held.conflict and held.file == event.file for held in past.held)
        copies = own[:-1] if own[1:] and has_conflict else own  # a correction was saved over it
        check_agreement(event, "the copies withdrawn", event.copies, copies)
        has_cause = bool(own)
    elif isinstance(event, DeliveryDecision):
        chosen = deliveries.decided_on(event)
        numbers = [one.number for one in chosen if one.number]
        check_agreement(event, "the deliveries", event.deliveries, numbers)
        check_agreement(event, "the copies", event.copies, [one.copy for one in chosen])
        has_cause = bool(chosen)
    elif isinstance(event, FileGrew):
        part, whole = event.part.copy, event.whole.copy
        has_cause = bool(
            part
            and whole
            and deliveries.find(event.part.file, part)
            and is_cut_short(artifacts.load(store, part), artifacts.load(store, whole))
        )
    else:
        has_cause = past.to_replace
    if not has_cause:
        raise Discrepancy(f"Ledger event {event.sequence} replaces results for no reason.")


def _version_read(rereading: replacing.Rereading, reading: FileRead) -> FileVersion:
    """A file may have had the same content twice, so its versions are told apart by their order."""
    event, labels = rereading.event, len(rereading.reader.checkers)
    own = [one for one in event.files if one.file == reading.file]
    later = sum(one is not reading for one in dropwhile(lambda one: one is not reading, own))
    found = [one for one in rereading.versions if one.file == reading.file][::-1][later // labels :]
    if not found or found[0].copy != reading.copy:
        raise Discrepancy(f"Ledger event {event.sequence} reads a file that is not in use.")
    return found[0]


def _read_again(
    reader: Reader,
    matcher: ContentMatcher,
    past: State,
    event: ResultsRead,
    reading: FileRead,
    data: bytes,
) -> list[Receipt]:
    """Today's receipts for a file, in the circumstances in which `event` read it."""
    if reading.again:
        version = past.deliveries.latest[reading.file]
        return matcher.check_version(for_rereading(reader, past, version), version, data)
    own = reading.copy and past.deliveries.find(reading.file, reading.copy, event.format)
    return matcher.check_file(reader, reading.file, data, own, event.format)


def _agree(event: Event, recorded: Delivery, replayed: Delivery, *fields: str) -> None:
    for name in fields:
        old, new = getattr(recorded, name), getattr(replayed, name)
        check_agreement(event, f"{recorded.file or 'labels from Python'}: {name}", old, new)
