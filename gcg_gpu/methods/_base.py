"""What every method is."""

import math
from collections.abc import Callable
from numbers import Real
from typing import ClassVar, NoReturn

from .._problem import Run, Stages, Swept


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


class Method:
    _default_max_iter: ClassVar[int] = 100_000

    @property
    def name(self) -> str:
        return type(self).__name__.lower()

    def _solver(self, for_path: bool = False) -> Solver:
        return _Memoryless(self._iterate)

    def _iterate(self, run: Run) -> NoReturn:
        """`Solver.iterate`, for a method that keeps nothing between runs."""
        raise NotImplementedError

    def _require(self, name: str, above: float, below: float = math.inf, optional: bool = False) -> None:
        value = getattr(self, name)
        if not ((optional and value is None) or (isinstance(value, Real) and above < float(value) < below)):
            raise ValueError(f"{type(self).__name__}: {name} must lie in ({above}, {below}), not {value!r}")
