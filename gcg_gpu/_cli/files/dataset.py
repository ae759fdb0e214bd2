"""What a regression takes from its files, and the flags that pick it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .common import InputError, shown

#: Text column -> value -> its column of X; None for a baseline.
Indicators = dict[str, dict[str, str | None]]


class Selection(NamedTuple):
    target: str | None = None
    variable: str | None = None
    exclude: Sequence[str] = ()
    categorical: Sequence[str] = ()
    intercept: bool = True
    #: None leaves it to the target.
    loss: str | None = None
    weights: str | None = None
    #: True to keep every column and fit the complete rows, however few.
    complete_rows: bool = False


class Targets(NamedTuple):
    names: list[str]
    #: One column a name, and any kind of matrix; or a vector, for one name.
    values: Any
    classes: Sequence[Any] = ()
    #: From a table with empty rows: for each row of the file, whether it is among `values`.
    slots: np.ndarray | None = None


class Weights(NamedTuple):
    name: str
    values: np.ndarray

    def checked(self, rows: np.ndarray) -> "Weights":
        """`rows` are their numbers, for a message."""
        if not (is_fit := np.isfinite(self.values) & (self.values >= 0)).all():
            place = int(is_fit.argmin())
            cause = f"the weight {self.values[place]:g} is not a number of at least 0"
            raise InputError(f"row {rows[place]}, column {shown(self.name)}: {cause}")
        if not self.values.any():
            raise InputError(f"--weights {shown(self.name)}: every weight is 0")
        return self


class Dataset(NamedTuple):
    X: Any
    y: Any
    names: list[str]
    target: str
    indicators: Indicators
    #: The names of y's columns, if it has several.
    targets: Sequence[str] = ()
    #: For the logistic loss: the labels behind 0 and 1.
    classes: Sequence[Any] = ()
    weights: Weights | None = None
    #: Where empty columns were dropped from a matrix: for each of its columns, whether X has it.
    is_kept: np.ndarray | None = None

    @classmethod
    def of(
        cls, X: Any, names: list[str], target: Targets, indicators: Indicators, weights: Weights | None
    ) -> "Dataset":
        several = target.names if len(target.names) > 1 else ()
        return cls(X, target.values, names, target.names[0], indicators, several, target.classes, weights)

    @property
    def sample_weight(self) -> np.ndarray | None:
        return None if self.weights is None else self.weights.values

    @property
    def total_weight(self) -> float:
        return self.y.shape[0] if self.weights is None else float(self.weights.values.sum())

    def in_full(self, coefs: np.ndarray) -> np.ndarray:
        """With a 0 for each empty column that was dropped."""
        if self.is_kept is None:
            return coefs
        full = np.zeros((*coefs.shape[:-1], len(self.is_kept)), coefs.dtype)
        full[..., self.is_kept] = coefs
        return full
