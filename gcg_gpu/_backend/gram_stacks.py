"""Many small Gram blocks in one launch, each for its own set of columns. `Backend` and `Operator` have the twins."""

from typing import Any

from .twins import Array, SparseMatrix

#: Neighbouring threads read neighbouring entries of one row.
_DENSE = """
const ptrdiff_t block = i / (k * k), left = block * k + i / k % k, right = block * k + i % k;
double sum = 0;
for (ptrdiff_t row = 0; row < rows; row++) sum += slab[row * width + left] * slab[row * width + right];
entry += sum;
"""
#: The two columns' sorted rows are merged.
_SPARSE = """
ptrdiff_t a = pointers[left], b = pointers[right];
const ptrdiff_t a_end = pointers[left + 1], b_end = pointers[right + 1];
double sum = 0;
while (a < a_end && b < b_end) {
    const I a_row = rows[a], b_row = rows[b];
    if (a_row == b_row) sum += values[a] * values[b] * weights[a_row];
    a += a_row <= b_row, b += b_row <= a_row;
}
entry = sum;
"""


class GramStacks:
    def __init__(self, xp: Any) -> None:
        self._xp = xp
        self._dense = xp.ElementwiseKernel(
            "raw float64 slab, int64 rows, int64 width, int64 k", "float64 entry", _DENSE, "add_grams"
        )
        self._sparse = xp.ElementwiseKernel(
            "raw I pointers, raw I rows, raw float64 values, raw float64 weights, int64 left, int64 right",
            "float64 entry",
            _SPARSE,
            "sparse_grams",
        )

    def add(self, grams: Array, slab: Array) -> None:
        self._dense(self._xp.ascontiguousarray(slab), *slab.shape, grams.shape[1], grams)

    def of_sparse(self, transposed: SparseMatrix, sets: Array, weights: Array) -> Array:
        """`transposed` is in CSR form."""
        parts = transposed.indptr, transposed.indices, transposed.data
        return self._sparse(*parts, weights, sets[:, :, None], sets[:, None, :])
