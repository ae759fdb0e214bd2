"""Where a product costs the same on any set: momentum steps while the face is changing, and CG once it has settled.

Both work on all coordinates, and they take turns. Nothing foretells how long they will take, so their price is what
they have cost so far. A solve then takes at most about twice as long as with the better choice from the start.
"""

import math
from collections.abc import Callable
from typing import Any

from ..._backend import Array
from ..._problem import ReducedHessian
from .dense_factor import DenseFactor
from .face_solver import Step, Subproblem
from .momentum import Momentum
from .projected_cg import ProjectedCG, subgradient_limit

#: Momentum steps between two looks at the face.
_BATCH = 10
#: A round takes this share of the steps so far, and at most this many. Its fresh gradient lets the run end.
_ROUND_SHARE, _LONGEST_ROUND = 0.15, 200
#: A face has settled when a batch changes at most this share of the free coordinates.
_SETTLED = 1e-3
#: What a round leaves of its first subgradient: on the way to τ; by CG.
_CONTINUATION_REDUCTION, _CG_REDUCTION = 0.5, 1e-6
#: CG hands back when this share of its turn has gone on runs that overshot the face, and at least this many steps.
_WASTED_SHARE, _WASTED_STEPS = 0.5, 30
#: With this share of the rank free, their price is this many times higher.
_CROWDED, _CROWDED_PRICE = 0.5, 8
#: A momentum step does this many times the vector work of a CG step.
_MOMENTUM_WORK = 4


class Turns:
    """What the two share. `entry` is a price that they ask on top, so that a small factor goes first."""

    def __init__(self, is_changing: bool, entry: float = 0.0) -> None:
        self.cg, self.is_changing, self.momentum_spent, self._entry = ProjectedCG(), is_changing, 0.0, entry
        #: Batches for which the face must have settled. It doubles each time that CG finds otherwise.
        self.calm_needed = 1

    @property
    def spent(self) -> float:
        return self._entry + self.cg.spent + self.momentum_spent

    def price(self, subproblem: Subproblem) -> float:
        """On a nearly singular face both are slow, and leave many more coordinates free for a factor to pay for."""
        loss = subproblem.reduced.loss
        is_crowded = loss.rank < loss.n and subproblem.chosen.free > _CROWDED * loss.rank
        return self.spent * (_CROWDED_PRICE if is_crowded else 1)


class RivalFactor:
    """The dense factor on an operator, priced as these two are."""

    def __init__(self, dense_factor: DenseFactor) -> None:
        self._dense_factor, self.name = dense_factor, dense_factor.name

    def price(self, subproblem: Subproblem) -> float:
        return self._dense_factor.price_of_all_rows(subproblem)

    def step(self, subproblem: Subproblem, rival_price: Callable[[], float]) -> Step:
        return self._dense_factor.step(subproblem, rival_price)


class WholeCG:
    name = "CG"

    def __init__(self, turns: Turns) -> None:
        self._turns = turns

    def price(self, subproblem: Subproblem) -> float:
        return math.inf if self._turns.is_changing or not subproblem.is_final else self._turns.price(subproblem)

    def step(self, subproblem: Subproblem, rival_price: Callable[[], float]) -> Step:
        turns, cg, whole = self._turns, self._turns.cg, subproblem.on_all()
        spent, wasted, least = cg.spent, cg.wasted, _WASTED_STEPS * whole.reduced.cg_step_cost()

        def is_overshooting() -> bool:
            return cg.wasted - wasted > max(_WASTED_SHARE * (cg.spent - spent), least)

        def budget() -> float:
            return 0.0 if is_overshooting() else rival_price() - turns.spent

        x = cg.descend(whole, whole.penalty, _CG_REDUCTION * whole.point.norms.scaled, budget)
        if is_overshooting():
            turns.is_changing, turns.calm_needed = True, 2 * turns.calm_needed
        return Step(whole.evaluate(x), is_on_all=True)


class WholeMomentum:
    name = "momentum"

    def __init__(self, turns: Turns) -> None:
        self._turns, self._calm = turns, 0
        self._momentum: Momentum | None = None
        self._multiple, self._target = 1.0, 0.0

    def price(self, subproblem: Subproblem) -> float:
        return self._turns.price(subproblem) if self._turns.is_changing or not subproblem.is_final else math.inf

    def step(self, subproblem: Subproblem, rival_price: Callable[[], float]) -> Step:
        turns, whole, loss = self._turns, subproblem.on_all(), subproblem.reduced.loss
        if self._momentum is None or self._momentum.loss is not loss:
            self._momentum = Momentum(loss)
        momentum, penalty = self._momentum, whole.penalty.times(whole.multiples[0])
        momentum.resume(whole.point)
        _, held, norms, _ = penalty.subgradient(whole.x, whole.gradient, loss.scale)
        if whole.multiples[0] != self._multiple:  # one may take several rounds
            self._multiple, self._target = whole.multiples[0], _CONTINUATION_REDUCTION * norms.scaled
        limit = subgradient_limit(whole, 0.0 if whole.is_final else self._target)

        before, reached = momentum.products, False
        last = before + min(_ROUND_SHARE * before, _LONGEST_ROUND)
        while not reached and momentum.products <= last and not whole.run.expired():
            for _ in range(_BATCH):
                momentum.advance(penalty)
            assert momentum.x is not None
            held_before, (_, held, norms, _) = held, penalty.subgradient(momentum.x, momentum.gradient, limit)
            changes, free = loss.backend.apply(_changes_and_free, held_before, held)
            self._calm = self._calm + 1 if changes <= _SETTLED * free else 0
            if whole.is_final and self._calm >= turns.calm_needed:
                turns.is_changing, self._calm = False, 0
                break
            reached = not norms.scaled > 1
        turns.momentum_spent += (momentum.products - before) * _step_cost(whole.reduced)
        assert momentum.x is not None
        return Step(whole.evaluate(momentum.x), whole.is_final, multiples_passed=int(reached), is_on_all=True)


def _step_cost(reduced: ReducedHessian) -> float:
    return reduced.cg_step_cost() + _MOMENTUM_WORK * reduced.backend.rates.cg_coordinate * reduced.size


def _changes_and_free(xp: Any, held_before: Array, held: Array) -> tuple[Any, Any]:
    return xp.count_nonzero(held_before != held), xp.count_nonzero(~held)
