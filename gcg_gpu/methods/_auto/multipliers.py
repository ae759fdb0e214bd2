"""A box with few of its bounds active: the face loop on the dual problem, whose face is the held coordinates.

With λ the bounds' multipliers, x = H⁻¹(b − λ), and λ minimises ½(b − λ)ᵀH⁻¹(b − λ) + Σ max(upperᵢλᵢ, lowerᵢλᵢ). That is
a lasso in λ: its penalty is the box's half width, and the box's centre joins its linear term. A pivot then costs the
square of the held count, where in x it costs that of the free count.
"""

import math
from typing import Any

import numpy as np
from scipy.linalg import lapack

from ..._backend import Array, Backend, total
from ..._backend.face_loop import BlockVectors, FaceFactor
from ..._backend.face_loop.many import Aim, Blocks, minimise_each, solve_each
from ..._backend.face_loop.twin import most_rounds
from ..._backend.threads import serial_small_blocks
from ..._problem import Penalty
from ..._problem.newton import SHIFT, shifted_cholesky

#: The scaled Hessian's inverse may have entries up to this. Beyond, its rounding would need too many refinements.
_LARGEST_INVERSE = 1e9
#: The multipliers are worth it from this many unknowns on, while this share of them is held at most,
FEWEST_UNKNOWNS, _HELD_SHARE = 48, 1 / 3
#: and for this many problems: the inverse costs about as much as they would.
PROBLEMS_FOR_AN_INVERSE = 3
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


def is_mostly_free(backend: Backend, xs: Array, penalty: Penalty) -> bool:
    """Of a point or a stack of them, which may lie outside the box."""
    held = backend.apply_to_rows(_count_held, xs, penalty.lower, penalty.upper)
    return float(held if xs.ndim == 1 else held.mean()) <= _HELD_SHARE * xs.shape[-1]


class DualProblem:
    def __init__(self, inverse: Array, penalty: Penalty) -> None:
        self.inverse, self._penalty, xp = inverse, penalty, penalty.backend.xp
        lower, upper, scale = penalty.lower, penalty.upper, xp.sqrt(inverse.diagonal())
        has_lower, has_upper = lower > -math.inf, upper < math.inf
        half_width = xp.where(has_lower & has_upper, upper / 2 - lower / 2, 0)
        #: τ, lower, upper and scale, for λ.
        self.terms = xp.stack([half_width, xp.where(has_lower, -math.inf, 0), xp.where(has_upper, math.inf, 0), scale])
        self._centre = xp.where(has_lower, lower + half_width, xp.where(has_upper, upper, 0))
        self.floor = 4 * _EPS * float(((xp.abs(self._centre) + half_width) / scale).max())

    def gradients(self, multipliers: Array, xs: Array, gradients: Array) -> Array:
        """From x and its gradient. Where that is fresh, this mends the rounding of the inverse."""
        return self._centre - xs + (gradients + multipliers).dot(self.inverse)

    def points(self, multipliers: Array, gradients: Array) -> Array:
        penalty = self._penalty
        return penalty.backend.apply_to_rows(
            _primal, multipliers, gradients, self._centre, penalty.lower, penalty.upper
        )

    def minimise_each(self, xs: Array, gradients: Array, aim: Aim, capacity: int) -> Array | None:
        """As the function of that name. None, with nothing changed, unless the answers look to be mostly free."""
        penalty, backend = self._penalty, self._penalty.backend
        multipliers = backend.apply_to_rows(_multipliers, xs, gradients, penalty.lower, penalty.upper)
        dual_gradients = self.gradients(multipliers, xs, gradients)
        if not is_mostly_free(backend, self.points(multipliers, dual_gradients), penalty):
            return None
        blocks = Blocks(self.inverse[None], self.terms[None], capacity, len(self.inverse), SHIFT)
        aim = aim._replace(floors=backend.xp.full(len(xs), self.floor), slack=0.0)
        ends = minimise_each(backend, blocks, multipliers, dual_gradients, aim)
        xs[:] = self.points(multipliers, dual_gradients)
        return ends

    def solve_each(self, xs: Array, vectors: Array, capacity: int) -> tuple[Array, Array] | None:
        """Each face's solution for its vector, and each `LoopEnd`. None unless the points are mostly free.

        It is H⁻¹(v − μ), for the μ on the held coordinates that makes it 0 there.
        """
        penalty, backend, xp = self._penalty, self._penalty.backend, self._penalty.backend.xp
        if not is_mostly_free(backend, xs, penalty):
            return None
        held = (xs <= penalty.lower) | (xs >= penalty.upper)
        vectors = vectors * ~held
        reactions, terms = vectors.dot(self.inverse), self.terms.copy()
        terms[:3] = backend.upload([[1.0], [-math.inf], [math.inf]])  # so that the face is where `held` is not 0
        blocks = Blocks(self.inverse[None], terms[None], capacity, len(self.inverse), SHIFT)
        ends = solve_each(backend, blocks, held.astype(xp.float64), reactions)
        return (vectors - reactions).dot(self.inverse) * ~held, ends


class Multipliers:
    """For problems in sequence, on the host. It keeps λ and its factor."""

    def __init__(self, inverse: Array) -> None:
        self._inverse, self._vectors = inverse, BlockVectors.of(np.zeros((6, len(inverse))))
        self._factor = FaceFactor(SHIFT)
        self._factor.reserve(self._vectors, len(inverse))

    def take_bounds(self, penalty: Penalty) -> None:
        self._dual, vectors = DualProblem(self._inverse, penalty), self._vectors
        vectors.packed[2:] = self._dual.terms
        np.clip(vectors.x, vectors.lower, vectors.upper, out=vectors.x)

    def minimise(self, x: Array, gradient: Array) -> tuple[int, int]:
        """Moves x. Returns the loop's end and its rounds."""
        dual, vectors, n = self._dual, self._vectors, len(x)
        vectors.gradient[:] = dual.gradients(vectors.x, x, gradient)
        found = self._factor.minimise(
            self._inverse, vectors, floor=dual.floor, slack=0.0, rank=n, max_rounds=most_rounds(n)
        )
        x[:] = dual.points(vectors.x, vectors.gradient)
        return found


# Expressions for `Backend.apply_to_rows`


def _count_held(xp: Any, x: Array, lower: Array, upper: Array) -> Any:
    return total((x <= lower) | (x >= upper))


def _multipliers(xp: Any, x: Array, gradient: Array, lower: Array, upper: Array) -> Array:
    return xp.where(((x <= lower) & (gradient > 0)) | ((x >= upper) & (gradient < 0)), -gradient, 0.0)


def _primal(xp: Any, multiplier: Array, gradient: Array, centre: Array, lower: Array, upper: Array) -> Array:
    inside = xp.minimum(xp.maximum(centre - gradient, lower), upper)
    return xp.where(multiplier > 0, upper, xp.where(multiplier < 0, lower, inside))
