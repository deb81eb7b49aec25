"""The report's section on repeats, controls and plates, with its control chart and heat maps."""

import math
from collections.abc import Iterator
from string import ascii_uppercase
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from opal_lib.campaign.assay_text import amount
from opal_lib.campaign.intake.assay_checks import Measured
from opal_lib.campaign.intake.delivery_checks import DeliveryChecks
from opal_lib.core.arrays import Bools
from opal_lib.events.state import State
from opal_lib.lab.checks.assay import Assay
from opal_lib.lab.checks.plate_effects import Wells
from opal_lib.lab.request.plates import SHAPES, well_place
from opal_lib.report.figures import colour, literal, styled
from opal_lib.store.base import Store

MOST_PLATES = 24
_MOST_NAMED = 7


def assay_sections(store: Store, state: State) -> Iterator[dict[str, Any]]:
    """What the page shows of each label's assay."""
    checks = DeliveryChecks(store)
    for number, assay in enumerate(state.deliveries.assays):
        found, unit, maps = Measured(state, number), state.units[number], None
        if state.design.lab.plate:
            maps = plate_maps(found, *found.wells(checks.requests(state, number)), assay, unit)
        scale, suffix = assay["scale"], f" {unit}" if unit else ""
        yield {
            "column": state.design.labels[number].column,
            "is_measured": scale != "labels",
            "chart": control_chart(found, assay, unit),
            "maps": maps,
            "controls": [
                {**one, "bias": "" if one["bias"] is None else amount(one["bias"], scale, suffix)}
                for one in assay["controls"]
            ],
            "drift": [
                {**one, "shift": amount(one["shift"], scale, suffix)} for one in assay["drift"]
            ],
        }


def control_chart(found: Measured, assay: Assay, unit: str | None) -> Figure | None:
    """A plot for the controls and one for the repeats, where they have results."""
    has_error = np.isfinite(found.errors)
    plots = {"Controls": found.is_control & has_error, "Repeats": found.is_repeat & has_error}
    if not (plots := {title: own for title, own in plots.items() if own.any()}):
        return None
    figure = Figure((8, 3.2), layout="constrained")
    grid = figure.subplots(1, len(plots), squeeze=False, sharey=True)[0]
    for axes, (title, own) in zip(grid, plots.items(), strict=True):
        if found.scale == "labels":
            _draw_shares(styled(axes, "round", ""), found, own)
        else:
            _draw_errors(styled(axes, "round", ""), found, own, assay["noise"])
        for drift in (one for one in assay["drift"] if one["flagged"]):
            span = drift["round"] - 0.45, drift["round"] + 0.45
            axes.axvspan(*span, color=colour(1), alpha=0.12, linewidth=0)
        against = "known values" if title == "Controls" else "first results"
        axes.set_title(f"{title}, against their {against}", fontsize=10)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes.set_xlim(0.5, found.rounds.max() + 0.5)
    is_labels = found.scale == "labels"
    grid[0].set_ylabel("share that disagree" if is_labels else _named("difference", found, unit))
    if grid[0].get_legend_handles_labels()[1]:
        figure.legend(fontsize=8, frameon=False, loc="outside right upper")
    return figure


def _named(what: str, found: Measured, unit: str | None) -> str:
    if found.scale == "log":
        return f"{what} (log₁₀)"
    return f"{what} ({literal(unit)})" if unit and found.scale == "linear" else what


def _draw_errors(axes: Axes, found: Measured, own: Bools, noise: float | None) -> None:
    are_controls = bool(found.is_control[own].any())
    items = np.unique(found.items[own])
    if are_controls and len(items) <= _MOST_NAMED:
        for index, item in enumerate(items):
            places = np.flatnonzero(own & (found.items == item))
            x = found.rounds[places] + 0.06 * (index - (len(items) - 1) / 2)
            name = literal(found.state.lines[places[0]].id)
            axes.plot(x, found.errors[places], "o", markersize=4, color=colour(index), label=name)
    else:
        axes.plot(found.rounds[own], found.errors[own], "o", markersize=3, color="grey")
    rounds = np.unique(found.rounds[own])
    means = [found.errors[own & (found.rounds == number)].mean() for number in rounds]
    axes.plot(rounds, means, "_-", color="black", linewidth=1)
    axes.axhline(0, color="grey", linestyle=":")
    for sign in (-1, 1) if noise else ():  # a repeat's difference has the noise of two results
        limit = 3 * (noise or 0) * (1 if are_controls else math.sqrt(2))
        axes.axhline(sign * limit, color=colour(1), linestyle="--", linewidth=1)


def _draw_shares(axes: Axes, found: Measured, own: Bools) -> None:
    rounds, counts = np.unique(found.rounds[own], return_counts=True)
    shares = [found.errors[own & (found.rounds == number)].mean() for number in rounds]
    mean = float(found.errors[own].mean())
    limits = np.minimum(mean + 3 * np.sqrt(mean * (1 - mean) / counts), 1)
    axes.hlines(limits, rounds - 0.5, rounds + 0.5, color=colour(1), linestyle="--", linewidth=1)
    axes.axhline(mean, color="grey", linestyle=":")
    axes.plot(rounds, shares, "o-", color="black", markersize=4, linewidth=1)
    axes.set_ylim(-0.03, 1.03)
    axes.yaxis.set_major_formatter(PercentFormatter(1))


def plate_maps(
    found: Measured, names: list[str], wells: Wells, assay: Assay, unit: str | None
) -> Figure | None:
    """The mean of all the plates, and then each. Of very many, the flagged and the latest."""
    if not (plates := np.unique(wells.plates).tolist()):
        return None
    size, flagged = found.state.design.lab.plate or 0, {e["plate"] for e in assay["plate_effects"]}
    shown = sorted(sorted(plates, key=lambda k: (names[k] in flagged, k))[-MOST_PLATES:])
    each: dict[str | None, Bools] = {None: wells.plates >= 0} if len(plates) > 1 else {}
    each |= {names[k]: wells.plates == k for k in shown}
    width = min(len(each), 3)
    height = math.ceil(len(each) / width)
    figure = Figure((2.7 * width + 0.9, 2.1 * height), layout="constrained")
    limit = float(np.quantile(np.abs(wells.residuals), 0.98)) or 1.0
    colours = colormaps["RdBu_r"].with_extremes(bad="darkgrey")
    for index, (name, own) in enumerate(each.items(), start=1):
        axes, some = figure.add_subplot(height, width, index), wells.where(own)
        sums, counts = np.zeros((2, *SHAPES[size]))
        np.add.at(sums, (some.rows, some.columns), some.residuals)
        np.add.at(counts, (some.rows, some.columns), 1)
        means = sums / np.where(counts > 0, counts, np.nan)
        image = axes.imshow(means, cmap=colours, vmin=-limit, vmax=limit)
        for line in (one for one in found.state.lines if one.plate == name and one.role != "row"):
            row, column = well_place(line.well, size) or (0, 0)
            letter, points = line.role[0].upper(), 7 if size == 96 else 4.5
            axes.text(column, row, letter, ha="center", va="center", fontsize=points)
        _label_wells(axes, size)
        title = name or f"Mean of {len(plates)} plates"
        is_flagged = name in flagged
        ink = colour(1) if is_flagged else "black"
        axes.set_title(title + ": an effect" * is_flagged, fontsize=9, color=ink)
    shrink, label = min(1, 1.5 / height), _named("residual", found, unit)
    figure.colorbar(image, ax=figure.axes, shrink=shrink, label=label, extend="both")
    return figure


def _label_wells(axes: Axes, size: int) -> None:
    (rows, columns), step = SHAPES[size], 1 if size == 96 else 2
    axes.set_xticks(range(0, columns, step), map(str, range(1, columns + 1, step)))
    axes.set_yticks(range(0, rows, step), ascii_uppercase[:rows:step])
    axes.tick_params(labelsize=7, length=0)
