"""Fill one block's columns from its rows, and reject the rows that do not fit the header."""

import re
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

from opal_lib.core.verdict_codes import Code
from opal_lib.tables.block import Block, Column
from opal_lib.tables.cells import Formula, cell_text, copies_in, looks_numeric
from opal_lib.tables.structure.headers import Header, Row, id_place, texts, wanted_places
from opal_lib.tables.table import BadRow, Reading

# The second half may go on with a unit, but a date or a time is no number's half.
_SPLIT_NUMBER = re.compile(r"\W*[0-9]+(\.[0-9]{3})*,[0-9](?![0-9.]*[-/:][0-9]).*")
_FORMULA_REASON = (
    "it has a formula that was never calculated; open the workbook in a spreadsheet and save it, "
    "or write the value itself"
)


class BlockFiller:
    def __init__(
        self, block: Block, header: Header, first: Sequence[Row], reading: Reading, delimiter: str
    ) -> None:
        self.header, self._block, self._reading, self._delimiter = header, block, reading, delimiter
        self.id_place = id_place(header.names, reading.wanted)
        self.places = wanted_places(header.names, reading.wanted)
        self._width, self._last_place = len(header.names), max(self.places, default=0)
        kept = range(self._width) if reading.every_column else self.places
        self._columns = {k: Column(header.names[k], header.subheadings[k]) for k in kept}
        # Some programs end every row but the header with delimiters.
        lengths = (len(row) for row in first if any(row) and len(row) >= self._width)
        self._usual_length = min(lengths, default=0)
        self._long_rows: dict[int, BadRow] = {}  # by index; kept only if most rows are as long

    def add(self, line: int, row: Row) -> None:
        block, length = self._block, len(row)
        if not self._delimiter:
            if not self._fits_sheet(line, row):
                return
        elif length > self._width:
            if not self._fits_though_long(line, row):
                return
        elif length <= self._last_place:
            block.short_lines.append(line)
        if self._reading.every_column:
            self._reading.count_cells(len(self._columns))
        self._reading.count_rows(1)
        block.lines.append(line)
        for k, column in self._columns.items():
            column.cells.append(row[k] if k < length else None)

    def reject(self, line: int, text: str, reason: str, code: Code = Code.BAD_ROW) -> None:
        self._reading.count_rows(1)
        self._block.bad_rows.append(BadRow(line, text.strip()[:200], reason, code))

    def remove_from(self, line: int) -> None:
        """Take back the rows from this line on, which turned out not to be items."""
        block = self._block
        count = bisect_left(block.lines, line)
        for index in range(count, len(block.lines)):
            self._long_rows.pop(index, None)
            for column in self._columns.values():
                column.cells.pop()
                column.merged.discard(index)
        self._reading.count_rows(count - len(block.lines))
        del block.lines[count:]
        block.bad_rows = [bad for bad in block.bad_rows if bad.line < line]
        block.short_lines = [short for short in block.short_lines if short < line]

    def take_before(self, line: int) -> Block:
        """Hand over the rows above this line. For delimited text, and only the wanted columns."""
        block = self._block
        count = bisect_left(block.lines, line)
        taken = replace(
            block,
            columns=[replace(one, cells=one.cells[:count]) for one in self._columns.values()],
            lines=block.lines[:count],
            bad_rows=[bad for bad in block.bad_rows if bad.line < line],
            short_lines=[short for short in block.short_lines if short < line],
        )
        del block.lines[:count]
        for column in self._columns.values():
            del column.cells[:count]
        del block.bad_rows[: len(taken.bad_rows)], block.short_lines[: len(taken.short_lines)]
        return taken

    def finish(self) -> Block:
        block = self._block
        block.columns = list(self._columns.values())
        if self._long_rows and not self._has_headerless_column():
            block.remove_rows(self._long_rows)
            block.bad_rows = sorted(
                [*block.bad_rows, *self._long_rows.values()], key=lambda bad: bad.line
            )
        block.columns = [column for k, column in self._columns.items() if self._is_real(k, column)]
        return block

    def _is_real(self, place: int, column: Column) -> bool:
        """False for padding, and for the further columns that merged cells only stretch over."""
        if column.name and place not in self.header.copies:
            return True
        return any(k not in column.merged and cell_text(c) for k, c in enumerate(column.cells))

    def _fits_sheet(self, line: int, row: Row) -> bool:
        if self._reading.wanted.required:
            for cell in (row[k] for k in self.places if k < len(row)):
                if isinstance(cell, Formula):
                    self.reject(line, cell, _FORMULA_REASON, Code.UNCALCULATED_FORMULA)
                    return False
        if self._reading.every_column:
            self._widen(row)
        for k in copies_in(row) & self._columns.keys():
            self._columns[k].merged.add(len(self._block.lines))
        return True

    def _fits_though_long(self, line: int, row: Row) -> bool:
        has_more = any(map(cell_text, row[self._width :]))
        if not has_more and len(row) <= self._usual_length:
            return True
        is_split = self._delimiter == "," and self._splits_a_number(row)
        if not has_more and not is_split:
            return True
        text = self._delimiter.join(map(str, row)).strip()[:200]
        reason = (
            f"it has {len(row)} cells under a header of {self._width}; "
            f"a cell that holds {self._delimiter!r} must be in quotes"
        )
        if is_split or not self._reading.every_column:
            self.reject(line, text, reason)
            return False
        self._long_rows[len(self._block.lines)] = BadRow(line, text, reason)
        self._widen(row)
        return True

    def _widen(self, row: Row) -> None:
        extra = range(len(self._columns), len(row))
        last = next((k for k in reversed(extra) if cell_text(row[k])), -1)
        for k in range(len(self._columns), last + 1):
            self._reading.count_cells(len(self._block.lines))
            self._columns[k] = Column("", cells=[None] * len(self._block.lines))

    def _splits_a_number(self, row: Row) -> bool:
        """Whether two cells of a row that is too long could be one, as 1,234 and 0,75 are."""
        first = int(self.id_place == 0)  # an id is no number's first half
        pairs = pairwise(row[first : self._last_place + 2])
        return any(_SPLIT_NUMBER.fullmatch(f"{whole},{part}") for whole, part in pairs)

    def _has_headerless_column(self) -> bool:
        """Whether the cells beyond the header are a column, rather than a sign of shifted rows."""
        count = len(self._block.lines)
        if 2 * len(self._long_rows) <= count + len(self._block.bad_rows):
            return False
        first, second, last = (texts(self._columns[k].cells) for k in (0, 1, self._width))
        if len(self._long_rows) < count or not all(map(str.isdigit, first)):
            return True
        # R writes each row's number first, and gives it no header.
        is_counted = first == [str(k + 1) for k in range(count)] and len(set(second)) == count
        return not (any(map(looks_numeric, last)) or (is_counted and all(map(str.isdigit, second))))
