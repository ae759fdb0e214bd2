"""Memory for the dense blocks that face solvers keep on the device, beside one matrix."""

import math
import threading
import weakref
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from .base import Backend
from .twins import Array

#: A block below this share of the room is allocated as any other array is.
_SMALL_SHARE = 1 / 32
#: A piece takes this share of the room, or this many of the back end's tiles if that is less.
_TILE_SHARE, _TILES_A_PIECE = 1 / 8, 8


class Room:
    """On a GPU, one buffer serves block after block: its pool would keep a new one for each size of a growing face."""

    def __init__(self, backend: Backend, matrix_bytes: float, vector_bytes: float) -> None:
        self._backend, self._sizes = backend, (matrix_bytes, vector_bytes)
        self._buffer: Array | None = None
        self._borrower: Callable[[], Any] = lambda: None
        self._lock = threading.Lock()

    @cached_property
    def largest(self) -> int:
        """The order of the largest float64 block that fits."""
        return math.isqrt(self._backend.block_room(*self._sizes) // 8)

    def tile(self, square: Array) -> Array:
        """Flat space of the square's dtype, for the piece of the matrix that is added to it at a time."""
        backend, buffer, k = self._backend, self._buffer, len(square)
        count = max(int(min(_TILE_SHARE * self.largest**2, _TILES_A_PIECE * backend.tile_entries)), k)
        if buffer is not None and square.base is buffer and buffer.size - k * k > count:
            return buffer[k * k :].view(square.dtype)
        return backend.xp.empty(count).view(square.dtype)

    def squares(self, borrower: object, k: int, dtype: Any) -> list[Array]:
        """One float64 matrix of order k, or two float32 ones, in Fortran order. They last as long as `borrower`."""
        flat = self._entries(borrower, k * k).view(dtype)
        return [square.T for square in flat.reshape(-1, k, k)]

    def vacate(self) -> None:
        """Give the buffer back, for the tiles of a block that goes to the host."""
        with self._lock:
            if self._buffer is not None and self._borrower() is None:
                self._buffer = None
                self._backend.release_memory()

    def _entries(self, borrower: object, count: int) -> Array:
        backend, whole = self._backend, self.largest**2
        with self._lock:
            if backend.xp is np or count < _SMALL_SHARE * whole or self._borrower() is not None:
                return backend.xp.empty(count)
            if self._buffer is None:
                backend.release_memory()  # the tiles of earlier rounds
                self._buffer = backend.xp.empty(whole)
            self._borrower = weakref.ref(borrower)
            return self._buffer[:count]
