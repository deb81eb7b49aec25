"""A pool whose labels are all known, so that each estimand's true value is known too.

With `pool.max_rows`, each trial takes its own sample of the pool. One sample for all the trials
would leave its error out of their spread, or put it in their bias.
"""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from opal_lib.campaign.start.pool_growth import NewRows
from opal_lib.campaign.start.starting import Prepared, check_budget, prepare
from opal_lib.config.loading import resolve
from opal_lib.config.schema import Design
from opal_lib.core.arrays import Floats, Ints
from opal_lib.core.errors import OpalError
from opal_lib.core.parallel import Cluster, no_cluster
from opal_lib.encoders.media import embeddings_sha256
from opal_lib.estimands.joint import EstimandSet
from opal_lib.estimands.pairs import MOST_KERNEL_ROWS
from opal_lib.pool.estimands import build_estimands
from opal_lib.pool.id_hashes import id_hashes, smallest
from opal_lib.pool.pool import Pool
from opal_lib.simulation.answer_key import SampledIds, SimulatedLab

MOST_ROWS = 1_000_000
_SAMPLES_HELD = 10


@dataclass(frozen=True)
class Truth:
    name: str
    value: float  # on the log scale for a ratio
    variance: float  # of the estimate, were every row labelled
    log_scale: bool
    rows: int
    alpha: float  # of the intervals that are judged against it

    @property
    def natural(self) -> float:
        return float(np.exp(self.value)) if self.log_scale else self.value


@dataclass(frozen=True)
class Study:
    design: Design
    folder: Path | None
    prepared: Prepared
    cells: list[np.ndarray]  # for each label, what the lab would say of each row of the pool
    labels: list[Floats]
    stand_in: str | None = None  # a note for the user, if these rows are only part of the pool

    @classmethod
    def load(
        cls,
        design: Design,
        folder: Path | None = None,
        pool: pd.DataFrame | None = None,
        pilot: pd.DataFrame | None = None,
        cluster: Cluster = no_cluster,
    ) -> "Study":
        reading = _holding_design(design) if design.pool.max_rows else design
        prepared = prepare(reading, folder, pool, pilot, cluster=cluster)
        check_budget(design, prepared.first_rows)
        if prepared.pool is None:
            raise OpalError("The pool has no rows yet, so there is nothing to simulate.")
        source = resolve(str(design.pool.path), folder) if pool is None else pool
        sampled, stand_in = prepared.sampled, _stand_in_note(design, prepared)
        only = SampledIds(sampled.ids, sampled.seed) if sampled else None
        keys = SimulatedLab(design, source, only).keys
        found = [(key, key.places(prepared.pool.frame[design.pool.id])) for key in keys]
        cells = [np.array(key.cells, object)[places] for key, places in found]
        labels = [key.values[places] for key, places in found]
        if prepared.first_rows.arrived <= (design.pool.max_rows or 0):
            prepared.sampled = None  # every trial has all the rows
        return cls(design, folder, prepared, cells, labels, stand_in)

    def for_seed(self, seed: int) -> "Study":
        """The rows that a trial works on. With `pool.max_rows`, they are the seed's own sample."""
        if self.prepared.sampled is None:
            return self
        prepared, rows = _trial_sample(self.design, self.prepared, seed)
        cells, labels = ([own[rows] for own in each] for each in (self.cells, self.labels))
        return replace(self, prepared=prepared, cells=cells, labels=labels)

    def notes(self) -> list[str]:
        notes = self.prepared.first_rows.notes + self.prepared.notes
        notes += filter(None, [self.stand_in])
        for label, values in zip(self.design.labels, self.labels, strict=True):
            if unlabelled := int(np.isnan(values).sum()):
                notes.append(
                    f"{unlabelled:,} rows have no usable label in {label.column!r}. They are "
                    "played as failed assays, and the true value is that of the other rows."
                )
        return notes

    def truths(self) -> list[Truth]:
        """Each estimand's true value, over the rows that have the labels that it reads."""
        pool = self.prepared.pool
        assert pool is not None
        truths, on_rows = [], dict[tuple[int, ...], EstimandSet]()
        for number, selection in enumerate(pool.estimands.selections):
            known = selection.usable(self.labels)
            if selection.labels not in on_rows:
                on_rows[selection.labels] = (
                    pool.estimands
                    if known.all()
                    else build_estimands(self.design, pool.frame[known], self.folder)
                )
            estimand = on_rows[selection.labels].members[number]
            y = selection.outcomes(self.labels, known)
            variance = float(np.sum(estimand.influence(y) ** 2)) / len(y) ** 2
            value, alpha = float(estimand.value(y)), self.design.alpha
            truths.append(Truth(estimand.name, value, variance, estimand.log_scale, len(y), alpha))
        return truths


def _rows_to_hold(design: Design) -> int:
    """How many rows the trials sample from. If the pool has more, these stand in for it."""
    size = int(design.pool.max_rows or 0)
    if any(estimand.kernel for estimand in design.estimand):
        return max(MOST_KERNEL_ROWS, size)
    is_encoded = design.pool.smiles or design.pool.media
    return max(min(_SAMPLES_HELD * size, MOST_ROWS) if is_encoded else MOST_ROWS, 2 * size)


def _holding_design(design: Design) -> Design:
    """A design that loads the rows to hold. Its seed makes them include the first trial's."""
    pool = design.pool.model_copy(update={"max_rows": _rows_to_hold(design)})
    return design.model_copy(update={"pool": pool, "seed": design.seed or 0})


def _stand_in_note(design: Design, held: Prepared) -> str | None:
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


def _trial_sample(design: Design, held: Prepared, seed: int) -> tuple[Prepared, Ints]:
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
