"""Parquet files."""

from collections.abc import Callable, Iterator
from functools import partial

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from opal_lib.tables.block import Contents
from opal_lib.tables.content import Content
from opal_lib.tables.formats.frames import frame_block
from opal_lib.tables.table import POOL_LIMITS, Scan, Table, UnreadableTable, Wanted

_MOST_ROWS_IN_A_PIECE = 1 << 16


def is_parquet(data: bytes) -> bool:
    return data.startswith(b"PAR1\x15") or (data.startswith(b"PAR1") and data.endswith(b"PAR1"))


def parquet_table(data: bytes, scan: Scan) -> Table:
    """The wanted columns, each read only when it is asked for."""
    file = _opened(data, scan)
    names, count = file.schema_arrow.names, file.metadata.num_rows
    if (positions := scan.wanted.locate(names)) is None:
        raise scan.wanted.not_found([names])
    scan.count_rows(count)
    if scan.limits is not POOL_LIMITS:
        _check_repeated_text(data, [names[k] for k in positions.values()], scan)

    def values(name: str) -> pa.ChunkedArray:
        return file.read([names[positions[name]]], use_threads=False).column(0)

    return Table(list(positions), partial(_column, values), range(1, count + 1))


def parquet_pieces(content: Content, wanted: Wanted, piece_bytes: int) -> Iterator[Table]:
    """The wanted columns, a batch of rows at a time, however large the row groups are."""
    source = pa.BufferReader(content) if isinstance(content, bytes) else content()
    # Without a buffer, Arrow reads each column of a row group whole.
    file = pq.ParquetFile(source, buffer_size=1 << 20, pre_buffer=False)
    metadata, names = file.metadata, file.schema_arrow.names
    if (positions := wanted.locate(names)) is None:
        raise wanted.not_found([names])
    unpacked = sum(metadata.row_group(k).total_byte_size for k in range(metadata.num_row_groups))
    row_bytes = max(unpacked // max(metadata.num_rows, 1), 8 * len(positions), 1)
    size = min(max(piece_bytes // row_bytes, 1), _MOST_ROWS_IN_A_PIECE)
    read = list(dict.fromkeys(names[k] for k in positions.values()))

    def values(batch: pa.RecordBatch | pa.Table, name: str) -> pa.Array:
        return batch.column(batch.schema.get_all_field_indices(names[positions[name]])[0])

    batches, first = file.iter_batches(size, columns=read, use_threads=False), 1
    for batch in batches if metadata.num_rows else [file.schema_arrow.empty_table()]:
        column = partial(_column, partial(values, batch))
        yield Table(list(positions), column, range(first, first + len(batch)))
        first += len(batch)


def _column(values_of: Callable[[str], pa.ChunkedArray], name: str) -> pd.Series:
    try:
        values = values_of(name)
        if pa.types.is_nested(values.type):
            raise ValueError("it holds lists or records")
        return _series(values)
    except (pa.ArrowException, OSError, ValueError, OverflowError) as error:
        raise UnreadableTable(f"Parquet column {name!r} cannot be read: {error}") from error


def read_parquet(data: bytes, scan: Scan) -> Contents:
    file = _opened(data, scan)
    metadata, names = file.metadata, file.schema_arrow.names
    groups = [metadata.row_group(k) for k in range(metadata.num_row_groups)]
    scan.count_cells(sum(g.column(k).num_values for g in groups for k in range(g.num_columns)))
    _check_repeated_text(data, names, scan)
    columns = [_series(values) for values in file.read(use_threads=False).columns]
    frame = pd.DataFrame(dict(enumerate(columns))).set_axis(names, axis="columns")
    return Contents([frame_block(frame, scan)])


def _opened(data: bytes, scan: Scan) -> pq.ParquetFile:
    file = pq.ParquetFile(pa.BufferReader(data))
    scan.limits.check_rows(scan.rows + file.metadata.num_rows)
    groups = range(file.metadata.num_row_groups)
    scan.count_unpacked(sum(file.metadata.row_group(k).total_byte_size for k in groups))
    return file


def _series(values: pa.ChunkedArray) -> pd.Series:
    if pa.types.is_dictionary(values.type):
        values = values.cast(values.type.value_type)
    if pa.types.is_nested(values.type):
        return pd.Series(values.to_pylist(), dtype=object)
    # Whole numbers with gaps would otherwise become floats, and long ids lose digits.
    return values.to_pandas(integer_object_nulls=True)


def _check_repeated_text(data: bytes, names: list[str], scan: Scan) -> None:
    """Parquet stores a repeated text once, so its declared size can hide a huge column."""
    schema = pq.ParquetFile(pa.BufferReader(data)).schema
    leaves = [schema.column(k).path for k in range(len(schema))]
    columns = pq.ParquetFile(pa.BufferReader(data), read_dictionary=leaves).read(names).columns
    size = sum(_text_size(chunk) for column in columns for chunk in column.chunks)
    scan.count_cells(size // 4)


def _text_size(values: pa.Array) -> int:
    if pa.types.is_dictionary(values.type):
        kind = values.type.value_type
        if pa.types.is_primitive(kind):
            return 0
        return pc.sum(pc.binary_length(values.dictionary).take(values.indices)).as_py() or 0
    if pa.types.is_struct(values.type):
        return sum(map(_text_size, values.flatten()))
    return _text_size(values.values) if pa.types.is_nested(values.type) else 0
