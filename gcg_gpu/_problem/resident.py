"""Dense factors of a face's Hessian that are formed, kept and used on the loss's own device."""

import math
from typing import Any

import numpy as np

from .._backend import Array, FaceSystem
from .._operators import Centring
from .loss import Loss, ReducedHessian

#: With this many columns for each row, the factor is of the rows.
_WIDE = 1.25


def largest_resident(loss: Loss) -> int:
    """The order of the largest such factor that this loss may ask for; 0 for a matrix that is not dense."""
    room = loss.operator.room
    return 0 if room is None or loss.backend.lacks_linalg else room.largest


def _add_to_diagonal(square: Array, values: Array | float) -> None:
    diagonal = square.T.reshape(-1)[:: len(square) + 1]
    diagonal += values


class _Resident:
    """Its memory is the operator's `Room`, which is free again once this object is gone."""

    #: False if the matrix was not definite, or the device has no means to factor it.
    exists = False

    def _borrow(self, loss: Loss, order: int, dtype: Any) -> list[Array]:
        assert loss.operator.room is not None
        return loss.operator.room.squares(self, order, dtype)

    def _factor_scaled_block(self, reduced: ReducedHessian, square: Array, shift: Array | float) -> bool:
        loss, factors = reduced.loss, 1 / reduced.scale.astype(np.float64, copy=False)
        if (linalg := loss.backend.linalg) is None:
            return False
        loss.fill_block(square, reduced.indices, factors)
        _add_to_diagonal(square, shift if reduced.ridge is None else shift + reduced.ridge * factors * factors)
        return linalg.factor(square)


class BlockFactor(_Resident):
    """Of the Hessian on some coordinates, plus `shift` times its diagonal."""

    def __init__(self, reduced: ReducedHessian, shift: Array | float) -> None:
        self._reduced, (self._factor,) = reduced, self._borrow(reduced.loss, reduced.size, np.float64)
        self.exists = self._factor_scaled_block(reduced, self._factor, shift)

    def solve(self, rhs: Array) -> Array:
        linalg, scale = self._reduced.backend.linalg, self._reduced.scale
        assert linalg is not None
        scaled = (rhs / scale).astype(np.float64, copy=False)
        linalg.solve(self._factor, scaled)
        return (scaled / scale).astype(rhs.dtype, copy=False)


class RowFactor(_Resident):
    """The same for more columns than X has rows, by Woodbury's identity. With D the ridge and the shift,

    (XᵀX + D)⁻¹ = D⁻¹ − D⁻¹Xᵀ(I + XD⁻¹Xᵀ)⁻¹XD⁻¹.
    """

    def __init__(self, reduced: ReducedHessian, shift: Array | float) -> None:
        loss, diagonal = reduced.loss, shift * reduced.scale.astype(np.float64, copy=False) ** 2
        if (linalg := loss.backend.linalg) is None:
            return
        self._reduced, self._inverse = reduced, 1 / (diagonal if reduced.ridge is None else diagonal + reduced.ridge)
        (self._factor,) = self._borrow(loss, loss.operator.shape[0], np.float64)
        loss.operator.fill_gram(self._factor, reduced.indices, self._inverse**0.5, Centring(), of_rows=True)
        _add_to_diagonal(self._factor, 1.0)
        self.exists = linalg.factor(self._factor)

    def solve(self, rhs: Array) -> Array:
        columns, linalg = self._reduced.operator, self._reduced.backend.linalg
        assert linalg is not None
        rows = columns.matvec((self._inverse * rhs).astype(rhs.dtype, copy=False)).astype(np.float64, copy=False)
        linalg.solve(self._factor, rows)
        left = rhs - columns.rmatvec(rows.astype(rhs.dtype, copy=False))
        return (self._inverse * left).astype(rhs.dtype, copy=False)


class BlockInverse(_Resident):
    """The inverse of the scaled Hessian plus `shift`·I, in float32. Unlike a factor, it is applied all in parallel."""

    def __init__(self, reduced: ReducedHessian, shift: float) -> None:
        factor, self.entries = self._borrow(reduced.loss, reduced.size, np.float32)
        self.exists = self._factor_scaled_block(reduced, factor, shift)
        if self.exists and (linalg := reduced.backend.linalg) is not None:
            self.entries.fill(0)
            _add_to_diagonal(self.entries, 1.0)
            linalg.solve(factor, self.entries)


def goes_by_rows(loss: Loss, count: int) -> bool:
    return loss.is_gram and count > _WIDE * loss.operator.shape[0]


def resident_factor(reduced: ReducedHessian, shift: Array | float) -> BlockFactor | RowFactor | None:
    """Of whichever kind suits the shape. None if it does not fit, or is not definite."""
    if factor_cost(reduced.loss, reduced.size) == math.inf:
        return None
    factor = (RowFactor if goes_by_rows(reduced.loss, reduced.size) else BlockFactor)(reduced, shift)
    return factor if factor.exists else None


def factor_cost(loss: Loss, count: int) -> float:
    """Of `resident_factor` on so many coordinates, and one solve by it."""
    rates, rows = loss.backend.rates, loss.operator.shape[0]
    by_rows = goes_by_rows(loss, count)
    if not 0 < (rows if by_rows else count) <= largest_resident(loss):
        return math.inf
    if by_rows:
        return rates.resident_gram(count, rows) + rates.resident_factor(rows) + 2 * loss.operator.pass_cost
    return loss.fill_cost(count) + rates.resident_factor(count)


class DenseSystem(FaceSystem):
    def __init__(self, loss: Loss) -> None:
        self._loss = loss

    def factor(self, free: Array, diagonal: Array) -> Any:
        loss, index = self._loss, self._loss.backend.xp.flatnonzero(free)
        if index.size == 0:
            return loss.backend.xp.zeros_like
        reduced = ReducedHessian(loss, None if index.size == loss.n else index)
        factor = resident_factor(reduced, reduced.take(diagonal) / reduced.scale**2)
        return factor and (lambda rhs: reduced.spread(factor.solve(reduced.take(rhs))))
