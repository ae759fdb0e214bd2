"""Accelerated proximal gradient steps on all coordinates, with unit column norms."""

from typing import Any

from ..._backend import Array, ahead
from ..._problem import Loss, Penalty, Point

#: The bound on the scaled curvature grows to this many times what a step has met, and is eased by this after each.
_GROWTH, _EASING = 1.2, 0.98
#: With momentum, a step is stable while its curvature is under 4/3 of the bound.
_TOLERATED = 1.25
#: On a ray it would fall for ever.
_LEAST_BOUND = 1e-3


class Momentum:
    """FISTA with O'Donoghue and Candès's restart. The gradient is affine, so a step takes one product.

    The curvature that a step meets is known exactly. So its length needs no estimate of ‖A‖, and follows the face,
    whose curvature is often far less.
    """

    x: Array
    gradient: Array
    _last: tuple[Array, Array]

    def __init__(self, loss: Loss) -> None:
        self.loss, self._bound, self.products = loss, 1.0, 0
        self.rest()

    def resume(self, point: Point) -> None:
        """At its own last point it keeps its momentum, and only takes the fresh gradient."""
        if point.x is self.x:
            last_x, last_gradient = self._last
            self._last = last_x, last_gradient + (point.gradient - self.gradient)
        else:
            self._last, self._steps_since_restart = (point.x, point.gradient), 0
            self._weight = self.loss.scale**-2
        self.x, self.gradient = point.x, point.gradient

    def rest(self) -> None:
        """Let go of its vectors while another solver works."""
        self.x = self.gradient = self._weight = self.loss.scale[:0]
        self._last = self.x, self.gradient

    def advance(self, penalty: Penalty, steps: int) -> None:
        for _ in range(steps):
            self._take_step(penalty)

    def _take_step(self, penalty: Penalty) -> None:
        backend, steps = penalty.backend, self._steps_since_restart
        (last_x, last_gradient), momentum = self._last, steps / (steps + 2)
        gradients = self.gradient, last_gradient
        given = self.x, last_x, *gradients, self._weight, *penalty.terms
        while True:
            x, step, squared_length, against = backend.momentum_step(momentum, 1 / self._bound, *given)
            gradient, curvature = backend.apply(_after, momentum, *gradients, step, self.loss.product(step))
            self.products += 1
            if not curvature > _TOLERATED * self._bound * squared_length > 0:
                break
            self._bound = _GROWTH * curvature / squared_length
        self._last, self.x, self.gradient = (self.x, self.gradient), x, gradient
        self._steps_since_restart = 0 if against > 0 else steps + 1
        self._bound = max(_EASING * self._bound, _LEAST_BOUND)


def _after(xp: Any, momentum: float, g: Array, last_g: Array, step: Array, product: Array) -> tuple[Array, Any]:
    return ahead(momentum, g, last_g) + product, step @ product
