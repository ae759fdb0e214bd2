"""F = loss + penalty."""

from collections.abc import Callable
from typing import Any

from .._backend import Array
from .loss import Loss, ReducedHessian
from .penalty import Face, Penalty
from .point import Evaluation, Point
from .stopping import LEAST_SIZE, Goal, StoppingRule, Tolerance


class Problem:
    def __init__(self, loss: Loss, penalty: Penalty) -> None:
        self.loss, self.penalty = loss, penalty
        self.backend, self.xp, self.n = loss.backend, loss.backend.xp, loss.n
        origin = penalty.origin()
        is_zero = not (penalty.bounded and bool(origin.any()))
        self.origin = self.point(origin, loss.evaluate_zero(origin) if is_zero else loss.evaluate(origin))
        self.size = self._size()

    def evaluate(self, x: Array, reduced: ReducedHessian | None = None) -> Point:
        """With `reduced`, x must be 0 on all other coordinates."""
        return self.point(x, self.loss.evaluate(x, reduced))

    def point(self, x: Array, evaluation: Evaluation) -> Point:
        v, held, norms, penalty_value = self.penalty.subgradient(x, evaluation.gradient, self.loss.scale)
        return Point(x, evaluation, penalty_value, v, held, norms)

    def optimality(self, point: Point) -> float:
        return point.norms.scaled / self.size

    def face(self, point: Point, release: bool) -> Face:
        """The face of a point; with `release`, also the held coordinates that want to move."""
        return self.penalty.face_of(point.x, point.v, point.held, release)

    def stopping_rule(self, tolerance: Tolerance, expired: Callable[[], bool], x_eps: float = 0.0) -> StoppingRule:
        return self.loss.stopping_rule(self.penalty, Goal(tolerance, self.origin, self.size, expired, x_eps))

    def _size(self) -> float:
        """What optimality is relative to: the largest scaled force on the origin.

        Only coordinates that the force moves count, so a huge one that presses on a bound hides nothing.
        """
        loss, origin = self.loss, self.origin
        at_zero = loss.linear_term if self.penalty.bounded else None
        v = origin.v if origin.norms.scaled > 0 else None
        force = self.backend.apply(_largest_force, origin.gradient, at_zero, loss.scale, v)
        # The force can be mere rounding, as when y is orthogonal to every column.
        least = LEAST_SIZE * origin.evaluation.gradient_error / loss.eps
        return max(force, least) or 1.0


def _largest_force(xp: Any, gradient: Array, at_zero: Array | None, scale: Array, v: Array | None) -> Any:
    force = xp.abs(gradient) if at_zero is None else xp.maximum(xp.abs(gradient), xp.abs(at_zero))
    return (force / scale if v is None else force / scale * (v != 0)).max()
