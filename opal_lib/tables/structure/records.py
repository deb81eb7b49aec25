"""Gather records, which each name their own fields, into one block."""

import json
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

from opal_lib.columns.answers import names_a_suggestion
from opal_lib.columns.names import column_key
from opal_lib.core.verdict_codes import Code
from opal_lib.tables.block import Block, Column
from opal_lib.tables.cells import cell_text
from opal_lib.tables.exports.answers import fields_of
from opal_lib.tables.structure.fields import Cells, Fields, Record, plain_names
from opal_lib.tables.table import BadRow, Scan, UnreadableTable

# A record's place in the file and its content, or its raw text if that is not a record.
NumberedRecord = tuple[int, Record | Fields | BadRow | str]

_OWN, _USER, _ANSWER = range(3)  # on a shared name, the higher one wins


def block_of_records(records: Iterable[NumberedRecord], scan: Scan) -> Block:
    """One row for each record, or for each annotation in an annotation tool's export."""
    gatherer = _Gatherer(scan)
    for line, record in records:
        if isinstance(record, str):
            record = BadRow(
                line, record.strip()[:200], "it is not one JSON object", Code.NOT_A_RECORD
            )
        elif not isinstance(record, Fields | BadRow):
            record = _fields(line, record)
        if isinstance(record, BadRow):
            scan.count_rows(1)
            gatherer.block.bad_rows.append(record)
        else:
            gatherer.add(line, record)
    return gatherer.finish()


def _fields(line: int, record: Record) -> Fields | BadRow:
    try:
        return fields_of(record)
    except (TypeError, AttributeError, ValueError):
        reason = "it has the fields of an annotation tool's export, but not in that tool's layout"
        return BadRow(line, str(record)[:200], reason)


@dataclass
class _Gatherer:
    scan: Scan
    block: Block = field(default_factory=Block)
    # By kind and name. A field that is not kept has no column.
    columns: tuple[dict[str, Column | None], ...] = field(default_factory=lambda: ({}, {}, {}))

    def add(self, line: int, fields: Fields) -> None:
        answers = fields.answers
        if answers is None:
            return self._add_row(line, (fields.own, fields.user), is_export=False)
        if not self.scan.every_column and not self._wants_any(answers):
            answers = answers[:1] or [
                {}
            ]  # a pool has each item once, however often it was annotated
        for answer in answers:
            self._add_row(line, (fields.own, fields.user, answer), is_export=True)
        return None

    def _wants_any(self, answers: list[Cells]) -> bool:
        names = (name for answer in answers for name in answer)
        wanted = self.scan.wanted
        return bool(wanted.required) and any(self._column(_ANSWER, n, True) for n in names)

    def _add_row(self, line: int, kinds: tuple[Cells, ...], is_export: bool) -> None:
        self.scan.count_rows(1)
        index = len(self.block.lines)
        self.block.lines.append(line)
        for kind, cells in enumerate(kinds):
            known = self.columns[kind]
            for name, cell in cells.items():
                column = known[name] if name in known else self._column(kind, name, is_export)
                if column is not None:
                    if len(column.cells) < index:
                        self._pad(column, index)
                    column.cells.append(cell)

    def _pad(self, column: Column, length: int) -> None:
        self.scan.count_cells(length - len(column.cells))
        column.cells += [None] * (length - len(column.cells))

    def _column(self, kind: int, name: str, is_export: bool) -> Column | None:
        if name not in self.columns[kind]:
            wanted, text = self.scan.wanted, cell_text(name)
            column = Column(text, plain_names=plain_names(text))
            if is_export and kind == _OWN and names_a_suggestion(text):
                keep = column_key(text) in map(column_key, wanted.names)  # only by its full name
            else:
                keep = self.scan.every_column or not wanted.required
                keep = keep or any(
                    wanted.places(other, [text], [column.plain_names]) for other in wanted.names
                )
            self.columns[kind][name] = column if keep else None
        return self.columns[kind][name]

    def finish(self) -> Block:
        block, wanted = self.block, self.scan.wanted
        kinds = [[column for column in known.values() if column] for known in self.columns]
        for column in (column for columns in kinds for column in columns):
            self._pad(column, len(block.lines))
        kinds = [_with_one_spelling(columns) for columns in kinds]
        _settle_shared_names(kinds)
        if self.columns[_ANSWER] and self.scan.every_column:
            # A label among what the annotators were shown is not their answer.
            labels = {column_key(name) for name in wanted.required if name != wanted.id_name}
            for column in kinds[_USER]:
                column.plain_names = tuple(
                    name for name in column.plain_names if column_key(name) not in labels
                )
        block.columns = [column for columns in kinds for column in columns]
        if not any(self.columns):
            if block.bad_rows and block.bad_rows[0].code is not Code.NOT_A_RECORD:
                first = block.bad_rows[0]
                raise UnreadableTable(f"cannot be read at row {first.line}: {first.reason}.")
            if block.bad_rows:
                raise UnreadableTable(
                    "is neither whole JSON nor JSON Lines, which has one object on each line. "
                    "Save or send it again."
                )
            raise UnreadableTable("has no records, or none that has been annotated.")
        if not wanted.is_met_by(block.names, block.plain_names):
            others = [name for known in self.columns for name in known if not known[name]]
            plain = block.plain_names + [()] * len(others)
            raise wanted.not_found([block.names + others], plain)
        if wanted.id_name and wanted.id_name in wanted.required:
            _reject_rows_without(block, block.find(wanted.id_name, wanted), wanted.id_name)
        return block


def _with_one_spelling(columns: list[Column]) -> list[Column]:
    """Join the columns of a field that some records call "ID" and others "id"."""
    kept: list[Column] = []
    first: dict[str, Column] = {}
    for column in columns:
        other = first.setdefault(column_key(column.name), column)
        pairs = list(zip(other.cells, column.cells, strict=True)) if other is not column else []
        if pairs and all(a is None or b is None for a, b in pairs):
            other.cells = [b if a is None else a for a, b in pairs]
        else:
            kept.append(column)
    return kept


def _settle_shared_names(kinds: list[list[Column]]) -> None:
    """Leave each name to the one column that has the best claim to it, if there is one."""
    taken: set[str] = set()
    for columns in reversed(kinds):
        claims: dict[str, list[Column]] = defaultdict(list)
        for column in columns:
            if column_key(column.name) in taken:
                column.name = f"record.{column.name}"
            for name in (column.name, *column.plain_names):
                claims[column_key(name)].append(column)
        owners = {key: _owner(found) for key, found in claims.items() if key not in taken}
        for column in columns:
            column.plain_names = tuple(
                name for name in column.plain_names if owners.get(column_key(name)) is column
            )
        taken |= claims.keys()


def _owner(claimants: list[Column]) -> Column | None:
    """The least nested. The same id among both the fields and the metadata is no ambiguity."""
    depth = min(column.name.count(".") for column in claimants)
    first, *others = (column for column in claimants if column.name.count(".") == depth)
    return first if all(other.cells == first.cells for other in others) else None


def _reject_rows_without(block: Block, ids: list[Column], name: str) -> None:
    rows = {k for k, cell in enumerate(ids[0].cells) if cell is None}
    rows = {k for k in rows if all(column.cells[k] is None for column in ids)}
    for k in rows:
        cells = {c.name: c.cells[k] for c in block.columns[:20] if c.cells[k] is not None}
        text = json.dumps(cells, ensure_ascii=False, default=str)[:200]
        block.bad_rows.append(BadRow(block.lines[k], text, f"it has no {name!r}", Code.NO_ID))
    block.bad_rows.sort(key=lambda bad: bad.line)
    block.remove_rows(rows)
