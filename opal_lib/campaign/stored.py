"""A campaign that is open: its event log, and the pool that its store holds."""

from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING

from opal_lib.core.imports import check_trusted
from opal_lib.encoders.pretrained.record import Embedded
from opal_lib.events.log import EventLog
from opal_lib.events.state import State
from opal_lib.store import artifacts
from opal_lib.store.base import Store

if TYPE_CHECKING:
    from opal_lib.pool.pool import Pool


class StoredCampaign:
    """A campaign's event log with its pool. Code that needs only the log takes an `EventLog`.

    Args:
        store: Where the campaign is kept.
        folder: Where the user's own modules are looked for.
        trusted: The import paths that the user has named outside the store.
    """

    def __init__(
        self, store: Store, folder: Path | None = None, trusted: Collection[str] = ()
    ) -> None:
        self.store, self.folder, self.trusted = store, folder, trusted
        self.log = EventLog(store)
        self.loaded_pool: Pool | None = None

    @property
    def state(self) -> State:
        return self.log.state

    @property
    def pool(self) -> "Pool":
        return self.pool_at(self.state)

    @property
    def embedded(self) -> Embedded | None:
        """The pool's encoders and its image root, where they are now."""
        if self.state.embedded is None:
            return None
        from opal_lib.pool.embedding import relocated

        return relocated(self.state.embedded, self.state.design, self.folder)

    def pool_at(self, state: State) -> "Pool":
        """The pool as it was in `state`. It is loaded on first use, since that can take long."""
        if self.loaded_pool is None or len(self.loaded_pool.segments) != len(state.segments):
            from opal_lib.pool.pool import Pool, from_parquet, stacked

            check_trusted(state.design.import_paths(), self.trusted)
            self.loaded_pool = None  # so that two copies of a large pool are never held
            frames = [from_parquet(artifacts.load(self.store, s.snapshot)) for s in state.segments]
            pilot = state.started.pilot
            self.loaded_pool = Pool(
                state.design,
                stacked(frames),
                [segment.rows for segment in state.segments],
                from_parquet(artifacts.load(self.store, pilot)) if pilot else None,
                self.folder,
                self.embedded,
            )
        return self.loaded_pool
