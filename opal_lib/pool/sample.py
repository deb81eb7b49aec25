"""A seeded sample of a pool's rows, read in memory that does not grow with the pool.

The sample is the rows whose ids have the smallest hashes. So it is a simple random sample, and it
depends on neither the order of the rows nor the files that hold them.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from opal_lib.core.errors import OpalError
from opal_lib.pool.columns import text_column
from opal_lib.pool.id_hashes import Hashes, id_hashes, seen_hashes
from opal_lib.pool.kept_rows import KeptRows
from opal_lib.pool.reading import check_no_row_is_flawed
from opal_lib.pool.sources import StreamedPool, combined_hash
from opal_lib.tables.table import Table, UnreadableTable, Wanted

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
        self.kept = KeptRows(most=2 * len(self._hashes) + 1)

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
    sample, watched = KeptRows(size), _RowsWithIds(watch, seed)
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
    pool, kept = StreamedPool(location, Wanted(encoding=encoding)), KeptRows(size)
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
