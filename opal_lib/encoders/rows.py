"""Choose an encoder for each column that the model reads, and encode whole rows."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from opal_lib.config.schema import LabelDesign
from opal_lib.core.arrays import Floats, Ints
from opal_lib.encoders.base import Encoder
from opal_lib.encoders.ensemble import EnsembleEncoder
from opal_lib.encoders.inputs import Ensemble, Inputs, Scales
from opal_lib.encoders.media import MediaEncoder
from opal_lib.encoders.pretrained.record import Embedded
from opal_lib.encoders.smiles import FINGERPRINT, PREFIX, fingerprint_matrix
from opal_lib.encoders.tabular import MOST_LEVELS, CategoricalEncoder, NumericEncoder
from opal_lib.labels.categorical import class_numbers

_SUMMARY_ROWS = 100_000
# An ensemble's model shrinks a category's levels toward each other, so it can use more of them.
_MOST_ENSEMBLE_LEVELS = 150


class RowEncoder:
    """Scales and levels come from the pool's first rows, and stay fixed as it grows.

    Attributes:
        prediction: The first rows' one prediction column, or their ensemble's consensus.
        class_predictions: The first rows' predictions, if the label has classes.
        categories: Where each categorical feature's indicators stand among the scaled features.
    """

    def __init__(
        self, design: LabelDesign, frame: pd.DataFrame, embedded: Embedded | None = None
    ) -> None:
        self._media = embedded and MediaEncoder(frame, embedded.widths)
        frame = frame.iloc[:: max(1, len(frame) // _SUMMARY_ROWS)]
        self._design = design
        self._predictions = [] if design.label.classes else design.predictions
        self._ensemble = None
        if len(self._predictions) > 1:
            values = frame[self._predictions].to_numpy(float)
            self._ensemble = EnsembleEncoder(values, design.label.likelihood)
        levels = _MOST_ENSEMBLE_LEVELS if self._ensemble else MOST_LEVELS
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
        self.prediction = column = self._prediction_column(frame)[0]
        self._prediction = None if column is None else NumericEncoder(column)
        self.categories = tuple(self._categories(frame.iloc[:1]))

    def _prediction_column(self, frame: pd.DataFrame) -> tuple[pd.Series | None, Ensemble | None]:
        """The one prediction of a binary or continuous label, and any ensemble that it sums up."""
        if self._ensemble:
            return self._ensemble.encode(frame[self._predictions].to_numpy(float))
        return frame[self._predictions[0]] if self._predictions else None, None

    def _categories(self, row: pd.DataFrame) -> Iterator[range]:
        start = 0
        for name, encoder in self._encoders.items():
            end = start + len(encoder.encode(row[name]).scaled)
            if isinstance(encoder, CategoricalEncoder):
                yield range(start, end)
            start = end

    def _class_predictions(self, frame: pd.DataFrame) -> Floats | None:
        design = self._design
        if not (design.label.classes and design.predictions):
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
        features, none = Scales.of_columns(len(frame), encoded), Scales.of_columns(len(frame))
        given, ensemble = self._prediction_column(frame)
        prediction = self._prediction.scales(given) if self._prediction else none
        fingerprints = fingerprint_matrix(frame[FINGERPRINT]) if FINGERPRINT in frame else None
        classes = self._class_predictions(frame)
        media = self._media.encode(frame) if self._media else None
        return Inputs(
            rows, identity, groups, features, prediction, fingerprints, classes, ensemble, media
        )
