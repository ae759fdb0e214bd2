"""Accelerated proximal gradient steps on all coordinates, with unit column norms."""

import math
from typing import Any

from ..._backend import Array
from ..._problem import Loss, Penalty, Point
from ..._problem.penalty import prox

#: The bound on the scaled curvature grows to this many times what a step has met, and is eased by this after each.
_GROWTH, _EASING = 1.2, 0.98
#: On a ray it would fall for ever.
_LEAST_BOUND = 1e-3


class Momentum:
    """FISTA with O'Donoghue and Candès's restart. The gradient is affine, so a step takes one product.

    The curvature that a step meets is known exactly. So its length needs no estimate of ‖A‖, and follows the face,
    whose curvature is often far less.
    """

    gradient: Array
    _last: tuple[Array, Array]

    def __init__(self, loss: Loss) -> None:
        self.loss, self._weight, self._bound = loss, loss.scale**-2, 1.0
        self.x: Array | None = None
        self.products = 0

    def resume(self, point: Point) -> None:
        """At its own last point it keeps its momentum, and only takes the fresh gradient."""
        if point.x is self.x:
            last_x, last_gradient = self._last
            self._last = last_x, last_gradient + (point.gradient - self.gradient)
        else:
            self._last, self._t = (point.x, point.gradient), 1.0
        self.x, self.gradient = point.x, point.gradient

    def advance(self, penalty: Penalty) -> None:
        assert self.x is not None
        t, apply = (1 + math.sqrt(1 + 4 * self._t**2)) / 2, penalty.backend.apply
        ahead, ahead_gradient = apply(_ahead, (self._t - 1) / t, self.x, self.gradient, *self._last)
        while True:
            given = self.x, ahead, ahead_gradient, self._weight, 1 / self._bound, *penalty.terms
            x, step, squared_length, against = apply(_step, *given)
            gradient, curvature = apply(_after, step, self.loss.product(step), ahead_gradient)
            self.products += 1
            if not curvature > self._bound * squared_length > 0:
                break
            self._bound = _GROWTH * curvature / squared_length
        self._last, self.x, self.gradient = (self.x, self.gradient), x, gradient
        self._t = 1.0 if against > 0 else t
        self._bound = max(_EASING * self._bound, _LEAST_BOUND)


def _ahead(xp: Any, momentum: float, x: Array, g: Array, last_x: Array, last_g: Array) -> tuple[Array, Array]:
    return x + momentum * (x - last_x), g + momentum * (g - last_g)


def _step(xp: Any, x: Array, ahead: Array, g: Array, weight: Array, length: float, *terms: Any) -> tuple[Any, ...]:
    """Also how far it goes against the momentum."""
    lengths = length * weight
    new = prox(xp, ahead - lengths * g, lengths, *terms)
    step = new - ahead
    scaled = step / weight
    return new, step, scaled @ step, scaled @ (x - new)


def _after(xp: Any, step: Array, product: Array, gradient: Array) -> tuple[Array, Any]:
    return gradient + product, step @ product
