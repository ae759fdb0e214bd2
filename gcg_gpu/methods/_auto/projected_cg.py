"""Large, sparse or matrix-free faces: an approximate minimiser of the face by CG, then a projected search."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from ..._backend import Array, CGEnd, conjugate_gradient
from ..._problem import Face, Penalty, ReducedHessian
from .._tpcg import line_search
from .face_solver import Step, Subproblem

#: CG steps that a subproblem is expected to take, before any have been measured. Dense columns tend to be
#: far more correlated than sparse ones.
_EXPECTED_STEPS, _EXPECTED_DENSE_STEPS = 5.0, 250.0
#: A ridge bounds the condition number, and the steps to about this many over the root of its share of the diagonal.
_RIDGE_STEPS = 10
#: About this many rounds share what CG has spent so far.
_ROUNDS = 8
#: What a round leaves of its first subgradient: on the way to τ, and at τ.
_CONTINUATION_REDUCTION, _FINAL_REDUCTION = 0.5, 0.1
#: A CG run stops when its residual has fallen to this share of its start.
_RUN_REDUCTION = 0.15
_MIN_CG_STEPS, _MAX_CG_STEPS = 4, 5000
#: What surrounds a run, and a truncated one, costs as much as this many steps.
_RUN_OVERHEAD, _TRUNCATED_RUN_OVERHEAD = 5, 10
#: The face counts as changing while the held part of ‖v‖² is above this share of the free part.
_PROPORTION = 0.2
_MAX_FACES = 50
#: A projected step must gain this share of what its slope promises, or is cut by this factor.
_SUFFICIENT_DECREASE, _BACKTRACK = 0.01, 0.4
SEARCH_TRIES = 8


class Searched(NamedTuple):
    x: Array
    product: Array  # the change in the gradient
    step: float


def projected_search(
    reduced: ReducedHessian, face: Face, x: Array, residual: Array, d: Array, tries: int = SEARCH_TRIES
) -> Searched | None:
    """Backtrack along the projection of x + d, which holds many coordinates at once.

    None if no step lowers F enough.
    """
    step = 1.0
    for _ in range(tries):
        trial, moved = reduced.backend.apply(_projected_move, x, d, step, face.lower, face.upper)
        product = reduced.product(moved)
        slope, curvature = reduced.backend.apply(_slope_and_curvature, moved, residual, product)
        if slope < 0 and slope + curvature / 2 <= _SUFFICIENT_DECREASE * slope:
            return Searched(trial, product, step)
        step *= _BACKTRACK
    return None


def _projected_move(xp: Any, x: Array, d: Array, step: float, lower: Array, upper: Array) -> tuple[Array, Array]:
    trial = xp.minimum(xp.maximum(x + step * d, lower), upper)
    return trial, trial - x


def _slope_and_curvature(xp: Any, moved: Array, residual: Array, product: Array) -> tuple[Any, Any]:
    return residual @ moved, moved @ product


def _cg_system(xp: Any, gradient: Array, slope: Array, free: Array, scale: Array) -> tuple[Array, Array]:
    """The residual, and Jacobi's weights on the face."""
    return gradient + slope, free / (scale * scale)


def expected_cg_cost(reduced: ReducedHessian) -> float:
    """Of one subproblem, before any CG has been run."""
    loss = reduced.loss
    steps = _EXPECTED_DENSE_STEPS if loss.operator.is_filled else _EXPECTED_STEPS
    if loss.ridge_share > 0:
        steps = min(steps, _RIDGE_STEPS / math.sqrt(loss.ridge_share))
    return steps * reduced.cg_step_cost()


class ProjectedCG:
    """While the face is still changing, a long CG run is wasted on the wrong face. So runs start short,
    grow while they succeed on a face that holds, and shrink when they overshoot it."""

    name = "CG"

    def __init__(self) -> None:
        #: The cost of all CG work so far, and of the runs among it that went far past the face's boundary.
        self.spent = self.wasted = 0.0
        #: The last runs in a row that have had the least length.
        self.short_runs = 0
        self._run_length = _MIN_CG_STEPS
        self._last_set: ReducedHessian | None = None
        self._spent_on_last_set = 0.0

    def price(self, subproblem: Subproblem) -> float:
        return max(expected_cg_cost(subproblem.reduced), self._spent_on_last_set, self.spent / _ROUNDS)

    def step(self, subproblem: Subproblem, rival_price: Callable[[], float]) -> Step:
        """A round may cost as much as the rival would have."""
        penalty, before = subproblem.penalty.times(subproblem.multiples[0]), self.spent
        if subproblem.is_final:  # the set holds the point's worst violator
            target = _FINAL_REDUCTION * subproblem.point.norms.scaled
        else:
            norms = penalty.subgradient(subproblem.x, subproblem.gradient, subproblem.reduced.scale).norms
            target = _CONTINUATION_REDUCTION * norms.scaled
        allowed = before + rival_price()
        x = self.descend(subproblem, penalty, target, lambda: allowed - self.spent)

        earlier = self._spent_on_last_set if subproblem.reduced is self._last_set else 0.0
        self._spent_on_last_set, self._last_set = earlier + self.spent - before, subproblem.reduced
        # It holds many coordinates at once, so it needs only every other step of the continuation.
        return Step(subproblem.evaluate(x), subproblem.is_final, multiples_passed=2)

    def descend(
        self, subproblem: Subproblem, penalty: Penalty, target: float, budget_left: Callable[[], float]
    ) -> Array:
        """Work until the scaled subgradient is within `target`, or no budget is left."""
        run, reduced, x, gradient = subproblem.run, subproblem.reduced, subproblem.x, subproblem.gradient
        backend, limit = reduced.backend, subgradient_limit(subproblem, target)
        step_cost = reduced.cg_step_cost() + backend.rates.cg_coordinate * reduced.size
        cg = partial(conjugate_gradient, backend, reduced.product, flat=4 * reduced.loss.eps, expired=run.expired)
        aggregates, reduction = reduced.loss.aggregates() if reduced.index is None else None, _RUN_REDUCTION
        for faces_done in range(_MAX_FACES):
            v, held, norms, _ = penalty.subgradient(x, gradient, limit)
            budget = budget_left()
            if norms.scaled <= 1 or (faces_done and (budget <= 0 or run.expired())):
                break
            if norms.held > _PROPORTION * norms.free:
                self._set_run_length(self._run_length // 2)
                reduction = _RUN_REDUCTION

            # Run CG on the face, with no regard to its boundary, and not far past the limit.
            face = penalty.face_of(x, v, held, release=True)
            residual, weight = backend.apply(_cg_system, gradient, face.slope, face.free, reduced.scale)
            del v
            max_steps = int(min(self._run_length, 3 + max(budget, 0) / step_cost))
            shrink = max(reduction, min(_RUN_REDUCTION, 0.3 / norms.scaled)) ** 2
            coarse = aggregates if aggregates is not None and aggregates.pays_after(self.spent) else None
            found = cg(x, residual, weight, max_steps=max_steps, shrink=shrink, limit=limit, coarse=coarse)
            self.spent += (found.steps + _RUN_OVERHEAD) * step_cost
            self.short_runs = self.short_runs + 1 if self._run_length == _MIN_CG_STEPS else 0
            ran_to_its_length = found.end == CGEnd.RUNNING

            # If it stayed inside, the face may be the right one. Each restart costs CG its memory, so go further.
            if found.end == CGEnd.FLAT:
                run.examine(reduced.spread(found.direction))
            elif face.contains(found.x):
                x, gradient, reduction = found.x, found.residual - face.slope, reduction / 3
                if ran_to_its_length:
                    self._set_run_length(2 * self._run_length)
                del found  # before the next run takes as much memory again
                continue

            # Otherwise project.
            reduction = _RUN_REDUCTION
            searched = projected_search(reduced, face, x, residual, found.x - x) if found.steps else None
            if searched is None or searched.step < 1:
                self.wasted += (found.steps + _RUN_OVERHEAD) * step_cost
            if searched is not None:
                x, gradient = searched.x, gradient + searched.product
                if searched.step < 1:
                    self._set_run_length(found.steps // 2)
                elif ran_to_its_length:
                    self._set_run_length(self._run_length + self._run_length // 2)
                del found, searched
                continue

            # If that fails too, TPCG1's truncated steps always lower F.
            self._set_run_length(found.steps // 8)
            found = cg(x, residual, weight, max_steps=max_steps, shrink=shrink, intervals=(face.lower, face.upper))
            self.spent += (cost := (found.steps + _TRUNCATED_RUN_OVERHEAD) * step_cost)
            self.wasted += cost
            x, gradient = found.x, found.residual - face.slope
            if found.end == CGEnd.FLAT:
                return line_search(run, reduced, face, x, found.residual, found.direction)
        return x

    def _set_run_length(self, steps: int) -> None:
        self._run_length = min(max(steps, _MIN_CG_STEPS), _MAX_CG_STEPS)


def subgradient_limit(subproblem: Subproblem, target: float) -> Array:
    """How small each |vᵢ| must become: enough to stop, but no more than this round can use."""
    run, point = subproblem.run, subproblem.point
    enough = run.rule.epsilon(point, point.penalty_value or point.objective)
    least = max(target, run.rule.likely_enough(point), 0.1 * run.scaled_floor(point))
    return subproblem.reduced.take(run.limit(enough, least))
