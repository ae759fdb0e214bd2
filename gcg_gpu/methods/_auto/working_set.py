"""Which coordinates the next subproblem has: every free one, and the held ones that press hardest."""

import math
from typing import Any

import numpy as np

from ..._backend import Array
from ..._problem import Loss, Point, Problem, ReducedHessian, Run
from ..._problem.newton import MAX_BLOCK
from ..._problem.penalty import clip, pressure
from ..._problem.resident import largest_resident
from .face_solver import ChosenSet, Subproblem
from .splitting import ample_size

#: The least size of a set; the fewest held coordinates in it, as a count and for each free one.
_SMALLEST, _FEWEST_HELD, _HELD_PER_FREE = 100, 32, 1 / 4
#: With the gathering of its columns, a round on a tall X costs about this many passes.
_PASSES_A_ROUND = 4
#: Rounds that follow those of the continuation.
_FINAL_ROUNDS = 2
#: New columns may cost about this many rounds' products. Fewer mean more rounds; more are mostly wasted.
_COLUMN_BUDGET = 0.7
#: Held coordinates beyond this many times the rank are of no use.
_MOST_HELD_PER_RANK = 4
#: A face with this share of the rank is nearly square, and a set with this share of all coordinates nearly whole.
_NEARLY_SQUARE, _NEARLY_WHOLE = 0.9, 0.8
#: If over one in this many of the held coordinates became free, the support is still far larger than the set.
_HUNGRY = 3


class WorkingSet:
    """Coordinates keep their slots, so that what is stored by slot stays valid from round to round."""

    def __init__(self, problem: Problem) -> None:
        self._member = problem.xp.zeros(problem.n, dtype=np.bool_)
        self.clear()

    def clear(self, is_near: bool = False) -> None:
        """`is_near` says that the next point's face is nearly right, so that few held coordinates are wanted."""
        self._is_near = is_near
        self._member.fill(False)
        self._columns: Array = np.empty(0, dtype=np.int64)  # on the host
        self._chosen: ChosenSet | None = None
        self._free_at_last_change = self._moved_at_last_change = 0
        self._was_outgrown, self._nearly_square_rounds = False, 0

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
        loss, reduced = problem.loss, self._chosen and self._chosen.reduced
        if reduced and reduced.loss is not loss:  # a path has changed the ridge
            reduced = ReducedHessian(loss, reduced.index)
            self._chosen = ChosenSet(reduced, self._columns)
        if problem.n <= _SMALLEST:
            return self.take_all(problem)

        state = point.x, point.gradient, point.held, self._member, point.evaluation.irreducible_error
        score, *counts = problem.backend.apply(_scores, *state, loss.scale, multiple, *problem.penalty.terms)
        free, wanted, missing, held_nonzeros, moved = map(int, counts)
        must_change = missing > 0 or not reduced
        if must_change:
            size = min(free + _SMALLEST, loss.n) if self._is_near else self._size_for(loss, free)
            ample = self._ample_size(loss, free, moved, size)
            self._free_at_last_change, self._moved_at_last_change = free, moved
            self._is_near &= not reduced or missing <= _SMALLEST
            rounds = (rounds_ahead + _FINAL_ROUNDS) * (2 if in_float32 else 1)
            if self._whole_is_cheaper(loss, max(size, ample), rounds):
                self.take_all(problem)
                reduced = ReducedHessian(loss)
            elif ample >= size:
                reduced = self._admit(loss, score, ample, ample)
            else:  # as many again as press now, since those that nearly press are likely to do so soon
                reduced = self._admit(loss, score, min(size, free + 2 * (wanted - free) + _FEWEST_HELD), size)
        assert reduced is not None
        is_nearly_square = _NEARLY_SQUARE * loss.rank < free < loss.n / 2
        self._nearly_square_rounds = self._nearly_square_rounds + 1 if is_nearly_square else 0
        self._chosen = ChosenSet(
            reduced, self._columns, held_nonzeros == 0, free, wanted - free, self._nearly_square_rounds
        )
        return must_change

    def _size_for(self, loss: Loss, free: int) -> int:
        held = max(_affordable_columns(loss, free), int(_HELD_PER_FREE * free), _SMALLEST - free, _FEWEST_HELD)
        if self._is_hungry(free - self._free_at_last_change):
            held = max(held, min(free, (loss.rank - free) // _HUNGRY))
        # A set is cut to a size that still has a dense block, on the device or on the host.
        blocks = (largest_resident(loss), MAX_BLOCK) if loss.operator.is_dense else ()
        return min(free + held, loss.n, *(block for block in blocks if free + _SMALLEST <= block))

    def _ample_size(self, loss: Loss, free: int, moved: int, least: int) -> int:
        """Once the support has outgrown a set, as many coordinates as splitting takes at little extra cost."""
        self._was_outgrown |= self._is_hungry(moved - self._moved_at_last_change)
        return min(ample_size(loss, free, least), loss.n) if self._was_outgrown else 0

    def _is_hungry(self, taken_up: int) -> bool:
        were_held = len(self._columns) - self._free_at_last_change
        return _HUNGRY * taken_up > were_held > 0

    def _whole_is_cheaper(self, loss: Loss, size: int, rounds: int) -> bool:
        """A tall X can be cheaper as one whole Gram matrix than as many rounds of products."""
        operator, (m, n) = loss.operator, loss.operator.shape
        if 2 * len(self._columns) > n > 4 * _SMALLEST:  # much of it is at hand, in another order
            return False
        if size >= _NEARLY_WHOLE * n:
            return True
        round_cost = _PASSES_A_ROUND * operator.pass_cost + loss.backend.rates.round
        return n <= min(MAX_BLOCK, m) and operator.gram_cost(n) <= rounds * round_cost

    def _admit(self, loss: Loss, score: Array, count: int, size: int) -> ReducedHessian:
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
        return ReducedHessian(loss, index)


def _scores(
    xp: Any, x: Array, g: Array, held: Array, member: Array, rounding: float, scale: Array, multiple: float, *terms: Any
) -> tuple[Any, ...]:
    """Also counts the free coordinates, those that are needed, those of them outside the set, held nonzeros,
    and those that have moved from the origin."""
    tau, lower, upper = terms
    score = xp.where(held, pressure(xp, x, g, None if tau is None else multiple * tau, lower, upper) / scale, xp.inf)
    needed = score > rounding
    moved = x != (0 if lower is None else clip(xp, 0.0, lower, upper))
    return score, *map(xp.count_nonzero, (~held, needed, needed & ~member, held & (x != 0), moved))


def _affordable_columns(loss: Loss, free: int) -> int:
    """How many held coordinates to take: e of them add e·(2·free + e) Gram entries, which must be within budget."""
    operator, rates = loss.operator, loss.backend.rates
    probe = min(loss.n, max(_SMALLEST, 2 * free))
    entry_cost = max(operator.gram_cost(probe), 1.0) / probe**2
    round_cost = operator.pass_cost + rates.ranked_coordinate * loss.n + rates.round
    entries = _COLUMN_BUDGET * round_cost / entry_cost
    affordable = min(int(math.sqrt(free * free + entries)) - free, _MOST_HELD_PER_RANK * loss.rank)
    # Columns cost CG little. And on a nearly square face each release forces a drop, so rounds cost most.
    likely_cg = not operator.is_dense or free > MAX_BLOCK
    nearly_square = free > _NEARLY_SQUARE * loss.rank
    return max(affordable, free) if likely_cg or nearly_square else affordable
