"""Record the intervals that the closed rounds give."""

import re
from dataclasses import replace
from itertools import accumulate

import numpy as np

from opal_lib.campaign.rounds.past_draws import past_of, requested_rows
from opal_lib.campaign.rounds.weights import load_weights, mean_losses, save_weights
from opal_lib.campaign.stored import StoredCampaign
from opal_lib.core.errors import OpalError
from opal_lib.core.parallel import Mapper
from opal_lib.events.arrays import load_draw, save_cross_fits
from opal_lib.events.state import State
from opal_lib.events.types import Analysed
from opal_lib.inference.results import Interval
from opal_lib.lab.layout.headings import split_unit
from opal_lib.labels import units
from opal_lib.method.analyse import ClosedRounds, WeightedSample, analyse, weigh_sample
from opal_lib.method.cross_fit import CrossFit, cross_fit
from opal_lib.method.prediction_weights import prediction_weights
from opal_lib.pool.pool import Pool
from opal_lib.sampling.cumulative import Cumulative
from opal_lib.store import artifacts
from opal_lib.store.base import Store


def record_analysis(campaign: StoredCampaign, mapper: Mapper = map) -> Analysed | None:
    store, state = campaign.store, campaign.state

    def decide() -> Analysed | None:
        if not state.analysis_due:
            return None
        pool, closed = campaign.pool, state.closed_rounds
        start = load_weights(store, state, state.latest_fold_weights)
        each = [
            cross_fit(state.design, pool, requested, state.seed, start, mapper)
            for requested in requested_rows(closed, state.label_results)
        ]
        fitted, trainings = [fit for fit, _ in each], [training for _, training in each]
        weighted = weighted_sample(store, state, pool, fitted)
        weights = {prefix: own for one in trainings for prefix, own in one.weights.items()}
        return replace(
            analysed(state, pool, weighted, save_cross_fits(store, len(closed), fitted)),
            weights=save_weights(store, f"round-{len(closed):03d}/fold-weights", weights),
            losses=mean_losses([losses for one in trainings for losses in one.losses]),
        )

    return campaign.log.commit(decide)


def weighted_sample(
    store: Store, state: State, pool: Pool, fitted: list[CrossFit]
) -> WeightedSample:
    rounds = state.closed_rounds
    at_draw = {
        round_.drawn.stretch: load_draw(store, round_.drawn.arrays).predictions
        for round_ in rounds
        if round_.drawn.informed and not (state.design.model.refit or round_.drawn.is_cumulative)
    }
    stretches = [round_.drawn.stretch for round_ in rounds]
    requested, added = requested_rows(rounds, state.label_results), None
    sampling = pool.sampling_design(state.seed)
    if rounds[-1].drawn.is_cumulative:
        past, added = past_of(store, state, pool, rounds, requested)
        sampling = Cumulative(sampling, 1, past)
    closed = ClosedRounds(sampling, stretches, requested, at_draw, added)
    return weigh_sample(state.design, pool, closed, state.seed, fitted)


def analysed(
    state: State, pool: Pool, weighted: WeightedSample, arrays: artifacts.Artifact
) -> Analysed:
    """The event for an analysis. It trains nothing, so the audit repeats it."""
    missing = int(np.isnan(weighted.drawn.labels).all(axis=0).sum())
    labels = len(weighted.drawn.rows) - missing
    rows = len(pool) if weighted.scope is None else len(weighted.scope)
    sizes = accumulate(round_.drawn.size for round_ in state.closed_rounds)
    looks = [size / state.design.budget for size in sizes]
    result, may_stop, problem = None, False, None
    try:
        result, may_stop = analyse(state.design, pool, weighted, looks, state.sampled_share)
    except OpalError as error:
        problem = str(error)
    else:
        caveats = _caveats(state, rows)
        for interval in result.intervals:
            interval.warnings.extend(caveats)
        result = replace(result, intervals=[_with_units(state, i) for i in result.intervals])
    return Analysed(
        round=len(state.closed_rounds),
        groups=pool.estimands.group_names,
        lambdas=weighted.lambdas.tolist(),
        labels=labels,
        missing=missing,
        rows=rows,
        result=result,
        problem=problem,
        may_stop=may_stop,
        arrays=arrays,
        prediction_weights=prediction_weights(state.design, pool, weighted.drawn.predictions),
    )


def _with_units(state: State, interval: Interval) -> Interval:
    """Put each unit beside its label in the estimand's name: "mean of IC50 (uM)"."""
    name = interval.name
    for label, unit in zip(state.design.labels, state.units, strict=True):
        in_name = split_unit(label.column)[1]
        if unit is None or (in_name and units.are_same(in_name, units.spelled(unit))):
            continue
        if found := re.search(rf"(?<= ){re.escape(label.meaning)}(?= |$)", name):
            shown = f" {unit}" if label.binary else f" ({unit})"
            name = name[: found.end()] + shown + name[found.end() :]
    return replace(interval, name=name)


def _caveats(state: State, rows: int) -> list[str]:
    caveats = []
    substituted, dropped = state.censored_counts()
    if substituted:
        caveats.append(
            f"{substituted:,} results are censored, and have a stand-in value by label.censored. "
            "The estimate is for those values, not for the true ones beyond the limit."
        )
    if dropped:
        caveats.append(
            f"{dropped:,} results are censored, and count as failed by label.censored. Their "
            "values are extreme, not missing at random, so the estimate is likely to be biased."
        )
    spends_alpha = state.design.stop.boundary == "spending"
    if state.extended_after_look:
        caveats.append(
            "The campaign was extended after a look at its result. If that was only to narrow the "
            "interval, it holds. If it depended on where the interval lay, "
            + ("none is sure to." if spends_alpha else "quote the anytime-valid interval.")
        )
    if spends_alpha and sum(r.drawn.size for r in state.closed_rounds) > state.design.budget:
        caveats.append(
            f"All of α was spent on the first {state.design.budget:,} labels, so the anytime-valid "
            "interval may miss somewhat more often than stated."
        )
    if state.rows_to_come:
        caveats.append(
            f"This speaks only for rows that had come: {state.rows_arrived:,} of the "
            f"{state.design.pool.expected_rows:,} expected. Later ones may differ."
        )
    if rows < state.pool_size:
        caveats.append(
            f"This speaks for {rows:,} of the pool's {state.pool_size:,} rows. The rest "
            "are not yet sampled, or were in a round that gave no label."
        )
    return caveats
