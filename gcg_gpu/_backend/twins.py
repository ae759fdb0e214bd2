"""The hot vector work as array expressions. Arrays of one call share a dtype.

On a GPU, the functions are traced into kernels, and `CG` is the twin of `kernels/cg.cu`. The subgradient, the CG step
and the momentum step are also the twins of the C code in `host_kernels/`.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

#: A NumPy or a CuPy array. It is checked as NumPy's, whose interface CuPy follows.
Array = NDArray[Any]
#: A SciPy or a CuPy sparse matrix. Neither library declares its types.
SparseMatrix = Any


class Norms(NamedTuple):
    """Sizes of the minimum-norm subgradient v."""

    scaled: float  # max |vᵢ| / scaleᵢ
    held: float  # Σ vᵢ² over coordinates at a breakpoint
    free: float  # Σ vᵢ² over the others

    @property
    def squared(self) -> float:
        return self.held + self.free


class Subgradient(NamedTuple):
    v: Array
    held: Array  # the coordinates at a breakpoint
    norms: Norms
    penalty_value: float  # comes with the same pass


class CGEnd(IntEnum):
    """Why CG ended. `kernels/cg.cu` uses the same numbers."""

    RUNNING = 0
    CONVERGED = 1
    BOUNDARY = 2
    FLAT = 3  # no positive curvature along `direction`; that step was not taken


def subgradient(xp: Any, x: Array, g: Array, tau: Array, lower: Array, upper: Array, scale: Array) -> tuple[Any, ...]:
    """(1.6) with bounds: the point nearest 0 between the left and the right slope.

    Returns v, the mask of coordinates at a breakpoint, the penalty's value, and the parts of `Norms`.
    """
    at_lower, at_upper, at_zero = x <= lower, x >= upper, (tau > 0) & (x == 0)
    v = g + xp.where(at_zero, -xp.minimum(xp.maximum(g, -tau), tau), tau * xp.sign(x))
    v = v * ~((at_lower & (v > 0)) | (at_upper & (v < 0)))
    held, wide = at_lower | at_upper | at_zero, v.astype(xp.float64, copy=False)
    on_held = wide * held
    on_free = wide - on_held
    return v, held, tau @ xp.abs(x), (xp.abs(v) / scale).max(), on_held @ on_held, on_free @ on_free


def clip(xp: Any, x: Any, lower: Any, upper: Any) -> Array:
    return xp.minimum(xp.maximum(x, lower), upper)


def prox(xp: Any, z: Array, step: Any, tau: Array | None, lower: Array | None, upper: Array | None) -> Array:
    if tau is not None:
        threshold = step * tau
        z = z - clip(xp, z, -threshold, threshold)
    return z if lower is None else clip(xp, z, lower, upper)


def ahead(momentum: float, now: Array, last: Array) -> Array:
    return now + momentum * (now - last)


def momentum_step(xp: Any, momentum: float, length: float, *vectors: Any) -> tuple[Any, ...]:
    """A proximal gradient step from the point that the momentum leads to, with the lengths `length`·weight.

    Returns the new x, the step, its squared scaled length, and how far it goes against the momentum.
    """
    x, last_x, g, last_g, weight, *terms = vectors
    start, lengths = ahead(momentum, x, last_x), length * weight
    new = prox(xp, start - lengths * ahead(momentum, g, last_g), lengths, *terms)
    step = new - start
    scaled = step / weight
    return new, step, scaled @ step, scaled @ (x - new)


def _room(xp: Any, x: Array, d: Array, lower: Array, upper: Array) -> Array:
    """For each coordinate, the step along d that reaches the end of its interval."""
    still = d == 0
    return xp.where(still, xp.inf, (xp.where(d > 0, upper, lower) - x) / (d + still))


def step_to_boundary(xp: Any, x: Array, d: Array, lower: Array, upper: Array) -> Any:
    return _room(xp, x, d, lower, upper).min()


def trial_point(xp: Any, x: Array, d: Array, step: float, lower: Array, upper: Array, snap: bool = True) -> Array:
    """x + step·d projected on the intervals.

    With `snap`, a coordinate for which this is the step to its end takes exactly that value, despite rounding.
    """
    moved = clip(xp, x + step * d, lower, upper)
    if not snap:
        return moved
    return xp.where(_room(xp, x, d, lower, upper) <= step, xp.where(d > 0, upper, lower), moved)


class CGSettings(NamedTuple):
    #: The preconditioner, and 0 off the face.
    weight: Array
    #: CG ends at the end of one of these intervals,
    intervals: tuple[Array, Array] | None = None
    #: or when every |rᵢ| on the face is within this,
    limit: Array | None = None
    #: or when rᵀ(weight·r) has fallen to this share of its start,
    shrink: float = 0.0
    #: or where curvature is at most this many times the direction's squared length in the preconditioner's metric.
    flat: float = 0.0


class CG:
    """The vectors and scalars of masked, diagonally preconditioned CG.

    The caller supplies each product with `direction`. `x` and `residual` are copies, which change in place.
    """

    def __init__(self, xp: Any, x: Array, residual: Array, settings: CGSettings) -> None:
        weight, limit = xp.ascontiguousarray(settings.weight, dtype=x.dtype), settings.limit
        self.x, self.residual = x.copy(), residual.astype(x.dtype)
        self._xp, self._weight, self._intervals, self._flat = xp, weight, settings.intervals, settings.flat
        self._limit = None if limit is None else xp.where(weight > 0, limit, xp.inf).astype(x.dtype, copy=False)
        self.direction = -(weight * self.residual)
        self._rz = self._length = -self._dot(self.residual, self.direction)
        self._target = settings.shrink * self._rz
        self._end = CGEnd.RUNNING if self._rz > 0 else CGEnd.CONVERGED
        self._steps = 0

    def _dot(self, a: Array, b: Array) -> float:
        if a.itemsize == 8:
            return float(a.dot(b))
        return float(a.astype(np.float64) @ b.astype(np.float64))

    def advance(self, product: Array) -> None:
        if self._end:
            return
        xp, d = self._xp, self.direction
        curvature = self._dot(d, product)
        if not curvature > self._flat * self._length:
            self._end = CGEnd.FLAT
            return
        step = self._rz / curvature
        self._steps += 1
        if self._intervals is None:
            self.x += step * d
        else:
            moved = self.x + step * d
            lower, upper = self._intervals
            if bool(((moved < lower) | (moved > upper)).any()):
                step = min(step, float(step_to_boundary(xp, self.x, d, lower, upper)))
                moved = trial_point(xp, self.x, d, step, lower, upper)
                self._end = CGEnd.BOUNDARY
            self.x[...] = moved
        self.residual += step * product
        if self._end:
            return
        z = self._weight * self.residual
        rz = self._dot(self.residual, z)
        within = self._limit is not None and bool((xp.abs(self.residual) <= self._limit).all())
        if within or not rz > self._target:
            self._end = CGEnd.CONVERGED
            return
        beta = rz / self._rz
        self._rz, self._length = rz, rz + beta * beta * self._length
        d *= beta
        d -= z

    def poll(self) -> tuple[CGEnd, int]:
        """Why CG has ended, if it has, and the steps taken."""
        return self._end, self._steps
