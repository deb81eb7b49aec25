"""Combine one id's results by the rule in `label.replicates`."""

import math
import statistics
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from opal_lib.lab.verdicts.results import Replicate
from opal_lib.labels.base import Label


class Combined(NamedTuple):
    label: float | None  # None if the results give none
    remark: str = ""
    undecided: bool = False  # there is no label yet, but one more result may give one


def _mean(readouts: Sequence[float]) -> float:
    return math.fsum(readouts) / len(readouts)


def _geometric_mean(readouts: Sequence[float]) -> float:
    # Rounded, so that the geometric mean of 10 and 10 is not just above a threshold of 10.
    return float(f"{statistics.geometric_mean(readouts):.13g}")


_AVERAGES: dict[str, tuple[Callable[[Sequence[float]], float], str]] = {
    "mean": (_mean, "averaged over"),
    "median": (statistics.median, "the median of"),
    "geometric_mean": (_geometric_mean, "the geometric mean of"),
}


def combine(replicates: Sequence[Replicate], settings: Label) -> Combined:
    """The label from all of an id's results. There must be one that did not fail."""
    rule, labels = settings.replicates, [r.label for r in replicates if r.label is not None]
    readouts = [r.readout for r in replicates if r.label is not None and r.readout is not None]
    if len(labels) == 1:
        return Combined(labels[0])
    if rule == "majority":
        return _majority(labels)
    if rule in _AVERAGES and len(readouts) == len(labels):
        average, words = _AVERAGES[rule]
        if rule == "geometric_mean" and min(readouts) <= 0:
            reason = "a geometric mean needs values above 0; see label.replicates"
            return Combined(None, reason, undecided=True)
        return Combined(settings.label_of(average(readouts)), f"{words} {len(readouts)} replicates")
    return Combined(labels[0] if len(set(labels)) == 1 else None)


def _majority(labels: list[float]) -> Combined:
    (winner, votes), *others = Counter(labels).most_common()
    if others and others[0][1] == votes:
        reason = f"a tie, of {votes} to {votes}; get one more label, or use `opal resolve`"
        return Combined(None, reason, undecided=True)
    return Combined(winner, f"the majority, {votes} of {len(labels)}")
