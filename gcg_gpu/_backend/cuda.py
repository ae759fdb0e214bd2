"""The primitives on one CUDA device, through CuPy."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cached_property
from importlib import import_module
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .base import Backend
from .face_loop.on_cuda import FaceKernel, checked_face_kernel
from .fused import Fused
from .gram_stacks import GramStacks
from .kernel_check import checked_kernels
from .linalg import Linalg, checked_linalg
from .rates import Rates, Speeds
from .speeds import measured_speeds
from .twins import Array, CGSettings, SparseMatrix

#: CuPy stages an upload in pinned memory, which it rounds up to a power of two and keeps. Larger ones bypass it.
_MAX_STAGED_BYTES = 1 << 22
#: Temporaries of one size that may be alive at once, with a margin for a fragmented pool.
_WORKSPACE_COPIES = 8
#: Each takes this share of the matrix at most, which keeps the peak under 1.3 times a matrix of 100 MB.
_WORKSPACE_SHARE = 1 / 40
#: A small matrix gets this much all the same, if it is free, and any matrix the second.
_AMPLE_WORKSPACE_BYTES, _MIN_WORKSPACE_BYTES = 1 << 21, 1 << 14
#: A block may take this share of a matrix that has that bound on its peak, and these bytes beside a smaller one.
_BLOCK_SHARE, _BOUNDED_BYTES, _SMALL_MATRIX_ROOM = 0.18, 100e6, 64e6


class CudaBackend(Backend):
    index: int
    poll_interval = 8
    tile_entries, spare_tiles = 1 << 24, 6

    def __init__(self, cupy: Any, index: int) -> None:
        self.name, self.index, self.xp = f"cuda:{index}", index, cupy

    @cached_property
    def sparse(self) -> Any:
        return import_module("cupyx.scipy.sparse")

    @cached_property
    def speeds(self) -> Speeds | None:
        """None if they could not be measured."""
        with self.activate():
            return measured_speeds(self.xp)

    @cached_property
    def rates(self) -> Rates:
        return Rates.of_gpu(self.speeds or Speeds())

    @cached_property
    def linalg(self) -> Linalg | None:
        return checked_linalg(self.xp)

    @property
    def lacks_linalg(self) -> bool:
        return "linalg" in vars(self) and self.linalg is None

    def probe(self) -> None:
        """Touch NVRTC, cuBLAS and cuSPARSE: a device can be there while one of them is not."""
        with self.activate():
            ones = self.xp.ones(2) * 2
            dense = self.xp.ones((2, 2)) @ ones
            sparse = self.sparse.csr_matrix(self.xp.ones((2, 2))) @ ones
            if self.floats(dense.sum(), sparse.sum()) != [8, 8]:
                raise RuntimeError("a test product came out wrong")

    def describe(self) -> str:
        model = self.xp.cuda.runtime.getDeviceProperties(self.index)["name"].decode()
        return f"{model}, {self.free_bytes() / 2**30:.1f} GiB free"

    def activate(self) -> AbstractContextManager[Any]:
        return self.xp.cuda.Device(self.index)

    def current_stream(self) -> Callable[[], AbstractContextManager[Any]]:
        with self.activate():
            stream = self.xp.cuda.get_current_stream()

        @contextmanager
        def using() -> Iterator[None]:
            # Each device has a current stream of its own, so this one must be current to enter and to leave.
            with self.activate(), ExitStack() as stack:
                if self.xp.cuda.get_current_stream().ptr != stream.ptr:
                    stack.enter_context(stream)
                yield

        return using

    def free_bytes(self) -> float:
        with self.activate():
            pool = self.xp.get_default_memory_pool()
            free = self.xp.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
            return min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free

    def can_hold(self, nbytes: float) -> bool:
        if self.free_bytes() >= nbytes:
            return True
        with self.activate():
            if self.xp.get_default_memory_pool().total_bytes():
                return False
            try:  # Another allocator may be at work, such as RMM, whose spare memory looks used to the driver.
                self.xp.empty(int(nbytes), dtype=np.uint8)
            except MemoryError:
                return False
        return True

    def workspace(self, wanted: int, matrix_bytes: float, vector_bytes: float) -> int:
        wanted = int(min(wanted, max(_WORKSPACE_SHARE * matrix_bytes, _AMPLE_WORKSPACE_BYTES)))
        while wanted > _MIN_WORKSPACE_BYTES and not self.can_hold(vector_bytes + _WORKSPACE_COPIES * wanted):
            wanted //= 2
        return wanted

    def block_room(self, matrix_bytes: float, vector_bytes: float) -> int:
        room = int(_BLOCK_SHARE * matrix_bytes if matrix_bytes >= _BOUNDED_BYTES else _SMALL_MATRIX_ROOM)
        while room > _MIN_WORKSPACE_BYTES and not self.can_hold(vector_bytes + 1.5 * room):
            room //= 2
        return room

    def release_memory(self) -> None:
        with self.activate():
            self.xp.get_default_memory_pool().free_all_blocks()

    def upload(self, array: ArrayLike, dtype: Any = None) -> Array:
        if isinstance(array, self.xp.ndarray):
            return self.xp.asarray(array, dtype=dtype)
        array = np.asarray(array, dtype=dtype)
        if array.nbytes <= _MAX_STAGED_BYTES:
            return self.xp.asarray(array)
        target = self.xp.empty(array.shape, dtype=array.dtype, order="F" if array.flags.f_contiguous else "C")
        self.upload_into(target, array)
        return target

    def upload_into(self, target: Any, array: np.ndarray) -> None:
        target.set(array, stream=self.xp.cuda.get_current_stream())

    def download(self, array: Array) -> np.ndarray:
        return self.xp.asnumpy(array, order="A")  # in another order, it would first be copied on the device

    def download_all(self, *arrays: Any) -> list[np.ndarray]:
        if sum(array.nbytes for array in arrays) > _MAX_STAGED_BYTES:
            return [self.download(array) for array in arrays]
        pinned = import_module("cupyx").empty_pinned
        copies = [array.get(out=pinned(array.shape, array.dtype), blocking=False) for array in arrays]
        self.xp.cuda.get_current_stream().synchronize()
        return copies

    def floats(self, *scalars: Any) -> list[float]:
        return [float(scalar) for scalar in self.download_all(*scalars)]

    def largest(self, score: Array, count: int) -> Array:
        return self.xp.argsort(score)[..., score.shape[-1] - count :]  # CuPy's argpartition takes 13 launches, 4 waits

    def column_squares(self, tile: Array) -> Array:
        return (tile * tile).sum(axis=0)

    def sparse_layouts(self, matrix: SparseMatrix) -> tuple[SparseMatrix, SparseMatrix]:
        # cuSPARSE multiplies by rows about three times faster than by columns, so keep both if they fit.
        if not self.can_hold(8 * matrix.data.nbytes):
            return matrix, matrix.T
        return matrix.tocsr(), matrix.T.tocsr()

    def sparse_gram(self, block: SparseMatrix, new: Any, root_weights: Array | None, tile_entries: int) -> Array:
        """Against dense tiles of columns: cuSPARSE may refuse a large product of two sparse matrices, or give zeros."""
        block = block.tocsc()
        transposed, fresh = block.T, block[:, new]
        gram = self.xp.empty((fresh.shape[1], block.shape[1]))
        step = max(1, tile_entries // block.shape[0])
        for start in range(0, len(gram), step):
            tile = fresh[:, start : start + step].toarray(order="F")
            if root_weights is not None:
                tile *= (root_weights * root_weights)[:, None]
            gram[start : start + step] = (transposed @ tile).T
        return gram

    @cached_property
    def _gram_stacks(self) -> GramStacks:
        return GramStacks(self.xp)

    def add_grams(self, grams: Array, slab: Array) -> None:
        self._gram_stacks.add(grams, slab)

    def sparse_grams(self, transposed: SparseMatrix, sets: Array, weights: Array) -> Array:
        return self._gram_stacks.of_sparse(transposed.tocsr(), sets, weights)

    @cached_property
    def face_kernel(self) -> FaceKernel | None:
        """None if it has failed its check. The host then does that work."""
        return checked_face_kernel(self.xp)

    @cached_property
    def kernels(self) -> Fused | None:
        """None if they have failed their check. CuPy's own kernels then do the same work, one operation at a time."""
        return checked_kernels(self.xp)

    def apply(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return (self.kernels.apply if self.kernels else super().apply)(function, *arguments)

    def apply_to_rows(self, function: Callable[..., Any], *arguments: Any) -> Any:
        results = self.kernels.apply_to_rows(function, *arguments) if self.kernels else None
        return super().apply_to_rows(function, *arguments) if results is None else results

    def start_cg(self, x: Array, residual: Array, settings: CGSettings) -> Any:
        return (self.kernels.start_cg if self.kernels else super().start_cg)(x, residual, settings)
