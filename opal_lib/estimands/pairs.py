"""U-statistics of order two, and Kendall's τ.

These are not linear in the label, so pseudo-outcomes do not apply. Instead, each row is replaced by
a few point masses ("atoms") on its possible labels. The masses may be negative, and their
expectation over the draw is a unit mass on the true label. The kernel's sum over pairs of atoms is
then unbiased, whatever the model. The paper's formula for τ lacks a factor 2, and so is biased.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from opal_lib.core.arrays import Floats, Ints, finite
from opal_lib.core.errors import OpalError
from opal_lib.estimands.base import Estimand, Linearization, Sample, normal_points

Kernel = Callable[[Floats, Floats, Floats, Floats], Floats]
MOST_KERNEL_ROWS = 20_000


@dataclass(frozen=True)
class _Atoms:
    rows: Ints
    labels: Floats
    masses: Floats


class _Pairwise(Estimand):
    linear = False
    size: int
    _points: Floats  # standard normal points that approximate a continuous label's distribution

    def _kernel_sums(self, atoms: _Atoms) -> Floats:
        """For each atom, Σ mass × kernel over the atoms of the other rows."""
        raise NotImplementedError

    def _projections(self, atoms: _Atoms) -> Floats:
        """For each atom, the kernel's mean over the other rows: its Hoeffding projection."""
        return self._kernel_sums(atoms) / (self.size - 1)

    def _row_projections(self, y: Floats) -> Floats:
        return self._projections(_Atoms(np.arange(len(y)), y, np.ones(len(y))))

    def value(self, y: Floats) -> float:
        return float(self._row_projections(y).mean())

    def influence(self, y: Floats) -> Floats:
        projections = self._row_projections(y)
        return 2 * (projections - projections.mean())

    def sensitivities(self, y: Floats) -> Floats:
        """For binary labels: the change in the statistic when y_i goes from 0 to 1."""
        if_zero, if_one = self._possible_projections(y, y, binary=True)[0]
        return 2 * (if_one - if_zero) / len(y)

    def _predictive(self, mean: Floats, sd: Floats, binary: bool) -> tuple[Floats, Floats]:
        """The possible labels and their probabilities, with a column for each row of the pool."""
        if binary:
            return np.outer([0.0, 1.0], np.ones(len(mean))), np.stack([1 - mean, mean])
        labels = mean + np.outer(self._points, sd)
        return labels, np.full(labels.shape, 1 / len(labels))

    def _possible_projections(
        self, mean: Floats, sd: Floats, binary: bool
    ) -> tuple[Floats, Floats]:
        """The projection of each possible label, and its probability, shaped as `_predictive`."""
        labels, label_probabilities = self._predictive(mean, sd, binary)
        rows = np.tile(np.arange(len(mean)), len(labels))
        projections = self._projections(_Atoms(rows, labels.ravel(), label_probabilities.ravel()))
        return projections.reshape(labels.shape), label_probabilities

    def policy_weights(self, forecast: Floats, variance: Floats, binary: bool) -> Floats:
        if binary:
            return super().policy_weights(forecast, variance, binary)
        weights = (2 / len(forecast)) ** 2 * np.var(
            self._possible_projections(forecast, np.sqrt(variance), binary)[0], axis=0
        )
        return 0.9 * weights + 0.1 * weights.mean()

    def linearize(self, sample: Sample) -> Linearization:
        n = len(sample.predictions)
        labels, label_probabilities = self._predictive(
            sample.predictions, sample.spread, sample.binary
        )
        atoms = _Atoms(
            rows=np.r_[np.tile(np.arange(n), len(labels)), sample.rows],
            labels=np.r_[labels.ravel(), sample.labels],
            masses=np.r_[
                (label_probabilities * sample.prediction_weights).ravel(), 1 / sample.probabilities
            ],
        )
        projections = self._projections(atoms)
        value = float(atoms.masses @ projections / n)
        possible = projections[: labels.size].reshape(labels.shape)
        expected = (possible * label_probabilities).sum(axis=0)
        return Linearization(
            value=value,
            residuals=2 / n * (projections[labels.size :] - expected[sample.rows]),
            influence_at_prediction=2 / n * (expected - value),
            gross_residuals=2 / n * np.ptp(possible, axis=0),
            discrete=sample.binary,
        )


class UStatistic(_Pairwise):
    """The mean, over all pairs of rows, of a function that you give. It takes O(n²) time.

    Args:
        kernel: A function `kernel(x1, y1, x2, y2)` that is symmetric in its two rows. It must
            broadcast: `y1` and `y2` are arrays of labels, and `x1` and `x2` have one more axis, the
            last, for the columns of `x`.
        x: The known columns that the kernel reads, for each row of the pool.

    Raises:
        OpalError: If the kernel is not symmetric, or the pool has more than 20,000 rows.

    References:
        Hoeffding (1948), "A class of statistics with asymptotically normal distribution", Annals of
            Mathematical Statistics 19.

    Examples:
        >>> def covariance(x1, y1, x2, y2):
        ...     return (x1[..., 0] - x2[..., 0]) * (y1 - y2) / 2
        >>> UStatistic(covariance, [0, 1, 2]).value(np.array([1.0, 3.0, 5.0]))
        2.0
    """

    name = "U-statistic"
    _points = normal_points(3)

    def __init__(self, kernel: Kernel, x: ArrayLike) -> None:
        columns = finite(x, "The U-statistic's columns")
        self._x = columns[:, None] if columns.ndim == 1 else columns
        self._kernel, self.size = kernel, len(columns)
        if self.size > MOST_KERNEL_ROWS:
            raise OpalError(
                f"A U-statistic visits every pair of rows, so it is limited to "
                f"{MOST_KERNEL_ROWS:,} rows; this pool has {self.size:,}. In a campaign, set "
                "pool.max_rows to work on a random sample of it."
            )
        trial_x = self._x[:20]
        trial_y = np.arange(len(trial_x)) % 2.0
        trial = self._table(trial_x, trial_y, trial_x, trial_y)
        np.fill_diagonal(trial, 0.0)
        if not np.allclose(trial, trial.T, equal_nan=True):
            raise OpalError("The kernel must be symmetric: swapping its rows changed its value.")

    def _table(self, x1: Floats, y1: Floats, x2: Floats, y2: Floats) -> Floats:
        values = self._kernel(x1[:, None], y1[:, None], x2[None], y2[None])
        return np.array(np.broadcast_to(values, (len(y1), len(y2))), dtype=float)

    def _kernel_sums(self, atoms: _Atoms) -> Floats:
        x, sums = self._x[atoms.rows], np.empty(len(atoms.rows))
        step = max(1, 100_000 // len(x))
        for start in range(0, len(x), step):
            block = slice(start, start + step)
            table = self._table(x[block], atoms.labels[block], x, atoms.labels)
            table[atoms.rows[block, None] == atoms.rows] = 0.0
            sums[block] = table @ atoms.masses
        return sums


class KendallTau(_Pairwise):
    """Kendall's τ-a between the label and a known score. A tied pair counts as zero.

    Args:
        against: The score of each row.

    Raises:
        OpalError: If a score is missing, or all the scores are equal.

    References:
        Kendall (1938), "A new measure of rank correlation", Biometrika 30.

    Examples:
        >>> round(KendallTau([1, 2, 3]).value(np.array([0.0, 1.0, 1.0])), 4)
        0.6667
    """

    name = "Kendall's tau"
    _points = normal_points(5)

    def __init__(self, against: ArrayLike) -> None:
        scores = finite(against, "The score for Kendall's tau", flat=True)
        self._ranks = np.unique(scores, return_inverse=True)[1]
        self.size = len(self._ranks)
        if not self._ranks.any():
            raise OpalError("The score for Kendall's tau is the same on every row.")

    def bounds(self, binary: bool) -> tuple[float, float]:
        return -1.0, 1.0

    def _kernel_sums(self, atoms: _Atoms) -> Floats:
        # Two atoms of the same row have the same score, so their pair already counts as zero.
        label_ranks = np.unique(atoms.labels, return_inverse=True)[1]
        return _concordance(self._ranks[atoms.rows], label_ranks, atoms.masses)


def _concordance(a: Ints, b: Ints, masses: Floats) -> Floats:
    """For each i, Σ_j mass_j sign(a_i − a_j) sign(b_i − b_j), in O(n log n).

    This is a radix sort on b, starting from the highest bit. Each pair is counted at the first bit
    where its two values of b differ. Until then the two are in the same block, and every block is
    ordered by a, so cumulative sums give the mass on either side of each element.
    """
    order = np.argsort(a, kind="stable")
    sums = np.zeros(len(a))
    for bit in reversed(range(int(b.max()).bit_length())):
        ranks, ordered = b[order], a[order]
        high = ((ranks >> bit) & 1).astype(bool)
        new_block = np.r_[True, np.diff(ranks >> (bit + 1)) != 0]
        block_start, block_end = _run_limits(new_block)
        tie_start, tie_end = _run_limits(new_block | np.r_[True, np.diff(ordered) != 0])
        for side, sign in ((high, 1), (~high, -1)):
            before = np.r_[0.0, np.cumsum(masses[order] * ~side)]
            balance = before[tie_start] - before[block_start] - before[block_end] + before[tie_end]
            sums[order] += sign * side * balance
        order = np.r_[order[~high], order[high]]
    return sums


def _run_limits(starts_run: np.ndarray) -> tuple[Ints, Ints]:
    """For each element, the start and the exclusive end of the run that it is in."""
    edges = np.r_[np.flatnonzero(starts_run), len(starts_run)]
    run = np.cumsum(starts_run) - 1
    return edges[run], edges[run + 1]
