"""The value, gradient and curvature of a likelihood of Xx + c + offset. `likelihood` adds the proofs."""

import math
from typing import Any

from .._backend import Array, total
from .._operators import Centring, LinesCost, Operator
from .._problem import Evaluation, Loss, Point, ReducedHessian, Restriction
from .._problem.stack import arithmetic_for
from .families import Observed, Rows
from .newton_model import NewtonModel
from .squared_error import Columns

#: In a Newton step a row's curvature is at least this share of its residual, and this share of the mean curvature.
_CURVATURE_OF_RESIDUAL, _CURVATURE_OF_MEAN = 1e-8, 1e-16
#: A column's curvature is at least this share of what it would be with no centring, which is all that rounding leaves.
_LEAST_CENTRED = 1e-12
#: A first trial moves no η by more than this, or than twice the largest.
_LONGEST_MOVE = 30.0


class LinearModel(Loss):
    """Σ wₖℓ(ηₖ) + ½ Σ ridgeᵢxᵢ², with the intercept minimised out. `columns` are those of X under the weights w."""

    products_a_step, is_gram, is_nonnegative, is_quadratic = 2, True, True, False

    def __init__(self, X: Operator, observed: Observed, ridge: Array | None, columns: Columns) -> None:
        xp, self.observed, self.ridge = X.backend.xp, observed, ridge
        #: What the scale counts as each row's curvature.
        self._curvature = observed.family.variance(observed.mean) or 1.0
        squares = columns.scale**2
        super().__init__(X, xp.sqrt(self._curvature * squares + (0 if ridge is None else ridge)))
        self._squares, self.uncentred_norms = squares, columns.uncentred_norms
        self.rank = columns.rank if ridge is None else self.n
        self.gains_from_float32_blocks = X.is_dense
        self.linear_term = xp.zeros(self.n)
        self._at_zero: Evaluation | None = None
        self._last_intercept: float | None = None

    def evaluate(self, x: Array, reduced: ReducedHessian | None = None) -> Evaluation:
        fitted = self.operator.matvec(x) if reduced is None else reduced.operator.matvec(reduced.take(x))
        offset = self.observed.offset
        return self.evaluation(x, self.rows_at(fitted if offset is None else fitted + offset, self._last_intercept))

    def evaluate_zero(self, x: Array) -> Evaluation:
        if self._at_zero is None:
            offset = self.observed.offset
            scores = self.backend.xp.zeros(self.operator.shape[0]) if offset is None else offset
            self._at_zero = self.evaluation(x, self.observed.at(scores))
        return self._at_zero

    def adopt(self, x: Array, evaluation: Evaluation, other: Loss) -> Evaluation:
        z = -evaluation.gradient if other.ridge is None else other.ridge * x - evaluation.gradient
        return self.evaluation(x, rows_of(evaluation), z)

    def rows_at(self, scores: Array, guess: float | None) -> Rows:
        rows = self.observed.at(scores, guess)
        self._last_intercept = rows.intercept if math.isfinite(rows.value) else None
        return rows

    def evaluation(self, x: Array, rows: Rows, z: Array | None = None, on: ReducedHessian | None = None) -> Evaluation:
        """z is Xᵀ times the residuals. x, z and the gradient may be `on` some coordinates, and all may be stacks."""
        norms, ridge = (self.uncentred_norms, self.ridge) if on is None else (on.take(self.uncentred_norms), on.ridge)
        if z is None:
            z = self.operator.rmatvec(rows.residuals) if math.isfinite(rows.value) else self.linear_term
        xp = arithmetic_for(self.backend, x)
        gradient, squared_terms, ridge_term = self.backend.apply_to_rows(_gradient_and_sums, x, z, norms, ridge)
        intercept_size = abs(rows.intercept) * math.sqrt(self.observed.total_weight)
        eta_error = self.eps * (xp.sqrt(squared_terms) + xp.sqrt(rows.squared_eta) + intercept_size)
        residual_norm, unit = xp.sqrt(rows.squared_residual), math.sqrt(self._curvature)
        residual_error = eta_error * rows.total_curvature / self.observed.total_weight
        value = rows.value + ridge_term / 2
        return Evaluation(
            value=xp.where(value < math.inf, value, math.inf),
            gradient=gradient,
            value_error=2 * eta_error * (residual_norm + residual_error) + 8 * self.eps * value,
            gradient_error=(self.eps * residual_norm + residual_error) / unit,
            irreducible_error=self.eps * residual_norm / unit,
            residual=rows.residuals,
            residual_norm=residual_norm,
            state=rows,
        )

    def restrict(self, index: Array) -> Operator:
        return self.operator.columns(index)

    def block_cost(self, reduced: ReducedHessian) -> float:
        return reduced.operator.gram_cost(reduced.size)

    def lines_cost(self, reduced: ReducedHessian) -> LinesCost:
        return reduced.operator.lines_cost(reduced.size)

    def restricted(self, reduced: ReducedHessian, point: Point, holds_all_nonzeros: bool) -> Restriction:
        base = self.observed.offset
        if not holds_all_nonzeros:
            outside = self.operator.matvec(reduced.put(point.x, self.backend.xp.zeros(reduced.size)))
            base = outside if base is None else base + outside
        return _Restricted(self, reduced, point, base)

    def newton_model(self, reduced: ReducedHessian, curvatures: Array, with_scale: bool) -> NewtonModel:
        X, xp, mass = reduced.operator, self.backend.xp, float(curvatures.sum())
        means = X.rmatvec(curvatures) / mass if self.observed.has_intercept and mass > 0 else None
        scale = reduced.scale
        if with_scale:
            typical = reduced.take(self._squares) * (mass / self.observed.total_weight)
            squares = X.weighted_squares(curvatures) if X.has_entries else None
            if squares is not None and means is not None:
                squares = xp.maximum(squares - mass * means * means, _LEAST_CENTRED * squares)
            squares = typical if squares is None else xp.where(squares > 0, squares, typical)
            scale = xp.sqrt(squares if reduced.ridge is None else squares + reduced.ridge)
        return NewtonModel(X, Centring(means, xp.sqrt(curvatures)), reduced.ridge, scale, self.rank)


class _Restricted(Restriction):
    """`base` is the part of the scores that the set does not change."""

    def __init__(self, loss: LinearModel, reduced: ReducedHessian, point: Point, base: Array | None) -> None:
        self._loss, self._X, self._ridge, self._base = loss, reduced.operator, reduced.ridge, base
        self._is_whole = reduced.index is None
        self._rows = self._tried = rows_of(point.evaluation)
        self.x, self.gradient = reduced.take_each(point.x, point.gradient)
        #: Xᵀ times the residuals, if that is known; and the last trial's step, which is 1 where its scores are fresh.
        self._z: Array | None = None
        self._step = self._tried_step = 1.0

    @property
    def value(self) -> float:
        return self._rows.value

    @property
    def total_curvature(self) -> float:
        return self._rows.total_curvature

    def _scores(self, x: Array) -> Array:
        return self._X.matvec(x) if self._base is None else self._X.matvec(x) + self._base

    def curvatures(self) -> Array:
        rows, observed = self._rows, self._loss.observed
        least = _CURVATURE_OF_MEAN * rows.total_curvature / observed.total_weight
        return self._loss.backend.apply(_floored, rows.curvatures, rows.residuals, observed.weights, least)

    def aim(self, x: Array, d: Array) -> float:
        rows, self._aimed = self._rows, self._scores(x)
        given = self._aimed, rows.curvatures, rows.scores, self._loss.observed.weights
        pulled, longest, largest = self._loss.backend.apply(_move_sums, *given)
        self._shift = pulled / rows.total_curvature if self._loss.observed.has_intercept and pulled else 0.0
        self._ridge_terms = (
            (0.0, 0.0) if self._ridge is None else self._loss.backend.apply(_ridge_sums, self.x, d, self._ridge)
        )
        return min(max(_LONGEST_MOVE, 2 * largest) / (longest or 1.0), 1.0)

    def change_at(self, step: float) -> float:
        rows, (slope, curvature) = self._rows, self._ridge_terms
        scores = self._aimed if step == 1 else rows.scores + step * (self._aimed - rows.scores)
        self._tried, self._tried_step = self._loss.rows_at(scores, rows.intercept - step * self._shift), step
        return self._tried.value - rows.value + step * (slope + step * curvature / 2)

    def accept(self, x: Array) -> None:
        self.x, self._rows, self._step, self._z = x, self._tried, self._tried_step, None

    def update_gradient(self) -> None:
        self._z = z = self._X.rmatvec(self._rows.residuals)
        self.gradient = -z if self._ridge is None else self._ridge * self.x - z

    def fresh_state(self) -> Rows:
        if self._step != 1:
            self._rows, self._step, self._z = self._loss.rows_at(self._scores(self.x), self._rows.intercept), 1.0, None
        return self._rows

    def evaluation(self, x: Array) -> Evaluation:
        rows = self.fresh_state()
        return self._loss.evaluation(x, rows, self._z if self._is_whole else None)


def rows_of(evaluation: Evaluation) -> Rows:
    return evaluation.state


# Expressions for `Backend.apply`


def _gradient_and_sums(xp: Any, x: Array, z: Array, norms: Array, ridge: Array | None) -> tuple[Any, ...]:
    terms, pull = x * norms, x * (0.0 if ridge is None else ridge)
    return pull - z, total(terms * terms), total(pull * x)


def _floored(xp: Any, curvatures: Array, residuals: Array, weights: Array | None, least: float) -> Array:
    floor = _CURVATURE_OF_RESIDUAL * xp.abs(residuals) + (least if weights is None else least * weights)
    return xp.maximum(curvatures, floor)


def _move_sums(xp: Any, aimed: Array, curvatures: Array, scores: Array, weights: Array | None) -> tuple[Any, ...]:
    moves = aimed - scores
    pulled, sizes = curvatures * moves, (xp.abs(moves), xp.abs(scores))
    return pulled.sum(), *((size if weights is None else size * (weights > 0)).max() for size in sizes)


def _ridge_sums(xp: Any, x: Array, d: Array, ridge: Array) -> tuple[Any, Any]:
    pull = ridge * d
    return pull @ x, pull @ d
