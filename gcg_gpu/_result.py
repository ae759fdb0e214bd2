"""What a solve gives back."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Any

import numpy as np

from ._backend import as_native, to_host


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
    Status.unbounded: "The objective falls for ever along `ray`; add bounds, raise tau, or check A and b.",
    Status.nonconvex: "A is not positive semidefinite; check its signs, or add a multiple of the identity.",
    Status.stalled: "Rounding stops progress short of tol; raise tol, use float64, or add a little ridge.",
    Status.max_iter: "The iteration limit was reached; raise max_iter, or go on from here with x0.",
    Status.max_time: "The time limit was reached; raise max_time, or go on from here with x0.",
    Status.interrupted: "The solve was stopped on request; go on from here with x0.",
}


@dataclass(frozen=True)
class Progress:
    """What `callback` gets after each outer iteration. The figures are those of the best point so far."""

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
        gap: A proven bound on how far `objective` is above the optimum. Least squares only.
        dual: The dual point behind `gap`, one value a row.
        ray: If `unbounded`, a direction along which the objective falls for ever.
        n_iter: Outer iterations.
        n_matvec: Products with the whole matrix or its transpose.
        time: Seconds, checks and transfers included.
        device: Where the solve ended: "cpu" or "cuda:N".
        method: The method's name.
    """

    x: Any
    intercept: float | None
    status: Status
    converged: bool
    objective: float
    optimality: float
    gap: float | None
    dual: Any
    ray: Any
    n_iter: int
    n_matvec: int
    time: float
    device: str
    method: str

    def __repr__(self) -> str:
        gap = "" if self.gap is None else f"gap={self.gap:.2g}, "
        intercept = "" if self.intercept is None else f"intercept={self.intercept:.6g}, "
        x = to_host(as_native(self.x, "x"))
        return (
            f"Result(status={self.status}, objective={self.objective:.10g}, {gap}"
            f"optimality={self.optimality:.2g},\n"
            f"       x={np.count_nonzero(x)} nonzeros of {x.size}, {intercept}"
            f"n_iter={self.n_iter}, n_matvec={self.n_matvec},\n"
            f"       time={self.time:.3g} s, device={self.device}, method={self.method})"
        )
