"""Solving with the Hessian of a face, for the dual correction, for rays and for the last digits of x."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import blas, lapack

from .._backend import CPU, Array, conjugate_gradient
from .loss import ReducedHessian

#: Added to the unit diagonal before factoring, since faces can be singular.
SHIFT = 1e-12
_SHIFTS = (1e-14, SHIFT, 1e-9, 1e-6, 1e-3)
#: The most coordinates in a dense block on the host: it and its factor then take 400 MB.
MAX_BLOCK = 5000
#: Up to this many, a factor is always worth its cost.
ALWAYS_FACTORED = 200
_MAX_REFINING_STEPS = 100


def shifted_cholesky(block: Array, scale: Array, shift: float) -> Array | None:
    """The lower factor of the scaled block plus shift·I, or None if that is not definite."""
    scaled = block / scale / scale[:, None]
    scaled.flat[:: len(scaled) + 1] += shift
    factor, info = lapack.dpotrf(scaled.T, lower=1, overwrite_a=1, clean=0)
    return factor if info == 0 else None


def _worth_factoring(reduced: ReducedHessian, steps: int) -> bool:
    cost = reduced.block_cost() + reduced.backend.rates.cholesky(reduced.size)
    return reduced.size <= ALWAYS_FACTORED or cost <= steps * reduced.cg_step_cost()


class HessianSolver:
    """By a shifted Cholesky factor if it costs less than `steps` CG steps, else by Jacobi CG. float64 only.

    `factor` asks for the factor whatever it costs, if the face is not too large.
    """

    def __init__(
        self,
        reduced: ReducedHessian,
        steps: int,
        expired: Callable[[], bool],
        *,
        least_shift: float = SHIFT,
        factor: bool = False,
    ) -> None:
        self._reduced, self._steps, self._expired = reduced, steps, expired
        self._factor = None
        if reduced.size <= MAX_BLOCK and (factor or _worth_factoring(reduced, steps)):
            block, self._scale = reduced.block(), reduced.backend.download(reduced.scale)
            for shift in (least_shift, *(shift for shift in _SHIFTS if shift > least_shift)):
                self._factor = shifted_cholesky(block, self._scale, shift)
                if self._factor is not None:
                    break
        self.factored = self._factor is not None

    def solve(self, rhs: Array, floor: float, past_shift: bool = False) -> Array:
        """H⁻¹rhs, down to a scaled residual of `floor`.

        The factor alone resolves curvature above the shift. `past_shift` uses it to precondition CG on true
        products, which reaches much lower, but can blow up on a singular face: check what comes back.
        """
        reduced, backend = self._reduced, self._reduced.backend
        if not self.factored:
            return conjugate_gradient(
                backend,
                reduced.product,
                backend.xp.zeros_like(rhs),
                -rhs,
                reduced.scale**-2,
                limit=floor * reduced.scale,
                flat=1e-14,
                max_steps=self._steps,
                expired=self._expired,
            ).x
        u = self._forward(rhs)
        if past_shift:
            found = conjugate_gradient(
                CPU,
                lambda d: self._forward(reduced.product(self._backward(d))),
                np.zeros_like(u),
                -u,
                np.ones_like(u),
                shrink=1e-14,
                flat=1e-10,
                max_steps=min(3 * reduced.size + 5, _MAX_REFINING_STEPS),
                expired=self._expired,
            )
            u = found.x if found.steps else u
        return self._backward(u)

    def _forward(self, vector: Array) -> Array:
        return blas.dtrsv(self._factor, self._reduced.backend.download(vector) / self._scale, lower=1)

    def _backward(self, u: Array) -> Array:
        return self._reduced.backend.upload(blas.dtrsv(self._factor, u, lower=1, trans=1) / self._scale)
