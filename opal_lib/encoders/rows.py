"""Choose an encoder for each column that the model reads, and encode whole rows."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from opal_lib.config.schema import LabelDesign
from opal_lib.core.arrays import Floats, Ints
from opal_lib.encoders.base import Encoder
from opal_lib.encoders.embeddings import MediaEncoder
from opal_lib.encoders.inputs import Block, Inputs, Panel
from opal_lib.encoders.panel import PanelEncoder
from opal_lib.encoders.pretrained.record import Embedded
from opal_lib.encoders.smiles import FINGERPRINT, PREFIX, fingerprint_matrix
from opal_lib.encoders.tabular import MOST_LEVELS, CategoricalEncoder, NumericEncoder
from opal_lib.labels.categorical import class_numbers

_SUMMARY_ROWS = 100_000
# A panel's model shrinks the levels of a category toward each other, so it can use more of them.
_MOST_PANEL_LEVELS = 150


class RowEncoder:
    """Scales and levels come from the pool's first rows, and stay fixed as it grows."""

    def __init__(
        self, design: LabelDesign, frame: pd.DataFrame, embedded: Embedded | None = None
    ) -> None:
        self._media = embedded and MediaEncoder(frame, embedded.widths)
        frame = frame.iloc[:: max(1, len(frame) // _SUMMARY_ROWS)]
        self._design = design
        self._predictions = [] if design.label.categorical else design.predictions
        self._panel = None
        if len(self._predictions) > 1:
            self._panel = PanelEncoder(
                frame[self._predictions].to_numpy(float), design.label.binary
            )
        levels = _MOST_PANEL_LEVELS if self._panel else MOST_LEVELS
        self._encoders: dict[str, Encoder] = {}
        for name in design.campaign.model_columns():
            if pd.api.types.is_numeric_dtype(frame[name]):
                self._encoders[name] = NumericEncoder(frame[name])
            else:
                self._encoders[name] = CategoricalEncoder(frame[name], levels)
        for name in frame.columns:
            if name.startswith(PREFIX) and name != FINGERPRINT:
                self._encoders[name] = NumericEncoder(frame[name], flag_gaps=False)
        self.class_predictions = self._class_predictions(frame)
        column = self._prediction_column(frame)[0]
        self._prediction = None if column is None else NumericEncoder(column)
        self.prediction_scale = self._prediction.scale if self._prediction else 1.0
        self.prediction_mean = 0.5 if column is None else float(column.mean())
        self.hard_prediction = column is not None and bool(column.dropna().isin([0, 1]).all())
        self.categories = tuple(self._categories(frame.iloc[:1]))

    def _prediction_column(self, frame: pd.DataFrame) -> tuple[pd.Series | None, Panel | None]:
        """The one prediction of a binary or continuous label, and any panel that it sums up."""
        if self._panel:
            return self._panel.encode(frame[self._predictions].to_numpy(float))
        return frame[self._predictions[0]] if self._predictions else None, None

    def _categories(self, row: pd.DataFrame) -> Iterator[range]:
        """Where each categorical feature's indicators stand among the scaled features."""
        start = 0
        for name, encoder in self._encoders.items():
            end = start + len(encoder.encode(row[name]).scaled)
            if isinstance(encoder, CategoricalEncoder):
                yield range(start, end)
            start = end

    def _class_predictions(self, frame: pd.DataFrame) -> Floats | None:
        design = self._design
        if not (design.label.categorical and design.predictions):
            return None

        def votes(names: list[str]) -> list[Floats]:
            codes = (class_numbers(frame[name], design.label) for name in names)
            return [np.where(own < 0, np.nan, own) for own in codes]

        if not isinstance(design.prediction, dict):
            return np.column_stack(votes(design.predictions))
        probabilities = frame[design.predictions].to_numpy(float)
        return np.column_stack([probabilities, *votes(design.evaluated_columns)])

    def encode(self, frame: pd.DataFrame, rows: Ints, groups: Ints, identity: Ints) -> Inputs:
        encoded = [encoder.encode(frame[name]) for name, encoder in self._encoders.items()]
        features = Block.of_columns(
            len(frame),
            [column for columns in encoded for column in columns.raw],
            [column for columns in encoded for column in columns.scaled],
            [column for columns in encoded for column in columns.ranks],
        )
        prediction = Block.of_columns(len(frame), [], [], [])
        given, panel = self._prediction_column(frame)
        if self._prediction:
            scales = self._prediction.on_each_scale(given)
            prediction = Block.of_columns(len(frame), *([column] for column in scales))
        fingerprints = fingerprint_matrix(frame[FINGERPRINT]) if FINGERPRINT in frame else None
        classes = self._class_predictions(frame)
        media = self._media.encode(frame) if self._media else None
        return Inputs(
            rows, identity, groups, features, prediction, fingerprints, classes, panel, media
        )
