"""Passes over a dense matrix that convert each entry as they read it. Their twins are the tiles of `Dense`."""

from typing import Self

import numpy as np

from ..twins import Array
from .library import compiled

_STORED = frozenset(map(np.dtype, (np.float64, np.float32, np.int8, np.uint8, np.bool_)))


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

    def _product(self, vector: Array, index: Array | None, combines: bool) -> Array:
        count, length = self._lines.shape
        product = np.empty(length if combines else count if index is None else index.size, vector.dtype)
        compiled.dense_product(self._lines, index, np.ascontiguousarray(vector), product, combines)
        return product
