"""A pool's rows, and its pilot data, as the inputs of one label's model."""

from functools import cached_property

import numpy as np
import pandas as pd

from opal_lib.config.schema import LabelDesign
from opal_lib.core.arrays import Floats, Ints
from opal_lib.encoders.inputs import Inputs
from opal_lib.encoders.pretrained.record import Embedded
from opal_lib.encoders.rows import RowEncoder
from opal_lib.models.given import (
    ClassProbabilities,
    ClassVotes,
    GivenPrediction,
    LabelInfo,
    one_column,
)

_MOST_CACHED_CELLS = 10_000_000


class ModelData:
    """Encodes rows on demand, with encoders that are fitted on the first `first_rows` rows."""

    def __init__(
        self,
        design: LabelDesign,
        frame: pd.DataFrame,
        first_rows: int,
        groups: Ints,
        pilot: pd.DataFrame | None,
        pilot_groups: Ints | None,
        embedded: Embedded | None = None,
    ) -> None:
        self._design, self._frame, self._groups = design, frame, groups
        self._encoder = RowEncoder(design, frame.iloc[:first_rows], embedded)
        # Embeddings are slow to unpack in every round, so the cache allows eight times as many.
        self._media_width = sum(embedded.widths.values()) // 8 if embedded else 0
        self.pilot_inputs: Inputs | None = None
        self.pilot_labels: Floats = np.zeros(0)  # NaN where a pilot row lacks this label
        if pilot is not None and pilot_groups is not None:
            rows = -1 - np.arange(len(pilot))
            self.pilot_inputs = self._encoder.encode(pilot, rows, pilot_groups, rows)
            self.pilot_labels = pilot[design.label.column].to_numpy(float)

    @cached_property
    def label_info(self) -> LabelInfo:
        return LabelInfo(self._given(), int(self._groups.max()) + 1, self._encoder.categories)

    def _given(self) -> GivenPrediction:
        label, table, encoder = self._design.label, self._design.prediction, self._encoder
        if encoder.prediction is not None:
            return one_column(label.likelihood, encoder.prediction)
        if encoder.class_predictions is None:
            return GivenPrediction(label.likelihood)
        if isinstance(table, dict):
            return ClassProbabilities(label.likelihood, list(map(label.class_number, table)))
        return ClassVotes(label.likelihood, encoder.class_predictions)

    @cached_property
    def _all_inputs(self) -> Inputs | None:
        size, width = self._frame.shape
        if size * (width + 50 + self._media_width) > _MOST_CACHED_CELLS:
            return None
        rows = np.arange(size)
        return self._encoder.encode(self._frame, rows, self._groups, rows).with_equal_rows_marked()

    def inputs(self, rows: Ints) -> Inputs:
        if self._all_inputs is not None:
            return self._all_inputs.take(rows)
        return self._encoder.encode(self._frame.iloc[rows], rows, self._groups[rows], rows)

    @cached_property
    def example(self) -> Inputs:
        return self.inputs(np.arange(min(len(self._frame), 8)))
