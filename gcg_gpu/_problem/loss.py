"""What the solver asks of a loss, the smooth part of F. Nothing above this asks which loss it has.

`scale` is the square root of the Hessian's diagonal. Divided by it, gradients have one unit, whatever
the units of the columns; "scaled" means that throughout.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._backend import Aggregates, Array, BandFactor, Lines
from .._operators import ALL_ROWS, LinesCost, Operator, Rows
from .penalty import Penalty
from .point import Evaluation, Point
from .stack import StackedProblem
from .stopping import Goal, StoppingRule, Tolerance


class ReducedHessian:
    """The Hessian on some coordinates: all of them, if `index` is None."""

    def __init__(self, loss: "Loss", index: Array | None = None) -> None:
        self.loss, self.index, self.backend = loss, index, loss.backend
        self.size = loss.n if index is None else index.size

    @property
    def indices(self) -> Array:
        return self.backend.xp.arange(self.size) if self.index is None else self.index

    @cached_property
    def scale(self) -> Array:
        return self.take(self.loss.scale)

    @cached_property
    def ridge(self) -> Array | None:
        return None if self.loss.ridge is None else self.take(self.loss.ridge)

    def take(self, vector: Array) -> Array:
        """These coordinates of a whole vector."""
        return vector if self.index is None else vector[self.index]

    def take_each(self, *vectors: Array) -> tuple[Array, ...]:
        return vectors if self.index is None else self.backend.pick(self.index, *vectors)

    def put(self, vector: Array, values: Array) -> Array:
        """A copy of a whole vector with these coordinates replaced."""
        if self.index is None:
            return values
        vector = vector.copy()
        vector[self.index] = values
        return vector

    def spread(self, values: Array) -> Array:
        """A whole vector that is 0 elsewhere."""
        if self.index is None:
            return values
        vector = self.backend.xp.zeros(self.loss.n, dtype=values.dtype)
        vector[self.index] = values
        return vector

    @cached_property
    def operator(self) -> Operator:
        return self.loss.operator if self.index is None else self.loss.restrict(self.index)

    def product(self, d: Array) -> Array:
        return self.loss.product_by(self.operator, self.ridge, d)

    def block(self, new: Rows = ALL_ROWS, in_float32: bool = False) -> Array:
        """The rows `new` (host positions, or a slice to the end) of this Hessian, on the host, in float64.

        `in_float32` allows the errors of float32 arithmetic.
        """
        if (room := self.loss.operator.room) is not None:
            room.vacate()
        block = self.loss.block(self, new, in_float32)
        if not self.loss.operator.has_entries:
            self.loss.blame_operator(float(block.sum()))
        return block

    def block_cost(self) -> float:
        return self.loss.block_cost(self)

    def cg_step_cost(self) -> float:
        """With its products, but not the work on each coordinate."""
        return self.loss.products_a_step * self.operator.pass_cost + self.backend.rates.cg_step


class Stages(NamedTuple):
    """Neighbouring problems of a path, by their multiples of τ and, if that changes too, of the loss's ridge."""

    multiples: list[float]
    #: From 1 down, and positive.
    ridge_multiples: list[float] | None = None


class Swept(NamedTuple):
    """Several points, one a row, by their coordinates on a set. On all others they are `start`."""

    reduced: ReducedHessian
    xs: Array
    start: Array
    #: For a loss that is not quadratic, each point's `Restriction.fresh_state`.
    states: Sequence[Any] = ()

    def whole(self, row: int) -> Array:
        return self.reduced.put(self.start, self.xs[row])


class Proofs(NamedTuple):
    """Of swept points, each at a stage of its own."""

    objectives: Array
    gaps: Array
    #: For a row, the first from there on whose whole gradient is known, and its evaluation with the loss's own ridge.
    #: That is good to start from, but proves nothing.
    evaluated_from: Callable[[int], tuple[int, Evaluation]]


class Restriction:
    """A loss that is not quadratic, on a set of coordinates, at a point that moves. Vectors are on the set."""

    x: Array
    gradient: Array

    @property
    def value(self) -> float:
        """Without the ridge."""
        raise NotImplementedError

    @property
    def total_curvature(self) -> float:
        raise NotImplementedError

    def curvatures(self) -> Array:
        """For `Loss.newton_model`."""
        raise NotImplementedError

    def aim(self, x: Array, d: Array) -> float:
        """At x, which is d away. Returns the longest step that is worth a trial, up to 1."""
        raise NotImplementedError

    def change_at(self, step: float) -> float:
        """Of the loss, with no product."""
        raise NotImplementedError

    def accept(self, x: Array) -> None:
        """Move to x, the last trial. The gradient stays behind until it is updated."""
        raise NotImplementedError

    def update_gradient(self) -> None:
        raise NotImplementedError

    def fresh_state(self) -> Any:
        """`Evaluation.state`, as a fresh product with x gives it."""
        raise NotImplementedError

    def evaluation(self, x: Array) -> Evaluation:
        """Of the whole loss, for the whole vector that has this x on the set."""
        raise NotImplementedError


class Loss:
    #: False where the Hessian changes with x. Methods then work on its Newton models.
    is_quadratic = True
    #: Products with the operator in one product with the Hessian.
    products_a_step = 1
    #: True if F may be unbounded below or nonconvex, so that a run must watch the curvature that it meets.
    may_diverge = False
    #: True if a block of the Hessian takes half the time in float32.
    gains_from_float32_blocks = False
    #: True if the Hessian is XᵀX and the ridge, for X the operator.
    is_gram = False
    #: True if F ≥ 0, so that the objective itself is a gap.
    is_nonnegative = False
    #: An upper bound on the Hessian's rank.
    rank: int
    #: Minus the gradient at 0.
    linear_term: Array
    #: One positive weight a coordinate, or None.
    ridge: Array | None = None

    def __init__(self, operator: Operator, scale: Array) -> None:
        self.operator, self.backend, self.dtype = operator, operator.backend, operator.dtype
        self.n, self.eps = operator.shape[1], operator.eps
        self.scale = scale.astype(self.dtype, copy=False)

    @cached_property
    def scale_range(self) -> list[float]:
        return self.backend.floats(self.scale.min(), self.scale.max())

    @cached_property
    def ridge_share(self) -> float:
        """The least scaled curvature that the ridge alone ensures."""
        return 0.0 if self.ridge is None else float((self.ridge / self.scale / self.scale).min())

    # Value and gradient

    def evaluate(self, x: Array, reduced: ReducedHessian | None = None) -> Evaluation:
        """From fresh products. `reduced`, if given, holds all of x's nonzeros."""
        raise NotImplementedError

    def evaluate_zero(self, x: Array) -> Evaluation:
        """For an x that is known to be 0."""
        return self.evaluate(x)

    def adopt(self, x: Array, evaluation: Evaluation, other: "Loss") -> Evaluation:
        """From that of a loss which differs only in its ridge. It is good to start from, but proves nothing."""
        return self.evaluate(x)

    def blame_operator(self, value: float) -> None:
        """Stored entries were checked at the start, but a user's operator can return NaN at any time."""
        if not (self.operator.has_entries or math.isfinite(value)):
            raise ValueError("the operator returned NaN, inf or a value too large to square")

    # Curvature

    def product(self, d: Array) -> Array:
        return self.product_by(self.operator, self.ridge, d)

    def restrict(self, index: Array) -> Operator:
        """What `product_by` needs for the Hessian on these coordinates."""
        raise NotImplementedError

    def product_by(self, operator: Operator, ridge: Array | None, d: Array) -> Array:
        raise NotImplementedError

    def block(self, reduced: ReducedHessian, new: Rows, in_float32: bool) -> Array:
        raise NotImplementedError

    def block_cost(self, reduced: ReducedHessian) -> float:
        raise NotImplementedError

    def block_stack(self, sets: Array) -> Array:
        """The Hessian on each row of `sets`, on the device, in float64."""
        raise NotImplementedError

    def stack_cost(self, k: int) -> float:
        """Of one such block of order k."""
        raise NotImplementedError

    def lines(self, reduced: ReducedHessian) -> Lines:
        """What coordinate descent reads the Hessian from, without the ridge."""
        raise NotImplementedError

    def lines_cost(self, reduced: ReducedHessian) -> LinesCost:
        return LinesCost(math.inf, math.inf)

    def fill_block(self, square: Array, index: Array, factors: Array) -> None:
        """The Hessian on `index` without the ridge, its rows and columns times `factors`. See `Operator.fill_gram`."""
        raise NotImplementedError

    def fill_cost(self, k: int, in_float32: bool = False) -> float:
        raise NotImplementedError

    def band_factor(self) -> BandFactor | None:
        """A direct solver for faces, if the Hessian itself is at hand as a sparse matrix."""
        return None

    def aggregates(self) -> Aggregates | None:
        """Coarse unknowns for CG, in the same case."""
        return None

    def examine(self, penalty: Penalty, d: Array, *, flat: float, steps: int, expired: Callable[[], bool]) -> None:
        """Raise `Stop` if d, a direction of little curvature, proves F nonconvex or leads to a ray.

        A ray is sought if the scaled curvature is at most `flat`, with about `steps` CG steps.
        """

    # For a loss that is not quadratic

    def restricted(self, reduced: ReducedHessian, point: Point, holds_all_nonzeros: bool) -> Restriction:
        raise NotImplementedError

    def newton_model(self, reduced: ReducedHessian, curvatures: Array, with_scale: bool) -> "Loss":
        """A quadratic loss on these coordinates. Only `with_scale`, which takes a pass, is its scale its own."""
        raise NotImplementedError

    def expand_at(self, x: Array, gradient: Array) -> None:
        """Of such a model, before it is evaluated: the point that it is about."""
        raise NotImplementedError

    # Certificate and stopping test

    def stopping_rule(self, penalty: Penalty, goal: Goal) -> StoppingRule:
        return StoppingRule(goal, self.scale, self.eps)

    def prove_many(self, penalty: Penalty, stages: Stages, swept: Swept, tolerance: Tolerance) -> Proofs:
        """For paths, with one pass over the matrix at most."""
        raise NotImplementedError

    def stacked(self, penalty: Penalty, tolerance: Tolerance) -> StackedProblem | None:
        """For other right-hand sides. None unless they all share the Hessian."""
        return None


def in_float64(vector: Array) -> Array:
    return vector.astype(np.float64, copy=False)
