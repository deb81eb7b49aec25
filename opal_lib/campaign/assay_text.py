"""What the repeats, controls and plates cost and show, for the status and the report."""

from collections import Counter
from collections.abc import Iterator
from copy import deepcopy
from typing import Any

from opal_lib.core.errors import listed
from opal_lib.events.state import State
from opal_lib.lab.checks.assay import Assay, PlateEffect

_MOST_EFFECTS = 3
_PLACES = {
    "edge": "the outer wells against the inner ones",
    "row": "row {} against the others",
    "column": "column {} against the others",
    "rows": "the bottom against the top, as a gradient",
    "columns": "the right against the left, as a gradient",
}


def assay_facts(state: State) -> dict[str, Any] | None:
    design, roles = state.design, Counter(line.role for line in state.lines)
    if not (design.lab.is_blind or design.lab.plate):
        return None
    each = zip(design.labels, deepcopy(state.deliveries.assays), strict=False)
    return {
        "repeats": roles["repeat"],
        "controls": roles["control"],
        "cost": design.cost_per_label and design.cost_per_label * len(state.extras),
        "plates": len({line.plate for line in state.lines if line.plate}),
        "by_label": [{"column": label.column, **assay} for label, assay in each],
    }


def _each(state: State) -> Iterator[tuple[str, Assay, str]]:
    """For each label: the prefix of its sentences, its findings, and its unit."""
    labels = state.design.labels
    for label, assay, unit in zip(labels, state.deliveries.assays, state.units, strict=False):
        yield f"{label.column}: " * (len(labels) > 1), assay, f" {unit}" if unit else ""


def _factor(log: float) -> float:
    return float(10 ** min(log, 300))


def amount(value: float, scale: str, unit: str = "") -> str:
    """
    >>> amount(-0.30103, "log"), amount(0.25, "linear", " uM"), amount(0.25, "labels")
    ('× 0.5', '+0.25 uM', '+25 points')
    """
    if scale == "labels":
        return f"{100 * value:+.0f} points"
    return f"× {_factor(value):.3g}" if scale == "log" else f"{value:+.3g}{unit}"


def assay_sentences(state: State) -> Iterator[str]:
    if state.extras and (facts := assay_facts(state)):
        kinds = (f"{facts[kind]:,} {kind}" for kind in ("repeats", "controls") if facts[kind])
        cost = f", at a cost of {facts['cost']:,.0f}" if facts["cost"] else ""
        yield (
            f"Beyond the budget, the requests hold {' and '.join(kinds)}{cost}. "
            "They are not in the estimate."
        )
    for lead, assay, unit in _each(state):
        if spread := assay["repeatability"]:
            is_log, ends = assay["scale"] == "log", (spread["sd"], spread["lower"], spread["upper"])
            sd, lower, upper = (f"{_factor(one) if is_log else one:.3g}" for one in ends)
            icc = "" if spread["icc"] is None else f"; intraclass correlation {spread['icc']:.2f}"
            yield (
                f"{lead}In {spread['pairs']:,} blind repeats, a result's standard deviation is "
                f"{f'a factor of {sd}' if is_log else sd + unit} "
                f"(95% interval {lower} to {upper}{icc})."
            )
        if agreed := assay["agreement"]:
            kappa = "" if agreed["kappa"] is None else f"; kappa {agreed['kappa']:.2f}"
            yield (
                f"{lead}Of {agreed['pairs']:,} blind repeats, {agreed['rate']:.0%} got the same "
                f"label (95% interval {agreed['lower']:.0%} to {agreed['upper']:.0%}{kappa})."
            )


def assay_warnings(state: State) -> Iterator[str]:
    for lead, assay, unit in _each(state):
        scale, effects = assay["scale"], assay["plate_effects"]
        if assay["controls_are_off"]:
            how = "mostly get the wrong label" if scale == "labels" else "are far from their values"
            yield f"{lead}The controls {how}. Check lab.controls, and the lab's coding and unit."
        for drift in (one for one in assay["drift"] if one["flagged"]):
            what = "disagree more often" if scale == "labels" else "differ from earlier results"
            yield (
                f"{lead}The lab may have drifted in round {drift['round']}: its repeats and "
                f"controls {what} ({amount(drift['shift'], scale, unit)})."
            )
        yield from (lead + _effect(one, scale, unit) for one in effects[:_MOST_EFFECTS])
        if rest := [str(one["plate"]) for one in effects[_MOST_EFFECTS:]]:
            yield f"{lead}Results depend on the well on {listed(rest)} too."


def _effect(effect: PlateEffect, scale: str, unit: str) -> str:
    plate = f"plate {effect['plate']}" if effect["plate"] else "the plates taken together"
    place = _PLACES[effect["kind"]].format(effect["place"])
    return (
        f"Results depend on the well on {plate}: {amount(effect['difference'], scale, unit)} "
        f"for {place}."
    )
