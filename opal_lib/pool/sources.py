"""Fetch pool and pilot tables from a file, a folder, or S3."""

import hashlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import pandas as pd

from opal_lib.core.errors import OpalError
from opal_lib.store.artifacts import sha256
from opal_lib.store.base import Store, StoredFile
from opal_lib.store.locations import open_store
from opal_lib.store.ranges import RangeFile
from opal_lib.tables.content import Content, chunks
from opal_lib.tables.reader import read_table
from opal_lib.tables.streaming import read_pieces
from opal_lib.tables.structure.headers import id_place, texts
from opal_lib.tables.structure.stacking import closing_rows, left_out_note
from opal_lib.tables.table import (
    POOL_LIMITS,
    Table,
    UnreadableTable,
    Wanted,
    joined,
    with_named_index,
)

SMALL_FILE_BYTES = 8 << 20


def is_folder(location: str) -> bool:
    return location.endswith("/") or ("://" not in location and Path(location).is_dir())


@dataclass(frozen=True)
class SourceFile:
    name: str
    store: Store
    entry: StoredFile

    def read(self) -> bytes:
        check_size(self.name, self.entry.size)
        return self.store.read(self.entry.key) or b""

    def content(self) -> Content:
        """A large file stays where it is, and is read a range at a time."""
        if self.entry.size <= SMALL_FILE_BYTES:
            return self.read()
        return partial(RangeFile, self.store, self.entry)


def check_size(name: str, size: int) -> None:
    try:
        POOL_LIMITS.check_size(size)
    except UnreadableTable as error:
        raise error.after(name) from None


def folder_entries(store: Store) -> list[StoredFile]:
    return [entry for entry in store.entries("") if entry.size and not entry.is_clutter]


def files(location: str) -> list[SourceFile]:
    """The file, or each file in the folder."""
    if is_folder(location):
        store = open_store(location)
        if not (entries := folder_entries(store)):
            raise OpalError(f"The folder {location} has no files.")
        return [SourceFile(store.address(entry.key), store, entry) for entry in entries]
    if "://" in location:
        parent, _, name = location.rpartition("/")
        store = open_store(parent)
    else:
        store, name = open_store(Path(location).parent), Path(location).name
    if (entry := store.entry(name)) is None:
        raise OpalError(
            f"{location} does not exist. Paths in a campaign file are relative to that file."
        )
    return [SourceFile(location, store, entry)]


def content_hash(content: Content) -> str:
    digest = hashlib.sha256()
    for chunk in chunks(content):
        digest.update(chunk)
    return digest.hexdigest()


def combined_hash(hashes: Iterable[str]) -> str:
    return sha256("".join(hashes).encode())


def source_hash(location: str) -> str:
    return combined_hash(content_hash(file.content()) for file in files(location))


def source_version(found: list[SourceFile]) -> str:
    """Changes whenever the files' content may have, and is known without reading them."""
    return combined_hash(f"{file.entry.size} {file.entry.version}\n" for file in found)


def read_source(source: str | pd.DataFrame, wanted: Wanted, role: str) -> tuple[Table, str | None]:
    """One table from a DataFrame, a file or a folder's files, and the files' hash."""
    if isinstance(source, pd.DataFrame):
        return _frame_table(source, wanted, f"The {role}"), None
    tables, hashes = [], []
    for file in files(source):
        hashes.append(sha256(data := file.read()))
        tables.append(read_table(data, file.name, wanted, POOL_LIMITS))
    return joined(tables, source), combined_hash(hashes)


class StreamedPool:
    """A pool's rows, a piece at a time. It can be read more than once."""

    def __init__(self, source: str | pd.DataFrame, wanted: Wanted) -> None:
        self._wanted, self._frame = wanted, None if isinstance(source, str) else source
        self._files = files(source) if isinstance(source, str) else []
        self.name = source if isinstance(source, str) else "The pool"
        self.version = source_version(self._files) if self._files else None

    def pieces(self, hashes: list[str] | None = None) -> Iterator[Table]:
        """Each is named after its file. The files' hashes are added to `hashes`, if it is given."""
        if self._frame is not None:
            yield _frame_table(self._frame, self._wanted, self.name)
        for file in self._files:
            content = file.content()
            yield from read_pieces(content, file.entry.size, file.name, self._wanted)
            if hashes is not None:
                hashes.append(content_hash(content))


def _frame_table(frame: pd.DataFrame, wanted: Wanted, name: str) -> Table:
    """A frame that was read from a spreadsheet may still have its closing row of totals."""
    frame = with_named_index(frame)
    last = frame.tail(30).to_numpy(object).tolist()
    kept = len(frame) - closing_rows(last, id_place(texts(list(frame.columns)), wanted))
    table = Table.of_frame(frame.iloc[:kept], wanted, name)
    table.notes += [left_out_note(k + 1, last[k - len(frame)]) for k in range(kept, len(frame))]
    return table
