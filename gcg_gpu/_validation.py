"""What a cross-validation finds, and the two rules for choosing a penalty from it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ._backend import Array


class HeldOut(NamedTuple):
    """One fold, at each penalty."""

    errors: Array
    nonzeros: Array
    statuses: set[Any]
    #: For classes: the accuracy, and the area under the ROC curve.
    others: tuple[Array, ...] = ()

    @classmethod
    def mean_of(cls, targets: Sequence["HeldOut"]) -> "HeldOut":
        if len(targets) == 1:
            return targets[0]
        errors, nonzeros, statuses, _ = zip(*targets, strict=True)
        return cls(np.mean(errors, axis=0), np.mean(nonzeros, axis=0), set().union(*statuses))


class Validation(NamedTuple):
    """Arrays have one row a penalty, from the largest down, and one column a fold."""

    alphas: Array
    errors: Array
    nonzeros: Array | None = None

    @classmethod
    def of(cls, alphas: Array, folds: Sequence[HeldOut]) -> "Validation":
        return cls(alphas, np.array([fold.errors for fold in folds]).T, np.array([fold.nonzeros for fold in folds]).T)

    @property
    def means(self) -> Array:
        return self.errors.mean(axis=1)

    @property
    def standard_errors(self) -> Array:
        folds = self.errors.shape[1]
        return self.errors.std(axis=1, ddof=1) / np.sqrt(folds) if folds > 1 else np.zeros(len(self.errors))

    @property
    def best(self) -> int:
        return int(self.means.argmin())

    @property
    def within_one_error(self) -> int:
        """The largest penalty whose error is within one standard error of the least."""
        return int(np.argmax(self.means <= self.means[self.best] + self.standard_errors[self.best]))
