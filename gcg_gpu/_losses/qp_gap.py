"""Proven bounds on F(x) − F* for a convex quadratic loss, and the stopping rule that heeds them.

With g = Aw − b, and hᵢ the penalty and bounds of coordinate i, every w gives

    F(x) − F* ≤ ½(x − w)ᵀA(x − w) + Σᵢ sup over u of [gᵢ(xᵢ − u) + hᵢ(xᵢ) − hᵢ(u)].

Where the bounds are finite, w = x will do. Elsewhere gᵢ must lie within ±τᵢ, and w is a Newton step away on x's face.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from .._backend import Array, most, total
from .._problem import Certificate, Goal, Penalty, Point, ProvingRule
from .._problem.newton import ALWAYS_FACTORED
from .._problem.stopping import UNPROVEN_MARGIN, Epsilon
from .face_newton import FaceNewton
from .quadratic_form import QuadraticForm

#: The objective is far off while the gap is above this many times tol, or this share, of what the solve has gained.
_FAR_OFF_TOLS, _LEAST_FAR_OFF = 100, 1e-6
#: Below this optimality the method solves faces exactly, so one more round of it is the cheapest way to a proof.
_EXACT_SOLVER = 1e-10
_CORRECTIONS = 6
#: A finite gap within this factor of the goal is quicker to close by going on than by a Newton step.
_NEAR = 30
#: A gap this much larger is let pass where a Newton step shows that little is left to gain.
_PESSIMISM = 10


class _Bound(NamedTuple):
    certificate: Certificate
    #: The part of the gap that is an allowance for rounding.
    rounding: float
    #: ½(x − w)ᵀA(x − w) beyond its rounding: what a Newton step would gain.
    decrement: float


class QPRule(ProvingRule):
    """Stops on the subgradient, but not while the gap shows the objective to be far off."""

    def __init__(self, loss: QuadraticForm, penalty: Penalty, goal: Goal) -> None:
        super().__init__(goal, loss.scale, loss.eps)
        self._loss, self._penalty = loss, penalty
        self._went_on, self._aim = False, self.tol * goal.size

    def epsilon(self, point: Point, objective: float) -> Epsilon:
        return Epsilon(min(self._aim, self._next_try) / 2)

    def met(self, point: Point, iteration: int) -> bool:
        if not self.within_tol(point):
            return False
        if not self._in_float64:
            return True
        at_floor, optimality = self.is_at_floor(point), point.norms.scaled / self.goal.size
        bound = self._bound(point, point.x, point.gradient)
        if self._is_far(point, bound):
            if self._going_on_is_cheaper(point, bound, iteration) or not self._proof_is_due(point, iteration):
                return False
            bound = self._corrected(point, bound)
        point.certificate = bound.certificate._replace(far_off=self._is_surely_far(point, bound))
        if not self._is_far(point, bound):
            return True
        if point.certificate.far_off:
            return False
        if bound.certificate.gap <= _PESSIMISM * self._far_off(point):
            return True
        # With float32 data, going on could follow a direction that only its rounding makes downhill.
        cannot_go_on = at_floor or optimality <= UNPROVEN_MARGIN * self.tol or self._loss.has_float32_data
        return bound.certificate.dual is None or cannot_go_on

    def verdict(self, point: Point, iteration: int, dual: Array | None = None) -> bool:
        if point.certificate is None:
            bound = self._bound(point, point.x, point.gradient)
            if dual is not None and self._is_far(point, bound):
                bound = min(bound, self._bound_at(point, dual), key=_gap_of)
            if self._is_far(point, bound) and not self.goal.expired():
                bound = self._corrected(point, bound)
            point.certificate = bound.certificate._replace(far_off=self._is_surely_far(point, bound))
        return self.within_tol(point) and not point.certificate.far_off

    def _going_on_is_cheaper(self, point: Point, plain: _Bound, iteration: int) -> bool:
        """Than a Newton step. It is tried once."""
        if self._went_on or iteration == 0 or self._loss.n <= ALWAYS_FACTORED or self.is_at_floor(point):
            return False
        if plain.certificate.gap <= _NEAR * self._far_off(point):
            self._aim = point.norms.scaled * self._far_off(point) / plain.certificate.gap
            self._went_on = True
        else:
            self._went_on = point.norms.scaled <= _EXACT_SOLVER * self.goal.size
        return self._went_on

    def _far_off(self, point: Point) -> float:
        gained = max(self.goal.origin.objective - point.objective, 0.0)
        return far_off_share(self.tol) * gained

    def _is_far(self, point: Point, bound: _Bound) -> bool:
        return bound.certificate.dual is None or bound.certificate.gap > self._far_off(point) + 2 * bound.rounding

    def _is_surely_far(self, point: Point, bound: _Bound) -> bool:
        """A gap can be large only because the bounds are wide. A Newton step that would gain much settles it."""
        return self._is_far(point, bound) and bound.decrement > self._far_off(point) + point.evaluation.value_error

    def _bound_at(self, point: Point, w: Array) -> _Bound:
        return self._bound(point, w, self._loss.product(w) - self._loss.b)

    def _bound(self, point: Point, w: Array, g: Array) -> _Bound:
        """A gᵢ that is outside ±τᵢ by no more than its rounding is forgiven, as if bᵢ were that much different."""
        penalty, errors = self._penalty, self._loss.gradient_errors(w)
        summed, rounding, infeasible, curvature, curvature_error, length = self._loss.backend.apply(
            _gap_sums, point.x, point.gradient, w, g, *errors, self._scale, penalty.tau, penalty.lower, penalty.upper
        )
        curvature /= 2
        rounding += curvature_error + point.evaluation.value_error
        gap = max(curvature, 0.0) + max(summed, 0.0) + rounding
        is_convex = curvature + curvature_error >= -self._loss.convexity_slack * length  # as far as d shows
        certificate = (
            Certificate(gap, w) if is_convex and not infeasible and gap < math.inf else Certificate(math.inf, None)
        )
        return _Bound(certificate, rounding, curvature - curvature_error - self._loss.doubtful_curvature * length)

    def _corrected(self, point: Point, plain: _Bound) -> _Bound:
        """The best bound from Newton steps on the face, with the largest decrement that any has shown."""
        best, decrement = plain, 0.0
        for bound in self._newton_bounds(point):
            best, decrement = min(best, bound, key=_gap_of), max(decrement, bound.decrement)
            if not self._is_far(point, best) or self.goal.expired():
                break
        return best._replace(decrement=decrement)

    def _newton_bounds(self, point: Point) -> Iterator[_Bound]:
        newton = FaceNewton(self._loss, self._penalty, point, self.goal.expired)
        w, g = point.x, point.gradient
        for _ in range(_CORRECTIONS):
            if (step := newton.step(g, self._loss.gradient_errors(w)[1])) is None:
                return
            w = w + step
            g = self._loss.product(w) - self._loss.b
            yield self._bound(point, w, g)


def far_off_share(tol: float) -> float:
    return max(_FAR_OFF_TOLS * tol, _LEAST_FAR_OFF)


def suprema(xp: Any, x: Array, g: Array, error: Array, forgivable: Array, *terms: Array) -> tuple[Any, Any, Any]:
    """Their sum, the rounding in that, and whether any is infinite. For `Backend.apply_to_rows`."""
    tau, lower, upper = terms
    clipped = xp.minimum(xp.maximum(g, -tau), tau)
    slope = xp.where(xp.abs(g - clipped) <= forgivable, clipped, g)
    u = xp.where(slope > tau, lower, xp.where(slope < -tau, upper, xp.minimum(xp.maximum(lower, 0), upper)))
    feasible = xp.isfinite(u)
    u = xp.where(feasible, u, x)
    values = slope * (x - u) + tau * (xp.abs(x) - xp.abs(u))
    # A coordinate that is pressed firmly on its bound adds nothing, not even rounding.
    firm = (u == x) & (xp.abs(slope) > tau)
    doubt = (error + xp.abs(g - slope)) * ~firm
    return total(values), total(doubt * (xp.abs(x) + xp.abs(u))), most(~feasible)


def _gap_sums(xp: Any, *vectors: Array) -> tuple[Any, ...]:
    x, gradient, w, g, error, forgivable, scale, *terms = vectors
    d = w - x
    scaled = d * scale
    return *suprema(xp, x, g, error, forgivable, *terms), d @ (g - gradient), error @ xp.abs(d), scaled @ scaled


def _gap_of(bound: _Bound) -> float:
    return bound.certificate.gap
