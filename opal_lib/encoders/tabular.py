"""Encoders for numeric and categorical columns."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from opal_lib.encoders.base import EncodedColumns, Encoder
from opal_lib.encoders.inputs import Scales

MOST_LEVELS = 50
_SCORE_KNOTS = 128  # a normal score is interpolated between this many values
_GREATEST_SCORE = 5  # an outlier is pulled in to this many standard deviations
# Two rows of different levels end up about as far apart as on a standardised number.
_INDICATOR_SCALE = 1.4


class NumericEncoder(Encoder):
    """A gap is filled with the median, and with `flag_gaps` gets an indicator of its own."""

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
        grid = np.unique(np.searchsorted(scores, np.linspace(scores[0], scores[-1], _SCORE_KNOTS)))
        self._levels, self._scores = levels[grid], scores[grid]

    def scales(self, column: pd.Series) -> Scales:
        """The one column on each scale, with no indicator of gaps."""
        values = np.nan_to_num(column.to_numpy(float), nan=self._median)[:, None]
        standard = (values - self._mean) / (self.scale or 1.0)
        return Scales(values, standard, np.interp(values, self._levels, self._scores))

    def encode(self, column: pd.Series) -> EncodedColumns:
        values, standard, ranks = (own.ravel() for own in self.scales(column))
        gaps = [column.isna().to_numpy(float)] if self._flag_gaps else []
        if not self.scale:
            return EncodedColumns([values], gaps, gaps)
        standard = np.clip(standard, -_GREATEST_SCORE, _GREATEST_SCORE)
        return EncodedColumns([values], [standard, *gaps], [ranks, *gaps])


class CategoricalEncoder(Encoder):
    """An indicator for each of the commonest levels."""

    def __init__(self, column: pd.Series, most_levels: int = MOST_LEVELS) -> None:
        counts = column.fillna("").value_counts().sort_index()
        counts = counts[counts > 1].sort_values(ascending=False, kind="stable")
        self._levels = pd.Index(sorted(counts.index[:most_levels]))

    def encode(self, column: pd.Series) -> EncodedColumns:
        codes = self._levels.get_indexer(column.fillna(""))
        indicators = [(codes == code).astype(float) for code in range(len(self._levels))]
        stretched = [_INDICATOR_SCALE * indicator for indicator in indicators]
        return EncodedColumns(indicators, stretched, stretched)
