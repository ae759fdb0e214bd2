"""What every method is."""

import math
from numbers import Real
from typing import ClassVar, NoReturn

from .._problem import Run


class Method:
    _default_max_iter: ClassVar[int] = 100_000

    @property
    def name(self) -> str:
        return type(self).__name__.lower()

    def _iterate(self, run: Run) -> NoReturn:
        """Hand iterates to `run` until it raises `Stop`."""
        raise NotImplementedError

    def _require(self, name: str, above: float, below: float = math.inf, optional: bool = False) -> None:
        value = getattr(self, name)
        if not ((optional and value is None) or (isinstance(value, Real) and above < float(value) < below)):
            raise ValueError(f"{type(self).__name__}: {name} must lie in ({above}, {below}), not {value!r}")
