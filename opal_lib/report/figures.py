"""Figures for the report, MLflow and simulations. No pyplot, so no window and no global state."""

import io
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, Locator, LogLocator, MaxNLocator, NullFormatter

from opal_lib.core.arrays import Floats, Ints, confidence_in
from opal_lib.core.quiet import without_warnings
from opal_lib.events.arrays import DrawArrays
from opal_lib.events.types import RoundDrawn
from opal_lib.inference.results import Interval
from opal_lib.labels.base import Label

# Okabe and Ito's palette, which colour-blind readers can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MOST_POINTS = 1500


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    with without_warnings():  # a glyph that the font lacks
        figure.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
    return buffer.getvalue()


def literal(text: str, longest: int = 60) -> str:
    """matplotlib reads $…$ as mathematics, and drops a legend entry that starts with _."""
    short = text if len(text) <= longest else text[: longest - 1] + "…"
    return short.replace("$", r"\$").lstrip("_")


def colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def _plot(width: float, height: float, x: str, y: str) -> tuple[Figure, Axes]:
    figure = Figure((width, height), layout="constrained")
    return figure, styled(figure.subplots(), x, y)


def styled(axes: Axes, x: str, y: str) -> Axes:
    axes.set(xlabel=x, ylabel=y)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    return axes


def policy_figure(drawn: RoundDrawn, arrays: DrawArrays, order: Ints, label: Label) -> Figure:
    """Each row's probability against its prediction, by group, with the drawn rows ringed.

    Args:
        drawn: The round.
        arrays: Its arrays.
        order: The pool's random order.
        label: The campaign's first label, which is the one that is predicted here.
    """
    x, y, groups = arrays.predictions, arrays.probabilities, arrays.groups
    across = literal(f"predicted {label.column}", 50)
    if label.classes:
        x, across = confidence_in(x), "confidence in the likeliest class"
    so_far = " so far" if drawn.sampling.revisits_rows and drawn.round > 1 else ""
    figure, axes = _plot(4.6, 3.3, across, f"chance of being drawn{so_far}")
    chosen = np.isin(order[drawn.stretch.start : drawn.stretch.stop], drawn.rows)
    # Not every k-th row, which could show one fold's policy alone.
    shown = np.random.default_rng(0).choice(len(x), min(len(x), _MOST_POINTS), replace=False)
    shown = np.union1d(shown, np.flatnonzero(chosen))
    named = drawn.groups[: len(_COLOURS) - 1]  # the last colour is the rings'
    series = [(group, colour(k), groups[shown] == k) for k, group in enumerate(named)]
    for group, shade, own in [*series, ("other groups", "silver", groups[shown] >= len(named))]:
        if len(rows := shown[own]):
            depth = 1.9 if shade == "silver" else 2  # beneath the named groups
            axes.plot(x[rows], y[rows], ".", ms=3, color=shade, label=literal(group), zorder=depth)
    axes.plot(
        x[chosen], y[chosen], "ko", ms=5, fillstyle="none", mew=0.6, label="drawn in this round"
    )
    axes.axhline(y.mean(), color="grey", linestyle=":", label="if drawn at random")
    axes.set_ylim(0, 1.08 * y.max())
    if np.ptp(x) < 1e-6 and 0 <= x[0] <= 1:  # no model yet, so there is nothing to zoom in on
        axes.set_xlim(-0.05, 1.05)
    axes.yaxis.set_major_formatter(FuncFormatter(lambda chance, _: f"{100 * chance:.3g}%"))
    axes.set_title(f"Round {drawn.round}", fontsize=10)
    _legend_below(figure)
    return figure


def _legend_below(figure: Figure) -> None:
    """It covers no point there. The figure grows with it, so that the plot keeps its size."""
    _, names = figure.axes[0].get_legend_handles_labels()
    columns = 2 if max(map(len, names)) <= 26 else 1
    figure.set_figheight(figure.get_figheight() + 0.17 * max(0, -(-len(names) // columns) - 2))
    legend = figure.legend(fontsize=8, frameon=False, loc="outside lower center", ncols=columns)
    for handle in legend.legend_handles:
        if isinstance(handle, Line2D) and handle.get_marker() == ".":
            handle.set_markersize(9)  # large enough to tell its colour


def interval_figure(rounds: Sequence[int], intervals: Sequence[Interval]) -> Figure:
    figure, axes = _plot(8, 3.4, "round", "")

    def series(name: str) -> list[float]:
        return [getattr(interval, name) for interval in intervals]

    for prefix, width, label in (("anytime_", 1, "anytime-valid"), ("", 5, "population")):
        ends = series(f"{prefix}lower"), series(f"{prefix}upper")
        axes.vlines(rounds, *ends, color=colour(0), linewidth=width, label=label)
    axes.plot(
        rounds, series("estimate"), "o", color="white", markeredgecolor="black", label="estimate"
    )
    if min(series("anytime_lower")) <= intervals[-1].null <= max(series("anytime_upper")):
        axes.axhline(intervals[-1].null, color="grey", linestyle=":")
    if intervals[-1].log_scale:
        axes.set_yscale("log")
        axes.yaxis.set_major_locator(_ratio_ticks(*axes.get_ylim()))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.yaxis.set_minor_formatter(NullFormatter())
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set_xlim(min(rounds) - 0.5, max(rounds) + 0.5)
    axes.set_title(literal(intervals[-1].name), fontsize=10)
    figure.legend(fontsize=8, frameon=False, loc="outside right upper")
    return figure


def _ratio_ticks(lowest: float, highest: float) -> Locator:
    """Enough round numbers to read a logarithmic axis by, however narrow it is."""
    if highest < 3 * lowest:
        return MaxNLocator(6, steps=[1, 2, 5, 10])
    if highest < 20 * lowest:
        return LogLocator(subs=(1, 1.5, 2, 3, 5, 7))
    return LogLocator(subs=(1, 2, 5) if highest < 1e3 * lowest else (1,))


def prediction_weights_figure(by_round: Mapping[int, Mapping[str, float]]) -> Figure:
    """Only the columns with the largest weights are named."""
    figure, axes = _plot(8, 3, "round", "weight in the estimate")
    last = by_round[max(by_round)]
    for index, name in enumerate(sorted(last, key=lambda name: -abs(last[name]))):
        is_named = index < len(_COLOURS)
        axes.plot(
            list(by_round),
            [weights[name] for weights in by_round.values()],
            marker="o",
            color=colour(index) if is_named else "lightgrey",
            label=literal(name) if is_named else None,
            zorder=2 + is_named,
        )
    axes.axhline(0, color="grey", linestyle=":")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    figure.legend(fontsize=8, frameon=False, loc="outside right upper")
    return figure


def calibration_figure(predictions: Floats, labels: Floats, weights: Floats) -> Figure:
    figure, axes = _plot(4.2, 3.2, "held-out prediction", "mean label")
    bins = np.array_split(np.argsort(predictions), max(1, min(10, len(labels) // 20)))
    x, y = (
        np.array([np.average(v[b], weights=weights[b]) for b in bins])
        for v in (predictions, labels)
    )
    errors = [
        np.sqrt(np.sum((weights[b] * (labels[b] - mean)) ** 2)) / weights[b].sum()
        for b, mean in zip(bins, y, strict=True)
    ]
    ends = [min(x.min(), y.min()), max(x.max(), y.max())]
    axes.plot(ends, ends, color="grey", linestyle=":")
    axes.errorbar(x, y, errors, fmt="o", color=colour(0), markersize=4)
    return figure


def weights_figure(weights: Floats) -> Figure:
    figure, axes = _plot(4.2, 3.2, "weight 1/π of a labelled row", "labels")
    axes.hist(weights, bins=30, range=(0, 1.05 * weights.max()), color=colour(0))
    return figure


def simulation_figure(summary: pd.DataFrame, alpha: float) -> Figure:
    """One estimand's figures over budgets, with bars of one Monte Carlo standard error."""
    figure = Figure((9, 6.5), layout="constrained")
    plots = {
        "ess_by_width": "effective sample size, by width",
        "ess": "effective sample size, by error",
        "coverage": "coverage",
        "bias": "bias",
    }
    for axes, (column, title) in zip(figure.subplots(2, 2).flat, plots.items(), strict=True):
        styled(axes, "budget", title)
        for index, (method, lines) in enumerate(summary.groupby("method", sort=False)):
            lines = lines.sort_values("budget")
            points = lines["budget"], lines[column], lines[f"{column}_se"]
            axes.errorbar(*points, marker="o", markersize=4, color=colour(index), label=method)
        if column in ("coverage", "bias"):
            axes.axhline(1 - alpha if column == "coverage" else 0, color="grey", linestyle=":")
    figure.axes[0].legend(fontsize=8, frameon=False)
    figure.suptitle(literal(summary["target"].iloc[0]), fontsize=11)
    return figure
