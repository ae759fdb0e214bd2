"""A sparse Hessian on which CG is slow (chains, bands): Newton steps by a banded factor of the face."""

import math
from collections.abc import Callable

from ..._backend import BandFactor
from ..._problem import Problem
from .face_solver import Step, Subproblem
from .newton_steps import NewtonSteps

#: A solve by the factor takes about this many factorisations.
_FACTORISATIONS = 10
#: Reordering is tried once CG has cost this many factorisations of a chain, for each neighbour of an unknown.
_REORDER_AFTER = 40
#: Newton steps that may fail to halve the subgradient before the interior-point method is asked.
_PATIENCE = 3


class Band:
    """What Newton's method and the interior-point method share: the factor, its price, and whose turn it is."""

    def __init__(self, factor: BandFactor, problem: Problem, cg_spent: Callable[[], float]) -> None:
        self.factor, self._problem, self._cg_spent = factor, problem, cg_spent
        #: Newton steps do not find the face, so the interior-point method should. It is asked only once.
        self.needs_interior_point = self.had_interior_point = False
        self.steps = NewtonSteps(factor, problem)

    def price(self) -> float:
        factor = self.factor
        if self.steps.has_failed:
            return math.inf
        if factor.is_narrow:  # CG is not even tried
            return 0.0
        if not factor.is_reordered:  # a better order is not sought until it matters
            chain_cost = self._problem.backend.rates.band_factor(self._problem.n, 1)
            neighbours = self._problem.loss.operator.row_length - 1
            due = min(_REORDER_AFTER * neighbours * chain_cost, _FACTORISATIONS * factor.cost)
            if self._cg_spent() < due:
                return due
            factor.reorder()
        return 0.0 if factor.is_narrow else _FACTORISATIONS * factor.cost


class BandedNewton:
    name = "banded Newton"

    def __init__(self, band: Band) -> None:
        self._band = band
        self._slow_steps, self._least_squared_norm = 0, math.inf
        self._wasted = 0.0

    def price(self, subproblem: Subproblem) -> float:
        return math.inf if self._band.needs_interior_point else self._band.price() + self._wasted

    def step(self, subproblem: Subproblem, rival_price: Callable[[], float]) -> Step | None:
        band, run, point = self._band, subproblem.run, subproblem.point
        if band.had_interior_point:
            reached = subproblem.evaluate(band.steps.newton_step(run, point))
            # Steps that gain little, as on a singular A, hand back to CG, and for twice as long each time.
            if reached.norms.squared > point.norms.squared / 4 and not band.factor.is_narrow:
                self._wasted = 2 * self._wasted + _FACTORISATIONS * band.factor.cost
            return Step(reached)

        squared_norm = point.norms.squared
        self._slow_steps += squared_norm > self._least_squared_norm / 4
        self._least_squared_norm = min(self._least_squared_norm, squared_norm)
        # If the whole projected step does not lower F, the face is far off.
        x = band.steps.projected_step(run, point, tries=1) if self._slow_steps < _PATIENCE else None
        if x is None:
            band.needs_interior_point = True
            return None
        return Step(subproblem.evaluate(x))
