"""What GCG2, GCG2v, GCG3 and GCG4 share: the test (3.19), the release step, and the search for η."""

import math
from dataclasses import dataclass
from typing import Any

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
    rounding, problem = 30 * run.scaled_floor(point), run.problem
    return not problem.backend.apply(_any_free_above, point.v, point.held, rounding, problem.loss.scale)


def _any_free_above(xp: Any, v: Array, held: Array, level: float, scale: Array) -> Any:
    return (~held & (xp.abs(v) > level * scale)).any()


def _descent_on_held(xp: Any, v: Array, held: Array) -> Array:
    return -v * held


def _breakpoints(xp: Any, x: Array, held: Array, lower: Array, upper: Array) -> Array:
    """With bounds, a set must also say at which breakpoint each member is held."""
    return ((1 + (x == lower).astype(np.int8) + 2 * (x == upper).astype(np.int8)) * held).astype(np.int8)


def release(run: Run, point: Point) -> Array:
    """(3.20): the exact line search (3.17) along −vᴾ."""
    face = run.problem.face(point, release=True)
    d = run.problem.backend.apply(_descent_on_held, point.v, point.held)
    return line_search(run, ReducedHessian(run.problem.loss), face, point.x, point.v, d)


def face_epsilon(run: Run, point: Point, factor: float) -> Array:
    """`factor` times the run's ε, floored at the precision of the gradient."""
    return run.limit(run.rule.epsilon(point, run.start.objective), run.scaled_floor(point), factor)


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
        xp, penalty, known = self._run.problem.xp, self._run.problem.penalty, self._collection
        code = penalty.backend.apply(_breakpoints, point.x, point.held, penalty.lower, penalty.upper)[None, :]
        if known is not None and bool(((known == 0) | (known == code)).all(axis=1).any()):
            self.eta, self._collection = min(self._rho * self.eta, 1e100), None
            return point.x
        self._collection = code if known is None else xp.concatenate([known[-(_MEMORY_BYTES // code.size) :], code])
        return release(self._run, point)
