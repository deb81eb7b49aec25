"""A store in memory."""

from opal_lib.store.base import Store, StoredFile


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

    def entries(self, prefix: str) -> list[StoredFile]:
        found = sorted(item for item in self._objects.items() if item[0].startswith(prefix))
        return [StoredFile(key, len(data), str(hash(data))) for key, data in found]
