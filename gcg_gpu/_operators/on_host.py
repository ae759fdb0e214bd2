"""A matrix that stays in host memory while the solve runs on a GPU.

Full products run on the host, and cost a vector each way. Column subsets that fit move to the device.
The same wrapper lets a solve on one device use an operator that lives on a GPU of its own.
"""

import copy
from typing import Any, Self

import numpy as np

from .._backend import Array, Backend, BandFactor, to_backend
from .base import Centring, Operator, Rows, map_arrays
from .survey import Survey

#: A subset moves if the device has room for this many of it, since the last one is still there.
_SUBSET_COPIES = 2


class OnHost(Operator):
    def __init__(self, backend: Backend, host: Operator, moves_subsets: bool = True) -> None:
        super().__init__(backend, host.shape, host.dtype, host.cost)
        self._host, self._moves_subsets = host, moves_subsets
        self.tally = host.tally
        self._take_after(host)

    @property
    def eps(self) -> float:
        return self._host.eps

    @property
    def row_length(self) -> float:
        return self._host.row_length

    def _there(self, method: str, *arguments: Any) -> Any:
        """Call a method of the matrix where it lives."""
        backend = self._host.backend
        with backend.activate():
            moved = (map_arrays(argument, lambda array: to_backend(array, backend)) for argument in arguments)
            return getattr(self._host, method)(*moved)

    def _here(self, answer: Any) -> Any:
        return map_arrays(answer, lambda array: to_backend(array, self.backend))

    def _around(self, host: Operator) -> "OnHost":
        return OnHost(self.backend, host, self._moves_subsets)

    def matvec(self, x: Array) -> Array:
        return self._here(self._there("matvec", x))

    def rmatvec(self, r: Array) -> Array:
        return self._here(self._there("rmatvec", r))

    def in_float64(self) -> Self:
        twin = copy.copy(super().in_float64())
        twin._host = self._there("in_float64")
        return twin

    def row(self, index: int) -> Array:
        return self._here(self._there("row", index))

    def survey(self, target: Array, weights: Array | None, reference: Array | None) -> Survey:
        return self._here(self._there("survey", target, weights, reference))

    def diagonal(self, offset: int = 0) -> Array | None:
        return self._here(self._there("diagonal", offset))

    def recentred(self, means: Array, weights: Array | None) -> tuple[Operator, Array]:
        host, left = self._there("recentred", means, weights)
        return self._around(host), self._here(left)

    def _moved(self, part: Operator) -> Operator:
        needed = _SUBSET_COPIES * part.nbytes + self.vector_bytes
        if self._moves_subsets and part.movable and self.backend.can_hold(needed):
            return part.to(self.backend)
        return self._around(part)

    def columns(self, index: Array) -> Operator:
        return self._moved(self._there("columns", index))

    def principal(self, index: Array) -> Operator:
        return self._moved(self._there("principal", index))

    def dense(self) -> Array:
        return self._there("dense")

    def entries(self, rows: Array, columns: Array) -> np.ndarray:
        return self._there("entries", rows, columns)

    def gram(self, index: Array | None, new: Rows, centring: Centring, in_float32: bool = False) -> np.ndarray:
        return self._there("gram", index, new, centring, in_float32)

    def gram_cost(self, k: int) -> float:
        return self._host.gram_cost(k)

    def band_factor(self) -> BandFactor | None:
        return self._there("band_factor")
