"""A problem that is checked, placed and surveyed once, for any number of solves."""

import copy
from collections.abc import Callable
from typing import Generic, NamedTuple, Self, TypeVar

from numpy.typing import ArrayLike

from .._backend import Array
from .._inputs import MatrixLike, Placement, RightHandSides
from .._inputs.checks import as_penalty
from .._operators import Operator
from .._result import Batch, Result
from .batch import BatchSolve
from .on_device import M, OnDevice
from .options import Options
from .solve import Solve

T = TypeVar("T")


class PenaltyInput(NamedTuple):
    """The penalty and the bounds as the user gave them. `name` is the argument that τ came in."""

    tau: ArrayLike
    lower: ArrayLike | None = None
    upper: ArrayLike | None = None
    name: str = "tau"


class Prepared(Generic[M]):
    """Nothing is done until the first job. Several of these can share one placed matrix, as folds and targets do."""

    side_name, matrix_name = "y", "X"

    def __init__(self, matrix: Placement, penalty: PenaltyInput) -> None:
        self.matrix, self.penalty = matrix, penalty
        self._twin: Self | None = None

    def solve(self, options: Options, x0: ArrayLike | None = None, multiple: float = 1.0) -> Result:
        """At this multiple of τ."""
        solve = Solve(options, self.matrix.home, x0)

        def job(on_device: OnDevice[M]) -> Result:
            return solve(on_device.model, on_device.penalty.times(multiple), on_device.solver(options.method))

        return self.run(job, options, let_go=solve.leave_device)

    def right_hand_sides(self, Y: MatrixLike, name: str | None = None) -> RightHandSides:
        rows = self.matrix.source.shape[0]
        return RightHandSides(Y, name or self.side_name.upper(), rows, per=f"row of {self.matrix_name}")

    def solve_many(
        self,
        sides: RightHandSides,
        options: Options,
        advance: Callable[[int], None] | None = None,
        multiple: float = 1.0,
    ) -> tuple[Batch, Array]:
        """For each column in the place of its own right-hand side, which is lost. Also returns their iterations."""
        solve = BatchSolve(sides, options, self.matrix.home_beside(sides.given, sides.name), advance, multiple)
        self.matrix.source.tally.products = 0
        return self.for_columns(sides.count).run(solve, options), solve.n_iters

    def for_columns(self, count: int) -> Self:
        """Itself; or its twin on a GPU, if so many right-hand sides pay for one where a few would not."""
        if self._twin is None and (matrix := self.matrix.for_columns(count)) is not None:
            self._twin = copy.copy(self)
            self._twin.matrix = matrix
        return self._twin if self._twin is not None and self.matrix.gains_for_columns(count) else self

    def _survey(self, matrix: Operator) -> M:
        raise NotImplementedError

    def run(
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
            tau, lower, upper, name = self.penalty
            penalty = as_penalty(tau, lower, upper, matrix.shape[1], matrix.backend, name)
            model = self._survey(matrix)
            self.matrix.kept[self] = on_device = OnDevice(model, model.adjust(penalty))
        return on_device
