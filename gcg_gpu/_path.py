"""`lasso_path`: many penalties, each started from the last."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._backend import Array
from ._inputs import MatrixLike, Placement
from ._inputs.checks import as_count, as_flag, as_levels, as_loss, as_number
from ._inputs.workload import PATH
from ._prepared import Levels, Observations, Options, PenaltyInput, PreparedLasso
from ._result import Path, Progress, warn_unless_done
from .methods._base import Method

__all__ = ["Path", "geometric_grid", "lasso_path"]  # stored paths name this module as their class's


def lasso_path(
    X: MatrixLike,
    y: ArrayLike,
    taus: ArrayLike | None = None,
    *,
    n_taus: int = 100,
    tau_ratio: float = 1e-3,
    penalty_weights: ArrayLike = 1.0,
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
) -> Path:
    """Solve the problem of `solve_lasso` at each of several penalties, with a proven gap at each.

    >>> lasso_path([[1, 1], [1, -1], [-1, 1], [-1, -1]], [4, 2, -2, -4], [8, 2]).coefs.round(6)
    array([[1. , 0. ],
           [2.5, 0.5]])

    Args:
        taus: The penalties, in any order, which the result keeps. By default `n_taus` of them, in equal
            ratios from τ_max, the least at which no penalised coefficient moves, to `tau_ratio` times that.
        penalty_weights: Coefficient i is penalised by tau times its weight, which may be 0 or inf.

    `max_time` is for the whole path, `max_iter` for each penalty. The rest is as in `solve_lasso`.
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
    multiples = geometric_grid(n_taus, tau_ratio) if taus is None else as_levels(taus, "taus")
    penalty = PenaltyInput(penalty_weights, lower, upper, name="penalty_weights")
    prepared = PreparedLasso(
        Placement(X, "X", options.device, beside=y, workload=PATH), observations, penalty, ridge=ridge
    )
    if taus is None:
        multiples = multiples * (prepared.largest_multiple(options) or 1.0)
    path = prepared.path(Levels(multiples), options, x0)
    for status in set(path.statuses):
        warn_unless_done(status, f" at {path.statuses.count(status)} of {len(path.statuses)} penalties")
    return path


def geometric_grid(count: int, ratio: float) -> Array:
    if not 0 < as_number(ratio, "tau_ratio") <= 1:
        raise ValueError(f"tau_ratio must lie in (0, 1], not {ratio!r}")
    return np.geomspace(1, ratio, as_count(count, "n_taus", 1))
