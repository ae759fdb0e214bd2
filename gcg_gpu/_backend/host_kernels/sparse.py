"""Products with a CSR or CSC matrix. Their twins are SciPy's."""

from functools import cached_property
from typing import Self

import numpy as np

from ..twins import Array, SparseMatrix
from .library import compiled, packed

#: A symmetric matrix is copied by diagonals if it has at most this many, and fills this share of them.
_MOST_DIAGONALS, _FILLED = 32, 0.7
#: With under this share of a vector's entries nonzero, it pays to add up their lines alone.
_FEW_NONZEROS, _SAMPLE = 0.4, 200


def _parts(matrix: SparseMatrix) -> tuple[Array, Array, Array]:
    return matrix.indptr, matrix.indices, matrix.data


def _is_readable(matrix: SparseMatrix) -> bool:
    is_packed = all(part.flags.c_contiguous and part.flags.aligned for part in _parts(matrix))
    return is_packed and matrix.indptr.dtype == matrix.indices.dtype == np.int32 and matrix.data.dtype.isnative


def _is_mostly_zero(vector: Array) -> bool:
    """By a sample, since a wrong guess costs only time."""
    sample = vector[:: vector.size // _SAMPLE | 1]
    return int(np.count_nonzero(sample)) < _FEW_NONZEROS * sample.size


class SparseKernels:
    """Vectors are float64 or of the matrix's own type."""

    def __init__(self, matrix: SparseMatrix) -> None:
        self._parts, self.by_columns = _parts(matrix), matrix.format == "csc"
        self._count, self._length = matrix.shape[::-1] if self.by_columns else matrix.shape

    @classmethod
    def of(cls, matrix: SparseMatrix) -> Self | None:
        """None for one with 64-bit indices."""
        return cls(matrix) if _is_readable(matrix) else None

    def matvec(self, x: Array) -> Array:
        return self._product(x, combines=self.by_columns)

    def rmatvec(self, r: Array) -> Array:
        return self._product(r, combines=not self.by_columns)

    def symmetric_product(self, x: Array) -> Array:
        if self._diagonals is None:
            return self._product(x, combines=_is_mostly_zero(x))
        product = np.empty_like(x := packed(x))
        compiled.diagonal_product(*self._diagonals, x, product)
        return product

    @cached_property
    def _diagonals(self) -> tuple[Array, Array] | None:
        """With their offsets."""
        offsets, entries = np.empty(_MOST_DIAGONALS, np.int64), self._parts[2]
        count = compiled.find_diagonals(*self._parts, offsets)
        if count <= 0 or entries.size < _FILLED * count * self._length:
            return None
        diagonals = np.zeros((count, self._length), entries.dtype)
        compiled.fill_diagonals(*self._parts, offsets[:count], diagonals)
        return diagonals, offsets[:count]

    def _product(self, vector: Array, combines: bool) -> Array:
        product = np.empty(self._length if combines else self._count, vector.dtype)
        compiled.sparse_product(*self._parts, packed(vector), product, self._length, combines)
        return product


def sparse_gram(block: SparseMatrix, new: Array | slice, weights: Array | None) -> Array | None:
    """The rows `new` of Bᵀdiag(weights)B, for a float64 B. None if it has 64-bit indices."""
    columns, rows, fresh = block.tocsc(), block.tocsr(), np.arange(block.shape[1])[new]
    if not (_is_readable(columns) and _is_readable(rows)):
        return None
    gram = np.empty((fresh.size, block.shape[1]))
    compiled.sparse_gram(*_parts(columns), *_parts(rows), weights, fresh, gram)
    return gram
