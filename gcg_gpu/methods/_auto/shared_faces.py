"""The face loop for a stack of points: on the whole Hessian, which they share, or each on a working set of its own."""

import threading
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._backend import Array, total
from ..._backend.face_loop import largest_face
from ..._backend.face_loop.many import Aim, Blocks, minimise_each, solve_each
from ..._problem import Loss, ReducedHessian, Stack, StackedProblem
from ..._problem.newton import MAX_BLOCK, SHIFT
from ..._problem.penalty import pressure
from ..._problem.stopping import ROUNDING_FLOOR
from .multipliers import FEWEST_UNKNOWNS, PROBLEMS_FOR_AN_INVERSE, DualProblem, inverse_of

#: A larger face takes as long as a solve of its own, which also has other face solvers to choose from.
LARGEST_FACE = 512
#: The whole block is allowed up to this order, or if it is this share of a dense matrix at most.
_WHOLE_ORDER, _WHOLE_SHARE = 2048, 1 / 4
#: A set has this many coordinates at least, and this many times the free ones.
_SMALLEST_SET, _SET_GROWTH = 48, 2
#: Working sets take about this many more rounds than the whole block.
_ROUNDS_OF_SETS = 4
#: The sets' blocks take this much at once, on the host and on a GPU.
_HOST_STACK_BYTES, _DEVICE_STACK_BYTES = 1 << 23, 1 << 28


class WholeBlock:
    """The Hessian as a dense matrix on the device. It is formed when it is first needed, by whichever thread."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self.entries: Array | None = None
        self._inverse: list[Array | None] = []

    def of(self, loss: Loss) -> Array:
        with self._lock:
            if self.entries is None:
                self.entries = loss.backend.upload(np.ascontiguousarray(ReducedHessian(loss).block()))
            return self.entries

    def inverse(self, loss: Loss) -> Array | None:
        """None if there is none to trust."""
        if not self._inverse:
            inverse = inverse_of(*loss.backend.download_all(self.of(loss), loss.scale))
            self._inverse = [None if inverse is None else loss.backend.upload(inverse)]
        return self._inverse[0]


class Ranking(NamedTuple):
    scores: Array
    #: On the host: the free coordinates of each point, and the held ones that press to move.
    free: Array
    pressing: Array


class SharedFaces:
    """`count` is the number of right-hand sides that a whole block would serve."""

    def __init__(self, loss: Loss, problem: StackedProblem, whole: WholeBlock, count: int) -> None:
        self._loss, self._problem, self._whole, self._count = loss, problem, whole, count
        self._backend, self._xp, penalty = loss.backend, loss.backend.xp, problem.penalty
        self._terms = self._xp.stack([penalty.tau, penalty.lower, penalty.upper, loss.scale])
        self.capacity = min(loss.n, largest_face(loss.rank), LARGEST_FACE)
        (m, n), nbytes = loss.operator.shape, 8 * loss.n**2
        is_small = n <= _WHOLE_ORDER or (loss.operator.is_dense and n <= min(MAX_BLOCK, _WHOLE_SHARE * m))
        self._may_be_whole = is_small and (whole.entries is not None or self._backend.can_hold(2 * nbytes))
        self._dual: DualProblem | None = None
        #: Whether there are no working sets at all.
        self.is_whole = self._may_be_whole and (whole.entries is not None or self._prefers_whole(_SMALLEST_SET))

    def get_ready(self) -> None:
        """Form the whole block, and its inverse where the multipliers may pay."""
        loss, penalty = self._loss, self._problem.penalty
        self._whole.of(loss)
        may_pay = (
            FEWEST_UNKNOWNS <= loss.n <= loss.rank and self._count >= PROBLEMS_FOR_AN_INVERSE and not penalty.kinked
        )
        if may_pay and (inverse := self._whole.inverse(loss)) is not None:
            self._dual = DualProblem(inverse, penalty)

    def _prefers_whole(self, size: int) -> bool:
        loss, rates = self._loss, self._backend.rates
        passes = (
            loss.products_a_step
            * loss.operator.cost
            / (rates.matmul_speed * rates.dense_entry if loss.operator.is_dense else 1)
        )
        by_sets = self._count * _ROUNDS_OF_SETS * (loss.stack_cost(size) + passes + rates.ranked_coordinate * loss.n)
        return self._may_be_whole and (loss.n <= _SET_GROWTH * size or loss.stack_cost(loss.n) <= by_sets)

    def has_outgrown(self, ranking: Ranking) -> Array:
        """For each point, whether a solve of its own would now be quicker."""
        return ranking.free > self.most_free

    @cached_property
    def most_free(self) -> int:
        """A set's block and factor are formed anew in each round. On a CPU that must cost less than its own passes."""
        loss, rates, free = self._loss, self._backend.rates, _SMALLEST_SET
        saved = loss.products_a_step * loss.operator.pass_cost + rates.round if self._xp is np else np.inf
        while free < self.capacity and not self._prefers_whole(_SET_GROWTH * free):
            if loss.stack_cost(_SET_GROWTH * free) + rates.face_loop(free) > saved:
                return free
            free += free // 4 + 1
        return self.capacity

    def rank(self, stack: Stack) -> Ranking | None:
        """None if there are no working sets."""
        if self.is_whole:
            return None
        problem = self._problem
        rounding = ROUNDING_FLOOR * problem.coarseness * stack.gradient_errors
        scores, *counts = self._backend.apply_to_rows(
            _scores, stack.xs, stack.gradients, rounding, 2 * problem.slack, *self._terms
        )
        return Ranking(scores, *(count[:, 0] for count in self._backend.download_all(*counts)))

    def minimise(self, stack: Stack, ranking: Ranking | None, aim: Aim, shift: float, is_last_try: bool) -> Array:
        """Moves the stack's points, and uses its gradients up. Returns each `LoopEnd`."""
        xs, gradients, xp = stack.xs, stack.gradients, self._xp
        dual = None if is_last_try else self._dual
        if dual is not None and (ends := dual.minimise_each(xs, gradients, aim, self.capacity)) is not None:
            return ends
        size = 0 if ranking is None else self._set_size(_SET_GROWTH * int(ranking.free.max()))
        if ranking is None or self._prefers_whole(size):
            return minimise_each(self._backend, self._whole_blocks(shift), xs, gradients, aim)
        ends = xp.empty(len(xs), dtype=np.int32)
        for rows in self._groups(len(xs), size):
            blocks, place = self._blocks(ranking.scores[rows], size, shift)
            on_sets = xs[rows][place]
            ends[rows] = minimise_each(
                self._backend, blocks, on_sets, gradients[rows][place], aim._replace(floors=aim.floors[rows])
            )
            xs[rows][place] = on_sets
        return ends

    def solve(self, xs: Array, vectors: Array) -> tuple[Array, Array]:
        """The solution of each point's face for its vector, which is used up; and each `LoopEnd`."""
        backend, xp = self._backend, self._xp
        if self._dual is not None and (found := self._dual.solve_each(xs, vectors, self.capacity)) is not None:
            return found
        if self.is_whole or self._whole.entries is not None:
            return vectors, solve_each(backend, self._whole_blocks(SHIFT), xs, vectors)
        is_free, counts = backend.apply_to_rows(_free, xs, *self._terms[:3])
        size = min(max(int(counts.max()), 1), self.capacity + 1)  # one more than there is room for shows as FULL
        solutions, ends = xp.zeros_like(vectors), xp.empty(len(xs), dtype=np.int32)
        for rows in self._groups(len(xs), size):
            blocks, place = self._blocks(is_free[rows].astype(np.float32), size, SHIFT)
            on_sets = vectors[rows][place]
            ends[rows] = solve_each(backend, blocks, xs[rows][place], on_sets)
            solutions[rows][place] = on_sets
        return solutions, ends

    def _set_size(self, wanted: int) -> int:
        return min(max(wanted, _SMALLEST_SET), _SET_GROWTH * self.capacity, self._loss.n)

    def _groups(self, count: int, size: int) -> list[slice]:
        wanted = _HOST_STACK_BYTES if self._xp is np else _DEVICE_STACK_BYTES
        step = max(1, self._backend.workspace(wanted, np.inf, 0) // (8 * size * size))
        return [slice(start, start + step) for start in range(0, count, step)]

    def _whole_blocks(self, shift: float) -> Blocks:
        return Blocks(self._whole.of(self._loss)[None], self._terms[None], self.capacity, self._loss.rank, shift)

    def _blocks(self, scores: Array, size: int, shift: float) -> tuple[Blocks, tuple[Array, Array]]:
        """On the best scores of each row. Also returns where those sets lie in a stack."""
        xp = self._xp
        sets = xp.ascontiguousarray(self._backend.largest(scores, size))
        terms = self._terms[:, sets].transpose(1, 0, 2)
        blocks = Blocks(self._loss.block_stack(sets), terms, min(self.capacity, size), self._loss.rank, shift)
        return blocks, (xp.arange(len(sets))[:, None], sets)


# Expressions for `Backend.apply_to_rows`


def _free(xp: Any, x: Array, tau: Array, lower: Array, upper: Array) -> tuple[Array, Any]:
    is_free = (x > lower) & (x < upper) & ((x != 0) | (tau == 0))
    return is_free, total(is_free)


def _scores(xp: Any, x: Array, gradient: Array, rounding: Any, slack: float, *terms: Array) -> tuple[Any, ...]:
    tau, lower, upper, scale = terms
    is_free, free = _free(xp, x, tau, lower, upper)
    force = pressure(xp, x, gradient, tau, lower, upper)
    return xp.where(is_free, xp.inf, force / scale), free, total(~is_free & (force > rounding * scale + slack * tau))
