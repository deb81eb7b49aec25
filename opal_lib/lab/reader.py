"""The way in for a lab's file, which passes through five stages in one direction.

    bytes -> tables     `opal_lib.tables` finds each header and the rows under it.
    table -> layout     `layout/` says which columns hold the id, the label, its signs and units.
    layout -> values    `values/` reads each result, with all that bears on it.
    values -> verdicts  `verdicts/` matches each result to a request, and judges it.

Each of a campaign's labels is read separately, and a file may hold only some of them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from typing import Any

import pandas as pd

from opal_lib.config.schema import LabelDesign
from opal_lib.core.verdict_codes import Code
from opal_lib.lab.layout.plate_reader import PlateReader
from opal_lib.lab.layout.roles import Layout, is_another_labels, wanted_results
from opal_lib.lab.values.recording import recorded
from opal_lib.lab.values.results_in_table import entries_of_table
from opal_lib.lab.verdicts.checker import ResultChecker
from opal_lib.lab.verdicts.receipts import INBOX, Receipt
from opal_lib.lab.verdicts.results import Delivery
from opal_lib.tables.block import Block, Contents
from opal_lib.tables.reader import block_of_frame, read_blocks
from opal_lib.tables.table import RESULT_LIMITS, UnreadableTable, Wanted


@dataclass(frozen=True)
class Reader:
    """Gives a receipt for each label. The receipt is empty if the file lacks that label."""

    checkers: Sequence[ResultChecker]
    plates: PlateReader | None = None

    def changed(self, **changes: Any) -> "Reader":
        return replace(self, checkers=[replace(one, **changes) for one in self.checkers])

    def apply(self, delivery: Delivery, time: str = "") -> None:
        self.checkers[delivery.label_number].results.apply(delivery, time)

    def tables(self, key: str, data: bytes) -> Contents:
        if self.plates:
            return self.plates.read_file(key.removeprefix(INBOX), data, self._wanted())
        return read_blocks(data, "The file", self._wanted(), RESULT_LIMITS)

    def check_file(self, key: str, data: bytes) -> list[Receipt]:
        try:
            contents = self.tables(key, data)
        except UnreadableTable as error:
            return self.refuse(key, str(error), error.code)
        return self._check(key, contents)

    def empty_receipts(self, key: str) -> list[Receipt]:
        return [Receipt(key, label_number=number) for number in range(len(self.checkers))]

    def refuse(self, key: str, reason: str, code: Code = Code.UNREADABLE_FILE) -> list[Receipt]:
        receipts = self.empty_receipts(key)
        receipts[0].hold_unread(code, reason)
        return receipts

    def check_frame(self, frame: pd.DataFrame) -> list[Receipt]:
        wanted = replace(self._wanted(), advice="")  # the caller can rename the column
        if self.plates:
            return self._check(None, self.plates.read_frame(frame, wanted))
        block = block_of_frame(frame, wanted, "The table of labels")
        return self._check(None, Contents([block]))

    def _check(self, file: str | None, contents: Contents) -> list[Receipt]:
        if len(self.checkers) == 1:
            return [_check_label(self.checkers[0], file, contents)]
        receipts, blocks, notes = [], list(contents.blocks), contents.notes
        for checker in self.checkers:
            places = [k for k, block in enumerate(blocks) if _has_label(block, checker.design)]
            receipts.append(
                _check_label(checker, file, Contents([blocks[k] for k in places], notes))
            )
            # What could not be read at all is held once, under the table's first label.
            notes = []
            for place in places:
                blocks[place] = replace(blocks[place], bad_rows=[])
        return receipts

    def _wanted(self) -> Wanted:
        """A header needs the id, and any one of the labels."""
        first, *others = (wanted_results(checker.design) for checker in self.checkers)
        first = replace(first, text_columns=self._sent_columns())
        if not others:
            return first

        def aliases(text: str) -> list[str]:
            is_other = any(own.required[-1] in own.aliases(text) for own in others)
            return [*first.aliases(text), *([first.required[-1]] if is_other else [])]

        words = [text for own in (first, *others) for text in own.expected_text]
        return replace(first, aliases=aliases, expected_text=words)

    def _sent_columns(self) -> list[str]:
        """The columns of a request that come back with the pool's own text in them."""
        pool = self.checkers[0].design.pool
        typed = {pool.id, *(checker.design.label.column for checker in self.checkers)}
        return [name for name in (*pool.send, *pool.media.values()) if name not in typed]


def _check_label(checker: ResultChecker, file: str | None, contents: Contents) -> Receipt:
    receipt, conventions, entries, tables = Receipt(file), checker.conventions(), [], []
    for number, block in enumerate(contents.blocks):
        place = block.place if len(contents.blocks) > 1 else ""
        try:
            layout = Layout(block, checker.design, conventions.get("unit"))
        except UnreadableTable as error:
            reason = f"The {place or 'table'} {error}"
            receipt.hold_unread(Code.UNCLEAR_COLUMN, reason, table=number)
            continue
        found = entries_of_table(layout, conventions)
        tables.append(recorded(layout, found))
        for entry in found:
            entry.table, entry.place = number, place
        entries += found
        for bad in block.bad_rows:
            receipt.hold_unread(bad.code, bad.reason, bad.line, bad.text, number)
    for note in contents.notes:
        receipt.hold_unread(Code.UNREAD_PART, note)
    return checker.check(receipt, entries, conventions, tables)


def _has_label(block: Block, design: LabelDesign) -> bool:
    columns = block.find(design.label.column, wanted_results(design))
    return any(not is_another_labels(column.name, design) for column in columns)


def misspelt_columns(frame: pd.DataFrame, labels: list[str], receipts: list[Receipt]) -> list[str]:
    """A table may lack a label on purpose, but hardly if it has a column of nearly that name."""
    columns = [str(name) for name in frame.columns if name not in labels]
    absent = [labels[one.label_number] for one in receipts if not one.verdicts and labels[1:]]
    return [
        f"The column {near!r} was not read. The label is {name!r}."
        for name in absent
        for near in get_close_matches(name, columns, 1, 0.75)
    ]
