"""The primitives that the layers above may use, and their CPU form."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from . import host_kernels, twins
from .linalg import Linalg
from .rates import Rates
from .twins import Array, CGSettings, Norms, SparseMatrix, Subgradient

#: Starting a generator costs as much as drawing this many numbers, so that many are kept.
_SHORT = 8192
_HOST_RATES, _HOST_LINALG = Rates(), Linalg()
#: On the host, a block may take this much.
_HOST_ROOM_BYTES = 200e6


def _gaussian(size: int, seed: int) -> Array:
    return np.random.default_rng(seed).standard_normal(size)


@cache
def _short_gaussian(seed: int) -> Array:
    return _gaussian(_SHORT, seed)


def _vector_or_float(result: Any) -> Any:
    return result if getattr(result, "ndim", 0) else float(result)


def _picked(xp: Any, index: Array, *vectors: Array) -> tuple[Array, ...]:
    return tuple(vector[index] for vector in vectors)


class Backend:
    """One device. `xp` is its array library, for plain element-wise work."""

    name = "cpu"
    #: The number of a CUDA device.
    index: int | None = None
    xp: Any = np
    sparse: Any = scipy.sparse
    #: CG steps that may be queued between two looks at its end flag.
    poll_interval = 1
    #: The most entries in one tile of a matrix that is worked through in pieces.
    tile_entries = 1 << 18
    #: The tiles' worth that a pass with few temporaries may share among them. On a CPU, larger ones leave the cache.
    spare_tiles = 0
    #: The face loop for many problems at once, if this device has a kernel of its own for that.
    face_kernel: Any = None

    @property
    def rates(self) -> Rates:
        return _HOST_RATES

    @property
    def linalg(self) -> Linalg | None:
        """None if this device cannot factor dense matrices."""
        return _HOST_LINALG

    @property
    def lacks_linalg(self) -> bool:
        """As far as is known without loading a library."""
        return False

    @property
    def has_host_kernels(self) -> bool:
        return self.xp is np and host_kernels.in_use

    def activate(self) -> AbstractContextManager[Any]:
        return nullcontext()

    def current_stream(self) -> Callable[[], AbstractContextManager[Any]]:
        """A context in which another thread queues its work as this one does now."""
        return nullcontext

    def can_hold(self, nbytes: float) -> bool:
        return True

    def workspace(self, wanted: int, matrix_bytes: float, vector_bytes: float) -> int:
        """Bytes for a temporary array in a solve of this size: `wanted`, or fewer where memory is dear."""
        return wanted

    def block_room(self, matrix_bytes: float, vector_bytes: float) -> int:
        """Bytes for a dense block that stays on the device, in a solve of this size."""
        return int(_HOST_ROOM_BYTES)

    def release_memory(self) -> None:
        """Hand unused memory back, so that what is allocated next starts from whole blocks."""

    def upload(self, array: ArrayLike, dtype: Any = None) -> Array:
        """`array` on this device; not a copy if it is here already."""
        return np.asarray(array, dtype=dtype)

    def upload_into(self, target: Array, array: np.ndarray) -> None:
        """Fill a packed array on this device."""
        target[...] = array

    def download(self, array: Array) -> np.ndarray:
        return array

    def download_all(self, *arrays: Array) -> list[np.ndarray]:
        """Several small arrays, with one wait."""
        return list(arrays)

    def floats(self, *scalars: Any) -> list[float]:
        """Fetch several scalars with one wait."""
        return [float(scalar) for scalar in scalars]

    def gaussian(self, size: int, seed: int, dtype: Any = np.float64) -> Array:
        """A seeded Gaussian vector, the same on every device. No global random state is touched."""
        return self.upload(_short_gaussian(seed)[:size].copy() if size <= _SHORT else _gaussian(size, seed), dtype)

    def largest(self, score: Array, count: int) -> Array:
        """The indices of the `count` largest scores, in no order: of each row, for a stack."""
        return np.argpartition(score, -count)[..., -count:] if count else np.empty(0, dtype=np.intp)

    def column_squares(self, tile: Array) -> Array:
        if tile.flags.f_contiguous and tile.shape[0] >= 32:
            return (tile.T[:, None, :] @ tile.T[:, :, None]).ravel()  # one BLAS dot a column
        return np.einsum("ij,ij->j", tile, tile)

    def sparse_layouts(self, matrix: SparseMatrix) -> tuple[SparseMatrix, SparseMatrix]:
        """The matrix and its transpose, each in a layout that multiplies well."""
        return matrix, matrix.T

    def sparse_gram(self, block: SparseMatrix, new: Any, root_weights: Array | None, tile_entries: int) -> Array:
        """B[:, new]ᵀB as a dense array, for B the sparse `block` with its rows scaled."""
        weights = None if root_weights is None else root_weights * root_weights
        if self.has_host_kernels and (gram := host_kernels.sparse_gram(block, new, weights)) is not None:
            return gram
        if root_weights is not None:
            block = (scipy.sparse.diags(root_weights, format="csr") @ block).tocsc()
        return (block[:, new].T @ block.tocsr()).toarray()

    def add_grams(self, grams: Array, slab: Array) -> None:
        """Each of a stack of blocks gains the Gram matrix of its own run of the slab's columns."""
        runs = slab.T.reshape(*grams.shape[:2], -1)
        grams += runs @ runs.transpose(0, 2, 1)

    def sparse_grams(self, transposed: SparseMatrix, sets: Array, weights: Array) -> Array | None:
        """The weighted Gram matrix of each row of `sets`, if this device has a kernel for that."""
        return None

    def apply(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """`function(xp, *arguments)`, with floats for the reductions among its results. It is one kernel.

        `tracing` says what the function may do. It must be defined once, not made anew for each call.
        """
        if self.has_host_kernels and (results := host_kernels.apply(function, arguments)) is not None:
            return results
        results = function(self.xp, *arguments)
        return tuple(map(_vector_or_float, results)) if type(results) is tuple else _vector_or_float(results)

    def apply_to_rows(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """`apply` for each row of some stacks, still as one kernel. Its results are stacks, and columns of numbers.

        Arguments broadcast as in NumPy: a vector serves all rows, and a column has a number for each. Every result
        must depend on a stack. With no stack this is `apply`.
        """
        if self.has_host_kernels and (results := host_kernels.apply(function, arguments, True)) is not None:
            return results
        if any(getattr(argument, "ndim", 0) == 2 for argument in arguments):
            return function(self.xp, *arguments)
        return self.apply(function, *arguments)

    def pick(self, index: Array, *vectors: Array) -> tuple[Array, ...]:
        """These entries of each vector."""
        return _picked(np, index, *vectors) if self.xp is np else self.apply(_picked, index, *vectors)

    def subgradient(self, x: Array, g: Array, tau: Array, lower: Array, upper: Array, scale: Array) -> Subgradient:
        if self.has_host_kernels:
            return host_kernels.subgradient(x, g, tau, lower, upper, scale)
        v, held, penalty_value, *norms = self.apply(twins.subgradient, x, g, tau, lower, upper, scale)
        return Subgradient(v, held, Norms(*norms), penalty_value)

    def momentum_step(self, momentum: float, length: float, *vectors: Array | None) -> tuple[Any, ...]:
        if self.has_host_kernels:
            return host_kernels.momentum_step(momentum, length, *vectors)
        return self.apply(twins.momentum_step, momentum, length, *vectors)

    def step_to_boundary(self, x: Array, d: Array, lower: Array, upper: Array) -> float:
        return self.apply(twins.step_to_boundary, x, d, lower, upper)

    def trial_point(self, x: Array, d: Array, step: float, lower: Array, upper: Array, snap: bool = True) -> Array:
        return self.apply(twins.trial_point, x, d, step, lower, upper, snap)

    def start_cg(self, x: Array, residual: Array, settings: CGSettings) -> Any:
        """See `twins.CG` for the object that comes back."""
        is_compiled = self.has_host_kernels and settings.intervals is None
        return (host_kernels.CG if is_compiled else twins.CG)(self.xp, x, residual, settings)


CPU = Backend()
