"""From the closed rounds' labels and cross-fitted predictions to the intervals."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from opal_lib.config.schema import Design
from opal_lib.core.arrays import Floats
from opal_lib.core.errors import OpalError
from opal_lib.core.parallel import one_thread
from opal_lib.inference import diagnostics
from opal_lib.inference.critical import anytime_tail, spending_tail
from opal_lib.inference.engine import infer
from opal_lib.inference.interval_method import IntervalMethod
from opal_lib.inference.nonresponse import RoundParts
from opal_lib.inference.outside import OutsideErrors
from opal_lib.inference.results import JointResult
from opal_lib.inference.samples import WeightedSample, has_any_label
from opal_lib.method.cross_fit import CrossFit, campaign_folds, tuned_predictions
from opal_lib.method.neighbour_margin import neighbour_margin
from opal_lib.method.training import Requested
from opal_lib.method.update_lambda import update_lambda
from opal_lib.pool.estimands import build_estimands
from opal_lib.pool.pool import Pool
from opal_lib.sampling.base import SamplingDesign, Scope, Stretch


@dataclass(frozen=True)
class ClosedRounds:
    """What the closed rounds drew, and the labels that came back."""

    sampling: SamplingDesign
    stretches: Sequence[Stretch]
    requested: Sequence[Requested]  # for each label; the rows are the same in all
    # With `model.refit = false`: for each round that had a model, its predictions at the draw.
    draw_predictions: dict[Stretch, Floats]
    sampled_share: float  # the share of the whole pool's rows that `pool.max_rows` kept


class Weighed(NamedTuple):
    """The weighted sample, and the by-products that depend on the design's own groups."""

    sample: WeightedSample
    lambdas: Floats  # for each label and then each group, averaged over the folds
    outside: OutsideErrors | None


def weigh_sample(
    design: Design,
    pool: Pool,
    method: IntervalMethod,
    closed: ClosedRounds,
    fitted: Sequence[CrossFit],
) -> Weighed:
    """Give each row its final predictions, and each drawn row its chance of being in hand.

    λ is tuned for the design's estimands. That narrows their intervals, and biases no other's.
    """
    sampling, groups = closed.sampling, pool.estimands.groups
    tuner, tuned, margins = partial(update_lambda, design, pool, method), [], []
    for label, own, fit in zip(design.labels, closed.requested, fitted, strict=True):
        folds = campaign_folds(design, pool, own, sampling.seed)
        tuned.append(tuned_predictions(fit, folds, tuner, groups, label.likelihood))
        margins.append(neighbour_margin(design, method, own.labelled, folds, fit))
    predictions, scope = [one.predictions for one in tuned], _scope(closed)

    every = closed.requested[0].rows
    inside = np.ones(len(every), bool) if scope.rows is None else np.isin(every, scope.rows)
    drawn, added = closed.requested[0].where(inside), sampling.added_by_round(every)
    labels = [own.labels[inside] for own in closed.requested]
    cells = groups[drawn.rows] + len(pool.estimands.group_names) * drawn.rounds
    # Without refitting, a row keeps the prediction that it had at its draw. That needs every row to
    # have had its round, and a label from each round in each group.
    as_drawn = (
        not design.model.refit
        and sampling.has_reached_all(closed.stretches)
        and set(cells) == set(cells[has_any_label(labels)])
    )
    for stretch, at_draw in closed.draw_predictions.items() if as_drawn else []:
        predictions[0][sampling.considered(stretch)] = at_draw
    sample = WeightedSample(
        predictions,
        [fit.spread for fit in fitted],
        labels,
        drawn.rows,
        drawn.probabilities,
        # One round's labels can make up for another's only if their rows and predictions are alike.
        batches=drawn.rounds if as_drawn or len(pool.segments) > 1 else 0,
        chance_considered=scope.chance_considered[inside],
        parts=None if added is None else RoundParts(drawn.rounds - 1, added[inside]),
        scope=scope.rows,
        margin=max(margins),
        sampled_share=closed.sampled_share,
    )
    lambdas = [np.mean([tuning.lambdas for tuning in one.tunings], axis=0) for one in tuned]
    forecast, weights, outside = tuned[0].outside_forecast, fitted[0].outside_weights, None
    if forecast is not None and weights is not None and scope.rows is None:
        outside = OutsideErrors(pool.model_data(0).pilot_labels - forecast, weights)
    return Weighed(sample, np.concatenate(lambdas), outside)


def _scope(closed: ClosedRounds) -> Scope:
    """A round that gave no label at all is lost, unless no round has given any."""
    rows, rounds = closed.requested[0].rows, closed.requested[0].rounds
    answered = set(rounds[has_any_label([own.labels for own in closed.requested])].tolist())
    lost = set(rounds.tolist()) - answered if answered else set()
    return closed.sampling.scope(closed.stretches, [closed.stretches[n - 1] for n in lost], rows)


def analyse(
    design: Design, pool: Pool, method: IntervalMethod, weighed: Weighed, looks: Sequence[float]
) -> tuple[JointResult, bool]:
    """The design's intervals, and whether the first is sound enough for a stopping rule to act on.

    `looks` has, for each closed round, the share of the budget that was spent by then. Raises
    `OpalError` if these labels give no interval.
    """
    estimands, sample = pool.estimands, weighed.sample
    if has_any_label(sample.labels).sum() < 2:
        raise OpalError("Fewer than two usable labels have come back.")
    if sample.scope is not None:
        try:
            with one_thread():
                estimands = build_estimands(design, pool.frame.iloc[sample.scope], pool.folder)
        except OpalError as error:
            raise OpalError(f"Among the rows sampled so far, {error}") from error
    # Past the planned labels no α is left to spend, so the confidence sequence takes over.
    if design.stop.boundary == "spending" and looks[-1] <= 1:
        tail = spending_tail(design.alpha, tuple(looks))
    else:
        tail = anytime_tail(design.alpha, looks[-1], method.anytime_tightest_at)
    tmle = design.estimator == "tmle"
    result = infer(sample, estimands, design.alpha, method, tmle, tail, weighed.outside)
    first = next(sample.within_scope().for_each(estimands))
    thin = diagnostics.small_group_warnings(
        first, estimands.groups, estimands.group_names, estimands.leverage
    )
    guesses = {diagnostics.BOUNDARY, diagnostics.UNREPRESENTED}
    return result, not thin and guesses.isdisjoint(result.intervals[0].warnings)
