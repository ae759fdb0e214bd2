"""Many right-hand sides, with their rounds in step: one pass over the matrix ranks and proves them all."""

from collections.abc import Callable

import numpy as np

from ..._backend import CPU, Array
from ..._backend.face_loop import LoopEnd
from ..._backend.face_loop.many import Aim
from ..._problem import Sides, Stack, StackedProblem
from ..._problem.newton import SHIFT
from .._base import Outcome, Piece, StackSolver
from .shared_faces import Ranking, SharedFaces

MOST_ROUNDS = 40
#: Verdicts that a point may fail. Each further round starts from a fresh gradient, and has one more correction.
_TRIES = 3
#: After a factor has broken down, the shift is this much larger.
_SHIFT_GROWTH = 100


class InStep(StackSolver):
    def __init__(self, problem: StackedProblem, faces: SharedFaces) -> None:
        self._problem, self._faces, self._backend = problem, faces, problem.backend
        self.most_free = faces.most_free if problem.backend is CPU and not faces.is_whole else None

    def solve(self, sides: Sides, expired: Callable[[], bool]) -> Piece:
        problem, faces = self._problem, self._faces
        stack = problem.start(sides)
        piece, rows = Piece.at(stack.xs), np.arange(len(stack.xs))
        ranking, failures, shift = faces.rank(stack), np.zeros(len(rows), dtype=int), SHIFT
        is_too_large = np.zeros(len(rows), dtype=bool) if ranking is None else faces.has_outgrown(ranking)
        is_over = is_too_large
        for n_iter in range(1, MOST_ROUNDS + 1):
            # Those that are over leave the stack.
            if is_over.any():
                piece.outcomes[rows[is_too_large]] = Outcome.TOO_LARGE
                if is_over.all():
                    break
                stack, ranking = self._subset(stack, ranking, ~is_over)
                rows, failures = rows[~is_over], failures[~is_over]

            # Step.
            aim = Aim(4 * stack.irreducible_errors, problem.slack, may_follow=n_iter == 1, expired=expired)
            ends = faces.minimise(stack, ranking, aim, shift, is_last_try=failures.max() == _TRIES - 1)
            stack = problem.evaluate(stack, problem.rounded(stack.xs))
            ends, ranking, is_late = self._backend.download(ends), faces.rank(stack), expired()
            self._keep(piece, rows, stack.xs)
            piece.n_iters[rows] = n_iter
            shift *= _SHIFT_GROWTH if (ends == LoopEnd.INDEFINITE).any() else 1

            # Check those that have a chance.
            is_due, is_too_large = ends == LoopEnd.SOLVED, ends == LoopEnd.FULL
            if ranking is not None:
                is_due &= ranking.pressing == 0
                is_too_large |= faces.has_outgrown(ranking) & ~is_due
            is_due |= is_late
            if is_due.any():
                corrections = 0 if is_late else problem.needs_corrections + int(failures[is_due].max())
                self._judge(piece, rows[is_due], self._subset(stack, None, is_due)[0], corrections)
            failures += is_due | (ends == LoopEnd.INDEFINITE)
            is_over = (piece.outcomes[rows] == Outcome.OPTIMAL) | is_too_large | (failures >= _TRIES)
            if is_late:
                piece.outcomes[rows[piece.outcomes[rows] != Outcome.OPTIMAL]] = Outcome.LATE
                break
        return piece

    def solve_faces(self, xs: Array, vectors: Array) -> tuple[Array, Array]:
        solutions, ends = self._faces.solve(xs, vectors)
        return solutions, self._backend.download(ends) == LoopEnd.SOLVED

    def _subset(self, stack: Stack, ranking: Ranking | None, chosen: Array) -> tuple[Stack, Ranking | None]:
        if chosen.all():
            return stack, ranking
        index = self._backend.upload(np.flatnonzero(chosen))
        if ranking is not None:
            ranking = Ranking(ranking.scores[index], ranking.free[chosen], ranking.pressing[chosen])
        return stack.take(index), ranking

    def _keep(self, piece: Piece, rows: Array, xs: Array) -> None:
        if len(rows) < len(piece.xs):
            piece.xs[self._backend.upload(rows)] = xs
        else:
            piece.xs = xs

    def _judge(self, piece: Piece, rows: Array, stack: Stack, corrections: int) -> None:
        judged = self._problem.judge(stack, lambda xs, vectors: self._faces.solve(xs, vectors)[0], corrections)
        is_optimal, piece.objectives[rows], piece.gaps[rows] = (
            figure[:, 0] for figure in self._backend.download_all(judged.is_optimal, judged.objectives, judged.gaps)
        )
        piece.outcomes[rows[is_optimal]] = Outcome.OPTIMAL
