"""How far into the ledger a follower has got. A lost bookmark only costs repeated work."""

from dataclasses import dataclass

from opal_lib.store.base import Store


@dataclass(frozen=True)
class Bookmark:
    name: str

    @property
    def _key(self) -> str:
        return f"artifacts/bookmarks/{self.name}.txt"

    def read(self, store: Store) -> int:
        noted = store.read(self._key) or b""
        return int(noted) if noted.isdigit() else 0

    def write(self, store: Store, sequence: int) -> None:
        store.write(self._key, str(sequence).encode())


RECEIPTS_WRITTEN = Bookmark("receipts")
ANNOUNCED = Bookmark("announced")  # to Prefect
RECORDED = Bookmark("recorded")  # in MLflow
