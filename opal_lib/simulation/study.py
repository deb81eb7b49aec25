"""A pool whose labels are all known, and so whose true answers are."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from opal_lib.campaign.start.starting import Prepared, check_budget, prepare
from opal_lib.config.loading import resolve
from opal_lib.config.schema import Design
from opal_lib.core.arrays import Floats
from opal_lib.core.errors import OpalError
from opal_lib.core.parallel import Cluster, no_cluster
from opal_lib.estimands.joint import EstimandSet
from opal_lib.pool.estimands import build_estimands
from opal_lib.simulation.answer_key import SampledIds, SimulatedLab
from opal_lib.simulation.sampled_pools import holding_design, stand_in_note, trial_sample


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
    stand_in: str | None = None  # says so, if these rows are only part of the pool

    @classmethod
    def load(
        cls,
        design: Design,
        folder: Path | None = None,
        pool: pd.DataFrame | None = None,
        pilot: pd.DataFrame | None = None,
        cluster: Cluster = no_cluster,
    ) -> "Study":
        reading = holding_design(design) if design.pool.max_rows else design
        prepared = prepare(reading, folder, pool, pilot, cluster=cluster)
        check_budget(design, prepared.first_rows)
        if prepared.pool is None:
            raise OpalError("The pool has no rows yet, so there is nothing to simulate.")
        source = resolve(str(design.pool.path), folder) if pool is None else pool
        sampled, stand_in = prepared.sampled, stand_in_note(design, prepared)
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
        prepared, rows = trial_sample(self.design, self.prepared, seed)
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
