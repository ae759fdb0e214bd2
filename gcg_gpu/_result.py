"""What a solve gives back."""

import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

import numpy as np

from ._backend import Array, on_host
from ._plot import draw_path


class ConvergenceWarning(UserWarning):
    """A solve ended with a status other than `optimal` or `interrupted`."""


class Status(StrEnum):
    """How a solve ended. `advice` says what to try next."""

    optimal = "optimal"
    unbounded = "unbounded"
    nonconvex = "nonconvex"
    stalled = "stalled"
    max_iter = "max_iter"
    max_time = "max_time"
    interrupted = "interrupted"

    @property
    def advice(self) -> str:
        return _ADVICE[self]


_ADVICE = {
    Status.optimal: "The tolerance was checked at the returned point; lower tol for more digits.",
    Status.unbounded: "The objective falls for ever along `ray`; add bounds, raise tau or ridge, or check the data.",
    Status.nonconvex: "A is not positive semidefinite; check its signs, or add a multiple of the identity.",
    Status.stalled: "Rounding stops the solve or its proof short of tol; raise tol or atol, use float64, or add ridge.",
    Status.max_iter: "The iteration limit was reached; raise max_iter, or go on from here with x0.",
    Status.max_time: "The time limit was reached; raise max_time, or go on from here with x0.",
    Status.interrupted: "The solve was stopped on request; go on from here with x0.",
}
_BATCH_ADVICE = {
    Status.unbounded: "A solve of such a column alone gives the ray; add bounds, raise tau, or check A and B.",
    Status.max_iter: "The iteration limit was reached; raise max_iter.",
    Status.max_time: "The time limit was reached; raise max_time, or solve those columns in another call.",
}


def warn_unless_done(status: Status, detail: str = "") -> None:
    """At the caller of a public function."""
    if status not in (Status.optimal, Status.interrupted):
        warnings.warn(f"the solve ended with the status {status}{detail}. {status.advice}", ConvergenceWarning, 3)


def shortfall_of(statuses: Sequence[Status]) -> str:
    """What to tell of a batch's columns that are neither optimal nor interrupted, if there are any."""
    counts = Counter(statuses)
    failed = [status for status in counts if status not in (Status.optimal, Status.interrupted)]
    return " ".join(
        f"{counts[status]} of {len(statuses)} columns ended with the status {status}, "
        f"first column {statuses.index(status)}. {_BATCH_ADVICE.get(status, status.advice)}"
        for status in failed
    )


def warn_unless_all_done(statuses: Sequence[Status], stacklevel: int = 3) -> None:
    """At the caller of a public function."""
    if message := shortfall_of(statuses):
        warnings.warn(message, ConvergenceWarning, stacklevel)


@dataclass(frozen=True)
class Progress:
    """What `callback` gets after each outer iteration. The figures are those of the best point so far.

    A QP's gap is worked out only at the end, so here it is None.

    In `solve_many` it comes after each piece: `n_iter` counts the columns done, `objective` and `gap` are sums over
    them, and `optimality` is NaN.
    """

    n_iter: int
    objective: float
    optimality: float
    gap: float | None
    n_matvec: int
    time: float


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The outcome of a solve. Every figure belongs to `x`; a field that does not apply is None.

    Attributes:
        x: The best point found, always within its bounds.
        intercept: The intercept, if one was fitted.
        status: How the solve ended.
        converged: Whether `status` is `optimal`.
        objective: The objective at `x`.
        optimality: The scaled minimum-norm subgradient, relative to the size of the problem.
        gap: A proven bound on how far `objective` is above the optimum; for a QP, given that it is convex.
        dual: The point behind `gap`, one value a row of X or A.
        ray: If `unbounded`, a direction along which the objective falls for ever.
        n_iter: Outer iterations.
        n_matvec: Products with the whole matrix or its transpose.
        time: Seconds, checks and transfers included.
        device: Where the solve ended: "cpu" or "cuda:N".
        method: The method's name.
    """

    x: Array
    intercept: float | None
    status: Status
    converged: bool
    objective: float
    optimality: float
    gap: float | None
    dual: Array | None
    ray: Array | None
    n_iter: int
    n_matvec: int
    time: float
    device: str
    method: str

    def __repr__(self) -> str:
        gap = "" if self.gap is None else f"gap={self.gap:.2g}, "
        intercept = "" if self.intercept is None else f"intercept={self.intercept:.6g}, "
        x = on_host(self.x, "x")
        return (
            f"Result(status={self.status}, objective={self.objective:.10g}, {gap}"
            f"optimality={self.optimality:.2g},\n"
            f"       x={np.count_nonzero(x)} nonzeros of {x.size}, {intercept}"
            f"n_iter={self.n_iter}, n_matvec={self.n_matvec},\n"
            f"       time={self.time:.3g} s, device={self.device}, method={self.method})"
        )


@dataclass(frozen=True, repr=False, eq=False)
class Path:
    """Solutions at several penalties, in float64. Entry k of each field belongs to `taus[k]`.

    Attributes:
        taus: The penalties.
        coefs: One row a penalty.
        intercepts: All 0 unless an intercept was fitted.
        gaps: Proven bounds on how far each objective is above its optimum.
        objectives: The objectives.
        statuses: How each solve ended.
        n_matvec: Passes over the whole matrix. One pass can serve several penalties.
        time: Seconds.
    """

    taus: Array
    coefs: Array
    intercepts: Array
    gaps: Array
    objectives: Array
    statuses: tuple[Status, ...]
    n_matvec: int
    time: float

    def plot(self, ax: Any = None, names: Iterable[object] | None = None) -> Any:
        """Draw each coefficient against the penalty on matplotlib axes, and return them."""
        return draw_path(ax, self.taus, self.coefs, names, "tau")

    def __repr__(self) -> str:
        taus = on_host(self.taus, "taus")
        return (
            f"Path({len(self.statuses)} taus from {taus[0]:.4g} to {taus[-1]:.4g}, "
            f"{self.coefs.shape[1]} coefficients, {self.statuses.count(Status.optimal)} optimal, "
            f"time={self.time:.3g} s)"
        )


@dataclass(frozen=True, repr=False, eq=False)
class Batch:
    """Solutions for many right-hand sides. Entry k of each field belongs to column k.

    A column that time ran out before has the feasible point nearest 0, the objective NaN and the gap inf.

    Attributes:
        coefs: One row a problem.
        intercepts: All 0 unless an intercept was fitted.
        objectives: The objectives.
        gaps: Proven bounds on how far each objective is above its optimum; inf where there is none.
        statuses: How each solve ended.
        n_matvec: Passes over the whole matrix. One pass can serve many columns.
        time: Seconds.
        device: Where the last column was solved: "cpu" or "cuda:N".
    """

    coefs: Array
    intercepts: Array
    objectives: Array
    gaps: Array
    statuses: tuple[Status, ...]
    n_matvec: int
    time: float
    device: str

    def __repr__(self) -> str:
        counts = "".join(f"{count} {status}, " for status, count in Counter(self.statuses).items())
        return (
            f"Batch({len(self.statuses)} problems of {self.coefs.shape[1]} coefficients, {counts}"
            f"time={self.time:.3g} s, device={self.device})"
        )
