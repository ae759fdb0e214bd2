"""The ends of the Hessian's spectrum, for step lengths and for η."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eigvalsh

from .._backend import Array
from .._problem import ReducedHessian, Run

_STEPS = 40
_EXACT_UP_TO = 1000


class Spectrum(NamedTuple):
    norm: float  # ‖A‖, rounded up by the error of the estimate
    condition: float  # κ(A) of (1.4), from below


def estimate_spectrum(run: Run) -> Spectrum:
    """By Lanczos, from a vector in the range of A, on the coordinates that can move."""
    loss, penalty, backend = run.problem.loss, run.problem.penalty, run.problem.backend
    movable = penalty.lower < penalty.upper
    unit = float((loss.scale * movable).max()) ** 2 or 1.0
    q = loss.product(backend.gaussian(loss.n, 0, loss.dtype) * movable) * movable / unit
    beta, previous = math.sqrt(float(q @ q)), 0 * q
    alphas: list[float] = []
    betas: list[float] = []
    while len(alphas) < min(_STEPS, loss.n) and beta > 10 * loss.eps and not (alphas and run.expired()):
        q = q / beta
        w, alpha = backend.apply(_lanczos_product, loss.product(q), movable, unit, q, beta, previous)
        previous, (q, squared_length) = q, backend.apply(_orthogonal_part, w, alpha, q)
        beta = math.sqrt(squared_length)
        alphas.append(alpha)
        betas.append(beta)
    if not alphas or not math.isfinite(sum(alphas) + beta):
        return Spectrum(unit, 1.0)
    values, vectors = np.linalg.eigh(np.diag(alphas) + np.diag(betas[:-1], -1))
    largest = float(values[-1] + abs(beta * vectors[-1, -1]))
    if largest <= 0:
        return Spectrum(unit, 1.0)
    positive = values[values > 100 * loss.eps * largest]
    return Spectrum(largest * unit, largest / float(positive.min(initial=largest)))


def _lanczos_product(
    xp: Any, product: Array, movable: Array, unit: float, q: Array, beta: float, previous: Array
) -> tuple[Array, Any]:
    w = product * movable / unit - beta * previous
    return w, q @ w


def _orthogonal_part(xp: Any, w: Array, alpha: float, q: Array) -> tuple[Array, Any]:
    rest = w - alpha * q
    return rest, rest @ rest


def condition_number(run: Run) -> float:
    """κ(A): exact for a small A that may be definite, else the estimate."""
    loss = run.problem.loss
    if loss.n <= min(_EXACT_UP_TO, loss.rank):
        values = eigvalsh(ReducedHessian(loss).block())
        if values[0] > loss.n * loss.eps * values[-1]:
            return float(values[-1] / values[0])
    return estimate_spectrum(run).condition
