"""Direct solves with a face of a sparse symmetric matrix, by Cholesky of its band.

The factor is on the host for every device: its work is sequential, and CuPy has no sparse Cholesky.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from . import host_kernels
from .base import Backend
from .devices import backend_of, to_host
from .face_system import FaceSystem
from .twins import Array, SparseMatrix

#: A band this narrow costs about as much as a product, and is not worth reordering.
_NARROW = 4
#: Up to this width, our own loop is quicker than LAPACK's.
_COMPILED = 16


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

    @property
    def _lower_band(self) -> Array:
        """In LAPACK's form."""
        if self._band is None:
            rows, columns = self._entries(self._order)
            self._band = np.zeros((self.width + 1, self._n), order="F")
            self._band[np.abs(rows - columns), np.minimum(rows, columns)] = self._matrix.data
        return self._band

    def factor(self, free: Array, diagonal: Array) -> Callable[[Array], Array] | None:
        order, backend = self._order, backend_of(free)
        is_compiled = host_kernels.in_use and self.width <= _COMPILED
        solver = host_kernels.narrow_band_solver if is_compiled else _lapack_solver
        in_order = solver(self._lower_band, backend.download(free)[order], backend.download(diagonal)[order])
        if in_order is None:
            return None

        def solve(rhs: Array) -> Array:
            rhs = backend.download(rhs)
            solution = np.empty_like(rhs)
            solution[order] = in_order(rhs[order])
            return backend.upload(solution)

        return solve


def _lapack_solver(band: Array, keep: Array, diagonal: Array) -> Callable[[Array], Array] | None:
    """Of the band plus the diagonal, on `keep`. None if that is not definite."""
    band, n = band.copy(order="F"), len(keep)
    band[0] += diagonal
    if not keep.all():
        band[0, ~keep] = 1.0
        for offset in range(1, len(band)):
            band[offset, : n - offset] *= keep[offset:] & keep[: n - offset]
    if len(band) == 2:  # LAPACK's tridiagonal routines are several times faster
        *parts, info = lapack.dpttrf(band[0], band[1, :-1])
        return None if info else lambda rhs: lapack.dpttrs(*parts, rhs * keep)[0]
    factor, info = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
    return None if info else lambda rhs: lapack.dpbtrs(factor, rhs * keep, lower=1)[0]
