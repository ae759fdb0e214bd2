"""All that a prepared problem keeps where it is solved. It is built anew if the device gives out."""

from dataclasses import dataclass, field
from typing import Generic, TypeVar

from .._operators import OutOfTime
from .._problem import Loss, Penalty, StackedProblem, Tolerance
from .._result import Result, Status
from ..methods import Auto
from ..methods._base import ManySides, Method, Solver
from ..methods._newton import ProximalNewton
from .model import Model
from .solve import Solve

M = TypeVar("M", bound=Model)


def solver_for(method: Method, loss: Loss, for_path: bool = False) -> Solver:
    return method._solver(for_path) if loss.is_quadratic else ProximalNewton(method, is_default=method == Auto())


@dataclass
class OnDevice(Generic[M]):
    model: M
    penalty: Penalty
    _solvers: dict[tuple[Method, bool], Solver] = field(default_factory=dict)
    _many_sides: ManySides | None = None

    def solver(self, method: Method, for_path: bool = False) -> Solver:
        """It holds the working set, the block of the Hessian and the face's factor."""
        key = method, for_path
        if key not in self._solvers:
            self._solvers = {
                key: solver_for(method, self.model.loss, for_path)
            }  # a block can be large, so one is enough
        return self._solvers[key]

    def solve_after_another(self, solve: Solve, penalty: Penalty, method: Method) -> Result:
        """Its start is not the user's, so it must not be the cause of a stall."""
        result = solve(self.model, penalty, self.solver(method))
        if result.status != Status.stalled or not solve.forget_start():
            return result
        self._solvers.clear()
        again = solve(self.model, penalty, self.solver(method))
        return again if again.converged or again.objective <= result.objective else result

    def many_sides(self, method: Method) -> ManySides:
        """It may hold the whole Hessian, so neither the method nor the ridge may change after this."""
        self._many_sides = self._many_sides or method._many_sides()
        return self._many_sides

    def stacked(self, penalty: Penalty, tolerance: Tolerance) -> StackedProblem | None:
        """None where each right-hand side needs a solve of its own."""
        try:
            return self.model.loss.stacked(penalty, tolerance) if self.model.is_sound(penalty) else None
        except OutOfTime:
            return None
