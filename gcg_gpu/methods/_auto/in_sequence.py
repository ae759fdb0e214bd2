"""One small problem after another, on the host: the face loop on the whole block, from the last answer and factor."""

from collections.abc import Callable

import numpy as np

from ..._backend import CPU, Array
from ..._backend.face_loop import BlockVectors, FaceFactor, LoopEnd
from ..._backend.face_loop.many import Blocks, solve_each
from ..._backend.face_loop.twin import most_rounds
from ..._backend.threads import serial_small_blocks
from ..._problem import Loss, Sides, StackedProblem
from ..._problem.newton import SHIFT
from .._base import Answer, SequenceSolver
from .multipliers import FEWEST_UNKNOWNS, PROBLEMS_FOR_AN_INVERSE, Multipliers, inverse_of, is_mostly_free

#: Verdicts that a point may fail. Each further try starts from a fresh gradient, and has one more correction.
_TRIES = 3
_INDEFINITE = LoopEnd.INDEFINITE.value


class InSequence(SequenceSolver):
    def __init__(self, loss: Loss, block: Array) -> None:
        self._block, self._rank, self._most_rounds = block, loss.rank, most_rounds(loss.n)
        self._vectors, self._factor = BlockVectors.of(np.zeros((6, loss.n))), FaceFactor(SHIFT)
        self._vectors.scale[:] = loss.scale
        self._factor.reserve(self._vectors, loss.n)
        self._problem: StackedProblem | None = None
        #: The Hessian times x, and the precision that the gradient had there.
        self._curved, self._floor = np.zeros(loss.n), 0.0
        self._is_large = loss.n >= FEWEST_UNKNOWNS
        self._multipliers: Multipliers | None = None
        self._is_mostly_free, self._mostly_free_problems = False, 0

    def start_at(self, x: Array) -> None:
        self._vectors.x[:], self._problem = x, None

    def solve(self, problem: StackedProblem, sides: Sides, expired: Callable[[], bool]) -> Answer | None:
        if problem is not self._problem:
            self._take_penalty(problem)
        vectors, stack, rounds = self._vectors, problem.begin(sides), 0
        dual = self._multipliers if self._is_mostly_free else None
        for failures in range(_TRIES):
            np.subtract(self._curved, stack.linear_terms, out=vectors.gradient)
            if dual is not None and failures < _TRIES - 1:
                end, more = dual.minimise(vectors.x, vectors.gradient)
            elif self._is_large:
                with serial_small_blocks:
                    end, more = self._minimise(problem)
            else:  # BLAS starts no threads, and to hold them back would take longer than the loop
                end, more = self._minimise(problem)
            if end == _INDEFINITE or expired():
                break
            rounds += more
            if problem.rounds_to_float32:
                vectors.x[:] = problem.rounded(vectors.x)
            corrections = problem.needs_corrections + failures
            judged, error = problem.check(stack, vectors.x, self._block, self._curved, self._solve_face, corrections)
            self._floor = 4 * error
            if judged.is_optimal:
                if self._is_large:
                    self._review_face(problem)
                return Answer(vectors.x.copy(), judged, rounds)
        self._factor.clear()
        self._multipliers = None
        return None

    def _minimise(self, problem: StackedProblem) -> tuple[int, int]:
        return self._factor.minimise(
            self._block,
            self._vectors,
            floor=self._floor,
            slack=problem.slack,
            rank=self._rank,
            max_rounds=self._most_rounds,
        )

    def _take_penalty(self, problem: StackedProblem) -> None:
        self._problem, penalty, vectors = problem, problem.penalty, self._vectors
        vectors.tau[:], vectors.lower[:], vectors.upper[:] = penalty.tau, penalty.lower, penalty.upper
        vectors.x[:], self._floor = penalty.clip(vectors.x), 0.0
        np.matmul(self._block, vectors.x, out=self._curved)
        self._is_mostly_free &= not penalty.kinked
        if self._multipliers is not None:
            self._multipliers.take_bounds(penalty)

    def _review_face(self, problem: StackedProblem) -> None:
        """Choose between x and the multipliers, for the next problem."""
        vectors, penalty = self._vectors, problem.penalty
        if penalty.kinked or not penalty.bounded:
            return
        self._is_mostly_free = is_mostly_free(CPU, vectors.x, penalty)
        self._mostly_free_problems += self._is_mostly_free
        is_due = self._is_mostly_free and self._mostly_free_problems == PROBLEMS_FOR_AN_INVERSE
        if is_due and (inverse := inverse_of(self._block, vectors.scale)) is not None:
            self._multipliers = Multipliers(inverse)
            self._multipliers.take_bounds(penalty)

    def _solve_face(self, x: Array, vector: Array) -> Array:
        blocks = Blocks(self._block[None], self._vectors.packed[None, 2:], len(x), self._rank, SHIFT)
        solve_each(CPU, blocks, x[None], vector[None])
        return vector
