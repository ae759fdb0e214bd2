"""A QP with many right-hand sides. Each x is its own dual point: see `qp_gap`."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from .._backend import Array, host_kernels, most, total
from .._problem import Judged, Penalty, Sides, Stack, StackedProblem, Tolerance
from .._problem.stack import FaceSolve, arithmetic_for, forces
from .._problem.stopping import HARMLESS_ROUNDING, LEAST_SIZE
from .qp_gap import far_off_share, suprema
from .quadratic_form import ROUNDING, QuadraticForm, roundings


class StackedQuadratic(StackedProblem):
    def __init__(self, loss: QuadraticForm, penalty: Penalty, tolerance: Tolerance) -> None:
        super().__init__(loss.operator, loss.scale, penalty, tolerance)
        self._row_norms, self._precisions = loss.row_norms, (loss.eps, loss.data_eps)
        self._root_row_length, self._far_off = math.sqrt(loss.operator.row_length), far_off_share(tolerance.relative)
        # The part of the origin's objective, and of its gradient's terms, that is the same for every b.
        self._origin_value = self._origin_size = 0.0
        if penalty.bounded and bool(self.origin.any()):
            self._curved_origin = loss.product(self.origin)
            self._origin_value, self._origin_size = self.backend.floats(
                self.origin @ self._curved_origin / 2 + penalty.value(self.origin),
                self.backend.xp.abs(self.origin * loss.row_norms).max(),
            )

    def begin(self, sides: Sides) -> Stack:
        return Stack(sides.values, sides.values)

    def _origin_errors(self, stack: Stack) -> Any:
        return self._eps * (self._apply(_largest_ratio, stack.sides, self._scale) + self._origin_size)

    def evaluate(self, stack: Stack, xs: Array) -> Stack:
        b = stack.sides
        products = self._operator.symmetric_product(xs) if xs.ndim == 1 else self._times(self._operator.matmat, xs)
        gradients, *sums = self._apply(_gradient_and_sums, xs, products, b, self._row_norms, self._scale)
        errors = self._eps * (sums[0] + sums[1])
        return Stack(b, b, xs, gradients, errors, errors, tuple(sums))

    def judge(self, stack: Stack, solve: FaceSolve, corrections: int) -> Judged:
        xp, penalty, (b_size, largest, squared_length, doubled, linear) = (
            arithmetic_for(self.backend, stack.xs),
            self.penalty,
            stack.notes,
        )
        length = xp.sqrt(squared_length)
        terms = xp.minimum(length, self._root_row_length * largest)
        summed, rounding, infeasible, paid, origin_gain, *found = self._apply(
            _verdict_sums,
            *self._force_arguments(stack),
            self._row_norms,
            terms,
            *self._precisions,
            penalty.tau,
            penalty.lower,
            penalty.upper,
        )
        is_within_tol, optimality = self._optimality(stack, found, self._eps * (b_size + self._origin_size))
        objectives = doubled / 2 + paid
        rounding = rounding + 2 * (stack.gradient_errors * length + self._eps * (abs(doubled) + abs(linear)))
        gaps = xp.where(infeasible > 0, math.inf, xp.maximum(summed, 0.0) + rounding)
        gained = xp.maximum(self._origin_value - origin_gain - objectives, 0.0)
        is_optimal = is_within_tol & (gaps <= self._far_off * gained + 2 * rounding) & (gaps < math.inf)
        return Judged(is_optimal, objectives, gaps, stack.xs, optimality)

    def check(
        self, stack: Stack, x: Array, block: Array, curved: Array, solve: FaceSolve, corrections: int
    ) -> tuple[Judged, float]:
        if not host_kernels.in_use:
            return super().check(stack, x, block, curved, solve, corrections)
        self._operator.tally.products += 1
        found = host_kernels.compiled.qp_verdict(block, x, stack.sides, *self._for_kernel, curved)
        return Judged(found[0], found[1], found[2], x, found[3]), found[4]

    @cached_property
    def _for_kernel(self) -> tuple[Array, Array]:
        """As `qp_verdict.h` lists them."""
        penalty, eps = self.penalty, self._eps
        curved = np.zeros_like(self.origin) if self._curved_origin is None else self._curved_origin
        terms = penalty.tau, penalty.lower, penalty.upper, self._scale, self._row_norms, self.origin, curved
        constants = (
            *(eps, *(ROUNDING * precision for precision in self._precisions), self._root_row_length),
            *(self._origin_value, self._origin_size, LEAST_SIZE, HARMLESS_ROUNDING * eps),
            *(self._tolerance.relative, self._far_off),
        )
        return np.concatenate(terms), np.array(constants)


# Expressions for `Backend.apply_to_rows`


def _largest_ratio(xp: Any, b: Array, scale: Array) -> Any:
    return most(xp.abs(b) / scale)


def _gradient_and_sums(xp: Any, x: Array, product: Array, b: Array, row_norms: Array, scale: Array) -> tuple[Any, ...]:
    gradient, scaled = product - b, x * row_norms
    sizes = _largest_ratio(xp, b, scale), most(xp.abs(scaled)), total(scaled * scaled)
    return gradient, *sizes, total(x * (gradient - b)), total(b * x)


def _verdict_sums(xp: Any, x: Array, gradient: Array, b: Array, curved: Array | None, *rest: Any) -> tuple[Any, ...]:
    origin, scale, row_norms, size, eps, data_eps, *terms = rest
    errors = roundings(xp, b, row_norms, size, eps, data_eps)
    values = total(terms[0] * xp.abs(x)), total(b * origin)
    return (
        *suprema(xp, x, gradient, *errors, *terms),
        *values,
        *forces(xp, x, gradient, b, curved, origin, scale, *terms),
    )
