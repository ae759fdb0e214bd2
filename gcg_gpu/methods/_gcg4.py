"""GCG method 4, section 3.5."""

import math
from dataclasses import dataclass
from typing import NoReturn

from .._problem import Run
from ._release import GuessingMethod, face_epsilon, should_release
from ._spectrum import estimate_spectrum
from ._tpcg import tpcg1


@dataclass(frozen=True)
class GCG4(GuessingMethod):
    """GCG3 with a proximal gradient step on the support after each TPCG1.

    Args:
        eta0: The first guess of η. The default is an estimate of κ(A).
        rho: The factor by which a wrong guess grows.
        xi: The factor by which TPCG1's tolerance shrinks between releases.
        t: The proximal step, in (0, 2/‖A‖). The default is 2/(‖A‖·(1 + 1e-4)).
    """

    xi: float = 0.5
    t: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require("xi", 0, 1)
        self._require("t", 0, optional=True)

    def _iterate(self, run: Run) -> NoReturn:
        problem, point = run.problem, run.begin()  # step 1 is in `begin` and `check`
        spectrum = estimate_spectrum(run)
        guess, norm = self._first_guess(run, spectrum), spectrum.norm
        t = self.t or 2 / (norm * (1 + 1e-4))
        if t * norm >= 2:
            raise ValueError(f"GCG4: t must be below 2/‖A‖, which is about {2 / norm:.6g}")
        shrunk = 1.0  # ε̂/ε
        while True:
            if should_release(run, point, guess.eta):  # (3.19)
                x, shrunk = guess.release_or_raise(point), 1.0  # (3.35) to (3.37)
            else:
                face = problem.face(point, release=False)  # step 2
                # (3.38) prints ε̂ twice; this is the form in (3.44).
                factor = math.sqrt((2 - t * norm) * t * norm) / (1 + t * norm) / math.sqrt(problem.n * guess.eta)
                epsilon = face_epsilon(run, point, factor * shrunk)
                y = problem.evaluate(tpcg1(run, face, point.x, point.gradient, epsilon).x)
                x = problem.xp.where(y.held, y.x, problem.penalty.prox(y.x, y.gradient, t))  # (3.39)
                shrunk *= self.xi
            point = run.check(x)
