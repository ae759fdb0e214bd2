"""A matrix that stays in host memory while the solve runs on a GPU.

Full products run on the host, and cost a vector each way. Column subsets that fit move to the device.
The same wrapper lets a solve on the CPU use an operator that lives on a GPU.
"""

import copy
from typing import Any, Self

from .._backend import Array, Backend
from .base import Centring, Operator, Survey


class OnHost(Operator):
    def __init__(self, backend: Backend, host: Operator) -> None:
        super().__init__(backend, host.shape, host.dtype, host.cost)
        self._host = host
        self.tally = host.tally
        self._take_after(host)

    @property
    def eps(self) -> float:
        return self._host.eps

    def _down(self, vector: Any) -> Any:
        if vector is None or isinstance(vector, slice):
            return vector
        return self._host.backend.upload(self.backend.download(vector))

    def _up(self, array: Array | None) -> Array:
        return None if array is None else self.backend.upload(self._host.backend.download(array))

    def matvec(self, x: Array) -> Array:
        return self._up(self._host.matvec(self._down(x)))

    def rmatvec(self, r: Array) -> Array:
        return self._up(self._host.rmatvec(self._down(r)))

    def precise(self) -> Self:
        twin = copy.copy(super().precise())
        twin._host = self._host.precise()
        return twin

    def row(self, index: int) -> Array:
        return self._up(self._host.row(index))

    def survey(self, target: Array, weights: Array | None, reference: Array | None) -> Survey:
        return Survey(*map(self._up, self._host.survey(*map(self._down, (target, weights, reference)))))

    def diagonal(self, offset: int = 0) -> Array | None:
        return self._up(self._host.diagonal(offset))

    def recentred(self, means: Array) -> tuple[Operator, Array]:
        host, left = self._host.recentred(self._down(means))
        return OnHost(self.backend, host), self._up(left)

    def _moved(self, part: Operator) -> Operator:
        if 3 * part.nbytes >= self.backend.free_bytes():
            return OnHost(self.backend, part)
        return part.to(self.backend)

    def columns(self, index: Array) -> Operator:
        return self._moved(self._host.columns(self._down(index)))

    def principal(self, index: Array) -> Operator:
        return self._moved(self._host.principal(self._down(index)))

    def entries(self, rows: Array, columns: Array) -> Array:
        return self._up(self._host.entries(self._down(rows), self._down(columns)))

    def gram(self, index: Array | None, new: Any, centring: Centring, rough: bool = False) -> Array:
        return self._up(self._host.gram(self._down(index), self._down(new), centring.map(self._down), rough))

    def gram_cost(self, k: int) -> float:
        return self._host.gram_cost(k)
