"""Parquet files."""

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from opal_lib.tables.table import RESULT_LIMITS, Limits, Table, UnreadableTable, Wanted


def read_parquet(data: bytes, wanted: Wanted, limits: Limits) -> Table:
    file = pq.ParquetFile(pa.BufferReader(data))
    names, metadata = file.schema_arrow.names, file.metadata
    if (positions := wanted.locate(names)) is None:
        raise wanted.not_found([names])
    limits.check_rows(metadata.num_rows)
    groups = range(metadata.num_row_groups)
    limits.check_unpacked(sum(metadata.row_group(k).total_byte_size for k in groups))
    if limits is RESULT_LIMITS:
        _check_repeated_text(data, [names[k] for k in positions.values()], limits)

    def column(name: str) -> pd.Series:
        try:
            values = file.read([names[positions[name]]], use_threads=False).column(0)
            if pa.types.is_dictionary(values.type):
                values = values.cast(values.type.value_type)
            if pa.types.is_nested(values.type):
                raise ValueError("it holds lists or records")
            # Whole numbers with gaps would otherwise become floats, and long ids lose digits.
            return values.to_pandas(integer_object_nulls=True)
        except (pa.ArrowException, OSError, ValueError, OverflowError) as error:
            raise UnreadableTable(f"Parquet column {name!r} cannot be read: {error}") from error

    return Table(list(positions), column, range(1, metadata.num_rows + 1))


def _check_repeated_text(data: bytes, names: list[str], limits: Limits) -> None:
    """Parquet stores a repeated text once, so its declared size can hide a huge column."""
    file = pq.ParquetFile(pa.BufferReader(data), read_dictionary=names)
    if any(pa.types.is_nested(file.schema_arrow.field(name).type) for name in names):
        raise UnreadableTable("holds lists or records where single values are expected.")
    size = 0
    for column in file.read(names).columns:
        for chunk in column.chunks if pa.types.is_dictionary(column.type) else []:
            size += pc.sum(pc.binary_length(chunk.dictionary).take(chunk.indices)).as_py() or 0
    limits.check_unpacked(size)
