"""What GCG2, GCG2v, GCG3 and GCG4 share: the test (3.19), the release step, and the search for η."""

import math
from dataclasses import dataclass

import numpy as np

from .._backend import Array
from .._problem import Point, ReducedHessian, Run
from ._base import Method
from ._spectrum import Spectrum, estimate_spectrum
from ._tpcg import line_search

_MEMORY_BYTES = 1 << 26


def should_release(run: Run, point: Point, eta: float) -> bool:
    """(3.19). A free part of v that is all rounding counts as 0, or a large η would bar every release."""
    if point.norms.held > eta * point.norms.free:
        return True
    if point.norms.held <= point.norms.free:
        return False
    return not bool((~point.held & (run.problem.xp.abs(point.v) > 30 * run.floor(point))).any())


def release(run: Run, point: Point) -> Array:
    """(3.20): the exact line search (3.17) along −vᴾ."""
    face = run.problem.face(point, release=True)
    return line_search(run, ReducedHessian(run.problem.loss), face, point.x, point.v, -point.v * point.held)


def face_epsilon(run: Run, point: Point, factor: float) -> Array:
    """`factor` times the run's ε, floored at the precision of the gradient."""
    return run.problem.xp.maximum(factor * run.rule.epsilon(point, run.start.objective), run.floor(point))


def tightening(run: Run, eta: float) -> float:
    """The factor on ε in (3.21), (3.29) and (3.33)."""
    return 1 / max(math.sqrt(run.problem.n * eta), 1)


@dataclass(frozen=True)
class GuessingMethod(Method):
    eta0: float | None = None
    rho: float = 10.0

    def __post_init__(self) -> None:
        self._require("eta0", 0, optional=True)
        self._require("rho", 1)

    def _first_guess(self, run: Run, spectrum: Spectrum | None = None) -> "EtaGuess":
        return EtaGuess(run, self.eta0 or (spectrum or estimate_spectrum(run)).condition, self.rho)


class EtaGuess:
    """η̂, and the collection C of the sets I₀ from which a release was made under it."""

    def __init__(self, run: Run, eta: float, rho: float) -> None:
        self.eta, self._run, self._rho = eta, run, rho
        self._collection: Array | None = None

    def release_or_raise(self, point: Point) -> Array:
        """(3.27) if a set comes back, which shows that η̂ is too small; else (3.28)."""
        xp, penalty = self._run.problem.xp, self._run.problem.penalty
        # With bounds, a set must also say at which breakpoint each member is held.
        where = 1 + (point.x == penalty.lower).astype(np.int8) + 2 * (point.x == penalty.upper).astype(np.int8)
        code, known = (where * point.held)[None, :], self._collection
        if known is not None and bool(((known == 0) | (known == code)).all(axis=1).any()):
            self.eta, self._collection = min(self._rho * self.eta, 1e100), None
            return point.x
        self._collection = code if known is None else xp.concatenate([known[-(_MEMORY_BYTES // code.size) :], code])
        return release(self._run, point)
