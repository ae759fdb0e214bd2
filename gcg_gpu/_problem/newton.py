"""Solving with the Hessian of a face, for the dual correction, for rays and for the last digits of x."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import blas, lapack

from .._backend import CPU, Array, conjugate_gradient
from .smooth import Part

#: Added to the unit diagonal before factoring, since faces can be singular.
SHIFT = 1e-12
#: The most coordinates in a dense block on the host: it and its factor then take 400 MB.
MAX_BLOCK = 5000
#: What a CG step costs the interpreter, in the operators' units.
STEP_OVERHEAD = 5e4


def shifted_cholesky(block: np.ndarray, scale: np.ndarray, shift: float) -> np.ndarray | None:
    """The lower factor of the scaled block plus shift·I, or None if that is not definite."""
    scaled = block / scale / scale[:, None]
    scaled.flat[:: len(scaled) + 1] += shift
    factor, info = lapack.dpotrf(scaled.T, lower=1, overwrite_a=1, clean=0)
    return factor if info == 0 else None


class FaceSolver:
    """By a shifted Cholesky factor if it costs less than `steps` CG steps, else by Jacobi CG. float64 only."""

    def __init__(self, part: Part, steps: int, expired: Callable[[], bool]) -> None:
        self._part, self._steps, self._expired = part, steps, expired
        self._factor = None
        cost = part.smooth.block_cost(part) + part.size**3 / 60
        if part.size <= MAX_BLOCK and (part.size <= 200 or cost <= steps * (part.product_cost() + STEP_OVERHEAD)):
            block, self._scale = part.block(), part.backend.download(part.scale)
            for shift in (SHIFT, 1e-9, 1e-6, 1e-3):
                self._factor = shifted_cholesky(block, self._scale, shift)
                if self._factor is not None:
                    break
        self.factored = self._factor is not None

    def solve(self, rhs: Array, floor: float, past_shift: bool = False) -> Array:
        """H⁻¹rhs, down to a scaled residual of `floor`.

        The factor alone resolves curvature above the shift. `past_shift` uses it to precondition CG on true
        products, which reaches much lower, but can blow up on a singular face: check what comes back.
        """
        part, backend = self._part, self._part.backend
        if not self.factored:
            return conjugate_gradient(
                backend,
                part.product,
                backend.xp.zeros_like(rhs),
                -rhs,
                part.scale**-2,
                limit=floor * part.scale,
                flat=1e-14,
                max_steps=self._steps,
                expired=self._expired,
            ).x
        u = self._forward(rhs)
        if past_shift:
            found = conjugate_gradient(
                CPU,
                lambda d: self._forward(part.product(self._backward(d))),
                np.zeros_like(u),
                -u,
                np.ones_like(u),
                shrink=1e-14,
                flat=1e-10,
                max_steps=min(3 * part.size + 5, 100),
                expired=self._expired,
            )
            u = found.x if found.steps else u
        return self._backward(u)

    def _forward(self, vector: Array) -> np.ndarray:
        return blas.dtrsv(self._factor, self._part.backend.download(vector) / self._scale, lower=1)

    def _backward(self, u: np.ndarray) -> Array:
        return self._part.backend.upload(blas.dtrsv(self._factor, u, lower=1, trans=1) / self._scale)
