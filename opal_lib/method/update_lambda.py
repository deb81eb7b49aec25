"""Choose λ, the weight that the forecast gets in each group."""

import numpy as np

from opal_lib.config.schema import Design
from opal_lib.core.arrays import Floats
from opal_lib.core.parallel import one_thread
from opal_lib.estimands.joint import EstimandSet
from opal_lib.inference.interval_method import IntervalMethod
from opal_lib.inference.tuning import Tuning, tune
from opal_lib.method.training import TrainingSet
from opal_lib.policy.kinds import policy_for
from opal_lib.pool.pool import Pool


def update_lambda(
    design: Design, pool: Pool, method: IntervalMethod, training: TrainingSet, held_out: Floats
) -> Tuning:
    """λ is fitted on the pool's own labels, or on the pilot data until there are some.

    It needs only the `held_out` forecasts of the training rows, so an audit can repeat it.
    """
    estimands, count = pool.estimands, len(pool.estimands.group_names)
    # Class probabilities are calibrated together, by their model.
    tunable = design.policy.tune_lambda and not design.labels[training.label].classes
    if not tunable or not policy_for(design.policy).uses_model:
        return Tuning.none(count)
    pilot = None if len(training.known.rows) else pool.model_data(training.label).pilot_inputs
    with one_thread():
        if pilot is None:
            return lambda_from_labels(estimands, method, training, held_out)
        groups, events = pilot.groups[training.pilot_rows], estimands.needs_events(training.label)
        labels = training.labels(pool)
        return tune(labels, held_out, np.ones(len(groups)), groups, count, method, events)


def lambda_from_labels(
    estimands: EstimandSet, method: IntervalMethod, training: TrainingSet, held_out: Floats
) -> Tuning:
    """The λ that the labelled rows of the pool give. Any pilot rows are passed over."""
    known, count = training.known, len(estimands.group_names)
    # Each row's factor in the pool variance, Σ (1 − π)/π² w² (y − a)².
    weights = estimands.leverage[known.rows] * (1 - known.probabilities) / known.probabilities**2
    groups, of_pool = estimands.groups[known.rows], held_out[len(training.pilot_rows) :]
    events = estimands.needs_events(known.label)
    return tune(known.labels, of_pool, weights, groups, count, method, events)
