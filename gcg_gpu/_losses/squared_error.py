"""The value, gradient and curvature of least squares. `least_squares` adds the proofs, which are built on these."""

import math
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._backend import Array, Lines
from .._operators import ALL_ROWS, Centring, LinesCost, Operator, Rows
from .._problem import Evaluation, Loss, ReducedHessian
from .._problem.loss import in_float64

#: A residual within this many times its rounding is itself rounding.
EXACT_FIT = 32
#: The least norm of a residual. Below it, squares lose digits or vanish.
LEAST_RESIDUAL = 1e-130


class Columns(NamedTuple):
    """What the survey of X and y found. Norms count the ridge too."""

    scale: Array
    #: The norms as rounding sees them: with any mean that is removed only after a product.
    uncentred_norms: Array
    #: Xᵀy
    correlation: Array
    #: An upper bound on X's rank.
    rank: int
    #: The norm of the mean that was taken out of y. y's entries were rounded with it in them.
    y_offset: float = 0.0


class KeptGram:
    """XᵀX with no ridge, and Xᵀy. If they are wanted, they are kept once a block has had all columns."""

    def __init__(self) -> None:
        self.is_wanted, self._lock = False, threading.Lock()
        #: A cheaper way to XᵀX, which may decline.
        self.shortcut: Callable[[], Array | None] = lambda: None
        self.entries: Array | None = None
        self.correlation: Array

    def of(self, X: Operator, y: Array) -> Array:
        with self._lock:  # folds may run in threads
            if self.entries is None:
                entries, self.correlation = self.shortcut(), X.rmatvec(y)
                self.entries = X.gram(None, ALL_ROWS, Centring()) if entries is None else entries
            return self.entries


class SquaredError(Loss):
    """½‖Xx − y‖² + ½ Σ ridgeᵢxᵢ². X and y are centred and weighted already."""

    products_a_step, is_gram, is_nonnegative = 2, True, True

    def __init__(self, X: Operator, y: Array, ridge: Array | None, columns: Columns, gram: KeptGram) -> None:
        super().__init__(X, columns.scale)
        self.y, self.y_norm = y.astype(self.dtype, copy=False), math.sqrt(float(y @ y))
        self.ridge = None if ridge is None else ridge.astype(self.dtype, copy=False)
        self.rank = columns.rank if ridge is None else self.n
        self.uncentred_norms, self.linear_term = columns.uncentred_norms, columns.correlation
        self.y_offset, self.gram = columns.y_offset, gram
        self.gains_from_float32_blocks = X.is_dense

    def evaluate(self, x: Array, reduced: ReducedHessian | None = None) -> Evaluation:
        fitted = self.operator.matvec(x) if reduced is None else reduced.operator.matvec(reduced.take(x))
        residual = self.y - fitted
        return self.evaluation(x, residual, self.operator.rmatvec(residual))

    def evaluate_zero(self, x: Array) -> Evaluation:
        return self.evaluation(x, self.y, self.linear_term.astype(self.dtype, copy=False))

    def adopt(self, x: Array, evaluation: Evaluation, other: Loss) -> Evaluation:
        correlation = -evaluation.gradient if other.ridge is None else other.ridge * x - evaluation.gradient
        return self.evaluation(x, residual_of(evaluation), correlation)

    def evaluation(self, x: Array, residual: Array, correlation: Array) -> Evaluation:
        """From r = y − Xx and Xᵀr."""
        gradient, squared_residual, squared_terms, *ridge_term = self.backend.apply(
            _gradient_and_squares, x, residual, correlation, self.uncentred_norms, self.ridge
        )
        value, residual_norm = (squared_residual + sum(ridge_term)) / 2, math.sqrt(squared_residual)
        error = self.eps * (self.y_norm + math.sqrt(squared_terms))
        return Evaluation(
            value=value,
            gradient=gradient,
            value_error=2 * error * (residual_norm + error) + 4 * self.eps * value,
            gradient_error=error,
            irreducible_error=self.eps * residual_norm,
            residual=residual,
            residual_norm=residual_norm,
        )

    def restrict(self, index: Array) -> Operator:
        return self.operator.columns(index)

    def product_by(self, operator: Operator, ridge: Array | None, d: Array) -> Array:
        product = operator.rmatvec(operator.matvec(d))
        return product if ridge is None else self.backend.apply(_with_ridge, product, ridge, d)

    def block(self, reduced: ReducedHessian, new: Rows, in_float32: bool) -> Array:
        rows = new if isinstance(new, slice) else self.backend.upload(new)
        if reduced.index is None and self.gram.is_wanted and self.dtype == np.float64:
            block = self.gram.of(self.operator, self.y)[new].copy()
        else:
            block = reduced.operator.gram(None, rows, Centring(), in_float32)
        if reduced.ridge is not None:
            block[np.arange(len(block)), np.arange(reduced.size)[new]] += self.backend.download(reduced.ridge)[new]
        return block

    def block_cost(self, reduced: ReducedHessian) -> float:
        return reduced.operator.gram_cost(reduced.size)

    def block_stack(self, sets: Array) -> Array:
        blocks, k = self.operator.gram_stack(sets, Centring()), sets.shape[1]
        if self.ridge is not None:
            blocks.reshape(len(sets), -1)[:, :: k + 1] += self.ridge[sets]
        return blocks

    def stack_cost(self, k: int) -> float:
        return self.operator.gram_cost(k)

    def lines(self, reduced: ReducedHessian) -> Lines:
        return reduced.operator.lines(None, 1 / in_float64(reduced.scale), Centring())

    def lines_cost(self, reduced: ReducedHessian) -> LinesCost:
        return reduced.operator.lines_cost(reduced.size)

    def fill_block(self, square: Array, index: Array, factors: Array) -> None:
        self.operator.fill_gram(square, index, factors, Centring())

    def fill_cost(self, k: int, in_float32: bool = False) -> float:
        return self.backend.rates.resident_gram(self.operator.shape[0], k, in_float32)


def _gradient_and_squares(
    xp: Any, x: Array, residual: Array, correlation: Array, norms: Array, ridge: Array | None
) -> tuple[Any, ...]:
    r, terms = in_float64(residual), x * norms
    if ridge is None:
        return -correlation, r @ r, terms @ terms
    pull = ridge * x
    return pull - correlation, r @ r, terms @ terms, in_float64(pull) @ in_float64(x)


def _with_ridge(xp: Any, product: Array, ridge: Array, d: Array) -> Array:
    return product + ridge * d


def residual_of(evaluation: Evaluation) -> Array:
    assert evaluation.residual is not None
    return evaluation.residual
