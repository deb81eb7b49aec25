"""A quantile of a continuous label."""

import numpy as np
from scipy.special import ndtr

from opal_lib.core.arrays import Floats
from opal_lib.core.errors import OpalError
from opal_lib.estimands.base import Estimand, Linearization, Sample, gross_error, normal_points

_POINTS = normal_points(15)


class Quantile(Estimand):
    """A quantile of a continuous label. With every row labelled it equals `numpy.quantile`.

    The distribution function is a mean of the indicators 1{y ≤ t}, so it can be estimated without
    bias. The estimate and its interval are read from that function's inverse.

    Args:
        q: The quantile's level, such as 0.5 for the median.

    Raises:
        OpalError: If `q` is not strictly between 0 and 1.

    References:
        Woodruff (1952), "Confidence intervals for medians and other position measures", Journal of
            the American Statistical Association 47.

    Examples:
        >>> Quantile(0.5).value(np.array([1.0, 2.0, 10.0]))
        2.0
    """

    linear = False

    def __init__(self, q: float) -> None:
        if not 0 < q < 1:
            raise OpalError(f"q must lie strictly between 0 and 1, not {q}.")
        self._q = q
        self.name = f"{q:g} quantile"

    def value(self, y: Floats) -> float:
        return float(np.quantile(y, self._q))

    def sensitivities(self, y: Floats) -> Floats:
        """The derivatives by the indicators 1{y ≤ quantile}, as a quantile is not smooth in y."""
        low, high = self._window(len(y))
        return np.full(len(y), -np.ptp(np.quantile(y, [low, high])) / (high - low) / len(y))

    def influence(self, y: Floats) -> Floats:
        below = y <= self.value(y)
        return len(y) * self.sensitivities(y) * (below - below.mean())

    def _window(self, count: int) -> tuple[float, float]:
        """The levels two standard errors either side of q, between which the slope is measured."""
        half = 2 * np.sqrt(self._q * (1 - self._q) / count)
        return max(self._q - half, 0.0), min(self._q + half, 1.0)

    def policy_weights(self, forecast: Floats, variance: Floats, binary: bool) -> Floats:
        sd = np.sqrt(variance)
        points = np.resize(_POINTS, len(forecast))
        simulated_labels = forecast + sd * points
        below = ndtr((self.value(simulated_labels) - forecast) / sd)
        variance_weights = below * (1 - below) * self.sensitivities(simulated_labels) ** 2
        return 0.8 * variance_weights + 0.2 * variance_weights.mean()

    def linearize(self, sample: Sample) -> Linearization:
        n, order = len(sample.predictions), np.argsort(sample.labels, kind="stable")
        labels, jumps = sample.labels[order], 1 / sample.probabilities[order]
        # The estimated rank in the pool of each label, taken at the middle of its jump.
        ranks = np.cumsum(jumps) - (jumps - 1) / 2
        for point in _POINTS:
            slots = np.searchsorted(labels, sample.predictions + point * sample.spread)
            mass = np.bincount(slots, sample.prediction_weights, len(labels) + 1)
            ranks += np.cumsum(mass)[:-1] / len(_POINTS)
        ranks = np.sort(ranks)

        def inverse(level: float) -> float:
            return float(np.interp((n - 1) * level + 1, ranks, labels))

        value = inverse(self._q)
        low, high = self._window(len(labels))
        slope = (inverse(high) - inverse(low)) / (high - low)
        tied = slope <= 0
        slope = gross_error(sample) if tied else slope

        def endpoint(shift: float) -> float:
            level = self._q + shift / slope
            # The sample says nothing beyond its most extreme label, so extrapolate linearly.
            overshoot = level - np.clip(level, (ranks[0] - 1) / (n - 1), (ranks[-1] - 1) / (n - 1))
            end = inverse(level) + overshoot * slope
            return end if end != value else value + shift

        below = np.searchsorted(_POINTS, (value - sample.predictions) / sample.spread, "right")
        expected = below / len(_POINTS)
        return Linearization(
            value=value,
            residuals=-slope / n * ((sample.labels <= value) - expected[sample.rows]),
            influence_at_prediction=-slope / n * (expected - self._q),
            gross_residuals=np.full(n, slope / n),
            discrete=True,
            on_boundary=tied or value in (labels[0], labels[-1]),
            endpoint=endpoint,
        )
