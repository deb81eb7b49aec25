"""The variances that a campaign would have, if its labels behaved as the model now expects."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from opal_lib.campaign.start.starting import prepare
from opal_lib.config.schema import Design
from opal_lib.core.arrays import Floats
from opal_lib.core.errors import OpalError
from opal_lib.inference.clusters import small_sample_factor
from opal_lib.inference.interval_method import todays_method
from opal_lib.method.fine_tune import FittedModel, fine_tune
from opal_lib.method.optimize_policy import optimize_policy
from opal_lib.method.training import Requested, TrainingSet
from opal_lib.method.update_lambda import update_lambda
from opal_lib.models.weights import Weights

_SIMULATED_POOLS = 10


class Expectation:
    def __init__(
        self,
        design: Design,
        folder: Path | None,
        pool: pd.DataFrame | None,
        pilot: pd.DataFrame | None,
    ) -> None:
        seeded = design.model_copy(update={"seed": design.seed or 0})  # so that a plan repeats
        prepared = prepare(seeded, folder, pool, pilot, allow_overlap=True)
        if prepared.pool is None:
            raise OpalError("The pool has no rows yet, so there is nothing to plan with.")
        self.design, self._pool, self.size = design, prepared.pool, len(prepared.pool)
        self.sampled_from = prepared.sampled.sampled_from if prepared.sampled else None
        arrived = prepared.first_rows.arrived
        self.sampled_share = arrived / (self.sampled_from or arrived)
        self.estimand = self._pool.estimands.members[0]
        _check_a_plan_is_possible(design, prepared.pilot is not None)
        pool_, estimands = self._pool, self._pool.estimands
        trainings = [TrainingSet.of(pool_, Requested.none(k)) for k in range(len(design.labels))]
        weights = Weights(prepared.weights)
        self._models = [fine_tune(design, pool_, own, 0, weights) for own in trainings]
        tuner = partial(update_lambda, design, pool_, todays_method(design.interval))
        self._tunings = [tuner(model.training, model.held_out) for model in self._models]
        each = list(zip(design.labels, self._models, self._tunings, strict=True))
        means = [
            tuning.apply(m.forecast, estimands.groups, label.likelihood)
            for label, m, tuning in each
        ]
        variances = [
            self._checked_variance(model, label.likelihood.binary) for label, model, _ in each
        ]
        self._selection = selection = estimands.selections[0]
        forecast, variance = selection.forecast(means, variances)
        self.variance_weights = self.estimand.policy_weights(forecast, variance, selection.binary)
        self._simulate_labels(means, variances, forecast)
        self.assumptions = self._assumptions(len(self._models[0].held_out))

    def _checked_variance(self, model: FittedModel, binary: bool) -> Floats:
        """Held-out errors say how far a binary model's own variances are to be believed."""
        held_out = model.held_out
        if not (binary and len(held_out)):
            return model.variance
        errors = (model.training.labels(self._pool) - held_out) ** 2
        return model.variance * (errors.sum() + 1) / ((held_out * (1 - held_out)).sum() + 1)

    def _simulate_labels(
        self, means: list[Floats], variances: list[Floats], forecast: Floats
    ) -> None:
        """Set the expected value, and its variance with every row labelled."""
        random, kinds = np.random.default_rng(0), [one.likelihood for one in self.design.labels]
        clusters, values, alone, together = self._pool.estimands.clusters, [], [], []
        for _ in range(_SIMULATED_POOLS if self.size < 100_000 else 1):
            each = zip(kinds, means, variances, strict=True)
            y = self._selection.outcomes([kind.random_labels(m, v, random) for kind, m, v in each])
            influence = self.estimand.influence(y)
            values.append(self.estimand.value(y))
            alone.append(np.sum(influence**2) / self.size**2)
            if clusters is not None:
                squares = np.sum(np.bincount(clusters, influence) ** 2) / self.size**2
                together.append(small_sample_factor(clusters) * squares)
        self.value = float(
            self.estimand.value(forecast) if self.estimand.linear else np.mean(values)
        )
        self.full_variance = max(float(np.mean(alone)), float(self.variance_weights.sum()))
        self.population_variance = max(self.full_variance, sum(together) / len(alone))

    def _probabilities(self, budget: int) -> Floats:
        # A share of zero: later rounds act on a prediction that the first has checked.
        fitted = self.design, self._pool, self._models, self._tunings
        return optimize_policy(*fitted, np.arange(self.size), budget, 0.0).probabilities

    def pool_variance(self, budget: int) -> float:
        return float(self.variance_weights @ (1 / self._probabilities(budget) - 1))

    def split(self, budget: int) -> pd.DataFrame:
        estimands = self._pool.estimands
        labels = np.bincount(estimands.groups, self._probabilities(budget))
        rows = np.bincount(estimands.groups)
        return pd.DataFrame(
            {"group": estimands.group_names, "rows": rows, "labels": labels.round(1)}
        )

    def _assumptions(self, pilot_labels: int) -> list[str]:
        design = self.design
        if pilot_labels:
            first = (
                f"The pool's labels behave like the {pilot_labels:,} pilot labels, and the model "
                "stays as good as it is on those when they are held out. It usually gets better."
            )
        elif design.labels[0].likelihood.binary and len(design.for_label(0).predictions) > 1:
            first = (
                "The predictions' consensus is a calibrated probability. That is a rough guess; "
                "pilot labels would measure it."
            )
        elif self._pool.model_data(0).label_info.given.hard:
            first = (
                "The 0/1 predictions are right 85% of the time. Pilot labels would measure that."
            )
        else:
            first = (
                "The predictions are calibrated probabilities. If they are overconfident, the "
                "real interval will be wider; pilot labels would measure that."
            )
        found = [first, "No assay fails, and there are enough events for a normal approximation."]
        if self.estimand.log_scale:
            found.append("A ratio's width grows with the ratio; it is given at the expected value.")
        if design.pool.expected_rows:
            found.append(f"The pool is the {self.size:,} rows that have come so far.")
        if self.sampled_from:
            found.append(
                f"The campaign works on a random sample of {design.pool.max_rows:,} of the pool's "
                f"{self.sampled_from:,} rows. The pool interval is about all of them, so no budget "
                "closes it; a larger pool.max_rows narrows both intervals."
            )
        if self._pool.estimands.clusters is not None:
            found.append(
                "Clusters differ only as far as their predictions do. If they differ more, the "
                "interval for the population will be wider, and more labels will not narrow it."
            )
        if len(self._pool.estimands.members) > 1:
            found.append("The figures are for the first estimand, under the policy for all.")
        return found


def _check_a_plan_is_possible(design: Design, has_pilot: bool) -> None:
    is_discrete = all(label.likelihood.discrete for label in design.labels)
    predicted = all(own.predictions for own in design.each_label()) or design.model.weights
    if has_pilot or (is_discrete and predicted):
        return
    where = (
        "a prediction for each label"
        if design.labels[1:]
        else "a pool.prediction column of probabilities"
    )
    need = f"{where}, or " if is_discrete else ""
    why = "" if is_discrete else " Predictions alone do not say how large their errors are."
    raise OpalError(
        f"There is nothing to plan from. It needs {need}pilot data: about 200 labelled rows like "
        f"the pool's, named by pilot.path or --pilot.{why}"
    )
