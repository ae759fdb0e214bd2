"""The quadratic model of a likelihood on some of its columns: a weighted least squares, known by its gradient."""

import math
from typing import Any

from .._backend import Array
from .._operators import Centred, Centring, Operator
from .._problem import Evaluation, ReducedHessian
from .squared_error import Columns, KeptGram, SquaredError


class NewtonModel(SquaredError):
    """gᵀs + ½sᵀHs for the step s from a point. H = XᵀWX + ridge, about X's W-means if there is an intercept.

    Its working response (y − μ)/W is never formed, since a row with next to no curvature would swamp all others.
    """

    is_nonnegative = False

    def __init__(self, X: Operator, centring: Centring, ridge: Array | None, scale: Array, rank: int) -> None:
        xp = X.backend.xp
        columns = Columns(scale, scale, xp.zeros_like(scale), min(rank, scale.size))
        super().__init__(Centred(X, centring), scale[:0], ridge, columns, KeptGram())

    def expand_at(self, x: Array, gradient: Array) -> None:
        self._x, self._gradient = x, gradient
        self._size = float(self.backend.xp.abs(gradient / self.scale).max())

    def evaluate(self, x: Array, reduced: ReducedHessian | None = None) -> Evaluation:
        step = x - self._x
        curved = self.backend.xp.zeros_like(x) if x is self._x else self.product(step)
        gradient, value, terms, squares = self.backend.apply(_model, step, curved, self._gradient, x, self.scale)
        error = self.eps * (self._size + math.sqrt(squares))
        return Evaluation(value, gradient, 4 * self.eps * terms, error, self.eps * self._size)

    def evaluate_zero(self, x: Array) -> Evaluation:
        return self.evaluate(x)


def _model(xp: Any, step: Array, curved: Array, gradient: Array, x: Array, scale: Array) -> tuple[Any, ...]:
    scaled, slope = step * scale, gradient + curved / 2
    return gradient + curved, slope @ step, xp.abs(slope) @ (xp.abs(x) + xp.abs(step)), scaled @ scaled
