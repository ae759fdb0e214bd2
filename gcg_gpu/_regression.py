"""The elastic net in scikit-learn's terms, with cross-validation. The estimators and the command line share it.

With W the total weight, tau = W·alpha·l1_ratio and ridge = W·alpha·(1 − l1_ratio).
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import Any, TypeVar

import numpy as np

from ._backend import CPU, to_host
from ._checks import as_penalty, as_vector, as_weights
from ._driver import Options, Solve, home_of, on_chosen_device
from ._models import LassoModel
from ._operators import Operator
from ._path import Path, PathSolver, largest_tau
from ._problem import Penalty
from ._result import Result, Status

T = TypeVar("T")


@dataclass
class Regression:
    """`standardize` penalises each coefficient as if its column had unit deviation. X is not rescaled."""

    operator: Operator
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
        solve = Solve(replace(self.options, started=perf_counter()), home_of(self.operator, self.y), x0)

        def job(model: LassoModel, unit: Penalty, options: Options) -> Result:
            self._set_ridge(model, alpha, l1_ratio)
            return solve(model, unit.times(model.total_weight * alpha * l1_ratio))

        return self._with_model(job)

    def path(self, alphas: np.ndarray, l1_ratio: float, advance: Callable[[int], None] | None = None) -> Path:
        """On the host."""

        def job(model: LassoModel, unit: Penalty, options: Options) -> Path:
            model.set_ridge(0.0)
            set_ridge = None if l1_ratio == 1 else lambda k: self._set_ridge(model, alphas[k], l1_ratio)
            taus = model.total_weight * l1_ratio * alphas
            return PathSolver(model, unit, options).solve(taus, CPU, set_ridge, advance=advance)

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
        m, backend = self.operator.shape[0], self.operator.backend
        weights = np.ones(m) if self.sample_weight is None else as_weights(self.sample_weight, m, CPU)
        assert weights is not None
        on_train, on_test = (weights * np.bincount(np.arange(m)[rows], minlength=m) for rows in (train, test))
        path = replace(self, sample_weight=on_train).path(alphas, l1_ratio, advance)
        y, errors = as_vector(self.y, "y", m, CPU, per="row of X"), np.empty(len(alphas))
        step = max(1, (1 << 24) // m)
        for start in range(0, len(alphas), step):
            cut = slice(start, start + step)
            with backend.activate():
                fitted = to_host(self.operator.precise().matmat(backend.upload(path.coefs[cut].T)))
            errors[cut] = np.average((fitted + path.intercepts[cut] - y[:, None]) ** 2, axis=0, weights=on_test)
        return errors, set(path.statuses)

    def _set_ridge(self, model: LassoModel, alpha: float, l1_ratio: float) -> None:
        ridge = float(model.total_weight * alpha * (1 - l1_ratio))
        model.set_ridge(ridge, model.deviations() ** 2 if self.standardize else None)

    def _with_model(self, job: Callable[[LassoModel, Penalty, Options], T]) -> T:
        """X is placed and surveyed once, however many jobs follow."""

        def run(placed: Operator) -> T:
            if self._model is None or self._model.backend is not placed.backend:
                self._model = LassoModel(placed, self.y, self.sample_weight, self.fit_intercept)
            n = placed.shape[1]
            unit = as_penalty(self.penalty_weights, self.lower, self.upper, n, placed.backend, "penalty_weights")
            if self.standardize:
                unit = replace(unit, tau=unit.tau * self._model.deviations())
            return job(self._model, unit, replace(self.options, started=perf_counter()))

        return on_chosen_device(self.operator if self._model is None else self._model.operator, self.options, run)
