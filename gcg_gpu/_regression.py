"""The elastic net in scikit-learn's terms, with cross-validation. The estimators and the command line share it.

With W the total weight, tau = W·alpha·l1_ratio and ridge = W·alpha·(1 − l1_ratio).
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import Any, TypeVar

import numpy as np

from ._backend import CPU
from ._driver import Options, Solve
from ._inputs import Home, Placement
from ._inputs.checks import as_penalty, as_vector, as_weights
from ._models import LassoModel
from ._operators import Operator
from ._path import Path, PathSolver, largest_tau
from ._problem import Penalty
from ._result import Result, Status

T = TypeVar("T")

_PREDICTION_BYTES = 1 << 27


@dataclass
class Regression:
    """`standardize` penalises each coefficient as if its column had unit deviation. X is not rescaled."""

    matrix: Placement
    y: Any
    options: Options
    fit_intercept: bool = True
    sample_weight: Any = None
    lower: Any = None
    upper: Any = None
    penalty_weights: Any = 1.0
    standardize: bool = False
    _model: LassoModel | None = field(default=None, init=False)

    def total_weight(self) -> float:
        return self._with_model(lambda model, unit, options: model.total_weight)

    def deviations(self) -> np.ndarray:
        return self._with_model(lambda model, unit, options: model.backend.download(model.deviations()))

    def largest_tau(self) -> float:
        def job(model: LassoModel, unit: Penalty, options: Options) -> float:
            model.set_ridge(0.0)
            return largest_tau(model, unit, options)

        return self._with_model(job)

    def fit(self, alpha: float, l1_ratio: float, x0: Any = None) -> Result:
        """On the host."""
        solve = Solve(replace(self.options, started=perf_counter()), Home(), x0)

        def job(model: LassoModel, unit: Penalty, options: Options) -> Result:
            self._set_ridge(model, alpha, l1_ratio)
            return solve(model, unit.times(model.total_weight * alpha * l1_ratio))

        return self._with_model(job, solve)

    def path(self, alphas: np.ndarray, l1_ratio: float, advance: Callable[[int], None] | None = None) -> Path:
        """On the host."""

        def job(model: LassoModel, unit: Penalty, options: Options) -> Path:
            model.set_ridge(0.0)
            set_ridge = None if l1_ratio == 1 else lambda k: self._set_ridge(model, alphas[k], l1_ratio)
            taus = model.total_weight * l1_ratio * alphas
            return PathSolver(model, unit, options, Home()).solve(taus, set_ridge, advance=advance)

        return self._with_model(job)

    def held_out_errors(
        self,
        train: np.ndarray,
        test: np.ndarray,
        alphas: np.ndarray,
        l1_ratio: float,
        advance: Callable[[int], None] | None = None,
    ) -> tuple[np.ndarray, set[Status]]:
        """The mean squared error on `test` at each alpha. Other rows get the weight 0, so X is not copied."""
        m, n = self.matrix.source.shape
        weights = np.ones(m) if self.sample_weight is None else as_weights(self.sample_weight, m, CPU)
        assert weights is not None
        on_train, on_test = (weights * np.bincount(np.arange(m)[rows], minlength=m) for rows in (train, test))
        path = replace(self, sample_weight=on_train).path(alphas, l1_ratio, advance)
        y, errors = as_vector(self.y, "y", m, CPU, per="row of X"), np.empty(len(alphas))

        def measure(X: Operator) -> None:
            backend = X.backend
            step = max(1, X.workspace(_PREDICTION_BYTES) // (8 * max(m, n)))
            for start in range(0, len(alphas), step):
                cut = slice(start, start + step)
                fitted = backend.download(X.precise().matmat(backend.upload(path.coefs[cut].T)))
                errors[cut] = np.average((fitted + path.intercepts[cut] - y[:, None]) ** 2, axis=0, weights=on_test)

        self.matrix.run(measure, self._forget_model)
        return errors, set(path.statuses)

    def _set_ridge(self, model: LassoModel, alpha: float, l1_ratio: float) -> None:
        ridge = float(model.total_weight * alpha * (1 - l1_ratio))
        model.set_ridge(ridge, model.deviations() ** 2 if self.standardize else None)

    def _forget_model(self) -> None:
        self._model = None

    def _with_model(self, job: Callable[[LassoModel, Penalty, Options], T], solve: Solve | None = None) -> T:
        """X is placed and surveyed once, however many jobs follow."""

        def run(placed: Operator) -> T:
            if self._model is None or self._model.operator is not placed:
                self._model = LassoModel(placed, self.y, self.sample_weight, self.fit_intercept)
            n = placed.shape[1]
            unit = as_penalty(self.penalty_weights, self.lower, self.upper, n, placed.backend, "penalty_weights")
            if self.standardize:
                unit = replace(unit, tau=unit.tau * self._model.deviations())
            return job(self._model, unit, replace(self.options, started=perf_counter()))

        def let_go() -> None:
            self._forget_model()
            if solve is not None:
                solve.leave_device()

        return self.matrix.run(run, let_go)
