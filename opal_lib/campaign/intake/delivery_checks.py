"""Run the checks of `opal_lib.lab.checks` on a campaign's deliveries, and record what they find.

They need neither the pool nor a model, so intake can run them as soon as a file comes.
"""

import statistics
from collections.abc import Iterator
from itertools import chain

import numpy as np

from opal_lib.campaign.intake.assay_checks import check_assay
from opal_lib.campaign.rounds.past_draws import probabilities_after
from opal_lib.core.arrays import Floats, Ints
from opal_lib.core.errors import listed
from opal_lib.events.arrays import load_draw
from opal_lib.events.deliveries import Arrival, by_numbers
from opal_lib.events.log import EventLog
from opal_lib.events.state import State
from opal_lib.events.types import Checked, Suspicion
from opal_lib.lab.checks.review import FALSE_ALARMS, Alarm, Earlier, describe, review, round_shares
from opal_lib.lab.checks.sample import Forecasts, Received, Requests
from opal_lib.lab.verdicts.receipts import INBOX
from opal_lib.lab.verdicts.replicates import combine
from opal_lib.lab.verdicts.results import Replicate
from opal_lib.labels.base import Label
from opal_lib.sampling.stretches import Stretches
from opal_lib.store.base import Store


class DeliveryChecks:
    """Checks one campaign's deliveries, and caches the arrays of its draws."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._drawn: list[tuple[Ints, list[Floats]]] = []  # groups, and each label's forecasts
        self._so_far: list[Floats] = []  # after each round, every row's cumulative probability

    def record(self, log: EventLog) -> Checked | None:
        state = log.state
        return log.commit(lambda: self.event(state) if state.deliveries.check_due else None)

    def event(self, state: State) -> Checked:
        """A suspicion stands until it is confirmed, or labels are withdrawn or corrected."""
        standing = [] if state.deliveries.afresh else state.suspicions
        labels = range(len(state.design.labels))
        new = chain.from_iterable(self._of_label(state, number, standing) for number in labels)
        assays = [check_assay(state, k, self.requests(state, k)) for k in labels if state.lines]
        return Checked([*standing, *new], assays)

    def _of_label(self, state: State, label: int, standing: list[Suspicion]) -> Iterator[Suspicion]:
        deliveries, arrivals = state.deliveries, state.deliveries.in_use
        if not arrivals:
            return
        suspect = {n for one in standing if one.label_number == label for n in one.deliveries}
        earlier = Earlier(
            {k for k, one in enumerate(arrivals) if one.checked and not deliveries.afresh},
            deliveries.finished,
            {k for k, one in enumerate(arrivals) if one.number in suspect},
            {k for k, one in enumerate(arrivals) if one.confirmed},
        )
        requests, likelihood = self.requests(state, label), state.design.labels[label].likelihood
        given, finished = received(state, label), state.finished_rounds
        for alarm in review(requests, given, likelihood, levels(state), finished, earlier):
            yield _suspicion(state, label, alarm)

    def requests(self, state: State, label: int) -> Requests:
        self._load_draws(state)
        drawn, loaded = [round_.drawn for round_ in state.rounds], self._drawn[: len(state.rounds)]
        ends = np.cumsum([segment.rows for segment in state.segments])
        rows = np.array([row for one in drawn for row in one.rows], np.intp)
        rounds = np.repeat([one.round for one in drawn], [len(one.ids) for one in drawn])
        probabilities, chances = np.concatenate([one.probabilities for one in drawn]), None
        if drawn[-1].sampling.revisits_rows:
            chances = self._chances_of(state, rows)
            probabilities = chances[np.arange(len(rows)), rounds - 1]
        return Requests(
            id_ranks=_request_order(state),
            rounds=rounds,
            groups=np.concatenate([groups for groups, _ in loaded]),
            segments=np.searchsorted(ends, rows, "right"),
            probabilities=probabilities,
            forecasts=[Forecasts(*each[label]) if each else None for _, each in loaded],
            chances=chances,
            partial_rounds=[one.round for one in drawn if one.sampling.revisits_rows],
        )

    def _chances_of(self, state: State, rows: Ints) -> Floats:
        """What each round added to each row's probability, which is 0 until the row joins."""
        sampling = _sampling(state)
        for round_ in state.rounds[len(self._so_far) :]:
            before = self._so_far[-1] if self._so_far else np.zeros(0)
            self._so_far.append(probabilities_after(self._store, sampling, round_, before))
        each = self._so_far[: len(state.rounds)]
        totals = [np.where(rows < len(one), one.take(rows, mode="clip"), 0) for one in each]
        return np.diff(np.column_stack(totals), axis=1, prepend=0)

    def _load_draws(self, state: State) -> None:
        sampling = _sampling(state)
        for round_ in state.rounds[len(self._drawn) :]:
            drawn, arrays = round_.drawn, load_draw(self._store, round_.drawn.arrays)
            considered = sampling.considered(drawn.stretch)
            by_row = np.argsort(considered)
            places = by_row[np.searchsorted(considered, drawn.rows, sorter=by_row)]
            self._drawn.append((arrays.groups[places].astype(np.intp), arrays.of_requested))


def _request_order(state: State) -> Ints:
    if not state.lines:
        return np.array(list(state.round_of), object).argsort().argsort()
    places = {line.key: place for place, line in enumerate(state.lines)}
    return np.array([places[row_id] for row_id in state.round_of])


def _sampling(state: State) -> Stretches:
    """Only the order of the rows is needed here, and every sampling design has the same."""
    sizes, exact = [one.rows for one in state.segments], state.design.policy.draw == "exact"
    return Stretches(sizes, state.seed, exact)


def levels(state: State) -> Floats:
    """For each round, the chance of a false alarm that each of its labels may take."""
    sizes, budgets = zip(*((one.drawn.size, one.budget) for one in state.rounds), strict=True)
    return FALSE_ALARMS * round_shares(sizes, budgets) / len(state.design.labels)


def received(state: State, label: int) -> list[Received]:
    """Each delivery's results, less those that a person has settled or a conflict keeps out."""
    results, kind = state.label_results[label], state.design.labels[label]
    place_of = {row_id: place for place, row_id in enumerate(state.round_of)}
    left_out, conflicts, found = {*results.resolved, *state.extras}, results.conflicts, []
    for arrival in state.deliveries.in_use:
        own = {i: some for i, some in arrival.results.get(label, {}).items() if i not in left_out}
        left_out |= {row_id for row_id in own if row_id in conflicts}
        values = np.array([_value(some, kind) for some in own.values()], float).reshape(-1, 2)
        found.append(Received(np.array([place_of[i] for i in own], np.intp), *values.T))
    return found


def _value(replicates: list[Replicate], kind: Label) -> tuple[float | None, float | None]:
    """A label and a readout that stand for one row's results in one delivery."""
    usable = [one for one in replicates if one.label is not None]
    if len(usable) < 2:
        return (usable or replicates)[0][:2]
    label = combine(usable, kind).label
    readouts = [one.readout for one in usable if one.readout is not None]
    median = statistics.median(readouts) if readouts else None
    return usable[0].label if label is None else label, median


def _suspicion(state: State, label: int, alarm: Alarm) -> Suspicion:
    arrivals, settings = state.deliveries.in_use, state.design.labels[label]
    checked, compared = ([arrivals[k] for k in some] for some in (alarm.deliveries, alarm.compared))
    here = _named(state, checked)
    there = _named(state, compared) if alarm.either else "the other deliveries"
    if here == there:
        here, there = f"the later results of {here}", "the earlier ones"
    reason = describe(alarm.finding, settings, here, there)
    if alarm.either:
        reason = f"Two sets of results disagree, and either may be the wrong one. {reason}"
    if state.design.labels[1:]:
        reason = f"{settings.column}: {reason}"
    others = compared if alarm.either else []
    numbers = [one.number for one in checked], [one.number for one in others]
    files = _files([*others, *checked])
    return Suspicion(alarm.finding.kind, label, numbers[0], files, reason, numbers[1])


def _files(arrivals: list[Arrival]) -> list[str]:
    return list(dict.fromkeys(one.file for one in arrivals if one.file))


def _named(state: State, arrivals: list[Arrival]) -> str:
    if files := _files(arrivals):
        names = listed((file.removeprefix(INBOX) for file in files), 3)
        if all(one in arrivals for one in state.deliveries.in_use if one.file in files):
            return names
        return f"{names} ({by_numbers([one.number for one in arrivals])})"
    ids = (row_id for one in arrivals for row_id in one.ids)
    return f"the labels given in Python for round {max(map(state.round_of_key.__getitem__, ids))}"
