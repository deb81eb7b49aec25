"""Tell what another version of the reader made of a file from what was forged.

That reader cannot be run, but it left a receipt, with each cell as it found it. A result that
today's reader would not give must follow from that receipt, and the receipt's cell must be in the
file. It is then a misreading, on one side or the other, and no forgery.
"""

import csv
import io
import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from opal_lib.campaign.audit.comparison import Discrepancy
from opal_lib.core.verdict_codes import Code
from opal_lib.events.state import State
from opal_lib.events.types import Event
from opal_lib.lab.reader import Reader
from opal_lib.lab.values.cells import Measurement, read_cells
from opal_lib.lab.values.entries import Entry
from opal_lib.lab.verdicts.receipts import Receipt
from opal_lib.lab.verdicts.replicates import combine
from opal_lib.lab.verdicts.results import Delivery, Replicate
from opal_lib.labels.base import Bound, Status
from opal_lib.tables.cells import cell_text, shown
from opal_lib.tables.table import UnreadableTable
from opal_lib.tables.writing import escape_formula

_NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?")
# With exactly three decimals, the point could separate thousands.
_PLAIN_NUMBER = re.compile(r"-?\d+(?:\.\d{1,2}|\.\d{4,})?")
_FAILED, _HELD = "failed", "held"
_Outcome = float | str | None  # a label, one of the two words above, or no verdict


@dataclass(frozen=True)
class Misreading:
    """A row, or a file's unit or endpoint, that today's reader would take differently."""

    file: str
    label_number: int
    row_id: str  # empty if it is about the whole file
    was_used: bool
    text: str

    def stands(self, state: State) -> bool:
        """Not once a person has settled the row, or a result has come for one that had none."""
        results = state.label_results[self.label_number]
        is_answered = results.answered(self.row_id) and not self.was_used
        return not (self.row_id in results.resolved or is_answered)


class _ReceiptLine(NamedTuple):
    value: str
    status: str
    reason: str


class OtherReading:
    """One label's recorded delivery, beside today's receipt for the same file.

    Args:
        event: The event that holds the delivery.
        recorded: The delivery.
        receipt: The text of its receipt, or None if it was due none.
        today: What today's reader makes of the file.
        reader: Today's reader, with the results that came before the file.
        data: The file.
    """

    def __init__(
        self,
        event: Event,
        recorded: Delivery,
        receipt: str | None,
        today: Receipt,
        reader: Reader,
        data: bytes,
    ) -> None:
        self._event, self._recorded, self._today = event, recorded, today
        self._reader, self._data, self._has_receipt = reader, data, receipt is not None
        checker = reader.checkers[recorded.label_number]
        self._label, self._before = checker.design.label, checker.results
        self._sent_as = {key: code for code, key in (checker.keys or {}).items()}
        self._lines: dict[str, list[_ReceiptLine]] = defaultdict(list)
        for _, row_id, *cells in list(csv.reader(io.StringIO(receipt or "")))[1:]:
            self._lines[row_id].append(_ReceiptLine(*cells))
        self._entries: dict[str, list[Entry]] = defaultdict(list)
        for entry in today.entries:
            self._entries[str(entry.id)].append(entry)

    def misreadings(self) -> Iterator[Misreading]:
        """Raises `Discrepancy` if the file does not bear the record out."""
        recorded, today = self._recorded, self._today
        file, number = str(recorded.file), recorded.label_number
        outcomes = _outcomes(recorded), _outcomes(today)
        for row_id in dict.fromkeys([*outcomes[0], *outcomes[1], *recorded.seen, *today.seen]):
            then, now = (own.get(row_id) for own in outcomes)
            if then == now and recorded.seen.get(row_id) == today.seen.get(row_id):
                continue
            self._check(row_id, then)
            was_used = then not in (None, _HELD)
            # A replicate that leaves the label as it is would still move a later average.
            results = [sorted(map(str, own.seen.get(row_id, []))) for own in (recorded, today)]
            is_combined = self._label.replicates != "conflict" and self._event.format > 1
            differs = not _are_same(then, now) or (is_combined and results[0] != results[1])
            if differs and (was_used or now not in (None, _HELD)):
                text = self._difference(row_id, then, now)
                yield Misreading(file, number, row_id, was_used, text)
        for name, value in recorded.conventions.items() - today.conventions.items():
            now = repr(today.conventions[name]) if name in today.conventions else "none"
            text = f": its {name} is stored as {value!r}, but today's reader would find {now}."
            yield Misreading(file, number, "", True, text)

    def _check(self, row_id: str, outcome: _Outcome) -> None:
        stored = self._recorded.seen.get(row_id, [])
        lines = self._lines[escape_formula(self._sent_as.get(row_id, row_id))]
        statuses = {line.status for line in lines}
        if not self._follows_from(stored, row_id, outcome):
            raise self._forged(row_id, outcome, "does not follow from its recorded results")
        if stored and not self._may_be_in_file(row_id):
            raise self._forged(row_id, outcome, "is not in the file")
        if not self._has_receipt:
            return
        if ("accepted" in statuses) != isinstance(outcome, float) or len(stored) > len(lines):
            raise self._forged(row_id, outcome, "is not what its receipt says")
        lines = [line for line in lines if self._is_in_row(line.value, row_id)]
        for result in (one for one in stored if one.label is not None):
            if not any(self._could_give(line, result) for line in lines):
                raise self._forged(row_id, outcome, "is not what the file says")

    def _forged(self, row_id: str, outcome: _Outcome, why: str) -> Discrepancy:
        return Discrepancy(
            f"Ledger event {self._event.sequence}, {self._recorded.file}: "
            f"{'accepted ' * isinstance(outcome, float)}{row_id!r} as "
            f"{self._described(outcome)}, which {why}."
        )

    def _follows_from(self, stored: list[Replicate], row_id: str, outcome: _Outcome) -> bool:
        """Whether these results give the outcome, alone or with the row's earlier ones."""
        has_value = any(one.label is not None for one in stored)
        if not isinstance(outcome, float):
            return outcome == _HELD or (not has_value and (bool(stored) or outcome is None))
        earlier = self._before.seen.get(row_id, [])
        found = [combine(one, self._label).label for one in (stored, earlier + stored) if has_value]
        return any(_are_same(outcome, one) for one in (*found, self._before.labels.get(row_id)))

    def _may_be_in_file(self, row_id: str) -> bool:
        """Today's reader may have failed to place the row, or decoded its id otherwise."""
        has_unplaced = any(held.id is None for held in self._today.held) or any(
            verdict.code == Code.NOT_REQUESTED for verdict in self._today.verdicts
        )
        return bool(self._entries[row_id]) or has_unplaced or not row_id.isascii()

    def _is_in_row(self, text: str, row_id: str) -> bool:
        """Only rows that today's reader takes can show that a cell is not there."""
        entries = self._entries[row_id]
        if not entries or any(entry.status is Status.HELD for entry in entries):
            return True
        return any(_bare(text) in self._cells_by_line[entry.line] for entry in entries)

    @cached_property
    def _cells_by_line(self) -> dict[int, set[str]]:
        """The cells of the label's recorded columns. Without that record, those of every column."""
        named = {name for layout in self._recorded.layouts for name in layout["values"]}
        found: dict[int, set[str]] = defaultdict(set)
        with suppress(UnreadableTable):
            for block in self._reader.tables(str(self._recorded.file), self._data).blocks:
                is_named = bool(named) and named <= set(block.names)
                for column in (c for c in block.columns if c.name in named or not is_named):
                    for line, cell in zip(block.lines, column.cells, strict=True):
                        found[line] |= {_bare(shown(cell)), _bare(cell_text(cell))}
        return found

    def _could_give(self, line: _ReceiptLine, result: Replicate) -> bool:
        """Whether the receipt's cell gives the result, or its reason says what the cell became."""
        label, (value,) = self._label, read_cells([line.value.lstrip("'")], self._label)
        if result.readout is not None and label.label_of(result.readout) != result.label:
            return False
        numbers = list(map(float, _NUMBER.findall(line.reason)))
        if not isinstance(value, Measurement):  # a word, or a cell that today's reader cannot read
            return value.status is not Status.VALUE or result.label in (value.label, *numbers)
        numbers.append(value.number)
        if result.readout is not None:
            # Readers may parse a cell such as 1,500 or 1.5e3 differently, but from its own digits.
            digits = _digits(f"{result.readout:.12g}".partition("e")[0]).strip("0")
            if not _PLAIN_NUMBER.fullmatch(line.value) and digits and digits in _digits(line.value):
                return True
            # A reason may round a number to six digits, and a percentage may be a fraction.
            numbers += [value.number / 100] * (value.unit == "%")
            return any(math.isclose(result.readout, one, rel_tol=1e-5) for one in numbers)
        # A censored result, whose sign may have stood in another column.
        signs = [value.sign] if value.sign else ["<", ">"]
        bounds = (label.read_bound(Bound(sign, one), "") for sign in signs for one in numbers)
        return any(bound.label == result.label for bound in bounds)

    def _described(self, outcome: _Outcome) -> str:
        return self._label.describe(outcome) if isinstance(outcome, float) else outcome or "nothing"

    def _difference(self, row_id: str, then: _Outcome, now: _Outcome) -> str:
        unused: dict[_Outcome, str] = {None: "was passed over", _HELD: "was held"}
        stored = f"{row_id} {unused.get(then) or f'is stored as {self._described(then)}'}"
        if not (entries := self._entries[row_id]):
            why = next((f" ({held.reason})" for held in self._today.held if held.id is None), "")
            return f": {stored}, but is not found today{why}."
        if _are_same(then, now):
            return f": {stored}, but today's reader would count other replicates for it."
        entry = next((one for one in entries if one.reading.reason), entries[0])
        today = "hold it" if now == _HELD else f"read {self._described(now)}"
        place, why = f", {entry.place}" * bool(entry.place), entry.reading.reason
        return (
            f"{place}, row {entry.line}: {stored}, but today's reader would {today}"
            f"{f' ({why})' * bool(why)}."
        )


def _outcomes(verdicts: Delivery | Receipt) -> dict[str, _Outcome]:
    found: dict[str, _Outcome] = {held.id: _HELD for held in verdicts.held if held.id}
    found |= dict.fromkeys(verdicts.undecided, _HELD) | dict.fromkeys(verdicts.failed, _FAILED)
    return found | {row_id: float(label) for row_id, label in verdicts.accepted.items()}


def _are_same(first: _Outcome, second: _Outcome) -> bool:
    if isinstance(first, float) and isinstance(second, float):
        return math.isclose(first, second, rel_tol=1e-9)
    return first == second


def _digits(text: str) -> str:
    return re.sub(r"\D", "", _bare(text))


def _bare(text: str) -> str:
    """A cell's text, without what a receipt or a column of signs may have put around it."""
    return re.sub(r"[\s'<>=≤≥~]", "", unicodedata.normalize("NFKC", text[:200]))
