"""The part of the audit that reads the kept copies of the lab's files again."""

import json
from dataclasses import replace
from itertools import dropwhile

from opal_lib.campaign.audit.comparison import Discrepancy, check_agreement
from opal_lib.campaign.audit.other_readers import Misreading, OtherReading
from opal_lib.campaign.intake import replacing
from opal_lib.campaign.intake.readers import for_rereading, reader_for
from opal_lib.campaign.intake.receipt_files import ReceiptBundle
from opal_lib.events.reader_version import reader_version
from opal_lib.events.state import State
from opal_lib.events.types import Event, FileRead, ResultsRead, ResultsReplaced, Withdrawn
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
        for delivery in filter(None, (reading.delivery for reading in event.readings)):
            for row_id in {*delivery.accepted, *delivery.failed} - past.round_of_key.keys():
                raise Discrepancy(
                    f"Ledger event {event.sequence} labels {row_id!r}, which nobody drew."
                )
        if isinstance(event, ResultsReplaced):
            self._check_replacement(past, event)
            reader = replacing.reader_without(self._store, past, event.ids, event.keeps_conventions)
        else:
            reader = reader_for(self._store, past)
        receipts, data = list[Receipt](), b""  # of the file at hand, for the labels still to come
        for reading in event.readings:
            if not (recorded := reading.delivery):
                continue
            if isinstance(reading, FileRead) and reading.copy:
                if not receipts:
                    data = artifacts.load(self._store, reading.copy)
                    receipts = _read_again(reader, past, event, reading, data)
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
        current = past.current_versions().get(reading.file)
        if isinstance(event, ResultsReplaced) and not (current and current.copy == reading.copy):
            return None
        texts = json.loads(artifacts.load(self._store, event.receipts)) if event.receipts else {}
        return str(texts.get(reading.receipt, ""))

    def _check_replacement(self, past: State, event: ResultsReplaced) -> None:
        """Which results were dropped, and which files were read in their place."""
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

        files = [[(one.file, one.copy) for one in own.files] for own in (event, again)]
        gone = event.file if isinstance(event, Withdrawn) else None
        if event.reader == reader_version():
            check_agreement(event, "the files read again", *files)
        # Another reader may have found the ids in more files, but not in fewer than it had before.
        ids, sources = set(event.ids), (key for own in past.label_results for key in own.seen_in)
        needed = {file for file, row_id in sources if file and row_id in ids} - {gone}
        for file in sorted(needed - {file for file, _ in files[0]}):
            raise Discrepancy(f"Ledger event {event.sequence} does not read {file} again.")
        given = [[r.delivery for r in own.readings if r not in own.files] for own in (event, again)]
        check_agreement(event, "the labels from Python", *map(len, given))
        for recorded, replayed in zip(*given, strict=True):
            assert recorded and replayed
            _agree(event, recorded, replayed, *_RESULTS, "label_number")
        if not all(reading.delivery and reading.copy for reading in event.files):
            raise Discrepancy(f"Ledger event {event.sequence} has a file with no verdicts.")

        self._misreadings = [
            m for m in self._misreadings if gone and m.file != gone and m.row_id not in ids
        ]


def _read_again(
    reader: Reader, past: State, event: ResultsRead, reading: FileRead, data: bytes
) -> list[Receipt]:
    """Today's receipts for a file, in the circumstances in which `event` read it."""
    if isinstance(event, ResultsReplaced):
        # A file may have had the same content twice, so its versions are told apart by their order.
        own = [one for one in event.files if one.file == reading.file]
        later = sum(one is not reading for one in dropwhile(lambda one: one is not reading, own))
        versions = [v for v in past.versions if v.file == reading.file and not v.withdrawn]
        found = versions[::-1][later // len(reader.checkers) :][:1]
        if not found or found[0].copy != reading.copy:
            raise Discrepancy(f"Ledger event {event.sequence} reads a file that is not in use.")
        return replacing.read_version(reader, past, found[0], set(event.ids), data)
    if reading.again:
        reader = for_rereading(reader, past, past.current_versions()[reading.file])
    return reader.check_file(reading.file, data)


def _agree(event: Event, recorded: Delivery, replayed: Delivery, *fields: str) -> None:
    for name in fields:
        old, new = getattr(recorded, name), getattr(replayed, name)
        check_agreement(event, f"{recorded.file or 'labels from Python'}: {name}", old, new)
