"""`prepare_lasso` and `prepare_qp`: one matrix for many right-hand sides."""

import sys
import threading
from collections.abc import Callable
from types import EllipsisType
from typing import Any

from numpy.typing import ArrayLike

from ._inputs import MatrixLike, Placement
from ._inputs.checks import as_flag, as_loss, as_number, own_copy
from ._inputs.workload import PREPARED_LASSO, PREPARED_QP
from ._prepared import Observations, Options, PenaltyInput, Prepared, PreparedLasso, PreparedQP, Sequence
from ._result import Batch, Progress, Result, warn_unless_all_done, warn_unless_done
from .methods._base import Method


class Solver:
    """A matrix that has been checked, placed and surveyed, with its penalty and settings.

    It keeps a reference to the matrix, which must not be changed while it is in use. Calls from several threads take
    turns.
    """

    def __init__(self, prepared: Prepared, options: Options, x0: ArrayLike | None) -> None:
        self._prepared, self._options, self._lock = prepared, options, threading.RLock()
        self._sequence = Sequence(prepared, options, x0)

    def solve(
        self,
        y: ArrayLike,
        *,
        tau: ArrayLike | EllipsisType = ...,
        lower: ArrayLike | EllipsisType | None = ...,
        upper: ArrayLike | EllipsisType | None = ...,
        x0: ArrayLike | EllipsisType | None = ...,
    ) -> Result:
        """Solve for one y, or one b, starting from the last answer and its factor.

        Args:
            tau, lower, upper: For this call, in place of the prepared ones. A bound of None is no bound.
            x0: Another start. None starts afresh.
        """
        penalty = None
        if tau is not ... or lower is not ... or upper is not ...:
            given = {"tau": tau, "lower": lower, "upper": upper}
            changes: dict[str, Any] = {name: value for name, value in given.items() if value is not ...}
            penalty = self._prepared.penalty._replace(**changes)
        with self._lock:
            result = self._sequence.solve(
                y, self._prepared.matrix.home_beside(y, self._prepared.side_name), penalty, x0
            )
        if self._options.verbose:
            print(result, file=sys.stderr)
        if not result.converged:
            warn_unless_done(result.status)
        return result

    def solve_many(self, Y: MatrixLike) -> Batch:
        """Solve for each column of Y, or of B, with its own status and proven gap.

        Y is read in pieces, so it may be a memory map, a sparse matrix or a Dask array. `max_time` is for the whole
        call. Columns that do not end `optimal` give one `ConvergenceWarning` among them.
        """
        with self._lock:
            options = self._options.restarted()
            batch = self._prepared.solve_many(self._prepared.right_hand_sides(Y), options)[0]
        warn_unless_all_done(batch.statuses)
        return batch

    def __repr__(self) -> str:
        m, n = self._prepared.matrix.source.shape
        return f"Solver({m} x {n} matrix, method={self._options.method.name})"


def prepare_qp(
    A: MatrixLike,
    tau: ArrayLike = 0.0,
    *,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    method: str | Method = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
    max_time: float | None = None,
    device: str = "auto",
    callback: Callable[[Progress], Any] | None = None,
    verbose: bool = False,
) -> Solver:
    """`solve_qp` for one A and many b. The arguments are those of `solve_qp`; `x0` is for the first `solve`.

    >>> solver = prepare_qp([[2, 1], [1, 2]], lower=0)
    >>> solver.solve([6, 0]).x.round(6)
    array([3., 0.])
    >>> solver.solve_many([[6, 3], [0, 3]]).coefs.round(6)
    array([[3., 0.],
           [1., 1.]])
    """
    options = Options.checked(
        method=method, tol=tol, max_iter=max_iter, max_time=max_time, device=device, callback=callback, verbose=verbose
    )
    matrix = Placement(A, "A", options.device, workload=PREPARED_QP)
    return Solver(PreparedQP(matrix, None, _own_penalty(tau, lower, upper)), options, x0)


def prepare_lasso(
    X: MatrixLike,
    tau: ArrayLike,
    *,
    ridge: float = 0.0,
    sample_weight: ArrayLike | None = None,
    fit_intercept: bool = False,
    loss: str = "squared",
    offset: ArrayLike | None = None,
    atol: float = 0.0,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    method: str | Method = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
    max_time: float | None = None,
    device: str = "auto",
    callback: Callable[[Progress], Any] | None = None,
    verbose: bool = False,
) -> Solver:
    """`solve_lasso` for one X and many y. The arguments are those of `solve_lasso`; `x0` is for the first `solve`.

    >>> solver = prepare_lasso([[1, 1], [1, -1], [-1, 1], [-1, -1]], tau=2)
    >>> solver.solve_many([[4, 1], [2, -1], [-2, 1], [-4, -1]]).coefs.round(6)
    array([[2.5, 0.5],
           [0. , 0.5]])
    """
    settings = {"method": method, "tol": tol, "atol": atol, "max_iter": max_iter, "max_time": max_time}
    options = Options.checked(**settings, device=device, callback=callback, verbose=verbose)
    weights, has_intercept = own_copy(sample_weight, "sample_weight"), as_flag(fit_intercept, "fit_intercept")
    observations = Observations(None, weights, has_intercept, as_loss(loss), own_copy(offset, "offset"))
    ridge, penalty = as_number(ridge, "ridge"), _own_penalty(tau, lower, upper)
    matrix = Placement(X, "X", options.device, workload=PREPARED_LASSO)
    return Solver(PreparedLasso(matrix, observations, penalty, ridge=ridge), options, x0)


def _own_penalty(tau: ArrayLike, lower: ArrayLike | None, upper: ArrayLike | None) -> PenaltyInput:
    return PenaltyInput(own_copy(tau, "tau"), own_copy(lower, "lower"), own_copy(upper, "upper"))
