"""The default method. It keeps the paper's frame: release by the subgradient, minimise on a face, stop at
its boundary. docs/methods.md lists what it adds."""

from dataclasses import dataclass
from typing import ClassVar, NoReturn

from ..._problem import Run
from .._base import Method
from .rounds import Rounds


@dataclass(frozen=True)
class Auto(Method):
    """Working sets, continuation, and for each face the cheapest of a dense factor, CG and a sparse factor."""

    _default_max_iter: ClassVar[int] = 10_000

    def _iterate(self, run: Run) -> NoReturn:
        Rounds(run.problem).iterate(run)
