"""Choose λ, the weight that the forecast gets in each group."""

import numpy as np

from opal_lib.config.schema import Design
from opal_lib.core.arrays import Floats
from opal_lib.core.parallel import one_thread
from opal_lib.inference.tuning import Tuning, tune, tuning_weights
from opal_lib.method.training import TrainingSet
from opal_lib.policy.kinds import policy_for
from opal_lib.pool.pool import Pool


def update_lambda(design: Design, pool: Pool, training: TrainingSet, held_out: Floats) -> Tuning:
    """λ is fitted on the pool's own labels, or on the pilot data until there are some.

    It needs only the `held_out` forecasts of the training rows, so an audit can repeat it.
    """
    estimands, known, pilots = pool.estimands, training.known, len(training.pilot_rows)
    count, events = len(estimands.group_names), estimands.fewest_events(training.label)
    # Class probabilities are calibrated together, by their model.
    tunable = design.policy.tune_lambda and not design.labels[training.label].categorical
    if not tunable or not policy_for(design.policy).uses_model:
        return Tuning.none(count)
    with one_thread():
        if len(known.rows):
            weights = tuning_weights(estimands.leverage[known.rows], known.probabilities)
            groups = estimands.groups[known.rows]
            return tune(known.labels, held_out[pilots:], weights, groups, count, events)
        if (pilot := pool.model_data(training.label).pilot_inputs) is None:
            return Tuning.none(count)
        groups = pilot.groups[training.pilot_rows]
        return tune(training.labels(pool), held_out, np.ones(pilots), groups, count, events)
