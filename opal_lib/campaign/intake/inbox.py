"""Read what the lab has sent, record a verdict on every row, and write the receipts."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import takewhile
from typing import NamedTuple

from opal_lib.campaign import schedule
from opal_lib.campaign.intake import replacing
from opal_lib.campaign.intake.contents import ContentMatcher, is_cut_short
from opal_lib.campaign.intake.out_of_reach import misplaced_results, still_being_written
from opal_lib.campaign.intake.readers import for_rereading, reader_for
from opal_lib.campaign.intake.receipt_files import ReceiptBundle, receipts_due, write_receipts
from opal_lib.core.errors import StoreError, UnreadableObject
from opal_lib.events.deliveries import Arrival, FileVersion
from opal_lib.events.formats import FORMAT
from opal_lib.events.log import EventLog
from opal_lib.events.state import State
from opal_lib.events.types import (
    REMOVED,
    FileGrew,
    FileRead,
    LabelsGiven,
    ResultsRead,
    ResultsReplaced,
)
from opal_lib.lab.reader import Reader
from opal_lib.lab.verdicts.receipts import INBOX, Receipt
from opal_lib.store import artifacts
from opal_lib.store.base import Store, StoredFile
from opal_lib.tables.table import RESULT_LIMITS, UnreadableTable

_FILES_PER_EVENT, _BYTES_PER_EVENT = 500, 20 * 10**6


class InboxPass(NamedTuple):
    events: list[ResultsRead]
    postponed: list[str]  # why any file had to be left for the next pass


def _is_read(state: State, entry: StoredFile) -> bool:
    return entry.key in state.inbox and state.inbox[entry.key].version == entry.version


def _is_blocking(state: State, key: str) -> bool:
    return key in state.inbox and state.inbox[key].unreadable


def _is_done(state: State, entry: StoredFile) -> bool:
    return _is_read(state, entry) and not _is_blocking(state, entry.key)


def unread_files(store: Store, state: State) -> list[StoredFile]:
    """The files that are new or changed, and then those that were taken out."""
    present = {entry.key: entry for entry in store.delivered(INBOX) if not entry.is_clutter}
    absent = state.inbox.keys() - present.keys()
    if any(_is_blocking(state, key) for key in absent):
        absent -= {entry.key for entry in misplaced_results(store, state)}
    gone = [StoredFile(key, 0, REMOVED) for key in state.inbox if key in absent]
    return [entry for entry in (*present.values(), *gone) if not _is_read(state, entry)]


def _now_readable(store: Store, state: State) -> list[StoredFile]:
    """Restoring an archived object, or granting a permission, does not change its version."""
    found = []
    for entry in store.delivered(INBOX) if state.unreadable_files else []:
        if _is_blocking(state, entry.key) and _is_read(state, entry) and not entry.is_clutter:
            with suppress(StoreError):
                found += [entry] if _content(store, entry) is not None else []
    return found


def _content(store: Store, entry: StoredFile) -> bytes | None:
    if entry.problem:
        raise UnreadableObject(entry.problem)
    return store.read_whole(entry)


def obstacles(store: Store, state: State) -> Iterator[tuple[str, bool]]:
    """Why each result that has come cannot be read now, and whether that may pass by itself."""
    for entry, reason in misplaced_results(store, state).items():
        yield reason, entry.is_unfinished
    for entry in (entry for entry in store.delivered(INBOX) if not entry.is_clutter):
        if _is_done(state, entry) or entry.size > RESULT_LIMITS.file_bytes:
            continue
        try:
            if _content(store, entry) is None:
                yield still_being_written(store, entry), True
        except StoreError as error:
            yield str(error), False


def has_work(log: EventLog) -> bool:
    """Whether `read_inbox` has a file to read, a receipt to write or a deadline to hold off."""
    store, state = log.store, log.state
    if state.to_reread or state.to_replace or unread_files(store, state):
        return True
    if schedule.closing_reason(state) == "deadline" and misplaced_results(store, state):
        return True
    return bool(receipts_due(log) or _now_readable(store, state))


def read_inbox(log: EventLog) -> InboxPass:
    """Read every file that is new, has changed, or is due to be read again."""
    log.refresh()
    store, state, events = log.store, log.state, []
    pending = _now_readable(store, state) + unread_files(store, state)
    postponed: dict[StoredFile, StoreError] = {}

    def decide() -> ResultsRead | None:
        if state.to_replace:
            draft = ResultsReplaced([], None, [], True, format=FORMAT)
            return replacing.completed(store, state, draft, ReceiptBundle(store, state))
        batch = _Batch(store, state)
        for key in takewhile(lambda _: not batch.is_full, sorted(state.to_reread)):
            batch.reread(state.deliveries.latest[key])
        for entry in takewhile(lambda _: not (batch.is_full or state.to_reread), pending):
            if _is_done(state, entry) or entry in postponed:
                continue
            if problem := batch.read(entry):
                postponed[entry] = problem
        return batch.event()

    while event := log.commit(decide):
        events.append(event)
    if events and state.unreadable_files:  # what was just read may have been the misplaced results
        pending = [entry for entry in unread_files(store, state) if entry.version == REMOVED]
        events += filter(None, [log.commit(decide)])
    events += filter(None, [log.commit(lambda: _hold_off_deadline(store, state, postponed))])
    write_receipts(log)
    if schedule.closing_reason(state) == "deadline" and postponed:
        raise next(iter(postponed.values()))  # the store failed, and may hold results
    return InboxPass(events, list(map(str, postponed.values())))


def _hold_off_deadline(
    store: Store, state: State, postponed: dict[StoredFile, StoreError]
) -> ResultsRead | None:
    """Record what is on its way as unreadable, so that `schedule` keeps an overdue round open.

    Until a round is overdue, a copy in progress needs nobody's attention.
    """
    if not schedule.overdue_round(state):
        return None
    found = {e: str(why) for e, why in postponed.items() if isinstance(why, _StillBeingWritten)}
    batch = _Batch(store, state)
    for entry, reason in (found | misplaced_results(store, state)).items():
        if not _is_blocking(state, entry.key):
            batch.hold(entry, reason)
    return batch.event()


class _StillBeingWritten(StoreError):
    pass


class _Batch:
    """The files that go into one event."""

    def __init__(self, store: Store, state: State) -> None:
        self._store, self._state, self._reader = store, state, reader_for(store, state)
        self._matcher = ContentMatcher(store, state)
        self._readings: list[FileRead | LabelsGiven] = []
        self._receipts = ReceiptBundle(store, state)
        self._bytes = 0
        self._growth: FileGrew | None = None  # it needs an event of its own

    @property
    def is_full(self) -> bool:
        is_large = len(self._readings) >= _FILES_PER_EVENT or self._bytes >= _BYTES_PER_EVENT
        return is_large or self._growth is not None

    def read(self, entry: StoredFile) -> StoreError | None:
        """Returns why the file must wait for the next pass, if it must."""
        store, key, earlier = self._store, entry.key, self._state.inbox.get(entry.key)
        if entry.version == REMOVED:
            self._readings.append(FileRead(key, REMOVED))
            return None
        try:
            RESULT_LIMITS.check_size(entry.size)
            data = _content(store, entry)
        except UnreadableTable as error:
            self._add(
                FileRead(key, entry.version),
                self._reader.refuse(key, f"The file {error}", error.code),
            )
            return None
        except StoreError as error:
            if error.transient or _is_read(self._state, entry):
                return error
            self.hold(entry, str(error))
            return None
        if data is None:
            return _StillBeingWritten(still_being_written(store, entry))

        self._bytes += len(data)
        # The lab may overwrite or delete its file, so the ledger names a copy.
        copy = artifacts.save(store, "inbox/copy", "bin", data)
        if earlier and earlier.copy == copy:
            self._readings.append(replace(earlier, version=entry.version, delivery=None))
            return None
        reading, own = FileRead(key, entry.version, copy), self._state.deliveries.find(key, copy)
        receipts = self._matcher.check_file(self._reader, key, data, own, FORMAT)
        if part := self._half_copied_part(key, data, [] if own else receipts):
            cut = FileRead(key if key in part.files else part.files[0], "", part.copy)
            self._growth = FileGrew([], None, [], True, cut, reading, format=FORMAT)
        else:
            self._add(reading, receipts)
        return None

    def _half_copied_part(self, key: str, data: bytes, receipts: list[Receipt]) -> Arrival | None:
        """The delivery that is `data` cut short: what the file last held, or one with its ids."""
        deliveries, results = self._state.deliveries, self._state.label_results
        own = [deliveries.latest[key].arrival] if key in deliveries.latest else []
        ids = {
            e.id for one in receipts for e in one.entries if e.id in results[one.label_number].seen
        }
        others = [one for one in deliveries.in_use if one.ids & ids] if ids else []
        for arrival in (one for one in dict.fromkeys(own + others) if one.counts):
            part = artifacts.load(self._store, arrival.copy) if arrival.copy else b""
            # Under another name, only a whole row in common shows that the two are one file.
            if is_cut_short(part, data) and (arrival in own or len(part.splitlines()) > 2):
                return arrival
        return None

    def hold(self, entry: StoredFile, reason: str) -> None:
        reading = FileRead(entry.key, entry.version, unreadable=True)
        self._add(reading, self._reader.refuse(entry.key, reason))

    def reread(self, version: FileVersion) -> None:
        data = artifacts.load(self._store, version.copy)
        self._bytes += len(data)
        reader = for_rereading(self._reader, self._state, version)
        receipts = self._matcher.check_version(reader, version, data)
        self._add(replace(self._state.inbox[version.file], again=True), receipts)

    def _add(self, reading: FileRead, receipts: list[Receipt]) -> None:
        for receipt, key in zip(receipts, self._receipts.add(receipts), strict=True):
            delivery = receipt.delivery()
            self._reader.apply(delivery)
            self._readings.append(replace(reading, delivery=delivery, receipt=key))

    def event(self) -> ResultsRead | None:
        if self._readings:
            return ResultsRead(self._readings, self._receipts.saved())
        if self._growth:
            return replacing.completed(self._store, self._state, self._growth, self._receipts)
        return None


def give_labels(log: EventLog, check: Callable[[Reader], list[Receipt]]) -> list[Receipt]:
    """Record labels that are handed over in Python. `check` runs the reader on them."""
    receipts: list[Receipt] = []

    def decide() -> ResultsRead | None:
        receipts[:] = check(reader_for(log.store, log.state))
        readings: list[FileRead | LabelsGiven] = []
        for receipt in receipts:
            unrequested = {v.id: v.value for v in receipt.verdicts if v.status == "not requested"}
            if receipt.seen or receipt.held or unrequested:
                readings.append(LabelsGiven(receipt.delivery(), unrequested))
        return ResultsRead(readings, None) if readings else None

    apply_new_settings(log)
    log.commit(decide)
    return receipts


def apply_new_settings(log: EventLog) -> None:
    """Read the inbox, if the settings have changed how its files are read."""
    if log.state.to_reread or log.state.to_replace:
        read_inbox(log)
