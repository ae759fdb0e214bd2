"""A box with few of its bounds active: the face loop on the dual problem, whose face is the held coordinates.

With λ the bounds' multipliers, x = H⁻¹(b − λ), and λ minimises ½(b − λ)ᵀH⁻¹(b − λ) + Σ max(upperᵢλᵢ, lowerᵢλᵢ). That is
a lasso in λ: its penalty is the box's half width, and the box's centre joins its linear term. A pivot then costs the
square of the held count, where in x it costs that of the free count.
"""

import math
from typing import Any

import numpy as np
from scipy.linalg import lapack

from ..._backend import CPU, Array
from ..._backend.face_loop import BlockVectors, FaceFactor
from ..._backend.face_loop.twin import most_rounds
from ..._backend.threads import serial_small_blocks
from ..._problem import Penalty
from ..._problem.newton import SHIFT, shifted_cholesky

#: The scaled Hessian's inverse may have entries up to this. Beyond, its rounding would need too many refinements.
_LARGEST_INVERSE = 1e9
_EPS = float(np.finfo(np.float64).eps)


def inverse_of(block: Array, scale: Array) -> Array | None:
    """None if it is too near singular."""
    with serial_small_blocks:
        if (factor := shifted_cholesky(block, scale, 0.0)) is None:
            return None
        lower = np.tril(lapack.dpotri(factor, lower=1)[0])
    if not lower.diagonal().max() <= _LARGEST_INVERSE:
        return None
    return np.ascontiguousarray((lower + np.tril(lower, -1).T) / scale / scale[:, None])


class Multipliers:
    """It keeps λ and its factor from one problem to the next."""

    def __init__(self, inverse: Array) -> None:
        self._inverse, self._vectors = inverse, BlockVectors.of(np.zeros((6, len(inverse))))
        self._vectors.scale[:] = np.sqrt(inverse.diagonal())
        self._factor = FaceFactor(SHIFT)
        self._factor.reserve(self._vectors, len(inverse))

    def take_bounds(self, penalty: Penalty) -> None:
        vectors, lower, upper = self._vectors, penalty.lower, penalty.upper
        has_lower, has_upper = lower > -math.inf, upper < math.inf
        vectors.tau[:] = np.where(has_lower & has_upper, upper / 2 - lower / 2, 0)
        vectors.lower[:], vectors.upper[:] = np.where(has_lower, -math.inf, 0), np.where(has_upper, math.inf, 0)
        np.clip(vectors.x, vectors.lower, vectors.upper, out=vectors.x)
        self._bounds = lower, upper
        self._centre = np.where(has_lower, lower + vectors.tau, np.where(has_upper, upper, 0))
        self._floor = 4 * _EPS * float(((np.abs(self._centre) + vectors.tau) / vectors.scale).max())

    def minimise(self, x: Array, gradient: Array) -> tuple[int, int]:
        """Moves x. Returns the loop's end and its rounds. From a fresh gradient, a second call refines the first."""
        vectors, n = self._vectors, len(x)
        np.add(self._centre - x, self._inverse.dot(gradient + vectors.x), out=vectors.gradient)
        found = self._factor.minimise(
            self._inverse, vectors, floor=self._floor, slack=0.0, rank=n, max_rounds=most_rounds(n)
        )
        x[:] = CPU.apply(_primal, vectors.x, vectors.gradient, self._centre, *self._bounds)
        return found


def _primal(xp: Any, multiplier: Array, gradient: Array, centre: Array, lower: Array, upper: Array) -> Array:
    inside = xp.minimum(xp.maximum(centre - gradient, lower), upper)
    return xp.where(multiplier > 0, upper, xp.where(multiplier < 0, lower, inside))
