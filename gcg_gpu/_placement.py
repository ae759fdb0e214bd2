"""Wrapping a user's matrix as an operator, and choosing the device for it."""

import re
from functools import partial
from typing import Any

import numpy as np

from ._backend import CPU, Backend, DeviceError, backend_of, gpu_backend, is_sparse, on_device
from ._checks import as_array, is_dask, require_real
from ._operators import Dense, MatrixFree, OnHost, Operator, Sparse

#: Under `auto`, a smaller matrix is solved before CUDA would have started.
GPU_MIN_COST = 2e7
_VECTORS = 40  # of length m or n, alive at once


def _working_dtype(dtype: Any) -> type:
    return np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else np.float64


def as_operator(matrix: Any, name: str, beside: Any = None) -> Operator:
    """On the device where it is. An operator that takes both kinds of array goes where `beside` is."""
    if is_dask(matrix):
        from ._operators.distributed import Distributed

        matrix = matrix if hasattr(matrix, "chunks") else matrix.to_dask_array(lengths=True)
        if np.isnan(matrix.shape).any():
            matrix = matrix.copy().compute_chunk_sizes()
        return Distributed(_require_matrix(matrix, name), _working_dtype(matrix.dtype), partial(_stored, name=name))
    if is_sparse(matrix):
        return Sparse(backend_of(matrix), _canonical(_require_matrix(matrix, name), name))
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
    if array.dtype.kind != "f" and array.size * 8 <= 1 << 28:  # larger ones are converted tile by tile
        array = array.astype(np.float64)
    return Dense(backend_of(array), array, _working_dtype(array.dtype))


def _stored(block: Any, name: str) -> Any:
    """A block of a Dask array in the form that its worker keeps."""
    return _canonical(block, name) if is_sparse(block) else as_array(block, name)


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


def parse_device(device: Any) -> str:
    if not isinstance(device, str) or not re.fullmatch(r"auto|cpu|cuda(:\d+)?", device):
        raise ValueError(f"device must be 'auto', 'cpu', 'cuda' or 'cuda:N', not {device!r}")
    return device


def choose_backend(operator: Operator, device: str) -> Backend:
    if device == "cpu":
        return CPU
    if device == "auto":
        if operator.backend is not CPU or operator.cost < GPU_MIN_COST or operator.nbytes == np.inf:
            return operator.backend
        try:
            gpu = gpu_backend()
        except DeviceError:
            return CPU
        return gpu if _fits(operator, gpu) else CPU
    if device == "cuda" and operator.backend is not CPU:
        return operator.backend
    gpu = gpu_backend(int(device[5:]) if ":" in device else None)
    if gpu is not operator.backend and _vector_bytes(operator) > gpu.free_bytes():
        raise DeviceError(
            f"{gpu.name} has too little free memory: {gpu.free_bytes() / 2**20:.1f} MiB, where the vectors "
            f"alone need {_vector_bytes(operator) / 2**20:.1f} MiB. Free some, or use device='cpu'"
        )
    return gpu


def place(operator: Operator, backend: Backend) -> Operator:
    """The operator for a solve on `backend`. What does not fit or cannot move stays, and its products travel."""
    if operator.backend is backend:
        return operator
    if operator.nbytes < np.inf and (backend is CPU or _fits(operator, backend)):
        return operator.to(backend)
    return OnHost(backend, operator)


def _vector_bytes(operator: Operator) -> float:
    return 8 * _VECTORS * max(operator.shape)


def _fits(operator: Operator, gpu: Backend) -> bool:
    copies = 1.3 if operator.sparse_matrix() is None else 4  # working columns; a sparse survey's temporaries
    return copies * operator.nbytes + _vector_bytes(operator) <= gpu.free_bytes()
