"""The default method's outer loop, and its choice of a way to solve each subproblem.

Each choice compares costs, estimated from shapes and sparsity or measured on the way.
"""

import math
from typing import NoReturn

import numpy as np

from ..._backend import Array
from ..._problem import Part, Point, Problem, Quadratic, Run
from ..._problem.newton import MAX_BLOCK, STEP_OVERHEAD
from .banded import BandedNewton
from .block import BlockSolver
from .polish import polish
from .projected import ProjectedCG
from .working_set import WorkingSet

#: From a cold start, each round multiplies τ by this, from τ_max down.
_CONTINUATION = 0.3
#: CG steps that a subproblem is expected to take, before any have been measured. Dense columns tend to be
#: far more correlated than sparse ones.
_EXPECTED_STEPS, _EXPECTED_DENSE_STEPS = 5, 250
#: What CG leaves of a round's first subgradient, on the way to τ and at τ.
_ROUGH, _FINE = 0.5, 0.1
#: On the way to τ, a violation below this share of the penalty is left for later.
_SLACK = 0.01
#: A sparse QP up to this size is quickest as one dense block.
_SMALL_SPARSE = 200


def _expected_cg(part: Part) -> float:
    operator = part.smooth.operator
    filled = operator.has_entries and 2 * operator.cost >= math.prod(operator.shape)  # however it is stored
    steps = _EXPECTED_DENSE_STEPS if filled else _EXPECTED_STEPS
    return steps * (part.product_cost() + STEP_OVERHEAD)


def _slack(run: Run) -> float:
    """The share of τᵢ by which a violation is too small to matter to the gap."""
    return min(0.01 * run.rule.tol, 1e-8)


class Rounds:
    """The working set, its block and its factor. A path keeps one of these for all its penalties."""

    def __init__(self, problem: Problem, for_path: bool = False) -> None:
        self._working, self._block, self._cg = WorkingSet(problem), BlockSolver(not for_path), ProjectedCG()
        self._last_cg = 0.0  # what CG cost on the last working set that it was used for
        self._cg_part: Part | None = None
        self._sweeps = 0

    def iterate(self, run: Run) -> NoReturn:
        problem, point = run.problem, run.begin()
        large_qp = isinstance(problem.smooth, Quadratic) and problem.n > _SMALL_SPARSE
        if large_qp and (factor := problem.smooth.operator.band_factor()) is not None:
            self._iterate_sparse(run, point, BandedNewton(run, factor))
        ahead, settled = self._multiples(problem, point) if run.cold else [1.0], 0
        while True:
            grew = self._working.update(
                problem,
                problem.penalty.times(ahead[0]),
                point,
                len(ahead),
                self._block.float32_suffices(problem.smooth),
            )
            part = self._working.part
            assert part is not None
            x, factored, done = self._subproblem(run, part, point, ahead)
            settled = 0 if ahead[done - 1] > 1 else 1 if grew else settled + 1
            # CG holds many coordinates at once, so it needs only every other step of the continuation.
            ahead, run.patience = ahead[done if factored else 2 :] or [1.0], 4 if settled else 1000
            x = part.put(point.x, x)
            if self._block.rough:
                if settled >= 4:
                    self._block.forget_rough_entries()
                    settled = 0
            elif factored and settled >= 2 and x.dtype == np.float64:  # the same block did not finish last time
                x = polish(run, problem.evaluate(x, part))
            point = run.check(x, part)

    def sweep(self, run: Run, multiples: list[float], left: int) -> tuple[Part, Array] | None:
        """The working set's answers at several multiples of τ, one a row, from `run.start`. For paths.

        `left` counts the path's penalties from here on. None where the block would cost more than solving them
        one at a time.
        """
        problem, point = run.problem, run.start
        self._sweeps += 1  # a path that has needed many sweeps is likely to need as many more
        self._working.update(problem, problem.penalty.times(multiples[-1]), point, 1 + self._sweeps + left // 8)
        part = self._working.part
        assert part is not None
        if self._block_price(part) > len(multiples) * _expected_cg(part):
            return None
        given = (
            problem.penalty.subset(part.index),
            part.take(point.x),
            part.take(point.gradient),
            point.smooth.grain,
        )
        return part, self._block.solve(
            run, part, self._working.columns, *given, multiples, [_slack(run)] * len(multiples)
        )

    def _subproblem(self, run: Run, part: Part, point: Point, ahead: list[float]) -> tuple[Array, bool, int]:
        """Returns the part's new x, whether a factor gave it, and how many of the multiples are done."""
        penalty, x, gradient = (
            run.problem.penalty.subset(part.index),
            part.take(point.x),
            part.take(point.gradient),
        )
        price, spent = self._block_price(part), self._cg.spent
        if price <= max(_expected_cg(part), self._last_cg, spent / 8):
            # With every coordinate in the block, the rest of the continuation needs no product.
            multiples = ahead if part.index is None else ahead[:1]
            x = self._block.solve(
                run,
                part,
                self._working.columns,
                penalty,
                x,
                gradient,
                point.smooth.grain,
                multiples,
                [_SLACK if multiple > 1 else _slack(run) for multiple in multiples],
            )
            return x[-1], True, len(multiples)
        penalty = penalty.times(ahead[0])
        # At τ itself, the working set holds the point's worst violator.
        scaled = (penalty.subgradient(x, gradient, part.scale)[2] if ahead[0] > 1 else point.norms).scaled
        limit = self._limit(run, point, part, (_ROUGH if ahead[0] > 1 else _FINE) * scaled)
        x = self._cg.solve(run, part, penalty, x, gradient, limit, lambda _: spent + price)
        earlier = self._last_cg if part is self._cg_part else 0.0
        self._last_cg, self._cg_part = earlier + self._cg.spent - spent, part
        return x, False, 1

    def _block_price(self, part: Part) -> float:
        """What is still to pay for the part's block and factor."""
        if part.size > MAX_BLOCK:
            return np.inf
        known = min(len(self._block.columns) / part.size, 1.0)
        return (part.smooth.block_cost(part) + part.size**3 / 30) * (1 - known**2)

    def _iterate_sparse(self, run: Run, point: Point, newton: BandedNewton) -> NoReturn:
        """Products with a sparse A cost about as much as vector work, so a working set would save nothing."""
        problem, run.patience = run.problem, 8
        part = Part(problem.smooth, None)
        while True:
            if self._cg.spent >= newton.price(self._cg.spent):
                point = run.accept(newton.step(point))
            else:
                limit = self._limit(run, point, part, 1e-6 * point.norms.scaled)
                x = self._cg.solve(run, part, problem.penalty, point.x, point.gradient, limit, newton.price)
                point = run.check(x)

    @staticmethod
    def _limit(run: Run, point: Point, part: Part, scaled: float) -> Array:
        """How small CG must make each |vᵢ|: enough to stop, but no more than this round can use."""
        xp = run.problem.xp
        enough = xp.maximum(run.rule.epsilon(point, point.penalty_value or point.objective), 0.1 * run.floor(point))
        return xp.maximum(part.take(enough), scaled * part.scale)

    @staticmethod
    def _multiples(problem: Problem, point: Point) -> list[float]:
        """The continuation, as multiples of τ: from just below τ_max/τ down to 1."""
        xp, tau = problem.xp, problem.penalty.tau
        # A τᵢ at the rounding level is as good as 0, and would only add rounds.
        counted = tau > point.smooth.noise * problem.smooth.scale
        multiple, multiples = 1 + float((xp.abs(point.v) / xp.where(counted, tau, xp.inf)).max()), []
        while 1.5 < (multiple := _CONTINUATION * multiple) < np.inf:
            multiples.append(multiple)
        return [*multiples, 1.0]
