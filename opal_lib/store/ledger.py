"""Numbered, write-once, hash-chained records. `opal_lib.events` gives them their meaning."""

import hashlib
import json
import re
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from opal_lib.core.errors import OpalError
from opal_lib.store.base import Store

# The chain cannot show that its own end was cut off, so the last event is also noted here.
HEAD_KEY = "artifacts/ledger-head.json"
_EVENT_KEY = re.compile(r"ledger/(\d{6,})\.json")


@dataclass(frozen=True)
class Record:
    """An event as it is stored."""

    format: int
    sequence: int
    type: str
    time: str
    previous: str | None
    data: dict[str, Any]
    hash: str


def event_key(sequence: int) -> str:
    return f"ledger/{sequence:06d}.json"


def _canonical(fields: dict[str, Any]) -> str:
    return json.dumps(fields, sort_keys=True, separators=(",", ":"), allow_nan=False)


def event_hash(fields: dict[str, Any]) -> str:
    """SHA-256 of an event's canonical JSON, without its own hash."""
    body = {name: value for name, value in fields.items() if name != "hash"}
    return hashlib.sha256(_canonical(body).encode()).hexdigest()


class Ledger:
    """A hash chain of events. It writes in `format`, and reads no newer format."""

    def __init__(self, store: Store, format: int) -> None:
        self._store, self._format = store, format
        self.records: list[Record] = []

    def catch_up(self) -> None:
        """Read the events that others have appended."""
        if not self.records:
            self._read_all()
        while (data := self._store.read(event_key(len(self.records) + 1))) is not None:
            self._accept(data)

    def _read_all(self) -> None:
        head = self._store.read(HEAD_KEY)  # before the listing, which can then only be longer
        matches = (_EVENT_KEY.fullmatch(entry.key) for entry in self._store.entries("ledger/"))
        last = max((int(match[1]) for match in matches if match), default=0)
        for data in self._store.read_many([event_key(k + 1) for k in range(last)]):
            if data is None:
                raise self._damaged(len(self.records) + 1, "is missing")
            self._accept(data)
        if head is not None:
            self._check_head(head)

    def _check_head(self, head: bytes) -> None:
        try:
            noted = json.loads(head)
            sequence, digest = int(noted["sequence"]), noted["hash"]
        except (ValueError, KeyError, TypeError) as error:
            raise OpalError(f"{self._store.address(HEAD_KEY)} is damaged.") from error
        if sequence > len(self.records):
            raise self._damaged(len(self.records) + 1, "is missing: the ledger's tail was cut off")
        if self.records[sequence - 1].hash != digest:
            raise self._damaged(sequence, "was altered: it is not the event that was last written")

    def _accept(self, data: bytes) -> None:
        sequence = len(self.records) + 1
        try:
            fields = json.loads(data)
            if fields["format"] > self._format:
                raise OpalError(
                    f"{self._store.address(event_key(sequence))} has format {fields['format']}, "
                    f"and this release reads up to {self._format}. Upgrade OPAL."
                )
            record, intact = Record(**fields), event_hash(fields) == fields["hash"]
        except (ValueError, KeyError, TypeError) as error:
            raise self._damaged(sequence, "is not a ledger event") from error
        if not intact:
            raise self._damaged(sequence, "was altered: it does not match its hash")
        if record.sequence != sequence or record.previous != self.head:
            raise self._damaged(sequence, "does not follow the event before it: one was altered")
        self.records.append(record)

    def _damaged(self, sequence: int, problem: str) -> OpalError:
        address = self._store.address(event_key(sequence))
        return OpalError(f"{address} {problem}. Restore the ledger from a backup.")

    @property
    def head(self) -> str | None:
        return self.records[-1].hash if self.records else None

    def append(self, kind: str, data: dict[str, Any]) -> bool:
        """False if another writer got there first; catch up and decide again."""
        fields: dict[str, Any] = {
            "format": self._format,
            "sequence": len(self.records) + 1,
            "type": kind,
            "time": datetime.now(UTC).isoformat(timespec="microseconds"),
            "previous": self.head,
            "data": data,
        }
        body = _canonical(fields)
        digest = hashlib.sha256(body.encode()).hexdigest()
        text = f'{{"hash":"{digest}",{body[1:]}\n'
        if not self._store.create(event_key(fields["sequence"]), text.encode()):
            return False
        # Parsed back, so that the writer's state is exactly what a reader would fold.
        self.records.append(Record(**json.loads(text)))
        head = _canonical({"sequence": fields["sequence"], "hash": digest})
        self._store.write(HEAD_KEY, head.encode())
        return True
