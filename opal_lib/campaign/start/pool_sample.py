"""Start a campaign on a sample of a larger pool."""

from dataclasses import dataclass

import pandas as pd

from opal_lib.campaign.start.pool_growth import NewRows
from opal_lib.config.schema import Design
from opal_lib.core.errors import OpalError
from opal_lib.pool.columns import category_column, text_column
from opal_lib.pool.estimands import build_estimands, rows_in_scope
from opal_lib.pool.reading import pool_rows, pool_wanted
from opal_lib.pool.sample import read_sample
from opal_lib.tables.table import Table


@dataclass(frozen=True)
class Sampled:
    """How `pool.max_rows` chose a campaign's rows."""

    seed: int
    ids: pd.Series  # also of the sampled rows that are outside every compared group
    sampled_from: int | None  # the whole pool's rows, or None if all of them were kept
    source_version: str | None
    shared_with_pilot: pd.Series  # ids of the whole pool, in the sample or not


def sample_rows(
    design: Design, source: str | pd.DataFrame, seed: int, pilot: Table | None
) -> tuple[NewRows, str | None, Sampled]:
    """The sample's rows, the source's hash, and how the rows were chosen."""
    name, size = design.pool.id, int(design.pool.max_rows or 0)
    pilot_ids = pilot.column(name) if pilot and name in pilot.columns else pd.Series([], dtype=str)
    sample = read_sample(source, pool_wanted(design), size, seed, text_column(pilot_ids))
    rows = pool_rows(sample.table, design)
    version = sample.source_version if sample.sampled_from else None
    shared = _ids_in_scope(design, sample.watched)
    sampled = Sampled(seed, rows.frame[name], sample.sampled_from, version, shared)
    try:
        first = NewRows.of(design, rows.frame, rows.notes, first=True)
        if sample.sampled_from and first.frame is not None:
            build_estimands(design, first.frame, None, built_in_only=True)
    except OpalError as error:
        if not sample.sampled_from:
            raise
        # A group or a level that the pool has may be too rare to be in its sample.
        raise OpalError(
            f"{error} That is in the sample that pool.max_rows keeps: {size:,} of the pool's "
            f"{sample.sampled_from:,} rows."
        ) from None
    return first, sample.source_hash, sampled


def _ids_in_scope(design: Design, table: Table) -> pd.Series:
    ids = text_column(table.column(design.pool.id))
    if not len(ids):
        return ids
    groups = {name: category_column(table.column(name)) for name in design.group_columns()}
    return ids[rows_in_scope(design, pd.DataFrame(groups, index=ids.index))]
