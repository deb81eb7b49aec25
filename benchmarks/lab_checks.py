"""False alarms of the checks on deliveries, and their power against each mistake of a lab.

A round's draw does not depend on its own labels. So one clean campaign is played for each seed,
and each mistake is then made in one round's results, and put to the same checks.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.common import Lines, Settings, header, over_seeds, row, study_of
from benchmarks.pools import ODDS_RATIO, design_on, generated_pool
from benchmarks.question_pools import CLASSES, design_with, question_pool
from opal_lib.campaign.intake.delivery_checks import DeliveryChecks, levels, received
from opal_lib.core.arrays import Bools, Floats, Ints
from opal_lib.lab.checks.review import Alarm, Earlier, review
from opal_lib.lab.checks.sample import Received, Requests
from opal_lib.labels.likelihoods import Likelihood
from opal_lib.simulation.study import Study
from opal_lib.simulation.trials import Trial, play

_FOUR_ROUNDS: dict[str, Any] = {"budget": 384, "batch_size": 96}
_SLIPS = (1, 2, 4)  # the rounds in which the lab slips
_POWER_TRIALS = 100  # a rate of false alarms needs more trials than a power does
_MISTAKES = ("× 1,000", "× 2", "+ 1 SD", "inverted", "shifted", "shuffled", "constant", "failures")


@dataclass(frozen=True)
class Played:
    """What the checks read of a finished campaign, whose lab sent one file for each round."""

    requests: Requests
    deliveries: list[Received]
    likelihood: Likelihood
    levels: Floats

    @classmethod
    def of(cls, study: Study, seed: int) -> "Played":
        campaign = play(study, Trial("opal", study.design.budget, seed))
        state = campaign.state
        requests = DeliveryChecks(campaign.store).requests(state, 0)
        return cls(requests, received(state, 0), study.design.labels[0].likelihood, levels(state))

    def alarms(self, deliveries: list[Received], passed: int = 0) -> list[Alarm]:
        """The first `passed` deliveries, each a whole round, are not tested again."""
        earlier = Earlier(range(passed), range(1, passed + 1))
        finished = range(1, len(self.levels) + 1)
        return review(self.requests, deliveries, self.likelihood, self.levels, finished, earlier)

    def in_parts(self, random: np.random.Generator) -> list[Received]:
        """Each round in three files that are sorted by prediction. A tenth of the assays fail."""
        parts = []
        for delivery in self.deliveries:
            delivery = _failing(delivery, random.random(len(delivery.rows)) < 0.1)
            order = np.argsort(self.requests.predictions[delivery.rows], kind="stable")
            parts += [_taken(delivery, some) for some in np.array_split(order, 3)]
        return parts

    def mistakes(self, number: int, random: np.random.Generator) -> Iterator[tuple[str, Received]]:
        """Round `number`'s file with each mistake. Its rows are in the request's order."""
        clean = self.deliveries[number - 1]
        clean = _taken(clean, np.argsort(self.requests.id_ranks[clean.rows]))
        size = len(clean.rows)

        def changed(change: Callable[[Floats], Floats]) -> Received:
            return Received(clean.rows, change(clean.labels), change(clean.readouts))

        if not self.likelihood.discrete:
            yield "× 1,000", changed(lambda values: 1000 * values)
            yield "× 2", changed(lambda values: 2 * values)
            yield "+ 1 SD", changed(lambda values: values + values.std())
        # A number is reflected in the median, which leaves the level as it was.
        last_class = len(CLASSES) - 1 if self.likelihood.row_shape else 1
        total = last_class if self.likelihood.discrete else 2 * np.median(clean.labels)
        yield "inverted", changed(lambda values: total - values)
        yield "shifted", changed(lambda values: np.roll(values, 1))
        order = random.permutation(size)
        yield "shuffled", changed(lambda values: values[order])
        yield "constant", changed(lambda values: np.full(size, values[0]))
        predictions = self.requests.predictions[clean.rows]
        predictions = predictions % 1 if self.likelihood.row_shape else predictions
        is_high = predictions > np.median(predictions)
        yield "failures", _failing(clean, random.random(size) < np.where(is_high, 0.5, 0.05))


def _taken(delivery: Received, places: Ints) -> Received:
    return Received(delivery.rows[places], delivery.labels[places], delivery.readouts[places])


def _failing(delivery: Received, fails: Bools) -> Received:
    return Received(delivery.rows, *(np.where(fails, np.nan, values) for values in delivery[1:]))


def trial(played: Played, seed: int, with_mistakes: bool) -> dict[str, Any]:
    """Whether each clean version raises any alarm, and whether each mistake is caught at once."""
    random, files = np.random.default_rng(seed), played.deliveries
    found = {"whole": played.alarms(files), "parts": played.alarms(played.in_parts(random))}
    for number in _SLIPS if with_mistakes else ():
        for name, wrong in played.mistakes(number, random):
            if number > 1 or name in ("shifted", "failures"):  # the rest need a comparison
                found[f"{name} {number}"] = played.alarms([*files[: number - 1], wrong], number - 1)
    return {name: float(bool(alarms)) for name, alarms in found.items()}


def _played_trial(study: Study, seed: int) -> list[dict[str, Any]]:
    with_mistakes = seed <= _POWER_TRIALS or study.design.name == "alphafold"
    return [trial(Played.of(study, seed), seed, with_mistakes)]


def cases(settings: Settings, rounds: str) -> Iterator[tuple[str, Study, int]]:
    """Each with its title and its number of trials."""
    sizes: dict[str, Any] = _FOUR_ROUNDS | {"policy": {"rounds": rounds}}
    if settings.data_folder:
        for name, count in (("alphafold", 400), ("stance", 200), ("brca", 200), ("adme_hlm", 100)):
            yield name, settings.study(name, _FOUR_ROUNDS | {"policy.rounds": rounds}), count
        for name, column, kind in (
            ("adme_raw", "clearance", "continuous"),
            ("tox21_ppar", "active", "binary"),
        ):
            design = {"label": {"column": column, "type": kind}, "estimand": {"kind": "mean"}}
            design |= {"pool": {"prediction": "prediction"}}
            yield name, study_of(design | sizes, settings.data(name)), 400
    pool, random = generated_pool(3000, 1), np.random.default_rng(1)
    pool = pool.assign(
        binary_noise=random.random(len(pool)),
        binary_inverted=1 - pool["binary_good"],
        skewed=np.exp(pool["continuous"]),
        skewed_bad=np.exp(pool["continuous_bad"] / 2),
    )
    for title, label, estimand, quality in (
        ("a prediction that is noise", "binary", ODDS_RATIO, "noise"),
        ("an inverted prediction", "binary", ODDS_RATIO, "inverted"),
        ("log-normal, with a bad prediction", "skewed", {"kind": "mean"}, "bad"),
    ):
        design = design_on(label, estimand, quality, model={}, **sizes)
        yield f"generated: {title}", study_of(design, pool), 200
    classes = design_with(["species"], {"kind": "shares"}, **sizes)
    yield "generated: five classes", study_of(classes, question_pool(3000, 1)), 100


def lab_checks(settings: Settings) -> Lines:
    for rounds in ("stretches", "cumulative"):
        found = {
            title: over_seeds(partial(_played_trial, study), settings.trials(count))
            for title, study, count in cases(settings, rounds)
        }
        yield from (f'With `policy.rounds = "{rounds}"`:', "", *tables(found), "")


def tables(found: dict[str, pd.DataFrame]) -> Lines:
    yield header("clean campaigns", "trials", "one file a round", "three files a round")
    for title, trials in found.items():
        yield row(title, len(trials), *(f"{trials[way].mean():.1%}" for way in ("whole", "parts")))
    yield ""
    yield header("% caught in round " + " / ".join(map(str, _SLIPS)), "trials", *_MISTAKES)
    for title, trials in found.items():
        rates = trials.mean()
        cells = (
            " / ".join(f"{100 * rates.get(f'{name} {number}', 0):.0f}" for number in _SLIPS)
            * (f"{name} 2" in rates)
            for name in _MISTAKES
        )
        yield row(title, trials["shifted 2"].count(), *cells)
