"""Receipts go into the ledger with their event, and are written out for the lab afterwards."""

import json
from collections.abc import Sequence

from opal_lib.events.log import EventLog
from opal_lib.events.state import State
from opal_lib.events.types import ResultsRead
from opal_lib.lab.verdicts.receipts import Receipt, receipt_key
from opal_lib.store import artifacts
from opal_lib.store.base import Store
from opal_lib.store.bookmarks import RECEIPTS_WRITTEN


class ReceiptBundle:
    """The receipts of one event."""

    def __init__(self, store: Store | None, state: State) -> None:
        """With no store nothing is saved, which is how the audit repeats an event."""
        self._store, self._earlier, self._labels = store, state.receipt_count, state.design.labels
        self._texts: dict[str, str] = {}

    def add(self, receipts: Sequence[Receipt]) -> list[str | None]:
        """The keys that one file's receipts will have. A label that it lacks gets none."""
        keys: list[str | None] = []
        is_empty = not any(receipt.verdicts for receipt in receipts)
        for receipt in receipts:
            if not (receipt.verdicts or (is_empty and not keys)):
                keys.append(None)
                continue
            label = f".{self._labels[receipt.label_number].column}" * (len(self._labels) > 1)
            key = receipt_key(f"{receipt.file}{label}", self._earlier + len(self._texts) + 1)
            self._texts[key] = receipt.text()
            keys.append(key)
        return keys

    def saved(self) -> artifacts.Artifact | None:
        if self._store is None:
            return None
        data = json.dumps(self._texts).encode()
        return artifacts.save(self._store, "inbox/receipts", "json", data)


def receipts_due(log: EventLog) -> list[tuple[int, artifacts.Artifact]]:
    news = log.events[RECEIPTS_WRITTEN.read(log.store) :]
    return [(e.sequence, e.receipts) for e in news if isinstance(e, ResultsRead) and e.receipts]


def write_receipts(log: EventLog) -> None:
    """Write every receipt that is due, including any that a crash left unwritten."""
    for sequence, bundle in receipts_due(log):
        for key, text in json.loads(artifacts.load(log.store, bundle)).items():
            log.store.write(key, text.encode())
        RECEIPTS_WRITTEN.write(log.store, sequence)
