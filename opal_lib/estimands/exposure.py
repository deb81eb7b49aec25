"""The effect of a costly label, as a group or a covariate, on an outcome."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from opal_lib.core.arrays import Floats, Ints, finite
from opal_lib.core.errors import OpalError, listed
from opal_lib.core.glm import BINOMIAL, GAUSSIAN, POISSON
from opal_lib.estimands.base import Reads, Sample
from opal_lib.estimands.derived import OfDerivedOutcomes
from opal_lib.estimands.groups import indicator
from opal_lib.estimands.regression import Covariates, DesignMatrix
from opal_lib.labels.base import class_key
from opal_lib.tables.cells import category

# kind: (family, name)
_COMPARISONS = {
    "odds_ratio": (BINOMIAL, "odds ratio"),
    "risk_ratio": (POISSON, "risk ratio"),
    "difference": (GAUSSIAN, "difference"),
}
_REGRESSIONS = {
    "ols": (GAUSSIAN, "least-squares coefficient"),
    "logistic": (BINOMIAL, "logistic coefficient"),
    "poisson": (POISSON, "Poisson coefficient"),
}
_SEPARATION_LIMIT = 15.0


class ExposureEffect(OfDerivedOutcomes):
    """A comparison or a regression in which the group, or one covariate, is a label.

    Use it when the expensive column is the one that you compare by, such as a topic that an expert
    assigns. That label is the exposure. The outcome is a known column or a second label.

    Args:
        kind: "odds_ratio", "risk_ratio" or "difference", or with covariates "ols", "logistic" or
            "poisson".
        outcome: The known outcome of each row, or the name of a second label.
        exposure: The name of the binary or categorical label, where there are several.
        classes: Every class of the exposure, if it is categorical.
        compare: The exposed class and the reference class.
        covariates: Known columns to adjust for.
        coefficient: A covariate whose coefficient to estimate. The default is the exposure's.

    Raises:
        OpalError: If a class or a coefficient is not known, or the outcome does not suit the kind.

    Examples:
        >>> effect = ExposureEffect("difference", outcome=[5, 7, 1, 3])
        >>> round(effect.value(np.array([1.0, 1, 0, 0])), 6)
        4.0
    """

    # With E the indicators of the exposure's classes, the estimating equation is linear in E and in
    # E times the outcome. Each class has an intercept of its own.
    _discrete = True

    def __init__(
        self,
        kind: str,
        outcome: ArrayLike | str,
        *,
        exposure: str | None = None,
        classes: Sequence[object] | None = None,
        compare: Sequence[object] = (1, 0),
        covariates: Covariates | None = None,
        coefficient: str | int | None = None,
    ) -> None:
        if kind not in (kinds := _COMPARISONS | _REGRESSIONS):
            raise OpalError(f"kind must be one of {listed(kinds)}, not {kind!r}.")
        self._family, self.name = kinds[kind]
        self.log_scale = kind in ("odds_ratio", "risk_ratio")
        self.null = float(self.log_scale)
        levels, pair = _levels(classes, compare)
        if classes is not None and kind in _COMPARISONS:
            levels, pair = [levels[place] for place in pair], [0, 1]  # the rest do not count
        exposed = Reads(exposure, every_class=() if classes is None else tuple(levels))
        self._count, self._outcome = len(levels), None
        if isinstance(outcome, str):
            self.reads = (Reads(outcome), exposed)
        else:
            is_binary = self._family is BINOMIAL or kind == "risk_ratio"
            known = indicator(outcome, "The outcome") if is_binary else outcome
            self._outcome = finite(known, "The outcome", flat=True)
            self.reads, self.size = (exposed,), len(self._outcome)

        design = None if covariates is None else DesignMatrix(covariates)
        self._x = None if design is None else design.matrix[:, 1:]
        self.size = self.size if self._x is None else len(self._x)
        self.parameter_count = self._count + (0 if self._x is None else self._x.shape[1])
        self._contrast = np.zeros(self.parameter_count)
        if coefficient is None:
            self._contrast[pair] = 1, -1
        elif design is None or coefficient == "intercept":
            raise OpalError(f"The coefficient {coefficient!r} is not one of the covariates.")
        else:
            self._contrast[self._count :] = design.contrast(coefficient)[1:]
            self.name += f" of {design.title(coefficient)}"

    def check_labels(self, binary_exposure: bool, all_binary: bool) -> None:
        """Raises `OpalError` if the kinds of the labels do not suit this estimand."""
        if not binary_exposure:
            raise OpalError(f"The exposure of the {self.name} must be binary or categorical.")
        if (self._family is BINOMIAL or self.log_scale) and not all_binary:
            raise OpalError(f"The {self.name} needs a binary outcome, but this one is continuous.")

    def _split(self, y: Floats, rows: Ints | slice = slice(None)) -> tuple[Floats, Floats]:
        """The outcome, and a column for each class of the exposure."""
        table = y.reshape(len(y), -1)
        if self._outcome is None:
            outcome, table = table[:, 0], table[:, 1:]
        else:
            outcome = self._outcome[rows]
        return outcome, np.hstack([1 - table, table]) if table.shape[1] == 1 else table

    def _derive(self, y: Floats, rows: Ints | slice) -> Floats:
        outcome, exposure = self._split(y, rows)
        return np.hstack([exposure, exposure * outcome[:, None]])

    def _expect(self, forecast: Floats, variance: Floats) -> Floats:
        return self._derive(forecast, slice(None))

    def _fit(self, z: Floats) -> tuple[Floats, Floats, bool]:
        """The coefficients, the Hessian, and whether the equation had a solution."""
        exposure, outcomes = z[:, : self._count], z[:, self._count :]
        found = self._newton(exposure, outcomes, 1e-10)
        if found is not None:
            return *found, True
        # Weights below zero, or a class with no event, can leave the likelihood with no maximum.
        exposure = np.maximum(exposure, 0)
        if self._family is not GAUSSIAN:
            outcomes = np.clip(outcomes, 0, exposure if self._family is BINOMIAL else None)
        found = self._newton(exposure, outcomes, 1 / 25)
        if found is None:
            raise OpalError(f"The {self.name} cannot be computed on these labels.")
        return *found, False

    def _newton(
        self, exposure: Floats, outcomes: Floats, ridge: float
    ) -> tuple[Floats, Floats] | None:
        family, x = self._family, np.zeros((len(exposure), 0)) if self._x is None else self._x
        coefficients, prior = np.zeros(self.parameter_count), ridge * np.eye(self.parameter_count)
        for _ in range(100):
            mean = family.mean(self._predictor(coefficients, len(x)))
            errors, curvature = outcomes - exposure * mean, exposure * family.variance(mean)
            score = np.concatenate([errors.sum(axis=0), errors.sum(axis=1) @ x])
            mixed = curvature.T @ x
            hessian = prior + np.block(
                [
                    [np.diag(curvature.sum(axis=0)), mixed],
                    [mixed.T, x.T * curvature.sum(axis=1) @ x],
                ]
            )
            if np.linalg.eigvalsh(hessian)[0] <= 0 or exposure.sum(axis=0).min() + ridge < 1e-3:
                return None
            step = np.linalg.solve(hessian, score - ridge * coefficients)
            if family is GAUSSIAN:
                return step, hessian
            size = np.abs(step).max()
            coefficients += step / max(size / 2, 1)
            if size < 1e-10:
                return coefficients, hessian
            if family is BINOMIAL and np.abs(coefficients).max() > _SEPARATION_LIMIT:
                return None
            if coefficients.min() < -2 * _SEPARATION_LIMIT:
                return None
        return None

    def _predictor(self, coefficients: Floats, size: int) -> Floats:
        """The linear predictor of each row, in each class."""
        shared = np.zeros(size) if self._x is None else self._x @ coefficients[self._count :]
        return shared[:, None] + coefficients[: self._count]

    def _evaluate(self, z: Floats) -> tuple[float, Floats, Floats]:
        coefficients, hessian, _ = self._fit(z)
        mean = self._family.mean(self._predictor(coefficients, len(z)))
        weights = self._predictor(np.linalg.solve(hessian, self._contrast), len(z))
        gradient = np.hstack([-weights * mean, weights])
        return float(self._contrast @ coefficients), gradient, (gradient * z).sum(axis=1)

    def _is_on_boundary(self, z: Floats) -> bool:
        return not self._fit(z)[2]

    def _terms(self, gradient: Floats, forecast: Floats) -> tuple[Floats, Floats]:
        """What each row would add in each class, and the chance of that class."""
        outcome, chances = self._split(forecast)
        return gradient[:, : self._count] + gradient[:, self._count :] * outcome[:, None], chances

    def _variance(self, gradient: Floats, forecast: Floats, variance: Floats) -> Floats:
        terms, chances = self._terms(gradient, forecast)
        # A chance of 0 or 1 is a model's overconfidence.
        chances = 0.97 * chances + 0.03 * chances.mean(axis=0)
        weights = (chances * terms**2).sum(axis=1) - (chances * terms).sum(axis=1) ** 2
        if self._outcome is None:
            weights += (chances * gradient[:, self._count :] ** 2).sum(axis=1) * variance[:, 0]
        return np.maximum(weights, 0)

    def _gross_residuals(self, gradient: Floats, residuals: Floats, sample: Sample) -> Floats:
        terms, chances = self._terms(gradient, sample.predictions)
        sizes = np.ptp(terms, axis=1) if self._count == 2 else np.sqrt(2 * terms.var(axis=1))
        if self._outcome is None:
            slopes = (chances * np.abs(gradient[:, self._count :])).sum(axis=1)
            sizes = np.hypot(sizes, slopes * sample.labels[:, 0].std())
        # Cap the few extreme sizes: they come from known outcomes, which the policy allowed for.
        return np.minimum(sizes, np.quantile(sizes, 0.95))


def _levels(
    classes: Sequence[object] | None, compare: Sequence[object]
) -> tuple[list[object], list[int]]:
    """The exposure's classes, and the places of the two that are compared."""
    if classes is None:
        levels: list[object] = [0, 1]
        keys = [
            str(int(flag))
            for flag in indicator(list(map(category, compare)), "compare, for a binary label,")
        ]
    else:
        levels, keys = list(classes), list(map(class_key, compare))
    known = list(map(class_key, levels))
    if len(keys) != 2 or len(set(keys) & set(known)) != 2:
        raise OpalError(
            f"compare must name two of the classes {listed(levels)}, not {listed(compare)}."
        )
    return levels, list(map(known.index, keys))
