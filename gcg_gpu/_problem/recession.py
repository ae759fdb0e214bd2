"""Turning a direction of little curvature into a checked ray, along which F falls for ever."""

import math
from collections.abc import Callable

import numpy as np

from .._backend import Array
from .newton import FaceSolver
from .problem import Problem
from .smooth import Part, Quadratic

_EPS = float(np.finfo(np.float64).eps)


def find_ray(problem: Problem, d: Array, steps: int, expired: Callable[[], bool]) -> Array | None:
    """A ray near d, with largest entry 1: no bound lies along it, Ad = 0 to rounding, and F slopes down."""
    xp, smooth, penalty = problem.xp, problem.smooth, problem.penalty
    assert isinstance(smooth, Quadratic)
    for _ in range(8):
        size = xp.abs(d) * smooth.scale
        keep = xp.where(d > 0, penalty.upper == xp.inf, penalty.lower == -xp.inf) & (size > 1e-13 * size.max())
        d = d * keep
        slope, weight = problem.backend.floats(penalty.value(d) - smooth.b @ d, xp.abs(smooth.b) @ xp.abs(d))
        if not slope < -1e-10 * weight:
            return None
        d = d / xp.abs(d).max()
        scaled, product = d * smooth.scale, smooth.product(d)
        squared, curvature, worst, count = problem.backend.floats(
            scaled @ scaled,
            d @ product,
            xp.abs(product / smooth.scale * (penalty.lower < penalty.upper)).max(),
            keep.sum(),
        )
        length = math.sqrt(squared)
        if curvature <= 4 * _EPS * math.sqrt(count) * squared and worst <= smooth.convexity_slack * length:
            return d
        # Take out the part that has curvature.
        part = Part(smooth, xp.flatnonzero(keep))
        curved = FaceSolver(part, steps, expired).solve(part.take(product), _EPS * length)
        d = part.put(d, part.take(d) - curved)
        if float(xp.abs(d * smooth.scale).max()) < 0.1 * length / math.sqrt(count) or expired():
            return None
    return None
