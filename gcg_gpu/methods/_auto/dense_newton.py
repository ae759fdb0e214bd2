"""A large dense face that has nearly settled: projected Newton steps, by a factor that stays on the device."""

import math
from collections.abc import Callable

from ..._problem.newton import is_definite_by_size
from ..._problem.resident import DenseSystem, factor_cost
from .face_solver import Step, Subproblem
from .newton_steps import NewtonSteps
from .projected_cg import SEARCH_TRIES

#: A face has settled when the held coordinates that press are at most this share of the free ones.
_SETTLED = 0.005
#: It takes about this many steps from there, each with this many launches around its factor.
_STEPS, _LAUNCHES = 2, 40
#: A step is slow if it leaves more than this share of ‖v‖².
_SLOW = 0.25


class DenseNewton:
    name = "dense Newton"

    def __init__(self) -> None:
        self._slow_steps = 0

    def price(self, subproblem: Subproblem) -> float:
        """It doubles with each slow step."""
        loss, chosen = subproblem.reduced.loss, subproblem.chosen
        count = chosen.free + chosen.pressing
        if not (subproblem.is_final and chosen.pressing <= _SETTLED * chosen.free and is_definite_by_size(loss, count)):
            return math.inf
        around = _LAUNCHES * loss.backend.rates.launch + loss.products_a_step * loss.operator.pass_cost
        return _STEPS * (factor_cost(loss, count) + around) * 2.0**self._slow_steps

    def step(self, subproblem: Subproblem, rival_price: Callable[[], float]) -> Step | None:
        run, point = subproblem.run, subproblem.point
        subproblem.end_float32_stage_after(1)
        x = NewtonSteps(DenseSystem(run.problem.loss), run.problem).projected_step(run, point, SEARCH_TRIES)
        if x is None or x is point.x:
            self._slow_steps += 2
            return None
        reached = run.problem.evaluate(x)
        self._slow_steps += reached.norms.squared > _SLOW * point.norms.squared
        return Step(reached, is_on_all=True)
