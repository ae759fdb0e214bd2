"""The default method's outer loop, and its choice of a way to solve each subproblem.

Each choice compares costs, estimated from shapes and sparsity or measured on the way.
"""

from typing import NoReturn

import numpy as np

from ..._backend import Array
from ..._problem import Part, Penalty, Point, Problem, Quadratic, Run
from ..._problem.newton import MAX_BLOCK, STEP_OVERHEAD
from .banded import BandedNewton
from .block import BlockSolver
from .polish import polish
from .projected import ProjectedCG
from .working_set import WorkingSet

#: From a cold start, each round multiplies τ by this, from τ_max down.
_CONTINUATION = 0.3
#: CG steps that a subproblem is expected to take, before any have been measured.
_EXPECTED_STEPS = 100
#: A sparse QP up to this size is quickest as one dense block.
_SMALL_SPARSE = 200


class Rounds:
    """The working set, its block and its factor. A path keeps one of these for all its penalties."""

    def __init__(self, problem: Problem) -> None:
        self._working, self._block, self._cg = WorkingSet(problem), BlockSolver(), ProjectedCG()

    def iterate(self, run: Run, lookahead: float = 1.0) -> NoReturn:
        problem, point = run.problem, run.begin()
        matrix = problem.smooth.operator.sparse_matrix()
        if isinstance(problem.smooth, Quadratic) and matrix is not None and problem.n > _SMALL_SPARSE:
            self._iterate_sparse(run, point, BandedNewton(run, matrix))
        multiple, settled = self._largest_multiple(problem, point) if run.cold else 1.0, 0
        while True:
            if multiple > 1:
                multiple = _CONTINUATION * multiple if _CONTINUATION * multiple > 1.5 else 1.0
            run.patience = 4 if multiple == 1 else 1000
            penalty = problem.penalty.times(multiple)
            grew = self._working.update(problem, penalty, point, lookahead)
            settled = 0 if multiple > 1 else 1 if grew else settled + 1
            part = self._working.part
            assert part is not None
            x, factored = self._subproblem(run, part, penalty, point, multiple > 1)
            x = part.put(point.x, x)
            if factored and settled >= 2 and x.dtype == np.float64:  # the same block did not finish last time
                x = polish(run, problem.evaluate(x, part))
            point = run.check(x, part)

    def _subproblem(
        self, run: Run, part: Part, penalty: Penalty, point: Point, rough: bool
    ) -> tuple[Array, bool]:
        arguments = penalty.subset(part.index), part.take(point.x), part.take(point.gradient)
        known = min(len(self._block.columns) / part.size, 1.0)
        price = (part.smooth.block_cost(part) + part.size**3 / 60) * (1 - known**2)
        if part.size > MAX_BLOCK:
            price = np.inf
        expected = _EXPECTED_STEPS * (part.product_cost() + STEP_OVERHEAD)
        if price <= expected + self._cg.spent:
            slack = 0.01 if rough else min(0.01 * run.rule.tol, 1e-8)
            floor = 4 * point.smooth.grain
            return self._block.solve(run, part, self._working.columns, *arguments, floor, slack), True
        scaled = arguments[0].subgradient(*arguments[1:], part.scale)[2].scaled
        limit = self._limit(run, point, part, (0.1 if rough else 0.02) * scaled)
        return self._cg.solve(run, part, *arguments, limit, lambda: price <= self._cg.spent), False

    def _iterate_sparse(self, run: Run, point: Point, newton: BandedNewton) -> NoReturn:
        """Products with a sparse A cost about as much as vector work, so a working set would save nothing."""
        problem, run.patience = run.problem, 8
        part = Part(problem.smooth, None)
        while True:
            if newton.due(self._cg.spent):
                x = newton.step(point)
            else:
                limit = self._limit(run, point, part, 1e-6 * point.norms.scaled)
                x = self._cg.solve(
                    run,
                    part,
                    problem.penalty,
                    point.x,
                    point.gradient,
                    limit,
                    lambda: newton.due(self._cg.spent),
                )
            point = run.check(x)

    @staticmethod
    def _limit(run: Run, point: Point, part: Part, scaled: float) -> Array:
        """How small CG must make each |vᵢ|: enough to stop, but no more than this round can use."""
        xp = run.problem.xp
        enough = xp.maximum(run.rule.epsilon(point, point), 0.1 * run.floor(point))
        return xp.maximum(part.take(enough), scaled * part.scale)

    @staticmethod
    def _largest_multiple(problem: Problem, point: Point) -> float:
        """τ_max/τ: the multiple of the penalty at which no penalised coordinate would move."""
        xp, tau = problem.xp, problem.penalty.tau
        # A τᵢ at the rounding level is as good as 0, and would only add rounds.
        counted = tau > point.smooth.noise * problem.smooth.scale
        return 1 + float((xp.abs(point.v) / xp.where(counted, tau, xp.inf)).max())
