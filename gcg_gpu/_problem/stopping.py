"""When a run ends, and when a point counts as optimal."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._backend import Array
from .._result import Status
from .point import Point, Refinement

#: Rounding of up to this many eps, relative to the problem's size, casts no doubt on a small subgradient.
HARMLESS_ROUNDING = 8
#: A problem's size is at least this share of the terms that its gradient is a sum of.
LEAST_SIZE = 1e-8
#: A subgradient within this many times its rounding cannot be made smaller.
ROUNDING_FLOOR = 100
#: With no proof that can be used, a solve goes on to this fraction of `tol`, in case one turns up.
UNPROVEN_MARGIN = 1e-3
#: After a proof has failed, the subgradient must fall by this factor before the next.
_FALL_BETWEEN_PROOFS = 100


class Stop(Exception):
    def __init__(self, status: Status, ray: Array | None = None) -> None:
        self.status, self.ray = status, ray


class Tolerance(NamedTuple):
    relative: float
    absolute: float = 0.0

    def times(self, factor: float) -> "Tolerance":
        return Tolerance(factor * self.relative, factor * self.absolute)

    @property
    def slack(self) -> float:
        """A subgradient within this share of τ is too small to matter to a duality gap."""
        return min(0.01 * self.relative, 1e-8)

    def allowed_gap(self, objective: float) -> float:
        return max(self.absolute, self.relative * objective)


class Epsilon(NamedTuple):
    """The paper's ε, one a coordinate: a share of the scale or, if that is given and τᵢ > 0, of τᵢ."""

    of_scale: float
    of_tau: float | None = None


class Goal(NamedTuple):
    """A tolerance, and what it is relative to."""

    tolerance: Tolerance
    origin: Point  # the feasible point nearest 0
    size: float  # the largest scaled force there
    expired: Callable[[], bool]
    #: The precision that x has been rounded to, if that is coarser than the problem's.
    x_eps: float = 0.0


class StoppingRule:
    """Stops on the scaled subgradient. A loss with a certificate brings a subclass that stops on that.

    On a float32 problem the verdict is a hint: the float64 twin of that problem has the last word.
    """

    def __init__(self, goal: Goal, scale: Array, eps: float) -> None:
        self.goal, self.tol = goal, goal.tolerance.relative
        self._scale, self._eps = scale, eps
        self._in_float64 = scale.dtype == np.float64

    def within_tol(self, point: Point) -> bool:
        """Optimality ≤ tol, and not by the luck of rounding, as it can be where x is huge."""
        if point is self.goal.origin and point.norms.scaled == 0:
            return True
        harmless = HARMLESS_ROUNDING * self._eps * self.goal.size
        doubt = max(point.evaluation.gradient_error - harmless, 0) if self._in_float64 else 0
        return point.norms.scaled + doubt <= self.tol * self.goal.size

    def is_at_floor(self, point: Point) -> bool:
        return point.norms.scaled <= ROUNDING_FLOOR * point.evaluation.gradient_error

    def epsilon(self, point: Point, objective: float) -> Epsilon:
        """|vᵢ| within it is enough to stop.

        `objective` bounds the penalty of the points to come. The paper takes F(x⁰).
        """
        return Epsilon(self.tol * self.goal.size / 2)

    def epsilon_at(self, objective: float, penalty_value: float) -> Epsilon:
        """For a loss that is not quadratic, whose Newton steps know no more of their point."""
        raise NotImplementedError

    def likely_enough(self, point: Point) -> float:
        """The scaled subgradient that should pass the test, as far as this point shows. ε is often far smaller."""
        return 0.0

    def met(self, point: Point, iteration: int) -> bool:
        """The test of each outer iteration."""
        return self.within_tol(point)

    def verdict(self, point: Point, iteration: int, dual: Array | None = None) -> bool:
        """The final test, at the point that is returned. Leaves its best certificate on the point.

        `dual` is a dual point that is worth a try.
        """
        return self.within_tol(point)

    def refinements(self, point: Point) -> Iterator[Refinement]:
        """Further points, for when a method can do no more and the verdict on its last one is no."""
        return iter(())

    def gap(self, point: Point) -> float | None:
        """A gap that costs no product, for progress reports."""
        return None


class ProvingRule(StoppingRule):
    """Spaces costly proofs out, so that those which fail early at a loose tol take little of the time."""

    #: The scaled subgradient, and the iteration, before which no proof is tried again.
    _next_try, _next_iteration = math.inf, 0

    def _proof_is_due(self, point: Point, iteration: int) -> bool:
        """If so, it counts as tried."""
        has_fallen = point.norms.scaled <= self._next_try or self.is_at_floor(point)
        if iteration < self._next_iteration or not has_fallen:
            return False
        self._next_try, self._next_iteration = point.norms.scaled / _FALL_BETWEEN_PROOFS, iteration + 1 + iteration // 4
        return True
