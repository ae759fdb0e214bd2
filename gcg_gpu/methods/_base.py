"""What every method is."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from numbers import Real
from typing import ClassVar, NamedTuple, NoReturn, Protocol

import numpy as np

from .._backend import Array
from .._problem import Judged, Loss, Run, Sides, StackedProblem, Stages, Swept


class Solver:
    """A method at work on one prepared problem. It may keep what it has learnt from one run to the next."""

    def iterate(self, run: Run) -> NoReturn:
        """Hand iterates to `run` until it raises `Stop`."""
        raise NotImplementedError

    def sweep(self, run: Run, stages: Stages, penalties_left: int) -> Swept | None:
        """For paths: unchecked answers at several multiples of τ, from `run.start`.

        None where that is no cheaper than a run for each. `penalties_left` counts the path's from here on.
        """
        return None


class _Memoryless(Solver):
    def __init__(self, iterate: Callable[[Run], NoReturn]) -> None:
        self._iterate = iterate

    def iterate(self, run: Run) -> NoReturn:
        self._iterate(run)


class Outcome(IntEnum):
    """Of one right-hand side in a piece. From UNPROVEN on, it needs a run of its own."""

    OPTIMAL = 0
    LATE = 1
    UNPROVEN = 2
    TOO_LARGE = 3


@dataclass
class Piece:
    """Answers for a stack. All but `xs` are on the host. Only OPTIMAL and LATE ones have their figures."""

    xs: Array
    outcomes: Array
    objectives: Array
    gaps: Array
    n_iters: Array

    @classmethod
    def at(cls, xs: Array) -> "Piece":
        count = len(xs)
        figures = np.full(count, math.nan), np.full(count, math.inf)
        return cls(xs, np.full(count, Outcome.UNPROVEN), *figures, np.zeros(count, dtype=int))


class StackSolver(Protocol):
    """It may be called from several threads at once."""

    #: If a piece that it gives up on is dear: the largest face that it takes. One solve should then scout ahead.
    most_free: int | None

    def solve(self, sides: Sides, expired: Callable[[], bool]) -> Piece: ...

    def solve_faces(self, xs: Array, vectors: Array) -> tuple[Array, Array]:
        """The solution of each point's face for its vector, which is used up; and, on the host, which were found."""


class Answer(NamedTuple):
    x: Array
    judged: Judged
    n_iter: int


class SequenceSolver(Protocol):
    def start_at(self, x: Array) -> None: ...

    def solve(self, problem: StackedProblem, sides: Sides, expired: Callable[[], bool]) -> Answer | None:
        """For one right-hand side. None unless it is proven optimal; the next call then needs `start_at`."""


class ManySides:
    """A method's ways with many right-hand sides. Each is None where a run for each is better."""

    def in_step(self, loss: Loss, problem: StackedProblem, count: int, max_iter: int) -> StackSolver | None:
        return None

    def in_sequence(self, loss: Loss, max_iter: int) -> SequenceSolver | None:
        return None


class Method:
    _default_max_iter: ClassVar[int] = 100_000

    @property
    def name(self) -> str:
        return type(self).__name__.lower()

    def _solver(self, for_path: bool = False) -> Solver:
        return _Memoryless(self._iterate)

    def _many_sides(self) -> ManySides:
        return ManySides()

    def _iterate(self, run: Run) -> NoReturn:
        """`Solver.iterate`, for a method that keeps nothing between runs."""
        raise NotImplementedError

    def _require(self, name: str, above: float, below: float = math.inf, optional: bool = False) -> None:
        value = getattr(self, name)
        if not ((optional and value is None) or (isinstance(value, Real) and above < float(value) < below)):
            raise ValueError(f"{type(self).__name__}: {name} must lie in ({above}, {below}), not {value!r}")
