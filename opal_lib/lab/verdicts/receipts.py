"""A receipt: the verdict on each row that a lab sent."""

import re
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

from opal_lib.core.verdict_codes import Code
from opal_lib.lab.layout.record import MOST_LAYOUTS, LayoutRecord
from opal_lib.lab.values.entries import Entry
from opal_lib.lab.verdicts.results import Delivery, Held, Replicate
from opal_lib.labels.base import Reading
from opal_lib.tables.writing import csv_bytes, printable

INBOX = "inbox/"
_MOST_HELD_IN_LEDGER = 1000  # the receipt always lists every row


class Verdict(NamedTuple):
    """One line of a receipt."""

    line: int | None
    id: str
    value: str
    status: str  # accepted, failed, duplicate, outstanding, held, skipped or not requested
    reason: str = ""
    code: str = ""  # a `Code`, if the result is held, failed, skipped or not requested

    @property
    def row(self) -> tuple[int | None, str, str, str, str]:
        """The cells that a receipt shows."""
        return self.line, self.id, self.value, self.status, self.reason


@dataclass
class Receipt:
    """The verdicts on one file, and what they change. `Delivery` describes most of the fields."""

    file: str | None
    accepted: dict[str, float] = field(default_factory=dict)
    failed: list[str] = field(default_factory=list)
    seen: dict[str, list[Replicate]] = field(default_factory=dict)
    held: list[Held] = field(default_factory=list)
    undecided: list[str] = field(default_factory=list)
    conventions: dict[str, str] = field(default_factory=dict)
    unit_assumed: bool = False
    unit_stated: bool = False
    label_number: int = 0
    layouts: list[LayoutRecord] = field(default_factory=list)
    statements: list[str] = field(default_factory=list)  # how each new layout was read
    entries: list[Entry] = field(default_factory=list)  # the results for requested ids
    _verdicts: list[tuple[int, Verdict]] = field(default_factory=list)  # each with its table

    @property
    def verdicts(self) -> list[Verdict]:
        in_order = sorted(self._verdicts, key=lambda item: (item[0], item[1].line or 0))
        return [verdict for _, verdict in in_order]

    def say(self, entry: Entry, status: str, reason: str = "", code: Code | None = None) -> Verdict:
        """`reason` goes before the entry's own, and `code` replaces the entry's."""
        own = ""
        if isinstance(entry.value, Reading) and code is not Code.NOT_REQUESTED:
            own = entry.value.reason
            code = code or (None if status == "duplicate" else entry.value.code)
        place = f"in {entry.place}" if entry.place else ""
        remarks = "; ".join(filter(None, (reason, own, entry.novelty, entry.id_note, place)))
        shown_id = entry.sent_as or str(entry.id)
        verdict = Verdict(entry.line, shown_id, entry.text, status, remarks, str(code or ""))
        self._verdicts.append((entry.table, verdict))
        return verdict

    def hold(self, entry: Entry, reason: str = "", code: Code | None = None) -> None:
        said = self.say(entry, "held", reason, code)
        row_id = None if code in (Code.NO_ID, Code.UNCLEAR_ID) else str(entry.id)
        is_conflict = code is Code.CONFLICT
        self.held.append(
            Held(self.file, said.line, row_id, said.value, said.reason, is_conflict, said.code)
        )

    def hold_unread(
        self, code: Code, reason: str, line: int | None = None, text: str = "", table: int = 0
    ) -> None:
        """A row or a part of the file that could not be read at all."""
        self._verdicts.append((table, Verdict(line, "", text, "held", reason, code.value)))
        self.held.append(Held(self.file, line, None, text, reason, code=code.value))

    def delivery(self) -> Delivery:
        """What the ledger keeps of this receipt."""
        conflicts = [held for held in self.held if held.conflict]
        others = [held for held in self.held if not held.conflict]
        others = sorted(others, key=lambda held: held.line or 0)[:_MOST_HELD_IN_LEDGER]
        return Delivery(
            self.file,
            self.accepted,
            self.failed,
            self.seen,
            conflicts + others,
            dict(Counter(verdict.status for _, verdict in self._verdicts)),
            self.undecided,
            self.conventions,
            self.unit_assumed,
            self.unit_stated,
            self.label_number,
            self.layouts[:MOST_LAYOUTS],
        )

    def text(self) -> str:
        verdicts = self.verdicts or [Verdict(None, "", "", "empty", "the file has no rows")]
        if self.statements:  # not on a line of its own, as programs count the lines
            said = [verdicts[0].reason, f"How this file was read: {' '.join(self.statements)}"]
            verdicts[0] = verdicts[0]._replace(reason=". ".join(filter(None, said)))
        rows = ((one.line, *map(printable, one.row[1:])) for one in verdicts)
        return csv_bytes(["row", "id", "value", "status", "reason"], rows).decode()


def receipt_key(inbox_key: str, number: int) -> str:
    """A name that stays inside receipts/, whatever the lab called its file.

    >>> receipt_key("inbox/../../plate 1.csv", 7)
    'receipts/plate_1.csv.receipt-0007.csv'
    """
    name = re.sub(r"[^\w.-]+|\.{2,}", "_", inbox_key.removeprefix(INBOX)).lstrip("._-")
    short = name.encode()[:150].decode(errors="ignore")
    return f"receipts/{short or 'file'}.receipt-{number:04d}.csv"
