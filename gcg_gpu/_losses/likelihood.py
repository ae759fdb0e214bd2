"""The logistic and the Poisson loss, which stop on a proven duality gap."""

import math
from collections.abc import Callable
from functools import cached_property

from .._backend import Array
from .._operators import OutOfTime
from .._problem import (
    Certificate,
    Goal,
    Penalty,
    Point,
    Proofs,
    ProvingRule,
    ReducedHessian,
    Stages,
    Stop,
    StoppingRule,
    Swept,
    Tolerance,
)
from .._problem.newton import HessianSolver
from .._problem.stopping import Epsilon
from .._result import Status
from .likelihood_gap import Dual, divergences, gaps, prove_stages
from .linear_model import LinearModel, rows_of
from .separation import ray_behind, saturated_rows, separating_ray
from .squared_error import EXACT_FIT

_CORRECTIONS, _CORRECTION_STEPS, _SHIFT = 6, 500, 1e-14
#: A correction may move each η by this much. Up to 1 the means stay in range; classes that are separated need 1.
_LONGEST_CORRECTION = 0.5
#: A correction is tried once the scaled subgradient is this share of the root of the allowed gap.
_NEAR = 0.3
#: Newton steps aim within this share of τ at least.
_LOOSEST = 1e-3


class Likelihood(LinearModel):
    def stopping_rule(self, penalty: Penalty, goal: Goal) -> StoppingRule:
        return LikelihoodRule(self, penalty, goal)

    def prove_many(self, penalty: Penalty, stages: Stages, swept: Swept, tolerance: Tolerance) -> Proofs:
        return prove_stages(self, penalty, stages, swept)

    def examine(self, penalty: Penalty, d: Array, *, flat: float, steps: int, expired: Callable[[], bool]) -> None:
        if (ray := separating_ray(self, penalty, d, expired)) is not None:
            raise Stop(Status.unbounded, ray)


class LikelihoodRule(ProvingRule):
    def __init__(self, loss: LinearModel, penalty: Penalty, goal: Goal) -> None:
        super().__init__(goal, loss.scale, loss.eps)
        self._loss, self._penalty, self._apply = loss, penalty, loss.backend.apply
        self._saturated = 0
        self._last_ray: Array | None = None

    def epsilon_at(self, objective: float, penalty_value: float) -> Epsilon:
        """A subgradient within a share of τ shrinks θ by as much, which costs about that share of the penalty."""
        allowed = self.goal.tolerance.allowed_gap(objective)
        unpenalised = min(_NEAR * math.sqrt(allowed / self._loss.n), self._next_try / 2)
        return Epsilon(unpenalised, of_tau=min(allowed / (2 * (penalty_value or objective) or 1.0), _LOOSEST))

    def met(self, point: Point, iteration: int) -> bool:
        allowed, at_floor = self._allowed_gap(point), self.is_at_floor(point)
        if point.norms.scaled > math.sqrt(8 * allowed) and not at_floor:  # one coordinate would gain more
            return False
        if (ray := self._ray(point)) is not None:
            raise Stop(Status.unbounded, ray)
        point.certificate = found = self._plain(point)
        if found.gap <= allowed or self._fits_to_rounding(point):
            return True
        has_a_chance = at_floor or (found.dual is None and point.norms.scaled <= _NEAR * math.sqrt(allowed))
        if has_a_chance and self._proof_is_due(point, iteration):
            point.certificate = found = self._corrected(point, found)
        return found.gap <= allowed

    def verdict(self, point: Point, iteration: int, dual: Array | None = None) -> bool:
        allowed, found = self._allowed_gap(point), point.certificate or self._plain(point)
        if found.gap > allowed and dual is not None:
            found = min(found, self._given(point, dual), key=_gap_in)
        if found.gap > allowed and not (found.corrected or self.goal.expired()):
            found = self._corrected(point, found)
        is_optimal = found.gap <= allowed or self._fits_to_rounding(point)
        if not found.gap <= point.objective:  # θ = 0 proves F* ≥ 0
            zero = self._loss.backend.xp.zeros_like(rows_of(point.evaluation).residuals)
            found = Certificate(point.objective + point.evaluation.value_error, zero, corrected=True)
        point.certificate = found
        return is_optimal and math.isfinite(point.objective) and self._ray(point) is None

    def gap(self, point: Point) -> float | None:
        gap = (point.certificate or self._plain(point)).gap
        return gap if math.isfinite(gap) else None

    def _ray(self, point: Point) -> Array | None:
        """Where classes are separated, a gap can be small at coefficients that are merely huge."""
        if self._loss.ridge is not None or self._is_all_penalised:
            return None
        saturated = saturated_rows(self._loss, rows_of(point.evaluation))
        if (count := int(saturated.sum())) != self._saturated:
            self._saturated = count
            self._last_ray = (
                ray_behind(self._loss, self._penalty, point.x, saturated, self.goal.expired) if count else None
            )
        return self._last_ray

    @cached_property
    def _is_all_penalised(self) -> bool:
        return bool(self._penalty.tau.all())

    def _allowed_gap(self, point: Point) -> float:
        return self.goal.tolerance.allowed_gap(point.objective)

    def _fits_to_rounding(self, point: Point) -> bool:
        """Counts that are their own means. A count of 0, or a class, can only be approached."""
        rounding = max(self.goal.x_eps / self._eps, 1.0) * EXACT_FIT * point.evaluation.gradient_error
        is_rounding = math.sqrt(2 * max(point.objective, 0.0)) <= rounding
        return is_rounding and self._loss.observed.can_be_met and self.within_tol(point)

    def _residuals_as_dual(self, point: Point) -> Dual:
        ridge = self._loss.ridge
        return Dual(
            rows_of(point.evaluation).residuals, -point.gradient if ridge is None else ridge * point.x - point.gradient
        )

    def _plain(self, point: Point) -> Certificate:
        return self._certificate(point, self._residuals_as_dual(point))

    def _given(self, point: Point, theta: Array) -> Certificate:
        """From a θ that was proven for a point near this one."""
        rows = rows_of(point.evaluation)
        apart = self._apply(divergences, theta, 1.0, rows.residuals, rows.curvatures)
        return self._certificate(point, Dual(theta, self._loss.operator.rmatvec(theta), apart))

    def _corrected(self, point: Point, best: Certificate) -> Certificate:
        """Take the means one Newton step on, so that Xᵀθ is what optimality asks on the free coordinates."""
        loss, penalty, xp, x = self._loss, self._penalty, self._loss.backend.xp, point.x
        (theta, z, _), curvatures = self._residuals_as_dual(point), rows_of(point.evaluation).curvatures
        wanted = penalty.tau * xp.sign(x) + (0 if loss.ridge is None else loss.ridge * x)
        members, solver, roots, total = ~point.held, None, xp.sqrt(curvatures), xp.zeros_like(curvatures)
        floor = self._eps * point.evaluation.residual_norm * loss.uncentred_norms
        for _ in range(_CORRECTIONS):
            if best.gap <= self._allowed_gap(point):
                break
            # No shrinking mends an unpenalised coordinate that presses outward from its bound.
            pressed = (penalty.tau == 0) & (penalty.pressure(x, -z) > floor) & ~members
            if solver is None or bool(pressed.any()):
                if not bool((members := members | pressed).any()):
                    break
                face = ReducedHessian(loss, xp.flatnonzero(members))
                model = loss.newton_model(face, curvatures, with_scale=True)
                try:
                    solver = HessianSolver(
                        ReducedHessian(model), _CORRECTION_STEPS, self.goal.expired, least_shift=_SHIFT
                    )
                except OutOfTime:
                    break
            step = solver.solve(face.take(wanted - z), float((face.take(floor) / model.scale).min()))
            moves = model.operator.matvec(step)  # of η, times the roots of the curvatures
            if loss.observed.has_intercept:  # the model's means are rounded, and Σθ must stay 0
                moves = moves - roots * ((theta.sum() + roots @ moves) / (roots @ roots))
            theta, total = theta + roots * moves, total + moves
            if not bool((xp.abs(total) <= _LONGEST_CORRECTION * roots).all()):
                break
            if face.ridge is not None:
                wanted = face.put(wanted, face.take(wanted) - face.ridge * step)
            z = loss.operator.rmatvec(theta)
            best = min(best, self._certificate(point, Dual(theta, z, total * total)), key=_gap_in)
        return best._replace(corrected=True)

    def _certificate(self, point: Point, dual: Dual) -> Certificate:
        loss = self._loss
        gap, factor = map(
            float, gaps(ReducedHessian(loss), self._penalty, self._penalty.tau, point.x, point.evaluation, dual)
        )
        return Certificate(gap, factor * dual.theta) if gap < math.inf else Certificate(math.inf, None)


def _gap_in(certificate: Certificate) -> float:
    return certificate.gap
