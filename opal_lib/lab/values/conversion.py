"""Bring a file's measurements into the campaign's unit, and make each a label."""

import statistics
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from opal_lib.columns import units
from opal_lib.core.errors import listed
from opal_lib.core.verdict_codes import Code
from opal_lib.lab.layout.record import IN_CELL
from opal_lib.lab.values.cells import Measurement
from opal_lib.lab.values.entries import Entry, exact_measurements, measurements
from opal_lib.labels.base import Bound, Label, Reading, Status, held

# Earlier numbers with no unit pass for a new file's unit if the medians are within this factor.
_SAME_SCALE = 10.0


@dataclass(frozen=True)
class EarlierNumbers:
    """The measurements that a campaign took in before it had a unit."""

    readouts: Sequence[float]
    units: Sequence[str]  # the units in their files, if a release that ignored units read them


def read_measurements(
    entries: Sequence[Entry],
    label: Label,
    conventions: dict[str, str],
    earlier: Callable[[], EarlierNumbers],
) -> tuple[bool, bool]:
    """Make each entry's value a `Reading`, and note a first unit in `conventions`.

    Returns whether any number was used that had no unit, and whether any was that had one.
    """
    has_units = any(value.unit for _, value in measurements(entries))
    must_adopt = has_units and label.declared_unit is None
    if must_adopt and (problem := _adopt_unit(entries, label, conventions, earlier)):
        for entry, _ in measurements(entries):
            entry.hold(Code.UNCLEAR_UNIT, problem)
    _hold_numbers_on_another_scale(entries, conventions, earlier)
    unit, measured = conventions.get("unit"), measurements(entries)
    for entry, value in measured:
        entry.value = _reading(entry, value, label, unit)
    has_unit = {bool(value.unit) for entry, value in measured if entry.status is Status.VALUE}
    return False in has_unit, True in has_unit


def _adopt_unit(
    entries: Sequence[Entry],
    label: Label,
    conventions: dict[str, str],
    earlier: Callable[[], EarlierNumbers],
) -> str | None:
    """With no label.unit, the first unit seen is the campaign's. Says why, if it cannot be."""
    if conventions.get("unit") is None:
        _hold_doubtful_first_units(entries, label)
    stated = [(entry, value) for entry, value in measurements(entries) if value.unit]
    if not stated:
        return None
    counts, source = Counter(str(value.unit) for _, value in stated), stated[0][0].unit_source
    if (unit := conventions.get("unit")) is None:
        before = earlier()
        if any(not units.are_same(before.units[0], other) for other in before.units[1:]):
            return (
                f"the earlier files were read without their units, which differ "
                f"({listed(before.units)}); set label.unit, and all are read again"
            )
        commonest = counts.most_common(1)[0][0]
        unit = next(u for u in counts if units.convert(1, u, commonest) is not None)
        noted = [u for place, u in conventions.items() if place.startswith("unit in ")]
        if rivals := [u for u in noted if units.are_alike(u, unit) and not units.are_same(u, unit)]:
            return (
                f"{source} gives the unit {unit}, but the earlier results may have been in "
                f"{rivals[0]}; set label.unit to the unit that those were in"
            )
        if before.units:
            unit = before.units[0]
        elif not _same_scale(before.readouts, [v.number for _, v in stated if v.unit == unit]):
            return (
                f"{source} gives the unit {unit}, but the earlier results had no unit, and are on "
                "another scale; set label.unit to the unit that those were in"
            )
    different = [other for other in counts if not units.are_same(other, unit)]
    if different and label.threshold is not None:
        return (
            f"results have come in {listed([unit, *different])} (see {source}), so the threshold "
            f"{label.threshold:g} is ambiguous; set label.unit to the threshold's unit"
        )
    conventions["unit"] = unit
    return None


def _hold_doubtful_first_units(entries: Sequence[Entry], label: Label) -> None:
    for entry, value in measurements(entries):
        could_be_share = label.threshold is not None and abs(label.threshold) <= 1
        if value.is_fraction or (value.unit == "%" and could_be_share):
            entry.hold(
                Code.UNCLEAR_UNIT,
                f"{entry.text} could count as {value.number:g} or as {value.number / 100:g}; "
                'set label.unit = "%" for the first, or send the plain number',
            )
        elif units.is_logarithmic(value.unit or "") and not units.is_logarithmic(label.column):
            entry.hold(
                Code.OTHER_SCALE,
                f"{entry.unit_source} gives the log scale {value.unit!r}; send the value itself, "
                "or set label.unit to that scale",
            )


def _same_scale(before: Sequence[float], now: Sequence[float]) -> bool:
    sizes = [[abs(number) for number in numbers if number] for numbers in (before, now)]
    if not all(sizes):
        return True
    return (
        1 / _SAME_SCALE <= statistics.median(sizes[0]) / statistics.median(sizes[1]) <= _SAME_SCALE
    )


def _hold_numbers_on_another_scale(
    entries: Sequence[Entry], conventions: dict[str, str], earlier: Callable[[], EarlierNumbers]
) -> None:
    """Hold numbers with no unit, if they fit another unit that the lab has used and not ours."""
    if (unit := conventions.get("unit")) is None:
        return
    known, bare = [], []
    for entry, value in measurements(entries):
        if not value.unit:
            bare += [] if value.is_word else [(entry, value.number)]
        elif (number := units.convert(value.number, value.unit, unit)) is not None:
            known.append(number)
            if not units.are_same(value.unit, unit):
                conventions["other unit"] = value.unit
    for entry, number in bare if unit == "%" and known else []:
        if 0 < abs(number) <= 1:
            entry.hold(
                Code.UNCLEAR_UNIT,
                f"{entry.text} stands among percentages, so it could be {number:g}% or "
                f"{100 * number:g}%; send it again with its % sign",
            )
    if not bare or (other := conventions.get("other unit")) is None:
        return
    known += earlier().readouts
    as_ours = [number for _, number in bare]
    as_other = [units.convert(number, other, unit) or 0 for number in as_ours]
    if _same_scale(known, as_other) and not _same_scale(known, as_ours):
        for entry, _ in bare:
            entry.hold(
                Code.UNCLEAR_UNIT,
                f"{entry.text} has no unit, and its size suggests {other}, which the lab has used, "
                f"and not {unit}; send it again with its unit",
            )


def hold_bare_answers(entries: Sequence[Entry], label: Label) -> None:
    """Under a threshold, nothing but 0s and 1s is more likely yes and no than measurements."""
    if label.threshold is None:
        return
    exact = exact_measurements(entries)
    if {entry.text for entry, _ in exact} <= {"0", "1"}:
        for entry, value in exact:
            if label.label_of(value.number) != value.number:
                entry.hold(
                    Code.ANSWER_OR_MEASUREMENT,
                    "0 or 1 could be a yes/no answer, or a measurement to compare with the "
                    "threshold; write positive or negative, or give the measurement a decimal, "
                    "as in 1.0",
                )


def _reading(entry: Entry, value: Measurement, label: Label, unit: str | None) -> Reading:
    number, remarks = value.number, [value.remark]
    if value.unit and unit and not units.are_same(value.unit, unit):
        if (converted := units.convert(number, value.unit, unit)) is None:
            return held(
                Code.UNCONVERTIBLE_UNIT,
                f"{entry.unit_source} gives the unit {value.unit}, which cannot be converted to "
                f"{unit}; send it in {unit}, or correct label.unit if that is wrong",
            )
        if value.is_word and entry.unit_source != IN_CELL and converted != number:
            return held(
                Code.UNCLEAR_UNIT,
                f"{value.remark}, which could be in {value.unit} or in {unit}; "
                "give it a unit in label.words",
            )
        number = converted
        remarks.append(f"converted from {value.unit} to {value.sign or ''}{number:.12g} {unit}")
    if value.sign:
        entry.bound = Bound(value.sign, number)
        reading = label.read_bound(entry.bound, f"{value.sign}{number:.12g}")
    else:
        reading = label.read_number(number)
    if unit and not (value.unit or value.is_word) and reading.status is not Status.HELD:
        remarks.append(f"no unit was given, so it was taken as {unit}")
    if not any(remarks):
        return reading
    return reading._replace(reason=", ".join(filter(None, [*remarks, reading.reason])))
