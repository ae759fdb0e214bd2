"""Direct solves with a face of a sparse symmetric matrix, by Cholesky of its band.

The factor is on the host for every device: its work is sequential, and CuPy has no sparse Cholesky.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .base import Backend
from .devices import backend_of, to_host
from .face_system import FaceSystem
from .twins import Array, SparseMatrix

#: A band this narrow costs about as much as a product, and is not worth reordering.
_NARROW = 4


def _band_width(backend: Backend, matrix: SparseMatrix) -> int:
    """Indices are sorted, so a line's two ends give its reach."""
    if matrix.nnz == 0:
        return 0
    xp, pointers = backend.xp, matrix.indptr
    lines = xp.flatnonzero(pointers[1:] > pointers[:-1])
    first, last = matrix.indices[pointers[lines]], matrix.indices[pointers[lines + 1] - 1]
    return int(xp.maximum(lines - first, last - lines).max())


class BandFactor(FaceSystem):
    """A matrix on a GPU comes to the host only once it is reordered or factored."""

    def __init__(self, backend: Backend, matrix: SparseMatrix) -> None:
        self._stored, self._n = matrix, matrix.shape[0]
        self.width = _band_width(backend, matrix)
        self._rates = backend.rates
        self._order: Array | slice = slice(None)
        self._band: Array | None = None
        self.is_reordered = False

    @property
    def cost(self) -> float:
        """Of one factorisation and solve; inf if the band is too large."""
        return self._rates.band_factor(self._n, self.width)

    @property
    def is_narrow(self) -> bool:
        return self.width <= _NARROW and self.cost < np.inf

    @cached_property
    def _matrix(self) -> SparseMatrix:
        return to_host(self._stored)

    def _entries(self, order: Array | slice) -> tuple[Array, Array]:
        """Each stored entry's row and column in `order`. A is symmetric, so which is which does not matter."""
        place = np.empty(self._n, dtype=self._matrix.indices.dtype)
        place[order] = np.arange(self._n)
        return place.take(self._matrix.indices), np.repeat(place, np.diff(self._matrix.indptr))

    def reorder(self) -> None:
        """Look for an order of the unknowns that lowers the cost."""
        if self.is_reordered or self.width <= _NARROW:
            return
        self.is_reordered = True
        order = reverse_cuthill_mckee(self._matrix, symmetric_mode=True)
        if (width := int(np.abs(np.subtract(*self._entries(order))).max())) < self.width:
            self._order, self.width, self._band = order, width, None

    def factor(self, free: Array, diagonal: Array) -> Callable[[Array], Array] | None:
        n, order, backend = self._n, self._order, backend_of(free)
        if self._band is None:
            rows, columns = self._entries(order)
            self._band = np.zeros((self.width + 1, n), order="F")
            self._band[np.abs(rows - columns), np.minimum(rows, columns)] = self._matrix.data
        keep = backend.download(free)[order]
        band = self._band.copy(order="F")
        band[0] += backend.download(diagonal)[order]
        if not (whole := keep.all()):
            band[0, ~keep] = 1.0
            for offset in range(1, self.width + 1):
                band[offset, : n - offset] *= keep[offset:] & keep[: n - offset]
        if self.width == 1:  # LAPACK's tridiagonal routines are several times faster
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
