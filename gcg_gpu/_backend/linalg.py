"""Dense symmetric matrices that stay on their device. Each is in Fortran order, and only its lower triangle counts.

All work is in place, since such a matrix may take most of the memory that a solve is allowed.
"""

from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import get_lapack_funcs

from .failures import is_device_failure, is_out_of_memory
from .twins import Array

_LOWER, _AS_IT_IS, _TRANSPOSED = 0, 0, 1  # cuBLAS's own numbers


class Pick(NamedTuple):
    """The entries (matrix[rows, columns] − shift − means)·row_factors·column_factors. A float stands for a vector."""

    #: Index arrays. The host's kernels also take slices.
    rows: Any
    columns: Any
    row_factors: Any = 1.0
    column_factors: Any = 1.0
    shift: Any = 0.0
    means: Any = 0.0


def _down(value: Any) -> Any:
    return value if isinstance(value, float) else value[:, None]


class Linalg:
    """By NumPy and LAPACK."""

    def gather(self, target: Array, matrix: Array, pick: Pick) -> None:
        picked = (
            matrix.T[pick.columns[:, None], pick.rows].T
            if target.flags.f_contiguous
            else matrix[pick.rows[:, None], pick.columns]
        )
        target[...] = (
            (picked.astype(np.float64, copy=False) - pick.shift - pick.means)
            * pick.column_factors
            * _down(pick.row_factors)
        )

    def add_gram(self, square: Array, tile: Array, is_first: bool) -> None:
        """square += tileᵀtile, for a packed tile of the same dtype. The first overwrites what was there."""
        if is_first:
            np.matmul(tile.T, tile, out=square.T)
        else:
            square += (tile.T @ tile).T

    def factor(self, square: Array) -> bool:
        """Cholesky's. Returns whether the matrix was definite."""
        return get_lapack_funcs("potrf", [square])(square, lower=1, overwrite_a=1, clean=0)[1] == 0

    def solve(self, factor: Array, sides: Array) -> None:
        """For a packed vector, or for columns in Fortran order, of the factor's dtype."""
        get_lapack_funcs("potrs", [factor])(factor, sides, lower=1, overwrite_b=1)


class CudaLinalg(Linalg):
    """By cuBLAS and cuSOLVER. CuPy's own wrappers of them would copy the matrix."""

    def __init__(self, xp: Any) -> None:
        libraries = import_module("cupy_backends.cuda.libs")
        self._xp, self._cublas, self._cusolver = xp, libraries.cublas, libraries.cusolver
        self._gather = xp.ElementwiseKernel(
            "raw M matrix, int64 row, int64 column, float64 left, float64 right, float64 shift, float64 mean",
            "T target",
            "const ptrdiff_t at[] = {row, column}; target = (T)(((double)matrix[at] - shift - mean) * right * left);",
            "gather_block",
            reduce_dims=False,
        )

    def gather(self, target: Array, matrix: Array, pick: Pick) -> None:
        rows, columns, row_factors, *by_column = pick
        if target.flags.c_contiguous:
            self._gather(matrix, _down(rows), columns, _down(row_factors), *by_column, target)
        else:  # so that neighbouring threads take neighbouring entries
            self._gather(matrix, rows, _down(columns), row_factors, *map(_down, by_column), target.T)

    def add_gram(self, square: Any, tile: Any, is_first: bool) -> None:
        (rows, k), factors = tile.shape, np.array([1, not is_first], dtype=square.dtype)
        how, stride = (_TRANSPOSED, rows) if tile.flags.f_contiguous else (_AS_IT_IS, k)
        one, keep = factors.ctypes.data, factors[1:].ctypes.data
        handle, syrk = self._xp.cuda.device.get_cublas_handle(), _typed(self._cublas, "syrk", square)
        syrk(handle, _LOWER, how, k, rows, one, tile.data.ptr, stride, keep, square.data.ptr, k)

    def factor(self, square: Any) -> bool:
        xp, k = self._xp, len(square)
        matrix = xp.cuda.device.get_cusolver_handle(), _LOWER, k, square.data.ptr, k
        size = _typed(self._cusolver, "potrf_bufferSize", square)(*matrix)
        space, info = xp.empty(size, dtype=square.dtype), xp.empty(1, dtype=np.int32)
        _typed(self._cusolver, "potrf", square)(*matrix, space.data.ptr, size, info.data.ptr)
        return info.item() == 0

    def solve(self, factor: Any, sides: Any) -> None:
        xp, k = self._xp, len(factor)
        handle, info = xp.cuda.device.get_cusolver_handle(), xp.empty(1, dtype=np.int32)
        potrs = _typed(self._cusolver, "potrs", factor)
        potrs(handle, _LOWER, k, sides.size // k, factor.data.ptr, k, sides.data.ptr, k, info.data.ptr)


def _typed(library: Any, name: str, array: Array) -> Any:
    return getattr(library, ("s" if array.dtype == np.float32 else "d") + name)


def checked_linalg(xp: Any) -> CudaLinalg | None:
    """None if cuSOLVER is missing, or a small system comes out wrong. CG and the host then take all faces."""
    matrix = np.array([[2.0, 1, 0], [1, 3, 1], [0, 1, 4], [1, 0, 1]])
    expected = np.linalg.solve(matrix.T @ matrix, np.ones(3))
    try:
        linalg = CudaLinalg(xp)
        for dtype, order in ((np.float32, "F"), (np.float64, "C")):
            tile, square = xp.empty((4, 3), dtype, order), xp.empty((3, 3), dtype, "F")
            linalg.gather(tile, xp.asarray(matrix), Pick(xp.arange(4), xp.arange(3)))
            linalg.add_gram(square, tile, is_first=True)
            is_definite, found = linalg.factor(square), xp.asarray(np.ones(3, dtype))
            linalg.solve(square, found)
            if not (is_definite and np.allclose(found.get(), expected, atol=1e-5)):
                return None
    except Exception as error:
        if is_out_of_memory(error) or not (is_device_failure(error) or isinstance(error, AttributeError)):
            raise
        return None
    return linalg
