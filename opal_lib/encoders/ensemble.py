"""Several prediction columns for one binary or continuous label. Nothing here uses a label."""

import numpy as np
import pandas as pd

from opal_lib.core.arrays import Floats
from opal_lib.encoders.inputs import Ensemble
from opal_lib.labels.likelihoods import Likelihood

_MOST_CODES = 3  # distinct values beyond a wide gap, such as -99, that can count as off the scale
_MOST_COMPONENTS = 30
_LEAST_AGREEMENT = 0.15  # as a share of the highest
_FLAGGED_GAP_SHARE = 0.01
_LEAST_RATE = 0.02  # of either value of a binary label, as guessed from a column of scores
_PRIOR_WEIGHT = 0.05  # of the overall mean, in the consensus of a row with gaps


class _ColumnScale:
    """Standardises one column, as log odds if it holds probabilities of a binary label."""

    def __init__(self, values: Floats, likelihood: Likelihood) -> None:
        known = values[np.isfinite(values)]
        known = known if len(known) else np.zeros(1)
        low, high = _usual_range(known)
        known = known[(known >= low) & (known <= high)]
        self.median = float(np.median(known))
        self._likelihood, self._doubt = likelihood, likelihood.doubt(known)
        self._is_probability = likelihood.discrete and low >= 0 and high <= 1
        # Later rows may go somewhat beyond the first ones.
        self._limits = (0.0, 1.0) if self._is_probability else (2 * low - high, 2 * high - low)
        linear = self._linear(known)
        self._mean, self._sd = linear.mean(), linear.std() if high > low else 0.0
        # What the column says of the label's level and spread, in log odds for a binary label.
        self.level, self.spread = self._mean, self._sd
        if likelihood.discrete and not self._is_probability:
            position = (self._mean - low) / (high - low) if high > low else 0.5
            rate = np.clip(position, _LEAST_RATE, 1 - _LEAST_RATE)
            self.level, self.spread = likelihood.link(rate), 1.0

    def _linear(self, values: Floats) -> Floats:
        if not self._is_probability:
            return values
        return self._likelihood.link(self._likelihood.shrunk(values, self._doubt))

    def on_scale(self, values: Floats) -> Floats:
        return np.where((values >= self._limits[0]) & (values <= self._limits[1]), values, np.nan)

    def standardized(self, values: Floats) -> Floats:
        return (self._linear(self.on_scale(values)) - self._mean) / (self._sd or np.inf)


def _usual_range(known: Floats) -> tuple[float, float]:
    """The range of a column, less a few codes that lie over twice its width beyond the rest."""
    levels = np.unique(known)
    if len(levels) < 3 or (levels[0] >= 0 and levels[-1] <= 1):
        return levels[0], levels[-1]
    quartiles = np.quantile(known, [0.25, 0.75], method="nearest")
    first, last = np.searchsorted(levels, quartiles)
    first, last = min(first, _MOST_CODES), max(last, len(levels) - 1 - _MOST_CODES)
    while first > 0 or last < len(levels) - 1:
        below = levels[first] - levels[first - 1] if first > 0 else np.inf
        above = levels[last + 1] - levels[last] if last < len(levels) - 1 else np.inf
        if last > first and min(below, above) > 2 * (levels[last] - levels[first]):
            break
        first, last = (first - 1, last) if below < above else (first, last + 1)
    return levels[first], levels[last]


class EnsembleEncoder:
    """Puts the columns on one scale, and finds their consensus and the ways they depart from it.

    It is built from the pool's first rows, and then stays fixed. A cell that is empty or off its
    column's scale is filled in from the row's consensus.
    """

    def __init__(self, values: Floats, likelihood: Likelihood) -> None:
        self._likelihood = likelihood
        self._scales = [_ColumnScale(column, likelihood) for column in values.T]
        standard = self._standardized(values)
        gaps = np.isnan(standard)
        self._flagged = np.flatnonzero(gaps.mean(axis=0) >= _FLAGGED_GAP_SHARE)
        self._weights = _agreement(standard)
        average = self._average(standard)
        self._slopes = np.nan_to_num(standard).T @ average / (~gaps.T @ average**2 + 1e-12)
        trust = np.maximum(self._weights, 0) ** 2
        self._level, self._spread = (
            np.quantile(each, 0.5, weights=trust, method="inverted_cdf")
            for each in np.array([(scale.level, scale.spread) for scale in self._scales]).T
        )
        departures = self._departures(standard, average)
        variances, directions = np.linalg.eigh(departures.T @ departures / len(values))
        leading = np.flatnonzero(variances > 1e-9)[::-1][:_MOST_COMPONENTS]
        variances = variances[leading]
        # A component that many columns share is the likelier to bear on the label.
        sizes = variances**0.25
        self._components = directions[:, leading] * sizes / np.sqrt(sizes**2 @ variances + 1e-300)

    def _standardized(self, values: Floats) -> Floats:
        pairs = zip(self._scales, values.T, strict=True)
        return np.column_stack([scale.standardized(column) for scale, column in pairs])

    def _average(self, standard: Floats) -> Floats:
        """The weighted mean of each row's filled cells, shrunk toward 0 if they weigh little."""
        present = np.isfinite(standard) @ np.abs(self._weights)
        total = (1 - _PRIOR_WEIGHT) * present + _PRIOR_WEIGHT
        return np.nan_to_num(standard) @ self._weights / total

    def _departures(self, standard: Floats, average: Floats) -> Floats:
        relative = np.abs(self._weights) / np.abs(self._weights).max()
        return np.nan_to_num(standard - average[:, None] * self._slopes) * relative

    def encode(self, values: Floats) -> tuple[pd.Series, Ensemble]:
        """The consensus, as a forecast of the label, and the columns themselves."""
        standard = self._standardized(values)
        average, gaps = self._average(standard), np.isnan(standard)
        consensus = self._level + self._spread * average
        scaled = np.where(gaps, average[:, None] * self._slopes, standard)
        kept = np.abs(self._weights) > _LEAST_AGREEMENT * np.abs(self._weights).max()
        ensemble = Ensemble(
            raw=np.where(gaps, [scale.median for scale in self._scales], values),
            scaled=scaled,
            agreeing=(scaled * self._weights)[:, kept] / np.abs(self._weights[kept]).sum(),
            components=self._departures(standard, average) @ self._components,
            gaps=gaps[:, self._flagged].astype(float),
        )
        return pd.Series(self._likelihood.family.mean(consensus)), ensemble


def _agreement(standard: Floats) -> Floats:
    """Weights whose sizes sum to one, in proportion to each column's agreement with the rest.

    They are the leading eigenvector of the correlations between different columns. So noise weighs
    next to nothing, and a column that runs against the majority has a negative weight.
    """
    size, count = standard.shape
    filled = np.nan_to_num(standard)
    correlations = filled.T @ filled / size
    varies = correlations.diagonal() > 0
    np.fill_diagonal(correlations, 0)
    strengths, vectors = np.linalg.eigh(correlations)
    weights = vectors[:, -1] * (1 if vectors[:, -1].sum() >= 0 else -1)
    # Unrelated columns reach about 2√(count / size) by chance.
    if strengths[-1] < min(3 * np.sqrt(count / size), 0.5):
        weights = varies + 1e-12
    return weights / np.abs(weights).sum()
