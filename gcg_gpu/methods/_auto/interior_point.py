"""Finding the face by Mehrotra's predictor-corrector method, on a banded factor or a dense one.

On a beam, or on a face with as many columns as rows, an active-set method moves a few coordinates at a time. A path
through the interior takes a dozen or two factorisations, whatever the size.
"""

import math
from collections.abc import Callable

import numpy as np

from ..._backend import Array
from ..._problem import Point, Problem
from ..._problem.resident import DenseSystem, factor_cost
from .banded_newton import Band
from .central_path import follow_central_path
from .face_solver import Step, Subproblem
from .newton_steps import NewtonSteps

#: Newton steps that may follow an offer that is close.
_FINISHING_STEPS = 2
#: A path takes about this many factorisations, each with this many launches and products around it.
_FACTORISATIONS, _LAUNCHES, _PRODUCTS = 25, 80, 4


class BandedInteriorPoint:
    name = "interior point"

    def __init__(self, band: Band) -> None:
        self._band = band

    def price(self, subproblem: Subproblem) -> float:
        return self._band.price() if self._band.needs_interior_point else math.inf

    def step(self, subproblem: Subproblem, rival_price: Callable[[], float]) -> Step:
        self._band.needs_interior_point, self._band.had_interior_point = False, True
        return Step(_best_offer(self._band.steps, subproblem))


class DenseInteriorPoint:
    """On all coordinates, whatever the set. It starts afresh, so it is tried only once."""

    name = "interior point"

    def __init__(self) -> None:
        self._was_tried = False

    def price(self, subproblem: Subproblem) -> float:
        """Its cost is shared among the rounds that it would save: those ahead, and as many as have been."""
        loss = subproblem.reduced.loss
        if self._was_tried or loss.dtype == np.float32 or not subproblem.chosen.nearly_square_rounds:
            return math.inf
        around = _LAUNCHES * loss.backend.rates.launch + _PRODUCTS * loss.products_a_step * loss.operator.pass_cost
        return (
            _FACTORISATIONS
            * (factor_cost(loss, loss.n) + around)
            / (len(subproblem.multiples) + subproblem.chosen.nearly_square_rounds)
        )

    def step(self, subproblem: Subproblem, rival_price: Callable[[], float]) -> Step | None:
        self._was_tried, problem = True, subproblem.run.problem
        best = _best_offer(NewtonSteps(DenseSystem(problem.loss), problem), subproblem)
        return (
            None
            if best is subproblem.point
            else Step(best, multiples_passed=len(subproblem.multiples), needs_pivots=True, is_on_all=True)
        )


def _best_offer(steps: NewtonSteps, subproblem: Subproblem) -> Point:
    """Try each face that the path offers, and stop at the first that proves right."""
    run, problem, best = subproblem.run, subproblem.run.problem, subproblem.point
    for offer in follow_central_path(run, steps.system, subproblem.point):
        candidate = problem.evaluate(_face_minimiser(steps, problem, offer.x))
        if problem.loss.is_gram and candidate.is_worse_than(offered := problem.evaluate(offer.x)):
            best = offered if offered.is_no_worse_than(best) else best  # its face is singular
            continue
        for steps_left in range(_FINISHING_STEPS if offer.close else 0, -1, -1):
            if candidate.is_no_worse_than(best):
                best = candidate
                # A gap of least squares stays wide while anything presses, however faintly.
                if run.rule.within_tol(best) and not (problem.loss.is_gram and best.norms.held > 0):
                    return best
            if steps_left:
                candidate = problem.evaluate(steps.newton_step(run, candidate))
    return best


def _face_minimiser(steps: NewtonSteps, problem: Problem, x: Array) -> Array:
    """Of x's own face, projected on it. Rounding has left x a gradient that says nothing about releases."""
    face = problem.penalty.face(x, x, (x != 0) | (problem.penalty.tau == 0)).inside(x)
    if (solve := steps.solver(face.free)) is None:
        return x
    d = -solve(problem.loss.evaluate(x).gradient + face.slope)
    return problem.backend.trial_point(x, d, 1.0, face.lower, face.upper, snap=False)
