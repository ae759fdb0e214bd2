"""The nonmonotone proximal gradient method (Wright, Nowak and Figueiredo, 2009)."""

import math
from collections import deque
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NoReturn

from .._backend import Array
from .._problem import Point, Problem, Run
from ._base import Method

_MAX_DOUBLINGS = 200


def change(problem: Problem, x: Array, gradient: Array, new_x: Array, new_gradient: Array) -> float:
    """F(new_x) − F(x). The trapezoid rule is exact for a quadratic, and F's own digits do not cancel in it."""
    return problem.backend.apply(_change, x, gradient, new_x, new_gradient, problem.penalty.tau)


def _change(xp: Any, x: Array, gradient: Array, new_x: Array, new_gradient: Array, tau: Array) -> Any:
    return ((gradient + new_gradient) * (new_x - x) / 2 + tau * (xp.abs(new_x) - xp.abs(x))).sum()


def _curvature_and_length(xp: Any, s: Array, product: Array, unit: float) -> tuple[Any, Any]:
    return s @ product, (unit * s) @ s  # s² alone may overflow


class NonmonotoneSteps:
    """Proximal gradient steps of Barzilai-Borwein length 1/α, accepted against F after the last M + 1 of them.

    Given `norm`, an estimate of ‖A‖, α starts there and never passes it.
    """

    def __init__(self, run: Run, memory: int, sufficient: float, norm: float = math.inf) -> None:
        self._run, self._sufficient, self._norm = run, sufficient, norm
        self._above = deque([0.0], maxlen=memory + 1)  # past values of F, less the current one
        self._unit = run.problem.loss.scale_range[1] ** 2
        self._alpha = self._unit if norm == math.inf else norm

    def step(self, point: Point) -> Point:
        problem, alpha = self._run.problem, self._alpha
        for _ in range(_MAX_DOUBLINGS):
            trial = problem.evaluate(problem.penalty.prox(point.x, point.gradient, 1 / alpha))
            s = trial.x - point.x
            rise = change(problem, point.x, point.gradient, trial.x, trial.gradient)
            is_enough = rise <= max(self._above) - self._sufficient * float((alpha * s) @ s)
            if is_enough or alpha >= self._norm or self._run.expired():
                break
            alpha = min(2 * alpha, self._norm)
        self.note(rise, s, trial.gradient - point.gradient)
        self._above.append(0.0)
        return trial

    def note(self, rise: float, s: Array, product: Array) -> None:
        """Take in a move that raised F by `rise`, and ended along s; `product` is As."""
        self._above = deque((value - rise for value in self._above), maxlen=self._above.maxlen)
        curvature, squared = self._run.problem.backend.apply(_curvature_and_length, s, product, self._unit)
        if curvature > 0 and squared > 0:
            self._alpha = min(self._unit * max(curvature / squared, self._run.problem.loss.eps), self._norm)


@dataclass(frozen=True)
class NonmonotoneMethod(Method):
    memory: int = 5

    def __post_init__(self) -> None:
        if not isinstance(self.memory, Integral) or self.memory < 0:
            raise ValueError(f"{type(self).__name__}: memory must be a whole number ≥ 0, not {self.memory!r}")


@dataclass(frozen=True)
class NPG(NonmonotoneMethod):
    """Nonmonotone proximal gradient, without continuation.

    Args:
        memory: M. A step is measured against the largest of the last M + 1 objectives.
        sigma: The share of the predicted decrease that a step must reach.
    """

    sigma: float = 0.01

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require("sigma", 0, 1)

    def _iterate(self, run: Run) -> NoReturn:
        point, steps = run.begin(), NonmonotoneSteps(run, self.memory, self.sigma / 2)
        run.patience = 1000
        while True:
            point = run.accept(steps.step(point))
