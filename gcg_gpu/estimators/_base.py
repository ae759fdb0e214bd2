"""What the estimators share: scikit-learn's checks, fitting each target, and predicting."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import sklearn
from numpy.typing import ArrayLike
from sklearn import exceptions
from sklearn.base import BaseEstimator, RegressorMixin, is_classifier
from sklearn.metrics import r2_score
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data

from .. import _result
from .._backend import CPU, Array, as_native, backend_of, exporter, is_sparse, on_device, on_host, to_host
from .._inputs import Home, MatrixLike, Placement
from .._inputs.checks import as_array, as_flag, as_number, as_weights, is_dask
from .._inputs.workload import Workload
from .._prepared import Observations, Options, PenaltyInput, PreparedLasso, Regression

_ACCEPTED = {"accept_sparse": ["csc", "csr"], "dtype": [np.float64, np.float32]}
_GRAM_TOLERANCE = 1e-4


class _ConvergenceWarning(_result.ConvergenceWarning, exceptions.ConvergenceWarning):
    """Caught by a filter on either library's class."""


def warn_unless_optimal(statuses: set[_result.Status]) -> None:
    for status in statuses - {_result.Status.optimal}:
        warnings.warn(f"a fit ended with the status {status}. {status.advice}", _ConvergenceWarning, 3)


def as_l1_ratio(value: Any) -> float:
    if (ratio := as_number(value, "l1_ratio")) > 1:
        raise ValueError(f"l1_ratio must lie in [0, 1], not {value!r}")
    return ratio


def check_steering(n_features: int, precompute: Any, selection: Any, random_state: Any) -> None:
    """These choose among coordinate descent's ways to one answer. Valid values all give that answer here too."""
    if selection not in ("cyclic", "random"):
        raise ValueError(f"selection must be 'cyclic' or 'random', not {selection!r}")
    is_choice = isinstance(precompute, bool | np.bool_) or (isinstance(precompute, str) and precompute == "auto")
    if not is_choice and np.shape(precompute) != (n_features, n_features):
        raise ValueError(f"precompute must be True, False, 'auto' or a Gram matrix of order {n_features}")
    check_random_state(random_state)


def check_gram(precompute: Any, X: Any, weights: np.ndarray | None = None, fit_intercept: bool = False) -> None:
    """A Gram matrix that is not X's would change scikit-learn's answer, so it is refused. One entry is tried."""
    if np.ndim(precompute) != 2 or not isinstance(X, np.ndarray):
        return
    j, k = len(precompute) // 2, len(precompute) - 1
    pair = X[:, [j, k]].astype(np.float64)
    if fit_intercept and not np.allclose(np.average(pair, axis=0, weights=weights), 0, atol=1e-6 * np.abs(pair).max()):
        return  # scikit-learn would centre X, and set the matrix aside
    gram = pair.T @ (pair if weights is None else pair * (weights / weights.mean())[:, None])
    if abs(precompute[j][k] - gram[0, 1]) > _GRAM_TOLERANCE * np.sqrt(gram[0, 0] * gram[1, 1]):
        raise ValueError(
            f"The Gram matrix in precompute did not pass validation: its entry ({j}, {k}) is "
            f"{precompute[j][k]:.6g}, where X gives {gram[0, 1]:.6g}"
        )


def _stays_as_it_is(X: Any) -> bool:
    """Input that scikit-learn's checks would refuse, or pull into host memory."""
    return on_device(X) or is_dask(X) or hasattr(X, "matvec") or isinstance(X, np.memmap)


def _with_names(given: Any, view: Any) -> Any:
    """What scikit-learn should read the shape and the names of the columns from."""
    return given if hasattr(given, "columns") else view


def gap_of(result: _result.Result) -> float:
    """No loss here is negative, so the objective bounds the gap where nothing else was proven."""
    return result.objective if result.gap is None else result.gap


class _Fits(NamedTuple):
    """One entry a target."""

    coefs: np.ndarray
    intercepts: np.ndarray
    gaps: np.ndarray
    n_iters: Sequence[int]
    statuses: Sequence[_result.Status]


def _together(regression: Regression, Y: np.ndarray, alpha: float, l1_ratio: float) -> _Fits:
    batch, n_iters = regression.observing(y=None).fit_many(Y, alpha, l1_ratio)
    return _Fits(batch.coefs, batch.intercepts, batch.gaps, n_iters.tolist(), batch.statuses)


def _in_turn(regression: Regression, y: np.ndarray, alpha: float, l1_ratio: float, starts: np.ndarray | None) -> _Fits:
    targets = [regression] if y.ndim == 1 else (regression.observing(y=column) for column in y.T)
    fits = [target.fit(alpha, l1_ratio, None if starts is None else starts[k]) for k, target in enumerate(targets)]
    return _Fits(
        coefs=np.array([fit.x for fit in fits]),
        intercepts=np.array([fit.intercept or 0.0 for fit in fits]),
        gaps=np.array([gap_of(fit) for fit in fits]),
        n_iters=[fit.n_iter for fit in fits],
        statuses=[fit.status for fit in fits],
    )


class Estimator(BaseEstimator):
    coef_: Any
    intercept_: Any
    #: For estimators that were stored before they had this parameter.
    standardize = False

    def _store(self, parameters: dict[str, Any]) -> None:
        """Keep the arguments of the `__init__` that calls this, which may not be those of a subclass."""
        for name, value in parameters.items():
            if name != "self":
                setattr(self, name, value)

    def _validated(self, X: MatrixLike, y: ArrayLike, **target_checks: bool) -> tuple[Any, np.ndarray]:
        """X as NumPy, SciPy, CuPy or Dask has it, and y on the host. `target_checks` are those of `check_X_y`."""
        view, target = as_native(X, "X"), on_host(y, "y")
        if _stays_as_it_is(view):
            is_numeric = target_checks.get("y_numeric") or is_dask(target)
            target = to_host(as_array(target, "y")) if is_numeric else target
            target = check_array(target, ensure_2d=False, dtype="numeric" if is_numeric else None, input_name="y")
            target = target if target_checks.get("multi_output") else column_or_1d(target, warn=True)
            validate_data(self, _with_names(X, view), target, skip_check_array=True)
        else:
            view, target = validate_data(self, view, target, **target_checks, **_ACCEPTED)
        return view, target.toarray() if is_sparse(target) else target

    def _prepare(self, X: Any, observations: Observations, workload: Workload, lower: ArrayLike | None) -> Regression:
        options = Options.checked(tol=self.tol, max_iter=self.max_iter, device=self.device)
        matrix = Placement(X, "X", options.device, home=Home(), workload=workload)
        weights = as_weights(observations.sample_weight, matrix.source.shape[0], CPU)
        observations = observations._replace(
            sample_weight=weights, fit_intercept=as_flag(self.fit_intercept, "fit_intercept")
        )
        penalty_weights = 1.0 if self.penalty_weights is None else self.penalty_weights
        penalty = PenaltyInput(penalty_weights, lower, self.upper, name="penalty_weights")
        standardize = as_flag(self.standardize, "standardize")
        return Regression(PreparedLasso(matrix, observations, penalty, standardize=standardize), options)

    def _warm_start(self) -> Array | None:
        """For one target."""
        has_start = self.warm_start and np.size(getattr(self, "coef_", ())) == self.n_features_in_
        return np.ravel(self.coef_) if has_start else None

    def _count(self, n_iter: int) -> int:
        """Only a warm start may take none."""
        return max(n_iter, int(not self.warm_start))

    def _of_scores(self, X: MatrixLike, function: Callable[[Any, Any], Any] = lambda xp, scores: scores) -> Any:
        """`function(xp, Xw + c)`, in the array library of X. A classifier's one row of w counts as a vector."""
        check_is_fitted(self)
        view = as_native(X, "X")
        if unchecked := _stays_as_it_is(view):
            validate_data(self, _with_names(X, view), reset=False, skip_check_array=True)
        else:
            view = validate_data(self, view, reset=False, **_ACCEPTED)
        backend, coef = backend_of(view), self.coef_[0] if is_classifier(self) else self.coef_.T
        with backend.activate(), np.errstate(invalid="ignore", over="ignore"):
            scores = view @ backend.upload(coef) + backend.upload(self.intercept_)
            if unchecked and not sklearn.get_config()["assume_finite"]:  # a NaN in X shows here, with no second pass
                scores = scores.map_blocks(_finite) if is_dask(scores) else _finite(scores)
            return exporter(X)(function(backend.xp, scores))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class Linear(RegressorMixin, Estimator):
    """Least squares."""

    def _validated(self, X: MatrixLike, y: ArrayLike, **target_checks: bool) -> tuple[Any, np.ndarray]:
        return super()._validated(X, y, multi_output=True, y_numeric=True)

    def _regression(self, X: Any, y: np.ndarray, sample_weight: ArrayLike | None, workload: Workload) -> Regression:
        check_steering(X.shape[1], self.precompute, self.selection, self.random_state)
        lower = self.lower
        if as_flag(self.positive, "positive"):
            lower = 0.0 if lower is None else np.maximum(to_host(as_array(lower, "lower")), 0.0)
        regression = self._prepare(X, Observations(y, sample_weight), workload, lower)
        observations: Any = regression.prepared.observations
        check_gram(self.precompute, X, observations.sample_weight, observations.fit_intercept)
        return regression

    def _fit_targets(
        self, regression: Regression, y: np.ndarray, alpha: float, l1_ratio: float, starts: np.ndarray | None = None
    ) -> None:
        observations = regression.prepared.observations
        fits = _together(regression, y, alpha, l1_ratio) if y[0].size > 1 and starts is None else None
        coefs, intercepts, gaps, counts, statuses = fits or _in_turn(regression, y, alpha, l1_ratio, starts)
        warn_unless_optimal(set(statuses))
        total = len(y) if observations.sample_weight is None else np.sum(observations.sample_weight)
        counts = [max(count, int(starts is None)) for count in counts]  # only a warm start may take none
        self.coef_, self.dual_gap_, self.n_iter_ = (
            part[0] if len(coefs) == 1 else part for part in (coefs, gaps / total, counts)
        )
        self.intercept_ = 0.0
        if observations.fit_intercept:
            intercepts = intercepts.astype(coefs.dtype)
            self.intercept_ = intercepts[0] if y.ndim == 1 else intercepts

    def predict(self, X: MatrixLike) -> Array:
        """Predictions, in the array library of X."""
        return self._of_scores(X)

    def score(self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """R²."""
        y, predicted, weights = (on_host(part, "y") for part in (y, self.predict(X), sample_weight))
        return r2_score(y, predicted, sample_weight=weights)

    @property
    def sparse_coef_(self) -> Any:
        as_array = sklearn.get_config().get("sparse_interface") == "sparray"
        return (scipy.sparse.csr_array if as_array else scipy.sparse.csr_matrix)(np.atleast_2d(self.coef_))


def _finite(predicted: Array) -> Array:
    if not bool(backend_of(predicted).xp.isfinite(predicted).all()):
        raise ValueError("Input X contains NaN or infinity, or a value so large that a prediction overflows")
    return predicted
