"""The subgradient, the momentum step and the CG step. Their twins have the same names in `twins`."""

from typing import Any

import numpy as np

from .. import twins
from ..twins import Array, CGEnd, Norms, Subgradient
from .library import compiled, packed

_ENDS = list(CGEnd)


def subgradient(x: Array, *others: Array) -> Subgradient:
    """Written out, since its traced expressions take several times as long."""
    v, held = np.empty(x.size, x.dtype), np.empty(x.size, np.bool_)
    vectors = [packed(vector, x.dtype) for vector in (x, *others)]
    penalty_value, *norms = compiled.subgradient(*vectors, v, held)
    return Subgradient(v, held, Norms(*norms), penalty_value)


def momentum_step(momentum: float, length: float, *given: Any) -> tuple[Any, ...]:
    new, step = np.empty_like(given[0]), np.empty_like(given[0])
    vectors = [None if vector is None else packed(vector, new.dtype) for vector in given]
    return new, step, *compiled.momentum_step(*vectors, new, step, momentum, length)


class CG(twins.CG):
    """For a run with no box."""

    def advance(self, product: Array) -> None:
        if self._end:
            return
        dtype = self.x.dtype
        vectors = self.x, self.residual, self.direction, self._weight, packed(product, dtype), self._limit
        end, self._rz, self._length = compiled.cg_step(*vectors, self._rz, self._length, self._target, self._flat)
        self._end = _ENDS[end]
        self._steps += end != CGEnd.FLAT
