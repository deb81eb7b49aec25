"""Bias, coverage, width and effective sample size, each with its Monte Carlo standard error."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtri

from opal_lib.core.arrays import Floats
from opal_lib.simulation.study import Truth


def summarize(trials: pd.DataFrame, truths: Sequence[Truth]) -> pd.DataFrame:
    lines = []
    parts = trials.groupby(["method", "budget", "target"], sort=False)
    for (method, budget, target), part in parts:
        line = {"method": method, "budget": budget, "target": truths[target - 1].name}
        lines.append(line | figures(part, truths[target - 1]))
    return pd.DataFrame(lines)


def figures(trials: pd.DataFrame, truth: Truth) -> dict[str, float]:
    """About the pool's true value. A ratio's bias and width are on the log scale."""
    estimate, lower, upper = (
        np.log(trials[name].to_numpy()) if truth.log_scale else trials[name].to_numpy()
        for name in ("estimate", "pool_lower", "pool_upper")
    )
    # With every row labelled the interval is a point, which rounding must not put off the truth.
    errors, slack = estimate - truth.value, 1e-6 * truth.variance**0.5 + 1e-14 * abs(truth.value)
    covered = (lower - slack <= truth.value) & (truth.value <= upper + slack)
    line = {"trials": len(trials), "labels": float(trials["labels"].mean())}
    line["ess"], line["ess_se"] = _effective_size(truth, *_mean_and_error(errors**2))
    for name, values in (("coverage", covered), ("width", upper - lower), ("bias", errors)):
        line[name], line[f"{name}_se"] = _mean_and_error(values.astype(float))
    widths = 2 * ndtri(1 - truth.alpha / 2)  # in standard errors
    implied, change = line["width"] / widths, line["width_se"] / widths
    by_width = _effective_size(truth, implied**2, 2 * implied * change)
    line["ess_by_width"], line["ess_by_width_se"] = by_width
    return line


def _effective_size(truth: Truth, variance: float, its_error: float) -> tuple[float, float]:
    """How many random labels have this `variance` about the pool's value, and the error of that."""
    total = truth.variance + variance
    if not total:
        return float(truth.rows), 0.0
    size = truth.rows * truth.variance / total
    return size, size * its_error / total


def _mean_and_error(values: Floats) -> tuple[float, float]:
    spread = values.std(ddof=1) if len(values) > 1 else 0.0
    return float(values.mean()), float(spread / np.sqrt(len(values)))
