"""The small interface that every store has."""

import re
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Literal

from opal_lib.core.errors import StoreRefused

Permission = Literal["list", "read", "write"]
PERMISSIONS: tuple[Permission, ...] = ("list", "read", "write")
# The checks write only this object. It stays, because a worker may not delete anything.
PROBE_KEY = "artifacts/write-probe.txt"
PROBE_TEXT = b"OPAL tries to create this object again, to check that the store refuses.\n"

_UNFINISHED = (".part", ".partial", ".filepart", ".crdownload", ".tmp")
_BACKUPS = (".swp", "~", "_$folder$")
_CLUTTER = ("thumbs.db", "desktop.ini", "_success")
_HIDDEN = (".", "~$", "__MACOSX")
# A hidden name for a copy in progress, such as rsync's .results.csv.Xa81Bc or .results.csv.part.
_HIDDEN_COPY = re.compile(r"\.[^._~#].*\.[a-z]{3,7}\.([a-z0-9]{6}|part|partial|tmp)")


@dataclass(frozen=True)
class StoredFile:
    key: str
    size: int
    version: str  # changes whenever the content may have
    problem: str = ""  # why it cannot be read, and the fix, if its listing shows that already

    @property
    def _parts(self) -> list[str]:
        return [part for part in self.key.split("/") if part not in (".", "..")] or [""]

    @property
    def is_clutter(self) -> bool:
        """Lock files, dotfiles, folder markers and copies in progress."""
        name = self._parts[-1].lower()
        hidden = any(part.startswith(_HIDDEN) for part in self._parts)
        return hidden or not name or name.endswith(_UNFINISHED + _BACKUPS) or name in _CLUTTER

    @property
    def is_unfinished(self) -> bool:
        """Whether it has a name that programs give a file until they have copied all of it."""
        *folders, name = self._parts
        if any(folder.startswith(_HIDDEN) for folder in folders):
            return False
        if name.startswith(_HIDDEN):
            return bool(_HIDDEN_COPY.fullmatch(name.lower()))
        return name.lower().endswith(_UNFINISHED)


class Store(ABC):
    """Keys are paths with forward slashes. Every write is all or nothing."""

    location: str

    @abstractmethod
    def read(self, key: str) -> bytes | None:
        """The content, or None if there is none."""

    @abstractmethod
    def create(self, key: str, data: bytes) -> bool:
        """Write unless the key exists. False if it already held something else."""

    @abstractmethod
    def write(self, key: str, data: bytes) -> None: ...

    @abstractmethod
    def entries(self, prefix: str) -> list[StoredFile]:
        """Everything under the folder `prefix`, sorted by key."""

    def delivered(self, prefix: str) -> list[StoredFile]:
        """As `entries`, and also each folder or link that may hide files, with its `problem`."""
        return self.entries(prefix)

    def top_entries(self, prefix: str) -> list[StoredFile]:
        """As `entries`, without what lies in the folders under `prefix`."""
        return [e for e in self.entries(prefix) if "/" not in e.key.removeprefix(prefix)]

    def folders(self) -> list[str]:
        """The names of the folders at the top."""
        return sorted({e.key.partition("/")[0] for e in self.entries("") if "/" in e.key})

    def read_many(self, keys: list[str]) -> list[bytes | None]:
        return [self.read(key) for key in keys]

    def read_whole(self, entry: StoredFile) -> bytes | None:
        """The content of someone else's file, or None while they may still be writing it."""
        return self.read(entry.key)

    def entry(self, key: str) -> StoredFile | None:
        return next((entry for entry in self.entries(key) if entry.key == key), None)

    def read_range(self, entry: StoredFile, start: int, stop: int) -> bytes | None:
        """Part of a file's content, or None if this version of it is gone."""
        data = self.read(entry.key) if self.entry(entry.key) == entry else None
        return None if data is None else data[start:stop]

    def prepare(self, folder: str) -> None:  # noqa: B027
        """Make a folder that others will write to, where the store has real folders."""

    def check_permission(self, permission: Permission) -> None:
        """Raise `StoreError` unless this one permission is held. Only "write" writes."""
        if permission == "list":
            self.entries("ledger/")
        elif permission == "read":
            self.read("ledger/000001.json")
        else:
            self._create_probe()

    def check_conditional_writes(self) -> None:
        """Raise `StoreRefused` unless the store refuses to create an object that exists."""
        self._create_probe()
        if self.create(PROBE_KEY, b"Overwritten.\n"):
            raise StoreRefused(
                f"{self.location} let one object be created twice, so two writers could overwrite "
                "each other's ledger events. Use another store."
            )

    def _create_probe(self) -> None:
        self.create(PROBE_KEY, PROBE_TEXT)

    def address(self, key: str) -> str:
        return f"{self.location}/{key}"
