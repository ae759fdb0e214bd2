"""Proven bounds on F(x) − F* for least squares.

With r = y − Xx, z = Xᵀθ and hᵢ the penalty, ridge and bounds of coordinate i, every θ gives

    F(x) − F* ≤ ½‖r − θ‖² + Σᵢ sup over u of [zᵢ(u − xᵢ) − hᵢ(u) + hᵢ(xᵢ)].

No term is negative, so none cancels another. Each bound carries an allowance for rounding.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._backend import CPU, Array, clip, most, total
from .._operators import OutOfTime
from .._problem import Certificate, Penalty, Point, ReducedHessian
from .._problem.newton import HessianSolver
from .squared_error import SquaredError, residual_of

#: Rounding in zᵢ is taken as at most this many eps·‖Xᵢ‖·‖θ‖.
ROUNDING = 4.0
#: A τᵢ below this many times that rounding is met only to rounding, as τᵢ = 0 is.
_FAINT = 2e3
#: Corrections of the dual point. From the third on, they reach below the factor's shift.
_CORRECTIONS, _FIRST_PAST_SHIFT = 5, 2


class DualPoint(NamedTuple):
    theta: Array
    z: Array  # Xᵀθ
    #: The norm of the terms that z was summed from, if that is not θ's.
    size: Any = None
    #: The norm of y, if that is not the loss's own.
    y_norm: Any = None


class Effort(NamedTuple):
    cg_steps: int
    #: Whether to reach below the shift of the Gram matrix's factor, by CG on true products.
    thorough: bool


def is_firm(tau: Array, rounding: Array) -> Array:
    """Whether a penalty is far above this rounding in z, so that no excess over it is forgiven."""
    return tau > _FAINT * ROUNDING * rounding


def paper_bounds(penalty: Penalty, point: Point) -> tuple[float, float]:
    """F − F_low1 of (4.5) and F − F_low2 of (4.10), with ‖·‖∞/τ taken coordinate by coordinate."""
    any_unpenalised, slope_x, v_most, steepest, v_x = penalty.backend.apply(
        _paper_sums, point.x, point.gradient, point.v, penalty.tau
    )
    if any_unpenalised:
        return math.inf, math.inf
    objective = point.objective
    return slope_x + point.penalty_value + max(steepest - 1, 0) * objective, v_most * objective + v_x


def _paper_sums(xp: Any, x: Array, gradient: Array, v: Array, tau: Array) -> tuple[Any, ...]:
    return (tau == 0).any(), gradient @ x, (xp.abs(v) / tau).max(), *_steepest_and_slope(xp, x, gradient, v, tau)


def _steepest_and_slope(xp: Any, x: Array, gradient: Array, v: Array, tau: Array) -> tuple[Any, Any]:
    return (xp.abs(gradient) / tau).max(), v @ x


class Certifier:
    """`eps` is the rounding to allow for; with 0, gaps are hints and not proofs.

    With `columns`, only `gaps` applies: to vectors cut down to those coordinates. `ridge` may then take the place
    of the loss's, with one row for each point, if it is nowhere larger.
    """

    def __init__(
        self, loss: SquaredError, penalty: Penalty, eps: float, columns: Array | None = None, ridge: Array | None = None
    ) -> None:
        self._loss, self._eps, self._xp = loss, eps, loss.backend.xp
        reduced = ReducedHessian(loss, columns)
        self._penalty, self._ridge = penalty.subset(columns), reduced.ridge if ridge is None else ridge
        self._norms = reduced.take(loss.uncentred_norms)

    def least_plain_gap(self, point: Point) -> float:
        """About the least that `plain` can give, at a tenth of its cost: a hint, and 0 but for a plain lasso."""
        penalty = self._penalty
        if penalty.bounded or self._ridge is not None:
            return 0.0
        steepest, v_x = penalty.backend.apply(_steepest_and_slope, point.x, point.gradient, point.v, penalty.tau)
        shrink = 1 / max(steepest, 1.0)
        lost = (1 - shrink) * (point.penalty_value + (1 - shrink) * point.evaluation.value)
        return lost + shrink * v_x if math.isfinite(steepest) else 0.0

    def plain(self, point: Point, enough: float = 0.0) -> Certificate:
        """From the residual, with no product. Work stops at a gap of `enough`."""
        found = self._certificate(point, self._residual_as_dual(point), enough)
        if found.gap > enough and found.dual is not None:
            paper = min(paper_bounds(self._penalty, point))
            if paper < found.gap:
                # Rounding in the gradient enters both bounds, as it does the duality gap.
                error = float((self._norms / self._penalty.tau).max()) * point.evaluation.gradient_error
                paper += 2 * ROUNDING * error * point.objective + point.evaluation.value_error
            found = found._replace(gap=min(found.gap, paper))
        return found

    def corrected(self, point: Point, enough: float, effort: Effort, expired: Callable[[], bool]) -> Certificate:
        """Move θ so that Xᵀθ is exactly what optimality asks on the free coordinates.

        On ill-conditioned data the residual is a poor dual point even at the optimum, and with
        unpenalised coordinates it is no dual point at all.
        """
        xp, loss, penalty, x = self._xp, self._loss, self._penalty, point.x
        best = self.plain(point, enough)
        theta, z, *_ = self._residual_as_dual(point)
        wanted = penalty.tau * xp.sign(x) + (0 if loss.ridge is None else loss.ridge * x)
        members, solver = ~point.held, None
        for attempt in range(_CORRECTIONS if effort.thorough else _FIRST_PAST_SHIFT):
            if best.gap <= enough or (attempt and expired()):
                break
            floor = self._eps * math.sqrt(float(theta @ theta))
            if attempt and best.dual is None:
                # No shrinking mends an unpenalised coordinate that presses outward from its bound.
                pressed = point.held & (penalty.tau == 0) & (penalty.pressure(x, -z) > floor * self._norms)
                if bool((pressed & ~members).any()):
                    members, solver = members | pressed, None
            if solver is None:
                if not bool(members.any()):
                    continue
                reduced = ReducedHessian(loss, xp.flatnonzero(members))
                try:
                    solver = HessianSolver(reduced, effort.cg_steps, expired)
                except OutOfTime:
                    return best
            error = reduced.take(wanted - z)
            if attempt and float((xp.abs(error) / reduced.take(self._norms)).max()) <= floor:
                break
            step = solver.solve(error, floor, past_shift=attempt >= _FIRST_PAST_SHIFT)
            theta = theta + reduced.operator.matvec(step)
            if reduced.ridge is not None:
                wanted = reduced.put(wanted, reduced.take(wanted) - reduced.ridge * step)
            z = loss.operator.rmatvec(theta)
            best = min(best, self._certificate(point, DualPoint(theta, z)), key=lambda found: found.gap)
            if attempt and not solver.factored:
                break
        return best._replace(corrected=True)

    def given(self, point: Point, theta: Array) -> Certificate:
        """From a θ that has been corrected for a point near this one."""
        return self._certificate(point, DualPoint(theta, self._loss.operator.rmatvec(theta)))._replace(corrected=True)

    def _residual_as_dual(self, point: Point) -> DualPoint:
        """Xᵀr comes from the gradient."""
        z = -point.gradient if self._ridge is None else self._ridge * point.x - point.gradient
        return DualPoint(residual_of(point.evaluation), z)

    def _certificate(self, point: Point, dual: DualPoint, enough: float = 0.0) -> Certificate:
        gap, factor = map(float, self.gaps(self._penalty.tau, point.x, residual_of(point.evaluation), dual, enough))
        return Certificate(gap, factor * dual.theta) if gap < math.inf else Certificate(math.inf, None)

    def gaps(self, tau: Array, x: Array, residual: Array | None, dual: DualPoint, enough: Any) -> tuple[Any, Any]:
        """The duality gap and the factor on θ behind it: numbers for vectors, or columns for stacks, one a row.

        The better of θ shrunk until |zᵢ| ≤ τᵢ, and θ shrunk only where no ridge or bound makes it feasible; or the
        second, if that is `enough`. A `residual` of None is θ itself.
        """
        penalty, eps, (theta, z, size, y_norm), (_, lower, upper) = self._penalty, self._eps, dual, self._penalty.terms
        xp, apply = np if x.ndim == 1 else self._xp, penalty.backend.apply_to_rows
        squared_theta, squared_terms = apply(_squares, theta, x, self._norms)
        # At x = 0 the residual is y itself, with no error.
        y_norm = self._loss.y_norm if y_norm is None else y_norm
        residual_error = eps * (y_norm * (squared_terms > 0) + xp.sqrt(squared_terms))
        z_rounding = ROUNDING * eps * (xp.sqrt(squared_theta) if size is None else size)
        forgiven, allowance, *ratios = apply(excess, x, z, z_rounding, eps, self._norms, tau, lower, upper)

        def gap(factor: Any) -> Any:
            given = x, z, forgiven, self._ridge, tau, lower, upper
            if residual is None:
                squared_distance, terms = (1 - factor) ** 2 * squared_theta, apply(supremum, factor, *given)
            else:
                squared_distance, terms = apply(_gap_sums, factor, residual, theta, *given)
            distance = xp.sqrt(squared_distance) + residual_error
            return (distance * distance / 2 + xp.maximum(terms, 0)) * (1 + 4 * ROUNDING * eps) + allowance

        factor = 1 / xp.maximum(ratios[0], 1)
        if self._ridge is None and not penalty.bounded:
            return gap(factor), factor
        needed = 1 / xp.maximum(ratios[1], 1) if self._ridge is None else 1.0
        kept = gap(needed)
        if penalty.backend is CPU and np.all(kept <= enough):  # on a GPU, to look would cost a wait
            return kept, needed
        shrunk = gap(factor)
        return xp.where(kept < shrunk, kept, shrunk), xp.where(kept < shrunk, needed, factor)


# Expressions for `Backend.apply_to_rows`. Bounds are None where there are none.


def squares_and_penalty(xp: Any, residual: Array, x: Array, tau: Array, ridge: Array | None) -> tuple[Any, Any]:
    paid = tau * xp.abs(x)
    return total(residual * residual), total(paid if ridge is None else paid + ridge * x * x / 2)


def _squares(xp: Any, theta: Array, x: Array, norms: Array) -> tuple[Any, Any]:
    terms = x * norms
    return total(theta * theta), total(terms * terms)


def excess(xp: Any, x: Array, z: Array, z_rounding: Any, eps: float, norms: Array, *terms: Any) -> tuple[Any, ...]:
    """How far each |zᵢ| may pass τᵢ, the allowance for rounding, the largest |zᵢ|/τᵢ, and that where no bound helps."""
    (tau, lower, upper), z_error = terms, z_rounding * norms
    enforced = tau > _FAINT * z_error
    if lower is not None:
        enforced = enforced & xp.where(z > 0, x < upper, x > lower)
    ratio = (xp.abs(z) + z_error) / xp.where(enforced, tau, xp.inf)
    found = z_error * ~enforced, total(xp.abs(x) * (z_error + 4 * eps * tau)), most(ratio)
    return found if lower is None else (*found, most(ratio * xp.where(z > 0, upper == xp.inf, lower == -xp.inf)))


def _gap_sums(xp: Any, factor: Any, residual: Array, theta: Array, x: Array, z: Array, *rest: Any) -> tuple[Any, Any]:
    apart = residual - factor * theta
    return total(apart * apart), supremum(xp, factor, x, z, *rest)


def supremum(xp: Any, factor: Any, x: Array, z: Array, *rest: Any) -> Any:
    return total(_suprema(xp, x, factor * z, *rest))


def _suprema(xp: Any, x: Array, z: Array, forgiven: Array, ridge: Array | None, *terms: Any) -> Array:
    """One for each coordinate; inf where z is infeasible by more than `forgiven`."""
    tau, lower, upper = terms
    feasible = xp.abs(z) <= tau + forgiven
    if ridge is None and lower is None:
        return xp.where(feasible, xp.maximum(tau * xp.abs(x) - z * x, 0), xp.inf)
    clipped = clip(xp, z, -tau, tau)
    z = xp.where(feasible, clipped, z)
    if ridge is not None:
        u = (z - clipped) / ridge
        u = u if lower is None else clip(xp, u, lower, upper)
        return (u - x) * (z - ridge * (u + x) / 2) + tau * (xp.abs(x) - xp.abs(u))
    u = xp.where(z > tau, upper, xp.where(z < -tau, lower, clip(xp, 0.0, lower, upper)))
    finite = xp.isfinite(u)
    u = xp.where(finite, u, 0)
    return xp.where(finite, z * (u - x) + tau * (xp.abs(x) - xp.abs(u)), xp.inf)
