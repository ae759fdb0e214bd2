"""The elastic net in scikit-learn's terms, with cross-validation. The estimators and the command line share it.

With W the total weight, tau = W·alpha·l1_ratio and ridge = W·alpha·(1 − l1_ratio).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._backend import CPU, Array
from .._inputs.checks import as_vector, as_weights
from .._result import Path, Result, Status
from .lasso import PreparedLasso
from .options import Options
from .path import Levels


class Fold(NamedTuple):
    """Rows, as indices or masks."""

    train: Array
    test: Array


@dataclass
class Regression:
    """`prepared` has the penalty's weights as its τ, and its results go to the host. `max_time` is for each call."""

    prepared: PreparedLasso
    options: Options

    @property
    def shape(self) -> tuple[int, int]:
        return self.prepared.matrix.source.shape

    def observing(self, **changes: object) -> "Regression":
        return Regression(self.prepared.observing(**changes), self.options)

    def largest_alpha(self, l1_ratio: float) -> float:
        self.prepared.ridge = 0.0
        return self.prepared.largest_multiple(self.options.restarted()) / (self.prepared.total_weight() * l1_ratio)

    def fit(self, alpha: float, l1_ratio: float, x0: ArrayLike | None = None) -> Result:
        options = self.options.restarted()
        strength = self.prepared.total_weight() * alpha
        self.prepared.ridge = float(strength * (1 - l1_ratio))
        return self.prepared.solve(options, x0, multiple=strength * l1_ratio)

    def path(self, alphas: Array, l1_ratio: float, advance: Callable[[int], None] | None = None) -> Path:
        self.prepared.ridge = 0.0
        total = self.prepared.total_weight()
        levels = Levels(total * l1_ratio * alphas, None if l1_ratio == 1 else total * alphas * (1 - l1_ratio))
        return self.prepared.path(levels, self.options.restarted(), advance=advance)

    def held_out_errors(
        self, fold: Fold, alphas: Array, l1_ratio: float, advance: Callable[[int], None] | None = None
    ) -> tuple[Array, set[Status]]:
        """The mean squared error on the test rows at each alpha. Other rows get the weight 0, so X is not copied."""
        m, observations = self.shape[0], self.prepared.observations
        weights = as_weights(observations.sample_weight, m, CPU)
        on_train, on_test = (
            (1.0 if weights is None else weights) * np.bincount(np.arange(m)[rows], minlength=m) for rows in fold
        )
        path = self.observing(sample_weight=on_train).path(alphas, l1_ratio, advance)
        y = as_vector(observations.y, "y", m, CPU, per="row of X")
        return self.prepared.mean_squared_errors(path.coefs, path.intercepts, y, on_test), set(path.statuses)
