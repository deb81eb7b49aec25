"""What an analysis returns."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Interval:
    """One estimand's estimate, with its confidence intervals.

    The population is what the pool's rows were drawn from. The pool's value is the one that
    labelling every row of the pool would give. Fields with `pool` in their name are about the
    pool's value, and the others are about the population's. With `pool.max_rows`, the pool is
    still all the rows, and not only the sample.

    Attributes:
        name: The estimand's name.
        estimate: The point estimate. A ratio and its limits are not on the log scale.
        lower: The lower limit for the population's value.
        upper: The upper limit for the population's value.
        pool_lower: The lower limit for the pool's value.
        pool_upper: The upper limit for the pool's value.
        alpha: The probability that an interval misses.
        standard_error: The standard error about the population's value.
        pool_standard_error: The standard error about the pool's value.
        p_value: The two-sided p-value for the population's value being `null`.
        pool_p_value: The two-sided p-value for the pool's value being `null`.
        null: The value that the p-values test.
        effective_sample_size: The number of labels that would be as precise if they were drawn
            uniformly and used with no model.
        labels: The number of labels used.
        log_scale: Whether the standard errors are on the log scale, as they are for a ratio.
        anytime_lower: The lower limit of the anytime-valid interval, which holds even if you look
            after every round and stop when you like.
        anytime_upper: The upper limit of that interval.
        anytime_pool_lower: As `anytime_lower`, for the pool's value.
        anytime_pool_upper: As `anytime_upper`, for the pool's value.
        simultaneous_lower: A lower limit that holds for all the estimands at once.
        simultaneous_upper: The matching upper limit.
        simultaneous_pool_lower: As `simultaneous_lower`, for the pool's value.
        simultaneous_pool_upper: As `simultaneous_upper`, for the pool's value.
        worst_case: The lowest and highest estimates that any values of the missing binary labels
            could give, or None.
        warnings: Reasons why the interval may be unreliable, in plain words.

    Examples:
        >>> from opal_lib import Mean, analyze
        >>> interval = analyze(Mean(), [0.5] * 100, [0, 1] * 50, probabilities=1.0)
        >>> print(interval)
        The mean is 0.500 (95% interval 0.401 to 0.599).
        >>> interval.pool_lower, interval.pool_upper  # every row has a label
        (0.5, 0.5)
    """

    name: str
    estimate: float
    lower: float
    upper: float
    pool_lower: float
    pool_upper: float
    alpha: float
    standard_error: float
    pool_standard_error: float
    p_value: float
    pool_p_value: float
    null: float
    effective_sample_size: float
    labels: int
    log_scale: bool
    anytime_lower: float
    anytime_upper: float
    anytime_pool_lower: float
    anytime_pool_upper: float
    simultaneous_lower: float
    simultaneous_upper: float
    simultaneous_pool_lower: float
    simultaneous_pool_upper: float
    worst_case: list[float] | None = None
    warnings: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        return (
            f"The {self.name} is {self.number(self.estimate)} "
            f"({100 * (1 - self.alpha):g}% interval {self.span(self.lower, self.upper)})."
        )

    def number(self, value: float) -> str:
        """Format `value` with as many digits as the interval's width makes meaningful."""
        width, digits = self.upper - self.lower, 3
        while digits < 12 and 0 < width * 10 ** (digits - 2) < abs(self.estimate):
            digits += 1
        if 10 ** (digits - 1) <= abs(value) < 1e9:
            return f"{value:,.0f}"
        return f"{value:#.{digits}g}"

    def span(self, lower: float, upper: float) -> str:
        """Format two limits as "lower to upper", with the digits that `number` gives."""
        return f"{self.number(lower)} to {self.number(upper)}"


@dataclass(frozen=True)
class JointResult:
    """The results for several estimands that were estimated from one sample.

    Attributes:
        intervals: One `Interval` for each estimand, in order.
        covariance: The covariance matrix of the estimates about the population's values. Ratios
            enter it on the log scale.
        pool_covariance: The same, about the pool's values.

    Examples:
        >>> from opal_lib import Mean, Quantile, analyze_jointly
        >>> result = analyze_jointly([Mean(), Quantile(0.5)], [2, 2, 8], [1, 2, 9], 1.0)
        >>> [interval.name for interval in result.intervals]
        ['mean', '0.5 quantile']
    """

    intervals: list[Interval]
    covariance: list[list[float]]
    pool_covariance: list[list[float]]

    def to_json(self) -> dict[str, Any]:
        return vars(self) | {"intervals": [vars(interval) for interval in self.intervals]}

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "JointResult":
        intervals = [Interval(**interval) for interval in fields["intervals"]]
        return cls(intervals, fields["covariance"], fields["pool_covariance"])
