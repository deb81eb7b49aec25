"""A store in a local folder."""

import errno
import os
import signal
import stat
import sys
import time
import uuid
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from opal_lib.core.errors import StoreError, StoreRefused, UnreadableObject
from opal_lib.store.base import Store, StoredFile

# A file must have been left alone for this many seconds before it counts as whole.
SETTLE_SECONDS = 2.0
# What this process has itself just written, all at once, needs no time to settle.
_known_whole: deque[tuple[Path, str]] = deque(maxlen=100)
# A file system keeps these for itself, and lets no user in.
_SYSTEM_FOLDERS = ("lost+found", "System Volume Information", "$RECYCLE.BIN")
_FORBIDDEN = (
    "cannot be opened ({}). Give the user that runs OPAL permission to read it, or take it away."
)
_BROKEN_LINK = "is a link that cannot be followed ({}). Restore what it points to, or delete it."
_LINKED_FOLDER = "is a link to a folder, which is not followed. Put the files there in its place."


class LocalStore(Store):
    def __init__(self, root: Path) -> None:
        self._root = root.expanduser().resolve()
        self.location = str(self._root)

    def _path(self, key: str) -> Path:
        if key.startswith("/") or ".." in key.split("/"):
            raise StoreRefused(f"{key!r} points outside the store {self.location}.")
        return self._root / key

    @contextmanager
    def _explained(
        self, verb: str, key: str, refusal: type[StoreRefused] = StoreRefused
    ) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            cannot = f"Cannot {verb} {self.address(key)}: {error.strerror or error}."
            if isinstance(error, PermissionError) or error.errno == errno.EROFS:
                raise refusal(
                    f"{cannot} Give the user that runs OPAL permission to {verb} it."
                ) from error
            raise StoreError(
                f"{cannot} Nothing is lost; put that right and run the command again."
            ) from error

    def read(self, key: str) -> bytes | None:
        with self._explained("read", key):
            try:
                return self._path(key).read_bytes()
            except FileNotFoundError:
                return None

    @contextmanager
    def _staged(self, key: str, data: bytes) -> Iterator[tuple[Path, Path]]:
        """A hidden, flushed copy of `data`, and the path that it is to take."""
        path = self._path(key)
        staged = path.with_name(f".{uuid.uuid4().hex}.tmp")
        with self._explained("write", key):
            path.parent.mkdir(parents=True, exist_ok=True)
            try:
                with staged.open("wb") as file:
                    file.write(data)
                    file.flush()
                    os.fsync(file.fileno())
                yield staged, path
                _flush_folder(path.parent)
            finally:
                staged.unlink(missing_ok=True)

    def create(self, key: str, data: bytes) -> bool:
        with self._staged(key, data) as (staged, path):
            try:
                os.link(staged, path)
            except FileExistsError:
                return path.read_bytes() == data
            except OSError as error:
                if error.errno not in (errno.EPERM, errno.ENOTSUP, errno.ENOSYS):
                    raise
                raise StoreRefused(
                    f"The file system of {self.location} has no hard links, which keep two writers "
                    "from overwriting each other's ledger events. Put the store on another one."
                ) from error
        return True

    def write(self, key: str, data: bytes) -> None:
        with self._staged(key, data) as (staged, path):
            os.replace(staged, path)
            _known_whole.append((path, _version(path.stat())))

    def prepare(self, folder: str) -> None:
        with self._explained("create", folder):
            self._path(folder).mkdir(parents=True, exist_ok=True)

    def folders(self) -> list[str]:
        with self._explained("list", ""):
            return sorted(path.name for path in self._root.iterdir() if path.is_dir())

    def entries(self, prefix: str) -> list[StoredFile]:
        return [entry for entry in self._walk(prefix) if not entry.problem]

    def delivered(self, prefix: str) -> list[StoredFile]:
        return self._walk(prefix)

    def _walk(self, prefix: str) -> list[StoredFile]:
        found, top = [], self._path(prefix)

        def note(path: str, problem: str) -> None:
            key = Path(path).relative_to(self._root).as_posix()
            found.append(StoredFile(key, 0, "out of reach", f"{self.address(key)} {problem}"))

        def note_error(error: OSError) -> None:
            path = Path(error.filename)
            if path == top:
                if isinstance(error, PermissionError):  # a forbidden folder must not look empty
                    with self._explained("list", prefix):
                        raise error
            elif os.path.islink(path):
                note(error.filename, _BROKEN_LINK.format(error.strerror))
            elif not (isinstance(error, FileNotFoundError) or path.name in _SYSTEM_FOLDERS):
                note(error.filename, _FORBIDDEN.format(error.strerror))

        for folder, folders, names in os.walk(top, onerror=note_error):
            start = Path(folder).relative_to(self._root).as_posix() + "/"
            for link in filter(os.path.islink, (os.path.join(folder, name) for name in folders)):
                if not Path(link).resolve().is_relative_to(top.resolve()):
                    note(link, _LINKED_FOLDER)
            for name in names:
                try:
                    status = os.stat(os.path.join(folder, name))
                except OSError as error:
                    note_error(error)
                    continue
                if stat.S_ISREG(status.st_mode):
                    key = start.removeprefix("./") + name
                    found.append(StoredFile(key, status.st_size, _version(status)))
        return sorted(found, key=lambda entry: entry.key)

    def entry(self, key: str) -> StoredFile | None:
        with self._explained("read", key):
            status = path.stat() if (path := self._path(key)).is_file() else None
        return status and StoredFile(key, status.st_size, _version(status))

    def read_range(self, entry: StoredFile, start: int, stop: int) -> bytes | None:
        with self._explained("read", entry.key):
            try:
                with self._path(entry.key).open("rb") as file:
                    file.seek(start)
                    data = file.read(stop - start)
                    return data if _version(os.fstat(file.fileno())) == entry.version else None
            except FileNotFoundError:
                return None

    def read_whole(self, entry: StoredFile) -> bytes | None:
        path = self._path(entry.key)
        with self._explained("read", entry.key, UnreadableObject):
            try:
                status = path.stat()
                age = time.time() - max(status.st_mtime, status.st_ctime)
                if (path, entry.version) not in _known_whole.copy():
                    time.sleep(min(max(SETTLE_SECONDS - age, 0), SETTLE_SECONDS))
                if _open_for_writing(path):
                    return None
                data = path.read_bytes()
                return data if _version(path.stat()) == entry.version else None
            except FileNotFoundError:
                return None


def _version(status: os.stat_result) -> str:
    # The change time catches a replacement that keeps the size and the modification time.
    return f"{status.st_size}-{status.st_mtime_ns}-{status.st_ctime_ns}"


def _flush_folder(folder: Path) -> None:
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _open_for_writing(path: Path) -> bool:
    """Whether a stalled copy still holds the file. Linux refuses a read lease if one does."""
    if sys.platform != "linux":
        return False
    import fcntl

    with path.open("rb") as file:
        try:
            # A broken lease is signalled; the default signal would end this process.
            fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)
            fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        except OSError:
            # Also refused for another user's file, and on network file systems, so look.
            return _has_writer(path)
    return False


def _has_writer(path: Path) -> bool:
    """Search the processes that we may see for a descriptor open for writing on `path`."""
    target = str(path.resolve())
    for process in filter(str.isdigit, os.listdir("/proc")):
        try:
            for descriptor in os.scandir(f"/proc/{process}/fd"):
                writable = descriptor.stat(follow_symlinks=False).st_mode & stat.S_IWUSR
                if writable and os.readlink(descriptor.path) == target:
                    return True
        except OSError:
            continue
    return False
