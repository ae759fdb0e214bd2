"""GCG method 2, section 3.3."""

from dataclasses import dataclass
from typing import NoReturn

from .._problem import Run
from ._base import Method
from ._release import face_epsilon, release, should_release, tightening
from ._spectrum import condition_number
from ._tpcg import tpcg2


@dataclass(frozen=True)
class GCG2(Method):
    """Release by an exact line search when the held coordinates are further from optimal; else TPCG2.

    Args:
        eta: The η of (3.18). The default is κ(A), which Theorem 2.3 shows valid for a definite A. For a
            singular A, or above 1,000 unknowns, the default is only an estimate: the answer is still
            checked, but the paper's bound on the iterations needs a valid η from the caller.
    """

    eta: float | None = None

    def __post_init__(self) -> None:
        self._require("eta", 0, optional=True)

    def _iterate(self, run: Run) -> NoReturn:
        point = run.begin()  # step 1 is in `begin` and `check`
        eta = self.eta or condition_number(run)
        while True:
            if should_release(run, point, eta):  # (3.19)
                x = release(run, point)  # (3.20)
            else:
                face = run.problem.face(point, release=True)  # step 2
                epsilon = face_epsilon(run, point, tightening(run, eta))
                x = tpcg2(run, face, point.x, point.gradient, epsilon)  # (3.21)
            point = run.check(x)
