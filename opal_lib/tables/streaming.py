"""Read a table of any size a piece at a time. Its rows read as they do from a whole file."""

import gzip
from collections.abc import Iterator

from opal_lib.tables.block import table_of
from opal_lib.tables.content import Content, first_bytes, opened
from opal_lib.tables.formats.parquet import is_parquet, parquet_pieces
from opal_lib.tables.formats.text import text_pieces
from opal_lib.tables.reader import as_unreadable, is_text, read_table
from opal_lib.tables.table import POOL_LIMITS, Scan, Table, UnreadableTable, Wanted

# Text takes about ten times its size in memory, once it is split into cells.
PARQUET_PIECE_BYTES, TEXT_PIECE_CHARACTERS = 32 << 20, 4 << 20


def read_pieces(content: Content, size: int, name: str, wanted: Wanted) -> Iterator[Table]:
    """Parquet and delimited text are streamed. Any other format is one piece, within the limits."""
    is_streamed = False
    try:
        with as_unreadable():
            for piece in _streamed(content, size, wanted):
                piece.name, is_streamed = name, True
                yield piece
        if is_streamed:
            return
        POOL_LIMITS.check_size(size)
    except UnreadableTable as error:
        raise error.after(name) from None
    yield read_table(opened(content).read(), name, wanted, POOL_LIMITS)


def _streamed(content: Content, size: int, wanted: Wanted) -> Iterator[Table]:
    file = opened(content)
    head = file.read(8)
    file.seek(max(size - 4, 0))
    if head.startswith(b"PAR1") and is_parquet(head + file.read()):
        yield from parquet_pieces(content, wanted, PARQUET_PIECE_BYTES)
        return
    text = _gunzipping(content) if head.startswith(b"\x1f\x8b") else content
    if is_text(first_bytes(text, 8)):
        scan = Scan(wanted, POOL_LIMITS, every_column=False)
        for contents in text_pieces(text, scan, TEXT_PIECE_CHARACTERS):
            yield table_of(contents, wanted)


def _gunzipping(content: Content) -> Content:
    return lambda: gzip.GzipFile(fileobj=opened(content), mode="rb")
