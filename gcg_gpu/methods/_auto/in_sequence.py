"""One small problem after another, on the host: the face loop on the whole block, from the last answer and factor."""

from collections.abc import Callable

import numpy as np

from ..._backend import CPU, Array
from ..._backend.face_loop import BlockVectors, FaceFactor, LoopEnd
from ..._backend.face_loop.many import Blocks, solve_each
from ..._backend.face_loop.twin import most_rounds
from ..._problem import Loss, Sides, StackedProblem
from ..._problem.newton import SHIFT
from .._base import Answer, SequenceSolver

#: Verdicts that a point may fail. Each further try starts from a fresh gradient, and has one more correction.
_TRIES = 3


class InSequence(SequenceSolver):
    def __init__(self, loss: Loss, block: Array) -> None:
        self._block, self._rank, self._most_rounds = block, loss.rank, most_rounds(loss.n)
        self._vectors, self._factor = BlockVectors.of(np.zeros((6, loss.n))), FaceFactor(SHIFT)
        self._vectors.scale[:] = loss.scale
        self._factor.reserve(self._vectors, loss.n)
        self._problem: StackedProblem | None = None
        #: The Hessian times x, and the precision that the gradient had there.
        self._curved, self._floor = np.zeros(loss.n), 0.0

    def start_at(self, x: Array) -> None:
        self._vectors.x[:], self._problem = x, None

    def solve(self, problem: StackedProblem, sides: Sides, expired: Callable[[], bool]) -> Answer | None:
        if problem is not self._problem:
            self._take_penalty(problem)
        x, gradient, stack, rounds = self._vectors.x, self._vectors.gradient, problem.begin(sides), 0
        np.subtract(self._curved, stack.linear_terms, out=gradient)
        for failures in range(_TRIES):
            end, more = self._factor.minimise(
                self._block,
                self._vectors,
                floor=self._floor,
                slack=problem.slack,
                rank=self._rank,
                max_rounds=self._most_rounds,
            )
            if end == LoopEnd.INDEFINITE or expired():
                break
            stack, rounds = problem.evaluate(stack, problem.rounded(x + 0.0)), rounds + more  # a copy, with no −0
            judged = problem.judge(stack, self._solve_face, problem.needs_corrections + failures)
            self._floor = 4 * stack.irreducible_errors
            if problem.rounds_to_float32:
                x[:] = stack.xs
            if judged.is_optimal:
                np.add(stack.gradients, stack.linear_terms, out=self._curved)
                return Answer(stack.xs, judged, rounds)
            gradient[:] = stack.gradients
        self._factor.clear()
        return None

    def _take_penalty(self, problem: StackedProblem) -> None:
        self._problem, penalty, vectors = problem, problem.penalty, self._vectors
        vectors.tau[:], vectors.lower[:], vectors.upper[:] = penalty.tau, penalty.lower, penalty.upper
        vectors.x[:], self._floor = penalty.clip(vectors.x), 0.0
        np.matmul(self._block, vectors.x, out=self._curved)

    def _solve_face(self, x: Array, vector: Array) -> Array:
        blocks = Blocks(self._block[None], self._vectors.packed[None, 2:], len(x), self._rank, SHIFT)
        solve_each(CPU, blocks, x[None], vector[None])
        return vector
