"""A pool's rows, and its pilot data, as the inputs of one label's model."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from opal_lib.config.schema import LabelDesign
from opal_lib.core.arrays import Floats, Ints
from opal_lib.encoders.inputs import Inputs
from opal_lib.encoders.pretrained.record import Embedded
from opal_lib.encoders.rows import RowEncoder
from opal_lib.models.classes.given import ClassPrediction, ClassProbabilities, ClassVotes
from opal_lib.models.linear import LabelInfo

_MOST_CACHED_CELLS = 10_000_000


class ModelData:
    """`design` is that label's own. The encoders are fitted on the first `first_rows` rows."""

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
        # An embedding's numbers count for little, as they are slow to unpack in every round.
        self._media_width = sum(embedded.widths.values()) // 8 if embedded else 0
        self.pilot_inputs: Inputs | None = None
        self.pilot_labels: Floats = np.zeros(0)  # NaN where a pilot row lacks this label
        if pilot is not None and pilot_groups is not None:
            rows = -1 - np.arange(len(pilot))
            self.pilot_inputs = self._encoder.encode(pilot, rows, pilot_groups, rows)
            self.pilot_labels = pilot[design.label.column].to_numpy(float)

    @cached_property
    def label_info(self) -> LabelInfo:
        encoder, groups = self._encoder, int(self._groups.max()) + 1
        if self._design.label.categorical:
            return LabelInfo(False, groups, classes=self._classes())
        binary = self._design.label.binary
        hard = binary and encoder.hard_prediction
        scale, mean = encoder.prediction_scale, encoder.prediction_mean
        return LabelInfo(binary, groups, hard, scale, mean, categories=encoder.categories)

    def _classes(self) -> ClassPrediction:
        label, table = self._design.label, self._design.prediction
        count, columns = len(label.classes), self._encoder.class_predictions
        if columns is None:
            return ClassPrediction(count)
        if isinstance(table, dict):
            return ClassProbabilities(count, [label.class_number(name) for name in table])
        return ClassVotes(count, columns)

    @cached_property
    def _all_inputs(self) -> Inputs | None:
        size, width = self._frame.shape
        if size * (width + 50 + self._media_width) > _MOST_CACHED_CELLS:
            return None
        rows = np.arange(size)
        inputs = self._encoder.encode(self._frame, rows, self._groups, rows)
        if inputs.fingerprints is not None or inputs.media is not None:
            return inputs
        features = inputs.features
        columns = [inputs.groups, features.raw, features.scaled, *inputs.prediction]
        columns += inputs.panel or []
        if inputs.class_predictions is not None:
            columns.append(np.nan_to_num(inputs.class_predictions, nan=-1.0))
        values = np.column_stack(columns)
        identity = np.unique(values, axis=0, return_inverse=True)[1].ravel()
        # NumPy sorts short integers in linear time.
        return replace(inputs, identity=identity.astype(np.min_scalar_type(-size)))

    def inputs(self, rows: Ints) -> Inputs:
        if self._all_inputs is not None:
            return self._all_inputs.take(rows)
        return self._encoder.encode(self._frame.iloc[rows], rows, self._groups[rows], rows)

    @cached_property
    def example(self) -> Inputs:
        return self.inputs(np.arange(min(len(self._frame), 8)))
