"""Least squares with many right-hand sides. Two products give all residuals and gradients, and so all proofs."""

import math
from typing import Any, NamedTuple

from .._backend import Array, most, total
from .._problem import Judged, Penalty, Sides, Stack, StackedProblem, Tolerance
from .._problem.stack import FaceSolve, arithmetic_for, forces
from .duality_gap import Certifier, DualPoint, squares_and_penalty
from .squared_error import EXACT_FIT, LEAST_RESIDUAL, SquaredError


class _Notes(NamedTuple):
    y_norms: Any
    offsets: Any
    #: 1 for a y that is too small to square, and 0 for others.
    underflows: Any
    residuals: Array | None = None
    #: Xᵀ times them.
    z: Array | None = None
    objectives: Any = None


class StackedSquares(StackedProblem):
    def __init__(self, loss: SquaredError, penalty: Penalty, tolerance: Tolerance) -> None:
        super().__init__(loss.operator, loss.scale, penalty, tolerance)
        self._ridge, self._norms = loss.ridge, loss.uncentred_norms
        self._certifier = Certifier(loss, penalty, loss.eps)
        self.slack = tolerance.slack
        # A residual is no dual point where a coefficient can run off with nothing to pay. See `Certifier.corrected`.
        is_open = (penalty.tau == 0) & ((penalty.lower == -math.inf) | (penalty.upper == math.inf))
        self.needs_corrections = loss.ridge is None and bool(is_open.any())
        self._origin_size = 0.0
        if penalty.bounded and bool(self.origin.any()):
            self._curved_origin = loss.product(self.origin)
            self._origin_size = float(((self.origin * self._norms) ** 2).sum()) ** 0.5

    def begin(self, sides: Sides) -> Stack:
        y, xp = sides.values, arithmetic_for(self.backend, sides.values)
        linear_terms, (squares, largest) = self._correlations(y), self._apply(_sizes, y)
        norms = xp.sqrt(squares)
        notes = _Notes(norms, sides.offsets, xp.where((largest > 0) & (largest < LEAST_RESIDUAL), 1.0, 0.0))
        return Stack(y, linear_terms, notes=notes)

    def _origin_errors(self, stack: Stack) -> Any:
        return self._eps * (_Notes._make(stack.notes).y_norms + self._origin_size)

    def evaluate(self, stack: Stack, xs: Array) -> Stack:
        xp, before = arithmetic_for(self.backend, xs), _Notes._make(stack.notes)
        residuals = stack.sides - self._fitted(xs)
        z = self._correlations(residuals)
        gradients, squared_terms, squares, paid = self._apply(
            _gradient_and_sums, xs, residuals, z, self._norms, self.penalty.tau, self._ridge
        )
        errors = self._eps * (before.y_norms + xp.sqrt(squared_terms))
        notes = before._replace(residuals=residuals, z=z, objectives=squares / 2 + paid)
        return Stack(stack.sides, stack.linear_terms, xs, gradients, errors, self._eps * xp.sqrt(squares), notes)

    def judge(self, stack: Stack, solve: FaceSolve, corrections: int) -> Judged:
        xp, notes, xs = arithmetic_for(self.backend, stack.xs), _Notes._make(stack.notes), stack.xs
        objectives, dual = notes.objectives, self._dual(stack, notes, solve, corrections)
        allowed = xp.maximum(self._tolerance.relative * objectives, self._tolerance.absolute)
        gaps, factors = self._certifier.gaps(
            self.penalty.tau, xs, notes.residuals if corrections else None, dual, allowed
        )
        is_optimal, optimality = gaps <= allowed, math.nan

        # θ = 0 proves F* ≥ 0, and is all the proof that an exact fit can have.
        errors, norms = stack.gradient_errors, xp.sqrt(2 * objectives)
        whole = objectives * (1 + 4 * self._eps) + 2 * errors * (norms + errors)
        gaps, factors = xp.where(gaps <= whole, gaps, whole), xp.where(gaps <= whole, factors, 0.0)
        rounding = EXACT_FIT * errors + (0.0 if notes.offsets is None else self._eps * notes.offsets)
        is_exact = norms <= rounding * self.coarseness
        if xs.ndim == 1 or bool(is_exact.any()):
            found = self._apply(forces, *self._force_arguments(stack), *self._terms)
            is_within_tol, optimality = self._optimality(stack, found, self._origin_errors(stack))
            is_optimal = is_optimal | (is_exact & is_within_tol)
        is_optimal = is_optimal & (notes.underflows == 0) & (whole < math.inf)
        return Judged(is_optimal, objectives, gaps, factors * dual.theta if xs.ndim == 1 else None, optimality)

    def _dual(self, stack: Stack, notes: _Notes, solve: FaceSolve, corrections: int) -> DualPoint:
        """The residual, moved so that Xᵀθ is what optimality asks on the free coordinates."""
        assert notes.residuals is not None and notes.z is not None
        theta, z, moved = notes.residuals, notes.z, stack.xs
        for _ in range(corrections):
            step = solve(stack.xs, self._apply(_shortfall, stack.xs, moved, z, self.penalty.tau, self._ridge))
            theta = theta + self._fitted(step)
            z, moved = self._correlations(theta), moved if self._ridge is None else moved - step
        return DualPoint(theta, z, y_norm=notes.y_norms)

    def _fitted(self, xs: Array) -> Array:
        return self._operator.matvec(xs) if xs.ndim == 1 else self._times(self._operator.sparse_matmat, xs)

    def _correlations(self, ys: Array) -> Array:
        return self._operator.rmatvec(ys) if ys.ndim == 1 else self._times(self._operator.rmatmat, ys)


# Expressions for `Backend.apply_to_rows`


def _sizes(xp: Any, y: Array) -> tuple[Any, Any]:
    return total(y * y), most(xp.abs(y))


def _gradient_and_sums(xp: Any, x: Array, residual: Array, z: Array, norms: Array, *terms: Any) -> tuple[Any, ...]:
    (tau, ridge), scaled = terms, x * norms
    gradient = -z if ridge is None else ridge * x - z
    return gradient, total(scaled * scaled), *squares_and_penalty(xp, residual, x, tau, ridge)


def _shortfall(xp: Any, x: Array, moved: Array, z: Array, tau: Array, ridge: Array | None) -> Array:
    wanted = tau * xp.sign(x)
    return wanted - z if ridge is None else wanted + ridge * moved - z
