"""The search for a QP's dual point: steps from x to a w whose gradient g proves a gap."""

import math
from collections.abc import Callable
from typing import NamedTuple

from .._backend import Array, CGEnd, conjugate_gradient
from .._problem import Penalty, Point, ReducedHessian
from .._problem.newton import ALWAYS_FACTORED, MAX_BLOCK, HessianSolver
from .quadratic_form import QuadraticForm

#: With no factor in reach, CG may take this many steps, or as many as the solve has taken.
_MIN_CG_STEPS = 300
#: From this step by the dense factor on, it preconditions CG, which reaches below its shift.
_FIRST_PAST_SHIFT = 2
#: Of the error on the face, CG leaves this share where near bounds on both sides forgive it.
_CG_REDUCTION = 1e-2
#: A bound that is this many times further than x is long is as bad as none.
_REMOTE = 100
#: CG also moves held coordinates that are within this many margins of being pressed, or its step would press them.
_NEARLY_PRESSED = 100


class _System(NamedTuple):
    """What CG needs, and no more, since the peak memory of a large solve is here."""

    residual: Array
    weight: Array
    limit: Array
    has_margin: bool


class FaceNewton:
    """Brings g to minus the penalty's slope on x's face: by CG, until that has cost as much as a factor."""

    def __init__(self, loss: QuadraticForm, penalty: Penalty, point: Point, expired: Callable[[], bool]) -> None:
        self._loss, self._penalty, self._point, self._expired = loss, penalty, point, expired
        self._xp, self._members = loss.backend.xp, ~point.held
        self._solve: Callable[[Array], Array] | None = None
        self._cg_has_converged = False

        band, rates, size = loss.band_factor(), loss.backend.rates, int(self._xp.count_nonzero(self._members))
        self._band_cost = math.inf if band is None else band.cost
        self._block_cost = loss.entries_cost(size) + rates.cholesky(size) if size <= MAX_BLOCK else math.inf
        factor_cost = min(self._band_cost, self._block_cost)
        self._can_factor = factor_cost < math.inf
        if size <= ALWAYS_FACTORED or (band is not None and band.is_narrow):
            self._cg_steps_left = 0
        elif self._can_factor:
            self._cg_steps_left = int(factor_cost / (loss.operator.pass_cost + rates.cg_step))
        else:
            self._cg_steps_left = max(_MIN_CG_STEPS, loss.operator.tally.products)

    def step(self, g: Array, rounding: Array) -> Array | None:
        """None if there is no more to do, or no means left."""
        xp, penalty, x = self._xp, self._penalty, self._point.x
        # A held coordinate that is pressed to move, however faintly, spoils the proof unless it is solved for.
        pressed = ~self._members & (penalty.pressure(x, g) > rounding)
        has_grown = bool(pressed.any())
        if has_grown:
            self._members, self._solve = self._members | pressed, None
        wanted = -penalty.face(x, g, self._members).slope
        is_solved = self._cg_has_converged or not bool(((xp.abs(wanted - g) > rounding) & self._members).any())
        if is_solved and not has_grown:
            return None
        if self._cg_steps_left > 0:
            return self._by_cg(self._system(g, wanted, rounding))
        if not self._can_factor:
            return None
        if self._solve is None:
            self._solve = self._factor()
        return self._solve((wanted - g) * self._members)

    def _system(self, g: Array, wanted: Array, rounding: Array) -> _System:
        """Where gᵢ may err to one side, aim that far inside: a few steps then do what would take many."""
        loss, xp, tau, x = self._loss, self._xp, self._penalty.tau, self._point.x
        remote = _REMOTE * xp.abs(x * loss.scale).max() / loss.scale
        least = xp.where(self._penalty.upper - x > remote, -tau, -xp.inf)
        most = xp.where(x - self._penalty.lower > remote, tau, xp.inf)
        margin = xp.minimum(self._point.norms.scaled * loss.scale, (most - least) / 2)

        nearly_pressed = self._penalty.pressure(x, g) > -_NEARLY_PRESSED * margin
        one_sided = (wanted == least) | (wanted == most) | ~self._members
        aim = xp.where(one_sided, xp.minimum(xp.maximum(g, least + margin), most - margin), wanted)
        room = xp.minimum(xp.minimum(aim - least, most - aim), _NEARLY_PRESSED * margin)
        return _System(
            residual=g - aim,
            weight=(self._members | nearly_pressed) / loss.scale**2,
            limit=xp.maximum(xp.where(one_sided, 0.9 * room, _CG_REDUCTION * margin), rounding / 4),
            has_margin=not bool((self._members & (margin < rounding)).any()),
        )

    def _by_cg(self, system: _System) -> Array:
        loss, xp, aggregates = self._loss, self._xp, self._loss.aggregates()
        found = conjugate_gradient(
            loss.backend,
            loss.product,
            xp.zeros_like(system.residual),
            system.residual,
            system.weight,
            limit=system.limit,
            flat=loss.least_curvature,
            max_steps=self._cg_steps_left,
            expired=self._expired,
            coarse=aggregates if aggregates is not None and aggregates.pays_after(0) else None,
        )
        converged = found.end == CGEnd.CONVERGED
        self._cg_steps_left = self._cg_steps_left - max(found.steps, 1) if converged else 0
        # A long run's own residual drifts from the true one, which matters only where no margin is left.
        self._cg_has_converged = converged and system.has_margin
        return found.x if converged or not self._can_factor else xp.zeros_like(found.x)

    def _factor(self) -> Callable[[Array], Array]:
        loss, band = self._loss, self._loss.band_factor()
        if band is not None and self._band_cost <= self._block_cost:
            solve = band.least_shifted(self._members, loss.scale**2, loss.least_curvature)
            if solve is not None:
                return solve
        reduced = ReducedHessian(loss, self._xp.flatnonzero(self._members))
        solver = HessianSolver(reduced, _MIN_CG_STEPS, self._expired, least_shift=loss.least_curvature, factor=True)
        steps_done = 0

        def by_block(error: Array) -> Array:
            nonlocal steps_done
            past_shift = steps_done >= _FIRST_PAST_SHIFT and not loss.has_float32_data
            steps_done += 1
            return reduced.spread(solver.solve(reduced.take(error), 0.0, past_shift))

        return by_block
