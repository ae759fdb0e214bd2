"""The two forms of a job, and checks that owe nothing to any solver."""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator

INF = np.inf


class LS(NamedTuple):
    """Minimise ½‖Xx + c − y‖² + tau‖x‖₁ + ½ ridge ‖x‖² within the bounds; c = 0 unless `intercept`."""

    X: Any
    y: np.ndarray
    tau: float = 0.0
    ridge: float = 0.0
    lower: Any = -INF
    upper: Any = INF
    intercept: bool = False


class QP(NamedTuple):
    """Minimise ½xᵀAx − bᵀx + tau‖x‖₁ within the bounds. If given, A = F Fᵀ + diag(d)."""

    A: Any
    b: np.ndarray
    tau: float = 0.0
    lower: Any = -INF
    upper: Any = INF
    F: Any = None
    d: Any = None


Job = LS | QP


def in_precision(job: Job, dtype: type) -> Job:
    matrix = job[0] if isinstance(job[0], LinearOperator) else job[0].astype(dtype, copy=False)
    return type(job)(matrix, job[1].astype(dtype), *job[2:])


def smooth(job: Job, x: np.ndarray) -> tuple[float, np.ndarray]:
    """The value and gradient of all but the ℓ1 term."""
    if isinstance(job, QP):
        product = job.A @ x
        return x @ (product / 2 - job.b), product - job.b
    r = job.y - job.X @ x
    r = r - r.mean() if job.intercept else r
    return (r @ r + job.ridge * x @ x) / 2, job.ridge * x - job.X.T @ r


def objective(job: Job, answer: np.ndarray | float) -> float:
    """At the answer, moved into its bounds. A solver that has no x gives the value itself."""
    if isinstance(answer, float):
        return answer
    x = np.clip(answer.astype(float), job.lower, job.upper)
    return smooth(job, x)[0] + job.tau * np.abs(x).sum()
