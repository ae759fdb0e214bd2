"""A problem that is checked, placed and surveyed once, for any number of solves."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, TypeVar

from numpy.typing import ArrayLike

from .._inputs import Placement
from .._inputs.checks import as_penalty
from .._operators import Operator
from .._problem import Penalty
from .._result import Result
from ..methods._base import Method, Solver
from .model import Model
from .options import Options
from .solve import Solve

T = TypeVar("T")
M = TypeVar("M", bound=Model)


class PenaltyInput(NamedTuple):
    """The penalty and the bounds as the user gave them. `name` is the argument that τ came in."""

    tau: ArrayLike
    lower: ArrayLike | None = None
    upper: ArrayLike | None = None
    name: str = "tau"


@dataclass
class OnDevice(Generic[M]):
    """All that a prepared problem keeps where it is solved. It is built anew if the device gives out."""

    model: M
    penalty: Penalty
    _solvers: dict[tuple[Method, bool], Solver] = field(default_factory=dict)

    def solver(self, method: Method, for_path: bool = False) -> Solver:
        """It holds the working set, the block of the Hessian and the face's factor."""
        key = method, for_path
        if key not in self._solvers:
            self._solvers = {key: method._solver(for_path)}  # a block can be large, so one is enough
        return self._solvers[key]


class Prepared(Generic[M]):
    """Nothing is done until the first job. Several of these can share one placed matrix, as folds and targets do."""

    def __init__(self, matrix: Placement, penalty: PenaltyInput) -> None:
        self.matrix, self._penalty = matrix, penalty

    def solve(self, options: Options, x0: ArrayLike | None = None, multiple: float = 1.0) -> Result:
        """At this multiple of τ."""
        solve = Solve(options, self.matrix.home, x0)

        def job(on_device: OnDevice[M]) -> Result:
            return solve(on_device.model, on_device.penalty.times(multiple), on_device.solver(options.method))

        return self._run(job, options, let_go=solve.leave_device)

    def _survey(self, matrix: Operator) -> M:
        raise NotImplementedError

    def _run(
        self, job: Callable[[OnDevice[M]], T], options: Options | None = None, let_go: Callable[[], None] = lambda: None
    ) -> T:
        """`let_go` drops what the job itself keeps on the device. See `Placement.run`."""

        def on_matrix(matrix: Operator) -> T:
            if options is not None:
                options.limits(matrix)  # the survey may take a product a column
            return job(self._ready(matrix))

        return self.matrix.run(on_matrix, let_go)

    def _ready(self, matrix: Operator) -> OnDevice[M]:
        on_device = self.matrix.kept.get(self)
        if on_device is None or on_device.model.operator is not matrix:
            tau, lower, upper, name = self._penalty
            penalty = as_penalty(tau, lower, upper, matrix.shape[1], matrix.backend, name)
            model = self._survey(matrix)
            self.matrix.kept[self] = on_device = OnDevice(model, model.adjust(penalty))
        return on_device
