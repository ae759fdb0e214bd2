"""GCG method 1, section 3.2."""

from dataclasses import dataclass
from typing import NoReturn

from .._problem import Run
from ._base import Method
from ._tpcg import tpcg2


@dataclass(frozen=True)
class GCG1(Method):
    """Release every coordinate that wants to move, then minimise exactly on that face."""

    def _iterate(self, run: Run) -> NoReturn:
        point = run.begin()  # step 1 is in `begin` and `check`
        while True:
            face = run.problem.face(point, release=True)  # step 2
            point = run.check(tpcg2(run, face, point.x, point.gradient, run.floor(point)))  # step 3, ε = 0
