"""A pool ready for a campaign: its rows, its estimands, and its rows as model inputs."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from opal_lib.config.schema import Design
from opal_lib.core.arrays import Bools, Floats, Ints
from opal_lib.core.errors import OpalError
from opal_lib.encoders.pretrained.record import Embedded
from opal_lib.estimands.groups import rows_with_values
from opal_lib.estimands.joint import EstimandSet
from opal_lib.lab.verdicts.ids import lookalikes
from opal_lib.pool.estimands import build_estimands
from opal_lib.pool.model_data import ModelData
from opal_lib.sampling.base import SamplingDesign
from opal_lib.sampling.stretches import Stretches


class Pool:
    """Holds no label of its own rows. A row is known by its position in `frame`.

    Rows that joined together form a segment, which is sorted by id. `segments` are their sizes.
    """

    def __init__(
        self,
        design: Design,
        frame: pd.DataFrame,
        segments: Sequence[int],
        pilot: pd.DataFrame | None,
        folder: Path | None,
        embedded: Embedded | None = None,
    ) -> None:
        self.embedded = embedded
        self.frame, self.segments, self.pilot = frame, list(segments), pilot
        self._design, self.folder = design, folder
        self._model_data: dict[int, ModelData] = {}
        self._sampling: SamplingDesign | None = None

    def __getstate__(self) -> dict[str, object]:
        # Estimands can hold a user's code, which a worker must import for itself.
        return {name: value for name, value in vars(self).items() if name != "estimands"}

    def __len__(self) -> int:
        return len(self.frame)

    @cached_property
    def estimands(self) -> EstimandSet:
        return build_estimands(self._design, self.frame, self.folder)

    def ids(self, rows: Ints) -> list[str]:
        return self._ids.take(rows).to_pylist()

    @cached_property
    def _ids(self) -> pa.Array:
        ids = pa.array(self.frame[self._design.pool.id])
        return ids.combine_chunks() if isinstance(ids, pa.ChunkedArray) else ids

    @cached_property
    def has_lookalike(self) -> Bools:
        return lookalikes(self._ids)

    def sampling_design(self, seed: int) -> SamplingDesign:
        """Kept from one call to the next, since shuffling a large pool takes seconds."""
        if self._sampling is None or self._sampling.seed != seed:
            self._sampling = Stretches(self.segments, seed, self._design.policy.draw == "exact")
        return self._sampling

    def model_data(self, number: int) -> ModelData:
        """What the model of one label reads."""
        if number not in self._model_data:
            self._model_data[number] = ModelData(
                self._design.for_label(number),
                self.frame,
                self.segments[0],
                self.estimands.groups,
                self.pilot,
                None if self.pilot is None else self._pilot_groups(self.pilot),
                self.embedded,
            )
        return self._model_data[number]

    @cached_property
    def uncertainty(self) -> Floats | None:
        return self._own_uncertainty(self.frame)

    @cached_property
    def pilot_uncertainty(self) -> Floats | None:
        return self._own_uncertainty(self.pilot)

    def _own_uncertainty(self, frame: pd.DataFrame | None) -> Floats | None:
        """The user's score, in units of its mean over the pool, and kept off zero."""
        name = self._design.pool.uncertainty
        if frame is None or name not in frame:
            return None
        return np.maximum(frame[name].to_numpy(float) / (self.frame[name].mean() or 1.0), 0.01)

    def _pilot_groups(self, pilot: pd.DataFrame) -> Ints:
        """Each pilot row takes the group of a pool row with the same memberships, or -1."""
        groups = self.estimands.groups
        examples = self.frame.iloc[np.unique(groups, return_index=True)[1]]
        agrees = np.ones((len(pilot), len(examples)), dtype=bool)
        for estimand in self._design.estimand:
            values = estimand.compare if estimand.group else [1]
            for name in filter(None, (estimand.group, estimand.treatment, *estimand.groups)):
                if self._design.label_number(name) is not None:
                    continue
                if name not in pilot:
                    return np.full(len(pilot), -1, dtype=groups.dtype)
                pairs = zip(
                    *(rows_with_values(f[name], values) for f in (pilot, examples)), strict=True
                )
                for mine, theirs in pairs:
                    agrees &= mine[:, None] == theirs
        return np.where(agrees.sum(axis=1) == 1, agrees.argmax(axis=1), -1).astype(groups.dtype)


def stacked(frames: list[pd.DataFrame]) -> pd.DataFrame:
    return frames[0] if len(frames) == 1 else pd.concat(frames, ignore_index=True)


def to_parquet(frame: pd.DataFrame) -> bytes:
    sink = pa.BufferOutputStream()
    table = pa.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata()
    pq.write_table(table, sink, compression="zstd", use_dictionary=False)
    return sink.getvalue().to_pybytes()


def from_parquet(data: bytes) -> pd.DataFrame:
    text = pd.StringDtype("pyarrow")
    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        columns = {
            name: file.read([name], use_threads=False)
            .column(0)
            .to_pandas(types_mapper={pa.string(): text, pa.large_string(): text}.get)
            for name in file.schema_arrow.names
        }
    except pa.ArrowException as error:
        raise OpalError(f"The pool's snapshot cannot be read: {error}") from error
    return pd.DataFrame(columns, copy=False)


def ids_in_snapshot(data: bytes, column: str) -> pd.Index:
    return pd.Index(pq.ParquetFile(pa.BufferReader(data)).read([column]).column(0).to_pandas())
