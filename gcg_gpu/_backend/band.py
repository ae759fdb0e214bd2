"""Direct solves with a face of a sparse symmetric matrix, by Cholesky of its band.

The factor is on the host for every device: its work is sequential, and CuPy has no sparse Cholesky.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .base import Array, Backend
from .devices import backend_of, to_host

#: The band and its factor then take at most 1 GiB.
MAX_BAND_ENTRIES = 1 << 26
NARROW = 4


def band_cost(n: int, width: int) -> float:
    return n * (50 + 16 * width + width * width / 10) if n * (width + 1) <= MAX_BAND_ENTRIES else np.inf


def _band_width(backend: Backend, matrix: Array) -> int:
    """Indices are sorted, so a line's two ends give its reach."""
    if matrix.nnz == 0:
        return 0
    xp, pointers = backend.xp, matrix.indptr
    lines = xp.flatnonzero(pointers[1:] > pointers[:-1])
    first, last = matrix.indices[pointers[lines]], matrix.indices[pointers[lines + 1] - 1]
    return int(xp.maximum(lines - first, last - lines).max())


class BandFactor:
    """A matrix on a GPU comes to the host only once it is reordered or factored."""

    def __init__(self, backend: Backend, matrix: Array) -> None:
        self._stored, self._n = matrix, matrix.shape[0]
        self._width = _band_width(backend, matrix)
        self._order: Array = slice(None)
        self._band: Array = None
        #: Rough time of one factorisation and solve, in entries of a sparse product; inf if it is too large.
        self.cost = band_cost(self._n, self._width)

    @cached_property
    def _matrix(self) -> Array:
        return to_host(self._stored)

    def _entries(self, order: Array) -> tuple[Array, Array]:
        """Each stored entry's row and column in `order`. A is symmetric, so which is which does not matter."""
        place = np.empty(self._n, dtype=self._matrix.indices.dtype)
        place[order] = np.arange(self._n)
        return place.take(self._matrix.indices), np.repeat(place, np.diff(self._matrix.indptr))

    def reorder(self) -> None:
        """Look for an order of the unknowns that lowers the cost."""
        if self._width <= NARROW:
            return
        order = reverse_cuthill_mckee(self._matrix, symmetric_mode=True)
        if (width := int(np.abs(np.subtract(*self._entries(order))).max())) < self._width:
            self._order, self._width, self._band = order, width, None
            self.cost = band_cost(self._n, width)

    def factor(self, free: Array, diagonal: Array) -> Callable[[Array], Array] | None:
        """A solver for A + diag(diagonal) on `free`, giving 0 elsewhere. None if that is not definite.

        It takes and gives vectors on the device of `free`.
        """
        n, order, backend = self._n, self._order, backend_of(free)
        if self._band is None:
            rows, columns = self._entries(order)
            self._band = np.zeros((self._width + 1, n), order="F")
            self._band[np.abs(rows - columns), np.minimum(rows, columns)] = self._matrix.data
        keep = backend.download(free)[order]
        band = self._band.copy(order="F")
        band[0] += backend.download(diagonal)[order]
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
            rhs = backend.download(rhs)
            solution = np.empty_like(rhs)
            solution[order] = back(*parts, rhs[order] if whole else rhs[order] * keep)[0]
            return backend.upload(solution)

        return solve if info == 0 else None
