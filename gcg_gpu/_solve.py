"""`solve_qp` and `solve_lasso`."""

import sys
from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike

from ._inputs import MatrixLike, Placement
from ._inputs.checks import as_flag, as_loss, as_number
from ._inputs.workload import QP
from ._prepared import Observations, Options, PenaltyInput, PreparedLasso, PreparedQP
from ._result import Progress, Result, warn_unless_done
from .methods._base import Method


def solve_qp(
    A: MatrixLike,
    b: ArrayLike,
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
) -> Result:
    """Minimise ½xᵀAx − bᵀx + Σ τᵢ|xᵢ| with lower ≤ x ≤ upper.

    >>> solve_qp([[2, 1], [1, 2]], [6, 0], tau=1, lower=0).x.round(6)
    array([2.5, 0. ])

    The solve stops when `optimality ≤ tol`, unless the proven `gap` shows that the objective is still far off.

    Args:
        A: Symmetric and positive semidefinite. A NumPy, CuPy, PyTorch, JAX or Dask array, a sparse matrix,
            a linear operator, nested lists or a data frame. No input is ever changed.
        b: One value a row of A.
        tau: The ℓ1 penalty, a scalar or one value a coefficient. 0 is no penalty; inf holds it at 0.
        lower, upper: Bounds, scalars or one value a coefficient. They may be infinite or equal.
        x0: A start. It is moved into the bounds.
        method: "auto", "gcg1", "gcg2", "gcg2v", "gcg3", "gcg4", "fista", "iicg", "npg", or an object
            from `gcg_gpu.methods`.
        tol: The relative tolerance on `Result.optimality`. Default: 1e-6, or 1e-4 for float32 data.
        max_iter: A limit on outer iterations. Default: 10,000 for "auto", else 100,000.
        max_time: A limit in seconds.
        device: "auto", "cpu", "cuda" or "cuda:N".
        callback: Called with a `Progress` after each outer iteration. Return True to stop.
        verbose: Print progress, and each choice of the default method, on standard error.

    Returns:
        A `Result`. Any status but `optimal` and `interrupted` also gives a `ConvergenceWarning`.

    Raises:
        ValueError, TypeError: Bad input; the message names the argument.
        RuntimeError: The CUDA device that was asked for cannot be used.
    """
    options = Options.checked(
        method=method, tol=tol, max_iter=max_iter, max_time=max_time, device=device, callback=callback, verbose=verbose
    )
    matrix = Placement(A, "A", options.device, beside=b, beside_name="b", workload=QP)
    result = PreparedQP(matrix, b, PenaltyInput(tau, lower, upper)).solve(options, x0)
    if verbose:
        print(result, file=sys.stderr)
    warn_unless_done(result.status)
    return result


def solve_lasso(
    X: MatrixLike,
    y: ArrayLike,
    tau: ArrayLike,
    *,
    loss: str = "squared",
    offset: ArrayLike | None = None,
    ridge: float = 0.0,
    sample_weight: ArrayLike | None = None,
    fit_intercept: bool = False,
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
) -> Result:
    """Minimise ½ Σ wₖ(Xₖx + c − yₖ)² + Σ τᵢ|xᵢ| + ½·ridge·‖x‖² with lower ≤ x ≤ upper.

    >>> solve_lasso([[1, 1], [1, -1], [-1, 1], [-1, -1]], [4, 2, -2, -4], tau=2).x.round(6)
    array([2.5, 0.5])

    The solve stops when `gap ≤ max(atol, tol · objective)`, where `gap` is a proven bound on the distance
    of the objective from its optimum. An exact fit stops when the residual is rounding. Only a face too large
    to factor may stop, with no such bound, when `optimality ≤ tol`.

    Args:
        X: One row a sample, in any form that `solve_qp` takes for A.
        y: One value a row of X.
        tau: The ℓ1 penalty. scikit-learn's alpha is tau divided by the number of rows.
        loss: With η = Xx + c + offset, a row's ½(η − y)² becomes log(1 + e^η) − yη for "logistic", with y in [0, 1];
            or e^η − yη + y·log(y) − y for "poisson", with y ≥ 0.
        offset: A known part of η, such as the logarithm of an exposure: a scalar or one value a row.
        ridge: The weight of ½‖x‖².
        sample_weight: The weights w, one a row. A weight of 2 is the row twice.
        fit_intercept: Fit an unpenalised intercept c. Sparse X stays sparse.
        atol: An absolute gap that is good enough.

    The other arguments, the result and the errors are those of `solve_qp`.
    """
    options = Options.checked(
        method=method,
        tol=tol,
        atol=atol,
        max_iter=max_iter,
        max_time=max_time,
        device=device,
        callback=callback,
        verbose=verbose,
    )
    observations = Observations(y, sample_weight, as_flag(fit_intercept, "fit_intercept"), as_loss(loss), offset)
    ridge = as_number(ridge, "ridge")
    matrix = Placement(X, "X", options.device, beside=y)
    result = PreparedLasso(matrix, observations, PenaltyInput(tau, lower, upper), ridge=ridge).solve(options, x0)
    if verbose:
        print(result, file=sys.stderr)
    warn_unless_done(result.status)
    return result
