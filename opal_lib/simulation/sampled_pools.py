"""Simulate a campaign that has `pool.max_rows`. Each trial takes its own sample of the pool.

One sample for all the trials would leave its error out of their spread, or put it in their bias.
"""

import math
from dataclasses import replace

import numpy as np

from opal_lib.campaign.start.pool_growth import NewRows
from opal_lib.campaign.start.starting import Prepared
from opal_lib.config.schema import Design
from opal_lib.core.arrays import Ints
from opal_lib.core.errors import OpalError
from opal_lib.encoders.media import embeddings_sha256
from opal_lib.estimands.pairs import MOST_KERNEL_ROWS
from opal_lib.pool.id_hashes import id_hashes, smallest
from opal_lib.pool.pool import Pool

MOST_ROWS = 1_000_000
_SAMPLES_HELD = 10


def rows_to_hold(design: Design) -> int:
    """How many rows the trials sample from. If the pool has more, these stand in for it."""
    size = int(design.pool.max_rows or 0)
    if any(estimand.kernel for estimand in design.estimand):
        return max(MOST_KERNEL_ROWS, size)
    is_encoded = design.pool.smiles or design.pool.media
    return max(min(_SAMPLES_HELD * size, MOST_ROWS) if is_encoded else MOST_ROWS, 2 * size)


def holding_design(design: Design) -> Design:
    """The design that reads those rows. Its seed is the first trial's, so it holds that sample."""
    pool = design.pool.model_copy(update={"max_rows": rows_to_hold(design)})
    return design.model_copy(update={"pool": pool, "seed": design.seed or 0})


def stand_in_note(design: Design, held: Prepared) -> str | None:
    """What the true values are of, if that is not the whole pool."""
    if held.sampled is None or (whole := held.sampled.sampled_from) is None:
        return None
    size, rows = int(design.pool.max_rows or 0), len(held.sampled.ids)
    if rows == size:
        raise OpalError(
            f"A U-statistic's true value can be computed on at most {MOST_KERNEL_ROWS:,} rows, and "
            "each trial must sample from more rows than it keeps. Lower pool.max_rows to simulate."
        )
    wider = math.ceil(100 * (math.sqrt((1 - size / whole) / (1 - size / rows)) - 1))
    return (
        f"A random {rows:,} of the pool's {whole:,} rows stand in for it. The true values are "
        f"theirs, and each trial samples {size:,} of them. A real campaign's pool interval can be "
        f"up to {wider}% wider, and the more so the more of its sample is labelled."
    )


def trial_sample(design: Design, held: Prepared, seed: int) -> tuple[Prepared, Ints]:
    """What a campaign with this seed would start from, and which of the held rows those are."""
    assert held.sampled is not None and held.pool is not None
    size, ids = int(design.pool.max_rows or 0), held.sampled.ids
    chosen = ids.iloc[smallest(id_hashes(ids, seed), size)]
    rows = np.flatnonzero(held.pool.frame[design.pool.id].isin(chosen))
    frame = held.pool.frame.iloc[rows].reset_index(drop=True)
    embedded = held.embedded and replace(held.embedded, sha256=embeddings_sha256(frame))
    whole = len(ids) if len(ids) > size else None
    return replace(
        held,
        first_rows=NewRows(frame, len(chosen)),
        pool=Pool(design, frame, [len(frame)], held.pilot, held.pool.folder, embedded),
        embedded=embedded,
        sampled=replace(held.sampled, seed=seed, ids=chosen, sampled_from=whole),
    ), rows
