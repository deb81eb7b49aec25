"""Rows joining the pool: all at the start, or segment by segment as files arrive."""

from dataclasses import dataclass, field
from functools import cached_property

import pandas as pd

from opal_lib.campaign.stored import StoredCampaign
from opal_lib.config.schema import Design
from opal_lib.core.errors import OpalError, StoreError, listed
from opal_lib.core.parallel import Cluster, no_cluster
from opal_lib.events.state import State
from opal_lib.events.types import PoolFile, RowsAdded, Segment
from opal_lib.pool.embedding import Embedder
from opal_lib.pool.estimands import build_estimands, rows_in_scope
from opal_lib.pool.pool import from_parquet, stacked, to_parquet
from opal_lib.pool.reading import pool_rows, pool_wanted
from opal_lib.pool.sources import check_size, folder_entries
from opal_lib.store import artifacts
from opal_lib.store.base import Store, StoredFile
from opal_lib.store.locations import open_store
from opal_lib.tables.reader import read_table
from opal_lib.tables.table import POOL_LIMITS, Table


@dataclass
class NewRows:
    """Rows that are about to join the pool as one segment, sorted by id."""

    frame: pd.DataFrame | None
    arrived: int  # also counts the rows that are outside every compared group
    notes: list[str] = field(default_factory=list)
    files: dict[str, PoolFile] = field(default_factory=dict)
    lacking: str | None = None  # why the pool, with these rows, cannot answer the question yet

    @classmethod
    def of(cls, design: Design, frame: pd.DataFrame, notes: list[str], first: bool) -> "NewRows":
        inside = rows_in_scope(design, frame)
        if inside.all():
            return cls(frame, len(frame), notes)
        if first:
            build_estimands(
                design, frame, None, built_in_only=True
            )  # if a group is empty, says what the column holds
        note = f"Rows in none of the compared groups are left out: {(~inside).sum():,} of them."
        for name in dict.fromkeys(one.group for one in design.estimand if one.group):
            note += f" Their {name} is {listed(frame[name][~inside].fillna('').unique())}."
        return cls(frame[inside].reset_index(drop=True), len(frame), [*notes, note])

    def embed(self, embedder: Embedder) -> None:
        if self.frame is not None:
            rows = embedder.embed(self.frame, "pool")
            self.frame, self.notes = rows.frame, self.notes + rows.notes

    @cached_property
    def _snapshot(self) -> tuple[bytes, str]:
        data = to_parquet(self.frame)
        return data, artifacts.sha256(data)

    def saved(self, store: Store, number: int) -> Segment | None:
        """Store the rows as the pool's segment `number`."""
        if self.frame is None:
            return None
        snapshot = artifacts.save(store, f"pool-{number:03d}", "parquet", *self._snapshot)
        return Segment(snapshot, len(self.frame), self.arrived, self.lacking)


def new_entries(source: str, known: dict[str, PoolFile]) -> list[StoredFile]:
    entries = folder_entries(open_store(source))
    return [e for e in entries if e.key not in known or e.version != known[e.key].version]


def read_new_files(
    design: Design,
    source: str,
    known: dict[str, PoolFile],
    pool: pd.DataFrame | None,
    pilot: pd.DataFrame | None,
) -> NewRows:
    """The rows of the folder's new files. A file that is refused does not hold up the rest."""
    store, merger, files = open_store(source), _Merger(design, pool, pilot), {}
    for entry in new_entries(source, known):
        name, digest, refused = store.address(entry.key), None, None
        try:
            check_size(name, entry.size)
            if (data := store.read_whole(entry)) is None:
                continue
            digest = artifacts.sha256(data)
            if entry.key not in known or digest != known[entry.key].sha256:
                merger.add(read_table(data, name, pool_wanted(design), POOL_LIMITS))
            else:
                refused = known[entry.key].refused
        except StoreError:
            raise
        except OpalError as error:
            refused = str(error)
        files[entry.key] = PoolFile(entry.version, digest, refused)
    new = merger.new_rows()
    new.files = files
    return new


class _Merger:
    def __init__(self, design: Design, pool: pd.DataFrame | None, pilot: pd.DataFrame | None):
        self._design, self._pilot = design, pilot
        self._earlier = [] if pool is None else [pool]
        self._frames: list[pd.DataFrame] = []
        self._notes: list[str] = []

    def add(self, table: Table) -> None:
        design, before = self._design, self._earlier + self._frames
        rows = pool_rows(table, design, before[0] if before else self._pilot)
        frame, ids = rows.frame, rows.frame[design.pool.id]
        repeated = pd.Series(False, index=frame.index)
        for other in (*before, self._pilot):
            if other is not None and design.pool.id in other:
                repeated |= ids.isin(other[design.pool.id])
        if repeated.any():
            rows.notes.append(
                f"{table.name}: the ids {listed(ids[repeated], 3)} are already in the pool or the "
                "pilot data, so their first version stands."
            )
            frame = frame[~repeated]
        # A row that breaks the estimand would stop the campaign for good once it was in.
        if self._was_sound and len(frame) and (flaw := _flaw(design, [*before, frame])):
            raise OpalError(f"{table.name}: {flaw}")
        rows_in_scope(design, frame)
        self._frames += [frame] if len(frame) else []
        self._notes += rows.notes

    @cached_property
    def _was_sound(self) -> bool:
        return bool(self._earlier) and _flaw(self._design, self._earlier) is None

    def new_rows(self) -> NewRows:
        if not self._frames:
            return NewRows(None, 0, self._notes)
        frame = stacked(self._frames).sort_values(self._design.pool.id, ignore_index=True)
        new = NewRows.of(self._design, frame, self._notes, first=False)
        if not self._was_sound and new.frame is not None:
            new.lacking = _flaw(self._design, [*self._earlier, new.frame])
        return new


def _flaw(design: Design, frames: list[pd.DataFrame]) -> str | None:
    """Why the estimand cannot be computed on these rows, if it cannot."""
    try:
        build_estimands(design, stacked(frames), None, built_in_only=True)
    except OpalError as error:
        return str(error)
    return None


def rows_are_waiting(state: State) -> bool:
    source = state.started.source
    return bool(state.takes_rows and source and new_entries(source, state.pool_files))


def add_rows(
    campaign: StoredCampaign, frame: pd.DataFrame | None = None, cluster: Cluster = no_cluster
) -> RowsAdded | None:
    """Add `frame` to the pool, or else whatever new files the pool's folder holds."""
    store, state = campaign.store, campaign.state

    def decide() -> RowsAdded | None:
        if frame is not None and not state.takes_rows:
            raise OpalError(
                "This pool takes no more rows: it has no pool.expected_rows, or was declared "
                "complete, or the last round has been drawn."
            )
        if frame is None and not rows_are_waiting(state):
            return None
        design, started = state.design, state.started
        pool = campaign.pool.frame if state.segments else None
        pilot = from_parquet(artifacts.load(store, started.pilot)) if started.pilot else None
        if frame is None:
            new = read_new_files(design, str(started.source), state.pool_files, pool, pilot)
        else:
            merger = _Merger(design, pool, pilot)
            merger.add(Table.of_frame(frame, pool_wanted(design), "The new rows"))
            new = merger.new_rows()
        if not (new.files or new.arrived or new.notes):
            return None
        new.embed(embedder := Embedder(design, campaign.folder, state.embedded, cluster))
        segment = new.saved(store, len(state.segments) + 1)
        return RowsAdded(segment, new.files, new.notes, embedded=embedder.record(new.frame))

    return campaign.log.commit(decide)
