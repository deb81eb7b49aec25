"""From the closed rounds' labels and cross-fitted predictions to the intervals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from opal_lib.config.schema import Design
from opal_lib.core.arrays import Floats, Ints
from opal_lib.core.errors import OpalError
from opal_lib.core.parallel import one_thread
from opal_lib.estimands.base import Estimand, Sample
from opal_lib.estimands.derived import OfDerivedOutcomes
from opal_lib.estimands.selection import Selection
from opal_lib.inference import diagnostics
from opal_lib.inference.critical import sequential_tail
from opal_lib.inference.engine import infer, worst_case
from opal_lib.inference.nonresponse import RoundParts, missing_labels_warning
from opal_lib.inference.outside import OutsideErrors
from opal_lib.inference.results import Interval, JointResult
from opal_lib.inference.samples import DrawnRows, has_any_label
from opal_lib.method.cross_fit import CrossFit, tuned_predictions
from opal_lib.method.neighbour_margin import neighbour_margin
from opal_lib.method.training import Requested
from opal_lib.pool.estimands import build_estimands
from opal_lib.pool.pool import Pool
from opal_lib.sampling.base import SamplingDesign, Stretch


@dataclass(frozen=True)
class ClosedRounds:
    """What the closed rounds drew, and the labels that came back."""

    sampling: SamplingDesign
    stretches: Sequence[Stretch]
    requested: Sequence[Requested]  # for each label; the rows are the same in all
    # With `model.refit = false`: for each round that had a model, its predictions at the draw.
    draw_predictions: dict[Stretch, Floats]
    added: Floats | None  # after a cumulative round: each round's part of each row's probability


@dataclass(frozen=True)
class WeightedSample:
    """What the intervals are computed from."""

    drawn: DrawnRows
    lambdas: Floats  # for each label and then each group, averaged over the folds
    outside: OutsideErrors | None
    scope: Ints | None  # the rows that the intervals are about, if not the whole pool
    margin: float  # the share by which the residuals may understate the variance


def weigh_sample(
    design: Design, pool: Pool, closed: ClosedRounds, seed: int, fitted: Sequence[CrossFit]
) -> WeightedSample:
    """Give each row its final predictions, and each drawn row its chance of being in hand."""
    sampling, requested, added = closed.sampling, closed.requested[0], closed.added
    pairs = list(zip(closed.requested, fitted, strict=True))
    tuned = [tuned_predictions(design, pool, own, seed, fit) for own, fit in pairs]
    predictions, labels = [one[0] for one in tuned], [own.labels for own in closed.requested]
    answered = has_any_label(labels)
    answered_rounds = set(requested.rounds[answered].tolist())
    lost = set(requested.rounds.tolist()) - answered_rounds if answered_rounds else set()
    scope = sampling.scope(
        closed.stretches, [closed.stretches[number - 1] for number in lost], requested.rows
    )
    considered = scope.chance_considered
    if scope.rows is not None:
        inside = np.isin(requested.rows, scope.rows)
        requested, labels = requested.where(inside), [own[inside] for own in labels]
        considered, answered = considered[inside], answered[inside]
        added = None if added is None else added[inside]

    groups = pool.estimands.groups[requested.rows]
    by_round = groups + len(pool.estimands.group_names) * requested.rounds
    as_drawn = (
        not design.model.refit
        and (added is not None or not len(sampling.eligible(closed.stretches)))
        and set(by_round) == set(by_round[answered])
    )
    for stretch, at_draw in closed.draw_predictions.items() if as_drawn else []:
        predictions[0][sampling.considered(stretch)] = at_draw
    # One round's labels can make up for another's only if their rows and predictions are alike.
    cells = by_round if as_drawn or len(pool.segments) > 1 else groups
    spreads = [fit.spread for fit in fitted]
    drawn = DrawnRows(
        predictions,
        spreads,
        labels,
        requested.rows,
        requested.probabilities,
        groups,
        cells,
        considered,
        None if added is None else RoundParts(requested.rounds - 1, added),
    )
    lambdas = [np.mean([tuning.lambdas for tuning in one[1]], axis=0) for one in tuned]
    folds = sampling.deal(design.model.folds)
    margin = max(neighbour_margin(design, own, folds, fit) for own, fit in pairs)
    return WeightedSample(drawn, np.concatenate(lambdas), tuned[0][2], scope.rows, margin)


def analyse(
    design: Design,
    pool: Pool,
    weighted: WeightedSample,
    looks: Sequence[float],
    sampled_share: float = 1.0,
) -> tuple[JointResult, bool]:
    """The intervals, and whether the first is sound enough for a stopping rule to act on.

    `looks` has, for each closed round, the share of the budget that was spent by then.
    `sampled_share` is that of the whole pool's rows which `pool.max_rows` kept. Raises `OpalError`
    if these labels give no interval.
    """
    estimands, drawn, outside = pool.estimands, weighted.drawn, weighted.outside
    if has_any_label(drawn.labels).sum() < 2:
        raise OpalError("Fewer than two usable labels have come back.")
    with one_thread():
        if (scope := weighted.scope) is not None:
            try:
                estimands = build_estimands(design, pool.frame.iloc[scope], pool.folder)
            except OpalError as error:
                raise OpalError(f"Among the rows sampled so far, {error}") from error
            drawn, outside = drawn.within(scope), None
        samples, tmle = drawn.samples(estimands), design.estimator == "tmle"
        tail = sequential_tail(design.alpha, looks, design.stop.boundary == "spending")
        corrected, margin = design.interval == "corrected", weighted.margin
        result = infer(
            estimands, samples, design.alpha, tmle, tail, outside, sampled_share, corrected, margin
        )
        each = zip(result.intervals, estimands.members, estimands.selections, samples, strict=True)
        result = replace(result, intervals=[_with_missing_labels(drawn, *one) for one in each])
    thin = diagnostics.small_group_warnings(
        samples[0], estimands.groups, estimands.group_names, estimands.leverage
    )
    guesses = {diagnostics.BOUNDARY, diagnostics.UNREPRESENTED}
    return result, not thin and guesses.isdisjoint(result.intervals[0].warnings)


def _with_missing_labels(
    drawn: DrawnRows, interval: Interval, estimand: Estimand, selection: Selection, sample: Sample
) -> Interval:
    """Say how many of its labels are missing, and for a binary one how much they could matter."""
    usable, chances = selection.usable(drawn.labels), drawn.chances
    if usable.all():
        return interval
    interval.warnings.append(missing_labels_warning(int((~usable).sum()), len(usable)))
    if not sample.binary or sample.labels.ndim > 1 or isinstance(estimand, OfDerivedOutcomes):
        return interval
    unadjusted = replace(sample, probabilities=chances[usable])
    ends = worst_case(estimand, unadjusted, drawn.rows[~usable], chances[~usable])
    return replace(interval, worst_case=ends)
