"""Small faces: the working set's Hessian block and the face's factor, both kept on the host."""

import os

import numpy as np
from scipy.linalg import eigh

from ..._backend import Array
from ..._problem import LeastSquares, Part, Penalty, Run
from ..._problem.newton import SHIFT
from ..._problem.smooth import Smooth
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
#: Rows come from float32 if X has this many entries, and no squared pivot is below that share of its diagonal.
_ROUGH_COST, _ROUGH_PIVOT = 2e7, 3e-3


def _grow(square: np.ndarray, used: int, size: int) -> None:
    """Enlarge in place, keeping the used corner: a second copy would double the peak memory."""
    stride = len(square)
    square.resize((size, size), refcheck=False)
    old = square.ravel()[: stride * stride].reshape(stride, stride)
    for stop in range(used, 0, -128):  # from the back, since rows move towards it
        rows = slice(max(stop - 128, 0), stop)
        square[rows, :used] = old[rows, :used]


class BlockSolver:
    """Minimises gᵀs + ½sᵀGs + penalty over the step s, for the fresh gradient g.

    Since g is fresh each time, rounding in G slows the outer loop but does not bias its answer.
    """

    def __init__(self, allow_rough: bool) -> None:
        #: Whether some entries of the block came from float32 arithmetic.
        self.rough = False
        self._allow_rough = allow_rough
        self.columns = np.empty(0, dtype=np.int64)  # the coordinate behind each row of the block
        self._gram, self._factor = np.empty((0, 0)), np.empty((0, 0))
        self._face, self._size = np.empty(0, dtype=np.int64), 0
        self._shift = SHIFT
        self._ridge: Array = None

    def solve(
        self,
        run: Run,
        part: Part,
        columns: np.ndarray,
        penalty: Penalty,
        x: Array,
        gradient: Array,
        grain: float,
        multiples: list[float],
        slacks: list[float],
    ) -> Array:
        """Solve at each multiple of τ in turn. Returns one x a row; after a breakdown, the last one repeats."""
        backend = part.backend
        self._update_block(part, columns)
        stacked = backend.xp.stack([x, gradient, penalty.tau, penalty.lower, penalty.upper, part.scale])
        vectors = backend.download(stacked).astype(np.float64, copy=False)
        self._reserve_factor(part.smooth.rank, vectors)
        tau, answers = vectors[2].copy(), np.empty((len(multiples), part.size))
        for row, (multiple, slack) in enumerate(zip(multiples, slacks, strict=True)):
            vectors[2] = multiple * tau
            if not self._loop(run, part, vectors, 4 * grain, slack):
                answers[row:] = vectors[0]
                break
            answers[row] = vectors[0]
        return backend.upload(answers, x.dtype)

    def _loop(self, run: Run, part: Part, vectors: np.ndarray, floor: float, slack: float) -> bool:
        rounds_left = 50 + 5 * part.size
        while rounds_left > 0:
            state = self._gram, self._factor, self._face, self._size, vectors
            status, self._size, rounds = face_loop(
                *state, self._shift, floor, slack, part.smooth.rank, rounds_left, _BUDGET
            )
            rounds_left -= rounds
            if (status == INDEFINITE and not self._recover(run, part, vectors[5])) or run.expired():
                return False
            if status == SOLVED:
                break
        return True

    def _update_block(self, part: Part, columns: np.ndarray) -> None:
        """Compute only the rows whose coordinate is new."""
        if part.smooth.ridge is not self._ridge and len(self.columns):  # a path has changed the diagonal
            places, index, self._size = np.arange(len(self.columns)), part.backend.upload(self.columns), 0
            for sign, ridge in ((-1, self._ridge), (1, part.smooth.ridge)):
                if ridge is not None:
                    self._gram[places, places] += sign * part.backend.download(ridge[index])
        self._ridge = part.smooth.ridge
        k, known = len(columns), min(len(self.columns), len(columns))
        changed = np.flatnonzero(self.columns[:known] != columns[:known])
        face = self._face[: self._size]
        moved = k < len(self.columns) or (self.columns[face] != columns[face]).any()
        if len(changed) and 2 * (len(changed) + k - known) > k:  # the whole, being symmetric, costs no more
            changed, known = changed[:0], 0
        if len(changed) or known < k:
            new = np.concatenate([changed, np.arange(known, k)]) if len(changed) else slice(known, None)
            rough = self.float32_suffices(part.smooth)
            self.rough |= rough
            rows = part.block(new, rough)
            if len(rows) == k:
                self._gram = np.require(rows, requirements=["C", "O"])
            else:
                if k > len(self._gram):
                    _grow(self._gram, known, k)
                self._gram[:k, :k][new] = rows
                self._gram[:k, :k][:, new] = rows.T
        self.columns, self._size = columns, 0 if moved else self._size

    def float32_suffices(self, smooth: Smooth) -> bool:
        """For a large dense X whose faces have so far proved well conditioned. It halves the time of new rows."""
        face, operator = self._face[: self._size], smooth.operator
        if not (self._allow_rough and isinstance(smooth, LeastSquares) and operator.is_dense):
            return False
        if len(face) < 10 or operator.cost < _ROUGH_COST:
            return False
        pivots = self._factor.diagonal()[: len(face)] ** 2 / self._gram.diagonal()[face]
        least, most = smooth.backend.floats(smooth.scale.min(), smooth.scale.max())
        return pivots.min() > _ROUGH_PIVOT and least > 1e-12 and most < 1e12

    def forget_rough_entries(self) -> None:
        """They proved too coarse: compute the block anew, and in float64 from now on."""
        self.columns, self._size, self.rough, self._allow_rough = self.columns[:0], 0, False, False

    def _reserve_factor(self, rank: int, vectors: np.ndarray) -> None:
        x, _, tau, lower, upper, _ = vectors
        capacity = len(x)
        if capacity > rank + 11:  # a start may have more free coordinates than the rank
            free = np.count_nonzero((x > lower) & (x < upper) & ((x != 0) | (tau == 0)))
            capacity = min(capacity, max(rank, int(free)) + 11)
        if capacity > len(self._face):
            capacity |= 1  # an odd stride keeps the factor's columns from sharing cache sets
            _grow(self._factor, self._size, capacity)
            self._face = np.concatenate([self._face, np.zeros(capacity - len(self._face), dtype=np.int64)])

    def _recover(self, run: Run, part: Part, scale: np.ndarray) -> bool:
        """The factor broke down. Either that is rounding, and a larger shift mends it, or F is not convex."""
        if self.rough:
            self.forget_rough_entries()
            return False
        face, self._size = self._face[: self._size], 0
        if self._shift > 1e-9:
            block = self._gram[np.ix_(face, face)] / scale[face] / scale[face][:, None]
            d = np.zeros(part.size)
            d[face] = eigh(block, subset_by_index=(0, 0))[1][:, 0] / scale[face]
            run.examine(part.put(part.backend.xp.zeros(part.smooth.n), part.backend.upload(d)))
        self._shift = min(100 * self._shift, _MAX_SHIFT)
        return self._shift < _MAX_SHIFT
