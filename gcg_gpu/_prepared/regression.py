"""The elastic net in scikit-learn's terms, with cross-validation. The estimators and the command line share it.

With W the total weight, tau = W·alpha·l1_ratio and ridge = W·alpha·(1 − l1_ratio).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._backend import CPU, Array
from .._inputs.checks import as_vector, as_weights
from .._measures import accuracy, area_under_roc, mean_deviance
from .._result import Batch, Path, Result
from .._validation import HeldOut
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

    def verbose(self, level: int) -> "Regression":
        return Regression(self.prepared, replace(self.options, verbose=bool(level)))

    def largest_alpha(self, l1_ratio: float, Y: ArrayLike | None = None) -> float:
        """For its own y, or for all columns of Y."""
        prepared, options = self.prepared, self.options.restarted()
        prepared.ridge = 0.0
        largest = prepared.largest_multiple(options) if Y is None else prepared.largest_multiple_for(Y, options)
        return largest / (prepared.total_weight() * l1_ratio)

    def fit(self, alpha: float, l1_ratio: float, x0: ArrayLike | None = None) -> Result:
        options = self.options.restarted()
        strength = self.prepared.total_weight() * alpha
        self.prepared.ridge = float(strength * (1 - l1_ratio))
        return self.prepared.solve(options, x0, multiple=strength * l1_ratio)

    def fit_many(
        self, Y: ArrayLike, alpha: float, l1_ratio: float, advance: Callable[[int], None] | None = None
    ) -> tuple[Batch, Array]:
        """For each column of Y, with its iterations. The prepared problem must have no y of its own."""
        options = self.options.restarted()
        strength = self.prepared.total_weight() * alpha
        self.prepared.ridge = float(strength * (1 - l1_ratio))
        return self.prepared.solve_many(self.prepared.right_hand_sides(Y), options, advance, strength * l1_ratio)

    def path(self, alphas: Array, l1_ratio: float, advance: Callable[[list[int]], None] | None = None) -> Path:
        self.prepared.ridge = 0.0
        total = self.prepared.total_weight()
        levels = Levels(total * l1_ratio * alphas, None if l1_ratio == 1 else total * alphas * (1 - l1_ratio))
        return self.prepared.path(levels, self.options.restarted(), advance=advance)

    def split(self, fold: Fold) -> tuple["Regression", Array, Array]:
        """That on the training rows; and the test rows that count, with their weights. X is not copied."""
        m, weights = self.shape[0], as_weights(self.prepared.observations.sample_weight, self.shape[0], CPU)
        on_train, on_test = (
            (1.0 if weights is None else weights) * np.bincount(np.arange(m)[rows if len(rows) else []], minlength=m)
            for rows in fold
        )
        for name, counted in (("training", on_train), ("test", on_test)):
            if not counted.any():
                cause = "it has none" if weights is None else "sample_weight is 0 on all of them"
                raise ValueError(f"a fold of the cross-validation has no {name} rows that count: {cause}")
        return Regression(self.prepared.fold(on_train), self.options), np.flatnonzero(on_test), on_test[on_test > 0]

    def held_out(
        self, fold: Fold, alphas: Array, l1_ratio: float, advance: Callable[[list[int]], None] | None = None
    ) -> HeldOut:
        """The mean deviance on the test rows at each alpha; for classes, the other measures too."""
        (training, rows, weights), observations = self.split(fold), self.prepared.observations
        path, loss = training.path(alphas, l1_ratio, advance), observations.loss
        y = as_vector(observations.y, "y", self.shape[0], CPU, per="row of X")[rows]
        measures: list[Callable[..., Array]] = [
            partial(mean_deviance, loss),
            *([accuracy, area_under_roc] if loss == "logistic" else []),
        ]
        errors, *others = self.prepared.scores(
            path, rows, lambda eta: np.array([measure(y, eta, weights) for measure in measures])
        )
        return HeldOut(errors, np.count_nonzero(path.coefs, axis=1), set(path.statuses), tuple(others))
