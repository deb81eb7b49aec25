"""Decide what becomes of each result that a lab sends."""

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass

from opal_lib.config.schema import LabelDesign
from opal_lib.core.verdict_codes import Code
from opal_lib.lab.layout.record import one_for_each_shape
from opal_lib.lab.values.contradictions import hold_impossible
from opal_lib.lab.values.conversion import EarlierNumbers, hold_bare_answers, read_measurements
from opal_lib.lab.values.entries import Entry
from opal_lib.lab.values.recording import TableRead
from opal_lib.lab.values.results_in_table import entries_of_cells
from opal_lib.lab.verdicts.approval import review_layouts
from opal_lib.lab.verdicts.ids import IdMatcher
from opal_lib.lab.verdicts.other_tables import hold_other_measurements, skip_unlisted_tables
from opal_lib.lab.verdicts.receipts import Receipt
from opal_lib.lab.verdicts.results import Results
from opal_lib.lab.verdicts.settling import Settler
from opal_lib.labels.base import Status
from opal_lib.tables.cells import cell_text

_SETTLED = "already settled by the campaign's owner"
_CODES_HINT = "; results go under the codes in the request"


@dataclass(frozen=True)
class ResultChecker:
    """Checks new results for one label against the ids that were requested, and the results so far.

    Attributes:
        design: The label that is checked.
        requested: The ids that have been sent to the lab.
        with_lookalike: The requested ids that a spreadsheet could turn into another id of the pool.
        results: The results so far.
        is_in_pool: Whether a text is one of the pool's ids.
        unrecorded_units: The units in files that were read by a release that ignored them.
        rereading: An old file is read under new rules, and cannot reopen what was settled.
        only: If given, every other id's rows are passed over in silence.
        keys: If requests are blind, `requested` holds codes, and this says what each stands for.
    """

    design: LabelDesign
    requested: Collection[str]
    with_lookalike: Collection[str]
    results: Results
    is_in_pool: Callable[[str], bool]
    unrecorded_units: Callable[[], list[str]]
    rereading: bool = False
    only: Collection[str] | None = None
    keys: Mapping[str, str] | None = None

    def check_cells(
        self, ids: Sequence[object], cells: Sequence[object], are_known: bool = False
    ) -> Receipt:
        """If the results `are_known`, as a simulation's are, no number is doubted."""
        entries = entries_of_cells(ids, cells, self.design)
        if not are_known:
            hold_impossible(entries, self.design.label, self.conventions().get("unit"))
        return self.check(Receipt(None), entries, self.conventions())

    def conventions(self) -> dict[str, str]:
        """What the next file must agree with, such as the unit. It is a copy."""
        unit = self.design.label.declared_unit
        return self.results.conventions | ({"unit": unit} if unit else {})

    def check(
        self,
        receipt: Receipt,
        entries: list[Entry],
        conventions: dict[str, str],
        tables: Sequence[TableRead] = (),
    ) -> Receipt:
        """Give each entry its verdict. `conventions` includes what this file has shown."""
        receipt.label_number = self.design.number
        skip_unlisted_tables(receipt.file or "", tables, self.design)
        receipt.entries = self._of_requested_ids(receipt, entries)
        hold_bare_answers(receipt.entries, self.design.label)
        receipt.unit_assumed, receipt.unit_stated = read_measurements(
            receipt.entries,
            self.design.label,
            conventions,
            lambda: EarlierNumbers(self.results.readouts(), self.unrecorded_units()),
        )
        hold_other_measurements(receipt.file or "", tables, self.design, self.results)
        self._review(receipt, tables)
        by_id: dict[str, list[Entry]] = defaultdict(list)
        for entry in receipt.entries:
            row_id, is_held = str(entry.id), entry.status is Status.HELD
            if self.only is not None and row_id not in self.only:
                continue
            if row_id in self.results.resolved and (self.rereading or is_held):
                receipt.say(entry, "duplicate", _SETTLED)
            elif entry.other_endpoint:
                receipt.hold(entry)
            else:
                by_id[row_id].append(entry)
        Settler(self.design.label, self.results, receipt).settle(by_id)
        # A file that gave nothing must not decide how later ones are read.
        if any(entry.status is Status.VALUE for entry in receipt.entries):
            receipt.conventions = dict(conventions.items() - self.conventions().items())
        return receipt

    def _review(self, receipt: Receipt, tables: Sequence[TableRead]) -> None:
        """Record the file's layouts. A table that is given in Python needs no approval."""

        def must_wait(entry: Entry) -> bool:
            was_in_use = self.rereading and (receipt.file, entry.id) in self.results.admitted
            return not was_in_use

        if receipt.file is not None:
            holds = self.design.lab.new_layout == "hold"
            review_layouts(
                receipt, tables, self.results.layout_history, must_wait if holds else None
            )
        receipt.layouts = one_for_each_shape(table.record for table in tables)

    def _of_requested_ids(self, receipt: Receipt, entries: list[Entry]) -> list[Entry]:
        """The results for requested ids. Every other entry gets its verdict here."""
        ids = [cell_text(entry.id) for entry in entries]
        # Replicates side by side are one row, so they count as one use of their id.
        rows = {(entry.table, entry.line, text) for entry, text in zip(entries, ids, strict=True)}
        in_file = [text for _, _, text in rows]
        matcher = IdMatcher(self.requested, self.with_lookalike, in_file, self.is_in_pool)
        found = []
        for entry, given in zip(entries, ids, strict=True):
            match = matcher.match(given)
            entry.id = match.id or given[:200]
            if self.keys and match.id:
                entry.id, entry.sent_as = self.keys[match.id], match.id
            if match.id and entry.status is not Status.EMPTY and not entry.skipped:
                entry.id_note, entry.is_requested = match.note, True
                found.append(entry)
            elif self.only is not None:
                continue
            elif entry.skipped:
                receipt.say(entry, "skipped")
            elif entry.status is Status.EMPTY:
                if match.id or match.ambiguous:
                    receipt.say(entry, "outstanding", "the cell is empty")
                else:
                    receipt.say(entry, "not requested", "the cell is empty", Code.NOT_REQUESTED)
            elif match.ambiguous or not given:
                code = Code.UNCLEAR_ID if given else Code.NO_ID
                receipt.hold(entry, match.note or "the row has no id", code)
            else:
                reason = "this id was not requested; the value is kept, but not used"
                reason += _CODES_HINT * bool(self.keys)
                receipt.say(entry, "not requested", reason, Code.NOT_REQUESTED)
        return found
