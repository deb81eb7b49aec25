"""The one way in for users' tables. The format is told from the bytes, not the file's name."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import pandas as pd

from opal_lib.core.errors import OpalError, StoreError
from opal_lib.tables.block import Block, Contents, table_of
from opal_lib.tables.formats.archives import gunzipped, measured_zip, members
from opal_lib.tables.formats.frames import frame_block
from opal_lib.tables.formats.ods import read_ods
from opal_lib.tables.formats.parquet import is_parquet, parquet_table, read_parquet
from opal_lib.tables.formats.text import read_text
from opal_lib.tables.formats.xls import read_xls
from opal_lib.tables.formats.xlsx import read_xlsx
from opal_lib.tables.table import (
    POOL_LIMITS,
    Limits,
    NotATable,
    OverLimit,
    Scan,
    Table,
    UnreadableTable,
    Wanted,
    joined,
)

_T = TypeVar("_T")
_Reader = Callable[[bytes, Scan], Contents]
_DEEPEST_ARCHIVE = 4


def read_table(data: bytes, name: str, wanted: Wanted, limits: Limits) -> Table:
    """Read the wanted columns, or raise `UnreadableTable` with the reason."""
    scan = Scan(wanted, limits, every_column=False)

    def read(part: bytes, reader: _Reader) -> Table:
        if reader is read_parquet:
            return parquet_table(part, scan)
        return table_of(reader(part, scan), wanted)

    found = _Parts(scan, read).of(data, name)
    for place, table in found.parts:
        table.name = f"{name}, {place}" if place else name
    tables = [table for _, table in found.parts]
    if not wanted.required:  # the table, and not a cover note
        largest = max(tables, key=lambda table: len(table.lines) * len(table.columns))
        tables = [table for table in tables if table.columns == largest.columns]
    table = joined(tables, name)
    table.notes += found.notes
    return table


def read_blocks(data: bytes, name: str, wanted: Wanted, limits: Limits) -> Contents:
    """Read every column under each header that has the required ones.

    Raises `UnreadableTable` with the reason if there is no such header.
    """
    scan = Scan(wanted, limits, every_column=True)
    found = _Parts(scan, lambda part, reader: reader(part, scan)).of(data, name)
    whole = Contents([], found.notes)
    for place, contents in found.parts:
        for block in contents.blocks:
            block.place = ", ".join(filter(None, (place, block.place)))
        whole.blocks += contents.blocks
        whole.notes += [f"{place}: {note}" if place else note for note in contents.notes]
    return whole


def block_of_frame(frame: pd.DataFrame, wanted: Wanted, name: str) -> Block:
    try:
        return frame_block(frame, Scan(wanted, POOL_LIMITS, every_column=True))
    except UnreadableTable as error:
        raise OpalError(f"{name} {error}") from None


@dataclass
class _Parts(Generic[_T]):
    """What `read` makes of a file, or of each table in an archive, with its place there."""

    scan: Scan
    read: Callable[[bytes, _Reader], _T]
    parts: list[tuple[str, _T]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def of(self, data: bytes, name: str) -> "_Parts[_T]":
        try:
            self.scan.limits.check_size(len(data))
            self._add(data, "", 0)
            if not self.parts:
                raise UnreadableTable(
                    " ".join(["is a zip archive with no table that can be read.", *self.notes[:3]])
                )
        except UnreadableTable as error:
            raise error.after(name) from None
        return self

    def _add(self, data: bytes, place: str, depth: int) -> None:
        with as_unreadable():
            if data.startswith(b"\x1f\x8b"):
                data = gunzipped(data, self.scan)
            if not data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
                return self.parts.append((place, self.read(data, _reader_for(data))))
            archive = measured_zip(data, self.scan)
            if reader := _workbook_reader(archive.namelist()):
                return self.parts.append((place, self.read(data, reader)))
            if depth == _DEEPEST_ARCHIVE:
                raise OverLimit(f"has archives nested more than {depth} deep. Unpack it first.")
            for name, member in members(archive):
                inner = f"{place}/{name}" if place else name
                try:
                    self._add(member, inner, depth + 1)
                except OverLimit:
                    raise
                except UnreadableTable as error:
                    # Results can be sent again, but a pool must be whole from the start.
                    if not (self.scan.every_column or isinstance(error, NotATable)):
                        raise UnreadableTable(f"holds {name!r}, which {error}") from None
                    self.notes.append(f"The archive's file {inner!r} was not read: it {error}")
        return None


@contextmanager
def as_unreadable() -> Iterator[None]:
    try:
        yield
    except (UnreadableTable, StoreError, MemoryError):
        raise
    except Exception as error:
        # Parsers of damaged archives raise nearly anything.
        raise UnreadableTable(
            f"is damaged or incomplete ({type(error).__name__}: {str(error)[:120]}). "
            "Save or send it again."
        ) from error


def is_text(head: bytes) -> bool:
    """Whether a file that begins so can only be text."""
    return not head.startswith((b"\x1f\x8b", b"PK\x03\x04", b"PK\x05\x06", b"PAR1")) and (
        _reader_for(head) is read_text
    )


def _reader_for(data: bytes) -> _Reader:
    if data.startswith(b"%PDF-"):
        raise NotATable("is a PDF. Save the table as .xlsx or CSV.")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        return read_xls
    return read_parquet if is_parquet(data) else read_text


def _workbook_reader(names: list[str]) -> _Reader | None:
    if "xl/workbook.xml" in names:
        return read_xlsx
    if "mimetype" in names and ("content.xml" in names or "encrypted-package" in names):
        return read_ods
    if "[Content_Types].xml" in names:
        raise NotATable(
            "is an Office file, but not an .xlsx workbook. Save the table as .xlsx or CSV."
        )
    return None
