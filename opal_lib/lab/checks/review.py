"""Check one label's deliveries in the order they came, within a bound on false alarms.

A whole round is a probability sample, so all of its distribution can be compared. A part of one is
whatever the lab finished first, so it gets only the checks that this cannot upset. Its round is
checked as a whole once the rest has come.
"""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from opal_lib.core.arrays import Bools, Floats, Ints
from opal_lib.lab.checks.comparisons import (
    check_failures,
    check_shift,
    compare_classes,
    compare_link,
    compare_readouts,
    compare_scale,
)
from opal_lib.lab.checks.sample import (
    Departure,
    Observations,
    Received,
    Requests,
    comparable,
    stand_for_pool,
)
from opal_lib.labels.base import Label
from opal_lib.labels.likelihoods import Likelihood

FALSE_ALARMS = 0.02  # the chance that a clean campaign has any
# How the checks share that.
_SHARES = {
    "scale": 0.05,
    "readouts": 0.1,
    "link": 0.4,
    "shift": 0.2,
    "classes": 0.15,
    "failures": 0.1,
}
_SHARES_WITHOUT_READOUTS = _SHARES | {"link": 0.55}
_FEWEST_ROWS = 4
_MOST_COMPARED = 2000  # more earlier rows than this add time, and little power
# Where several checks fail, the first of these says best what happened.
_KINDS = ("constant", "scale", "shift", "inverted", "failures", "level", "spread", "link", "share")


class Alarm(NamedTuple):
    finding: Departure
    deliveries: list[int]  # those that were checked
    round: int | None  # if they were checked together, as one round
    compared: list[int]  # those that they were compared with
    either: bool  # there is only one of those, or one round, so the fault may be on either side


class Earlier(NamedTuple):
    """What was settled before, by each delivery's place in the list. It is not tested again."""

    checked: Collection[int] = ()
    finished: Collection[int] = ()  # the rounds that had finished when those were checked
    suspect: Collection[int] = ()
    # One of these that differs from the rest is compared with nothing, but a later delivery that
    # is like it raises no alarm.
    confirmed: Collection[int] = ()


class _Unit(NamedTuple):
    """Results that are checked together."""

    members: Bools
    round: int | None
    is_whole: bool
    level: float  # the chance of a false alarm that it may take


def round_shares(sizes: Sequence[int], budgets: Sequence[int]) -> Floats:
    """Each round's share of the false alarms, from its size and the budget when it was drawn.

    Early rounds get more, as they have less to be compared with. The first gets little, as it has
    nothing. Some is always kept back, since the budget may yet be raised.

    >>> round_shares([100] * 4, [400] * 4).round(2).tolist()
    [0.06, 0.45, 0.31, 0.14]
    """
    shares, spent = list[float](), 0
    for size, budget in zip(sizes, budgets, strict=True):
        part = size / max(budget - spent, size)
        share = 0.8 * (1 - (1 - part) ** 2.25) if shares else part / 4
        shares.append((1 - sum(shares)) * share)
        spent += size
    return np.array(shares)


def review(
    requests: Requests,
    deliveries: list[Received],
    likelihood: Likelihood,
    levels: Floats,
    finished: Collection[int],
    earlier: Earlier,
) -> list[Alarm]:
    """The new alarms that one label's deliveries raise.

    Args:
        requests: Every requested row.
        deliveries: In the order in which they came.
        likelihood: The label's.
        levels: For each round from the first, the chance of a false alarm that it may take.
        finished: The rounds that are closed, or have all their results.
        earlier: What is settled already.
    """
    if not any(len(delivery.rows) for delivery in deliveries):
        return []
    sample = Observations.of(requests, deliveries)
    progress = _Review(sample, requests, likelihood, earlier)
    units = _units(sample, levels[requests.rounds - 1], requests.rounds, list(finished))
    return list(filter(None, map(progress.check, units)))


def _units(
    sample: Observations, levels: Floats, rounds: Ints, finished: list[int]
) -> Iterator[_Unit]:
    """`levels` and `rounds` have a value for each requested row."""
    per_row = levels / np.bincount(rounds)[rounds]
    answered = np.bincount(rounds[np.unique(sample.rows)], minlength=rounds.max() + 1)
    last = dict(zip(sample.rounds.tolist(), sample.deliveries.tolist(), strict=True))
    times, checked_whole = np.zeros(len(rounds)), set[int]()
    for number in np.unique(sample.deliveries):
        members = sample.deliveries == number
        rows = sample.rows[members]
        touched, counts = np.unique(sample.rounds[members], return_counts=True)
        is_whole = bool(np.isin(touched, finished).all() and (counts == answered[touched]).all())
        # Replicates bring a row again and again, so each time it may take a quarter as much.
        level = float(per_row[rows] @ 0.25 ** times[rows])
        times[rows] += 1
        yield _Unit(members, None, is_whole, level if is_whole else level / 2)
        checked_whole.update(touched.tolist() if is_whole else [])
        for round_ in touched.tolist():
            if last[round_] == number and round_ in finished and round_ not in checked_whole:
                yield _Unit(sample.rounds == round_, round_, True, levels[rounds == round_][0] / 2)


class _Review:
    """Each attribute of type `Bools` has a value for each result in the sample."""

    def __init__(
        self, sample: Observations, requests: Requests, likelihood: Likelihood, earlier: Earlier
    ) -> None:
        self.sample, self.requests, self.likelihood = sample, requests, likelihood
        self.confirmed = np.isin(sample.deliveries, list(earlier.confirmed))
        self.doubted = np.isin(sample.deliveries, list(earlier.suspect))
        self.checked = np.isin(sample.deliveries, list(earlier.checked)) & ~self.confirmed
        self.checked_whole = self.checked & np.isin(sample.rounds, list(earlier.finished))
        self.sound = np.zeros(len(sample), bool)  # those that have passed so far
        self.whole = np.zeros(len(sample), bool)  # those of rounds that have passed as a whole
        self.vouched: dict[str, Bools] = {}  # by check, the confirmed results that failed it

    def check(self, unit: _Unit) -> Alarm | None:
        sample, members = self.sample, unit.members
        if (members & self.doubted).any():
            return None  # this, or a part of it, has raised an alarm already
        others = self.sound & ~members
        has_passed = (self.checked_whole if unit.is_whole else self.checked)[members].all()
        failed = [] if has_passed else self._failed(unit, others, others & self.whole)
        if not failed:
            self.sound |= members
            self.whole |= members & unit.is_whole
            return None
        self.sound &= ~members
        self.doubted |= members
        if self.confirmed[members].mean() > 0.5:  # a few late rows do not reopen the question
            for check, _, _ in failed:
                self.vouched[check] = self.vouched.get(check, members) | members
            return None
        if not (failed := [one for one in failed if not self._was_vouched_for(one[0], unit)]):
            return None
        numbers = np.unique(sample.deliveries[members]).tolist()
        check, finding, there = min(failed, key=lambda one: _KINDS.index(one[1].kind))
        compared = np.unique(there.deliveries).tolist()
        is_one_round = unit.is_whole and len(np.unique(there.rounds)) == 1
        return Alarm(finding, numbers, unit.round, compared, len(compared) == 1 or is_one_round)

    def _was_vouched_for(self, check: str, unit: _Unit) -> bool:
        """Whether enough confirmed results failed this check too, and these are like them."""
        like = self.vouched.get(check)
        if like is None or like.sum() < unit.members.sum() / 2:
            return False
        again = self._failed(unit, like, like)
        return check == "failures" or all(other != check for other, _, _ in again)

    def _failed(
        self, unit: _Unit, others: Bools, whole: Bools
    ) -> list[tuple[str, Departure, Observations]]:
        """Each check that fails, with its finding and the results that it compared with."""
        if unit.members.sum() < _FEWEST_ROWS:
            return []
        here, there = self._once_each(unit.members), self._once_each(others, _MOST_COMPARED)
        by_class, nothing = bool(self.likelihood.row_shape), there.where(slice(0))
        # A partial round may draw from a narrow slice, in which the model does better or worse.
        sides = comparable(here.labelled, there.labelled, self.requests)
        weighted = not stand_for_pool(here, there, self.requests)
        found = [
            ("scale", compare_scale(*sides), there),
            ("link", compare_link(*sides, self.requests.forecasts, by_class, weighted), there),
            ("shift", check_shift(here, by_class), nothing),
            ("failures", check_failures(here, by_class), nothing),
        ]
        if unit.is_whole:
            rounds = self._once_each(whole, _MOST_COMPARED)
            sides = comparable(here.labelled, rounds.labelled, self.requests)
            found.append(("readouts", compare_readouts(*sides), rounds))
            if self.likelihood.discrete:
                found.append(("classes", compare_classes(*sides, self.likelihood.binary), rounds))
        shares = _SHARES if len(here.measured) else _SHARES_WITHOUT_READOUTS
        return [
            (check, finding, compared)
            for check, findings, compared in found
            for finding in findings
            if finding.p_value <= unit.level * shares[check]
        ]

    def _once_each(self, members: Bools, most: int | None = None) -> Observations:
        """Each row's first label among these results, or its failure if it has none."""
        places = np.flatnonzero(members)
        places = places[np.argsort(np.isnan(self.sample.labels[places]), kind="stable")]
        places = places[np.unique(self.sample.rows[places], return_index=True)[1]]
        step = -(-len(places) // most) if most and len(places) else 1
        return self.sample.where(places[::step])


def describe(finding: Departure, label: Label, here: str, there: str) -> str:
    """Say what a check found. `here` and `there` name the two sets of results."""
    own, other, by_class = finding.here, finding.there, bool(label.likelihood.row_shape)

    def sides(number: str) -> str:
        return f"{own:{number}} in {here}, and {other:{number}} in {there}"

    measure = "agreement (kappa)" if by_class else "rank correlation"
    link = f"The {measure} of labels with predictions is {sides('.2f')}."
    match finding.kind:
        case "constant":
            share = f"The value {finding.value:.6g} makes up {sides('.0%')}."
            return f"{share} A cell may have been filled down the column."
        case "scale":
            return f"The typical size of a value is {sides('.3g')}. The unit may have changed."
        case "level":
            return f"The median is {sides('.4g')}. The assay or its scale may have changed."
        case "spread":
            distance = f"The median distance from the centre is {sides('.3g')}."
            return f"{distance} The assay or its scale may have changed."
        case "inverted":
            return f"{link} The coding may be inverted."
        case "link":
            return f"{link} The values may have been shifted against their ids."
        case "shift":
            return (
                f"In {here}, the {measure} of labels with their own predictions is {own:.2f}, but "
                f"with a neighbouring row's it is {other:.2f}. The values may have been shifted by "
                "one row against their ids."
            )
        case "share":
            share = f"The share of {label.describe(finding.value)} labels is {sides('.0%')}"
            return f"{share}, weighted to the pool. The coding or the assay may have changed."
    ranked = "confidence" if by_class else "prediction"
    return (
        f"In {here}, {own:.0%} of the rows with a high {ranked} failed, and {other:.0%} of those "
        "with a low one. The estimate assumes that assays fail at random, so it may be biased."
    )
