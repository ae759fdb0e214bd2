"""F = loss + penalty."""

from collections.abc import Callable

from .._backend import Array
from .loss import Loss, ReducedHessian
from .penalty import Face, Penalty
from .point import Evaluation, Point
from .stopping import Goal, StoppingRule, Tolerance

#: A problem's size is at least this share of the terms that its gradient is a sum of.
_LEAST_SIZE = 1e-8


class Problem:
    def __init__(self, loss: Loss, penalty: Penalty) -> None:
        self.loss, self.penalty = loss, penalty
        self.backend, self.xp, self.n = loss.backend, loss.backend.xp, loss.n
        self.origin = self.evaluate(penalty.origin())
        self.size = self._size()

    def evaluate(self, x: Array, reduced: ReducedHessian | None = None) -> Point:
        return self.point(x, self.loss.evaluate(x, reduced))

    def point(self, x: Array, evaluation: Evaluation) -> Point:
        subgradient = self.penalty.subgradient(x, evaluation.gradient, self.loss.scale)
        return Point(x, evaluation, float(self.penalty.value(x)), *subgradient)

    def optimality(self, point: Point) -> float:
        return point.norms.scaled / self.size

    def face(self, point: Point, release: bool) -> Face:
        """The face of a point; with `release`, also the held coordinates that want to move."""
        return self.penalty.face(point.x, point.v, ~point.held | (point.v != 0) if release else ~point.held)

    def stopping_rule(self, tolerance: Tolerance, expired: Callable[[], bool], x_eps: float = 0.0) -> StoppingRule:
        return self.loss.stopping_rule(self.penalty, Goal(tolerance, self.origin, self.size, expired, x_eps))

    def _size(self) -> float:
        """What optimality is relative to: the largest scaled force on the origin.

        Only coordinates that the force moves count, so a huge one that presses on a bound hides nothing.
        """
        xp, loss, origin = self.xp, self.loss, self.origin
        force = xp.abs(origin.gradient)
        if self.penalty.bounded:
            force = xp.maximum(force, xp.abs(loss.linear_term))
        force = force / loss.scale
        if origin.norms.scaled > 0:
            force = force * (origin.v != 0)
        # The force can be mere rounding, as when y is orthogonal to every column.
        least = _LEAST_SIZE * origin.evaluation.gradient_error / loss.eps
        return max(float(force.max()), least) or 1.0
