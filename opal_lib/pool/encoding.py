"""Turn a pool's columns into the numbers that models read. No label is involved."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from opal_lib.arrays import Floats, Ints
from opal_lib.design.schema import Design
from opal_lib.models.base import Inputs
from opal_lib.pool.chemistry import FINGERPRINT, PREFIX, fingerprint_matrix

_SUMMARY_ROWS = 100_000
_MOST_LEVELS = 50
# (raw, scaled, ranks): lists of columns
Encoded = tuple[list[Floats], list[Floats], list[Floats]]


class _Numeric:
    def __init__(self, column: pd.Series, flag_gaps: bool = True) -> None:
        values = column.to_numpy(float)
        known = values[np.isfinite(values)]
        self._flag_gaps = flag_gaps and 0 < len(known) < len(values)
        known = known if len(known) else np.zeros(1)
        self._median, self._mean = np.median(known), known.mean()
        levels, counts = np.unique(known, return_counts=True)
        self.scale = float(known.std()) if len(levels) > 1 else 0.0
        scores = ndtri((np.cumsum(counts) - counts / 2) / len(known))
        scores -= scores @ counts / len(known)
        grid = np.unique(np.searchsorted(scores, np.linspace(scores[0], scores[-1], 128)))
        self._levels, self._scores = levels[grid], scores[grid]

    def three_ways(self, column: pd.Series) -> tuple[Floats, Floats, Floats]:
        values = np.nan_to_num(column.to_numpy(float), nan=self._median)
        standard = (values - self._mean) / (self.scale or 1.0)
        return values, standard, np.interp(values, self._levels, self._scores)

    def encode(self, column: pd.Series) -> Encoded:
        values, standard, ranks = self.three_ways(column)
        gaps = [column.isna().to_numpy(float)] if self._flag_gaps else []
        if not self.scale:
            return [values], gaps, gaps
        return [values], [np.clip(standard, -5, 5), *gaps], [ranks, *gaps]


class _Categorical:
    def __init__(self, column: pd.Series) -> None:
        counts = column.fillna("").value_counts().sort_index()
        counts = counts[counts > 1].sort_values(ascending=False, kind="stable")
        self._levels = pd.Index(sorted(counts.index[:_MOST_LEVELS]))

    def encode(self, column: pd.Series) -> Encoded:
        codes = self._levels.get_indexer(column.fillna(""))
        indicators = [(codes == code).astype(float) for code in range(len(self._levels))]
        # Two rows of different levels end up about as far apart as on a standardised number.
        stretched = [1.4 * indicator for indicator in indicators]
        return indicators, stretched, stretched


class Encoder:
    """Scales and levels come from the pool's first rows, and stay fixed as it grows."""

    def __init__(self, design: Design, frame: pd.DataFrame) -> None:
        frame = frame.iloc[:: max(1, len(frame) // _SUMMARY_ROWS)]
        self._columns: dict[str, _Numeric | _Categorical] = {}
        for name in design.model_columns():
            numeric = pd.api.types.is_numeric_dtype(frame[name])
            self._columns[name] = (_Numeric if numeric else _Categorical)(frame[name])
        for name in frame.columns:
            if name.startswith(PREFIX) and name != FINGERPRINT:
                self._columns[name] = _Numeric(frame[name], flag_gaps=False)
        self._prediction_name = name = design.pool.prediction or ""
        self._prediction = _Numeric(frame[name]) if name else None
        self.prediction_scale = self._prediction.scale if self._prediction else 1.0
        self.prediction_mean = float(frame[name].mean()) if name else 0.5
        self.hard_prediction = bool(name and frame[name].dropna().isin([0, 1]).all())

    def encode(self, frame: pd.DataFrame, rows: Ints, groups: Ints, identity: Ints) -> Inputs:
        encoded = [coder.encode(frame[name]) for name, coder in self._columns.items()]
        raw, scaled, ranks = (
            _matrix([column for parts in encoded for column in parts[way]], len(frame))
            for way in range(3)
        )
        prediction = (
            self._prediction.three_ways(frame[self._prediction_name]) if self._prediction else ()
        )
        fingerprints = fingerprint_matrix(frame[FINGERPRINT]) if FINGERPRINT in frame else None
        return Inputs(
            rows,
            identity,
            groups,
            raw,
            scaled,
            ranks,
            _matrix(list(prediction), len(frame)),
            fingerprints,
        )


def _matrix(columns: list[Floats], rows: int) -> Floats:
    return np.column_stack(columns) if columns else np.zeros((rows, 0))
