"""One coefficient of a linear, logistic or Poisson regression with an intercept."""

import re
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from opal_lib.core.arrays import Floats, finite
from opal_lib.core.errors import OpalError, listed
from opal_lib.core.glm import BINOMIAL, GAUSSIAN, POISSON, Family, fit_glm
from opal_lib.estimands.base import Estimand, Linearization, Sample
from opal_lib.tables.cells import category
from opal_lib.tables.numbers import PLAIN

Covariates: TypeAlias = ArrayLike | Mapping[str, ArrayLike] | pd.DataFrame
# A standardised coefficient larger than this is taken as a sign of complete separation.
_SEPARATION_LIMIT = 15.0


class DesignMatrix:
    """An intercept and standardised covariates. Text columns become `column[level]` indicators."""

    def __init__(self, covariates: Covariates) -> None:
        columns: dict[str, Floats] = {}
        self._levels: dict[str, list[str]] = {}
        frame = pd.DataFrame(covariates)
        for name, column in frame.items():
            if column.isna().any():
                raise OpalError(
                    f"Covariate {name!r} is missing on {column.isna().sum():,} of the rows. "
                    "Fill those in, or take them out of the pool."
                )
            if column.nunique() < 2:
                raise OpalError(f"Covariate {name!r} is constant, so collinear with the intercept.")
            if pd.api.types.is_numeric_dtype(column):
                columns[str(name)] = finite(column, f"Covariate {name!r}")
                continue
            text = column.map(category)
            levels = self._levels[str(name)] = sorted(text.unique())
            if len(levels) > min(200, len(text) // 2):
                raise OpalError(f"Covariate {name!r} is text with {len(levels):,} distinct values.")
            columns |= {f"{name}[{v}]": (text == v).to_numpy(float) for v in levels[1:]}
        self.names = ["intercept", *columns]
        self._centres = np.array([0.0, *(column.mean() for column in columns.values())])
        self._scales = np.array([1.0, *(column.std() for column in columns.values())])
        self.matrix = np.column_stack([np.ones(len(frame)), *columns.values()])
        self.matrix -= self._centres
        self.matrix /= self._scales
        self.check_rank(self.matrix)

    def check_rank(self, matrix: Floats, where: str = "") -> None:
        eigenvalues, vectors = np.linalg.eigh(matrix.T @ matrix)
        if eigenvalues[0] < 1e-10 * eigenvalues[-1]:
            involved = np.array(self.names)[np.abs(vectors[:, 0]) > 1e-3]
            raise OpalError(f"The covariates {listed(involved)} are collinear{where}. Drop one.")

    def _column(self, coefficient: str | int) -> str:
        name = str(coefficient)
        if len(levels := self._levels.get(name, [])) > 2:
            words = [level for level in levels if not re.fullmatch(PLAIN, level)]
            raise OpalError(
                f"Covariate {name!r} is read as text, since it holds {listed(words or levels)}. If "
                f"it should be a number, correct those cells. Otherwise name one level as the "
                f"coefficient, as in '{name}[{levels[1]}]'."
            )
        name = f"{name}[{levels[1]}]" if levels else name
        if name not in self.names:
            raise OpalError(f"The coefficient {name!r} is not one of {listed(self.names, 20)}.")
        return name

    def title(self, coefficient: str | int) -> str:
        """The coefficient's name in results. For a level, it includes the reference level."""
        name = self._column(coefficient)
        levels = next((v for key, v in self._levels.items() if name.startswith(f"{key}[")), None)
        return f"{name} vs {levels[0]}" if levels else name

    def contrast(self, coefficient: str | int) -> Floats:
        """Weights on the standardised coefficients that give one coefficient in its own units."""
        name = self._column(coefficient)
        weights = np.eye(len(self.names))[self.names.index(name)]
        return (weights - self._centres if name == "intercept" else weights) / self._scales


class _Coefficient(Estimand):
    _family: Family
    _model: str

    def __init__(self, covariates: Covariates, coefficient: str | int) -> None:
        design = DesignMatrix(covariates)
        self._x, self.size = design.matrix, len(design.matrix)
        self._contrast, self.parameter_count = design.contrast(coefficient), len(design.names)
        self.name = f"{self._model} coefficient of {design.title(coefficient)}"
        self._cached_fit: tuple[Floats, Floats] | None = None

    def _fit(self, y: Floats) -> Floats:
        cached = self._cached_fit
        if cached is None or not np.array_equal(cached[0], y):
            unit = self._unit(y)
            coefficients = fit_glm(self._x, y / unit, self._family, 1e10, tolerance=1e-10)
            if self._family is not GAUSSIAN and np.abs(coefficients[1:]).max() > _SEPARATION_LIMIT:
                coefficients = self._penalised_fit(y / unit)
            coefficients[0] += np.log(unit)
            cached = self._cached_fit = (y.copy(), coefficients)
        return cached[1]

    def _unit(self, y: Floats) -> float:
        """The scale to divide outcomes by, so that a Poisson fit converges alike in any unit."""
        return float(np.abs(y).mean() or 1.0) if self._family is POISSON else 1.0

    def _penalised_fit(self, y: Floats) -> Floats:
        # Pseudo-outcomes outside the label's range can leave the likelihood without a maximum.
        inside = np.clip(y, 0, 1 if self._family is BINOMIAL else None)
        return fit_glm(self._x, inside, self._family, prior_variance=25.0)

    def value(self, y: Floats) -> float:
        return float(self._contrast @ self._fit(y))

    def sensitivities(self, y: Floats) -> Floats:
        curvature = self._family.variance(self._family.mean(self._x @ self._fit(y)))
        hessian = (self._x.T * np.maximum(curvature, 1e-12 * self._unit(y))) @ self._x
        return self._x @ np.linalg.solve(hessian, self._contrast)

    def influence(self, y: Floats) -> Floats:
        return len(y) * self.sensitivities(y) * (y - self._family.mean(self._x @ self._fit(y)))

    def linearize(self, sample: Sample) -> Linearization:
        y = sample.pseudo_outcomes
        if self._family is GAUSSIAN:
            return self._linearize_at(y, sample)
        coefficients = self._fit(y)
        score = self._x.T @ (y - self._family.mean(self._x @ coefficients))
        solved = np.abs(score).max() < 1e-4 * self._unit(y) and (
            self._family is POISSON or abs(coefficients[0]) < _SEPARATION_LIMIT
        )
        return self._linearize_at(y, sample, on_boundary=not (solved and sample.labels.any()))

    def draw_bias(self, sample: Sample) -> float:
        """The second-order term of the score equation, from the draw's part of the variance."""
        if self._family is GAUSSIAN:
            return 0.0
        y, x, chances = sample.pseudo_outcomes, self._x, sample.probabilities
        means = self._family.mean(x @ self._fit(y))
        slopes = np.maximum(self._family.variance(means), 1e-12 * self._unit(y))
        bends = slopes * (1 - 2 * means) if self._family is BINOMIAL else slopes
        scores = x[sample.rows].T * (np.sqrt(1 - chances) / chances * sample.errors)
        terms = np.linalg.solve((x.T * slopes) @ x, scores)
        covariance = terms @ terms.T
        bias = -self.sensitivities(y) @ (bends * ((x @ covariance) * x).sum(axis=1)) / 2
        # The expansion cannot be trusted where it is as large as the error itself.
        limit = np.sqrt(max(self._contrast @ covariance @ self._contrast, 0)) / 2
        return float(np.clip(bias, -limit, limit))


class OLS(_Coefficient):
    """One coefficient of the label's least-squares regression on covariates and an intercept.

    Args:
        covariates: The columns to regress on, as a table, a mapping or an array. An intercept is
            added, and a text column becomes indicators with names such as `site[b]`.
        coefficient: A column's name, its position in an array, or "intercept".

    Raises:
        OpalError: If a covariate has missing values or is collinear with others, or if there is no
            such coefficient.

    Examples:
        >>> round(OLS({"dose": [0, 1, 2]}, "dose").value(np.array([1.0, 3.0, 5.0])), 6)
        2.0
    """

    _family, _model = GAUSSIAN, "least-squares"


class Logistic(_Coefficient):
    """One coefficient of a binary label's logistic regression, on the log-odds scale.

    Args:
        covariates: The columns to regress on, as a table, a mapping or an array. An intercept is
            added, and a text column becomes indicators with names such as `site[b]`.
        coefficient: A column's name, its position in an array, or "intercept".

    Raises:
        OpalError: If a covariate has missing values or is collinear with others, or if there is no
            such coefficient.

    Examples:
        >>> slope = Logistic({"dose": [0, 0, 1, 1, 1]}, "dose")
        >>> round(float(np.exp(slope.value(np.array([0.0, 1, 0, 1, 1])))), 6)
        2.0
    """

    _family, _model = BINOMIAL, "logistic"


class Poisson(_Coefficient):
    """One coefficient of the label's Poisson regression, on the log scale.

    Args:
        covariates: The columns to regress on, as a table, a mapping or an array. An intercept is
            added, and a text column becomes indicators with names such as `site[b]`.
        coefficient: A column's name, its position in an array, or "intercept".

    Raises:
        OpalError: If a covariate has missing values or is collinear with others, or if there is no
            such coefficient.

    Examples:
        >>> slope = Poisson({"dose": [0, 0, 1, 1]}, "dose")
        >>> round(float(np.exp(slope.value(np.array([1.0, 3, 5, 7])))), 6)
        3.0
    """

    _family, _model = POISSON, "Poisson"
