"""The variant of GCG method 2 for an unknown η, section 3.3."""

from dataclasses import dataclass
from typing import NoReturn

from .._problem import Run
from ._release import GuessingMethod, face_epsilon, should_release, tightening
from ._tpcg import tpcg2


@dataclass(frozen=True)
class GCG2v(GuessingMethod):
    """GCG2 with a guess of η that grows when it proves wrong.

    Args:
        eta0: The first guess. The default is an estimate of κ(A).
        rho: The factor by which a wrong guess grows.
    """

    def _iterate(self, run: Run) -> NoReturn:
        point = run.begin()  # step 1 is in `begin` and `check`
        guess = self._first_guess(run)
        while True:
            if should_release(run, point, guess.eta):  # (3.19)
                x = guess.release_or_raise(point)  # (3.27) or (3.28)
            else:
                face = run.problem.face(point, release=True)  # step 2
                epsilon = face_epsilon(run, point, tightening(run, guess.eta))
                x = tpcg2(run, face, point.x, point.gradient, epsilon)  # (3.29)
            point = run.check(x)
