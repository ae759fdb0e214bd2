"""Projected Newton steps on the whole problem, by a direct solver of its faces."""

from collections.abc import Callable

from ..._backend import Array, FaceSystem
from ..._problem import Face, Point, Problem, ReducedHessian, Run
from .._tpcg import line_search
from .projected_cg import SEARCH_TRIES, projected_search


class NewtonSteps:
    def __init__(self, system: FaceSystem, problem: Problem) -> None:
        self.system, self._problem = system, problem
        #: Whether a face could not be factored.
        self.has_failed = False

    def solver(self, free: Array) -> Callable[[Array], Array] | None:
        """With the least shift that makes the face definite."""
        loss = self._problem.loss
        return self.system.least_shifted(free, loss.scale**2, 4 * loss.eps)

    def newton_step(self, run: Run, point: Point) -> Array:
        """A projected Newton step or, failing that, any step that lowers F."""
        x = self.projected_step(run, point, SEARCH_TRIES)
        if x is not None:
            return x
        loss, face = self._problem.loss, self._face(run, point)
        line = ReducedHessian(loss), face, point.x, point.gradient + face.slope
        solve = self.solver(~point.held) or self.solver(face.free)
        x = point.x if solve is None else line_search(run, *line, -solve(point.gradient + face.slope))
        return x if x is not point.x else line_search(run, *line, -point.v / loss.scale**2)

    def projected_step(self, run: Run, point: Point, tries: int) -> Array | None:
        """None if that does not lower F."""
        face = self._face(run, point)
        if (solve := self.solver(face.free)) is None:
            self.has_failed = True  # CG will meet the negative curvature
            return point.x
        residual = point.gradient + face.slope
        searched = projected_search(
            ReducedHessian(self._problem.loss), face, point.x, residual, -solve(residual), tries
        )
        return None if searched is None else searched.x

    def _face(self, run: Run, point: Point) -> Face:
        """A held coordinate that nothing presses on is free as well, or a chain would release one a round."""
        xp, penalty, x = self._problem.xp, self._problem.penalty, point.x
        idle = (penalty.pressure(x, point.gradient) >= -run.floor(point)) & (penalty.lower < penalty.upper)
        inward = xp.where(x >= penalty.upper, 1, -1).astype(x.dtype)
        return penalty.face(x, xp.where(penalty.tau > 0, point.gradient, inward), ~point.held | idle)
