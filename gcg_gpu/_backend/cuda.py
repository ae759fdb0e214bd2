"""The primitives on one CUDA device, through CuPy."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from importlib import import_module
from typing import Any

import numpy as np

from .band import SparseFactor, band_cost
from .base import Array, Backend, Norms
from .fused import Fused, checked_kernels


class CudaBackend(Backend):
    poll_interval = 8
    tile_entries = 1 << 24

    def __init__(self, cupy: Any, index: int) -> None:
        self.name = f"cuda:{index}"
        self.xp = cupy
        self.sparse = import_module("cupyx.scipy.sparse")
        self._index = index
        self._kernels: dict[np.dtype, Fused | None] = {}

    def probe(self) -> None:
        """Touch NVRTC, cuBLAS and cuSPARSE: a device can be there while one of them is not."""
        with self.activate():
            ones = self.xp.ones(2) * 2
            dense = self.xp.ones((2, 2)) @ ones
            sparse = self.sparse.csr_matrix(self.xp.ones((2, 2))) @ ones
            if self.floats(dense.sum(), sparse.sum()) != [8, 8]:
                raise RuntimeError("a test product came out wrong")

    def describe(self) -> str:
        model = self.xp.cuda.runtime.getDeviceProperties(self._index)["name"].decode()
        return f"{model}, {self.free_bytes() / 2**30:.1f} GiB free"

    def activate(self) -> AbstractContextManager[Any]:
        return self.xp.cuda.Device(self._index)

    def free_bytes(self) -> float:
        with self.activate():
            pool = self.xp.get_default_memory_pool()
            free = self.xp.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
            return min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free

    def upload(self, array: Array, dtype: Any = None) -> Array:
        return self.xp.asarray(array, dtype=dtype)

    def download(self, array: Array) -> np.ndarray:
        return self.xp.asnumpy(array)

    def floats(self, *scalars: Array) -> list[float]:
        return self.download(self.xp.stack([scalar.astype(np.float64) for scalar in scalars])).tolist()

    def column_squares(self, tile: Array) -> Array:
        return (tile * tile).sum(axis=0)

    def sparse_layouts(self, matrix: Array) -> tuple[Array, Array]:
        # cuSPARSE multiplies by rows about three times faster than by columns, so keep both if they fit.
        if self.free_bytes() < 8 * matrix.data.nbytes:
            return matrix, matrix.T
        return matrix.tocsr(), matrix.T.tocsr()

    def sparse_factor(self, matrix: Array) -> SparseFactor:
        return _DeviceFactor(self, matrix)

    def fused(self, dtype: np.dtype) -> Fused | None:
        if dtype not in self._kernels:
            self._kernels[dtype] = checked_kernels(self.xp, dtype)
        return self._kernels[dtype]

    def _primitives(self, x: Array) -> Any:
        return self.fused(x.dtype) or super()

    def subgradient(
        self, x: Array, g: Array, tau: Array, lower: Array, upper: Array, scale: Array
    ) -> tuple[Array, Array, Norms]:
        return self._primitives(x).subgradient(x, g, tau, lower, upper, scale)

    def step_to_boundary(self, x: Array, d: Array, lower: Array, upper: Array) -> float:
        return self._primitives(x).step_to_boundary(x, d, lower, upper)

    def trial_point(self, x: Array, d: Array, step: float, lower: Array, upper: Array, snap: bool = True) -> Array:
        return self._primitives(x).trial_point(x, d, step, lower, upper, snap)

    def start_cg(self, *arguments: Any) -> Any:
        return self._primitives(arguments[0]).start_cg(*arguments)


class _DeviceFactor:
    """CuPy has no sparse Cholesky. Its sparse QR solves on the device, and factors anew each time."""

    def __init__(self, backend: Backend, matrix: Array) -> None:
        self._backend, self._matrix = backend, matrix.tocsr().astype(np.float64)
        entries = self._matrix.tocoo()
        width = int(backend.xp.abs(entries.row - entries.col).max()) if entries.nnz else 0
        self.cost = 4 * band_cost(matrix.shape[0], width)
        try:
            self._spsolve = import_module("cupyx.scipy.sparse.linalg").spsolve
            self._spsolve(backend.sparse.csr_matrix(backend.xp.ones((1, 1))), backend.xp.ones(1))
        except (ImportError, RuntimeError):  # no cuSOLVER: CG goes on alone
            self.cost = np.inf

    def reorder(self) -> None:
        """cuSOLVER reorders by itself."""

    def factor(self, free: Array, diagonal: Array) -> Callable[[Array], Array] | None:
        xp, sparse = self._backend.xp, self._backend.sparse
        keep = sparse.diags(free.astype(np.float64), format="csr")
        extra = sparse.diags(xp.where(free, diagonal, 1).astype(np.float64), format="csr")
        system = keep @ self._matrix @ keep + extra
        return lambda rhs: (self._spsolve(system, (rhs * free).astype(np.float64)) * free).astype(rhs.dtype)
