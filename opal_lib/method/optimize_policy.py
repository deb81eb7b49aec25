"""From the model's forecasts to each eligible row's probability of being labelled."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from opal_lib.config.schema import Design
from opal_lib.core.arrays import Floats, Ints
from opal_lib.core.parallel import one_thread
from opal_lib.inference.tuning import Tuning
from opal_lib.method.fine_tune import FittedModel
from opal_lib.models.error_variance import uncertainty_power
from opal_lib.policy.base import Candidates
from opal_lib.policy.curves import PolicyCurves
from opal_lib.policy.kinds import policy_for
from opal_lib.policy.robustness import best_mix, pulled_toward_leverage
from opal_lib.pool.pool import Pool


@dataclass(frozen=True)
class SolvedPolicy:
    curves: PolicyCurves
    scores: Floats  # of the eligible rows
    probabilities: Floats  # of the eligible rows
    predictions: Floats  # of the first label on every row. An exact draw is spread along them.
    pool_scores: Floats  # of every row
    of_folds: Sequence["SolvedPolicy"] = ()  # if each fold has its own

    def would_give(self, groups: Ints, rows: Ints) -> Floats:
        """The probabilities of any `rows` of the pool, whether or not they were eligible."""
        return self.curves.probabilities(self.pool_scores[rows], groups[rows])


def joined(of_folds: Sequence[SolvedPolicy], eligible: Ints) -> SolvedPolicy:
    """One policy from those of the folds into which the `eligible` rows were dealt."""
    first, count = of_folds[0], len(of_folds)
    if count == 1:
        return first
    scores, probabilities = np.empty(len(eligible)), np.empty(len(eligible))
    predictions = first.predictions.copy()
    for fold, own in enumerate(of_folds):
        scores[fold::count], probabilities[fold::count] = own.scores, own.probabilities
        predictions[eligible[fold::count]] = own.predictions[eligible[fold::count]]
    return SolvedPolicy(
        first.curves, scores, probabilities, predictions, first.pool_scores, of_folds
    )


def optimize_policy(
    design: Design,
    pool: Pool,
    models: Sequence[FittedModel],
    tunings: Sequence[Tuning],
    eligible: Ints,
    budget: float,
    round_share: float,
) -> SolvedPolicy:
    """Spread `budget` labels over the `eligible` rows, so that the estimates' variance is least.

    There is a model and a λ for each label. `round_share` is the part of the campaign's budget
    that will be spent on this policy.
    """
    policy, groups, mix = policy_for(design.policy), pool.estimands.groups, design.policy.mix
    with one_thread():
        errors = [_ExpectedErrors(design, pool, *fit) for fit in zip(models, tunings, strict=True)]
        variance_weights: Floats = np.ones(len(pool))
        scores = variance_weights
        if policy.uses_scores:
            variance_weights = _variance_weights(design, pool, errors, round_share)
            scores = policy.normalized(np.sqrt(variance_weights), groups)
        candidates = Candidates(
            scores[eligible],
            variance_weights[eligible],
            groups[eligible],
            len(pool.estimands.group_names),
        )
        curves, probabilities = policy.solve(candidates, budget, 0.0 if mix == "tuned" else mix)
        if mix == "tuned":
            variance = errors[0].of_pool if policy.uses_scores else scores
            curves = replace(curves, mix=errors[0].tuned_mix(curves, variance, scores))
            probabilities = curves.probabilities(candidates.scores, candidates.groups)
    first = design.labels[0].likelihood.order(errors[0].predictions)
    return SolvedPolicy(curves, candidates.scores, probabilities, first, scores)


def _variance_weights(
    design: Design, pool: Pool, errors: Sequence["_ExpectedErrors"], round_share: float
) -> Floats:
    """c: what each row adds to the estimates' variance, for each unit of 1/π."""
    estimands, policy, models = pool.estimands, policy_for(design.policy), [e.model for e in errors]
    variances = [own.of_pool for own in errors]
    if pool.uncertainty is not None:
        variances = [variances[0] * (models[0].variance.mean() / (variances[0].mean() or 1.0))]
    elif not any(model.forecaster.informed for model in models):
        return estimands.leverage
    weights = policy.variance_weights(estimands, [own.predictions for own in errors], variances)
    unchecked = not all(len(model.held_out) for model in models)
    # The pull costs more precision in a single batch, so there the user's `mix` replaces it.
    is_wanted = design.mode == "sequential" or design.policy.mix is None
    if unchecked and is_wanted and policy.guards_first_round:
        return pulled_toward_leverage(weights, estimands.leverage, round_share)
    return weights


class _ExpectedErrors:
    """How wrong each row's prediction of one label is expected to be."""

    def __init__(self, design: Design, pool: Pool, model: FittedModel, tuning: Tuning) -> None:
        self._pool, self.model, self._tuning = pool, model, tuning
        likelihood = design.labels[model.training.label].likelihood
        self._binary, self._policy = likelihood.binary, policy_for(design.policy)
        self.predictions = tuning.apply(model.forecast, pool.estimands.groups, likelihood)

    def variance(self, predictions: Floats, of_model: Floats, uncertainty: Floats | None) -> Floats:
        """Each row's expected squared error, up to a factor. The user's `uncertainty` wins."""
        if uncertainty is not None:
            return uncertainty**self._uncertainty_power
        if not self._binary:
            return of_model
        # Where λ has moved a prediction, the moved one is the better guide to its error.
        if (self._tuning.lambdas != 1).any() or self._tuning.offsets.any():
            of_model = np.maximum(predictions * (1 - predictions), 1e-6)
        return self._policy.binary_variance(predictions, of_model)

    @cached_property
    def of_pool(self) -> Floats:
        return self.variance(self.predictions, self.model.variance, self._pool.uncertainty)

    @cached_property
    def _squared_errors(self) -> Floats:
        return (self.model.training.labels(self._pool) - self.model.held_out) ** 2

    @cached_property
    def _training_uncertainty(self) -> Floats | None:
        pool, training = self._pool, self.model.training
        if pool.uncertainty is None:
            return None
        return training.gather(pool.pilot_uncertainty, pool.uncertainty)

    @cached_property
    def _uncertainty_power(self) -> float:
        assert self._training_uncertainty is not None
        fixed = self._policy.uncertainty_power
        return fixed or uncertainty_power(self._training_uncertainty, self._squared_errors)

    def tuned_mix(self, curves: PolicyCurves, variance: Floats, scores: Floats) -> float:
        """Try each share of uniform sampling on the training rows' held-out errors."""
        estimands, model, training = self._pool.estimands, self.model, self.model.training
        pilot = self._pool.model_data(0).pilot_inputs
        if not len(model.held_out):
            return 0.5
        groups = training.gather(None if pilot is None else pilot.groups, estimands.groups)
        groups = groups.astype(int)
        of_model: Floats = model.held_out * (1 - model.held_out)
        if not self._binary:
            of_pilot = None if pilot is None else model.forecaster.predict(pilot)[1]
            of_model = training.gather(of_pilot, model.variance)
        own_variance = self.variance(model.held_out, of_model, self._training_uncertainty)

        # A training row takes the score of a pool row of its group with the same variance.
        own_scores, weights = np.zeros(len(groups)), np.zeros(len(groups))
        for code in range(len(curves.curves)):
            members, mine = estimands.groups == code, (groups == code) & np.isfinite(own_variance)
            ordered = np.sort(variance[members]), np.sort(scores[members])
            own_scores[mine] = np.interp(own_variance[mine], *ordered)
            weights[mine] = estimands.leverage[members].sum() * self._squared_errors[mine]
        represented = np.ones(len(groups))
        represented[len(training.pilot_rows) :] = curves.rate / training.known.probabilities
        usable = np.flatnonzero(groups >= 0)
        totals = np.bincount(groups[usable], represented[usable])[groups[usable]]
        probabilities = curves.probabilities(own_scores[usable], groups[usable])
        return best_mix((weights * represented)[usable] / totals, probabilities, curves.rate)
