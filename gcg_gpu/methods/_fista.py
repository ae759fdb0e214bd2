"""FISTA (Beck and Teboulle, 2009)."""

import math
from dataclasses import dataclass
from typing import Any, NoReturn

from .._backend import Array
from .._problem import Run
from ._base import Method
from ._spectrum import estimate_spectrum


@dataclass(frozen=True)
class FISTA(Method):
    """Accelerated proximal gradient, with the constant step 1/‖A‖."""

    def _iterate(self, run: Run) -> NoReturn:
        point = previous = run.begin()
        run.patience = 1000  # the objective ripples
        step, t, momentum = 1 / estimate_spectrum(run).norm, 1.0, 0.0
        while True:
            # The gradient is affine, so its value at the extrapolated point needs no product.
            y, gradient = run.problem.backend.apply(
                _extrapolate, momentum, point.x, previous.x, point.gradient, previous.gradient
            )
            previous, point = point, run.check(run.problem.penalty.prox(y, gradient, step))
            t_next = (1 + math.sqrt(1 + 4 * t * t)) / 2
            t, momentum = t_next, (t - 1) / t_next


def _extrapolate(xp: Any, momentum: float, x: Array, last_x: Array, g: Array, last_g: Array) -> tuple[Array, Array]:
    return x + momentum * (x - last_x), g + momentum * (g - last_g)
