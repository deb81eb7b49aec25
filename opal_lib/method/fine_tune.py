"""Fit the model to the labels so far, and forecast the pool."""

from dataclasses import dataclass

import numpy as np

from opal_lib.config.schema import Design
from opal_lib.core.arrays import Floats, Ints
from opal_lib.core.parallel import Mapper, one_thread
from opal_lib.method.training import TrainingSet
from opal_lib.models.factory import build_forecaster
from opal_lib.models.forecaster import Forecaster, score
from opal_lib.models.weights import Weights
from opal_lib.pool.pool import Pool


@dataclass(frozen=True)
class FittedModel:
    forecaster: Forecaster
    training: TrainingSet
    held_out: Floats  # each training row's forecast, as made without its own label
    forecast: Floats  # the expected label of each row that was scored
    variance: Floats  # and its expected squared error


def fine_tune(
    design: Design,
    pool: Pool,
    training: TrainingSet,
    seed: int,
    weights: Weights,
    mapper: Mapper = map,
    rows: Ints | None = None,
    recalibration_only: bool = False,
) -> FittedModel:
    """Fit, starting from any `weights`, and score `rows`, or the whole pool.

    With `recalibration_only`, the design's own model is left out.
    """
    data = pool.model_data(training.label)
    with one_thread():
        inputs = data.inputs(training.known.rows)
        if data.pilot_inputs is not None:
            inputs = data.pilot_inputs.take(training.pilot_rows).joined(inputs)
        forecaster = build_forecaster(
            design.for_label(training.label),
            data.label_info,
            data.example,
            seed,
            weights,
            pool.folder,
            recalibration_only,
            pool.embedded,
        )
        held_out = forecaster.fit(inputs, training.labels(pool)) if len(inputs) else np.zeros(0)
        rows = np.arange(len(pool)) if rows is None else rows
        forecast, variance = score(forecaster, data.inputs, rows, mapper)
    return FittedModel(forecaster, training, np.asarray(held_out, float), forecast, variance)
