"""`PoissonRegressor`."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.metrics import d2_tweedie_score

from .._backend import Array, on_host
from .._inputs import MatrixLike
from .._inputs.checks import as_number
from .._inputs.workload import NEWTON
from .._prepared import Observations
from ._base import Estimator, as_l1_ratio, gap_of, warn_unless_optimal


class PoissonRegressor(RegressorMixin, Estimator):
    """Minimise half the mean Poisson deviance + alpha·l1_ratio·‖w‖₁ + alpha·(1 − l1_ratio)·‖w‖²/2, with a log link."""

    def __init__(
        self,
        *,
        alpha: float = 1.0,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        solver: str = "lbfgs",
        max_iter: int = 100,
        tol: float = 1e-4,
        warm_start: bool = False,
        verbose: int = 0,
        device: str = "auto",
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        penalty_weights: ArrayLike | None = None,
        standardize: bool = False,
    ) -> None:
        self._store(locals())

    def fit(self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """For counts over unequal exposures, pass their rates as y and the exposures as the weights."""
        alpha, l1_ratio = as_number(self.alpha, "alpha"), as_l1_ratio(self.l1_ratio)
        if self.solver not in ("lbfgs", "newton-cholesky", "newton-cg"):
            raise ValueError(f"solver must be one of scikit-learn's, such as 'lbfgs', not {self.solver!r}")
        matrix, counts = self._validated(X, y, y_numeric=True)
        regression = self._prepare(matrix, Observations(counts, sample_weight, loss="poisson"), NEWTON, self.lower)
        result = regression.verbose(self.verbose).fit(alpha, l1_ratio, self._warm_start())
        warn_unless_optimal({result.status})
        self.coef_, self.intercept_ = result.x, result.x.dtype.type(result.intercept or 0.0)
        self.n_iter_, self.dual_gap_ = (
            self._count(result.n_iter),
            gap_of(result) / regression.prepared.total_weight(),
        )
        return self

    def predict(self, X: MatrixLike) -> Array:
        """The means, in the array library of X."""
        return self._of_scores(X, lambda xp, scores: xp.exp(scores))

    def score(self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """D², the share of the deviance that is explained."""
        y, means, weights = (on_host(part, "y") for part in (y, self.predict(X), sample_weight))
        return d2_tweedie_score(y, np.maximum(means, np.finfo(means.dtype).tiny), sample_weight=weights, power=1)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags
