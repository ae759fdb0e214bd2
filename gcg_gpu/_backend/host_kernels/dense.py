"""Passes over a dense matrix that convert each entry as they read it. Their twins are the tiles of `Dense`."""

from typing import Any, Self

import numpy as np

from ..twins import Array
from .library import compiled

_STORED = frozenset(map(np.dtype, (np.float64, np.float32, np.int8, np.uint8, np.bool_)))
#: A product takes one vector or, in float64, up to this many as the columns of a matrix.
FEW = 4


class DenseKernels:
    """An `index` picks columns, which must be the matrix's packed lines. Vectors are float64 or of its own type."""

    def __init__(self, lines: Array, by_columns: bool) -> None:
        self._lines, self._by_columns = lines, by_columns

    @classmethod
    def of(cls, array: Array, by_columns: bool) -> Self | None:
        """None for a type or a layout that they cannot read."""
        lines = array.T if by_columns else array
        is_readable = lines.dtype in _STORED and lines.flags.aligned and lines.strides[1] == lines.itemsize
        return cls(lines, by_columns) if is_readable else None

    def matvec(self, x: Array, index: Array | None = None) -> Array:
        return self._product(x, index, combines=self._by_columns)

    def rmatvec(self, r: Array, index: Array | None = None) -> Array:
        return self._product(r, index, combines=not self._by_columns)

    def survey(self, target: Array, weights: Array | None, reference: Array | None) -> list[Array]:
        """The parts of a `Survey`."""
        n = self._lines.shape[not self._by_columns]
        found, reference = [np.zeros(n) for _ in range(3)], np.zeros(n) if reference is None else reference
        given = (None if vector is None else np.ascontiguousarray(vector) for vector in (target, weights, reference))
        compiled.dense_survey(self._lines, *given, *found, self._by_columns)
        return found

    def gather(
        self, rows: Array | slice, columns: Array | slice, means: Array | None, roots: Array | None, dtype: Any
    ) -> Array:
        """(matrix[rows, columns] − means)·roots, in the matrix's order. `means` is by column, and `roots` by row."""
        picks = [(rows, None, roots), (columns, means, None)]
        lines, axes = self._lines, []
        for axis, (pick, offsets, factors) in enumerate(picks[::-1] if self._by_columns else picks):
            if isinstance(pick, slice):
                lines = lines[:, pick] if axis else lines[pick]
            index = None if isinstance(pick, slice) else np.ascontiguousarray(pick, np.int64)
            size = lines.shape[axis] if index is None else index.size
            axes += [
                index,
                np.zeros(size) if offsets is None else offsets,
                np.ones(size) if factors is None else factors,
            ]
        block = np.empty((len(axes[1]), len(axes[4])), dtype)
        compiled.dense_gather(lines, *axes, block)
        return block.T if self._by_columns else block

    def _product(self, vector: Array, index: Array | None, combines: bool) -> Array:
        count, length = self._lines.shape
        size = length if combines else count if index is None else index.size
        if vector.ndim == 1:
            product = np.empty(size, vector.dtype)
            compiled.dense_product(self._lines, index, np.ascontiguousarray(vector), product, combines)
            return product
        given, products = np.zeros((FEW, len(vector))), np.empty((FEW, size))
        given[: vector.shape[1]] = vector.T
        compiled.dense_product(self._lines, index, given.ravel(), products.ravel(), combines)
        return products[: vector.shape[1]].T
