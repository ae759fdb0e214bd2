"""The smooth part f: a quadratic, or least squares with a ridge.

`scale` is the square root of the Hessian's diagonal. Divided by it, gradients have one unit, whatever
the units of the columns; "scaled" means that throughout.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._backend import Array
from .._operators import Centring, Operator


class Evaluation(NamedTuple):
    gradient: Array
    value: float
    residual: Array  # y − Xx; None for a quadratic
    misfit: float  # its norm
    noise: float  # the rounding in the scaled gradient
    grain: float  # the part of that which no small change of the data explains
    value_noise: float


class Part:
    """The Hessian on some coordinates: all of them, if `index` is None."""

    def __init__(self, smooth: "Smooth", index: Array | None) -> None:
        self.smooth, self.index, self.backend = smooth, index, smooth.backend
        self.scale = self.take(smooth.scale)
        self.size = self.scale.size
        self.ridge = None if smooth.ridge is None else self.take(smooth.ridge)

    def take(self, vector: Array) -> Array:
        return vector if self.index is None else vector[self.index]

    def put(self, vector: Array, values: Array) -> Array:
        """A copy of `vector` with this part replaced."""
        if self.index is None:
            return values
        vector = vector.copy()
        vector[self.index] = values
        return vector

    @cached_property
    def operator(self) -> Operator:
        return self.smooth.operator if self.index is None else self.smooth.restrict(self.index)

    def product(self, d: Array) -> Array:
        return self.smooth.product_by(self.operator, self.ridge, d)

    def block(self, new: Any = slice(0, None), rough: bool = False) -> np.ndarray:
        """The rows `new` (host positions, or a slice to the end) of this Hessian, on the host, in float64.

        `rough` allows the errors of float32 arithmetic.
        """
        block = self.smooth.block(self, new, rough)
        if not self.smooth.operator.has_entries:
            self.smooth.blame_operator(float(block.sum()))
        return block

    def product_cost(self) -> float:
        return self.smooth.products_a_step * (self.operator.cost + self.operator.latency)


class Smooth:
    products_a_step = 1
    #: An upper bound on the Hessian's rank.
    rank: int
    #: One positive weight a coordinate, or None.
    ridge: Array | None = None

    def __init__(self, operator: Operator, scale: Array) -> None:
        self.operator, self.backend, self.dtype = operator, operator.backend, operator.dtype
        self.n, self.eps = operator.shape[1], operator.eps
        self.scale = scale.astype(self.dtype, copy=False)

    def evaluate(self, x: Array, part: Part | None = None) -> Evaluation:
        """From fresh products. `part` is a hint: columns at hand that may hold all of x's nonzeros."""
        raise NotImplementedError

    def restrict(self, index: Array) -> Operator:
        raise NotImplementedError

    def product_by(self, operator: Operator, ridge: Array | None, d: Array) -> Array:
        raise NotImplementedError

    def block(self, part: Part, new: Any, rough: bool) -> np.ndarray:
        raise NotImplementedError

    def block_cost(self, part: Part) -> float:
        raise NotImplementedError

    def product(self, d: Array) -> Array:
        return self.product_by(self.operator, self.ridge, d)

    def blame_operator(self, value: float) -> None:
        """Stored entries were checked at the start, but a user's operator can return NaN at any time."""
        if not (self.operator.has_entries or math.isfinite(value)):
            raise ValueError("the operator returned NaN or inf")

    def _wide(self, vector: Array) -> Array:
        return vector.astype(np.float64, copy=False)


class Quadratic(Smooth):
    """½xᵀAx − bᵀx."""

    def __init__(self, operator: Operator, b: Array, scale: Array, reach: Array, data_eps: float) -> None:
        super().__init__(operator, scale)
        self.b, self.rank = b.astype(self.dtype, copy=False), self.n
        self.reach = reach  # `scale`, but 0 for a row of zeros, which adds no rounding
        #: Scaled curvature down to minus this is the rounding of a semidefinite matrix.
        self.convexity_slack = max(1e-12, 32 * data_eps * math.sqrt(min(self.n, 1000)))
        self._b_size = float(self.backend.xp.abs(b / scale).max())

    def evaluate(self, x: Array, part: Part | None = None) -> Evaluation:
        gradient = self.operator.matvec(x) - self.b
        wide, scaled = self._wide(x), self._wide(x * self.reach)
        doubled, length, largest, linear = self.backend.floats(
            wide @ self._wide(gradient - self.b),
            scaled @ scaled,
            self.backend.xp.abs(scaled).max(),
            self.backend.xp.abs(self.b @ x),
        )
        noise = self.eps * (self._b_size + largest)
        value_noise = 2 * (noise * math.sqrt(length) + self.eps * (abs(doubled) + linear))
        return Evaluation(gradient, doubled / 2, None, 0.0, noise, noise, value_noise)

    def restrict(self, index: Array) -> Operator:
        return self.operator.principal(index)

    def product_by(self, operator: Operator, ridge: Array | None, d: Array) -> Array:
        return operator.symmetric_product(d)

    def block(self, part: Part, new: Any, rough: bool) -> np.ndarray:
        index = self.backend.xp.arange(self.n) if part.index is None else part.index
        rows = index[new if isinstance(new, slice) else self.backend.upload(new)]
        return self.operator.entries(rows, index)

    def block_cost(self, part: Part) -> float:
        return 8.0 * part.size**2 if self.operator.has_entries else part.size * self.operator.cost


class LeastSquares(Smooth):
    """½‖Xx − y‖² + ½ Σ ridgeᵢxᵢ². X and y are centred and weighted already."""

    products_a_step = 2

    def __init__(
        self,
        operator: Operator,
        y: Array,
        ridge: Array | None,
        scale: Array,
        reach: Array,
        correlation: Array,
        rows: int,
    ) -> None:
        super().__init__(operator, scale)
        self.y = y.astype(self.dtype, copy=False)
        self.ridge = None if ridge is None else ridge.astype(self.dtype, copy=False)
        self.rank = rows if ridge is None else self.n
        #: Column norms as rounding sees them: with any mean that is removed only after a product.
        self.reach = reach
        self.correlation = correlation  # Xᵀy
        self.y_norm = math.sqrt(float(y @ y))

    def evaluate(self, x: Array, part: Part | None = None) -> Evaluation:
        xp = self.backend.xp
        nonzeros = int(xp.count_nonzero(x))
        if nonzeros == 0:
            return self.evaluation(x, self.y, self.correlation.astype(self.dtype, copy=False))
        if part is not None and int(xp.count_nonzero(inside := part.take(x))) == nonzeros:
            residual = self.y - part.operator.matvec(inside)
        else:
            residual = self.y - self.operator.matvec(x)
        return self.evaluation(x, residual, self.operator.rmatvec(residual))

    def evaluation(self, x: Array, residual: Array, correlation: Array) -> Evaluation:
        """From r = y − Xx and Xᵀr."""
        r, spread, gradient = self._wide(residual), x * self.reach, -correlation
        squared, length = self.backend.floats(r @ r, spread @ spread)
        value, misfit = squared / 2, math.sqrt(squared)
        if self.ridge is not None:
            pull = self.ridge * x
            gradient, value = gradient + pull, value + float(self._wide(pull) @ self._wide(x)) / 2
        noise = self.eps * (self.y_norm + math.sqrt(length))
        value_noise = 2 * noise * (misfit + noise) + 4 * self.eps * value
        return Evaluation(gradient, value, residual, misfit, noise, self.eps * misfit, value_noise)

    def restrict(self, index: Array) -> Operator:
        return self.operator.columns(index)

    def product_by(self, operator: Operator, ridge: Array | None, d: Array) -> Array:
        product = operator.rmatvec(operator.matvec(d))
        return product if ridge is None else product + ridge * d

    def block(self, part: Part, new: Any, rough: bool) -> np.ndarray:
        positions = new if isinstance(new, slice) else self.backend.upload(new)
        block = part.operator.gram(None, positions, Centring(), rough)
        if part.ridge is not None:
            block[np.arange(len(block)), np.arange(part.size)[new]] += self.backend.download(part.ridge)[new]
        return block

    def block_cost(self, part: Part) -> float:
        return part.operator.gram_cost(part.size)
