"""A seeded sample of a pool's rows, read in memory that does not grow with the pool.

The sample is the rows whose ids have the smallest hashes. So it is a simple random sample, and it
depends on neither the order of the rows nor the files that hold them.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from opal_lib.core.arrays import Bools, Ints
from opal_lib.core.errors import OpalError
from opal_lib.pool.columns import text_column
from opal_lib.pool.id_hashes import Hashes, id_hashes, seen_hashes, smallest
from opal_lib.pool.reading import check_no_row_is_flawed
from opal_lib.pool.sources import StreamedPool, combined_hash
from opal_lib.tables.table import Table, UnreadableTable, Wanted, joined

_ROWS_IN_A_RUN = 500


@dataclass(frozen=True)
class PoolSample:
    table: Table
    sampled_from: int | None  # the pool's rows in all, or None if the table has every one
    watched: Table  # the rows with the ids that were watched for, in the sample or not
    source_hash: str | None
    source_version: str | None


class _RowsWithIds:
    """The rows with these ids, and very rarely another whose id has the same hash."""

    def __init__(self, ids: pd.Series | pd.Index, seed: int) -> None:
        self._hashes = np.unique(id_hashes(ids, seed))
        self.kept = _KeptRows(most=2 * len(self._hashes) + 1)

    def add(self, piece: Table, hashes: Hashes) -> None:
        among = np.zeros(len(hashes), bool)
        if len(self._hashes):
            rows = np.flatnonzero(hashes <= self._hashes[-1])
            among[rows] = self._hashes[self._hashes.searchsorted(hashes[rows])] == hashes[rows]
        self.kept.add(piece, hashes, among)


def read_sample(
    source: str | pd.DataFrame, wanted: Wanted, size: int, seed: int, watch: pd.Series
) -> PoolSample:
    """Every row's id is checked, so whether a pool is refused for one does not depend on the seed.

    `watch` holds ids whose rows are wanted too, such as those of pilot data.
    """
    pool, file_hashes = StreamedPool(source, wanted), list[str]()
    sample, watched = _KeptRows(size), _RowsWithIds(watch, seed)
    with seen_hashes() as seen:
        for piece, ids, hashes in _hashed(pool.pieces(file_hashes), wanted, seed):
            check_no_row_is_flawed(piece)
            for row in np.flatnonzero(ids == "")[:1]:
                raise OpalError(
                    f"{piece.place(row)} has no {wanted.id_name!r}. Every row needs an id."
                )
            seen.add(hashes)
            sample.add(piece, hashes)
            watched.add(piece, hashes)
        repeated = seen.repeated()
    if len(repeated):
        _refuse_repeated_id(pool, wanted, seed, repeated)
    return PoolSample(
        sample.table(pool.name),
        sample.rows_seen if sample.rows_seen > size else None,
        watched.kept.table(pool.name),
        combined_hash(file_hashes) if file_hashes else None,
        pool.version,
    )


def _hashed(
    pieces: Iterator[Table], wanted: Wanted, seed: int
) -> Iterator[tuple[Table, pd.Series, Hashes]]:
    for piece in pieces:
        ids = text_column(piece.column(str(wanted.id_name)))
        yield piece, ids, id_hashes(ids, seed)


def _refuse_repeated_id(pool: StreamedPool, wanted: Wanted, seed: int, repeated: Hashes) -> None:
    """Read the pool again, to name the rows. Two ids that only share a hash are no fault."""
    places: dict[str, str] = {}
    for piece, ids, hashes in _hashed(pool.pieces(), wanted, seed):
        for row in np.flatnonzero(np.isin(hashes, repeated)).tolist():
            if (name := ids.iloc[row]) in places:
                raise OpalError(
                    f"The id {name!r} is on both {places[name]} and {piece.place(row)}. "
                    "Every row needs an id of its own."
                )
            places[name] = piece.place(row)


def read_rows_with_ids(
    source: str | pd.DataFrame, wanted: Wanted, ids: pd.Series | pd.Index, seed: int
) -> Table:
    """Any seed gives the same rows, but the one that sampled them is the quickest."""
    pool, found = StreamedPool(source, wanted), _RowsWithIds(ids, seed)
    for piece, _, hashes in _hashed(pool.pieces(), wanted, seed):
        found.add(piece, hashes)
    return found.kept.table(pool.name)


def read_excerpt(location: str, size: int, encoding: str | None = None) -> tuple[Table, int]:
    """Every column of up to `size` rows from all over a pool with no known id, and its row count.

    The rows come in unbroken runs, so that related rows which stand together stay together.
    """
    pool, kept = StreamedPool(location, Wanted(encoding=encoding)), _KeptRows(size)
    unreadable = None
    for piece in pool.pieces():
        check_no_row_is_flawed(piece)
        unreadable = _unreadable_columns(piece) if unreadable is None else unreadable
        piece.columns = [name for name in piece.columns if name not in unreadable]
        runs = (kept.rows_seen + np.arange(len(piece.lines))) // _ROWS_IN_A_RUN
        kept.add(piece, pd.util.hash_array(runs))
    return kept.table(pool.name), kept.rows_seen


def _unreadable_columns(piece: Table) -> set[str]:
    """Such as a Parquet column of lists. A campaign that does not name it is not troubled by it."""
    found = set()
    for name in piece.columns:
        try:
            piece.column(name)
        except UnreadableTable:
            found.add(name)
    return found


@dataclass
class _Piece:
    """The rows that were kept from one piece of a file."""

    columns: dict[str, pd.Series]
    lines: Ints
    keys: Hashes

    def column(self, name: str) -> pd.Series:
        """A later table in a file may lack an optional column."""
        found = self.columns.get(name)
        return pd.Series([None] * len(self.lines), dtype=object) if found is None else found

    def where(self, kept: Bools) -> "_Piece":
        rows = np.flatnonzero(kept)
        columns = {name: _at(column, rows) for name, column in self.columns.items()}
        return _Piece(columns, self.lines[rows], self.keys[rows])


@dataclass
class _File:
    name: str
    decimal_hint: str | None
    subheadings: dict[str, str]
    columns: dict[str, None] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    parts: list[_Piece] = field(default_factory=list)

    def merge(self) -> _Piece:
        if len(parts := self.parts) > 1 or parts[0].columns.keys() != self.columns.keys():
            columns = {
                name: pd.concat([part.column(name) for part in parts], ignore_index=True)
                for name in self.columns
            }
            lines, keys = zip(*((part.lines, part.keys) for part in parts), strict=True)
            self.parts = [_Piece(columns, np.concatenate(lines), np.concatenate(keys))]
        return self.parts[0]

    def table(self) -> Table:
        part = self.merge()
        return Table(
            list(self.columns),
            part.column,
            part.lines,
            decimal_hint=self.decimal_hint,
            name=self.name,
            notes=self.notes,
            subheadings=self.subheadings,
        )


@dataclass
class _OfSeveralFiles(Table):
    """A row's number among the kept rows would not help to find it, so each names its own file."""

    tables: list[Table] = field(default_factory=list)

    def place(self, row: int) -> str:
        for table in self.tables:
            if row < len(table.lines):
                break
            row -= len(table.lines)
        return table.place(row)


class _KeptRows:
    """The `most` rows with the smallest keys, in the order in which they came."""

    def __init__(self, most: int) -> None:
        self._most, self._count = most, 0
        self._largest = np.uint64(np.iinfo(np.uint64).max)  # key that could still be kept
        self._files: list[_File] = []
        self.rows_seen = 0

    def add(self, piece: Table, keys: Hashes, among: Bools | None = None) -> None:
        """`keys` has one for each row. Only the rows that `among` marks may be kept."""
        if not self._files or self._files[-1].name != piece.name:
            self._files.append(_File(piece.name, piece.decimal_hint, piece.subheadings))
        file, may_stay = self._files[-1], keys <= self._largest
        file.columns |= dict.fromkeys(piece.columns)
        file.notes += piece.notes
        self.rows_seen += len(keys)
        rows = np.flatnonzero(may_stay if among is None else may_stay & among)
        rows = rows[smallest(keys[rows], self._most)]
        if len(rows) or not file.parts:
            columns = {name: _at(piece.column(name), rows) for name in piece.columns}
            lines = piece.lines
            numbers = lines.start + rows if isinstance(lines, range) else np.asarray(lines)[rows]
            file.parts.append(_Piece(columns, numbers, keys[rows]))
            self._count += len(rows)
        if self._count > 1.5 * self._most:
            self._drop_largest()

    def _drop_largest(self) -> None:
        parts = [(file, k, part) for file in self._files for k, part in enumerate(file.parts)]
        keys = np.concatenate([part.keys for _, _, part in parts])
        kept = np.zeros(len(keys), bool)
        kept[smallest(keys, self._most)] = True
        self._largest, self._count, start = keys[kept].max(), int(kept.sum()), 0
        while parts:  # each is let go as its smaller copy is made
            file, k, part = parts.pop(0)
            own, start = kept[start : start + len(part.keys)], start + len(part.keys)
            file.parts[k] = part if own.all() else part.where(own)
        for file in self._files:
            file.parts = [part for part in file.parts if len(part.keys)] or file.parts[:1]

    def table(self, name: str) -> Table:
        if self._count > self._most:
            self._drop_largest()
        tables = [file.table() for file in self._files]
        table = joined(tables, name)
        if len(tables) == 1 or self._count == self.rows_seen:
            return table
        return _OfSeveralFiles(**vars(table), tables=tables)


def _at(column: pd.Series, rows: Ints) -> pd.Series:
    return column.iloc[rows].reset_index(drop=True)
