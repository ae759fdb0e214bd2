"""GCG method 3, section 3.4."""

from dataclasses import dataclass
from typing import NoReturn

from .._problem import Run
from ._release import GuessingMethod, face_epsilon, should_release, tightening
from ._tpcg import tpcg1


@dataclass(frozen=True)
class GCG3(GuessingMethod):
    """GCG2v with TPCG1 on the current support in place of TPCG2. The parameters are GCG2v's."""

    def _iterate(self, run: Run) -> NoReturn:
        point = run.begin()  # step 1 is in `begin` and `check`
        guess = self._first_guess(run)
        while True:
            if should_release(run, point, guess.eta):  # (3.19)
                x = guess.release_or_raise(point)  # (3.31) or (3.32)
            else:
                face = run.problem.face(point, release=False)  # step 2
                epsilon = face_epsilon(run, point, tightening(run, guess.eta))
                x = tpcg1(run, face, point.x, point.gradient, epsilon).x  # (3.33)
            point = run.check(x)
