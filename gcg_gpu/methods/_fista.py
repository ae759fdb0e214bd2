"""FISTA (Beck and Teboulle, 2009)."""

import math
from dataclasses import dataclass
from typing import NoReturn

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
            y = point.x + momentum * (point.x - previous.x)
            gradient = point.gradient + momentum * (point.gradient - previous.gradient)
            previous, point = point, run.check(run.problem.penalty.prox(y - step * gradient, step))
            t_next = (1 + math.sqrt(1 + 4 * t * t)) / 2
            t, momentum = t_next, (t - 1) / t_next
