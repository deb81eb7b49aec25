"""The one way in for users' tables. The format is told from the bytes, not the file's name."""

import gzip
import io

from opal_lib.tables.parquet import read_parquet
from opal_lib.tables.table import Limits, Table, UnreadableTable, Wanted
from opal_lib.tables.text import read_text
from opal_lib.tables.workbook import read_workbook

_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password",
    b"%PDF-": "a PDF",
}


def read_table(data: bytes, name: str, wanted: Wanted, limits: Limits) -> Table:
    """Read the wanted columns, or raise `UnreadableTable` with the reason."""
    try:
        limits.check_size(len(data))
        table = _by_format(_unzipped(data, limits), wanted, limits)
        limits.check_rows(len(table.lines))
    except UnreadableTable as error:
        raise UnreadableTable(f"{name} {error}") from None
    except MemoryError:
        raise
    except Exception as error:
        # Parsers of damaged archives raise nearly anything.
        raise UnreadableTable(
            f"{name} is damaged or incomplete ({type(error).__name__}: {str(error)[:120]}). "
            "Save or send it again."
        ) from error
    table.name = name
    return table


def _unzipped(data: bytes, limits: Limits) -> bytes:
    if not data.startswith(b"\x1f\x8b"):
        return data
    # Measured before it is kept, so that a bomb is refused in little memory.
    with gzip.GzipFile(fileobj=io.BytesIO(data)) as stream:
        while stream.read(1 << 22):
            limits.check_unpacked(stream.tell())
    return gzip.decompress(data)


def _by_format(data: bytes, wanted: Wanted, limits: Limits) -> Table:
    for magic, kind in _UNSUPPORTED.items():
        if data.startswith(magic):
            raise UnreadableTable(f"is {kind}. Save the table as .xlsx or CSV.")
    if data.startswith(b"PAR1\x15") or (data.startswith(b"PAR1") and data.endswith(b"PAR1")):
        return read_parquet(data, wanted, limits)
    if data.startswith(b"PK\x03\x04"):
        return read_workbook(data, wanted, limits)
    return read_text(data, wanted, limits)
