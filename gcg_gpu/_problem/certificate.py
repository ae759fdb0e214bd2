"""Proven bounds on F(x) − F* for least squares.

With r = y − Xx, z = Xᵀθ and hᵢ the penalty, ridge and bounds of coordinate i, every θ gives

    F(x) − F* ≤ ½‖r − θ‖² + Σᵢ sup over u of [zᵢ(u − xᵢ) − hᵢ(u) + hᵢ(xᵢ)].

No term is negative, so none cancels another. Each bound carries an allowance for rounding.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from .._backend import Array
from .._operators import OutOfTime
from .newton import FaceSolver
from .problem import Point, Problem
from .smooth import LeastSquares, Part

#: Rounding in zᵢ is taken as at most this many eps·‖Xᵢ‖·‖θ‖.
_ROUNDING = 4.0
#: A τᵢ below this many times that rounding is met only to rounding, as τᵢ = 0 is.
_FAINT = 2e3


class Certificate(NamedTuple):
    gap: float  # inf without a usable dual point
    dual: Array | None
    corrected: bool = False


def paper_bounds(problem: Problem, point: Point) -> tuple[float, float]:
    """F − F_low1 of (4.5) and F − F_low2 of (4.10), with ‖·‖∞/τ taken coordinate by coordinate."""
    xp, tau, x, objective = problem.xp, problem.penalty.tau, point.x, point.objective
    if not bool((tau > 0).all()):
        return math.inf, math.inf
    slope_x, steepest, v_x, v_most = problem.backend.floats(
        point.gradient @ x, (xp.abs(point.gradient) / tau).max(), point.v @ x, (xp.abs(point.v) / tau).max()
    )
    return slope_x + point.penalty_value + max(steepest - 1, 0) * objective, v_most * objective + v_x


class Certifier:
    """`eps` is the rounding to allow for; with 0, gaps are hints and not proofs.

    With `columns`, only `gaps` applies: to vectors cut down to those coordinates.
    """

    def __init__(self, problem: Problem, eps: float, columns: Array | None = None) -> None:
        assert isinstance(problem.smooth, LeastSquares)
        self._problem, self._smooth, self._eps = problem, problem.smooth, eps
        self._part, self._penalty = Part(problem.smooth, columns), problem.penalty.subset(columns)

    def least_plain_gap(self, point: Point) -> float:
        """About the least that `plain` can give, at a tenth of its cost: a hint, and 0 but for a plain lasso."""
        xp, penalty = self._problem.xp, self._penalty
        if penalty.bounded or self._smooth.ridge is not None:
            return 0.0
        steepest, v_x = self._problem.backend.floats((xp.abs(point.gradient) / penalty.tau).max(), point.v @ point.x)
        shrink = 1 / max(steepest, 1.0)
        return (1 - shrink) * point.penalty_value + shrink * v_x if math.isfinite(steepest) else 0.0

    def plain(self, point: Point, enough: float = 0.0) -> Certificate:
        """From the residual, with no product. Work stops at a gap of `enough`."""
        found = self._gap(point, point.smooth.residual, self._correlation(point))
        if found.gap > enough and found.dual is not None:
            paper = min(paper_bounds(self._problem, point))
            if paper < found.gap:
                # Rounding in the gradient enters both bounds, as it does the duality gap.
                error = float((self._smooth.reach / self._problem.penalty.tau).max()) * point.smooth.noise
                paper += 2 * _ROUNDING * error * point.objective + point.smooth.value_noise
            found = found._replace(gap=min(found.gap, paper))
        return found

    def corrected(self, point: Point, enough: float, steps: int, expired: Callable[[], bool]) -> Certificate:
        """Move θ so that Xᵀθ is exactly what optimality asks on the free coordinates.

        On ill-conditioned data the residual is a poor dual point even at the optimum, and with
        unpenalised coordinates it is no dual point at all.
        """
        xp, smooth, penalty = self._problem.xp, self._smooth, self._problem.penalty
        best = self.plain(point, enough)
        theta, z, x = point.smooth.residual, self._correlation(point), point.x
        wanted = penalty.tau * xp.sign(x) + (0 if smooth.ridge is None else smooth.ridge * x)
        members, solver = ~point.held, None
        for attempt in range(5):
            if best.gap <= enough or (attempt and expired()):
                break
            floor = self._eps * math.sqrt(float(theta @ theta))
            if attempt and best.dual is None:
                # No shrinking mends an unpenalised coordinate that presses outward from its bound.
                pressed = point.held & (penalty.tau == 0) & (penalty.pressure(x, -z) > floor * smooth.reach)
                if bool((pressed & ~members).any()):
                    members, solver = members | pressed, None
            if solver is None:
                if not bool(members.any()):
                    continue
                part = Part(smooth, xp.flatnonzero(members))
                try:
                    solver = FaceSolver(part, steps, expired)
                except OutOfTime:
                    return best
            error = part.take(wanted - z)
            if attempt and float((xp.abs(error) / part.take(smooth.reach)).max()) <= floor:
                break
            step = solver.solve(error, floor, past_shift=attempt >= 2)
            theta = theta + part.operator.matvec(step)
            if part.ridge is not None:
                wanted = part.put(wanted, part.take(wanted) - part.ridge * step)
            z = smooth.operator.rmatvec(theta)
            best = min(best, self._gap(point, theta, z), key=lambda certificate: certificate.gap)
            if attempt and not solver.factored:
                break
        return best._replace(corrected=True)

    def _correlation(self, point: Point) -> Array:
        """Xᵀr, from the gradient."""
        return -point.gradient if self._smooth.ridge is None else self._smooth.ridge * point.x - point.gradient

    def _gap(self, point: Point, theta: Array, z: Array) -> Certificate:
        found = self.gaps(self._problem.penalty.tau, point.x, point.smooth.residual, theta, z)
        gap, factor = self._problem.backend.floats(*(value[0] for value in found))
        return Certificate(gap, factor * theta) if gap < math.inf else Certificate(math.inf, None)

    def gaps(self, tau: Array, x: Array, residual: Array, theta: Array, z: Array) -> tuple[Array, Array]:
        """The duality gap and the factor on θ behind it, for vectors or for stacks of them, one a row.

        The better of θ shrunk until |zᵢ| ≤ τᵢ, and θ shrunk only where no ridge or bound makes it feasible.
        """
        xp, penalty, eps, reach = (
            self._problem.xp,
            self._penalty,
            self._eps,
            self._part.take(self._smooth.reach),
        )

        def total(values: Array) -> Array:
            return values.sum(axis=-1, keepdims=True)

        size = xp.abs(x)
        rounding = (_ROUNDING * eps * xp.sqrt(total(theta * theta))) * reach
        strict = tau > _FAINT * rounding
        if penalty.bounded:
            strict = strict & xp.where(z > 0, x < penalty.upper, x > penalty.lower)
        ratio = (xp.abs(z) + rounding) / xp.where(strict, tau, xp.inf)
        spread = total((size * reach) ** 2)
        blur = eps * (self._smooth.y_norm * (spread > 0) + xp.sqrt(spread))  # in r; that of x = 0 is y itself
        allowance, forgiven = total(size * (rounding + 4 * eps * tau)), rounding * ~strict

        def gap(factor: Array) -> Array:
            miss = xp.sqrt(total((residual - factor * theta) ** 2)) + blur
            return miss * miss / 2 + xp.maximum(total(self._terms(tau, x, factor * z, forgiven)), 0) + allowance

        factor = 1 / xp.maximum(ratio.max(axis=-1, keepdims=True), 1)
        shrunk = gap(factor)
        if self._part.ridge is None and not penalty.bounded:
            return shrunk, factor
        needed = 1.0
        if self._part.ridge is None:
            endless = xp.where(z > 0, penalty.upper == xp.inf, penalty.lower == -xp.inf)
            needed = 1 / xp.maximum((ratio * endless).max(axis=-1, keepdims=True), 1)
        kept = gap(needed)
        return xp.where(kept < shrunk, kept, shrunk), xp.where(kept < shrunk, needed, factor)

    def _terms(self, tau: Array, x: Array, z: Array, forgiven: Array) -> Array:
        """The supremum for each coordinate; inf where z is infeasible by more than `forgiven`."""
        xp, penalty, ridge = self._problem.xp, self._penalty, self._part.ridge
        if ridge is None and not penalty.bounded:
            feasible = xp.abs(z) <= tau + forgiven
            return xp.where(feasible, xp.maximum(tau * xp.abs(x) - z * x, 0), xp.inf)
        clipped = xp.minimum(xp.maximum(z, -tau), tau)
        z = xp.where(xp.abs(z) <= tau + forgiven, clipped, z)
        if ridge is not None:
            u = penalty.clip((z - clipped) / ridge)
            return (u - x) * (z - ridge * (u + x) / 2) + tau * (xp.abs(x) - xp.abs(u))
        u = xp.where(z > tau, penalty.upper, xp.where(z < -tau, penalty.lower, penalty.origin()))
        finite = xp.isfinite(u)
        u = xp.where(finite, u, 0)
        return xp.where(finite, z * (u - x) + tau * (xp.abs(x) - xp.abs(u)), xp.inf)
