"""What the rounds so far drew, and with which probabilities."""

from collections.abc import Sequence
from itertools import chain, repeat

import numpy as np

from opal_lib.core.arrays import Floats
from opal_lib.events.arrays import load_draw
from opal_lib.events.state import Round
from opal_lib.lab.verdicts.results import Results
from opal_lib.method.training import Requested
from opal_lib.sampling.base import Past, SamplingDesign
from opal_lib.store.base import Store


def requested_rows(rounds: Sequence[Round], label_results: Sequence[Results]) -> list[Requested]:
    """The rows that `rounds` drew and their labels, once for each of the campaign's labels."""
    drawn, chances = [round_.drawn for round_ in rounds], list[float]()
    for event in drawn:
        chances = (event.earlier_probabilities or chances) + event.probabilities
    ids = list(chain.from_iterable(event.ids for event in drawn))
    rows = np.fromiter(chain.from_iterable(event.rows for event in drawn), np.intp)
    numbers = np.array([e.round for e in drawn], np.intp).repeat([len(e.ids) for e in drawn])
    labels = (np.fromiter(map(own.labels.get, ids, repeat(np.nan)), float) for own in label_results)
    withheld = drawn[-1].withheld if drawn else []
    return [
        Requested(rows, np.array(chances), own, numbers, k, withheld)
        for k, own in enumerate(labels)
    ]


def probabilities_after(
    store: Store, sampling: SamplingDesign, round_: Round, before: Floats
) -> Floats:
    """Every row's probability of having been drawn by the end of a round.

    `before` is the same for the previous round. It may lack the rows that have joined since.
    """
    so_far, event = np.pad(before, (0, len(sampling.order) - len(before))), round_.drawn
    so_far[sampling.considered(event.stretch)] = load_draw(store, event.arrays).probabilities
    return so_far


def past_of(
    store: Store, sampling: SamplingDesign, rounds: Sequence[Round], known: Sequence[Requested]
) -> Past:
    """A round counts as lost only if `known` shows that it gave nothing of some label."""
    past, lost = Past.none(len(sampling.order)), set[int]()
    for own in known:
        answered = set(own.labelled.rounds.tolist())
        lost |= set(own.rounds.tolist()) - answered if answered else set()
    past.requested[[row for round_ in rounds for row in round_.drawn.rows]] = True
    added = np.zeros((past.requested.sum(), len(rounds)))
    for round_ in rounds:
        probabilities = probabilities_after(store, sampling, round_, past.probabilities)
        increase = probabilities - past.probabilities
        added[:, round_.number - 1] = increase[past.requested]
        lost_so_far = past.lost + increase * (round_.number in lost)
        past = Past(past.requested, probabilities, lost_so_far, added)
    return past
