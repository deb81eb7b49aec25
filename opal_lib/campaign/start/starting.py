"""Read and check a campaign's inputs, and record its first event."""

import platform
import secrets
from dataclasses import dataclass, field
from functools import cache, cached_property
from importlib import metadata
from pathlib import Path

import pandas as pd

from opal_lib.campaign.start.pool_growth import NewRows, read_new_files
from opal_lib.campaign.start.pool_sample import Sampled, sample_rows
from opal_lib.campaign.stored import StoredCampaign
from opal_lib.config.changes import written_keys
from opal_lib.config.loading import resolve
from opal_lib.config.schema import Design
from opal_lib.core.errors import OpalError, listed
from opal_lib.core.parallel import Cluster, no_cluster
from opal_lib.encoders.pretrained.record import Embedded
from opal_lib.events.types import Started
from opal_lib.inference.clusters import check_clusters
from opal_lib.inference.interval_method import todays_method
from opal_lib.lab.request.lines import Control, rows_on_whole_plates
from opal_lib.models.factory import build_forecaster
from opal_lib.models.weights import Weights
from opal_lib.pool.controls import read_controls
from opal_lib.pool.embedding import Embedder
from opal_lib.pool.estimands import build_estimands
from opal_lib.pool.leaks import leak_notes
from opal_lib.pool.pool import Pool, to_parquet
from opal_lib.pool.reading import pilot_rows, pilot_wanted, pool_rows, pool_wanted
from opal_lib.pool.sources import is_folder, read_source
from opal_lib.store import artifacts
from opal_lib.store.memory import MemoryStore
from opal_lib.tables.table import Table

_RECORDED_PACKAGES = (
    *("opal-labeling", "numpy", "scipy", "pandas", "pyarrow", "scikit-learn", "cvxpy"),
    *("clarabel", "torch", "rdkit", "transformers", "prefect", "mlflow"),
)


@cache
def versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for package in _RECORDED_PACKAGES:
        try:
            found[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            continue
    return found


@dataclass
class Prepared:
    """Everything that a campaign starts from. Many simulated trials can share one."""

    first_rows: NewRows
    pool: Pool | None  # None until a growing pool's first rows come
    pilot: pd.DataFrame | None
    weights: bytes | None
    source: str | None  # the folder that a growing pool is read from
    source_hash: str | None
    notes: list[str] = field(default_factory=list)
    embedded: Embedded | None = None
    sampled: Sampled | None = None  # with `pool.max_rows`
    controls: list[Control] = field(default_factory=list)

    @cached_property
    def pilot_snapshot(self) -> bytes | None:
        return None if self.pilot is None else to_parquet(self.pilot)

    def warm(self) -> None:
        """Compute what is cached, before copies go to workers."""
        self.first_rows.saved(MemoryStore(), 1)
        _ = self.pilot_snapshot, self.pool and self.pool.has_lookalike


def prepare(
    design: Design,
    folder: Path | None,
    pool: pd.DataFrame | None = None,
    pilot: pd.DataFrame | None = None,
    allow_overlap: bool = False,
    cluster: Cluster = no_cluster,
) -> Prepared:
    """Refuses an impossible request here, before any label is bought."""
    controls = read_controls(design, folder)
    source = resolve(design.pool.path, folder) if pool is None and design.pool.path else None
    pilot_source = resolve(design.pilot.path, folder) if design.pilot.path else None
    given = pilot_source if pilot is None else pilot
    pilot_table = None if given is None else read_source(given, pilot_wanted(design), "pilot")[0]
    first, source_hash, sampled = _first_rows(design, source if pool is None else pool, pilot_table)
    notes, pilot_frame = [], None
    if pilot_table is not None:
        rows = pilot_rows(pilot_table, design, first.frame)
        pilot_frame, notes = rows.frame, rows.notes
    elif design.pilot.density_ratio:
        raise OpalError("pilot.density_ratio needs pilot data. Give pilot.path.")
    weights = None
    if design.model.weights:
        from opal_lib.models.torch_model import read_weights

        weights = read_weights(resolve(design.model.weights, folder))
    if first.frame is not None and not allow_overlap:
        pool_ids = sampled.shared_with_pilot if sampled else first.frame[design.pool.id]
        _check_pilot_is_outside(design, pool_ids, pilot_frame)
    if first.frame is not None and design.pool.media:
        build_estimands(design, first.frame, folder)  # so that no mistake waits for the encoding
    check_budget(design, first)
    first.embed(embedder := Embedder(design, folder, None, cluster))
    if pilot_frame is not None:
        rows = embedder.embed(pilot_frame, "pilot data")
        pilot_frame, notes = rows.frame, notes + rows.notes
    ready, embedded = None, embedder.record(first.frame)
    if first.frame is not None:
        ready = Pool(design, first.frame, [len(first.frame)], pilot_frame, folder, embedded)
        for number, own in enumerate(design.each_label()):
            data = ready.model_data(number)
            build_forecaster(
                own, data.label_info, data.example, 0, Weights(weights), folder, embedded=embedded
            )
        if ready.estimands.clusters is not None and not design.pool.expected_rows:
            check_clusters(ready.estimands.clusters)
    notes = notes + leak_notes(design, source if pool is None else pool)
    watched = source if design.pool.expected_rows else None
    return Prepared(
        first, ready, pilot_frame, weights, watched, source_hash, notes, embedded, sampled, controls
    )


def _first_rows(
    design: Design, source: str | pd.DataFrame | None, pilot: Table | None
) -> tuple[NewRows, str | None, Sampled | None]:
    growing = design.pool.expected_rows is not None
    if source is None:
        if growing:
            return NewRows(None, 0), None, None
        raise OpalError("Give the pool, as a DataFrame or by pool.path.")
    if growing and isinstance(source, str):
        if not is_folder(source) and "://" not in source:
            raise OpalError(
                f"pool.expected_rows is for a pool that grows, but {source} is not a folder. "
                "Create it, or name one in pool.path."
            )
        first = read_new_files(design, source, {}, None, None)
        for record in first.files.values():
            if record.refused:
                raise OpalError(record.refused)
        return first, None, None
    if design.pool.max_rows:
        _check_budget_fits_sample(design)  # before a large pool is read
        return sample_rows(design, source, _seed(design), pilot)
    table, source_hash = read_source(source, pool_wanted(design), "pool")
    rows = pool_rows(table, design)
    del table
    return NewRows.of(design, rows.frame, rows.notes, first=True), source_hash, None


def _seed(design: Design) -> int:
    return secrets.randbelow(2**31) if design.seed is None else design.seed


def _check_budget_fits_sample(design: Design) -> None:
    if design.budget > (design.pool.max_rows or design.budget):
        raise OpalError(
            f"budget = {design.budget:,} is more than pool.max_rows = {design.pool.max_rows:,}, "
            "and only sampled rows are labelled. Lower the budget, or raise pool.max_rows."
        )


def check_budget(design: Design, first: NewRows) -> None:
    _check_budget_fits_sample(design)
    size = max(first.arrived, design.pool.expected_rows or 0)
    if design.budget > size:
        raise OpalError(
            f"budget = {design.budget:,} is more than the pool's {size:,} rows. "
            f"Lower it to {size:,} or less."
        )


def _check_pilot_is_outside(
    design: Design, pool_ids: pd.Series, pilot: pd.DataFrame | None
) -> None:
    if pilot is None or design.pool.id not in pilot:
        return
    ids = pilot[design.pool.id]
    if len(shared := ids[ids.isin(pool_ids)]):
        raise OpalError(
            f"The pilot data and the pool share the ids {listed(shared)}. A row's label may not "
            "reach its own prediction, so take those rows out of one of the two."
        )


def _plate_notes(design: Design, controls: int) -> list[str]:
    if not (lab := design.lab).plate or design.mode == "batch":
        return []
    size, notes = rows_on_whole_plates(design.round_size, lab, controls), []
    if size != design.round_size and size < design.budget:
        notes.append(f"A round has {size:,} new rows, so that its request fills whole plates.")
    if ((last := design.budget % size) + lab.repeats) % (lab.plate - controls) and last:
        notes.append(
            f"The last plate will not be full. A budget of {design.budget - last + size:,} "
            "would fill it."
        )
    return notes


def start(campaign: StoredCampaign, design: Design, prepared: Prepared) -> None:
    """Does nothing if another runner has started the campaign meanwhile."""
    store, first, sampled = campaign.store, prepared.first_rows, prepared.sampled

    def save(stem: str, suffix: str, data: bytes | None) -> artifacts.Artifact | None:
        return None if data is None else artifacts.save(store, stem, suffix, data)

    def decide() -> Started | None:
        if campaign.log.started:
            return None
        return Started(
            segment=first.saved(store, 1),
            files=first.files,
            notes=first.notes + prepared.notes + _plate_notes(design, len(prepared.controls)),
            controls=prepared.controls,
            embedded=prepared.embedded,
            design=design.settings(),
            written=written_keys(design),
            seed=sampled.seed if sampled else _seed(design),
            source=prepared.source,
            source_hash=prepared.source_hash,
            pilot=save("pilot", "parquet", prepared.pilot_snapshot),
            weights=save("initial-weights", "safetensors", prepared.weights),
            versions=versions(),
            interval_method=todays_method(design.interval),
            sampled_from=sampled.sampled_from if sampled else None,
            source_version=sampled.source_version if sampled else None,
        )

    if campaign.log.commit(decide):
        campaign.loaded_pool = prepared.pool
