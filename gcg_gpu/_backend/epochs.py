"""Epochs of coordinate descent on a working set, on the host. `host_kernels/epochs.h` is the twin of `_epoch`.

Like the face loop, it works on the step from a point whose gradient is fresh. So float32 in the lines slows the outer
loop but does not bias its answer.
"""

from typing import Any, NamedTuple

import numpy as np

from . import host_kernels
from .twins import Array

#: One coordinate's work beside its line, in the unit of `Rates`: in C; in the interpreter.
_COORDINATE_COST, _INTERPRETED_COST = 60, 1e4


class Lines(NamedTuple):
    """One line for each coordinate: a column of X, or a row of the Hessian itself."""

    #: Dense ones in float32, one a row, and divided by the scale; or the float64 entries of a CSC matrix.
    entries: Array
    indices: Array | None
    pointers: Array | None
    length: int
    is_hessian: bool = False
    #: For sparse columns that are not centred: the Hessian is their Gram matrix less the outer square of this.
    offsets: Array | None = None


def coordinate_cost() -> float:
    return _COORDINATE_COST if host_kernels.in_use else _INTERPRETED_COST


class Epochs:
    """`vectors` are x, its gradient, τ, lower, upper, the scale, and the limit on each |vᵢ|.

    `unit` is about the largest scaled |vᵢ|, by which dense lines keep their state within float32's range.
    """

    def __init__(self, lines: Lines, vectors: tuple[Array, ...], ridge: Array | None, unit: float) -> None:
        x, gradient, tau, lower, upper, scale, limit = vectors
        scale, self._is_hessian, self._centre = scale.astype(np.float64), lines.is_hessian, 0.0
        self._parts, self._state = (
            (lines.pointers, lines.indices, lines.entries),
            np.zeros(lines.length, lines.entries.dtype),
        )
        gain, push = (scale * unit, scale / unit) if lines.indices is None else (1.0, 1.0)
        constant = gradient if ridge is None else gradient - ridge * x.astype(np.float64)
        fields = x, constant, tau, lower, upper, scale * scale, ridge, gain, push, lines.offsets, limit
        self._coordinates = np.empty((x.size, len(fields)))
        for place, field in enumerate(fields):
            self._coordinates[:, place] = 0 if field is None else field

    @property
    def x(self) -> Array:
        return self._coordinates[:, 0]

    def run(self, order: Array) -> tuple[float, float]:
        """Minimise along each in turn. Returns the largest |vᵢ| met, over its limit, and the scaled steps' 2-norm."""
        epoch = host_kernels.compiled.epoch if host_kernels.in_use else _epoch
        given: Any = self._coordinates, order, self._state, self._centre, self._is_hessian
        self._centre, worst, decrease = epoch(*self._parts, *given)
        return worst, decrease**0.5


def _epoch(
    pointers: Array | None,
    indices: Array | None,
    entries: Array,
    coordinates: Array,
    order: Array,
    state: Array,
    centre: float,
    is_hessian: bool,
) -> tuple[float, float, float]:
    """`state` is the sum of the lines times their steps, and `centre` that of the offsets."""
    worst = decrease = 0.0
    places: Any
    for j in order.tolist():
        x, constant, tau, lower, upper, curvature, ridge, gain, push, offset, limit = coordinates[j].tolist()
        if pointers is None or indices is None:
            line, places = entries[j], slice(None)
        else:
            line, places = (part[pointers[j] : pointers[j + 1]] for part in (entries, indices))
        read = float(state[j] if is_hessian else line @ state[places])
        aim, threshold = x - (constant + ridge * x + gain * read - offset * centre) / curvature, tau / curvature
        aim = min(max(aim - min(max(aim, -threshold), threshold), lower), upper)
        if step := aim - x:
            worst, decrease = max(worst, abs(step) * curvature / limit), decrease + step * step * curvature
            coordinates[j, 0], centre = aim, centre + offset * step
            state[places] += push * step * line
    return centre, worst, decrease
