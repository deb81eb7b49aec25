"""Text files: their encoding, and which kind of table they hold."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import islice

from opal_lib.tables.block import Block, Contents
from opal_lib.tables.content import Content
from opal_lib.tables.encoding.decoding import UNKNOWN, Decoding, decoding_of
from opal_lib.tables.formats.delimited import delimited_pieces, read_delimited
from opal_lib.tables.formats.json_files import is_json, read_json
from opal_lib.tables.formats.molecules import is_sdf, is_smi, read_sdf, read_smi
from opal_lib.tables.table import (
    HEADER_SEARCH_ROWS,
    MissingColumns,
    NotATable,
    Scan,
    UnreadableTable,
)

_LONGEST_LINE = 1_000_000
_LINES_PER_MOLECULE = 200  # the limit on rows counts an SDF's molecules, not its lines


def read_text(data: bytes, scan: Scan) -> Contents:
    decoding = decoding_of(data, scan.wanted)
    with _header_doubts(decoding):
        return _flagged(_by_kind(data, decoding, scan), decoding, scan)


def text_pieces(data: Content, scan: Scan, characters: int) -> Iterator[Contents]:
    """Delimited text, about so many characters at a time. Other kinds of text give no piece."""
    decoding = decoding_of(data, scan.wanted)
    start = _start(data, decoding)
    if is_json(start):
        return
    lines = partial(_lines, data, decoding, start)
    head = list(islice(lines(), HEADER_SEARCH_ROWS))
    if is_sdf(head) or is_smi(head):
        return
    size = max(characters * (start.count("\n") + 1) // (len(start) + 1), 1)
    with _header_doubts(decoding):
        for contents in delimited_pieces(lines, scan, size):
            yield _flagged(contents, decoding, scan)


@contextmanager
def _header_doubts(decoding: Decoding) -> Iterator[None]:
    try:
        yield
    except MissingColumns as error:
        if decoding.doubt and any(UNKNOWN in name for name in error.header):
            raise MissingColumns(f"has a header that cannot be read: {decoding.doubt}") from None
        raise


def _flagged(contents: Contents, decoding: Decoding, scan: Scan) -> Contents:
    for block in contents.blocks if decoding.doubt else []:
        _flag_uncertain_text(block, decoding, scan)
    return contents


def _start(data: Content, decoding: Decoding) -> str:
    return decoding.hide_doubts(decoding.open(data).read(2 * _LONGEST_LINE))


def _by_kind(data: bytes, decoding: Decoding, scan: Scan) -> Contents:
    def lines(most: int = scan.limits.rows + HEADER_SEARCH_ROWS) -> Iterator[str]:
        for number, line in enumerate(_lines(data, decoding, start), start=1):
            if number > most:
                scan.limits.check_rows(number)
            yield line

    start = _start(data, decoding)
    if is_json(start):
        return read_json(
            start, lambda: decoding.hide_doubts(decoding.open(data).read()), lines, scan
        )
    head = list(islice(lines(), HEADER_SEARCH_ROWS))
    if is_sdf(head):
        return read_sdf(lines(_LINES_PER_MOLECULE * scan.limits.rows), scan)
    if is_smi(head):
        try:
            return read_smi(lines(), scan)
        except MissingColumns as error:
            with suppress(MissingColumns):
                return read_delimited(lines, scan)
            raise error
    return read_delimited(lines, scan)


def _lines(data: Content, decoding: Decoding, start: str) -> Iterator[str]:
    is_fenced = start.startswith("```")  # copied from Markdown
    stream = decoding.open(data)
    while line := stream.readline(_LONGEST_LINE):
        if "\0" in line:
            raise NotATable("is not a table in a format that can be read: it is not text.")
        if len(line) >= _LONGEST_LINE:
            raise UnreadableTable(f"has a line over the limit of {_LONGEST_LINE:,} characters.")
        line = line.rstrip("\x1a")  # the end-of-file mark of DOS
        if is_fenced and line.startswith("```"):
            line = "\n"
        yield line if line.isascii() else decoding.hide_doubts(line)


def _flag_uncertain_text(block: Block, decoding: Decoding, scan: Scan) -> None:
    """Flag the columns with text that could not be decoded, and refuse if one is needed."""
    wanted = scan.wanted
    needed = wanted.required if scan.every_column else wanted.names
    # In results, a stray byte spoils only its own cell, which then matches no id and no label.
    needed = () if scan.every_column and decoding.has_strays else needed
    used = [column for name in needed for column in block.find(name, wanted)]
    for column in block.columns:
        rows = (
            k for k, cell in enumerate(column.cells) if isinstance(cell, str) and UNKNOWN in cell
        )
        row = next(rows, None)
        column.uncertain_text = row is not None or UNKNOWN in column.name + column.subheading
        if column.uncertain_text and any(column is other for other in used):
            where = "in the header" if row is None else f"on row {block.lines[row]}"
            raise UnreadableTable(
                f"has text that cannot be read {where}, column {column.name!r}: {decoding.doubt}"
            )
