"""The method of an interval: its name, and every constant that was chosen for it.

A campaign records its method when it starts, and keeps it. So a constant here may change without
altering a stored campaign or its audit. A change to the arithmetic itself needs a new name, and
the old arithmetic then moves to `earlier/`.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class IntervalMethod:
    """No field has a default, so a stored method never takes a later release's value.

    Attributes:
        name: The design's key `interval`.
        unseen_error_share: With discrete residuals, each group's variance gains at least this
            share of what one gross error would add.
        fewest_for_spread: With fewer labels of a continuous label, it gains all of that.
        unrepresented_ratio: A row is unrepresented if its gross residual is over this many times
            the largest among its group's labelled rows.
        least_full_share: The least variance with every row labelled, as a share of its estimate
            from the labels alone.
        least_jackknife_share: The least share of the pool that leaving out a cluster leaves.
        simultaneous_draws: How many normal vectors give the simultaneous critical value.
        anytime_tightest_at: The share of the budget at which a confidence sequence is tightest.
        wilson_share: The share of Wilson's shift that an end takes for skew.
        least_variance_share: The least variance at an end, as a share of that at the estimate.
        trusted_errors: How many gross errors must be seen before none of the other sign is feared.
        long_tail_slope: How fast a tail counts as long, as more errors lie below their mean.
        long_tail_power: How far a long tail raises the skewness that the sample shows.
        curvature_step: The step of the estimand's second difference, in standard errors.
        margin_per_reliance: The margin for near neighbours, as a multiple of the reliance on them.
        reliance_of_noise: The reliance that smooth models show from their own noise.
        largest_margin: The most that the margin may be.
        fewest_to_tune: The labels that a group needs before its λ is tuned.
        fewest_events_to_tune: The same, of a binary label's rarer value, where that matters.
        least_squared_z: λ moves from 1, or the offset from 0, only on a larger squared z-score.
        least_forecast_variance: As a share of the errors' variance, for λ to be fitted at all.
        largest_lambda: The most that λ may be.
    """

    name: str
    unseen_error_share: float
    fewest_for_spread: int
    unrepresented_ratio: float
    least_full_share: float
    least_jackknife_share: float
    simultaneous_draws: int
    anytime_tightest_at: float
    wilson_share: float
    least_variance_share: float
    trusted_errors: float
    long_tail_slope: float
    long_tail_power: float
    curvature_step: float
    margin_per_reliance: float
    reliance_of_noise: float
    largest_margin: float
    fewest_to_tune: int
    fewest_events_to_tune: int
    least_squared_z: float
    least_forecast_variance: float
    largest_lambda: float

    @property
    def is_corrected(self) -> bool:
        """Whether it allows for skew, for bias and for near neighbours."""
        return self.name == "corrected"


def todays_method(name: str = "corrected") -> IntervalMethod:
    """The method that a new campaign gets, and that `analyze` uses."""
    return IntervalMethod(
        name,
        unseen_error_share=0.25,
        fewest_for_spread=3,
        unrepresented_ratio=3.0,
        least_full_share=0.25,
        least_jackknife_share=0.1,
        simultaneous_draws=40_000,
        anytime_tightest_at=0.5,
        wilson_share=0.75,  # matches the Edgeworth expansion of a t statistic at 95%
        least_variance_share=0.25,
        trusted_errors=4.0,
        long_tail_slope=4.0,
        long_tail_power=2.0,
        curvature_step=0.25,
        # Later rounds add more neighbours, which hide most of the reliance. The multiple is
        # measured, and the benchmarks' `families` section checks it.
        margin_per_reliance=4.0,
        reliance_of_noise=0.01,
        largest_margin=1.0,  # pairs of rows can at most double the variance
        fewest_to_tune=8,
        fewest_events_to_tune=5,
        least_squared_z=3.0,
        least_forecast_variance=0.01,
        largest_lambda=1.5,
    )
