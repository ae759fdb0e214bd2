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

#: Momentum steps between two looks at the face: on the way to τ; at τ.
_CONTINUATION_BATCH, _BATCH = 3, 5
#: A round takes this share of the steps so far, within these counts. Its fresh gradient lets the run end.
_ROUND_SHARE, _SHORTEST_ROUND, _LONGEST_ROUND = 0.3, 20, 200
#: A face has settled when two batches each change at most this share of the free coordinates.
_SETTLED, _CALM_BATCHES = 5e-3, 2
#: What a round leaves of its first subgradient: on the way to τ; by CG.
_CONTINUATION_REDUCTION, _CG_REDUCTION = 0.5, 1e-6
#: CG hands back when this share of its turn has gone on runs that overshot the face, and at least this many steps.
_WASTED_SHARE, _WASTED_STEPS = 0.5, 30
#: It also does when the face has cut this many runs in a row to their least length.
_SHORT_RUNS = 12
#: With this share of the rank free, their price is this many times higher.
_CROWDED, _CROWDED_PRICE = 0.5, 8
#: A momentum step does this many times the vector work of a CG step.
_MOMENTUM_WORK = 4


class Turns:
    """What the two share. `entry` is a price that they ask on top, so that a small factor goes first."""

    def __init__(self, is_changing: bool, entry: float = 0.0) -> None:
        self.cg, self.is_changing, self.momentum_spent, self._entry = ProjectedCG(), is_changing, 0.0, entry
        #: A face must be this many times calmer, and for as much longer. It doubles when CG finds it was not settled.
        self.doubt = 1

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
            is_wasteful = cg.wasted - wasted > max(_WASTED_SHARE * (cg.spent - spent), least)
            return is_wasteful or cg.short_runs >= _SHORT_RUNS

        def budget() -> float:
            return 0.0 if is_overshooting() else rival_price() - turns.spent

        x = cg.descend(whole, whole.penalty, _CG_REDUCTION * whole.point.norms.scaled, budget)
        if is_overshooting():
            turns.is_changing, turns.doubt, cg.short_runs = True, 2 * turns.doubt, 0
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
        momentum, before, passed = self._momentum, self._momentum.products, 0
        momentum.resume(whole.point)
        last = before + min(max(_ROUND_SHARE * before, _SHORTEST_ROUND), _LONGEST_ROUND)

        def may_go_on() -> bool:
            return momentum.products < last and not whole.run.expired()

        if whole.is_final:
            self._approach(whole, momentum, may_go_on)
        while whole.multiples[passed] != 1 and self._pass(whole, momentum, whole.multiples[passed], may_go_on):
            passed += 1
        turns.momentum_spent += (momentum.products - before) * _step_cost(whole.reduced)
        point = whole.evaluate(momentum.x)
        if not turns.is_changing:
            momentum.rest()
        return Step(point, whole.is_final, multiples_passed=passed, is_on_all=True)

    def _pass(self, whole: Subproblem, momentum: Momentum, multiple: float, may_go_on: Callable[[], bool]) -> bool:
        """Returns whether this multiple of τ is done with. One may take several rounds."""
        penalty = whole.penalty.times(multiple)

        def violation() -> float:
            return penalty.subgradient(momentum.x, momentum.gradient, momentum.loss.scale).norms.scaled

        if multiple != self._multiple:
            self._multiple, self._target = multiple, _CONTINUATION_REDUCTION * violation()
        while may_go_on():
            momentum.advance(penalty, _CONTINUATION_BATCH)
            if not violation() > self._target:
                return True
        return False

    def _approach(self, whole: Subproblem, momentum: Momentum, may_go_on: Callable[[], bool]) -> None:
        """At τ itself, until the run may be over or the face has settled."""
        turns, penalty, limit, held = self._turns, whole.penalty, subgradient_limit(whole, 0.0), whole.point.held
        while may_go_on():
            momentum.advance(penalty, _BATCH)
            held_before, (_, held, norms, _) = held, penalty.subgradient(momentum.x, momentum.gradient, limit)
            changes, free = penalty.backend.apply(_changes_and_free, held_before, held)
            self._calm = self._calm + 1 if turns.doubt * changes <= _SETTLED * free else 0
            if self._calm >= _CALM_BATCHES * turns.doubt:
                turns.is_changing, self._calm = False, 0
                return
            if not norms.scaled > 1:
                return


def _step_cost(reduced: ReducedHessian) -> float:
    return reduced.cg_step_cost() + _MOMENTUM_WORK * reduced.backend.rates.cg_coordinate * reduced.size


def _changes_and_free(xp: Any, held_before: Array, held: Array) -> tuple[Any, Any]:
    return xp.count_nonzero(held_before != held), xp.count_nonzero(~held)
