"""The paper's spline program (section 2.1), solved on binned scores.

    minimise  Σ c_i exp(h(u_i)ᵀβ)   subject to  Σ exp(−h(u_i)ᵀβ) ≤ budget,  floor ≤ π_i ≤ 1

Both sums depend on a row only through its score, so rows are pooled onto a fixed grid of log
scores. The basis is then a constant, and cvxpy compiles the program once for each shape.
"""

import threading
from functools import cache
from typing import Any

import numpy as np

from opal_lib.config.sections import PolicySettings
from opal_lib.core.arrays import Floats
from opal_lib.core.quiet import without_warnings
from opal_lib.policy.base import Candidates
from opal_lib.policy.curves import Curve, PolicyCurves, log_of

SOLVERS: dict[str, dict[str, Any]] = {
    "CLARABEL": {"tol_gap_abs": 1e-5, "tol_gap_rel": 1e-5, "tol_feas": 1e-5},
    "SCS": {"max_iters": 20_000},
}
_NODES_PER_SPAN = 4
_compiled_lock = threading.Lock()


def _unit_knots(knots: int, degree: int) -> Floats:
    return np.r_[np.zeros(degree), np.linspace(0, 1, knots + 2), np.ones(degree)]


def _node_count(knots: int) -> int:
    return max(_NODES_PER_SPAN * (knots + 1), 24) + 1


class _Program:
    """The program in e = log(rate/π), with both sums scaled to about 1."""

    def __init__(self, groups: int, knots: int, degree: int, monotone: bool) -> None:
        import cvxpy as cp
        from scipy.interpolate import BSpline
        from scipy.sparse import block_diag

        nodes = np.linspace(0, 1, _node_count(knots))
        basis = BSpline.design_matrix(nodes, _unit_knots(knots, degree), degree)
        width = basis.shape[1]
        self.coefficients = cp.Variable(groups * width)
        self.node_weights = cp.Parameter(groups * len(nodes), nonneg=True)
        self.shares = cp.Parameter(groups * len(nodes), nonneg=True)
        self.lowest, self.highest = cp.Parameter(), cp.Parameter()
        e = block_diag([basis] * groups, format="csr") @ self.coefficients
        constraints = [self.shares @ cp.exp(-e) <= 1, e >= self.lowest, e <= self.highest]
        if monotone:
            steps = block_diag([np.diff(np.eye(width), axis=0)] * groups, format="csr")
            constraints.append(steps @ self.coefficients <= 0)
        self.problem = cp.Problem(cp.Minimize(self.node_weights @ cp.exp(e)), constraints)

    def solve(self, solver: str) -> Floats:
        with without_warnings():
            # No warm start: the answer must not depend on what this process solved before.
            self.problem.solve(solver=solver, warm_start=False, **SOLVERS[solver])
        solution = self.coefficients.value
        if not self.problem.status.startswith("optimal") or solution is None:
            raise ArithmeticError(f"status {self.problem.status}")
        if not np.isfinite(solution).all():
            raise ArithmeticError("the solution is not finite")
        return np.array(solution)


_program = cache(_Program)


def _bin(
    log_scores: Floats, variance_weights: Floats, lowest: float, nodes: int
) -> tuple[float, float, Floats, Floats]:
    """One group's grid limits, and its weights and rows shared between neighbouring nodes."""
    if not len(log_scores):
        return 0.0, 1.0, np.zeros(nodes), np.zeros(nodes)
    low = max(float(log_scores.min()), lowest)
    high = max(float(log_scores.max()), low + 1e-3)
    position = (np.maximum(log_scores, low) - low) * ((nodes - 1) / (high - low))
    left = np.minimum(position.astype(np.intp), nodes - 2)
    position -= left

    def shared(total: np.ndarray, right: np.ndarray) -> Floats:
        return np.maximum(total - right, 0) + np.concatenate([[0.0], right[:-1]])

    node_weights = shared(
        np.bincount(left, variance_weights, nodes),
        np.bincount(left, variance_weights * position, nodes),
    )
    counts = shared(np.bincount(left, minlength=nodes), np.bincount(left, position, nodes))
    return low, high, node_weights, counts


def _needs_no_solver(scores: Floats, variance_weights: Floats, nodes: int) -> bool:
    """With fewer distinct scores than nodes there is nothing to smooth: π ∝ √c is the optimum.

    Burn-ins are like this, and so are 0/1 predictions with a rounded confidence.
    """
    few = all(len(np.unique(some)) <= nodes for some in (scores[: 4 * nodes], scores))
    return few and bool((np.abs(variance_weights - scores**2) <= 1e-9 * variance_weights).all())


def solve_spline(
    candidates: Candidates, rate: float, floor: float, settings: PolicySettings
) -> PolicyCurves:
    """The best spline policy, before its final rescaling.

    If every solver fails, π ∝ score, which is as valid and, for score = √c, nearly as good.
    """
    scores, variance_weights = candidates.scores, candidates.variance_weights
    groups, group_count = candidates.groups, candidates.group_count
    knots, degree = settings.knots, settings.degree
    log_scores, nodes = log_of(scores), _node_count(knots)
    # Scores far below the mean end up at the floor, and need no share of the grid.
    lowest = float(log_of(np.array(scores.mean() * floor / rate / 4)))
    members = [np.flatnonzero(groups == code) for code in range(group_count)]
    bins = [_bin(log_scores[rows], variance_weights[rows], lowest, nodes) for rows in members]
    proportional = [Curve.proportional(low, high) for low, high, *_ in bins]
    if _needs_no_solver(scores, variance_weights, nodes * group_count):
        return PolicyCurves("opal", proportional, rate, floor)
    node_weights, counts = (np.concatenate([entry[k] for entry in bins]) for k in (2, 3))
    # A trace of mass on the empty nodes pins the curve between the scores that occur.
    filled = np.flatnonzero(counts > 0)
    trace = 1e-6 * len(scores)
    node_weights += trace * np.interp(
        np.arange(len(node_weights)), filled, node_weights[filled] / counts[filled]
    )
    counts += trace

    failures = []
    with _compiled_lock:
        program = _program(group_count, knots, degree, settings.monotone)
        program.node_weights.value = node_weights / node_weights.sum()
        program.shares.value = counts / counts.sum()
        program.lowest.value, program.highest.value = np.log(rate), np.log(rate / floor)
        for solver in SOLVERS:
            try:
                solution = program.solve(solver).reshape(group_count, -1) - np.log(rate)
            except Exception as error:
                failures.append(f"{solver}: {error}")
                continue
            unit = _unit_knots(knots, degree)
            curves = [
                Curve((low + unit * (high - low)).tolist(), coefficients.tolist(), degree)
                for (low, high, *_), coefficients in zip(bins, solution, strict=True)
            ]
            status = program.problem.status
            return PolicyCurves("opal", curves, rate, floor, 1.0, 0.0, solver, status, failures)
    return PolicyCurves("opal", proportional, rate, floor, status="fallback", failures=failures)
