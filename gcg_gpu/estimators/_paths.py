"""The grid of alphas, and the estimators' `path` functions, as scikit-learn's `enet_path` and `lasso_path`."""

from inspect import signature
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn import linear_model
from sklearn.utils import check_scalar

from .._backend import CPU, is_sparse, on_host, to_host
from .._inputs import Home, MatrixLike, Placement
from .._inputs.checks import as_array, as_count, as_flag, as_levels, as_number, as_vector, as_weights
from .._inputs.workload import PATH
from .._operators import Operator
from .._prepared import Levels, Observations, Options, PenaltyInput, PreparedLasso, Regression
from ._base import as_l1_ratio, check_gram, check_steering, warn_unless_optimal

_DEFAULT_ALPHAS = 100
_XY_TOLERANCE = 1e-4


def wanted_alphas(alphas: Any, n_alphas: Any) -> Any:
    """A count or a list. `n_alphas` is the older way to give the count."""
    if n_alphas is not None and (alphas is None or isinstance(alphas, Integral)):
        return n_alphas
    return _DEFAULT_ALPHAS if alphas is None else alphas


def alpha_grid(regression: Regression, alphas: Any, eps: float, l1_ratio: float) -> np.ndarray:
    if not isinstance(alphas, Integral):
        for place, alpha in enumerate(alphas if isinstance(alphas, list | tuple) else []):
            check_scalar(alpha.item() if hasattr(alpha, "item") else alpha, f"alphas[{place}]", Real, min_val=0.0)
        return np.sort(as_levels(alphas, "alphas"))[::-1]
    if l1_ratio == 0:
        linear_model.enet_path([[1.0]], [1.0], l1_ratio=0)  # its error, whose words its users' programs may look for
        raise ValueError("with l1_ratio=0 there is no largest alpha; pass the grid as alphas")
    if as_number(eps, "eps") == 0:
        raise ValueError("eps must be positive")
    count, least = as_count(alphas, "alphas", 1), np.finfo(np.float64).resolution
    largest = regression.largest_alpha(l1_ratio)
    return np.geomspace(largest, largest * eps, count) if largest > 0 else np.full(count, least)


def enet_path(
    X: MatrixLike,
    y: ArrayLike,
    *,
    l1_ratio: float = 0.5,
    eps: float = 1e-3,
    alphas: ArrayLike | None = _DEFAULT_ALPHAS,
    n_alphas: int | None = None,
    positive: bool = False,
    sample_weight: ArrayLike | None = None,
    coef_init: ArrayLike | None = None,
    tol: float = 1e-4,
    max_iter: int | None = None,
    return_n_iter: bool = False,
    verbose: bool | int = False,
    device: str = "auto",
    precompute: Any = "auto",
    Xy: ArrayLike | None = None,
    copy_X: bool = True,
    check_input: bool = True,
    selection: str = "cyclic",
    random_state: Any = None,
    do_screening: bool = True,
    **unknown: Any,
) -> tuple[Any, ...]:
    """Alphas, coefficients (one column an alpha), gaps and, with `return_n_iter`, iterations. No intercept is fitted.

    As in scikit-learn, weights are not normalised, and the default grid does not heed them. The keywords from
    `precompute` on only steer coordinate descent.
    """
    if unknown:
        raise ValueError(f"Unexpected parameters in params: {', '.join(unknown)}")
    l1_ratio, alphas, y = as_l1_ratio(l1_ratio), wanted_alphas(alphas, n_alphas), on_host(y, "y")
    if len(shape := (y if is_sparse(y) else as_array(y, "y")).shape) == 2 and shape[1] > 1:
        if device not in ("auto", "cpu") or (sample_weight is not None and not is_sparse(X)):
            raise ValueError("a y of several columns takes no device, and sample_weight only with a sparse X")
        settings = {"positive": positive, "sample_weight": sample_weight, "coef_init": coef_init, "verbose": verbose}
        settings |= {"selection": selection, "random_state": random_state}
        return _multi_task_path(
            X,
            y,
            alphas,
            l1_ratio=l1_ratio,
            eps=eps,
            tol=tol,
            max_iter=max_iter or 1000,
            return_n_iter=return_n_iter,
            **settings,
        )

    options = Options.checked(tol=tol, max_iter=max_iter, device=device, verbose=verbose)
    matrix = Placement(X, "X", options.device, home=Home(), workload=PATH)
    m, n = matrix.source.shape
    check_steering(n, precompute, selection, random_state)
    if sample_weight is None:
        check_gram(precompute, X)
    if Xy is not None:
        _check_correlation(Xy, matrix.source, y)
    penalty = PenaltyInput(1.0, lower=0.0 if as_flag(positive, "positive") else None)
    regression = Regression(PreparedLasso(matrix, Observations(y), penalty), options)
    grid = alpha_grid(regression, alphas, eps, l1_ratio)
    if sample_weight is not None:
        regression = regression.observing(sample_weight=as_weights(sample_weight, m, CPU))
    levels, n_iters = Levels(m * l1_ratio * grid, None if l1_ratio == 1 else m * grid * (1 - l1_ratio)), list[int]()
    path = regression.prepared.path(levels, options, coef_init, advance=n_iters.extend)
    warn_unless_optimal(set(path.statuses))
    return grid, path.coefs.T, path.gaps / m, *([n_iters] if return_n_iter else [])


def _check_correlation(Xy: ArrayLike, X: Operator, y: ArrayLike) -> None:
    """One that is not Xᵀy would change scikit-learn's answer, so it is refused."""
    given = as_vector(Xy, "Xy", X.shape[1], CPU, per="column of X")
    with X.backend.activate():
        true = to_host(X.in_float64().rmatvec(as_vector(y, "y", X.shape[0], X.backend, per="row of X")))
    if np.abs(given - true).max() > _XY_TOLERANCE * np.abs(true).max():
        raise ValueError("Xy must be X.T @ y, but differs from it")


def lasso_path(X: MatrixLike, y: ArrayLike, **keywords: Any) -> tuple[Any, ...]:
    """`ElasticNet.path` with l1_ratio = 1."""
    return enet_path(X, y, **{"l1_ratio": 1.0, **keywords})


def _multi_task_path(X: MatrixLike, y: ArrayLike, alphas: Any, **keywords: Any) -> tuple[Any, ...]:
    """For several columns scikit-learn's paths penalise the norm of each row of coefficients, as this solver cannot."""
    n_alphas = signature(linear_model.enet_path).parameters.get("n_alphas")
    counts_by_n_alphas = n_alphas is not None and isinstance(n_alphas.default, int)  # before scikit-learn 1.9
    name = "n_alphas" if isinstance(alphas, Integral) and counts_by_n_alphas else "alphas"
    return linear_model.enet_path(on_host(X, "X"), y, **{name: alphas}, **keywords)
