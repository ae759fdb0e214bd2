"""Solving with the Hessian of a face, for the dual correction, for rays and for the last digits of x."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import blas, lapack

from .._backend import CPU, Array, BandFactor, CGEnd, conjugate_gradient
from .loss import Loss, ReducedHessian
from .resident import BlockFactor, RowFactor, factor_cost, goes_by_rows, resident_factor

#: Added to the unit diagonal before factoring, since faces can be singular.
SHIFT = 1e-12
_SHIFTS = (1e-14, SHIFT, 1e-9, 1e-6, 1e-3)
#: The most coordinates in a dense block on the host: it and its factor then take 400 MB.
MAX_BLOCK = 5000
#: Up to this many, a factor is always worth its cost.
ALWAYS_FACTORED = 200
_MAX_REFINING_STEPS = 100
_MOST_STEPS_A_COORDINATE = 10
#: A factor on the device cannot reach past its shift, so it must be this many times cheaper than the host's.
_RESIDENT_GAIN = 2
#: With a ridge of this share of the diagonal, a face of any size is definite beyond rounding.
_FIRM_RIDGE = 1e-6


def shifted_cholesky(block: Array, scale: Array, shift: float) -> Array | None:
    """The lower factor of the scaled block plus shift·I, or None if that is not definite."""
    scaled = block / scale / scale[:, None]
    scaled.flat[:: len(scaled) + 1] += shift
    factor, info = lapack.dpotrf(scaled.T, lower=1, overwrite_a=1, clean=0)
    return factor if info == 0 else None


def is_definite_by_size(loss: Loss, count: int) -> bool:
    """Whether a face of so many coordinates may be far from singular."""
    return count <= min(loss.rank, loss.operator.shape[0]) or loss.ridge_share >= _FIRM_RIDGE


class HessianSolver:
    """By a shifted Cholesky factor, on the host or the device, or by Jacobi CG if `steps` of that cost less.

    float64 only. `factor` asks for the factor whatever it costs, if the face is not too large.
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
        self._least_shift = least_shift
        self._factor: Array | None = None
        self._resident: BlockFactor | RowFactor | None = None
        loss, k, cg_cost = reduced.loss, reduced.size, np.inf if factor else steps * reduced.cg_step_cost()
        host_cost = reduced.block_cost() + reduced.backend.rates.cholesky(k) if k <= MAX_BLOCK else np.inf
        self._host_is_worth_it = k <= ALWAYS_FACTORED or (k <= MAX_BLOCK and host_cost <= cg_cost)
        may_reside = k > ALWAYS_FACTORED and (is_definite_by_size(loss, k) or not goes_by_rows(loss, k))
        if may_reside and factor_cost(loss, k) < min(host_cost / _RESIDENT_GAIN, cg_cost):
            self._resident = resident_factor(reduced, least_shift)
        if self._resident is None and self._host_is_worth_it:
            self._factor_on_host()

    @property
    def factored(self) -> bool:
        return self._factor is not None or self._resident is not None

    def _factor_on_host(self) -> None:
        reduced, least, self._resident = self._reduced, self._least_shift, None
        block, self._scale = reduced.block(), reduced.backend.download(reduced.scale)
        for shift in (least, *(shift for shift in _SHIFTS if shift > least)):
            self._factor = shifted_cholesky(block, self._scale, shift)
            if self._factor is not None:
                break

    def solve(self, rhs: Array, floor: float, past_shift: bool = False) -> Array:
        """H⁻¹rhs, down to a scaled residual of `floor`.

        The factor alone resolves curvature above the shift. `past_shift` uses it to precondition CG on true
        products, which reaches much lower, but can blow up on a singular face: check what comes back.
        """
        reduced, backend = self._reduced, self._reduced.backend
        if self._resident is not None and past_shift and self._host_is_worth_it:
            self._factor_on_host()
        if self._resident is not None:
            return self._resident.solve(rhs)
        if self._factor is None:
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


def solve_on_face(loss: Loss, free: Array, rhs: Array, accuracy: float) -> Array:
    """The whole vector that solves a face's system. CG goes first, until it has cost as much as a factor would."""
    backend, xp, rates = loss.backend, loss.backend.xp, loss.backend.rates
    reduced = ReducedHessian(loss, xp.flatnonzero(free))
    side, k = reduced.take(rhs), reduced.size
    if k == 0 or not bool(side.any()):
        return xp.zeros_like(rhs)
    band = loss.band_factor() if k > ALWAYS_FACTORED else None
    factor_price = reduced.block_cost() + rates.cholesky(k) if k <= MAX_BLOCK else np.inf
    factor_price = factor_price if band is None else band.cost
    steps = int(min(factor_price / (reduced.cg_step_cost() + rates.cg_coordinate * k), _MOST_STEPS_A_COORDINATE * k))
    limit = accuracy * float(xp.abs(side / reduced.scale).max()) * reduced.scale
    zero, weight = xp.zeros_like(side), reduced.scale**-2
    found = conjugate_gradient(
        backend, reduced.product, zero, -side, weight, limit=limit, max_steps=steps, expired=bool
    )
    if found.end == CGEnd.CONVERGED or factor_price == np.inf:
        return reduced.spread(found.x)

    solve = _factored(reduced, free, band)
    u = solve(side)
    return reduced.spread(u + solve(side - reduced.product(u)))  # the second takes out the shift's error


def _factored(reduced: ReducedHessian, free: Array, band: BandFactor | None) -> Callable[[Array], Array]:
    if band is not None and (by_band := band.factor(free, SHIFT * reduced.loss.scale**2)) is not None:
        return lambda side: reduced.take(by_band(reduced.spread(side)))
    return partial(HessianSolver(reduced, _MAX_REFINING_STEPS, bool, factor=True).solve, floor=0.0)
