"""Finding the face by Mehrotra's predictor-corrector method, on the banded factor.

On a beam, an active-set method moves the contact region a few coordinates a round. A path through the
interior takes a dozen or two factorisations, whatever the size.
"""

import math
from collections.abc import Callable

from ..._backend import Array
from ..._problem import Problem
from .banded_newton import Band
from .central_path import follow_central_path
from .face_solver import Step, Subproblem

#: Newton steps that may follow an offer that is close.
_FINISHING_STEPS = 2


class InteriorPoint:
    name = "interior point"

    def __init__(self, band: Band) -> None:
        self._band = band

    def price(self, subproblem: Subproblem) -> float:
        return self._band.price() if self._band.needs_interior_point else math.inf

    def step(self, subproblem: Subproblem, rival_price: Callable[[], float]) -> Step:
        """Try each face that the path offers, and stop at the first that proves right."""
        band, run, best = self._band, subproblem.run, subproblem.point
        band.needs_interior_point, band.had_interior_point = False, True
        for offer in follow_central_path(run, band.factor, subproblem.point):
            candidate = run.problem.evaluate(self._face_minimiser(run.problem, offer.x))
            for steps_left in range(_FINISHING_STEPS if offer.close else 0, -1, -1):
                if candidate.is_no_worse_than(best):
                    best = candidate
                    if run.rule.within_tol(best):
                        return Step(best)
                if steps_left:
                    candidate = run.problem.evaluate(band.newton_step(run, candidate))
        return Step(best)

    def _face_minimiser(self, problem: Problem, x: Array) -> Array:
        """Of x's own face, projected on it. Rounding has left x a gradient that says nothing about releases."""
        face = problem.penalty.face(x, x, (x != 0) | (problem.penalty.tau == 0)).inside(x)
        if (solve := self._band.solver(face.free)) is None:
            return x
        d = -solve(problem.loss.evaluate(x).gradient + face.slope)
        return problem.backend.trial_point(x, d, 1.0, face.lower, face.upper, snap=False)
