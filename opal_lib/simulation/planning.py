"""What a budget is expected to buy, before any label of the pool is bought."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.special import ndtri

from opal_lib.campaign.start.starting import prepare
from opal_lib.config.loading import design_and_folder, resolve
from opal_lib.config.schema import Design
from opal_lib.core.arrays import Floats
from opal_lib.core.errors import OpalError
from opal_lib.core.parallel import one_thread
from opal_lib.inference.clusters import small_sample_factor
from opal_lib.inference.interval_method import todays_method
from opal_lib.method.fine_tune import FittedModel, fine_tune
from opal_lib.method.optimize_policy import optimize_policy
from opal_lib.method.training import Requested, TrainingSet
from opal_lib.method.update_lambda import update_lambda
from opal_lib.models.weights import Weights

_SIMULATED_POOLS = 10
_BUDGET_MULTIPLES = (0.25, 0.5, 0.75, 1, 1.5, 2, 3)


@dataclass(frozen=True)
class Plan:
    """The results of `plan`. They are about the design's first estimand.

    Attributes:
        name: The estimand's name.
        estimate: The value that the model expects. It is not evidence about the true value.
        budgets: A table with one row for each budget. It gives the expected widths, standard
            errors, effective sample size and savings.
        groups: A table of how the design's own budget would be split between the groups.
        budget_for_width: The smallest budget that gives the requested width. It is None if no width
            was requested, or if labelling the whole pool would not be enough.
        budget_for_power: The same, for the requested effect and power.
        assumptions: What the figures assume, in plain words.
        sampled_from: The whole pool's row count, if `pool.max_rows` keeps a sample of it. No budget
            can then exceed the sample.

    Examples:
        >>> pool = pd.DataFrame({"id": range(100), "score": [0.2, 0.8] * 50})
        >>> design = {
        ...     "budget": 40,
        ...     "batch_size": 40,
        ...     "pool": {"prediction": "score"},
        ...     "label": {"column": "active", "type": "binary"},
        ...     "estimand": {"kind": "mean"},
        ... }
        >>> plan(design, pool, budgets=[20, 50]).budgets["width"].round(2).tolist()
        [0.38, 0.25]
    """

    name: str
    estimate: float
    budgets: pd.DataFrame
    groups: pd.DataFrame
    budget_for_width: int | None
    budget_for_power: int | None
    assumptions: list[str]
    sampled_from: int | None = None


def plan(
    design: str | Path | Mapping[str, Any],
    pool: pd.DataFrame | None = None,
    *,
    pilot: pd.DataFrame | str | Path | None = None,
    budgets: Sequence[int] | None = None,
    width: float | None = None,
    effect: float | None = None,
    power: float = 0.8,
    about: Literal["population", "pool"] = "population",
) -> Plan:
    """Work out the precision that each budget should give, before any row of the pool is labelled.

    A binary label needs predicted probabilities or pilot data. A continuous one needs pilot data.

    Args:
        design: The path of a campaign file, or a mapping with its keys.
        pool: The pool. By default it is read from `pool.path`.
        pilot: Labelled rows to plan from, as a table or a path. They may overlap the pool.
        budgets: The budgets to show. By default they run from a quarter of the design's budget to
            three times it.
        width: An interval width to find the budget for, on the scale that is reported.
        effect: A value of the estimand, on the scale that is reported. The plan finds the budget
            that tells it from the estimand's null value.
        power: The probability of detecting `effect`, from 0.5 to below 1.
        about: Whether `width` and `effect` apply to the "population" or the "pool" interval.

    Returns:
        The expected widths and savings, and the budgets that were asked for.

    Raises:
        OpalError: If there is nothing to plan from, or an argument is out of range.

    Examples:
        >>> pool = pd.DataFrame({"id": range(100), "score": [0.2, 0.8] * 50})
        >>> design = {
        ...     "budget": 40,
        ...     "batch_size": 40,
        ...     "pool": {"prediction": "score"},
        ...     "label": {"column": "active", "type": "binary"},
        ...     "estimand": {"kind": "mean"},
        ... }
        >>> plan(design, pool, budgets=[40], width=0.3).budget_for_width
        34
    """
    settings, folder = design_and_folder(design)
    if isinstance(pilot, str | Path):
        given = settings.pilot.model_copy(update={"path": resolve(str(pilot), None)})
        settings, pilot = settings.model_copy(update={"pilot": given}), None
    has_bad_width = width is not None and width <= 0
    if about not in ("population", "pool") or not 0.5 <= power < 1 or has_bad_width:
        raise OpalError(
            'about is "population" or "pool", power from 0.5 to below 1, width above 0.'
        )
    with one_thread():
        planner = _Planner(settings, folder, pool, pilot)
        size, own = planner.size, min(settings.budget, planner.size)
        usual = sorted({min(max(round(own * k), 2), size) for k in _BUDGET_MULTIPLES})
        if wrong := [budget for budget in budgets or () if not 2 <= budget <= size]:
            most = f"the pool's {size:,} rows"
            if planner.sampled_from:
                most = f"the {size:,} rows that pool.max_rows keeps"
            raise OpalError(f"A budget must be from 2 to {most}, not {wrong[0]}.")
        return Plan(
            planner.estimand.name,
            planner.natural(planner.value),
            pd.DataFrame(map(planner.line, budgets or usual)),
            planner.split(own),
            None
            if width is None
            else planner.least_budget(lambda b: planner.width(b, about) <= width),
            None if effect is None else planner.budget_for_power(effect, power, about),
            planner.assumptions(),
            planner.sampled_from,
        )


class _Planner:
    """The variances that a campaign would have, if its labels behaved as the model now expects."""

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
        means, variances = [], []
        for label, model, tuning in zip(design.labels, self._models, self._tunings, strict=True):
            means.append(tuning.apply(model.forecast, estimands.groups, label.likelihood))
            variances.append(self._checked_variance(model, label.likelihood.binary))
        self._selection = selection = estimands.selections[0]
        forecast, variance = selection.forecast(means, variances)
        self.variance_weights = self.estimand.policy_weights(forecast, variance, selection.binary)
        self._simulate_labels(means, variances, forecast)
        self._z = float(ndtri(1 - design.alpha / 2))
        self._pool_variance = cache(self._variance_of_draw)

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
        # A round's share of zero turns off the guard that only a first, unchecked round needs.
        fitted = self.design, self._pool, self._models, self._tunings
        return optimize_policy(*fitted, np.arange(self.size), budget, 0.0).probabilities

    def _variance_of_draw(self, budget: int) -> float:
        return float(self.variance_weights @ (1 / self._probabilities(budget) - 1))

    def split(self, budget: int) -> pd.DataFrame:
        estimands = self._pool.estimands
        labels = np.bincount(estimands.groups, self._probabilities(budget))
        rows = np.bincount(estimands.groups)
        return pd.DataFrame(
            {"group": estimands.group_names, "rows": rows, "labels": labels.round(1)}
        )

    def natural(self, value: float) -> float:
        return math.exp(value) if self.estimand.log_scale else value

    def _error(self, budget: int, about: str) -> float:
        of_sample = self.full_variance * (1 - self.sampled_share)
        full = self.population_variance if about == "population" else of_sample
        return math.sqrt(self._pool_variance(budget) + full)

    def width(self, budget: int, about: str) -> float:
        reach = self._z * self._error(budget, about)
        return self.natural(self.value + reach) - self.natural(self.value - reach)

    def line(self, budget: int) -> dict[str, Any]:
        added = self._pool_variance(budget)
        ess = self.size * self.full_variance / (self.full_variance + added)
        # Uniform sampling with the same predictions adds Σc (n/b − 1); solve that for b.
        uniform = self.size / (1 + added / self.variance_weights.sum())
        line = {
            "budget": int(budget),
            "width": self.width(budget, "population"),
            "pool_width": self.width(budget, "pool"),
            "standard_error": self._error(budget, "population"),
            "pool_standard_error": self._error(budget, "pool"),
            "effective_sample_size": ess,
            "labels_saved": round(uniform - budget),
            "labels_saved_classical": round(ess - budget),
        }
        if (price := self.design.cost_per_label) is not None:
            line["cost"] = price * budget
            line["money_saved"] = price * line["labels_saved"]
            line["money_saved_classical"] = price * line["labels_saved_classical"]
        return line

    def least_budget(self, is_enough: Callable[[int], bool]) -> int | None:
        low, high = 1, self.size
        if not is_enough(high):
            return None
        while high - low > max(1, high // 1000):
            middle = (low + high) // 2
            low, high = (low, middle) if is_enough(middle) else (middle, high)
        return high

    def budget_for_power(self, effect: float, power: float, about: str) -> int | None:
        estimand = self.estimand
        if effect == estimand.null or (estimand.log_scale and effect <= 0):
            raise OpalError(
                f"effect is a value of the {estimand.name} to tell from {estimand.null:g}, "
                f"so it cannot be {effect:g}."
            )
        gap = math.log(effect / estimand.null) if estimand.log_scale else effect - estimand.null
        allowed = abs(gap) / (self._z + float(ndtri(power)))
        return self.least_budget(lambda budget: self._error(budget, about) <= allowed)

    def assumptions(self) -> list[str]:
        design = self.design
        if pilot_labels := len(self._models[0].held_out):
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
