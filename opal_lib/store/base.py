"""The small interface that every store has."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path

from opal_lib.errors import OpalError

_UNFINISHED = (".part", ".partial", ".filepart", ".crdownload", ".tmp", ".swp", "~", "_$folder$")
_CLUTTER = ("thumbs.db", "desktop.ini", "_success")


@dataclass(frozen=True)
class Entry:
    key: str
    size: int
    version: str  # changes whenever the content may have

    @property
    def is_clutter(self) -> bool:
        """Lock files, dotfiles, folder markers and downloads in progress."""
        parts = [part for part in self.key.split("/") if part not in (".", "..")]
        name = parts[-1].lower() if parts else ""
        hidden = any(part.startswith((".", "~$", "__MACOSX")) for part in parts)
        return hidden or not name or name.endswith(_UNFINISHED) or name in _CLUTTER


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
    def entries(self, prefix: str) -> list[Entry]:
        """Everything under the folder `prefix`, sorted by key."""

    def folders(self) -> list[str]:
        """The names of the folders at the top."""
        return sorted({e.key.partition("/")[0] for e in self.entries("") if "/" in e.key})

    def read_many(self, keys: list[str]) -> list[bytes | None]:
        return [self.read(key) for key in keys]

    def read_whole(self, entry: Entry) -> bytes | None:
        """The content of someone else's file, or None while they may still be writing it."""
        return self.read(entry.key)

    def prepare(self, folder: str) -> None:  # noqa: B027
        """Make a folder that others will write to, where the store has real folders."""

    def address(self, key: str) -> str:
        return f"{self.location}/{key}"


class MemoryStore(Store):
    """For notebooks and simulated trials."""

    location = "memory:"

    def __init__(self) -> None:
        self._objects: dict[str, bytes] = {}

    def read(self, key: str) -> bytes | None:
        return self._objects.get(key)

    def create(self, key: str, data: bytes) -> bool:
        return self._objects.setdefault(key, data) == data

    def write(self, key: str, data: bytes) -> None:
        self._objects[key] = data

    def entries(self, prefix: str) -> list[Entry]:
        found = sorted(item for item in self._objects.items() if item[0].startswith(prefix))
        return [Entry(key, len(data), str(hash(data))) for key, data in found]


def open_store(location: str | Path | Store | None) -> Store:
    if location is None or isinstance(location, Store):
        return location or MemoryStore()
    text = str(location)
    if text.startswith("s3://"):
        from opal_lib.store.s3 import S3Store

        return S3Store(text)
    if "://" in text:
        raise OpalError(f"{text} is neither a folder nor an s3://bucket/prefix address.")
    from opal_lib.store.local import LocalStore

    return LocalStore(Path(text))


def expand_locations(pattern: str) -> list[str]:
    """The store itself, or for `root/*`, every campaign's store directly under the root."""
    if not pattern.endswith("/*"):
        return [open_store(pattern).location]
    root = open_store(pattern.removesuffix("/*"))
    return [
        root.address(name) for name in root.folders() if root.read(f"{name}/ledger/000001.json")
    ]
