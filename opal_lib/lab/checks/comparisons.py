"""The tests that a delivery is put to. Each compares its results (`here`) with others (`there`).

Scale, readouts and classes: every round is a probability sample of one pool, so once `comparable`
has weighted two sets of results, they have the same distribution under any policy.

Link: the labels should follow a model's predictions as well as the other labels do. A model may be
useless, run the wrong way, or be worse than the last round's. So both sides are scored by the same
model, the latest that either was drawn with.

Shift and failures need no other results.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from opal_lib.core.arrays import Floats, Ints
from opal_lib.lab.checks.rank_test import rank_test
from opal_lib.lab.checks.sample import (
    Departure,
    Forecasts,
    Observations,
    combined,
    means_within,
    mid_quantiles,
    weighted_median,
)

# A lab may fill its files plate by plate or series by series, so a part of a round is no random
# sample. It must be off by more than this factor, which is halfway to 1,000 on a log scale.
SCALE_MARGIN = 30.0

_FEWEST_DEGREES = 8
_STRONGEST = 0.95  # a perfect correlation among a few rows promises no more than this
_LEAST_OVERLAP = 0.75
_SHARE_FOR_EARLIER = 0.1  # of the false alarms, for finding that the earlier side lacks the link


def compare_scale(here: Observations, there: Observations) -> list[Departure]:
    """For any delivery: are its readouts more than `SCALE_MARGIN` times larger, or smaller?"""
    here, there = (one.where(np.abs(one.readouts) > 0) for one in (here, there))
    if not (len(here) and len(there)):
        return []
    own, other = np.log(np.abs(here.readouts)), np.log(np.abs(there.readouts))
    medians = weighted_median(own, here.weights), weighted_median(other, there.weights)
    gap, margin = medians[0] - medians[1], np.log(SCALE_MARGIN)
    if abs(gap) <= margin:
        return []
    p_value = _two_samples(here, there, own - np.copysign(margin, gap), other, by_segment=False)
    return [Departure("scale", p_value, *np.exp(medians))]


def compare_readouts(here: Observations, there: Observations) -> list[Departure]:
    """For whole rounds: one value that fills the column, the level, and the spread."""
    here, there = here.measured, there.measured
    if not (len(here) and len(there)):
        return []
    own, other = here.readouts, there.readouts
    values, counts = np.unique(own, return_counts=True)
    commonest = values[counts.argmax()]
    constant = _compare_share("constant", here, there, own == commonest, other == commonest)
    # Any of the values could have been the commonest.
    chance = constant.p_value * len(np.union1d(values, other))
    is_filled = counts.max() > len(own) / 5 and constant.here > constant.there

    def by_rank(kind: str, mine: Floats, theirs: Floats) -> Departure:
        medians = weighted_median(mine, here.weights), weighted_median(theirs, there.weights)
        return Departure(kind, _two_samples(here, there, mine, theirs), *medians)

    level = by_rank("level", own, other)
    centre = weighted_median(np.r_[own, other], np.r_[here.weights, there.weights])
    spread = by_rank("spread", np.abs(own - centre), np.abs(other - centre))
    return [
        constant._replace(p_value=4 * chance if is_filled else 1.0, value=commonest),
        level._replace(p_value=2 * level.p_value),
        spread._replace(p_value=4 * spread.p_value),
    ]


def compare_classes(here: Observations, there: Observations, binary: bool) -> list[Departure]:
    """For whole rounds: the class whose share differs the most."""
    here, there = here.labelled, there.labelled
    if not (len(here) and len(there)):
        return []
    classes = [1.0] if binary else np.union1d(here.labels, there.labels).tolist()
    found = (
        _compare_share("share", here, there, here.labels == k, there.labels == k)._replace(value=k)
        for k in classes
    )
    least = min(found, key=lambda finding: finding.p_value)
    return [least._replace(p_value=least.p_value * len(classes))]


def _compare_share(
    kind: str, here: Observations, there: Observations, own: np.ndarray, other: np.ndarray
) -> Departure:
    shares = np.average(own, weights=here.weights), np.average(other, weights=there.weights)
    return Departure(kind, _two_samples(here, there, own, other), *map(float, shares))


def _two_samples(
    here: Observations, there: Observations, own: Floats, other: Floats, by_segment: bool = True
) -> float:
    strata = np.concatenate([here.groups, there.groups])
    if by_segment:
        strata = combined(strata, np.concatenate([here.segments, there.segments]))
    side = np.repeat([1.0, 0.0], [len(here), len(there)])
    weights = np.concatenate([here.weights, there.weights])
    return rank_test(side, np.concatenate([own, other]), weights, strata)


class _Link(NamedTuple):
    """How labels and predictions go together, within rounds and groups."""

    correlation: float
    degrees: float  # of freedom
    spread: float  # the product of the two standard deviations


def compare_link(
    here: Observations,
    there: Observations,
    forecasts: list[Forecasts | None],
    by_class: bool,
    weighted: bool = False,
) -> list[Departure]:
    """With `weighted`, each row counts by its weight, and the sides by their effective sizes."""
    here, there = here.labelled, there.labelled
    if not weighted:
        here, there = (replace(one, weights=np.ones(len(one))) for one in (here, there))
    if min(len(here), len(there)) <= _FEWEST_DEGREES:
        return []
    if (model := forecasts[max(here.rounds.max(), there.rounds.max()) - 1]) is None:
        return []
    # A file may hold only similar rows, and a model may do well in one range and badly in another.
    own_range, theirs = model.fitted[here.rows], model.fitted[there.rows]
    in_range = (own_range.min() <= theirs) & (theirs <= own_range.max())
    if in_range.mean() < _LEAST_OVERLAP:
        there = there.where(in_range)
    if len(there) <= _FEWEST_DEGREES:
        return []
    # Rows that joined the pool at another time may suit the model less, though not backwards.
    alike = np.isin(there.segments, here.segments)
    is_alike = alike.sum() > _FEWEST_DEGREES
    there = there.where(alike) if is_alike else there
    # The model has learned from the earlier labels. Its fit to them flatters it, and held-out
    # predictions understate it, so the finding must hold by both.
    pairs = [_links(here, there, predictions, by_class) for predictions in model]
    found = [(own, other) for own, other in pairs if own and other]
    if len(found) < len(pairs):
        return []
    lower = max(_shortfall(own, other, is_alike) for own, other in found)
    higher = 1.0
    if is_alike and len(np.unique(there.rounds)) == 1:
        higher = max(_shortfall(other, own, True) for own, other in found) / _SHARE_FOR_EARLIER
        lower /= 1 - _SHARE_FOR_EARLIER
    own, other = found[0]
    is_reversed = own.correlation * other.correlation < 0 and all(
        abs(link.correlation) > 2.5 / math.sqrt(link.degrees) for link in (own, other)
    )
    kind = "inverted" if is_reversed and not by_class else "link"
    return [Departure(kind, min(lower, higher), own.correlation, other.correlation)]


def check_shift(here: Observations, by_class: bool) -> list[Departure]:
    """Do the labels follow the predictions of the next row of the request better than their own?

    This needs no other delivery. Neighbours may be alike, so the link must beat the row's own.
    """
    here = here.where(np.isfinite(here.predictions))
    here = here.where(np.lexsort([here.id_ranks, here.rounds]))
    if (keep := np.isfinite(here.labels)).sum() <= _FEWEST_DEGREES:
        return []
    x, y, rounds = here.predictions, here.labels[keep], here.rounds
    if not by_class:
        x = mid_quantiles(x, np.ones(len(x)), rounds)
        y = mid_quantiles(y, np.ones(len(y)), rounds[keep])
    link = _of_classes if by_class else _of_ranks
    own, *moved = (
        link(np.roll(x, step)[keep], y, rounds[keep], np.ones(len(y))) for step in (0, 1, -1)
    )
    if own is None:
        return []
    error, floor = math.sqrt(2 / (own.degrees - 2)), abs(math.atanh(own.correlation))
    return [
        Departure("shift", 2 * _normal_tail(z), own.correlation, other.correlation)
        for other in filter(None, moved)
        for z in [(math.atanh(other.correlation) - floor) / error]
    ]


def _shortfall(weak: _Link, strong: _Link, expects_skill: bool) -> float:
    """A one-sided p-value, by Fisher's z. The link must also have lost half its strength."""
    expected = _carried_over(strong, weak.spread) if expects_skill else min(strong.correlation, 0)
    if weak.correlation > min(expected / 2, 2 * expected):
        return 1.0
    error = math.sqrt(1 / (weak.degrees - 2) + 1 / (strong.degrees - 2))
    return _normal_tail((math.atanh(expected) - math.atanh(weak.correlation)) / error)


def _links(
    here: Observations, there: Observations, predictions: Floats, by_class: bool
) -> tuple[_Link | None, _Link | None]:
    """`predictions` has a value for each requested row."""
    x = predictions[np.concatenate([here.rows, there.rows])]
    y, n = np.concatenate([here.labels, there.labels]), len(here)
    if not by_class:  # ranked together, so that a narrower range on one side shows
        groups, ones = np.concatenate([here.groups, there.groups]), np.ones(len(x))
        x, y = mid_quantiles(x, ones, groups), mid_quantiles(y, ones, np.zeros(len(y), int))
    link = _of_classes if by_class else _of_ranks
    own = link(x[:n], y[:n], here.cells, here.weights)
    return own, link(x[n:], y[n:], there.cells, there.weights)


def _carried_over(link: _Link, spread: float) -> float:
    """The correlation that `link` gives among rows whose predictions or labels vary less.

    A policy that favours uncertain rows lowers the correlation, and so does a file of similar
    rows. What neither changes is the odds ratio, whose log is r / (1 − r²) over the spread.
    """
    r = link.correlation
    if (spread < link.spread) != (r > 0):  # whichever asks less of the other side
        return r
    slope = r / (1 - r**2) * spread / link.spread
    return 2 * slope / (1 + math.sqrt(1 + 4 * slope**2))


def _of_ranks(x: Floats, y: Floats, cells: Ints, weights: Floats) -> _Link | None:
    varies = _varies(x, cells) & _varies(y, cells)
    x, y = ((values - means_within(values, cells, weights))[varies] for values in (x, y))
    weights = _effective(weights[varies])
    if (degrees := float(weights.sum()) - len(np.unique(cells[varies]))) < _FEWEST_DEGREES:
        return None
    spread = math.sqrt((weights @ x**2) * (weights @ y**2))
    return _Link(_bounded(weights @ (x * y) / spread), degrees, spread / degrees)


def _of_classes(predictions: Floats, labels: Floats, cells: Ints, weights: Floats) -> _Link | None:
    """Cohen's kappa between the likeliest class and the label stands for the correlation."""
    likeliest = predictions.astype(int)
    pairs = combined(np.tile(cells, 2), np.concatenate([likeliest, labels.astype(int)]))
    predicted, found = pairs[: len(cells)], pairs[len(cells) :]
    totals = np.bincount(cells, weights)[cells]
    by_chance = np.bincount(found, weights, pairs.max() + 1)[predicted] / totals
    varies = _varies(likeliest, cells) & _varies(labels, cells)
    weights = _effective(weights[varies])
    if (degrees := float(weights.sum()) - len(np.unique(cells[varies]))) < _FEWEST_DEGREES:
        return None
    room = float(weights @ (1 - by_chance)[varies])
    kappa = weights @ ((predicted == found) - by_chance)[varies] / room
    return _Link(_bounded(kappa), degrees, room / weights.sum())


def _effective(weights: Floats) -> Floats:
    """Scaled to add up to Kish's effective count."""
    return weights * weights.sum() / (weights @ weights) if len(weights) else weights


def _varies(values: np.ndarray, cells: Ints) -> np.ndarray:
    """For each row, whether its cell holds more than one value."""
    return means_within(np.abs(values - means_within(values, cells)), cells) > 1e-9


def _bounded(correlation: float) -> float:
    return float(np.clip(correlation, -_STRONGEST, _STRONGEST))


def _normal_tail(z: float) -> float:
    return math.erfc(z / math.sqrt(2)) / 2


def check_failures(here: Observations, by_class: bool) -> list[Departure]:
    """Do assays fail at random within each group, as the estimate assumes?

    This ranks the predictions within each round and group, or for classes, their confidence.
    """
    here = here.where(np.isfinite(here.predictions))
    failed = np.isnan(here.labels)
    if failed.all() or not failed.any():
        return []
    ones, cells = np.ones(len(here)), here.cells
    ranks = mid_quantiles(here.predictions % 1 if by_class else here.predictions, ones, cells)
    p_value = rank_test(ranks, failed.astype(float), ones, cells)
    halves = (failed[half].mean() if half.any() else 0.0 for half in (ranks > 0.5, ranks <= 0.5))
    return [Departure("failures", p_value, *halves)]
