"""Direct solves with a face of a sparse symmetric matrix, by Cholesky of its band."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .twins import Array

#: The band and its factor then take at most 1 GiB.
MAX_BAND_ENTRIES = 1 << 26
NARROW = 4


class SparseFactor(Protocol):
    #: Rough time of one factorisation and solve, in entries of a sparse product; inf if it is too large.
    cost: float

    def reorder(self) -> None:
        """Look for an order of the unknowns that lowers the cost. Call it at most once, before `factor`."""

    def factor(self, free: Array, diagonal: Array) -> Callable[[Array], Array] | None:
        """A solver for A + diag(diagonal) on `free`, giving 0 elsewhere. None if that is not definite."""


def band_cost(n: int, width: int) -> float:
    return n * (50 + 16 * width + width * width / 10) if n * (width + 1) <= MAX_BAND_ENTRIES else np.inf


class BandFactor:
    def __init__(self, matrix: Array) -> None:
        self._matrix, self._n = matrix, matrix.shape[0]
        # Indices are sorted, so a line's two ends give its reach.
        lines = np.flatnonzero(np.diff(matrix.indptr))
        first, last = matrix.indices[matrix.indptr[lines]], matrix.indices[matrix.indptr[lines + 1] - 1]
        self._width = int(np.maximum(lines - first, last - lines).max(initial=0))
        self._order: Array = slice(None)
        self._band: Array = None
        self.cost = band_cost(self._n, self._width)

    def _entries(self, order: Array) -> tuple[Array, Array]:
        """Each stored entry's row and column in `order`. A is symmetric, so which is which does not matter."""
        place = np.empty(self._n, dtype=self._matrix.indices.dtype)
        place[order] = np.arange(self._n)
        return place.take(self._matrix.indices), np.repeat(place, np.diff(self._matrix.indptr))

    def reorder(self) -> None:
        if self._width <= NARROW:
            return
        order = reverse_cuthill_mckee(self._matrix, symmetric_mode=True)
        if (width := int(np.abs(np.subtract(*self._entries(order))).max())) < self._width:
            self._order, self._width, self._band = order, width, None
            self.cost = band_cost(self._n, width)

    def factor(self, free: Array, diagonal: Array) -> Callable[[Array], Array] | None:
        n, order = self._n, self._order
        if self._band is None:
            rows, columns = self._entries(order)
            self._band = np.zeros((self._width + 1, n), order="F")
            self._band[np.abs(rows - columns), np.minimum(rows, columns)] = self._matrix.data
        keep = free[order]
        band = self._band.copy(order="F")
        band[0] += diagonal[order]
        if not (whole := keep.all()):
            band[0, ~keep] = 1.0
            for offset in range(1, self._width + 1):
                band[offset, : n - offset] *= keep[offset:] & keep[: n - offset]
        if self._width == 1:  # LAPACK's tridiagonal routines are several times faster
            *parts, info = lapack.dpttrf(band[0], band[1, :-1])
            back = lapack.dpttrs
        else:
            *parts, info = lapack.dpbtrf(band, lower=1, overwrite_ab=1)

            def back(factor: Array, rhs: Array) -> Array:
                return lapack.dpbtrs(factor, rhs, lower=1)

        def solve(rhs: Array) -> Array:
            solution = np.empty_like(rhs)
            solution[order] = back(*parts, rhs[order] if whole else rhs[order] * keep)[0]
            return solution

        return solve if info == 0 else None
