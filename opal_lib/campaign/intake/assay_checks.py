"""Put a campaign's repeats, controls and plates to the checks of `opal_lib.lab.checks`."""

import statistics
from collections.abc import Iterator
from functools import cached_property
from typing import Literal

import numpy as np

from opal_lib.core.arrays import Bools, Floats, Ints
from opal_lib.events.state import State
from opal_lib.lab.checks import repeats
from opal_lib.lab.checks.assay import FALSE_WARNINGS, Assay, ControlResult, Drift, PlateEffect
from opal_lib.lab.checks.plate_effects import Wells, find_effects, residuals
from opal_lib.lab.checks.sample import Requests, combined
from opal_lib.lab.request.plates import SHAPES, well_place

_LARGEST = 1e100  # the square of a larger value could overflow, and the ledger holds no infinity


class Measured:
    """One label's results. Each array has a value for each of `state.lines`, or NaN for none.

    Attributes:
        values: The measurements, on the scale `scale`. Censored ones are left out.
        expected_labels: A control's known label, or the first label of a row that is repeated.
        expected_values: The same for the measurements.
    """

    def __init__(self, state: State, label: int) -> None:
        self.state, self.settings, lines = state, state.design.labels[label], state.lines
        self._results, self._conflicts = (own := state.label_results[label]), own.conflicts
        self.rounds: Ints = np.array([r.number for r in state.rounds for _ in r.lines])
        self.is_row, self.is_repeat, self.is_control = (
            np.array([line.role == role for line in lines]) for role in ("row", "repeat", "control")
        )
        names = [f"{line.role == 'control':d}{line.id}" for line in lines]
        self.items: Ints = np.unique(np.array(names, object), return_inverse=True)[1]
        self.labels, values = np.array([self._result(line.key) for line in lines], float).T
        known = {c.id: (c.labels[label], c.readouts[label]) for c in state.started.controls}
        expected = [
            known[line.id] if line.role == "control" else self._result(line.id) for line in lines
        ]
        self.expected_labels, wanted = np.array(expected, float).T
        values, wanted = (np.where(abs(one) < _LARGEST, one, np.nan) for one in (values, wanted))

        self.scale: Literal["linear", "log", "labels"] = "linear"
        if np.isnan(values).all():
            self.scale = "labels"
        elif np.nanmin(np.r_[values, wanted]) > 0 and (
            self.settings.replicates == "geometric_mean"
            or repeats.suits_logs(values[self.is_row & np.isfinite(values)])
        ):
            self.scale, values, wanted = "log", np.log10(values), np.log10(wanted)
        self.values, self.expected_values = values, wanted

    def _result(self, key: str) -> tuple[float | None, float | None]:
        results, label = self._results, self._results.labels.get(key)
        seen = [] if key in results.resolved else results.seen.get(key, [])
        if label is None or key in self._conflicts:
            return None, None
        if any(one.censored for one in seen) or not self.settings.is_measured:
            return label, None
        readouts = [one.readout for one in seen if one.readout is not None]
        if self.settings.likelihood.discrete:
            return label, statistics.median(readouts) if readouts else None
        return label, label

    @cached_property
    def errors(self) -> Floats:
        """For each repeat and control: its value less the expected one, or 1 if they disagree."""
        if self.scale != "labels":
            return np.where(self.is_row, np.nan, self.values - self.expected_values)
        gaps = np.abs(self.labels - self.expected_labels)
        return np.where(~self.is_row & self.settings.likelihood.discrete, np.sign(gaps), np.nan)

    def pairs(self, first: Floats, second: Floats) -> tuple[Floats, Floats]:
        """Each repeated row once, so that the pairs are independent."""
        places = np.flatnonzero(self.is_repeat & np.isfinite(first + second))
        places = places[np.unique(self.items[places], return_index=True)[1]]
        return first[places], second[places]

    def wells(self, requests: Requests) -> tuple[list[str], Wells]:
        """The plates' names, and the residuals of the new rows on them."""
        state, size = self.state, self.state.design.lab.plate or 0
        names = list(dict.fromkeys(line.plate for line in state.lines))
        values = self.labels if self.scale == "labels" else self.values
        used = np.flatnonzero(self.is_row & np.isfinite(values))
        lines, values = [state.lines[k] for k in used], values[used]
        place_of = {row_id: place for place, row_id in enumerate(state.round_of)}
        rows = np.array([place_of[line.id] for line in lines], np.intp)
        predictions, rounds, left = requests.predictions[rows], self.rounds[used], values.copy()
        if self.settings.classes:  # whether it is the likeliest class, against how likely
            values, predictions = (values == np.floor(predictions)).astype(float), predictions % 1
        for own in (rounds == number for number in np.unique(rounds)):  # each had its own model
            x = predictions[own]
            x = np.log10(x) if self.scale == "log" and x.min() > 0 else x
            cells = combined(requests.groups[rows[own]], rounds[own])
            left[own] = residuals(values[own], x, cells)
        places = np.array([well_place(line.well, size) for line in lines], np.intp).reshape(-1, 2)
        plates = np.array([names.index(line.plate) for line in lines], np.intp)
        return names, Wells(plates, places[:, 0], places[:, 1], left)


def check_assay(state: State, label: int, requests: Requests) -> Assay:
    """Only finished rounds raise warnings, so that a round is not tested again with every file."""
    found, finished = Measured(state, label), state.finished_rounds
    is_finished, has_error = np.isin(found.rounds, finished), np.isfinite(found.errors)
    shares = np.array([one.drawn.size / one.budget for one in state.rounds])
    levels = FALSE_WARNINGS * shares / len(state.design.labels)
    controls, noise = found.is_control & has_error & is_finished, None
    if found.scale == "labels":
        used = has_error & is_finished
        shifts = list(repeats.more_disagreement(found.rounds[used], found.errors[used] > 0))
        are_off = repeats.are_mostly_wrong(found.errors[controls] > 0)
    else:
        used = np.isfinite(found.values) & is_finished
        measured = found.items[used], found.rounds[used], found.values[used]
        shifts, noise, degrees = repeats.shifts(*measured)
        are_off = bool(noise and controls.any()) and repeats.are_off(
            found.items[controls], found.errors[controls], noise or 0, degrees
        )
    has_classes = found.settings.likelihood.discrete
    return Assay(
        scale=found.scale,
        repeatability=repeats.repeatability(*found.pairs(found.expected_values, found.values)),
        agreement=repeats.agreement(*found.pairs(found.expected_labels, found.labels))
        if has_classes
        else None,
        controls=list(_controls(found, has_classes)),
        controls_are_off=are_off,
        noise=noise,
        drift=[
            Drift(round=n, items=items, shift=size, p_value=p, flagged=bool(p <= levels[n - 1]))
            for n, items, size, p in shifts
        ],
        plate_effects=_plate_effects(found, requests, levels) if state.design.lab.plate else [],
    )


def _controls(found: Measured, has_classes: bool) -> Iterator[ControlResult]:
    ids = np.array([line.id for line in found.state.lines], object)
    for control in found.state.started.controls:
        own: Bools = found.is_control & (ids == control.id) & np.isfinite(found.labels)
        errors = (found.values - found.expected_values)[own]
        right = int((found.labels == found.expected_labels)[own].sum())
        yield ControlResult(
            id=control.id,
            results=int(own.sum()),
            bias=None if np.isnan(errors).all() else float(np.nanmean(errors)),
            right=right if has_classes else None,
        )


def _plate_effects(found: Measured, requests: Requests, levels: Floats) -> list[PlateEffect]:
    """Half of the false alarms go to single plates, and half to all of them together."""
    state, effects = found.state, []
    if not (finished := state.finished_rounds):
        return []
    (names, wells), shape = found.wells(requests), SHAPES[state.design.lab.plate or 0]
    tested: list[int] = []
    for number in finished:
        own = list(dict.fromkeys(line.plate for line in state.rounds[number - 1].lines))
        for name in own:
            tested.append(names.index(name))
            level = levels[number - 1] / 2 / len(own)
            effects += find_effects(wells.where(wells.plates == tested[-1]), shape, name, level)
    if len(tested) > 1:
        together = wells.where(np.isin(wells.plates, tested))
        effects[:0] = find_effects(together, shape, None, levels[finished[-1] - 1] / 2)
    return effects
