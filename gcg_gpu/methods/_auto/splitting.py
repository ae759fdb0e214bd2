"""A large dense face that is still changing: Douglas-Rachford splitting (ADMM) on the set.

One half of an iteration is a proximal step on the quadratic, by the inverse of the block plus ρ times its diagonal.
The other is the penalty's own, which holds and releases any number of coordinates at once. That is one product and one
array expression, with no wait. It works on the step from the round's point, whose gradient is fresh, so float32 in the
inverse slows the outer loop but does not bias its answer.
"""

import math
from bisect import bisect
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from ..._backend import Array, prox
from ..._problem import Loss, Point
from ..._problem.resident import BlockInverse, largest_resident
from .face_solver import Step, Subproblem

_RELAXATION = 1.7
#: ρ at the start, and its range. Below that, the inverse would be beyond float32.
_FIRST_RHO, _LEAST_RHO, _MOST_RHO = 0.15, 3e-3, 1.0
#: Iterations: between two looks at the residual, and expected in a round.
_BATCH, _EXPECTED_ITERATIONS = 10, 40
#: Batches in a round: at most, and the fewest that say anything about ρ.
_MAX_BATCHES, _BATCHES_TO_ADAPT = 40, 3
#: An ample set makes a round this many times dearer.
_AMPLE_COST = 2
#: What a round leaves of its first residual: while many coordinates are still to come, and after that.
_ROUGH_REDUCTION, _FINE_REDUCTION = 0.002, 1e-5
#: Between the two, it is this many times the held coordinates that press, for each free one.
_REDUCTION_A_SHARE = 0.02


def _round_cost(loss: Loss, k: int, iterations: int = _EXPECTED_ITERATIONS) -> float:
    rates = loss.backend.rates
    iteration = rates.dense_entry * k * k / 2 + rates.call + rates.cg_step / 3
    return loss.fill_cost(k, in_float32=True) + rates.resident_inverse(k) + iterations * iteration


def ample_size(loss: Loss, free: int, least: int) -> int:
    """The largest set on which a round costs little more than on the free coordinates alone; 0 if below `least`."""
    most, allowed = largest_resident(loss), _AMPLE_COST * _round_cost(loss, free)
    if least > most or _round_cost(loss, least) > allowed:
        return 0
    return bisect(range(most + 1), allowed, lo=least, key=partial(_round_cost, loss)) - 1


class Splitting:
    name = "splitting"

    def __init__(self) -> None:
        self._rho = _FIRST_RHO
        self._iterations, self._failures = _EXPECTED_ITERATIONS, 0

    def price(self, subproblem: Subproblem) -> float:
        """With as many iterations as the last round took. It doubles with each round that has fallen short."""
        loss, k = subproblem.reduced.loss, subproblem.reduced.size
        if k > largest_resident(loss):
            return math.inf
        rebuilding = loss.fill_cost(k, in_float32=True)  # the block is not kept for the next round
        return (_round_cost(loss, k, self._iterations) + rebuilding) * 2.0**self._failures

    def step(self, subproblem: Subproblem, rival_price: Callable[[], float]) -> Step | None:
        subproblem.end_float32_stage_after(1)
        passed = len(subproblem.multiples) if subproblem.reduced.index is None else 1  # a whole set needs no stages
        inverse, multiple = BlockInverse(subproblem.reduced, self._rho), subproblem.multiples[passed - 1]
        for x in self._answers(subproblem, multiple, inverse) if inverse.exists else ():
            reached = subproblem.evaluate(x)
            if _is_lower(reached, subproblem.point, multiple):
                return Step(reached, is_final=multiple == 1, multiples_passed=passed)
        self._failures += 2
        return None

    def _answers(self, subproblem: Subproblem, multiple: float, inverse: BlockInverse) -> Iterator[Array]:
        """Ever better ones, since F need not fall on the way."""
        penalty = subproblem.penalty.times(multiple)
        backend, scale, rho = penalty.backend, subproblem.reduced.scale, self._rho
        v, _, norms, _ = penalty.subgradient(subproblem.x, subproblem.gradient, scale)
        if norms.scaled == 0:
            yield subproblem.x
            return
        fixed = subproblem.x, subproblem.gradient, scale, rho, norms.scaled, *penalty.terms

        t, x, rhs = backend.apply(_first_iterate, v, *fixed)
        t, x, rhs, residual = backend.apply(_next_iterate, inverse.entries @ rhs, t, x, True, *fixed)
        target = _reduction(subproblem, multiple) ** 2 * residual
        history: list[tuple[Array, Array]] = []
        while len(history) < _MAX_BATCHES and not subproblem.run.expired():
            history.append((t, x))
            for _ in range(_BATCH - 1):
                t, x, rhs = backend.apply(_next_iterate, inverse.entries @ rhs, t, x, False, *fixed)
            t, x, rhs, residual = backend.apply(_next_iterate, inverse.entries @ rhs, t, x, True, *fixed)
            if not residual > target or len(history) == _MAX_BATCHES:
                self._iterations = max(_BATCH * len(history), _EXPECTED_ITERATIONS)
                self._failures += residual > target
                if len(history) >= _BATCHES_TO_ADAPT:
                    self._adapt(rho, *backend.apply(_changes, *history[len(history) // 2], t, x, scale))
                yield x
                target = _ROUGH_REDUCTION**2 * residual

    def _adapt(self, rho: float, moved: float, pressed: float) -> None:
        """Half way to the ρ that would have made the late changes of x and of the multiplier alike."""
        if moved > 0 and pressed > 0:
            self._rho = min(max(rho * (pressed / moved) ** 0.25, _LEAST_RHO), _MOST_RHO)


def _reduction(subproblem: Subproblem, multiple: float) -> float:
    """The more coordinates have had to come into the set, the more are still outside, and the less accuracy pays."""
    if multiple != 1:
        return _ROUGH_REDUCTION
    chosen = subproblem.chosen
    share = 0 if subproblem.reduced.index is None else chosen.pressing / max(chosen.free, 1)
    return min(max(_REDUCTION_A_SHARE * share, _FINE_REDUCTION), _ROUGH_REDUCTION)


def _is_lower(reached: Point, point: Point, multiple: float) -> bool:
    """F at this multiple of τ, to within its rounding."""
    extra = (multiple - 1) * (reached.penalty_value - point.penalty_value)
    return reached.objective + extra <= point.objective + point.evaluation.value_error


# The iteration's one state is t. The penalty's half takes it to x, and t − x is the multiplier over ρ·scale².


def _from_state(
    xp: Any, t: Array, start: Array, gradient: Array, scale: Array, rho: float, unit: float, *terms: Any
) -> tuple[Array, Array, Array]:
    """t, x, and the scaled right-hand side of the quadratic's half, over `unit` so that it suits float32."""
    x = prox(xp, t, 1 / (rho * scale) / scale, *terms)
    rhs = rho * scale * ((x - start) - (t - x)) - gradient / scale
    return t, x, (rhs / unit).astype(np.float32)


def _first_iterate(xp: Any, v: Array, start: Array, gradient: Array, scale: Array, rho: float, *rest: Any) -> Any:
    """With the multiplier that is nearest to optimal for the start."""
    return _from_state(xp, start + (v - gradient) / scale / (rho * scale), start, gradient, scale, rho, *rest)


def _next_iterate(xp: Any, solved: Array, t: Array, x: Array, measured: bool, *fixed: Any) -> tuple[Any, ...]:
    """If `measured`, also the squared distance between the two halves' points, which never grows."""
    start, _, scale, _, unit, *_ = fixed
    apart = solved + (start - x) * scale / unit
    found = _from_state(xp, t + _RELAXATION * unit * apart / scale, *fixed)
    return (*found, apart @ apart) if measured else found


def _changes(xp: Any, t: Array, x: Array, new_t: Array, new_x: Array, scale: Array) -> tuple[Any, Any]:
    moved = (new_x - x) * scale
    pressed = (new_t - t) * scale - moved
    return moved @ moved, pressed @ pressed
