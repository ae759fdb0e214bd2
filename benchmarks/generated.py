"""Small, nasty problems from a seed: singular matrices, repeated and zero columns, odd bounds, extreme scales."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

WELL, ILL = "bounded, condition up to 1e8", "bounded, condition 1e8 to 1e16"
RANDOM_B, FLOAT32 = "QP with a random b, often unbounded", "float32"
EXACT, KERNEL, ONE_HOT = "nearly exact fits", "smooth kernels", "one-hot columns with an intercept"
WEIGHTS, EXTREME = "rows of weight 0", "scales near the ends of float64"
KINDS = [WELL, ILL, RANDOM_B, EXACT, KERNEL, ONE_HOT, WEIGHTS, EXTREME, FLOAT32]


@dataclass
class Case:
    """A QP in M and v, or least squares."""

    kind: str
    is_qp: bool
    M: np.ndarray
    v: np.ndarray
    tau: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    #: A feasible point. For a QP it is the minimiser, unless b is random.
    x: np.ndarray
    form: Callable[[np.ndarray], Any]
    weights: np.ndarray | None = None
    intercept: bool = False


def _with_condition(rng: np.random.Generator, m: int, n: int, condition: float) -> np.ndarray:
    rank = min(m, n)
    left, right = (np.linalg.qr(rng.standard_normal((size, rank)))[0] for size in (m, n))
    X = left * np.geomspace(1, 1 / condition, rank) @ right.T
    if rng.random() < 0.2:
        X[:, rng.integers(n)] = X[:, rng.integers(n)] * rng.choice([0, 1, -1])
    return X


def _kernel(rng: np.random.Generator, m: int, n: int) -> np.ndarray:
    s, t = np.linspace(0, 1, m)[:, None], np.linspace(0, 1, n)
    shapes = (
        lambda: np.exp(-s * np.geomspace(0.1, 10 ** rng.uniform(0.5, 2), n)),
        lambda: np.exp(-(((s - t) / rng.uniform(0.05, 0.5)) ** 2)),
        lambda: 1 / (1 + s * m + t * n),
        lambda: s ** np.arange(n),
    )
    return shapes[rng.integers(len(shapes))]()


def _one_hot(rng: np.random.Generator, m: int, n: int) -> np.ndarray:
    levels = np.diff(np.unique([0, n, *rng.integers(n + 1, size=2)]))
    return np.hstack([np.eye(count)[rng.integers(count, size=m)] for count in levels])


def _penalty(rng: np.random.Generator, n: int, unpenalised: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    tau = (rng.random() > unpenalised) * 10 ** rng.uniform(-6, 0) * np.ones(n)
    if rng.random() < 0.3:
        tau *= rng.choice([0, 0.1, 1, 10], n)
    lower, upper = np.full(n, -np.inf), np.full(n, np.inf)
    if rng.random() < 0.5:
        lower = rng.choice([-np.inf, -1, 0, 0.3], n if rng.random() < 0.7 else 1) * np.ones(n)
        upper = np.maximum(lower, rng.choice([np.inf, np.inf, 2, 0, -0.2], n))
    return tau, lower, upper


def draw(seed: int) -> Case:
    """`condition` is that of the matrix passed in, A or X, before columns are repeated or zeroed."""
    rng = np.random.default_rng(seed)
    kind = str(rng.choice([WELL, EXACT, KERNEL, ONE_HOT, WEIGHTS, EXTREME], p=[0.5, 0.1, 0.1, 0.1, 0.1, 0.1]))
    is_qp = kind in (WELL, EXTREME) and rng.random() < 0.5
    n, condition = (
        int(rng.choice([1, 2, 3, 5, 8, 13, 30, 60])),
        10 ** rng.uniform(0, 16 if kind in (WELL, EXACT) else 4),
    )
    m = int(rng.choice([max(1, n // 2), n, 3 * n]))
    if kind in (KERNEL, ONE_HOT):
        X = (_kernel if kind == KERNEL else _one_hot)(rng, m, n)
    else:
        X = _with_condition(rng, m, n, condition**0.5 if is_qp else condition)
    tau, lower, upper = _penalty(rng, n, unpenalised=0.6 if kind in (EXACT, KERNEL, ONE_HOT) else 0.25)
    if kind in (EXACT, KERNEL) and rng.random() < 0.5:
        lower, upper = np.zeros(n), np.full(n, np.inf)
    x = np.clip(rng.standard_normal(n) * (rng.random(n) < 0.6), lower, upper)

    weights, intercept = None, kind == ONE_HOT
    if not is_qp:
        noise = 10 ** rng.uniform(-14, -4) if kind in (EXACT, KERNEL) else rng.choice([0, 1e-6, 1e-2, 1])
        M, v = X, X @ x + noise * rng.standard_normal(m)
    elif kind == EXTREME or rng.random() < 0.85:  # b is made so that x is optimal
        push = rng.random(n) * ((x == upper) * 1.0 - (x == lower)) * (rng.random(n) < 0.7)
        M, v = X.T @ X, X.T @ (X @ x) + tau * np.where(x == 0, rng.uniform(-1, 1, n), np.sign(x)) + push
    else:
        kind, M, v = RANDOM_B, X.T @ X, rng.standard_normal(n)
    if kind == WEIGHTS:  # the rows that do not count hide a large mean, or hold rubbish
        weights, intercept = np.r_[1.0, rng.choice([0, 1, 2.5], m - 1)], rng.random() < 0.7
        M = (M + intercept * 10.0 ** rng.integers(10, size=n)) * np.where(weights > 0, 1, rng.choice([0, 1e6]))[:, None]

    unit = v_unit = 10.0 ** rng.choice([0, 0, -9, 9])
    if kind == EXTREME:
        unit, v_unit = 10.0 ** (rng.choice([-1, 1], 2) * rng.uniform(100, 175, 2) * (rng.random(2) < 0.8))
    dtype = np.float32 if kind not in (EXTREME, WEIGHTS) and rng.random() < 0.1 else np.float64
    with np.errstate(all="ignore"):
        x_unit = np.clip(v_unit / unit, 1e-300, 1e300)
        tau = np.minimum(tau * v_unit * (1 if is_qp else unit), 1e300)
    kind = FLOAT32 if dtype == np.float32 else ILL if kind == WELL and condition > 1e8 else kind
    form = [np.asarray, np.asarray, sp.csc_matrix, aslinearoperator][rng.integers(3 if kind == WEIGHTS else 4)]
    M, v = (M * unit).astype(dtype), (v * v_unit).astype(dtype)
    return Case(kind, is_qp, M, v, tau, lower * x_unit, upper * x_unit, x * x_unit, form, weights, intercept)
