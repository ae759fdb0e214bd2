"""Least squares on some columns, by orthogonal transformations, on the host.

A Gram matrix squares the condition number. This is Lawson and Hanson's active-set method, with breakpoints in
place of their one bound, and it does not. It also gives the dual point: a residual that has been projected, and so
keeps its digits however nearly exact the fit is.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, qr, qr_delete, qr_insert, solve_triangular

from .._backend import Array
from .._problem import Penalty

_EPS = float(np.finfo(np.float64).eps)
#: A unit column is dependent on others if it lies this near their span, for each unit of its coefficients.
_DEPENDENT = 16 * _EPS
#: Pivots for each column, at most.
_PIVOTS = 10
_LAPACK_BLOCK = 64


class Solution(NamedTuple):
    x: Array
    theta: Array


def solve_on_columns(
    columns: Array, residual: Array, x: Array, penalty: Penalty, *, floor: float, expired: Callable[[], bool]
) -> Solution:
    """Minimise ½‖residual − columns·(u − x)‖² + penalty(u). The columns, of norm 1 at most, are overwritten.

    An objective below ½·floor² is rounding, and is not lowered further.
    """
    k, rank = columns.shape[1], min(columns.shape)
    factored, reflectors, _, _ = lapack.dgeqrf(columns, lwork=_LAPACK_BLOCK * k, overwrite_a=1)

    def rotated(vector: Array, transpose: str) -> Array:
        return lapack.dormqr("L", transpose, factored[:, :rank], reflectors, vector[:, None], _LAPACK_BLOCK)[0][:, 0]

    theta = rotated(residual, "T")
    active_set = _ActiveSet(np.triu(factored[:rank]), theta[:rank], x, penalty)
    theta[:rank] = active_set.solve(float(np.linalg.norm(theta[rank:])), floor, expired)
    return Solution(active_set.x, rotated(theta, "N"))


class _ActiveSet:
    """The basis is a set of free coordinates with independent columns, whose QR factors are kept up to date."""

    def __init__(self, A: Array, residual: Array, x: Array, penalty: Penalty) -> None:
        self._A, self._residual, self.x, self._penalty = A, residual.copy(), x.copy(), penalty
        #: For each coordinate, the interval that it moves in and the penalty's slope there.
        face = penalty.face(x, x, (x != 0) | (penalty.tau == 0)).inside(x)
        self._slope, self._lower, self._upper = face.slope.copy(), face.lower.copy(), face.upper.copy()
        free = np.flatnonzero(face.free)
        self._Q, self._R, self._basis = np.eye(len(A)), np.empty((len(A), 0)), free
        if len(free):
            self._Q, R, order = qr(A[:, free], pivoting=True)
            size = int(np.count_nonzero(np.abs(R.diagonal()) > _DEPENDENT * np.sqrt(len(free))))
            self._R, self._basis = R[:, :size], free[order[:size]]

    def solve(self, outside_norm: float, floor: float, expired: Callable[[], bool]) -> Array:
        """Returns θ. `outside_norm` is that of the part of the residual which no column reaches."""
        self._minimise_on_basis()
        refused = np.zeros(len(self.x), dtype=bool)
        for _ in range(_PIVOTS * len(self.x)):
            theta = self._theta()
            gradient = -(theta @ self._A)
            pressure = self._penalty.pressure(self.x, gradient)
            if not self._penalty.bounded:  # that form is for held coordinates only
                pressure = np.where(self.x == 0, pressure, np.abs(gradient + self._penalty.tau * np.sign(self.x)))
            pressure[self._basis], pressure[refused] = 0, 0
            entering = int(np.argmax(pressure))
            norm = math.hypot(float(np.linalg.norm(theta)), outside_norm)
            is_rounding = norm * norm + 2 * self._penalty.value(self.x) <= floor * floor
            if not pressure[entering] > _EPS * norm or is_rounding or expired():
                break
            if self._enter(entering, gradient, _EPS * norm):
                refused[:] = False
            else:
                refused[entering] = True
        return self._theta()

    def _solve_triangle(self, rhs: Array, transposed: bool = False) -> Array:
        size = len(self._basis)
        return (
            solve_triangular(self._R[:size], rhs[:size], trans=int(transposed), check_finite=False) if size else rhs[:0]
        )

    def _fitted_part(self) -> Array:
        """At the basis's minimiser, the residual's part in its span: what the penalty's slopes leave there."""
        return self._solve_triangle(self._slope[self._basis], transposed=True)

    def _theta(self) -> Array:
        """The residual at the basis's minimiser, free of the rounding in x."""
        rotated = self._residual @ self._Q
        rotated[: len(self._basis)] = self._fitted_part()
        return self._Q @ rotated

    def _newton_direction(self) -> Array:
        return self._solve_triangle(self._residual @ self._Q[:, : len(self._basis)] - self._fitted_part())

    def _minimise_on_basis(self) -> None:
        while len(self._basis):
            blocked = self._move(self._basis, self._newton_direction(), longest=1.0)
            if not blocked.any():
                return
            self._drop(blocked)

    def _enter(self, entering: int, gradient: Array, rounding: float) -> bool:
        """Let one coordinate move. Returns False if its pressure proves to be rounding."""
        side = self._open_interval(entering, gradient[entering])
        rotated, size = self._A[:, entering] @ self._Q, len(self._basis)
        coefficients = self._solve_triangle(rotated)
        amplification = 1 + float(np.linalg.norm(coefficients))
        if np.linalg.norm(rotated[size:]) > _DEPENDENT * amplification:
            self._insert(entering)
            if self._newton_direction()[-1] * side <= 0:
                self._drop(self._basis == entering)
                return False
        else:  # its column adds nothing, but it may be cheaper than the basis: trade along the null direction
            moving, d = np.append(self._basis, entering), side * np.append(-coefficients, 1.0)
            slope, terms = self._slope[moving] @ d, np.abs(self._slope[moving]) @ np.abs(d)
            if not slope < -(_DEPENDENT * terms + rounding * amplification):
                return False
            blocked = self._move(moving, d, longest=np.inf)
            if not blocked.any():
                return False
            self._drop(blocked[:-1])
            if not blocked[-1] and np.linalg.norm(self._A[:, entering] @ self._Q[:, len(self._basis) :]) > _DEPENDENT:
                self._insert(entering)
        self._minimise_on_basis()
        return True

    def _open_interval(self, i: int, gradient: float) -> float:
        """Set the interval into which coordinate i is pressed. Returns the sign of its move."""
        x, tau, lower, upper = self.x[i], self._penalty.tau[i], self._penalty.lower[i], self._penalty.upper[i]
        self._slope[i] = slope = tau * (np.sign(x) or -np.sign(gradient))
        self._lower[i] = max(lower, 0) if slope > 0 else lower
        self._upper[i] = min(upper, 0) if slope < 0 else upper
        return -np.sign(gradient + slope)

    def _move(self, moving: Array, d: Array, longest: float) -> Array:
        """Go along d, up to the first breakpoint. Returns which coordinates have reached one."""
        x, ends = self.x[moving], np.where(d > 0, self._upper[moving], self._lower[moving])
        room = np.divide(ends - x, d, out=np.full(len(d), np.inf), where=d != 0)
        step = min(longest, float(room.min()))
        if not np.isfinite(step):
            return np.zeros(len(d), dtype=bool)
        blocked = room <= step
        self.x[moving] = np.where(blocked, ends, np.clip(x + step * d, self._lower[moving], self._upper[moving]))
        self._residual -= self._A[:, moving] @ (step * d)
        return blocked

    def _insert(self, entering: int) -> None:
        column, size = self._A[:, entering], len(self._basis)
        if size:
            self._Q, self._R = qr_insert(self._Q, self._R, column, size, which="col", check_finite=False)
        else:
            self._Q, self._R = qr(column[:, None])
        self._basis = np.append(self._basis, entering)

    def _drop(self, leaving: Array) -> None:
        for place in np.flatnonzero(leaving)[::-1]:
            self._Q, self._R = qr_delete(self._Q, self._R, place, which="col", check_finite=False)
        self._basis = self._basis[~leaving]
