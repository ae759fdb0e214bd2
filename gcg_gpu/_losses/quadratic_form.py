"""The value, gradient and curvature of ½xᵀAx − bᵀx, which may turn out nonconvex or unbounded."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._backend import Aggregates, Array, BandFactor, Lines
from .._operators import LinesCost, Operator, Rows
from .._problem import Evaluation, Loss, Penalty, ReducedHessian, Stop
from .._problem.loss import in_float64
from .._problem.newton import HessianSolver
from .._result import Status

_EPS = float(np.finfo(np.float64).eps)
_RAY_REFINEMENTS = 8
#: Rounding in a sum is taken as at most this many eps times the norm of its terms.
ROUNDING = 4.0
#: An entry of a ray below this share of the largest is rounding; so is a slope below this share of its terms.
_NEGLIGIBLE_ENTRY, _NEGLIGIBLE_SLOPE = 1e-13, 1e-10


class QuadraticForm(Loss):
    """`row_norms` is `scale`, but 0 for a row of zeros, which adds no rounding. `data_eps` is that of A's entries."""

    may_diverge = True

    def __init__(self, A: Operator, b: Array, *, scale: Array, row_norms: Array, data_eps: float) -> None:
        super().__init__(A, scale)
        self.b = self.linear_term = b.astype(self.dtype, copy=False)
        self.rank, self.row_norms = self.n, row_norms
        #: Scaled curvature down to minus this is the rounding of a semidefinite matrix.
        self.convexity_slack = max(1e-12, 32 * data_eps * math.sqrt(min(self.n, 1000)))
        #: Scaled curvature below this is the rounding of A's entries.
        self.least_curvature, self.data_eps = ROUNDING * data_eps, max(self.eps, data_eps)
        self.has_float32_data = A.data_dtype == np.float32
        #: A gain that rests on less curvature than this, or a ray on less slope, may be an artefact of that rounding.
        self.doubtful_curvature = self.convexity_slack if self.has_float32_data else 0.0
        self._b_size = float(self.backend.xp.abs(b / scale).max())

    def evaluate(self, x: Array, reduced: ReducedHessian | None = None) -> Evaluation:
        gradient, doubled, squared_length, largest, linear = self.backend.apply(
            _gradient_and_sums, x, self.operator.symmetric_product(x), self.b, self.row_norms
        )
        error = self.eps * (self._b_size + largest)
        return Evaluation(
            value=doubled / 2,
            gradient=gradient,
            value_error=2 * (error * math.sqrt(squared_length) + self.eps * (abs(doubled) + abs(linear))),
            gradient_error=error,
            irreducible_error=error,
        )

    def gradient_errors(self, x: Array) -> tuple[Array, Array]:
        """Bounds on the rounding in each entry of Ax − b: that of the product, and that with the data's own."""
        squared_length, largest = self.backend.apply(_scaled_sizes, x, self.row_norms)
        terms = min(math.sqrt(squared_length), math.sqrt(self.operator.row_length) * largest)
        return self.backend.apply(roundings, self.b, self.row_norms, terms, self.eps, self.data_eps)

    def restrict(self, index: Array) -> Operator:
        return self.operator.principal(index)

    def product_by(self, operator: Operator, ridge: Array | None, d: Array) -> Array:
        return operator.symmetric_product(d)

    def block(self, reduced: ReducedHessian, new: Rows, in_float32: bool) -> Array:
        index = reduced.indices
        rows = index[new] if isinstance(new, slice) else index[self.backend.upload(new)]
        return self.operator.entries(rows, index)

    def block_cost(self, reduced: ReducedHessian) -> float:
        return self.entries_cost(reduced.size)

    def entries_cost(self, k: int) -> float:
        """Of a block of order k."""
        return self.backend.rates.gathered_entry * k * k if self.operator.has_entries else k * self.operator.pass_cost

    def block_stack(self, sets: Array) -> Array:
        return self.operator.entry_stack(sets)

    def stack_cost(self, k: int) -> float:
        return self.entries_cost(k)

    def lines(self, reduced: ReducedHessian) -> Lines:
        return self.operator.hessian_lines(reduced.indices, 1 / in_float64(reduced.scale))

    def lines_cost(self, reduced: ReducedHessian) -> LinesCost:
        return self.operator.lines_cost(reduced.size, square=True)

    def fill_block(self, square: Array, index: Array, factors: Array) -> None:
        self.operator.fill_entries(square, index, factors)

    def fill_cost(self, k: int, in_float32: bool = False) -> float:
        return self.backend.rates.resident_entries(k * k)

    def band_factor(self) -> BandFactor | None:
        return self.operator.band_factor()

    def aggregates(self) -> Aggregates | None:
        return self.operator.aggregates()

    def examine(self, penalty: Penalty, d: Array, *, flat: float, steps: int, expired: Callable[[], bool]) -> None:
        d = in_float64(d)
        length = float(self.backend.xp.abs(d * self.scale).max())
        if not 0 < length < math.inf:
            return
        d = d / length
        curvature = float(d @ self.product(d) / ((d * self.scale) ** 2).sum())
        if curvature < -self.convexity_slack:
            raise Stop(Status.nonconvex)
        if curvature <= flat and (ray := self.find_ray(penalty, d, steps, expired)) is not None:
            raise Stop(Status.unbounded, ray)

    def find_ray(self, penalty: Penalty, d: Array, steps: int, expired: Callable[[], bool]) -> Array | None:
        """A ray near d, with largest entry 1: no bound lies along it, Ad = 0 to rounding, and F slopes down."""
        xp, floats, movable = self.backend.xp, self.backend.floats, penalty.lower < penalty.upper
        for _ in range(_RAY_REFINEMENTS):
            size = xp.abs(d) * self.scale
            unblocked = xp.where(d > 0, penalty.upper == xp.inf, penalty.lower == -xp.inf)
            support = unblocked & (size > _NEGLIGIBLE_ENTRY * size.max())
            d = d * support
            slope, terms = floats(penalty.value(d) - self.b @ d, xp.abs(self.b) @ xp.abs(d))
            if not slope < -max(_NEGLIGIBLE_SLOPE, self.doubtful_curvature) * terms:
                return None

            d = d / xp.abs(d).max()
            scaled, product = d * self.scale, self.product(d)
            squared_length, curvature, largest, count = floats(
                scaled @ scaled, d @ product, xp.abs(product / self.scale * movable).max(), support.sum()
            )
            length = math.sqrt(squared_length)
            if curvature <= 4 * _EPS * math.sqrt(count) * squared_length and largest <= self.convexity_slack * length:
                return d

            # Take out the part that has curvature, and give up if little is left.
            reduced = ReducedHessian(self, xp.flatnonzero(support))
            curved = HessianSolver(reduced, steps, expired).solve(reduced.take(product), _EPS * length)
            d = reduced.put(d, reduced.take(d) - curved)
            if float(xp.abs(d * self.scale).max()) < 0.1 * length / math.sqrt(count) or expired():
                return None
        return None


def _scaled_sizes(xp: Any, x: Array, row_norms: Array) -> tuple[Any, Any]:
    scaled = in_float64(x * row_norms)
    return scaled @ scaled, xp.abs(scaled).max()


def _gradient_and_sums(xp: Any, x: Array, product: Array, b: Array, row_norms: Array) -> tuple[Any, ...]:
    gradient = product - b
    return gradient, in_float64(x) @ in_float64(gradient - b), *_scaled_sizes(xp, x, row_norms), b @ x


def roundings(xp: Any, b: Array, row_norms: Array, terms: float, *precisions: float) -> tuple[Array, ...]:
    """Of each entry of the gradient, for a product whose scaled terms have this norm."""
    size = ROUNDING * (xp.abs(b) + terms * row_norms)
    return tuple(eps * size for eps in precisions)
