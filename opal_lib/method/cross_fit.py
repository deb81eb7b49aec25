"""Predictions for an analysis: each row's comes from a model that never saw its fold's labels."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from opal_lib.config.schema import Design
from opal_lib.core.arrays import Floats, Ints
from opal_lib.core.parallel import Mapper, one_thread
from opal_lib.core.seeds import Stream, child_seed
from opal_lib.encoders.inputs import Inputs
from opal_lib.inference.outside import density_ratios
from opal_lib.inference.tuning import Tuning
from opal_lib.labels.likelihoods import Likelihood
from opal_lib.method.fine_tune import fine_tune
from opal_lib.method.training import Requested, TrainingSet
from opal_lib.models.forecaster import FEWEST_TO_FIT
from opal_lib.models.weights import Weights, model_prefix, unbundled
from opal_lib.pool.pool import Pool

_DENSITY_ROWS = 5000


@dataclass(frozen=True)
class CrossFit:
    """All that an analysis takes from one label's models. It is stored, so audits train nothing."""

    forecast: Floats  # of every row of the pool, with a column for each class if it has classes
    held_out: list[Floats]  # for each fold, the held-out forecasts of its model's training rows
    spread: Floats | None = None  # a continuous label's standard deviation about its forecast
    # For the density-ratio correction, with a line for each group and a column for each pilot row.
    outside_forecast: Floats | None = None
    outside_weights: Floats | None = None


@dataclass
class FoldTraining:
    """How the folds' training went, and the weights that it leaves for the next analysis."""

    weights: dict[str, bytes | None] = field(default_factory=dict)  # by `model_prefix`
    losses: list[dict[str, float]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # such as a model that failed


class Fold(NamedTuple):
    rows: Ints
    pilot_rows: Ints  # those that enter the estimate, and so need a held-out prediction too
    training: TrainingSet  # the labels of the other folds


def split(
    every: TrainingSet, folds: Ints, count: int, estimate_uses_pilot: bool = False
) -> list[Fold]:
    """Give each of `count` folds the labels that its model may read. `folds` has every row's."""
    pilots, found = every.pilot_rows, []
    for fold in range(count):
        held = (pilots % count == fold) & estimate_uses_pilot
        training = TrainingSet(every.known.open_to(fold, folds), pilots[~held])
        found.append(Fold(np.flatnonzero(folds == fold), pilots[held], training))
    return found


def campaign_folds(design: Design, pool: Pool, requested: Requested, seed: int) -> list[Fold]:
    every, count = TrainingSet.of(pool, requested), design.model.folds
    return split(every, pool.sampling_design(seed).deal(count), count, design.pilot.density_ratio)


def cross_fit(
    design: Design,
    pool: Pool,
    requested: Requested,
    seed: int,
    weights: Weights,
    mapper: Mapper = map,
) -> tuple[CrossFit, FoldTraining]:
    """Fit one model for each fold.

    `weights.trained` bundles the weights that an earlier analysis left. A row never changes its
    fold, so a fold's weights have seen none of its labels, however many rounds have trained them.
    """
    likelihood = design.labels[requested.label].likelihood
    # Probabilities need few digits, and a large pool's take half the space.
    shape, dtype = (len(pool), *likelihood.row_shape), np.float32 if likelihood.discrete else float
    forecast, spread = np.empty(shape, dtype), None if likelihood.discrete else np.empty(len(pool))
    pilot = pool.model_data(0).pilot_inputs if design.pilot.density_ratio else None
    outside = np.empty((len(pool.estimands.group_names), len(pool.model_data(0).pilot_labels)))
    held_out, training = [], FoldTraining()
    with one_thread():
        for number, fold in enumerate(campaign_folds(design, pool, requested, seed)):
            prefix = model_prefix(requested.label, number)
            model = fine_tune(
                design,
                pool,
                fold.training,
                child_seed(seed, Stream.REFIT, number),
                Weights(weights.initial, unbundled(weights.trained, prefix)),
                mapper,
                fold.rows,
                recalibration_only=not design.model.refit,
            )
            forecast[fold.rows] = model.forecast
            held_out.append(model.held_out)
            training.notes += model.forecaster.notes
            if design.model.fine_tunes:
                training.weights[prefix] = model.forecaster.weights()
                training.losses.append(model.forecaster.losses())
            if spread is not None:
                spread[fold.rows] = np.sqrt(model.variance)
            if pilot is not None and len(fold.pilot_rows):
                unseen = pilot.take(fold.pilot_rows)
                for code in range(len(outside)):
                    as_member = replace(unseen, groups=np.full(len(unseen), code))
                    outside[code, fold.pilot_rows] = model.forecaster.predict(as_member)[0]
        if spread is not None and min(map(len, held_out)) < FEWEST_TO_FIT:
            _forecast_by_other_labels(pool, requested.labelled, forecast, spread)
        if pilot is None:
            return CrossFit(forecast, held_out, spread), training
        fitted = CrossFit(forecast, held_out, spread, outside, _outside_weights(pool, pilot))
        return fitted, training


def _forecast_by_other_labels(
    pool: Pool, known: Requested, forecast: Floats, spread: Floats
) -> None:
    """For so few labels that some fold has no model: the mean of the labels of the other rows.

    An unfitted model forecasts 0, or an unchecked prediction. If some folds did that while others
    knew the labels' level, the gap between the two would end up in the estimate.
    """
    labels, groups = known.labels, pool.estimands.groups
    if len(labels) < 2:
        return
    spread[:] = labels.std(ddof=1) or 1.0
    for code in range(len(pool.estimands.group_names)):
        own = groups[known.rows] == code
        used = labels[own] if own.sum() > 1 else labels
        forecast[groups == code] = used.mean()
        forecast[known.rows[own]] = (used.sum() - labels[own]) / (len(used) - 1)


def _outside_weights(pool: Pool, pilot: Inputs) -> Floats:
    def features(inputs: Inputs) -> Floats:
        return np.hstack([inputs.features.ranks, inputs.prediction.ranks])

    lines = []
    for code in range(len(pool.estimands.group_names)):
        rows = np.flatnonzero(pool.estimands.groups == code)
        inside = pool.model_data(0).inputs(rows[:: max(1, len(rows) // _DENSITY_ROWS)])
        lines.append(density_ratios(features(inside), features(pilot)))
    return np.array(lines)


class Tuned(NamedTuple):
    predictions: Floats
    tunings: list[Tuning]  # one for each fold
    outside_forecast: Floats | None


def tuned_predictions(
    fitted: CrossFit,
    folds: Sequence[Fold],
    tuner: Callable[[TrainingSet, Floats], Tuning],
    groups: Ints,
    likelihood: Likelihood,
) -> Tuned:
    """Apply to each fold the λ that `tuner` finds from the other folds' held-out forecasts."""
    predictions, tunings = np.empty(fitted.forecast.shape), []
    outside = None if fitted.outside_forecast is None else fitted.outside_forecast.copy()
    for (rows, pilots, training), held_out in zip(folds, fitted.held_out, strict=True):
        tunings.append(tuning := tuner(training, held_out))
        predictions[rows] = tuning.apply(fitted.forecast[rows], groups[rows], likelihood)
        if outside is not None:
            codes = np.arange(len(outside))[:, None]
            outside[:, pilots] = tuning.apply(outside[:, pilots], codes, likelihood)
    return Tuned(predictions, tunings, outside)
