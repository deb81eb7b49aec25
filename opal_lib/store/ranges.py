"""Read a large file of a store a range at a time, as if it were open."""

import io

from opal_lib.core.errors import StoreError
from opal_lib.store.base import Store, StoredFile

_LEAST_RANGE, _LONGEST_RANGE = 1 << 16, 1 << 23


class RangeFile(io.BufferedIOBase):
    """One version of a file. If that is replaced meanwhile, reading raises `StoreError`."""

    def __init__(self, store: Store, entry: StoredFile) -> None:
        self._store, self._entry = store, entry
        self._position, self._start, self._range = 0, 0, b""

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = (0, self._position, self._entry.size)[whence] + offset
        return self._position

    def read(self, size: int | None = -1) -> bytes:
        start, end = self._position, self._entry.size
        stop = end if size is None or size < 0 else min(start + size, end)
        if stop <= start:
            return b""
        self._position, skipped = stop, start - self._start
        held = self._range[skipped : stop - self._start] if skipped >= 0 else b""
        if len(held) == stop - start:
            return held
        # Each range is a request to S3, so they grow for as long as the reading is in order.
        in_order = 0 <= skipped <= len(self._range)
        ahead = min(2 * len(self._range), _LONGEST_RANGE) if in_order else 0
        start += len(held)
        self._fetch(start, min(max(stop, start + max(ahead, _LEAST_RANGE)), end))
        return held + self._range[: stop - start]

    def read1(self, size: int = -1) -> bytes:
        return self.read(_LEAST_RANGE if size < 0 else size)

    def _fetch(self, start: int, stop: int) -> None:
        found = self._store.read_range(self._entry, start, stop)
        if found is None or len(found) != stop - start:
            raise StoreError(
                f"{self._store.address(self._entry.key)} changed while it was being read. "
                "Run the command again once it is whole."
            )
        self._start, self._range = start, found
