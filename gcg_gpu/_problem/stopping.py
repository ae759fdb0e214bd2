"""When a point counts as optimal."""

import math
from collections.abc import Callable

import numpy as np

from .._backend import Array
from .certificate import Certificate, Certifier
from .problem import Point, Problem
from .smooth import LeastSquares

#: Without a usable dual point, a solve goes on to this fraction of `tol`, in case one turns up.
_UNPROVEN_MARGIN = 1e-3
_MIN_CORRECTION_STEPS = 300


class StoppingRule:
    """Least squares stops on its gap. A QP, or least squares with no usable dual point, on optimality.

    On a float32 problem the verdict is a hint: the float64 twin of that problem has the last word.
    """

    def __init__(self, problem: Problem, tol: float, atol: float, expired: Callable[[], bool]) -> None:
        self._problem, self.tol, self._atol, self._expired = problem, tol, atol, expired
        self._precise = problem.smooth.dtype == np.float64
        self._certifier = None
        if isinstance(problem.smooth, LeastSquares):
            self._certifier = Certifier(problem, problem.smooth.eps if self._precise else 0.0)
        self._next_correction = 0

    def allowed_gap(self, point: Point) -> float:
        return max(self._atol, self.tol * point.objective)

    def within_tol(self, point: Point) -> bool:
        """Optimality ≤ tol, and not by the luck of rounding, as it can be where x is huge."""
        size, eps = self._problem.size, self._problem.smooth.eps
        if point is self._problem.origin and point.norms.scaled == 0:
            return True
        doubt = max(point.smooth.noise - 8 * eps * size, 0) if self._precise else 0
        return point.norms.scaled + doubt <= self.tol * size

    def epsilon(self, point: Point, objective: float) -> Array:
        """The paper's ε, one a coordinate: |vᵢ| within it is enough to stop. (4.11) where τᵢ > 0.

        `objective` bounds the penalty of the points to come. The paper takes F(x⁰).
        """
        problem = self._problem
        if self._certifier is None:
            return (self.tol * problem.size / 2) * problem.smooth.scale
        unpenalised = (_UNPROVEN_MARGIN * self.tol * problem.size) * problem.smooth.scale
        tau, ratio = problem.penalty.tau, self.allowed_gap(point) / (2 * objective or 1.0)
        return problem.xp.where(tau > 0, tau * min(ratio, 1.0), unpenalised)

    def met(self, point: Point, iteration: int) -> bool:
        """The test of each outer iteration. Costly proofs are tried only when they have a chance."""
        optimality = self._problem.optimality(point)
        if self._certifier is None:
            return self.within_tol(point)
        allowed = self.allowed_gap(point)
        at_floor = point.norms.scaled <= 100 * point.smooth.noise
        # One coordinate step gains about half the square of its scaled subgradient.
        if point.norms.scaled > math.sqrt(8 * allowed) and not at_floor and optimality > self.tol:
            return False
        settled = at_floor or optimality <= _UNPROVEN_MARGIN * self.tol
        if not settled and point.penalty_value > 0 and self._certifier.least_plain_gap(point) > 2 * allowed:
            return False
        point.certificate = found = self._certifier.plain(point, allowed)
        if found.gap <= allowed:
            return True
        if not self._precise:
            return at_floor or (optimality <= self.tol and not self._usable(point, found))
        due = settled or (optimality <= self.tol and not self._usable(point, found))
        if not due or iteration < self._next_correction:
            return False
        self._next_correction = iteration + 1 + iteration // 4
        found = self._correct(point, iteration)
        return found.gap <= allowed or (settled and self.within_tol(point) and not self._usable(point, found))

    def verdict(self, point: Point, iteration: int) -> bool:
        """The final test, at the point that is returned. Leaves its best certificate on the point."""
        within = self.within_tol(point)
        if self._certifier is None:
            return within
        allowed = self.allowed_gap(point)
        found = point.certificate or self._certifier.plain(point, allowed)
        if found.gap > allowed and not found.corrected and not self._expired():
            found = self._correct(point, iteration)
        optimal = found.gap <= allowed or (within and found.corrected and not self._usable(point, found))
        if found.gap > point.objective and (found.dual is not None or self._fits_exactly(point)):
            # θ = 0 proves F* ≥ 0.
            zero = self._problem.xp.zeros_like(point.smooth.residual)
            found = Certificate(point.objective + point.smooth.value_noise, zero, True)
        point.certificate = found
        return optimal

    def gap(self, point: Point) -> float | None:
        """A gap that costs no product, for progress reports."""
        if self._certifier is None:
            return None
        gap = (point.certificate or self._certifier.plain(point)).gap
        return gap if math.isfinite(gap) else None

    def _correct(self, point: Point, iteration: int) -> Certificate:
        assert self._certifier is not None
        steps = max(_MIN_CORRECTION_STEPS, iteration)
        point.certificate = self._certifier.corrected(point, self.allowed_gap(point), steps, self._expired)
        return point.certificate

    def _fits_exactly(self, point: Point) -> bool:
        return point.objective <= self.tol**2 * self._problem.origin.objective

    def _usable(self, point: Point, found: Certificate) -> bool:
        """False with no dual point, or if F* may be 0: no gap is small relative to that."""
        if found.dual is None:
            return False
        misfit = point.smooth.misfit
        if point.objective > misfit**2 / 2 * (1 + 1e-12):  # a penalty is being paid
            return True
        return found.gap < point.objective / 2 and misfit * math.sqrt(self.tol) > 10 * point.smooth.noise
