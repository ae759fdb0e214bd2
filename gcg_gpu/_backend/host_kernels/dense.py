"""Passes over a dense matrix that convert each entry as they read it. Their twins are the tiles of `Dense`."""

from typing import Any, Self

import numpy as np

from ..linalg import Pick
from ..threads import in_shares
from ..twins import Array
from .library import compiled, packed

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

    def combinations(self, xs: Array) -> Array:
        """The product with each row of xs, as a row, for a matrix by columns. It reads only those that a row needs."""
        products = np.empty((len(xs), self._lines.shape[1]))
        compiled.dense_combinations(self._lines, packed(xs), products)
        return products

    def survey(self, target: Array, weights: Array | None, reference: Array | None) -> list[Array]:
        """The parts of a `Survey`."""
        n = self._lines.shape[not self._by_columns]
        found, reference = np.zeros((3, n)), np.zeros(n) if reference is None else packed(reference)
        by_row = (
            packed(target),
            np.ones(target.size) if weights is None else packed(weights),
        )

        def work(columns: slice) -> None:
            lines = self._lines[columns] if self._by_columns else self._lines[:, columns]
            compiled.dense_survey(lines, *by_row, reference[columns], *found[:, columns], self._by_columns)

        in_shares(work, n, self._lines.size)
        return list(found)

    def gather(self, pick: Pick, dtype: Any) -> Array:
        """In the matrix's order. The pick has no `shift`."""
        picks = [(pick.rows, 0.0, pick.row_factors), (pick.columns, pick.means, pick.column_factors)]
        lines = self._lines
        axes: list[Any] = []
        for axis, (chosen, *vectors) in enumerate(picks[::-1] if self._by_columns else picks):
            if isinstance(chosen, slice):
                lines = lines[:, chosen] if axis else lines[chosen]
            index = None if isinstance(chosen, slice) else packed(chosen, np.int64)
            size = lines.shape[axis] if index is None else index.size
            axes += [index, *(np.full(size, vector, np.float64) for vector in vectors)]
        block = np.empty((len(axes[1]), len(axes[4])), dtype)
        compiled.dense_gather(lines, *axes, block)
        return block.T if self._by_columns else block

    def _product(self, vector: Array, index: Array | None, combines: bool) -> Array:
        lines, (count, length) = self._lines, self._lines.shape
        count = count if index is None else index.size
        if vector.ndim == 1:
            given = packed(vector)
        else:
            given = np.zeros((FEW, len(vector)))
            given[: vector.shape[1]] = vector.T
        products = np.empty((*given.shape[:-1], length if combines else count), given.dtype)

        def work(share: slice) -> None:
            if combines:
                picked = lines[:, share], index
            else:
                picked = (lines[share], None) if index is None else (lines, index[share])
            compiled.dense_product(*picked, given, products[..., share], combines)

        in_shares(work, products.shape[-1], count * length)
        return products if vector.ndim == 1 else products[: vector.shape[1]].T
