"""Small faces: the working set's Hessian block and the face's factor, both kept on the host."""

import os

import numpy as np
from scipy.linalg import eigh

from ..._backend import Array
from ..._problem import Part, Penalty, Run
from ..._problem.newton import SHIFT
from . import face_loop_numpy
from .face_loop_numpy import INDEFINITE, SOLVED

try:
    from ._face_loop_c import face_loop as _compiled
except ImportError:
    _compiled = None  # type: ignore[assignment]

COMPILED = _compiled is not None and os.environ.get("GCG_GPU_FACE_LOOP") != "numpy"
face_loop = _compiled if COMPILED else face_loop_numpy.face_loop

_BUDGET = 5e7  # work between two looks at the clock: some tens of milliseconds
_MAX_SHIFT = 1e-3


def _grown(square: np.ndarray, used: int, size: int) -> np.ndarray:
    grown = np.empty((size, size))
    grown[:used, :used] = square[:used, :used]
    return grown


class BlockSolver:
    """Minimises gᵀs + ½sᵀGs + penalty over the step s, for the fresh gradient g.

    Since g is fresh each time, rounding in G slows the outer loop but does not bias its answer.
    """

    def __init__(self) -> None:
        self.columns = np.empty(0, dtype=np.int64)  # the coordinate behind each row of the block
        self._gram, self._factor = np.empty((0, 0)), np.empty((0, 0))
        self._face, self._size = np.empty(0, dtype=np.int64), 0
        self._shift = SHIFT

    def solve(
        self,
        run: Run,
        part: Part,
        columns: np.ndarray,
        penalty: Penalty,
        x: Array,
        gradient: Array,
        floor: float,
        slack: float,
    ) -> Array:
        backend, k, rank = part.backend, part.size, part.smooth.rank
        self._update_block(part, columns)
        stacked = backend.xp.stack([x, gradient, penalty.tau, penalty.lower, penalty.upper, part.scale])
        vectors = backend.download(stacked).astype(np.float64, copy=False)
        self._reserve_factor(
            min(k, max(rank + 11, np.count_nonzero(vectors[0] != 0) + 11, self._size)), vectors
        )
        rounds_left = 50 + 5 * k
        while rounds_left > 0:
            status, self._size, rounds = face_loop(
                self._gram,
                self._factor,
                self._face,
                self._size,
                vectors,
                self._shift,
                floor,
                slack,
                rank,
                rounds_left,
                _BUDGET,
            )
            rounds_left -= rounds
            if status == INDEFINITE and not self._recover(run, part, vectors[5]):
                break
            if status == SOLVED or run.expired():
                break
        return backend.upload(vectors[0], x.dtype)

    def _update_block(self, part: Part, columns: np.ndarray) -> None:
        """Compute only the rows whose coordinate is new."""
        k, known = len(columns), min(len(self.columns), len(columns))
        changed = np.flatnonzero(self.columns[:known] != columns[:known])
        if k < len(self.columns) or (len(changed) and np.isin(self._face[: self._size], changed).any()):
            self._size = 0
        if len(changed) or known < k:
            new = np.concatenate([changed, np.arange(known, k)]) if len(changed) else slice(known, None)
            rows = part.block(new)
            if len(rows) == k:
                self._gram = np.ascontiguousarray(rows)
            else:
                if k > len(self._gram):
                    self._gram = _grown(self._gram, known, min(k + k // 16, part.smooth.n))
                self._gram[:k, :k][new] = rows
                self._gram[:k, :k][:, new] = rows.T
        self.columns = columns

    def _reserve_factor(self, capacity: int, vectors: np.ndarray) -> None:
        x, _, tau, lower, upper, _ = vectors
        if capacity < len(x):  # a start may have more free coordinates than the rank
            free = np.count_nonzero((x > lower) & (x < upper) & ((x != 0) | (tau == 0)))
            capacity = min(len(x), max(capacity, free + 11))
        if capacity > len(self._face):
            capacity |= 1  # an odd stride keeps the factor's columns from sharing cache sets
            self._factor = _grown(self._factor, self._size, capacity)
            self._face = np.concatenate([self._face, np.zeros(capacity - len(self._face), dtype=np.int64)])

    def _recover(self, run: Run, part: Part, scale: np.ndarray) -> bool:
        """The factor broke down. Either that is rounding, and a larger shift mends it, or F is not convex."""
        face, self._size = self._face[: self._size], 0
        if self._shift > 1e-9:
            block = self._gram[np.ix_(face, face)] / scale[face] / scale[face][:, None]
            d = np.zeros(part.size)
            d[face] = eigh(block, subset_by_index=(0, 0))[1][:, 0] / scale[face]
            run.examine(part.put(part.backend.xp.zeros(part.smooth.n), part.backend.upload(d)))
        self._shift = min(100 * self._shift, _MAX_SHIFT)
        return self._shift < _MAX_SHIFT
