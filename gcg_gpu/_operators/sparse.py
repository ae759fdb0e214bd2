"""A sparse matrix in canonical CSR or CSC form. It is never made dense."""

from functools import cached_property
from typing import Any, Self

import numpy as np

from .._backend import Array, Backend, BandFactor, to_backend
from .base import Centring, Operator, Survey


class Sparse(Operator):
    takes_batches = True

    def __init__(self, backend: Backend, matrix: Any) -> None:
        super().__init__(backend, matrix.shape, matrix.dtype, 2 * matrix.nnz + sum(matrix.shape))
        self._matrix = matrix

    @cached_property
    def _layouts(self) -> tuple[Any, Any]:
        return self.backend.sparse_layouts(self._matrix)

    @cached_property
    def _precise(self) -> Self:
        return self._with_data(self._matrix.data.astype(np.float64))

    @property
    def nbytes(self) -> float:
        return self._matrix.data.nbytes + self._matrix.indices.nbytes + self._matrix.indptr.nbytes

    def to(self, backend: Backend) -> Operator:
        matrix = self._matrix
        parts = tuple(to_backend(part, backend) for part in (matrix.data, matrix.indices, matrix.indptr))
        moved = Sparse(backend, getattr(backend.sparse, f"{matrix.format}_matrix")(parts, shape=self.shape))
        moved.tally = self.tally
        return moved

    def _like(self, data: Array) -> Any:
        return type(self._matrix)((data, self._matrix.indices, self._matrix.indptr), shape=self.shape)

    def _with_data(self, data: Array) -> Self:
        twin = type(self)(self.backend, self._like(data))
        twin.tally = self.tally
        return twin

    def _matvec(self, x: Array) -> Array:
        return self._layouts[0] @ x

    def _rmatvec(self, r: Array) -> Array:
        return self._layouts[1] @ r

    def symmetric_product(self, x: Array) -> Array:
        return self.rmatvec(x) if self._matrix.format == "csc" else self.matvec(x)

    def precise(self) -> Self:
        return self if self.dtype == np.float64 else self._precise

    def survey(self, target: Array, weights: Array | None, reference: Array | None) -> Survey:
        xp, exact = self.backend.xp, self.precise()
        w = xp.ones(self.shape[0]) if weights is None else weights
        data = exact._matrix.data
        if reference is None:
            return Survey(None, self._like(data * data).T @ w, exact.rmatvec(target))
        self.tally.products += 1
        data = data - reference[self._matrix.tocoo().col]
        stored, shifted = self._like(xp.ones_like(data)).T, self._like(data).T
        # What the unstored zeros add. It must be exactly 0 for a full column, so rows are counted.
        counted = (w > 0).astype(np.float64)
        lack = reference * (stored @ counted < counted.sum())
        rest = w.sum() - stored @ w
        return Survey(
            shifted @ w - lack * rest,
            self._like(data * data).T @ w + lack * lack * rest,
            shifted @ target - lack * (target.sum() - stored @ target),
        )

    def diagonal(self, offset: int = 0) -> Array:
        return self._matrix.diagonal(offset).astype(np.float64)

    def recentred(self, means: Array) -> tuple[Operator, Array]:
        # A column with an unstored zero varies by at least mean/√m, so only full columns need this.
        xp, column = self.backend.xp, self._matrix.tocoo().col
        shift = means * (xp.bincount(column, minlength=self.shape[1]) == self.shape[0])
        return self._with_data(self._matrix.data - shift[column]), means - shift

    def columns(self, index: Array) -> Operator:
        return Sparse(self.backend, self._matrix[:, index])

    def principal(self, index: Array) -> Operator:
        return Sparse(self.backend, self._matrix[:, index][index])

    def _entries(self, rows: Array, columns: Array) -> Array:
        return self._matrix[:, columns][rows].toarray().astype(np.float64, copy=False)

    def _gram(self, index: Array | None, new: Any, centring: Centring, rough: bool) -> Array:
        xp, (means, roots) = self.backend.xp, centring
        block = self.precise()._matrix if index is None else self.precise()._matrix[:, index]
        gram = self.backend.sparse_gram(block, new, roots, self._tile_entries)
        if means is None:
            return gram
        roots = xp.ones(self.shape[0]) if roots is None else roots
        sums = block.T @ (roots * roots)
        return gram - sums[new][:, None] * means - means[new][:, None] * (sums - (roots @ roots) * means)

    def gram_cost(self, k: int) -> float:
        stored = self._matrix.nnz * k / self.shape[1]
        return 8 * stored * (1 + stored / self.shape[0]) + 4 * k * k

    def band_factor(self) -> BandFactor:
        return BandFactor(self.backend, self._matrix)
