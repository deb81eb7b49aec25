"""A round: what it is computed from, and the one event that records it."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Any, TypeVar

import numpy as np

from opal_lib.campaign import schedule
from opal_lib.campaign.rounds.past_draws import past_of, requested_rows
from opal_lib.config.schema import Design
from opal_lib.core.arrays import Floats, Ints
from opal_lib.core.parallel import Mapper
from opal_lib.core.seeds import Stream, child_seed
from opal_lib.events.arrays import DrawArrays, load_weights, mean_losses, save_draw, save_weights
from opal_lib.events.log import EventLog
from opal_lib.events.state import State
from opal_lib.events.types import RoundDrawn
from opal_lib.inference.interval_method import IntervalMethod
from opal_lib.inference.tuning import Tuning
from opal_lib.lab.request.lines import RequestLine, lay_out
from opal_lib.method.fine_tune import FittedModel, fine_tune
from opal_lib.method.optimize_policy import SolvedPolicy, joined, optimize_policy
from opal_lib.method.training import TrainingSet
from opal_lib.method.update_lambda import update_lambda
from opal_lib.models.weights import Weights, model_prefix, unbundled
from opal_lib.pool.pool import Pool
from opal_lib.sampling.base import SamplingDesign, Stretch
from opal_lib.sampling.withholding import Withheld
from opal_lib.store.base import Store

Item = TypeVar("Item")


@dataclass(frozen=True)
class NextRound:
    """All that the next round is computed from, as the ledger stood after event `after`.

    It has a model for each label in each of the sampling design's folds. Lists of
    models and of their λ are in the order of `training`.
    """

    after: int
    number: int
    design: Design
    interval_method: IntervalMethod
    pool: Pool
    seed: int
    sampling: SamplingDesign
    training: dict[str, TrainingSet]  # by `model_prefix`
    weights: Weights  # the trained ones are a bundle, with those of every model
    earlier: list[Stretch]
    earlier_rows: Ints
    earlier_withheld: list[Withheld]
    allowance: schedule.Allowance
    total_budget: int
    is_burn_in: bool

    @classmethod
    def of(cls, store: Store, state: State, pool: Pool) -> "NextRound":
        design, allowance = state.design, schedule.allowance(state)
        assert allowance is not None
        number = len(state.rounds) + 1
        # A fixed lag, so that a draw does not depend on which results happened to be quick.
        usable = state.rounds[: max(number - design.lab.rounds_in_flight, 0)]
        known, first = requested_rows(usable, state.label_results), pool.sampling_design(state.seed)
        folds = min(design.model.folds, len(pool)) if usable else 1
        past = partial(past_of, store, first, state.rounds, known)
        sampling = state.next_sampling.continuing(first, folds, past)
        return cls(
            after=state.sequence,
            number=number,
            design=design,
            interval_method=state.interval_method,
            pool=pool,
            seed=state.seed,
            sampling=sampling,
            training=_training_sets([TrainingSet.of(pool, own) for own in known], sampling),
            weights=load_weights(store, state, state.latest_weights),
            earlier=[round_.drawn.stretch for round_ in state.rounds],
            earlier_rows=np.array([row for r in state.rounds for row in r.drawn.rows], np.intp),
            earlier_withheld=state.rounds[-1].drawn.withheld if state.rounds else [],
            allowance=allowance,
            total_budget=state.budget,
            is_burn_in=schedule.burn_in_is_next(state),
        )

    def by_fold(self, items: list[Item]) -> list[list[Item]]:
        count = len(self.design.labels)
        return [items[start : start + count] for start in range(0, len(items), count)]

    def fine_tune(self, mapper: Mapper = map) -> list[FittedModel]:
        seed, models = child_seed(self.seed, Stream.MODEL, self.number), []
        for prefix, own in self.training.items():
            weights = Weights(self.weights.initial, unbundled(self.weights.trained, prefix))
            models.append(fine_tune(self.design, self.pool, own, seed, weights, mapper))
        return models

    def update_lambda(self, held_out: Iterable[Floats]) -> list[Tuning]:
        """From each model's held-out forecasts of its training rows."""
        fits = zip(self.training.values(), held_out, strict=True)
        return [update_lambda(self.design, self.pool, self.interval_method, *fit) for fit in fits]

    def optimize_policy(self, models: list[FittedModel], tunings: list[Tuning]) -> SolvedPolicy:
        sampling, size, policies = self.sampling, self.allowance.size, []
        eligible, share = sampling.eligible(self.earlier), size / self.total_budget
        for fold, fits in enumerate(zip(self.by_fold(models), self.by_fold(tunings), strict=True)):
            rows = eligible[fold :: sampling.folds]
            budget = sampling.policy_budget(fold, self.allowance.budget, size)
            policies.append(optimize_policy(self.design, self.pool, *fits, rows, budget, share))
        return joined(policies, eligible)

    def mean_tuning(self, tunings: list[Tuning]) -> Tuning:
        """The mean of the folds' λ and offsets, listed by label and then by group."""
        lambdas, offsets = (
            np.reshape([getattr(tuning, name) for tuning in tunings], (self.sampling.folds, -1))
            for name in ("lambdas", "offsets")
        )
        return Tuning(lambdas.mean(axis=0), offsets.mean(axis=0))


def _training_sets(every: list[TrainingSet], sampling: SamplingDesign) -> dict[str, TrainingSet]:
    if sampling.folds == 1:
        return {model_prefix(own.label): own for own in every}
    folds = sampling.deal(sampling.folds)
    return {
        model_prefix(own.label, fold): TrainingSet(own.known.open_to(fold, folds), own.pilot_rows)
        for fold in range(sampling.folds)
        for own in every
    }


def draw(
    log: EventLog,
    next_round: NextRound,
    models: list[FittedModel],
    tunings: list[Tuning],
    policy: SolvedPolicy,
) -> RoundDrawn | None:
    """Draw the round and record it. None if the ledger has moved on since `next_round`."""
    pool, number, size = next_round.pool, next_round.number, next_round.allowance.size
    groups, by_prefix = pool.estimands.groups, dict(zip(next_round.training, models, strict=True))
    sampling, of_folds = (
        next_round.sampling,
        [partial(one.would_give, groups) for one in policy.of_folds],
    )
    drawn = sampling.draw(
        next_round.earlier, policy.probabilities, size, groups, policy.predictions
    )
    requested = np.concatenate([next_round.earlier_rows, drawn.rows])
    labels = next_round.design.labels
    arrays = DrawArrays(
        groups=groups[drawn.considered],
        scores=policy.scores[: len(drawn.considered)],
        probabilities=drawn.probabilities,
        predictions=policy.predictions[drawn.considered],
        held_out={prefix: model.held_out for prefix, model in by_prefix.items()},
        of_requested=[
            label.likelihood.order(
                _forecasts_for_checks(models[k :: len(labels)], requested, sampling)
            )
            for k, label in enumerate(labels)
        ],
    )
    ids, tuning = pool.ids(drawn.rows), next_round.mean_tuning(tunings)
    weights = {prefix: model.forecaster.weights() for prefix, model in by_prefix.items()}
    event = RoundDrawn(
        round=number,
        stretch=drawn.stretch,
        size=size,
        rows=drawn.rows.tolist(),
        ids=ids,
        probabilities=drawn.probabilities[drawn.selected].tolist(),
        lookalikes=list(compress(ids, pool.has_lookalike[drawn.rows])),
        groups=pool.estimands.group_names,
        informed=any(model.forecaster.informed for model in models),
        policy=policy.curves,
        lambdas=tuning.lambdas.tolist(),
        offsets=tuning.offsets.tolist(),
        model=_description(next_round.design, next_round.by_fold(models)[0]),
        arrays=save_draw(log.store, number, arrays),
        weights=save_weights(log.store, f"round-{number:03d}/weights", weights),
        losses=mean_losses([model.forecaster.losses() for model in models]),
        earlier_probabilities=sampling.raised_probabilities(
            drawn.probabilities, next_round.earlier_rows
        ),
        fold_policies=[own.curves for own in policy.of_folds],
        withheld=sampling.withheld(next_round.earlier_withheld, drawn, number, of_folds),
        lines=request_lines(log.state, number, ids),
    )
    return log.append(event, next_round.after)


def request_lines(state: State, number: int, ids: list[str]) -> list[RequestLine] | None:
    controls = [control.id for control in state.started.controls]
    return lay_out(state.design.lab, state.seed, number, ids, state.lines, controls)


def _forecasts_for_checks(
    models: list[FittedModel], rows: Ints, sampling: SamplingDesign
) -> Floats:
    """The held-out and the fitted forecast of `rows`, which later deliveries are checked by.

    `models` has one model for each fold. A row's own fold gives its held-out forecast, and the next
    fold its fitted one. If the label is withheld from that fold, both forecasts are held out.
    """
    each, places = np.stack([model.forecast[rows] for model in models]), np.arange(len(rows))
    if len(models) > 1:
        own = sampling.deal(sampling.folds)[rows]
        is_known = np.isin(rows, np.concatenate([model.training.known.rows for model in models]))
        both = np.stack([each[own, places], each[(own + is_known) % len(models), places]])
    else:
        both, training, order = each[[0, 0]], models[0].training, np.argsort(rows)
        if len(trained := training.known.rows):
            places = order[np.searchsorted(rows, trained, sorter=order)]
            both[0, places] = models[0].held_out[len(training.pilot_rows) :]
    return both


def _description(design: Design, models: list[FittedModel]) -> dict[str, Any]:
    if len(models) == 1:
        return models[0].forecaster.describe()
    each = {design.labels[m.training.label].column: m.forecaster.describe() for m in models}
    notes = [f"{name}: {note}" for name, own in each.items() for note in own["notes"]]
    return {"labels": each, "notes": notes}
