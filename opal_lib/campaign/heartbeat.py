"""The record that deployed intake leaves in a store, to show that the campaign is being served.

Nothing that a campaign computes depends on it.
"""

from datetime import UTC, datetime, timedelta

from pydantic import AwareDatetime, BaseModel

from opal_lib.core.errors import StoreError
from opal_lib.store.base import Store
from opal_lib.store.local import LocalStore

HEARTBEAT_KEY = "artifacts/intake/heartbeat.json"
# A versioned bucket keeps every write, so there an unchanged record is renewed less often.
_PASSES_PER_WRITE_ON_S3 = 5
_START_UP = timedelta(seconds=60)


class Heartbeat(BaseModel):
    time: AwareDatetime
    expires: AwareDatetime  # with no newer record by then, intake has stopped
    deployment: str
    outcome: str
    problem: str | None = None
    due_since: AwareDatetime | None = None  # when intake first saw that the next step was due
    steps_taken: int | None = None  # at `due_since`

    @property
    def is_fresh(self) -> bool:
        return datetime.now(UTC) < self.expires


def read(store: Store) -> Heartbeat | None:
    try:
        return Heartbeat.model_validate_json(store.read(HEARTBEAT_KEY) or b"")
    except (StoreError, ValueError):
        return None


def _passes_per_write(store: Store) -> int:
    return 1 if isinstance(store, LocalStore) else _PASSES_PER_WRITE_ON_S3


def lifetime(store: Store, every: timedelta) -> timedelta:
    """How long a heartbeat stays fresh. That allows for two passes that are late or lost."""
    return (_passes_per_write(store) + 2) * every + _START_UP


def renew(store: Store, new: Heartbeat, old: Heartbeat | None, every: timedelta) -> None:
    """Write `new`, unless `old` says the same and will last for long enough."""
    times = {"time", "expires"}
    if old and old.model_dump(exclude=times) == new.model_dump(exclude=times):
        gained = abs(new.expires - old.expires)
        if new.outcome == "complete" or gained < (_passes_per_write(store) - 1) * every:
            return
    store.write(HEARTBEAT_KEY, new.model_dump_json().encode())


def expire(store: Store, deployment: str) -> None:
    """Note that `deployment` has stopped serving the campaign."""
    if (last := read(store)) and last.deployment == deployment and last.is_fresh:
        last.expires = datetime.now(UTC)
        store.write(HEARTBEAT_KEY, last.model_dump_json().encode())
