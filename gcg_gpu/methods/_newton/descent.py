"""Newton steps on one working set: a model, its minimiser, and a search towards that."""

import math
from typing import Any

from ..._backend import Array, twins
from ..._problem import Point
from .._auto.face_solver import Subproblem
from .steps import ModelSolver, Task

#: At one multiple of τ.
_MOST_STEPS = 10
#: A step must gain this share of what its slope promises.
_SUFFICIENT, _MOST_HALVINGS = 1e-4, 60


class Descent:
    def __init__(self, subproblem: Subproblem, solvers: list[ModelSolver], penalties: int = 0) -> None:
        reduced, run, point = subproblem.reduced, subproblem.run, subproblem.point
        self._subproblem, self._solvers, self._apply = subproblem, solvers, reduced.backend.apply
        self.restriction = reduced.loss.restricted(reduced, point, subproblem.chosen.holds_all_nonzeros)
        self._task = Task(subproblem, self.restriction, penalties)
        self._ranked: list[tuple[float, ModelSolver]] = []
        self._floor, self._excess, self._solver = 4 * run.scaled_floor(point), math.inf, solvers[0]
        #: What the last first step of a path left of the gradient on its face, had it foreseen nothing.
        self._model_error: Array | None = None
        self.solvers_used: list[str] = []

    def minimise(self, multiple: float, reduction: float) -> None:
        """Until the subgradient has fallen by this factor, or is small enough to stop."""
        self._aim_at(multiple)
        self._step_until(reduction * self._measure())

    def follow_path(self, multiple: float) -> None:
        """To the next penalty. The model errs much as it did at the last, so the first step allows for that."""
        penalty, restriction, foreseen = self._aim_at(multiple).penalty, self.restriction, self._model_error
        self._model_error = None
        if self._measure() > 0 and self._step(
            restriction.gradient if foreseen is None else restriction.gradient + foreseen
        ):
            self._measure(after_step=True)
            terms = penalty.tau, penalty.lower, penalty.upper
            self._model_error = self._apply(_error_on_face, restriction.x, restriction.gradient, foreseen, *terms)
        if self._excess > 1:
            self._step_until(0.0)

    def _step_until(self, enough: float) -> None:
        for steps_done in range(_MOST_STEPS):
            before = self._task.size
            if not self._step(self.restriction.gradient) or self._measure(after_step=True) <= enough:
                return
            if self._excess <= 1 or (steps_done and self._task.size >= before):
                return

    def whole_point(self) -> Point:
        subproblem, restriction = self._subproblem, self.restriction
        x = subproblem.reduced.put(subproblem.point.x, restriction.x)
        return subproblem.run.problem.point(x, restriction.evaluation(x))

    def _aim_at(self, multiple: float) -> Task:
        """The limit is what should be enough to stop, and less after rounds that have gained nothing."""
        task, run = self._task, self._subproblem.run
        task.penalty = self._subproblem.penalty.times(multiple)
        paid = float(task.penalty.value(self.restriction.x))
        epsilon = run.rule.epsilon_at(self.restriction.value + paid, paid)
        task.limit = run.limit(epsilon, self._floor, 0.5**run.idle, task.reduced.scale, task.penalty.tau)
        return task

    def _measure(self, after_step: bool = False) -> float:
        task, restriction, penalty = self._task, self.restriction, self._task.penalty
        if after_step:
            restriction.update_gradient()
        terms = penalty.tau, penalty.lower, penalty.upper, task.reduced.scale, task.limit
        size, self._excess = self._apply(_subgradient_sizes, restriction.x, restriction.gradient, *terms)
        if after_step:
            self._solver.hear(task, size)
        task.size = size
        return size

    def _step(self, gradient: Array) -> bool:
        """By the cheapest solver that does not decline, for a model with this gradient. Returns whether x has moved."""
        task = self._task
        if not self._ranked or not self._ranked[0][1].keeps_its_price:
            self._ranked = sorted(((solver.price(task), solver) for solver in self._solvers), key=lambda pair: pair[0])
        for place, (price, solver) in enumerate(self._ranked):
            self._solver = solver
            rival_price = self._ranked[place + 1][0] if place + 1 < len(self._ranked) else math.inf
            if price < math.inf and (x := self._solver.solve(task, gradient, rival_price)) is not None:
                self.solvers_used.append(self._solver.name)
                if not (has_moved := self._search(x)):
                    self._solver.hear(task, task.size)
                return has_moved and not task.subproblem.run.expired()
        return False

    def _search(self, x: Array) -> bool:
        """Backtrack towards x, on the cached X·d."""
        restriction, penalty = self.restriction, self._task.penalty
        start, noise = restriction.x, self._subproblem.point.evaluation.value_error
        d, slope, paid, length = self._apply(_direction, x, start, restriction.gradient, penalty.tau)
        if not (length > 0 and slope + paid < noise):
            return False
        step = restriction.aim(x, d)
        for _ in range(_MOST_HALVINGS):
            # The penalty is convex, so a part of the step pays no more than its share.
            if restriction.change_at(step) + step * paid <= _SUFFICIENT * step * (slope + paid) + noise:
                restriction.accept(x if step == 1 else penalty.clip(start + step * d))
                return True
            step /= 2
        return False


# Expressions for `Backend.apply`


def _subgradient_sizes(xp: Any, x: Array, gradient: Array, *terms: Array) -> tuple[Any, Any]:
    """The largest |vᵢ| over its scale, and over its limit."""
    size = xp.abs(twins.subgradient(xp, x, gradient, *terms[:4])[0])
    return (size / terms[3]).max(), (size / terms[4]).max()


def _error_on_face(xp: Any, x: Array, gradient: Array, foreseen: Array | None, *terms: Array) -> Array:
    tau, lower, upper = terms
    left = gradient + tau * xp.sign(x)
    return xp.where((x != 0) & (x > lower) & (x < upper), left if foreseen is None else left + foreseen, 0.0)


def _direction(xp: Any, x: Array, start: Array, gradient: Array, tau: Array) -> tuple[Any, ...]:
    d = x - start
    return d, gradient @ d, tau @ (xp.abs(x) - xp.abs(start)), xp.abs(d).max()
