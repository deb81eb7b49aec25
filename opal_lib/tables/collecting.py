"""Gather the wanted cells from rows that stand under one header, or under several in turn."""

from collections.abc import Sequence

from opal_lib.tables.cells import cell_text
from opal_lib.tables.table import BadRow, Table, Wanted


class Collector:
    def __init__(self, wanted: Wanted) -> None:
        self._wanted = wanted
        self.header: Sequence[object] = ()
        self.positions: dict[str, int] = {}  # empty under a header that lacks a wanted column
        self.cells: dict[str, list[object]] = {}
        self.lines: list[int] = []
        self.bad_rows: list[BadRow] = []

    def begin(self, header: Sequence[object]) -> None:
        self.header, self.positions = header, self._wanted.locate(header) or {}
        for name in self.positions:
            self.cells.setdefault(name, [None] * len(self.lines))
        if self.positions:
            self._first_place = next(iter(self.positions.values()))
            self._first_name = header[self._first_place]

    def is_data(self, row: Sequence[object]) -> bool:
        """False for an empty row, and for a header, which the rows below are then read by.

        Tables pasted one under another need not have their columns in the same order.
        """
        if row == self.header or not any(map(cell_text, row)):
            return False
        if self._wanted.required and self._first_name in row:
            in_place = self._first_name in row[self._first_place : self._first_place + 1]
            if in_place or self._wanted.locate(row):
                self.begin(row)
                return False
        return True

    def add(self, line: int, row: Sequence[object]) -> None:
        if not self.positions:
            names = ", ".join(filter(None, map(cell_text, self.header)))[:200]
            reason = f"it is under another header, without the columns that are needed: {names}"
            return self.reject(line, ", ".join(map(cell_text, row)), reason)
        self.lines.append(line)
        for name, column in self.cells.items():
            position = self.positions.get(name, len(row))
            column.append(row[position] if position < len(row) else None)
        return None

    def reject(self, line: int, text: str, reason: str) -> None:
        self.bad_rows.append(BadRow(line, text.strip()[:200], reason))

    def table(self) -> Table:
        table = Table.of_lists(self.cells, self.lines)
        table.bad_rows = self.bad_rows
        return table
