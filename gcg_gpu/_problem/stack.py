"""One matrix and one penalty with many right-hand sides.

Each array has a row for each of them, and each figure is a column. The same code takes a single right-hand side as
vectors, and its figures are then numbers.
"""

import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from .._backend import Array, Backend, most
from .._operators import Dense, Operator
from .penalty import Penalty, pressure
from .stopping import HARMLESS_ROUNDING, LEAST_SIZE, Tolerance

#: NumPy would take a microsecond for each operation.
_NUMBERS = SimpleNamespace(sqrt=math.sqrt, maximum=max, minimum=min, where=lambda test, a, b: a if test else b)
_EPS32 = float(np.finfo(np.float32).eps)
_MOST_STORED_BYTES = 1 << 26

#: For points and a vector for each: the solution of each point's face for its vector, which it uses up.
FaceSolve = Callable[[Array, Array], Array]


def arithmetic_for(backend: Backend, stack: Array) -> Any:
    """In the place of `xp`, for the figures of this stack or vector."""
    return _NUMBERS if stack.ndim == 1 else backend.xp


class Sides(NamedTuple):
    """As the loss takes them."""

    values: Array
    #: The norm of what was taken out of each. Its entries were rounded with that in them.
    offsets: Any = None


class Stack(NamedTuple):
    """A point for each right-hand side, with what fresh products say about it."""

    sides: Array
    #: Minus the gradient at 0.
    linear_terms: Array
    xs: Any = None
    gradients: Any = None
    #: As `Evaluation` has them.
    gradient_errors: Any = None
    irreducible_errors: Any = None
    #: What else the loss has noted for its verdict.
    notes: tuple[Any, ...] = ()

    def take(self, rows: Array) -> "Stack":
        notes = tuple(None if note is None else note[rows] for note in self.notes)
        return Stack._make((*(part[rows] for part in self[:-1]), notes))


class Judged(NamedTuple):
    is_optimal: Any
    objectives: Any
    #: inf where there is no proof.
    gaps: Any
    #: For a single right-hand side: the point behind its gap, and its optimality.
    dual: Any = None
    optimality: float = math.nan


class StackedProblem:
    """It says `optimal` only where the loss's stopping rule would, but leaves the harder proofs to that rule."""

    #: On a face, a subgradient within this share of τ counts as 0.
    slack = 0.0
    #: Whether a first verdict has little chance without a correction.
    needs_corrections = False

    def __init__(self, operator: Operator, scale: Array, penalty: Penalty, tolerance: Tolerance) -> None:
        self.backend, self.penalty, self.origin = operator.backend, penalty, penalty.origin()
        self._operator, self._scale, self._tolerance, self._eps = operator, scale, tolerance, operator.eps
        self._apply = operator.backend.apply_to_rows
        #: The Hessian times the origin, unless that is 0.
        self._curved_origin: Array | None = None
        #: Whether x is rounded to float32 as the data is. That must not move a coefficient off its bound.
        self.rounds_to_float32 = operator.data_dtype == np.float32 and _has_float32_bounds(penalty)
        self._terms = penalty.tau if penalty.kinked else None, penalty.lower, penalty.upper

    @property
    def coarseness(self) -> float:
        """The precision of x over that of a product."""
        return max(_EPS32 / self._eps, 1.0) if self.rounds_to_float32 else 1.0

    def store_matrix(self) -> None:
        """For an operator that takes one vector at a time: go on with a dense copy, if that is small."""
        operator = self._operator
        if 8 * math.prod(operator.shape) <= self.backend.workspace(_MOST_STORED_BYTES, np.inf, 0):
            self._operator = Dense(self.backend, self.backend.upload(operator.dense()), np.float64)

    def begin(self, sides: Sides) -> Stack:
        """With no points yet: only what `evaluate` needs, and the linear terms."""
        raise NotImplementedError

    def start(self, sides: Sides) -> Stack:
        """At the origin. It can be stepped from, but not judged."""
        stack = self.begin(sides)
        linear, errors = stack.linear_terms, self._origin_errors(stack)
        gradients = -linear if self._curved_origin is None else self._curved_origin - linear
        xs = self.backend.xp.repeat(self.origin[None], len(linear), axis=0)
        return stack._replace(xs=xs, gradients=gradients, gradient_errors=errors, irreducible_errors=errors)

    def evaluate(self, stack: Stack, xs: Array) -> Stack:
        """The same right-hand sides at other points."""
        raise NotImplementedError

    def judge(self, stack: Stack, solve: FaceSolve, corrections: int) -> Judged:
        """`corrections` is how often a dual point may be corrected on the faces."""
        raise NotImplementedError

    def check(
        self, stack: Stack, x: Array, block: Array, curved: Array, solve: FaceSolve, corrections: int
    ) -> tuple[Judged, float]:
        """`evaluate` and `judge` for one point on the host, where `block` is the Hessian.

        Fills `curved` with the Hessian times x, and also returns the gradient's irreducible error.
        """
        stack = self.evaluate(stack, x)
        np.add(stack.gradients, stack.linear_terms, out=curved)
        return self.judge(stack, solve, corrections), stack.irreducible_errors

    def rounded(self, xs: Array) -> Array:
        return xs.astype(np.float32).astype(np.float64) if self.rounds_to_float32 else xs

    def _origin_errors(self, stack: Stack) -> Any:
        """The rounding in the scaled gradients at the origin."""
        raise NotImplementedError

    def _times(self, multiply: Callable[[Array], Array], stack: Array) -> Array:
        """`multiply` takes its vectors as columns."""
        return self.backend.xp.ascontiguousarray(multiply(stack.T).T)

    def _force_arguments(self, stack: Stack) -> tuple[Any, ...]:
        """For `forces`."""
        return stack.xs, stack.gradients, stack.linear_terms, self._curved_origin, self.origin, self._scale

    def _optimality(self, stack: Stack, found: Any, origin_errors: Any) -> tuple[Any, Any]:
        """From what `forces` has found: whether it is within tol, as `StoppingRule.within_tol` asks, and its value."""
        xp, (steepest, moving_force, force) = arithmetic_for(self.backend, stack.xs), found
        force = xp.where(moving_force > 0, moving_force, force)
        size = xp.maximum(force, LEAST_SIZE / self._eps * origin_errors)
        size = xp.where(size > 0, size, 1.0)
        steepest = abs(xp.maximum(steepest, 0.0))
        doubt = xp.maximum(stack.gradient_errors - HARMLESS_ROUNDING * self._eps * size, 0.0)
        return steepest + doubt <= self._tolerance.relative * size, steepest / size


def _has_float32_bounds(penalty: Penalty) -> bool:
    bounds = (penalty.lower, penalty.upper) if penalty.bounded else ()
    return all(bool((bound.astype(np.float32) == bound).all()) for bound in bounds)


def forces(xp: Any, x: Array, gradient: Array, linear: Array, curved: Array | None, *rest: Any) -> tuple[Any, Any, Any]:
    """The largest scaled subgradient at x; the largest force on the origin that moves a coordinate, and that of all."""
    origin, scale, *terms = rest
    at_origin = -linear if curved is None else curved - linear
    force = (xp.abs(linear) if curved is None else xp.maximum(xp.abs(at_origin), xp.abs(linear))) / scale
    moves = pressure(xp, origin, at_origin, *terms) > 0
    return most(pressure(xp, x, gradient, *terms) / scale), most(force * moves), most(force)
