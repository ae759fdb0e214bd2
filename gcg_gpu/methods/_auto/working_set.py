"""Which coordinates the next subproblem has: every free one, and the held ones that press hardest."""

from typing import Any

import numpy as np

from ..._backend import Array, clip
from ..._problem import Loss, Point, Problem, ReducedHessian, Run
from ..._problem.penalty import pressure
from .face_solver import ChosenSet, Subproblem
from .set_size import NEARLY_SQUARE, SMALLEST, Census, SetSize, rounds_to_pay_for


class WorkingSet:
    """Coordinates keep their slots, so that what is stored by slot stays valid from round to round."""

    def __init__(self, problem: Problem, may_be_ample: bool) -> None:
        self._may_be_ample = may_be_ample
        self._member = problem.xp.zeros(problem.n, dtype=np.bool_)
        self.clear()

    def clear(self, is_near: bool = False) -> None:
        """See `SetSize` for `is_near`."""
        self._member.fill(False)
        self._columns: Array = np.empty(0, dtype=np.int64)  # on the host
        self._chosen: ChosenSet | None = None
        self._size, self._nearly_square_rounds = SetSize(is_near, self._may_be_ample), 0

    def subproblem(self, run: Run, point: Point, multiples: list[float], repeats: int = 0) -> Subproblem:
        assert self._chosen is not None
        return Subproblem(run, point, self._chosen, multiples, repeats)

    def take_all(self, problem: Problem) -> bool:
        """In the natural order, so that no columns are copied. Returns whether the set has changed."""
        if len(self._columns) == problem.n:
            return False
        self._member.fill(True)
        self._columns = np.arange(problem.n)
        self._chosen = ChosenSet(ReducedHessian(problem.loss), self._columns)
        return True

    def update(self, problem: Problem, point: Point, multiple: float, rounds_ahead: int, in_float32: bool) -> bool:
        """For the problem at this multiple of τ. Returns whether a coordinate that was outside had to come in.

        `in_float32` says that Gram entries come at half price.
        """
        loss = problem.loss
        if self._chosen and self._chosen.reduced.loss is not loss:  # a path has changed the ridge
            self._chosen = ChosenSet(ReducedHessian(loss, self._chosen.reduced.index), self._columns)
        if problem.n <= SMALLEST:
            return self.take_all(problem)

        state = point.x, point.gradient, point.held, self._member, point.evaluation.irreducible_error
        score, *counts = problem.backend.apply(_scores, *state, loss.scale, multiple, *problem.penalty.terms)
        census = Census._make(map(int, counts))
        if self._size.is_oversized(len(self._columns), census):
            self.clear()
        if must_change := census.missing > 0 or self._chosen is None:
            sizes = self._size.choose(loss, len(self._columns), census, rounds_to_pay_for(rounds_ahead, in_float32))
            if sizes is None:
                self.take_all(problem)
            else:
                self._admit(loss, score, *sizes)
        self._describe(loss, census)
        return must_change

    def _describe(self, loss: Loss, census: Census) -> None:
        assert self._chosen is not None
        is_nearly_square = NEARLY_SQUARE * loss.rank < census.free < loss.n / 2
        self._nearly_square_rounds = self._nearly_square_rounds + 1 if is_nearly_square else 0
        self._chosen = self._chosen._replace(
            holds_all_nonzeros=census.held_nonzeros == 0,
            free=census.free,
            pressing=census.needed - census.free,
            nearly_square_rounds=self._nearly_square_rounds,
        )

    def _admit(self, loss: Loss, score: Array, count: int, size: int) -> None:
        """Bring in the `count` best scores. Beyond `size`, each takes the slot of a member with a low score."""
        backend, columns = loss.backend, self._columns.copy()
        on_members = score[:0] if self._chosen is None else self._chosen.reduced.take(score)
        best, on_members = backend.download_all(backend.largest(score, count), on_members)
        is_new = np.zeros(loss.n, dtype=np.bool_)
        is_new[best] = True
        stays, is_new[columns] = is_new[columns], False
        new = np.flatnonzero(is_new)
        surplus = min(len(columns) + len(new) - size, len(new))
        if surplus > 0:
            on_members[stays] = np.inf
            slots = np.argpartition(on_members, surplus - 1)[:surplus]
            columns[slots], new = new[:surplus], new[surplus:]
        self._columns = np.concatenate([columns, new])
        index = backend.upload(self._columns)
        self._member.fill(False)
        self._member[index] = True
        self._chosen = ChosenSet(ReducedHessian(loss, index), self._columns)


def _scores(
    xp: Any, x: Array, g: Array, held: Array, member: Array, rounding: float, scale: Array, multiple: float, *terms: Any
) -> tuple[Any, ...]:
    """Also the counts of a `Census`."""
    tau, lower, upper = terms
    score = xp.where(held, pressure(xp, x, g, None if tau is None else multiple * tau, lower, upper) / scale, xp.inf)
    needed = score > rounding
    moved = x != (0 if lower is None else clip(xp, 0.0, lower, upper))
    return score, *map(xp.count_nonzero, (~held, needed, needed & ~member, held & (x != 0), moved))
