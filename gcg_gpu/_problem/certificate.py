"""Proven bounds on F(x) − F* for least squares.

With r = y − Xx, z = Xᵀθ and hᵢ the penalty, ridge and bounds of coordinate i, every θ gives

    F(x) − F* ≤ ½‖r − θ‖² + Σᵢ sup over u of [zᵢ(u − xᵢ) − hᵢ(u) + hᵢ(xᵢ)].

No term is negative, so none cancels another. Each bound carries an allowance for rounding.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from .._backend import Array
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
    """`eps` is the rounding to allow for; with 0, gaps are hints and not proofs."""

    def __init__(self, problem: Problem, eps: float) -> None:
        assert isinstance(problem.smooth, LeastSquares)
        self._problem, self._smooth, self._eps = problem, problem.smooth, eps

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
        wanted = penalty.tau * xp.sign(x) + smooth.ridge * x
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
                solver = FaceSolver(part, steps, expired)
            error = part.take(wanted - z)
            if attempt and float((xp.abs(error) / part.take(smooth.reach)).max()) <= floor:
                break
            step = solver.solve(error, floor, past_shift=attempt >= 2)
            theta = theta + part.operator.matvec(step)
            if smooth.ridge:
                wanted = part.put(wanted, part.take(wanted) - smooth.ridge * step)
            z = smooth.operator.rmatvec(theta)
            best = min(best, self._gap(point, theta, z), key=lambda certificate: certificate.gap)
            if attempt and not solver.factored:
                break
        return best._replace(corrected=True)

    def _correlation(self, point: Point) -> Array:
        """Xᵀr, from the gradient."""
        return self._smooth.ridge * point.x - point.gradient if self._smooth.ridge else -point.gradient

    def _gap(self, point: Point, theta: Array, z: Array) -> Certificate:
        """The better of θ shrunk until |zᵢ| ≤ τᵢ, and θ as it is, which a ridge or bounds can make feasible."""
        xp, smooth, penalty, x = self._problem.xp, self._smooth, self._problem.penalty, point.x
        tau = penalty.tau
        rounding = (_ROUNDING * self._eps * math.sqrt(float(theta @ theta))) * smooth.reach
        strict = tau > _FAINT * rounding
        if penalty.bounded:
            strict = strict & xp.where(z > 0, x < penalty.upper, x > penalty.lower)
        worst = float(((xp.abs(z) + rounding) / xp.where(strict, tau, xp.inf)).max())
        factors = [1 / worst if worst > 1 else 1.0]
        if worst > 1 and (smooth.ridge or penalty.bounded):
            factors.append(1.0)
        best = Certificate(math.inf, None)
        for factor in factors:
            dual = factor * theta
            miss = point.smooth.residual - dual
            terms = self._terms(x, factor * z, xp.where(strict, 0, rounding))
            squared, total, drift = self._problem.backend.floats(
                miss @ miss, terms.sum(), rounding @ xp.abs(x)
            )
            # The residual of x = 0 is y itself, with no rounding.
            blur = point.smooth.noise if self._eps and drift + point.penalty_value + squared else 0.0
            gap = (
                (math.sqrt(squared) + blur) ** 2 / 2
                + max(total, 0)
                + drift
                + 4 * self._eps * point.penalty_value
            )
            if gap < best.gap:
                best = Certificate(gap, dual)
        return best

    def _terms(self, x: Array, z: Array, forgiven: Array) -> Array:
        """The supremum for each coordinate; inf where z is infeasible by more than `forgiven`."""
        xp, penalty, ridge = self._problem.xp, self._problem.penalty, self._smooth.ridge
        tau = penalty.tau
        z = xp.where(xp.abs(z) <= tau + forgiven, xp.minimum(xp.maximum(z, -tau), tau), z)
        if ridge:
            u = penalty.clip((z - xp.minimum(xp.maximum(z, -tau), tau)) / ridge)
            return (u - x) * (z - ridge * (u + x) / 2) + tau * (xp.abs(x) - xp.abs(u))
        if not penalty.bounded:
            return xp.where(xp.abs(z) > tau, xp.inf, tau * xp.abs(x) - z * x)
        u = xp.where(z > tau, penalty.upper, xp.where(z < -tau, penalty.lower, self._problem.origin.x))
        finite = xp.isfinite(u)
        u = xp.where(finite, u, 0)
        return xp.where(finite, z * (u - x) + tau * (xp.abs(x) - xp.abs(u)), xp.inf)
