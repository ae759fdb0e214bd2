"""Least squares, which stops on a proven duality gap."""

import math

from .._backend import Array
from .._problem import Certificate, Goal, Penalty, Point, ReducedHessian, StoppingRule, Sweep
from .duality_gap import Certifier, DualPoint
from .squared_error import SquaredError, residual_of

#: Without a usable dual point, a solve goes on to this fraction of `tol`, in case one turns up.
_UNPROVEN_MARGIN = 1e-3
_MIN_CORRECTION_STEPS = 300
#: A subgradient within this many times its rounding cannot be made smaller.
_ROUNDING_FLOOR = 100
#: A coefficient at 0 adds nothing to a gap while |zᵢ| is below this share of its penalty.
_FAR_FROM_ENTERING = 0.99


class LeastSquares(SquaredError):
    def stopping_rule(self, penalty: Penalty, goal: Goal) -> StoppingRule:
        return GapRule(self, penalty, goal)

    def prove_many(self, penalty: Penalty, multiples: Array, xs: Array, reduced: ReducedHessian, start: Array) -> Sweep:
        xp = self.backend.xp
        if int(xp.count_nonzero(start)) == int(xp.count_nonzero(reduced.take(start))):
            fitted = reduced.operator.matmat(reduced.take(xs.T))
        else:
            fitted = self.operator.matmat(xs.T)
        residuals = self.y - fitted.T
        z = self.operator.rmatmat(residuals.T).T

        may_enter = xp.abs(z).max(axis=0) >= _FAR_FROM_ENTERING * float(multiples.min()) * penalty.tau
        columns = xp.flatnonzero(reduced.put(may_enter | (start != 0), xp.ones(reduced.size, dtype=bool)))
        x, tau = xs[:, columns], self.backend.upload(multiples)[:, None] * penalty.tau[columns]
        certifier = Certifier(self, penalty, self.eps, columns)
        gaps = certifier.gaps(tau, x, residuals, DualPoint(residuals, z[:, columns]))[0]
        objectives = (residuals * residuals).sum(axis=1) / 2 + (tau * xp.abs(x)).sum(axis=1)
        if self.ridge is not None:
            objectives += (x * x) @ self.ridge[columns] / 2
        return Sweep(objectives, gaps[:, 0], lambda row: self.evaluation(xs[row], residuals[row], z[row]))


class GapRule(StoppingRule):
    """Stops on the gap or, with no usable dual point, on the subgradient."""

    def __init__(self, loss: SquaredError, penalty: Penalty, goal: Goal) -> None:
        super().__init__(goal, loss.scale, loss.eps)
        self._penalty, self._xp = penalty, loss.backend.xp
        self._certifier = Certifier(loss, penalty, loss.eps if self._in_float64 else 0.0)
        self._next_correction = 0

    def epsilon(self, point: Point, objective: float) -> Array:
        """(4.11) where τᵢ > 0."""
        tau, ratio = self._penalty.tau, self._allowed_gap(point) / (2 * objective or 1.0)
        unpenalised = (_UNPROVEN_MARGIN * self.tol * self.goal.size) * self._scale
        return self._xp.where(tau > 0, tau * min(ratio, 1.0), unpenalised)

    def met(self, point: Point, iteration: int) -> bool:
        """Costly proofs are tried only when they have a chance."""
        allowed, optimality = self._allowed_gap(point), point.norms.scaled / self.goal.size
        at_floor = point.norms.scaled <= _ROUNDING_FLOOR * point.evaluation.gradient_error
        settled = at_floor or optimality <= _UNPROVEN_MARGIN * self.tol

        # One coordinate step gains about half the square of its scaled subgradient.
        far_off = point.norms.scaled > math.sqrt(8 * allowed)
        if far_off and not at_floor and optimality > self.tol:
            return False
        if not settled and point.penalty_value > 0 and self._certifier.least_plain_gap(point) > 2 * allowed:
            return False

        point.certificate = found = self._certifier.plain(point, allowed)
        if found.gap <= allowed:
            return True
        lacks_only_a_proof = optimality <= self.tol and not self._usable(point, found)
        if not self._in_float64:
            return at_floor or lacks_only_a_proof
        if not (settled or lacks_only_a_proof) or iteration < self._next_correction:
            return False

        self._next_correction = iteration + 1 + iteration // 4
        found = self._correct(point, iteration)
        return found.gap <= allowed or (settled and self.within_tol(point) and not self._usable(point, found))

    def verdict(self, point: Point, iteration: int) -> bool:
        allowed = self._allowed_gap(point)
        found = point.certificate or self._certifier.plain(point, allowed)
        if found.gap > allowed and not found.corrected and not self.goal.expired():
            found = self._correct(point, iteration)
        unprovable = found.corrected and not self._usable(point, found)
        optimal = found.gap <= allowed or (unprovable and self.within_tol(point))
        if found.gap > point.objective and (found.dual is not None or self._fits_exactly(point)):
            zero = self._xp.zeros_like(residual_of(point.evaluation))  # θ = 0 proves F* ≥ 0
            found = Certificate(point.objective + point.evaluation.value_error, zero, corrected=True)
        point.certificate = found
        return optimal

    def gap(self, point: Point) -> float | None:
        gap = (point.certificate or self._certifier.plain(point)).gap
        return gap if math.isfinite(gap) else None

    def _allowed_gap(self, point: Point) -> float:
        return self.goal.tolerance.allowed_gap(point.objective)

    def _correct(self, point: Point, iteration: int) -> Certificate:
        steps = max(_MIN_CORRECTION_STEPS, iteration)
        point.certificate = self._certifier.corrected(point, self._allowed_gap(point), steps, self.goal.expired)
        return point.certificate

    def _fits_exactly(self, point: Point) -> bool:
        return point.objective <= self.tol**2 * self.goal.origin.objective

    def _usable(self, point: Point, found: Certificate) -> bool:
        """False with no dual point, or if F* may be 0: no gap is small relative to that."""
        if found.dual is None:
            return False
        residual_norm = point.evaluation.residual_norm
        if point.objective > residual_norm**2 / 2 * (1 + 1e-12):  # a penalty is being paid
            return True
        above_rounding = residual_norm * math.sqrt(self.tol) > 10 * point.evaluation.gradient_error
        return found.gap < point.objective / 2 and above_rounding
