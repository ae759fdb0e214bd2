"""The subgradient and the CG step in C, for a CPU. Their twins take over where the install could not compile them."""

import os

import numpy as np

from .. import twins
from ..twins import Array, CGEnd, Norms, Subgradient

try:
    from . import _compiled
except ImportError:
    _compiled = None  # type: ignore[assignment]

in_use = _compiled is not None and os.environ.get("GCG_GPU_FACE_LOOP") != "numpy"
_ENDS = list(CGEnd)


def subgradient(x: Array, g: Array, tau: Array, *others: Array) -> Subgradient:
    v, held = np.empty(x.size, dtype=x.dtype), np.empty(x.size, dtype=np.bool_)
    packed = [np.ascontiguousarray(vector, x.dtype) for vector in (x, g, tau, *others)]
    return Subgradient(v, held, Norms(*_compiled.subgradient(*packed, v, held)), float(tau @ np.abs(x)))


class CG(twins.CG):
    """For a run with no box."""

    def advance(self, product: Array) -> None:
        if self._end:
            return
        dtype = self.x.dtype
        vectors = self.x, self.residual, self.direction, self._weight, np.ascontiguousarray(product, dtype), self._limit
        end, self._rz, self._length = _compiled.cg_step(*vectors, self._rz, self._length, self._target, self._flat)
        self._end = _ENDS[end]
        self._steps += end != CGEnd.FLAT
