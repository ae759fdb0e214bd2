"""Wrapping a user's matrix as an operator, on the device where it is."""

from functools import partial
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from .._backend import CPU, as_native, backend_of, is_device_failure, is_sparse, on_device, to_host
from .._operators import Dense, MatrixFree, Operator, Sparse
from .._operators.distributed import Distributed
from .checks import as_array, is_dask, require_real

#: Integers on the host are converted at once up to this many bytes: wide ones; narrow ones, whose copy would be many
#: times their size. Others are converted as they are read.
_MAX_CONVERTED_BYTES, _MAX_WIDENED_BYTES = 1 << 28, 1 << 22


class _HasShape(Protocol):
    @property
    def shape(self) -> Any: ...


#: Any array; or a sparse matrix, a linear operator or a data frame, which have only their shape in common.
MatrixLike = ArrayLike | _HasShape


def _working_dtype(dtype: Any) -> type:
    return np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else np.float64


def as_operator(matrix: Any, name: str, beside: Any = None) -> Operator:
    """On the device where it is. An operator that takes both kinds of array goes where `beside` is."""
    if is_dask(matrix):
        matrix = matrix if hasattr(matrix, "chunks") else matrix.to_dask_array(lengths=True)
        if np.isnan(matrix.shape).any():
            matrix = matrix.copy().compute_chunk_sizes()
        return Distributed(_require_matrix(matrix, name), _working_dtype(matrix.dtype), partial(_stored, name=name))
    matrix = as_native(matrix, name)
    if is_sparse(matrix):
        matrix = _stored(_require_matrix(matrix, name), name)
        return Sparse(backend_of(matrix), matrix)
    if hasattr(matrix, "matvec") and hasattr(matrix, "shape"):
        _require_shape(matrix.shape, name)
        dtype = np.dtype(getattr(matrix, "dtype", None) or np.float64)
        require_real(dtype, name)
        host_only = any(kind.__module__.startswith("scipy.") for kind in type(matrix).__mro__)
        backend = backend_of(beside) if on_device(beside) and not host_only else backend_of(matrix)
        return MatrixFree(backend, matrix, _working_dtype(dtype), name)
    if hasattr(matrix, "sparse") and hasattr(matrix.sparse, "to_coo") and matrix.ndim == 2:  # a sparse data frame
        return as_operator(matrix.sparse.to_coo(), name)
    array = _require_matrix(as_array(matrix, name), name)
    backend = backend_of(array)
    most_converted = _MAX_CONVERTED_BYTES if array.itemsize >= 4 else _MAX_WIDENED_BYTES
    if backend is CPU and array.dtype.kind != "f" and 8 * array.size <= most_converted:
        array = array.astype(np.float64)
    return Dense(backend, array, _working_dtype(array.dtype))


def _stored(matrix: Any, name: str) -> Any:
    """A matrix, or a block of a Dask array, in the form that its operator needs."""
    matrix = as_native(matrix, name)
    if not is_sparse(matrix):
        return as_array(matrix, name)
    try:
        with backend_of(matrix).activate():
            return _canonical(matrix, name)
    except Exception as error:
        if not (on_device(matrix) and is_device_failure(error)):
            raise
    return _canonical(to_host(matrix), name)


def _require_shape(shape: tuple[int, ...], name: str) -> None:
    if len(shape) != 2:
        raise ValueError(f"{name} must be a matrix, with 2 dimensions, but has the shape {shape}")
    if 0 in shape:
        raise ValueError(f"{name} is empty: it has the shape {shape}")


def _require_matrix(matrix: Any, name: str) -> Any:
    require_real(matrix.dtype, name)
    _require_shape(matrix.shape, name)
    return matrix


def _canonical(matrix: Any, name: str) -> Any:
    """CSC or CSR with sorted indices and no duplicates, sharing the user's arrays only if it is so already."""
    dtype = _working_dtype(matrix.dtype)
    if matrix.format in ("csr", "csc"):
        # A new object, since SciPy and CuPy both note flags on a matrix and sort it in place.
        parts = (matrix.data.astype(dtype, copy=False), matrix.indices, matrix.indptr)
        matrix = type(matrix)(parts, shape=matrix.shape)
        minor = matrix.shape[matrix.format == "csr"]
        if matrix.nnz and not 0 <= int(matrix.indices.min()) <= int(matrix.indices.max()) < minor:
            raise ValueError(f"{name} has a sparse index outside its shape {matrix.shape}")
        if matrix.has_canonical_format:
            return matrix
        matrix = matrix.copy()
    else:
        matrix = matrix.copy()
        if matrix.format == "coo":  # convert first, or duplicate small integers would overflow in their sum
            matrix.data = matrix.data.astype(dtype, copy=False)
        matrix = matrix.tocsc().astype(dtype)
    matrix.sum_duplicates()
    return matrix
