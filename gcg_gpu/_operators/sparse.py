"""A sparse matrix in canonical CSR or CSC form. It is never made dense."""

from functools import cache, cached_property, partial
from typing import Self

import numpy as np

from .._backend import (
    CPU,
    Aggregates,
    Array,
    Backend,
    BandFactor,
    Lines,
    SparseKernels,
    SparseMatrix,
    packed,
    to_backend,
    to_host,
)
from .base import FILLED, Centring, LinesCost, Operator, Rows
from .survey import Survey

_LARGEST_INT32 = (1 << 31) - 1


def _about_means(gram: Array, total_weight: Array, down: tuple[Array, Array], across: tuple[Array, Array]) -> Array:
    """`down` and `across` are the weighted sums and the means of the columns behind the block's rows and columns."""
    (row_sums, row_means), (sums, means) = down, across
    return gram - row_sums * means - row_means * (sums - total_weight * means)


class Sparse(Operator):
    takes_batches = True

    def __init__(self, backend: Backend, matrix: SparseMatrix) -> None:
        super().__init__(backend, matrix.shape, matrix.dtype, backend.rates.sparse_product(matrix.nnz, matrix.shape))
        self._matrix, self.latency = matrix, backend.rates.call + backend.rates.launch
        self.is_filled = matrix.nnz >= FILLED * matrix.shape[0] * matrix.shape[1]
        self._band = cache(partial(BandFactor, backend, matrix))
        self._aggregates = Aggregates(backend, matrix)
        self._kernels = SparseKernels.of(matrix) if backend.has_host_kernels else None

    @cached_property
    def _layouts(self) -> tuple[SparseMatrix, SparseMatrix]:
        return self.backend.sparse_layouts(self._matrix)

    @cached_property
    def _float64_twin(self) -> Self:
        twin = self._with_data(self._matrix.data.astype(np.float64))
        twin._band, twin._aggregates = self._band, self._aggregates  # its entries are the same numbers
        return twin

    @property
    def nbytes(self) -> float:
        return self._matrix.data.nbytes + self._matrix.indices.nbytes + self._matrix.indptr.nbytes

    @property
    def row_length(self) -> float:
        return max(self._matrix.nnz / self.shape[0], 1)

    def to(self, backend: Backend) -> Operator:
        matrix = self._matrix
        parts = tuple(to_backend(part, backend) for part in (matrix.data, matrix.indices, matrix.indptr))
        moved = Sparse(backend, getattr(backend.sparse, f"{matrix.format}_matrix")(parts, shape=self.shape))
        moved.tally = self.tally
        return moved

    def _like(self, data: Array) -> SparseMatrix:
        return type(self._matrix)((data, self._matrix.indices, self._matrix.indptr), shape=self.shape)

    def _with_data(self, data: Array) -> Self:
        twin = type(self)(self.backend, self._like(data))
        twin.tally = self.tally
        return twin

    def _matvec(self, x: Array) -> Array:
        if self._kernels and x.ndim == 1:
            return self._kernels.matvec(x.astype(self.dtype, copy=False))
        return self._layouts[0] @ x

    def _rmatvec(self, r: Array) -> Array:
        if self._kernels and r.ndim == 1:
            return self._kernels.rmatvec(r.astype(self.dtype, copy=False))
        return self._layouts[1] @ r

    def symmetric_product(self, x: Array) -> Array:
        if self._kernels:
            self.tally.products += 1
            return self._kernels.symmetric_product(x.astype(self.dtype, copy=False))
        return self.rmatvec(x) if self._matrix.format == "csc" else self.matvec(x)

    def in_float64(self) -> Self:
        return self if self.dtype == np.float64 else self._float64_twin

    def survey(self, target: Array, weights: Array | None, reference: Array | None) -> Survey:
        xp, matrix64 = self.backend.xp, self.in_float64()
        w = xp.ones(self.shape[0]) if weights is None else weights
        data = matrix64._matrix.data
        if reference is None:
            return Survey(None, self._like(data * data).T @ w, matrix64.rmatvec(target))
        self.tally.products += 1
        data = data - reference[self._matrix.tocoo().col]
        stored, shifted = self._like(xp.ones_like(data)).T, self._like(data).T
        # What the unstored zeros add. It must be exactly 0 for a full column, so rows are counted.
        counted = (w > 0).astype(np.float64)
        unstored_offset = reference * (stored @ counted < counted.sum())
        unstored_weight = w.sum() - stored @ w
        return Survey(
            shifted @ w - unstored_offset * unstored_weight,
            self._like(data * data).T @ w + unstored_offset * unstored_offset * unstored_weight,
            shifted @ target - unstored_offset * (target.sum() - stored @ target),
        )

    @cached_property
    def _squared(self) -> Self:
        return type(self)(self.backend, self._like(self._matrix.data.astype(np.float64, copy=False) ** 2))

    def weighted_squares(self, weights: Array) -> Array:
        return self._squared.rmatvec(weights)

    def diagonal(self, offset: int = 0) -> Array:
        return self._matrix.diagonal(offset).astype(np.float64)

    def recentred(self, means: Array, weights: Array | None) -> tuple[Operator, Array]:
        # A column with an unstored zero in a row that counts varies by about mean/√m, so only the others need this.
        xp, column = self.backend.xp, self._matrix.tocoo().col
        counted = xp.ones(self.shape[0]) if weights is None else (weights > 0).astype(np.float64)
        shift = means * (self._like(xp.ones(self._matrix.nnz)).T @ counted == counted.sum())
        return self._with_data(self._matrix.data - shift[column]), means - shift

    def columns(self, index: Array) -> Operator:
        return Sparse(self.backend, self._matrix[:, index])

    def principal(self, index: Array) -> Operator:
        return Sparse(self.backend, self._matrix[:, index][index])

    def dense(self) -> Array:
        return to_host(self._matrix).astype(np.float64).toarray(order="F")

    def _entries(self, rows: Array, columns: Array) -> Array:
        return self._matrix[:, columns][rows].toarray().astype(np.float64, copy=False)

    def _gram(self, index: Array | None, new: Rows, centring: Centring, in_float32: bool) -> Array:
        xp, (means, roots) = self.backend.xp, centring
        block = self.in_float64()._matrix if index is None else self.in_float64()._matrix[:, index]
        gram = self.backend.sparse_gram(block, new, roots, self._tile_entries)
        if means is None:
            return gram
        weights = xp.ones(self.shape[0]) if roots is None else roots * roots
        sums = block.T @ weights
        return _about_means(gram, weights.sum(), (sums[new][:, None], means[new][:, None]), (sums, means))

    def entry_stack(self, sets: Array) -> Array:
        xp, (count, k) = self.backend.xp, sets.shape
        rows, columns = xp.repeat(sets, k, axis=1).ravel(), xp.tile(sets, (1, k)).ravel()
        return xp.asarray(self._matrix[rows, columns], dtype=np.float64).reshape(count, k, k)

    def gram_stack(self, sets: Array, centring: Centring) -> Array:
        transposed, (means, roots) = self.in_float64()._layouts[1], centring
        weights = self.backend.xp.ones(self.shape[0]) if roots is None else roots * roots
        if (grams := self.backend.sparse_grams(transposed, sets, weights)) is None:
            return super().gram_stack(sets, centring)
        if means is None:
            return grams
        sums, means = (transposed @ weights)[sets], means[sets]
        down, across = (sums[:, :, None], means[:, :, None]), (sums[:, None, :], means[:, None, :])
        return _about_means(grams, weights.sum(), down, across)

    def gram_cost(self, k: int) -> float:
        stored = self._matrix.nnz * k / self.shape[1]
        return self.backend.rates.sparse_gram(stored, self.shape[0], k)

    def lines(self, index: Array | None, factors: Array, centring: Centring) -> Lines:
        columns, (means, roots) = (self._matrix if index is None else self._matrix[:, index]).tocsc(), centring
        entries = columns.data if roots is None else columns.data * roots[columns.indices]
        indices, pointers = packed(columns.indices, np.int32), packed(columns.indptr, np.int32)
        total_weight = self.shape[0] if roots is None else roots @ roots
        offsets = None if means is None else means * total_weight**0.5
        return Lines(packed(entries, np.float64), indices, pointers, self.shape[0], offsets=offsets)

    def lines_cost(self, k: int, square: bool = False) -> LinesCost:
        if self.backend is not CPU or square or max(self._matrix.nnz, self.shape[0]) > _LARGEST_INT32:
            return super().lines_cost(k, square)
        stored, rates = self._matrix.nnz * k / self.shape[1], self.backend.rates
        return LinesCost(
            rates.sparse_matmul * stored * (self._matrix.format == "csr"), 1.5 * rates.sparse_entry * stored
        )

    def band_factor(self) -> BandFactor:
        return self._band()

    def aggregates(self) -> Aggregates:
        return self._aggregates
