"""The face loop: an active-set solve of a small dense block, on the host. It is C where that was compiled."""

import os
from enum import IntEnum
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from ..twins import Array
from . import twin

try:
    compiled: Any = import_module("._compiled", __package__)
except ImportError:
    compiled = None

IS_COMPILED = compiled is not None and os.environ.get("GCG_GPU_FACE_LOOP") != "numpy"
#: The module that has `face_loop` and `each_problem`.
in_use = compiled if IS_COMPILED else twin

#: Entries that one call may touch before it returns, so that a clock can be read: some tens of milliseconds.
WORK_A_CALL = 5e7
_ROWS_MOVED_AT_ONCE = 128
#: A factor grows by this many more rows than it needs, or it would be moved in every round.
_SPARE_ROWS = 32


class LoopEnd(IntEnum):
    SOLVED = twin.SOLVED
    UNFINISHED = twin.UNFINISHED
    INDEFINITE = twin.INDEFINITE
    #: The face would outgrow the factor's room.
    FULL = twin.FULL


class BlockVectors(NamedTuple):
    """Rows of one packed float64 array, which the loop takes whole. It changes x and the gradient in place."""

    packed: Array
    x: Array
    gradient: Array
    tau: Array
    lower: Array
    upper: Array
    scale: Array

    @classmethod
    def of(cls, packed: Array) -> "BlockVectors":
        return cls(packed, *packed)


class FaceFactor:
    """The Cholesky factor of a face of a block, plus shift·scale² on its diagonal. It is kept from call to call."""

    def __init__(self, shift: float) -> None:
        self.shift = shift
        self._factor, self._face = np.empty((0, 0)), np.empty(0, dtype=np.int64)
        self._size = 0

    @property
    def face(self) -> Array:
        """Its rows of the block."""
        return self._face[: self._size]

    @property
    def capacity(self) -> int:
        return len(self._face)

    @property
    def pivots(self) -> Array:
        return self._factor.diagonal()[: self._size]

    def clear(self) -> None:
        self._size = 0

    def reserve(self, vectors: BlockVectors, rank: int) -> bool:
        """Make room for the largest face that the loop may reach. Returns whether that took more."""
        x, capacity = vectors.x, len(vectors.x)
        if capacity > max(len(self._face), largest_face(rank)):  # a start may have more free coordinates than that
            free = (x > vectors.lower) & (x < vectors.upper) & ((x != 0) | (vectors.tau == 0))
            capacity = min(capacity, largest_face(max(rank, int(np.count_nonzero(free)))))
        if must_grow := capacity > len(self._face):
            capacity = (capacity + _SPARE_ROWS) | 1  # an odd stride keeps the factor's columns from sharing cache sets
            grow_square(self._factor, self._size, capacity)
            self._face = np.concatenate([self._face, np.zeros(capacity - len(self._face), dtype=np.int64)])
        return must_grow

    def minimise(
        self, block: Array, vectors: BlockVectors, *, floor: float, slack: float, rank: int, max_rounds: int
    ) -> tuple[int, int]:
        """The `LoopEnd` of one call of the loop, and its rounds. `twin.face_loop` explains the arguments."""
        state = block, self._factor, self._face, self._size, vectors.packed
        end, self._size, rounds = in_use.face_loop(*state, self.shift, floor, slack, rank, max_rounds, WORK_A_CALL)
        return end, rounds


def largest_face(rank: int) -> int:
    """That the loop reaches from a smaller one."""
    return rank + twin.BEYOND_RANK + 1


def grow_square(square: Array, used: int, size: int) -> None:
    """Enlarge in place, keeping the used corner: a second copy would double the peak memory."""
    stride = len(square)
    square.resize((size, size), refcheck=False)
    old = square.ravel()[: stride * stride].reshape(stride, stride)
    for stop in range(used, 0, -_ROWS_MOVED_AT_ONCE):  # from the back, since rows move towards it
        rows = slice(max(stop - _ROWS_MOVED_AT_ONCE, 0), stop)
        square[rows, :used] = old[rows, :used]
