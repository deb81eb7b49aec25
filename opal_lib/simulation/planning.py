"""What a budget is expected to buy, before any label of the pool is bought."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, Literal

import pandas as pd
from scipy.special import ndtri

from opal_lib.config.loading import design_and_folder, resolve
from opal_lib.core.errors import OpalError
from opal_lib.core.parallel import one_thread
from opal_lib.simulation.expectation import Expectation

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
    if (
        about not in ("population", "pool")
        or not 0.5 <= power < 1
        or (width or 1) <= 0
        or width == 0
    ):
        raise OpalError(
            'about is "population" or "pool", power from 0.5 to below 1, width above 0.'
        )
    with one_thread():
        expected = Expectation(settings, folder, pool, pilot)
        planner = _Planner(expected, about)
        size, own = expected.size, min(settings.budget, expected.size)
        usual = sorted({min(max(round(own * k), 2), size) for k in _BUDGET_MULTIPLES})
        if wrong := [budget for budget in budgets or () if not 2 <= budget <= size]:
            most = f"the pool's {size:,} rows"
            if expected.sampled_from:
                most = f"the {size:,} rows that pool.max_rows keeps"
            raise OpalError(f"A budget must be from 2 to {most}, not {wrong[0]}.")
        return Plan(
            expected.estimand.name,
            planner.natural(expected.value),
            pd.DataFrame(map(planner.line, budgets or usual)),
            expected.split(own),
            None
            if width is None
            else planner.least_budget(lambda b: planner.width(b, about) <= width),
            None if effect is None else planner.budget_for_power(effect, power),
            expected.assumptions,
            expected.sampled_from,
        )


class _Planner:
    def __init__(self, expected: Expectation, about: str) -> None:
        self._expected, self._about = expected, about
        self._z = float(ndtri(1 - expected.design.alpha / 2))
        self._pool_variance = cache(expected.pool_variance)

    def natural(self, value: float) -> float:
        return math.exp(value) if self._expected.estimand.log_scale else value

    def _error(self, budget: int, about: str) -> float:
        expected = self._expected
        of_sample = expected.full_variance * (1 - expected.sampled_share)
        full = expected.population_variance if about == "population" else of_sample
        return math.sqrt(self._pool_variance(budget) + full)

    def width(self, budget: int, about: str) -> float:
        value, reach = self._expected.value, self._z * self._error(budget, about)
        return self.natural(value + reach) - self.natural(value - reach)

    def line(self, budget: int) -> dict[str, Any]:
        expected, added = self._expected, self._pool_variance(budget)
        ess = expected.size * expected.full_variance / (expected.full_variance + added)
        # Uniform sampling with the same predictions adds Σc (n/b − 1); solve that for b.
        uniform = expected.size / (1 + added / expected.variance_weights.sum())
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
        if (price := expected.design.cost_per_label) is not None:
            line["cost"] = price * budget
            line["money_saved"] = price * line["labels_saved"]
            line["money_saved_classical"] = price * line["labels_saved_classical"]
        return line

    def least_budget(self, is_enough: Callable[[int], bool]) -> int | None:
        low, high = 1, self._expected.size
        if not is_enough(high):
            return None
        while high - low > max(1, high // 1000):
            middle = (low + high) // 2
            low, high = (low, middle) if is_enough(middle) else (middle, high)
        return high

    def budget_for_power(self, effect: float, power: float) -> int | None:
        estimand = self._expected.estimand
        if effect == estimand.null or (estimand.log_scale and effect <= 0):
            raise OpalError(
                f"effect is a value of the {estimand.name} to tell from {estimand.null:g}, "
                f"so it cannot be {effect:g}."
            )
        gap = math.log(effect / estimand.null) if estimand.log_scale else effect - estimand.null
        allowed = abs(gap) / (self._z + float(ndtri(power)))
        return self.least_budget(lambda budget: self._error(budget, self._about) <= allowed)
