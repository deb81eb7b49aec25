"""Read what the lab has sent, record a verdict on every row, and write the receipts."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from itertools import takewhile
from typing import NamedTuple

from opal_lib.campaign import decisions, schedule
from opal_lib.campaign.intake import replacing
from opal_lib.campaign.intake.readers import for_rereading, reader_for
from opal_lib.campaign.intake.receipt_files import ReceiptBundle, receipts_due, write_receipts
from opal_lib.core.errors import StoreError
from opal_lib.events.log import EventLog
from opal_lib.events.state import FileVersion, State
from opal_lib.events.types import REMOVED, Confirmed, FileRead, LabelsGiven, ResultsRead, Withdrawn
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


def unread_files(store: Store, state: State) -> list[StoredFile]:
    """The files that are new or changed, and then those that were taken out."""
    present = {entry.key: entry for entry in store.entries(INBOX) if not entry.is_clutter}
    gone = [StoredFile(key, 0, REMOVED) for key in state.inbox if key not in present]
    return [entry for entry in (*present.values(), *gone) if not _is_read(state, entry)]


def _now_readable(store: Store, state: State) -> list[StoredFile]:
    """Restoring an archived object, or granting a permission, does not change its version."""
    found = []
    for entry in (StoredFile(file.file, 0, file.version) for file in state.unreadable_files):
        with suppress(StoreError):
            found += [entry] if store.read_whole(entry) is not None else []
    return found


def has_work(log: EventLog) -> bool:
    """Whether `read_inbox` has a file to read or a receipt to write."""
    store, state = log.store, log.state
    if state.to_reread or state.to_replace or unread_files(store, state):
        return True
    return bool(receipts_due(log) or _now_readable(store, state))


def read_inbox(log: EventLog) -> InboxPass:
    """Read every file that is new, has changed, or is due to be read again."""
    log.refresh()
    store, state, events = log.store, log.state, []
    pending = unread_files(store, state) + _now_readable(store, state)
    postponed: dict[str, StoreError] = {}

    def decide() -> ResultsRead | None:
        if state.to_replace:
            bundle = ReceiptBundle(store, state)
            return replacing.under_new_settings(store, state, bundle)
        batch, current = _Batch(store, state), state.current_versions()
        for key in takewhile(lambda _: not batch.is_full, sorted(state.to_reread)):
            batch.reread(current[key])
        for entry in takewhile(lambda _: not (batch.is_full or state.to_reread), pending):
            is_done = _is_read(state, entry) and not state.inbox[entry.key].unreadable
            if not is_done and entry.key not in postponed and (problem := batch.read(entry)):
                postponed[entry.key] = problem
        return batch.event()

    while event := log.commit(decide):
        events.append(event)
    write_receipts(log)
    if schedule.closing_reason(state) == "deadline":
        # The round must not close, and more budget be spent, past results that are waiting here.
        for problem in (p for p in postponed.values() if not isinstance(p, _StillBeingWritten)):
            raise problem
    return InboxPass(events, list(map(str, postponed.values())))


class _StillBeingWritten(StoreError):
    pass


class _Batch:
    """The files that go into one event."""

    def __init__(self, store: Store, state: State) -> None:
        self._store, self._state, self._reader = store, state, reader_for(store, state)
        self._readings: list[FileRead | LabelsGiven] = []
        self._receipts = ReceiptBundle(store, state)
        self._bytes = 0

    @property
    def is_full(self) -> bool:
        return len(self._readings) >= _FILES_PER_EVENT or self._bytes >= _BYTES_PER_EVENT

    def read(self, entry: StoredFile) -> StoreError | None:
        """Returns why the file must wait for the next pass, if it must."""
        store, key, earlier = self._store, entry.key, self._state.inbox.get(entry.key)
        if entry.version == REMOVED:
            self._readings.append(FileRead(key, REMOVED))
            return None
        try:
            RESULT_LIMITS.check_size(entry.size)
            data = store.read_whole(entry)
        except UnreadableTable as error:
            self._add(
                FileRead(key, entry.version),
                self._reader.refuse(key, f"The file {error}", error.code),
            )
            return None
        except StoreError as error:
            if error.transient or _is_read(self._state, entry):
                return error
            self._add(
                FileRead(key, entry.version, unreadable=True), self._reader.refuse(key, str(error))
            )
            return None
        if data is None:
            return _StillBeingWritten(f"{store.address(key)} is still being written.")

        self._bytes += len(data)
        # The lab may overwrite or delete its file, so the ledger names a copy.
        copy = artifacts.save(store, "inbox/copy", "bin", data)
        if earlier and earlier.copy == copy:
            self._readings.append(replace(earlier, version=entry.version, delivery=None))
        else:
            self._add(FileRead(key, entry.version, copy), self._reader.check_file(key, data))
        return None

    def reread(self, version: FileVersion) -> None:
        data = artifacts.load(self._store, version.copy)
        self._bytes += len(data)
        receipts = for_rereading(self._reader, self._state, version).check_file(version.file, data)
        self._add(replace(self._state.inbox[version.file], again=True), receipts)

    def _add(self, reading: FileRead, receipts: list[Receipt]) -> None:
        for receipt, key in zip(receipts, self._receipts.add(receipts), strict=True):
            delivery = receipt.delivery()
            self._reader.apply(delivery)
            self._readings.append(replace(reading, delivery=delivery, receipt=key))

    def event(self) -> ResultsRead | None:
        return ResultsRead(self._readings, self._receipts.saved()) if self._readings else None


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


def withdraw(log: EventLog, name: str, reason: str) -> Withdrawn:
    """Take the labels of the inbox file `name` out of use. Other results for its ids then apply."""
    reason = decisions.stated(reason)
    read_inbox(log)  # so that a corrected file that has just come is among the others

    def decide() -> Withdrawn:
        store, state = log.store, log.state
        key, bundle = (
            replacing.inbox_key(store, state, name),
            ReceiptBundle(store, state),
        )
        return replacing.withdrawal(store, state, key, reason, bundle)

    event = log.commit(decide)
    assert event is not None
    write_receipts(log)
    return event


def confirm(log: EventLog, name: str | None, reason: str) -> Confirmed | None:
    """Vouch for the suspect inbox file `name`, or with None for all that is suspect."""
    log.refresh()
    key = None if name is None else replacing.inbox_key(log.store, log.state, name)
    return decisions.confirm(log, key, reason)
