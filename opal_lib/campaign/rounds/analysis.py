"""Record the intervals that the closed rounds give."""

import re
from dataclasses import replace
from functools import partial
from itertools import accumulate

import numpy as np

from opal_lib.campaign.rounds.past_draws import past_of, requested_rows
from opal_lib.campaign.stored import StoredCampaign
from opal_lib.columns import units
from opal_lib.columns.headings import split_unit
from opal_lib.core.errors import OpalError
from opal_lib.core.parallel import Mapper
from opal_lib.events.arrays import (
    load_draw,
    load_weights,
    mean_losses,
    save_cross_fits,
    save_weights,
)
from opal_lib.events.state import State
from opal_lib.events.types import Analysed
from opal_lib.inference.results import Interval
from opal_lib.method.analyse import ClosedRounds, Weighed, analyse, weigh_sample
from opal_lib.method.cross_fit import CrossFit, cross_fit
from opal_lib.method.prediction_weights import prediction_weights
from opal_lib.pool.pool import Pool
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
        weighed = weigh(store, state, pool, fitted)
        weights = {prefix: own for one in trainings for prefix, own in one.weights.items()}
        return replace(
            analysed(state, pool, weighed, save_cross_fits(store, len(closed), fitted)),
            weights=save_weights(store, f"round-{len(closed):03d}/fold-weights", weights),
            notes=list(dict.fromkeys(note for one in trainings for note in one.notes)),
            losses=mean_losses([losses for one in trainings for losses in one.losses]),
        )

    return campaign.log.commit(decide)


def weigh(store: Store, state: State, pool: Pool, fitted: list[CrossFit]) -> Weighed:
    """The weighted sample of the closed rounds, with the forecasts in `fitted`."""
    rounds, first = state.closed_rounds, pool.sampling_design(state.seed)
    drawn, requested = [one.drawn for one in rounds], requested_rows(rounds, state.label_results)
    at_draw = {
        one.stretch: load_draw(store, one.arrays).predictions
        for one in drawn
        if one.informed and not (state.design.model.refit or one.sampling.revisits_rows)
    }
    past = partial(past_of, store, first, rounds, requested)
    sampling, stretches = drawn[-1].sampling.continuing(first, 1, past), [d.stretch for d in drawn]
    closed = ClosedRounds(sampling, stretches, requested, at_draw, state.sampled_share)
    return weigh_sample(state.design, pool, state.interval_method, closed, fitted)


def analysed(state: State, pool: Pool, weighed: Weighed, arrays: artifacts.Artifact) -> Analysed:
    """The event for an analysis. It trains nothing, so the audit repeats it."""
    sample = weighed.sample
    missing = int(np.isnan(sample.labels).all(axis=0).sum())
    rows = len(pool) if sample.scope is None else len(sample.scope)
    sizes = accumulate(round_.drawn.size for round_ in state.closed_rounds)
    looks = [size / state.design.budget for size in sizes]
    result, may_stop, problem = None, False, None
    try:
        result, may_stop = analyse(state.design, pool, state.interval_method, weighed, looks)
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
        lambdas=weighed.lambdas.tolist(),
        labels=len(sample.rows) - missing,
        missing=missing,
        rows=rows,
        result=result,
        problem=problem,
        may_stop=may_stop,
        arrays=arrays,
        prediction_weights=prediction_weights(state.design, pool, sample.predictions),
        margin=sample.margin,
    )


def _with_units(state: State, interval: Interval) -> Interval:
    """Put each unit beside its label in the estimand's name: "mean of IC50 (uM)"."""
    name = interval.name
    for label, unit in zip(state.design.labels, state.units, strict=True):
        in_name = split_unit(label.column)[1]
        if unit is None or (in_name and units.are_same(in_name, units.spelled(unit))):
            continue
        if found := re.search(rf"(?<= ){re.escape(label.meaning)}(?= |$)", name):
            name = name[: found.start()] + label.meaning_in(unit) + name[found.end() :]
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
