"""The interval's method in formats 1 and 2, whose ledgers name it but do not list its constants."""

from opal_lib.inference.interval_method import IntervalMethod


def unrecorded_method(name: str) -> IntervalMethod:
    return IntervalMethod(
        name,
        unseen_error_share=0.25,
        fewest_for_spread=3,
        unrepresented_ratio=3.0,
        least_full_share=0.25,
        least_jackknife_share=0.1,
        simultaneous_draws=40_000,
        anytime_tightest_at=0.5,
        wilson_share=0.75,
        least_variance_share=0.25,
        trusted_errors=4.0,
        long_tail_slope=4.0,
        long_tail_power=2.0,
        curvature_step=0.25,
        margin_per_reliance=4.0,
        reliance_of_noise=0.01,
        largest_margin=1.0,
        fewest_to_tune=8,
        fewest_events_to_tune=5,
        least_squared_z=3.0,
        least_forecast_variance=0.01,
        largest_lambda=1.5,
    )
