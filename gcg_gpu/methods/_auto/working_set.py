"""Which coordinates the next subproblem has: every free one, and the held ones that press hardest."""

import math

import numpy as np

from ..._problem import Part, Penalty, Point, Problem
from ..._problem.newton import MAX_BLOCK

_SMALLEST = 100
#: With the gathering of its columns, a round on a tall X costs about this many passes.
_PASSES_A_ROUND = 4
#: What a round costs the interpreter, in the operators' units.
_ROUND_OVERHEAD = 4e5
#: New columns may cost about this many rounds' products. Fewer mean more rounds; more are mostly wasted.
_COLUMN_BUDGET = 0.7


class WorkingSet:
    """Coordinates keep their slots, so that what is stored by slot stays valid from round to round."""

    def __init__(self, problem: Problem) -> None:
        self.columns = np.empty(0, dtype=np.int64)  # on the host
        self.part: Part | None = None
        self._free = 0  # at the last change
        self._member = problem.xp.zeros(problem.n, dtype=np.bool_)

    def update(self, problem: Problem, penalty: Penalty, point: Point, rounds: int, rough: bool = False) -> bool:
        """Returns whether a coordinate that was outside had to come in.

        At least `rounds` rounds lie ahead. `rough` says that Gram entries come at half price, from float32.
        """
        if self.part is not None and self.part.smooth is not problem.smooth:  # a path has changed the ridge
            self.part = Part(problem.smooth, self.part.index)
        xp, backend, n = problem.xp, problem.backend, problem.n
        if len(self.columns) == n:
            return False
        score = xp.where(point.held, penalty.pressure(point.x, point.gradient) / problem.smooth.scale, xp.inf)
        pressing = score > point.smooth.grain
        counts = (xp.count_nonzero(mask) for mask in (~point.held, pressing, pressing & ~self._member))
        free, wanted, missing = map(int, backend.floats(*counts))
        if missing == 0 and self.part is not None:
            return False
        room = self._room(problem, free)
        # If many of those that came in last time stayed free, the support is still far larger than the set.
        if 3 * (free - self._free) > len(self.columns) - self._free > 0:
            room = max(room, min(free, (problem.smooth.rank - free) // 3))
        target, self._free = min(free + room, n), free
        if free + _SMALLEST <= MAX_BLOCK and problem.smooth.operator.is_dense:
            target = min(target, MAX_BLOCK)
        if self._whole_is_cheaper(problem, target, (rounds + 2) * (2 if rough else 1)):
            self._take_all(problem)
            return True
        # Coordinates that nearly press are likely to do so soon.
        chosen = backend.largest(score, min(target, free + 2 * (wanted - free) + 32))
        new = backend.download(xp.sort(chosen[~self._member[chosen]]))
        columns = self.columns.copy()
        surplus = min(len(columns) + len(new) - target, len(new))
        if surplus > 0:
            assert self.part is not None
            score[chosen] = xp.inf
            slots = np.argpartition(backend.download(self.part.take(score)), surplus - 1)[:surplus]
            self._member[backend.upload(columns[slots])] = False
            columns[slots], new = new[:surplus], new[surplus:]
        self._member[chosen] = True
        self.columns = np.concatenate([columns, new])
        self.part = Part(problem.smooth, backend.upload(self.columns))
        return True

    def _whole_is_cheaper(self, problem: Problem, target: int, rounds: int) -> bool:
        """A tall X can be cheaper as one whole Gram matrix than as many rounds of products."""
        operator, n = problem.smooth.operator, problem.n
        if 2 * len(self.columns) > n and n > 4 * _SMALLEST:  # much of it is at hand, in another order
            return False
        products = _PASSES_A_ROUND * rounds * (operator.cost + operator.latency)
        return 5 * target >= 4 * n or (n <= min(MAX_BLOCK, operator.shape[0]) and operator.gram_cost(n) <= products)

    def _room(self, problem: Problem, free: int) -> int:
        """How many held coordinates to take: e with e·(2·free + e) columns' worth of Gram entries in budget."""
        operator, n = problem.smooth.operator, problem.n
        probe = min(n, max(_SMALLEST, 2 * free))
        per_entry = max(operator.gram_cost(probe), 1.0) / probe**2
        budget = _COLUMN_BUDGET * (operator.cost + operator.latency + 30 * n + _ROUND_OVERHEAD) / per_entry
        affordable = min(int(math.sqrt(free * free + budget)) - free, 4 * problem.smooth.rank)
        # Columns cost CG little. And on a nearly square face each release forces a drop, so rounds cost most.
        if not operator.is_dense or free > MAX_BLOCK or 10 * free > 9 * problem.smooth.rank:
            affordable = max(affordable, free)
        return max(affordable, free // 4, _SMALLEST - free, 32)

    def _take_all(self, problem: Problem) -> None:
        """In the natural order, so that no columns are copied."""
        self.columns, self.part = np.arange(problem.n), Part(problem.smooth, None)
