"""Least squares, which stops on a proven duality gap."""

import math
from collections.abc import Iterator

from .._backend import Array
from .._problem import (
    Certificate,
    Goal,
    Penalty,
    Point,
    Proofs,
    ProvingRule,
    Refinement,
    StackedProblem,
    Stages,
    StoppingRule,
    Swept,
    Tolerance,
)
from .._problem.newton import ALWAYS_FACTORED
from .._problem.stopping import UNPROVEN_MARGIN, Epsilon
from .duality_gap import Certifier, Effort
from .finishing import most_columns, refinements
from .path_proofs import prove_stages
from .squared_error import EXACT_FIT, SquaredError, residual_of
from .stacked_squares import StackedSquares

_MIN_CORRECTION_STEPS = 300
#: Above this optimality the face is seldom right, so a costly proof is tried only beside a slow method.
_FACE_KNOWN, _MANY_ITERATIONS = 1e-4, 100
#: At this optimality a face that can be factored, and still has no dual point, is finished from its columns.
_HANDOVER = 1e-9


class LeastSquares(SquaredError):
    def stopping_rule(self, penalty: Penalty, goal: Goal) -> StoppingRule:
        return GapRule(self, penalty, goal)

    def prove_many(self, penalty: Penalty, stages: Stages, swept: Swept, tolerance: Tolerance) -> Proofs:
        return prove_stages(self, penalty, stages, swept, tolerance)

    def stacked(self, penalty: Penalty, tolerance: Tolerance) -> StackedProblem:
        return StackedSquares(self, penalty, tolerance)


class GapRule(ProvingRule):
    """Stops on the gap, or on a residual that is itself rounding.

    A face that is too large to factor, and has no usable dual point, stops on the subgradient.
    """

    def __init__(self, loss: SquaredError, penalty: Penalty, goal: Goal) -> None:
        super().__init__(goal, loss.scale, loss.eps)
        self._loss, self._penalty, self._xp = loss, penalty, loss.backend.xp
        self._certifier = Certifier(loss, penalty, loss.eps if self._in_float64 else 0.0)

    def epsilon(self, point: Point, objective: float) -> Epsilon:
        """(4.11) where τᵢ > 0. A |vᵢ| of δ·τᵢ leaves a gap of δ times the penalty, and δ² times the loss."""
        unpenalised = min(min(UNPROVEN_MARGIN * self.tol, _FACE_KNOWN) * self.goal.size, self._next_try / 2)
        allowed = self._allowed_gap(point)
        for_penalty, for_loss = allowed / (2 * objective or 1.0), math.sqrt(allowed / (2 * point.objective or 1.0))
        return Epsilon(unpenalised, of_tau=min(for_penalty, for_loss, 1.0))

    def likely_enough(self, point: Point) -> float:
        """A gap falls at least in step with the subgradient."""
        gap = math.inf if point.certificate is None else point.certificate.gap
        return point.norms.scaled * min(self._allowed_gap(point) / (gap or 1.0), 1.0) / 2

    def met(self, point: Point, iteration: int) -> bool:
        """Costly proofs are tried only when they have a chance."""
        allowed, optimality = self._allowed_gap(point), point.norms.scaled / self.goal.size
        at_floor = self.is_at_floor(point)
        settled = at_floor or optimality <= UNPROVEN_MARGIN * self.tol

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
        if self._fits_to_rounding(point):
            return True
        is_costly = self._loss.n > ALWAYS_FACTORED and iteration < _MANY_ITERATIONS
        too_early = is_costly and optimality > _FACE_KNOWN and not at_floor
        if too_early or not (settled or lacks_only_a_proof) or not self._proof_is_due(point, iteration):
            return False

        found = self._correct(point, iteration)
        if found.gap <= allowed:
            return True
        if self._can_factor(point):
            # `refinements` take over, unless they would cost more than to let a quick method go on until it stalls.
            is_worth_it = iteration >= _MANY_ITERATIONS or self._free_count(point) <= ALWAYS_FACTORED
            return is_worth_it and (at_floor or (optimality <= _HANDOVER and not self._usable(point, found)))
        return settled and self.within_tol(point) and not self._usable(point, found)

    def verdict(self, point: Point, iteration: int, dual: Array | None = None) -> bool:
        allowed, exact = self._allowed_gap(point), self._fits_to_rounding(point)
        found = point.certificate or self._certifier.plain(point, allowed)
        if found.gap > allowed and dual is not None:
            found = min(found, self._certifier.given(point, dual), key=lambda certificate: certificate.gap)
        if found.gap > allowed and not (exact or found.corrected or self.goal.expired()):
            found = min(self._correct(point, iteration), found, key=lambda certificate: certificate.gap)
        if found.gap > allowed > point.evaluation.value and not exact:
            # Where unpenalised columns fit y, the best θ is 0, and any other is rounding that points anywhere.
            zero = self._xp.zeros_like(residual_of(point.evaluation))
            found = min(found, self._certifier.given(point, zero), key=lambda certificate: certificate.gap)
        optimal = found.gap <= allowed or exact
        if not optimal and found.corrected and not self._can_factor(point):
            optimal = self.within_tol(point) and not self._usable(point, found)
        if found.gap > point.objective and (found.dual is not None or exact or self._fits_nearly(point)):
            zero = self._xp.zeros_like(residual_of(point.evaluation))  # θ = 0 proves F* ≥ 0
            found = Certificate(point.objective + point.evaluation.value_error, zero, corrected=True)
        point.certificate = found
        return optimal

    def refinements(self, point: Point) -> Iterator[Refinement]:
        return refinements(self._loss, self._penalty, point, self.goal.expired)

    def gap(self, point: Point) -> float | None:
        gap = (point.certificate or self._certifier.plain(point)).gap
        return gap if math.isfinite(gap) else None

    def _allowed_gap(self, point: Point) -> float:
        return self.goal.tolerance.allowed_gap(point.objective)

    def _can_factor(self, point: Point) -> bool:
        most = most_columns(self._loss)
        return self._loss.n <= most or self._free_count(point) < most

    def _free_count(self, point: Point) -> int:
        return int(self._xp.count_nonzero(~point.held))

    def _correct(self, point: Point, iteration: int) -> Certificate:
        """Where the columns can be factored, that is cheaper and surer than the thorough correction."""
        effort = Effort(max(_MIN_CORRECTION_STEPS, iteration), thorough=not self._can_factor(point))
        point.certificate = self._certifier.corrected(point, self._allowed_gap(point), effort, self.goal.expired)
        return point.certificate

    def _fits_to_rounding(self, point: Point) -> bool:
        """F* may then be 0, and no gap is small relative to that."""
        precision = max(self.goal.x_eps / self._eps, 1.0)
        rounding = precision * (EXACT_FIT * point.evaluation.gradient_error + self._eps * self._loss.y_offset)
        return math.sqrt(2 * point.objective) <= rounding and self.within_tol(point)

    def _fits_nearly(self, point: Point) -> bool:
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
