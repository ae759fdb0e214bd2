"""F = smooth part + penalty, and what is known about F at one point."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from .._backend import Array, Norms
from .penalty import Face, Penalty
from .smooth import Evaluation, LeastSquares, Part, Quadratic

if TYPE_CHECKING:
    from .certificate import Certificate


@dataclass
class Point:
    x: Array
    smooth: Evaluation
    penalty_value: float
    v: Array  # the minimum-norm subgradient
    held: Array  # I₀(x)
    norms: Norms
    certificate: "Certificate | None" = None  # the best that has been computed

    @property
    def gradient(self) -> Array:
        return self.smooth.gradient

    @property
    def objective(self) -> float:
        return self.smooth.value + self.penalty_value


class Problem:
    def __init__(self, smooth: Quadratic | LeastSquares, penalty: Penalty) -> None:
        self.smooth, self.penalty = smooth, penalty
        self.backend, self.xp, self.n = smooth.backend, smooth.backend.xp, smooth.n
        self.origin = self.evaluate(penalty.origin())
        self.size = self._size()

    def evaluate(self, x: Array, part: Part | None = None) -> Point:
        return self.point(x, self.smooth.evaluate(x, part))

    def point(self, x: Array, evaluation: Evaluation) -> Point:
        subgradient = self.penalty.subgradient(x, evaluation.gradient, self.smooth.scale)
        return Point(x, evaluation, float(self.penalty.value(x)), *subgradient)

    def optimality(self, point: Point) -> float:
        return point.norms.scaled / self.size

    def face(self, point: Point, release: bool) -> Face:
        """The face of a point; with `release`, also the held coordinates that want to move."""
        return self.penalty.face(point.x, point.v, ~point.held | (point.v != 0) if release else ~point.held)

    def _size(self) -> float:
        """What optimality is relative to: the largest scaled force on the origin.

        Only coordinates that the force moves count, so a huge one that presses on a bound hides nothing.
        """
        xp, smooth, origin = self.xp, self.smooth, self.origin
        force = xp.abs(origin.gradient)
        if self.penalty.bounded:
            force = xp.maximum(force, xp.abs(smooth.b if isinstance(smooth, Quadratic) else smooth.correlation))
        force = force / smooth.scale
        if origin.norms.scaled > 0:
            force = force * (origin.v != 0)
        size = float(force.max())
        # The force can be mere rounding, as when y is orthogonal to every column.
        return max(size, 1e-8 * origin.smooth.noise / smooth.eps) or 1.0
