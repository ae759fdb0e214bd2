"""scikit-learn's lasso, elastic net, logistic and Poisson estimators, on this solver.

Parameters, attributes and the alpha grid are scikit-learn's. `precompute`, `copy_X`, `selection` and
`random_state` only steer coordinate descent: they are accepted and have no effect. `tol` bounds the gap
relative to the objective, and `max_iter` counts outer iterations.

Each also takes `device`, the bounds `lower` and `upper`, `penalty_weights`, by which each coefficient's ℓ1 penalty
is multiplied, and `standardize`. The least-squares ones that cross-validate take `rule`. See docs/scikit-learn.md.
"""

from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from .._extras import require
from .._inputs import MatrixLike
from .._inputs.checks import as_number
from .._inputs.workload import Workload

require("sklearn", "sklearn", "gcg_gpu.estimators")

from sklearn.base import MultiOutputMixin  # noqa: E402

from ._base import Linear, as_l1_ratio  # noqa: E402
from ._cross_validation import CrossValidated  # noqa: E402
from ._logistic import LogisticRegression, LogisticRegressionCV  # noqa: E402
from ._paths import enet_path, lasso_path  # noqa: E402
from ._poisson import PoissonRegressor  # noqa: E402

__all__ = [
    "ElasticNet",
    "ElasticNetCV",
    "Lasso",
    "LassoCV",
    "LogisticRegression",
    "LogisticRegressionCV",
    "PoissonRegressor",
]


class ElasticNet(MultiOutputMixin, Linear):
    """Minimise ‖y − Xw − c‖²/(2m) + alpha·l1_ratio·‖w‖₁ + alpha·(1 − l1_ratio)·‖w‖²/2."""

    path = staticmethod(enet_path)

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
        standardize: bool = False,
    ) -> None:
        self._store(locals())

    def fit(
        self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike | None = None, check_input: bool = True
    ) -> Self:
        """y may have several columns. Input is checked whatever `check_input` says."""
        alpha, l1_ratio = as_number(self.alpha, "alpha"), as_l1_ratio(self.l1_ratio)
        matrix, targets = self._validated(X, y)
        workload = Workload(columns=targets[0].size) if targets[0].size > 1 else Workload()
        regression = self._regression(matrix, targets, sample_weight, workload)
        starts = np.atleast_2d(self.coef_) if self.warm_start and hasattr(self, "coef_") else None
        if starts is not None and starts.shape != (targets[0].size, self.n_features_in_):
            starts = None
        self._fit_targets(regression, targets, alpha, l1_ratio, starts)
        return self


class Lasso(ElasticNet):
    """Minimise ‖y − Xw − c‖²/(2m) + alpha·‖w‖₁."""

    l1_ratio = 1.0
    path = staticmethod(lasso_path)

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
        standardize: bool = False,
    ) -> None:
        self._store(locals())


class ElasticNetCV(CrossValidated):
    """`ElasticNet` with alpha, and l1_ratio if that is a list, chosen by cross-validation."""

    _chooses_l1_ratio: ClassVar[bool] = True
    path = staticmethod(enet_path)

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
        standardize: bool = False,
        rule: str = "min",
    ) -> None:
        self._store(locals())


class LassoCV(CrossValidated):
    """`Lasso` with alpha chosen by cross-validation."""

    l1_ratio = 1.0
    _chooses_l1_ratio: ClassVar[bool] = False
    path = staticmethod(lasso_path)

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
        standardize: bool = False,
        rule: str = "min",
    ) -> None:
        self._store(locals())
