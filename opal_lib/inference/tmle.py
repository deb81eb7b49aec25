"""Targeted maximum likelihood (TMLE): adjust the predictions until they need no correction."""

from dataclasses import replace

import numpy as np
from scipy.special import logit

from opal_lib.core.arrays import Ints
from opal_lib.core.glm import BINOMIAL, GAUSSIAN, fit_glm
from opal_lib.estimands.base import Estimand, Linearization, Sample
from opal_lib.estimands.means import GroupMeans, Mean


def targeted(estimand: Estimand, sample: Sample, groups: Ints) -> Linearization:
    """The plug-in estimate from the labels received and the other rows' targeted predictions.

    The fluctuation is fitted on labelled rows with weights 1/π − 1, and is applied to every row.
    Its covariate is the estimand's sensitivity. The paper's covariate ξ/π is zero on unlabelled
    rows, and would leave them uncorrected.
    """
    family = BINOMIAL if sample.binary else GAUSSIAN
    predictions = sample.predictions
    eta = logit(np.clip(predictions, 1e-4, 1 - 1e-4)) if sample.binary else predictions.copy()
    # The sensitivities may depend on the outcomes, so they are recomputed after each update.
    for _ in range(3):
        covariate = estimand.sensitivities(family.mean(eta))
        for group in range(int(groups.max()) + 1):
            members, known = groups == group, groups[sample.rows] == group
            rows, scale = sample.rows[known], np.sqrt(np.mean(covariate[members] ** 2))
            if not len(rows) or not scale:
                continue
            weights = 1 / sample.probabilities[known] - 1
            step = fit_glm(
                covariate[rows, None] / scale,
                sample.labels[known],
                family,
                prior_variance=1e4,
                tolerance=1e-8,
                weights=weights / (weights.mean() or 1.0),
                offset=eta[rows],
            )
            eta[members] += step[0] * covariate[members] / scale
    updated = replace(sample, predictions=family.mean(eta))
    linearization = estimand.linearize(updated)
    # One fluctuation for each group is enough only for means. Other estimands keep the remaining
    # one-step correction, because their plug-in estimate would inherit the model's other errors.
    if linearization.on_boundary or not isinstance(estimand, Mean | GroupMeans):
        return linearization
    completed = updated.predictions.copy()
    completed[sample.rows] = sample.labels
    return replace(linearization, value=float(estimand.value(completed)))
