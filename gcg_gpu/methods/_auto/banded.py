"""A sparse A on which CG is slow (chains, bands): Newton steps by a sparse factor of the face."""

import math
from collections.abc import Callable

from ..._backend import Array, BandFactor
from ..._backend.band import NARROW, band_cost
from ..._problem import Part, Point, Run
from .._tpcg import line_search
from .interior import interior_point
from .projected import projected_search

#: A solve by the factor takes about this many factorisations. On a narrow band CG is not even tried.
_FACTORISATIONS = 10
#: Reordering is tried once CG has cost this many factorisations of a chain.
_REORDER_AFTER = 50
#: Newton steps that may fail to halve the subgradient before the interior-point method is asked.
_PATIENCE = 3


class BandedNewton:
    def __init__(self, run: Run, factor: BandFactor) -> None:
        self._run, self._factor = run, factor
        self._slow_steps, self._least = 0, math.inf
        self._broken = self._interior_done = self._reordered = False

    def price(self, spent: float) -> float:
        """What CG may cost before the factor takes over. A better order is not sought until it matters."""
        n = self._run.problem.n
        if self._broken:
            return math.inf
        if self._factor.cost <= band_cost(n, NARROW):
            return 0.0
        if not self._reordered:
            if spent < (due := min(_REORDER_AFTER * band_cost(n, 1), _FACTORISATIONS * self._factor.cost)):
                return due
            self._factor.reorder()
            self._reordered = True
        return _FACTORISATIONS * self._factor.cost

    def step(self, point: Point) -> Point:
        problem, squared = self._run.problem, point.norms.held + point.norms.free
        if self._interior_done:
            return problem.evaluate(self._newton(point))
        self._slow_steps += squared > self._least / 4
        self._least = min(self._least, squared)
        if self._slow_steps < _PATIENCE and (x := self._newton(point, may_fail=True)) is not None:
            return problem.evaluate(x)
        self._interior_done, best = True, point
        for x, close in interior_point(self._run, self._factor, point):
            candidate = problem.evaluate(self._face_minimiser(x))
            for left in range(2 if close else 0, -1, -1):
                if candidate.objective <= best.objective + best.smooth.value_noise:
                    best = candidate
                    if self._run.rule.within_tol(best):
                        return best
                if left:
                    candidate = problem.evaluate(self._newton(candidate))
        return best

    def _solver(self, free: Array) -> Callable[[Array], Array] | None:
        """With the least shift that makes the face definite."""
        smooth = self._run.problem.smooth
        solvers = (self._factor.factor(free, shift * smooth.scale**2) for shift in (4 * smooth.eps, 1e-10, 1e-6))
        return next(filter(None, solvers), None)

    def _face_minimiser(self, x: Array) -> Array:
        """Of x's own face, projected on it. Rounding has left x a gradient that says nothing about releases."""
        problem = self._run.problem
        face = problem.penalty.face(x, x, (x != 0) | (problem.penalty.tau == 0)).inside(x)
        if (solve := self._solver(face.free)) is None:
            return x
        d = -solve(problem.smooth.evaluate(x).gradient + face.slope)
        return problem.backend.trial_point(x, d, 1.0, face.lower, face.upper, snap=False)

    def _newton(self, point: Point, may_fail: bool = False) -> Array:
        """With `may_fail`, None if the whole projected step does not lower F: the face is far off."""
        problem, run = self._run.problem, self._run
        xp, penalty, smooth, x = problem.xp, problem.penalty, problem.smooth, point.x
        # A held coordinate that nothing presses on is free as well, or a chain would release one a round.
        idle = (penalty.pressure(x, point.gradient) >= -run.floor(point)) & (penalty.lower < penalty.upper)
        inward = xp.where(x >= penalty.upper, 1, -1).astype(x.dtype)
        face = penalty.face(x, xp.where(penalty.tau > 0, point.gradient, inward), ~point.held | idle)
        if (solve := self._solver(face.free)) is None:
            self._broken = True  # not definite: CG will meet the negative curvature
            return x
        part, residual = Part(smooth, None), point.gradient + face.slope
        d = -solve(residual)
        searched = projected_search(part, face, x, residual, d, 1 if may_fail else 8)
        if searched is not None or may_fail:
            return searched and searched[0]
        solve = self._solver(~point.held) or solve
        y = line_search(run, part, face, x, residual, -solve(residual))
        return y if y is not x else line_search(run, part, face, x, residual, -point.v / smooth.scale**2)
