"""scikit-learn's `Lasso`, `ElasticNet`, `LassoCV` and `ElasticNetCV`, on this solver.

Parameters, attributes and the alpha grid are scikit-learn's. `precompute`, `copy_X`, `selection` and
`random_state` only steer coordinate descent: they are accepted and have no effect. `tol` bounds the gap
relative to the objective, and `max_iter` counts outer iterations.

Each also takes `device`, the bounds `lower` and `upper`, and `penalty_weights`, by which each coefficient's
ℓ1 penalty is multiplied. See `gcg_gpu.solve_lasso`.
"""

import warnings
from numbers import Integral
from typing import Any, Self

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from . import _result
from ._backend import CPU, Array, as_native, backend_of, exporter, is_sparse, on_device, to_host
from ._extras import require
from ._inputs import Home, MatrixLike, Placement
from ._inputs.checks import as_array, as_count, as_flag, as_levels, as_number, as_weights, is_dask
from ._plot import draw_validation
from ._prepared import Fold, Observations, Options, PenaltyInput, PreparedLasso, Regression

require("sklearn", "sklearn", "gcg_gpu.estimators")

from sklearn import exceptions  # noqa: E402
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin  # noqa: E402
from sklearn.model_selection import check_cv  # noqa: E402
from sklearn.utils.parallel import Parallel, delayed  # noqa: E402
from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data  # noqa: E402

__all__ = ["ElasticNet", "ElasticNetCV", "Lasso", "LassoCV"]

_ACCEPTED = {"accept_sparse": ["csc", "csr"], "dtype": [np.float64, np.float32]}


class _ConvergenceWarning(_result.ConvergenceWarning, exceptions.ConvergenceWarning):
    """Caught by a filter on either library's class."""


def _warn(statuses: set[_result.Status]) -> None:
    for status in statuses - {_result.Status.optimal}:
        warnings.warn(f"a fit ended with the status {status}. {status.advice}", _ConvergenceWarning, 3)


def _mix(value: Any) -> float:
    if (ratio := as_number(value, "l1_ratio")) > 1:
        raise ValueError(f"l1_ratio must lie in [0, 1], not {value!r}")
    return ratio


def _stays_as_it_is(X: Any) -> bool:
    """Input that scikit-learn's checks would refuse, or pull into host memory."""
    return on_device(X) or is_dask(X) or hasattr(X, "matvec") or isinstance(X, np.memmap)


def _on_host(value: Any, name: str) -> Any:
    return to_host(as_native(value, name))


def _with_names(given: Any, view: Any) -> Any:
    """What scikit-learn should read the shape and the names of the columns from."""
    return given if hasattr(given, "columns") else view


class _Linear(RegressorMixin, BaseEstimator):
    coef_: Any
    intercept_: Any

    def _store(self, parameters: dict[str, Any]) -> None:
        for name in self._get_param_names():
            setattr(self, name, parameters[name])

    def _regression(self, X: Any, y: Any, sample_weight: Any) -> tuple[Regression, np.ndarray]:
        """Also returns y, on the host, in one or two dimensions."""
        given, X, y = X, as_native(X, "X"), _on_host(y, "y")
        if _stays_as_it_is(X):
            y = check_array(to_host(as_array(y, "y")), ensure_2d=False, input_name="y")
            validate_data(self, _with_names(given, X), y, skip_check_array=True)
        else:
            X, y = validate_data(self, X, y, multi_output=True, y_numeric=True, **_ACCEPTED)
        if self.selection not in ("cyclic", "random"):
            raise ValueError(f"selection must be 'cyclic' or 'random', not {self.selection!r}")
        lower = self.lower
        if as_flag(self.positive, "positive"):
            lower = 0.0 if lower is None else np.maximum(to_host(as_array(lower, "lower")), 0.0)
        options = Options.checked(tol=self.tol, max_iter=self.max_iter, device=self.device)
        matrix = Placement(X, "X", options.device, home=Home())
        y = y.toarray() if is_sparse(y) else y
        weights = as_weights(sample_weight, matrix.source.shape[0], CPU)
        observations = Observations(y, weights, as_flag(self.fit_intercept, "fit_intercept"))
        penalty_weights = 1.0 if self.penalty_weights is None else self.penalty_weights
        penalty = PenaltyInput(penalty_weights, lower, self.upper, name="penalty_weights")
        return Regression(PreparedLasso(matrix, observations, penalty), options), y

    def _fit_targets(
        self, regression: Regression, y: np.ndarray, alpha: float, l1_ratio: float, starts: np.ndarray | None = None
    ) -> None:
        observations = regression.prepared.observations
        targets = [regression] if y.ndim == 1 else (regression.observing(y=column) for column in y.T)
        fits = [target.fit(alpha, l1_ratio, None if starts is None else starts[k]) for k, target in enumerate(targets)]
        _warn({fit.status for fit in fits})
        total = len(y) if observations.sample_weight is None else np.sum(observations.sample_weight)
        coefs = np.array([fit.x for fit in fits])
        gaps = np.array([(fit.objective if fit.gap is None else fit.gap) / total for fit in fits])
        counts = [max(fit.n_iter, 1) for fit in fits]
        self.coef_, self.dual_gap_, self.n_iter_ = (
            part[0] if len(fits) == 1 else part for part in (coefs, gaps, counts)
        )
        self.intercept_ = 0.0
        if observations.fit_intercept:
            intercepts = np.array([fit.intercept for fit in fits], dtype=coefs.dtype)
            self.intercept_ = intercepts[0] if y.ndim == 1 else intercepts

    def predict(self, X: MatrixLike) -> Array:
        """Predictions, in the array library of X."""
        check_is_fitted(self)
        view = as_native(X, "X")
        if _stays_as_it_is(view):
            validate_data(self, _with_names(X, view), reset=False, skip_check_array=True)
        else:
            view = validate_data(self, view, reset=False, **_ACCEPTED)
        backend = backend_of(view)
        with backend.activate():
            return exporter(X)(view @ backend.upload(self.coef_.T) + backend.upload(self.intercept_))

    def score(self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """R²."""
        from sklearn.metrics import r2_score

        y, predicted, weights = (_on_host(part, "y") for part in (y, self.predict(X), sample_weight))
        return r2_score(y, predicted, sample_weight=weights)

    @property
    def sparse_coef_(self) -> Any:
        return scipy.sparse.csr_matrix(self.coef_)

    @staticmethod
    def path(
        X: MatrixLike,
        y: ArrayLike,
        *,
        l1_ratio: float = 0.5,
        eps: float = 1e-3,
        alphas: ArrayLike | None = 100,
        positive: bool = False,
        tol: float = 1e-4,
        **ignored: Any,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As scikit-learn's `enet_path` for one target: alphas, coefficients (one column an alpha), gaps."""
        matrix, penalty = Placement(X, "X", "auto", home=Home()), PenaltyInput(1.0, lower=0.0 if positive else None)
        regression = Regression(PreparedLasso(matrix, Observations(y), penalty), Options.checked(tol=tol))
        grid = _grid(regression, ignored.get("n_alphas", 100) if alphas is None else alphas, eps, _mix(l1_ratio))
        path = regression.path(grid, l1_ratio)
        _warn(set(path.statuses))
        return grid, path.coefs.T, path.gaps / regression.prepared.total_weight()

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def _grid(regression: Regression, alphas: Any, eps: float, l1_ratio: float) -> np.ndarray:
    if not isinstance(alphas, Integral):
        return np.sort(as_levels(alphas, "alphas"))[::-1]
    if l1_ratio == 0:
        raise ValueError("with l1_ratio=0 there is no largest alpha; pass the grid as alphas")
    if as_number(eps, "eps") == 0:
        raise ValueError("eps must be positive")
    count, least = as_count(alphas, "alphas", 1), np.finfo(np.float64).resolution
    largest = regression.largest_alpha(l1_ratio)
    return np.geomspace(largest, largest * eps, count) if largest > 0 else np.full(count, least)


def _lasso_path(X: Any, y: Any, **keywords: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return _Linear.path(X, y, **{"l1_ratio": 1.0, **keywords})


class ElasticNet(MultiOutputMixin, _Linear):
    """Minimise ‖y − Xw − c‖²/(2m) + alpha·l1_ratio·‖w‖₁ + alpha·(1 − l1_ratio)·‖w‖²/2."""

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        l1_ratio: float = 0.5,
        fit_intercept: bool = True,
        precompute: Any = False,
        max_iter: int = 1000,
        copy_X: bool = True,
        tol: float = 1e-4,
        warm_start: bool = False,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
        device: str = "auto",
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        penalty_weights: ArrayLike | None = None,
    ) -> None:
        self._store(locals())

    def fit(
        self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike | None = None, check_input: bool = True
    ) -> Self:
        """y may have several columns. Input is checked whatever `check_input` says."""
        alpha, l1_ratio = as_number(self.alpha, "alpha"), _mix(self.l1_ratio)
        regression, y = self._regression(X, y, sample_weight)
        starts = np.atleast_2d(self.coef_) if self.warm_start and hasattr(self, "coef_") else None
        if starts is not None and starts.shape != (y[0].size, self.n_features_in_):
            starts = None
        self._fit_targets(regression, y, alpha, l1_ratio, starts)
        return self


class Lasso(ElasticNet):
    """Minimise ‖y − Xw − c‖²/(2m) + alpha·‖w‖₁."""

    l1_ratio = 1.0
    path = staticmethod(_lasso_path)

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        fit_intercept: bool = True,
        precompute: Any = False,
        copy_X: bool = True,
        max_iter: int = 1000,
        tol: float = 1e-4,
        warm_start: bool = False,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
        device: str = "auto",
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        penalty_weights: ArrayLike | None = None,
    ) -> None:
        self._store(locals())


class _CrossValidated(_Linear):
    def fit(
        self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike | None = None, groups: ArrayLike | None = None
    ) -> Self:
        """`groups` goes to the splitter `cv`."""
        ratios = [_mix(ratio) for ratio in np.atleast_1d(self.l1_ratio)]
        regression, targets = self._regression(X, y, sample_weight)
        if targets.ndim == 2 and targets.shape[1] > 1:
            raise ValueError(f"{type(self).__name__} takes one target; for several, wrap it in MultiOutputRegressor")
        target = column_or_1d(targets, warn=True)
        regression = regression.observing(y=target)
        alphas = self.alphas
        if self.n_alphas is not None and (alphas is None or isinstance(alphas, Integral)):
            alphas = self.n_alphas
        alphas = 100 if alphas is None else alphas
        grids = np.array([_grid(regression, alphas, self.eps, ratio) for ratio in ratios])
        folds = list(check_cv(self.cv).split(np.empty((len(target), 0)), target, _on_host(groups, "groups")))
        # Threads, as in scikit-learn: the work is in BLAS, and X is shared instead of sent.
        outcomes = Parallel(n_jobs=self.n_jobs, verbose=self.verbose, require="sharedmem")(
            delayed(regression.held_out_errors)(Fold(train, test), grid, ratio)
            for ratio, grid in zip(ratios, grids, strict=True)
            for train, test in folds
        )
        _warn(set().union(*(statuses for _, statuses in outcomes)))
        errors = np.array([errors for errors, _ in outcomes]).reshape(len(ratios), len(folds), -1).transpose(0, 2, 1)
        mix, place = np.unravel_index(np.argmin(errors.mean(axis=2)), grids.shape)
        self.mse_path_, self.alpha_ = np.squeeze(errors), grids[mix, place]
        self.alphas_ = grids if len(ratios) > 1 and isinstance(alphas, Integral) else grids[0]
        if "l1_ratio" in self._get_param_names():
            self.l1_ratio_ = ratios[mix]
        self._curve = grids[mix], errors[mix]
        self._fit_targets(regression, target, float(self.alpha_), ratios[mix])
        return self

    def plot(self, ax: Any = None) -> Any:
        """Draw the held-out error against alpha on matplotlib axes, and return them."""
        check_is_fitted(self)
        return draw_validation(ax, *self._curve, self.alpha_, "alpha")


class ElasticNetCV(_CrossValidated):
    """`ElasticNet` with alpha, and l1_ratio if that is a list, chosen by cross-validation."""

    def __init__(
        self,
        *,
        l1_ratio: ArrayLike = 0.5,
        eps: float = 1e-3,
        alphas: ArrayLike | None = 100,
        n_alphas: int | None = None,
        fit_intercept: bool = True,
        precompute: Any = "auto",
        max_iter: int = 1000,
        tol: float = 1e-4,
        cv: Any = None,
        copy_X: bool = True,
        verbose: int = 0,
        n_jobs: int | None = None,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
        device: str = "auto",
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        penalty_weights: ArrayLike | None = None,
    ) -> None:
        self._store(locals())


class LassoCV(_CrossValidated):
    """`Lasso` with alpha chosen by cross-validation."""

    l1_ratio = 1.0
    path = staticmethod(_lasso_path)

    def __init__(
        self,
        *,
        eps: float = 1e-3,
        alphas: ArrayLike | None = 100,
        n_alphas: int | None = None,
        fit_intercept: bool = True,
        precompute: Any = "auto",
        max_iter: int = 1000,
        tol: float = 1e-4,
        copy_X: bool = True,
        cv: Any = None,
        verbose: int = False,
        n_jobs: int | None = None,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
        device: str = "auto",
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        penalty_weights: ArrayLike | None = None,
    ) -> None:
        self._store(locals())
