"""The default method's outer loop. A round chooses a set of coordinates, chooses a face solver, steps, and checks."""

from functools import partial
from typing import NamedTuple, NoReturn

import numpy as np

from ..._problem import Loss, Point, Problem, ReducedHessian, Run, Stages, Swept
from .._base import Solver
from .banded_newton import Band, BandedNewton
from .coordinate_descent import CoordinateDescent
from .dense_factor import DenseFactor
from .dense_newton import DenseNewton
from .face_solver import FaceSolver, Step, Subproblem
from .interior_point import BandedInteriorPoint, DenseInteriorPoint
from .projected_cg import ProjectedCG, expected_cg_cost
from .splitting import Splitting
from .whole_iterations import RivalFactor, Turns, WholeCG, WholeMomentum
from .working_set import WorkingSet

#: From a cold start, each round multiplies τ by this, from τ_max down to the last multiple.
_CONTINUATION, _LAST_MULTIPLE = 0.3, 1.5
#: A sparse QP up to this size is quickest as one dense block.
SMALL_SPARSE = 200
#: Rounds without progress that end a run: on a working set; on a sparse Hessian; on the way to τ, where F may rise.
_PATIENCE, _SPARSE_PATIENCE, _CONTINUATION_PATIENCE = 4, 8, 1000
#: After this many of them, the other face solvers have had their chance.
_STUCK = 2
#: An operator whose block costs less than this many steps goes straight to the dense factor.
_ENTRY_STEPS = 30
#: A wide operator with fewer rows keeps to small sets: its block is cheap, unless momentum steps have spread x out.
_LOW_RANK = 1000
#: A path is expected to need one sweep for about this many penalties.
_PENALTIES_A_SWEEP = 8


class _Plan(NamedTuple):
    """What suits the kind of Hessian. Among solvers of one price, the first is chosen."""

    working_set: WorkingSet
    solvers: list[FaceSolver]
    #: Whether the set is all coordinates from the start, with no continuation.
    is_whole: bool
    patience: int


class Rounds(Solver):
    """It keeps the working set, its block and its factor from one run to the next, as along a path."""

    def __init__(self, for_path: bool) -> None:
        # A path proves its answers from the block alone, so the block must be exact.
        self._dense_factor = DenseFactor(may_use_float32=not for_path)
        self._plan: _Plan | None = None
        self._planned_for: Loss | None = None
        self._for_path, self._sweeps = for_path, 0

    def iterate(self, run: Run) -> NoReturn:
        point, plan = run.begin(), self._plan_for(run.problem)
        multiples = continuation(run.problem, point) if run.cold and not plan.is_whole else [1.0]
        repeats, needs_pivots = 0, False
        while True:
            # Choose the set.
            if self._update_set(run.problem, point, multiples[0], rounds_ahead=len(multiples)):
                repeats = 0
            subproblem = plan.working_set.subproblem(run, point, multiples, repeats)

            # Choose a solver, and step.
            step, prices = _cheapest_step(self._candidates(plan, subproblem, needs_pivots), subproblem)
            multiples = multiples[step.multiples_passed :] or [1.0]
            repeats = repeats + 1 if step.is_final else 0
            if step.needs_pivots:  # which take a small set
                needs_pivots = True
                plan.working_set.clear(is_near=True)

            # Check. This raises `Stop` when the run is over.
            if repeats > 1 and point.x.dtype == np.float32 and run.rule.is_at_floor(step.point):
                run.give_up()  # float64 goes on from here
            run.patience = plan.patience if step.is_final else _CONTINUATION_PATIENCE
            point = run.accept(step.point, partial(_explain, subproblem, step, prices))

    def sweep(self, run: Run, stages: Stages, penalties_left: int) -> Swept | None:
        """By the dense factor, unless its block would cost more than solving the penalties one at a time."""
        multiples, rates = stages.multiples, run.problem.backend.rates
        self._sweeps += 1  # a path that has needed many sweeps is likely to need as many more
        sweeps_ahead = 1 + self._sweeps + penalties_left // _PENALTIES_A_SWEEP
        self._update_set(run.problem, run.start, multiples[-1], rounds_ahead=sweeps_ahead)
        subproblem = self._plan_for(run.problem).working_set.subproblem(run, run.start, multiples)
        factors = 0 if stages.ridge_multiples is None else len(multiples) - 1  # each new ridge takes a new one
        price = self._dense_factor.price(subproblem) + factors * rates.cholesky(subproblem.reduced.size)
        if price > len(multiples) * expected_cg_cost(subproblem.reduced):
            return None
        return Swept(subproblem.reduced, self._dense_factor.solve_each(subproblem, stages, all_final=True), run.start.x)

    def _candidates(self, plan: _Plan, subproblem: Subproblem, needs_pivots: bool) -> list[FaceSolver]:
        """The dense factor is the surest, so no run stalls without having tried it, whatever its price."""
        is_stuck = subproblem.is_final and subproblem.run.idle >= _STUCK and not plan.is_whole
        if (is_stuck or needs_pivots) and self._dense_factor.price(subproblem) < np.inf:
            return [self._dense_factor]
        return plan.solvers

    def _update_set(self, problem: Problem, point: Point, multiple: float, rounds_ahead: int) -> bool:
        """Returns whether the set has changed."""
        in_float32 = self._dense_factor.float32_suffices(problem.loss)
        return self._plan_for(problem).working_set.update(problem, point, multiple, rounds_ahead, in_float32)

    def _plan_for(self, problem: Problem) -> _Plan:
        """A working set and its block also serve a new ridge, or the float64 twin of a problem. A band does not."""
        if self._plan is None or (self._plan.is_whole and self._planned_for is not problem.loss):
            self._plan, self._planned_for = self._new_plan(problem), problem.loss
        return self._plan

    def _new_plan(self, problem: Problem) -> _Plan:
        working_set = WorkingSet(problem, may_be_ample=not self._for_path)
        factor = problem.loss.band_factor() if problem.n > SMALL_SPARSE else None
        if not problem.loss.operator.has_entries and problem.loss.rank >= min(problem.n, _LOW_RANK):
            turns = Turns(is_changing=True, entry=_ENTRY_STEPS * ReducedHessian(problem.loss).cg_step_cost())
            by_products: list[FaceSolver] = [RivalFactor(self._dense_factor), WholeMomentum(turns), WholeCG(turns)]
            return _Plan(working_set, by_products, is_whole=False, patience=_SPARSE_PATIENCE)
        if factor is None:
            dense: list[FaceSolver] = [
                self._dense_factor,
                CoordinateDescent(),
                ProjectedCG(),
                DenseNewton(),
                Splitting(),
                DenseInteriorPoint(),
            ]
            return _Plan(working_set, dense, is_whole=False, patience=_PATIENCE)
        # Products with a sparse Hessian cost about as much as vector work, so a smaller set would save nothing.
        working_set.take_all(problem)
        turns = Turns(is_changing=False)
        band = Band(factor, problem, cg_spent=lambda: turns.spent)
        solvers: list[FaceSolver] = [
            BandedNewton(band),
            BandedInteriorPoint(band),
            WholeCG(turns),
            WholeMomentum(turns),
        ]
        return _Plan(working_set, solvers, is_whole=True, patience=_SPARSE_PATIENCE)


def _cheapest_step(solvers: list[FaceSolver], subproblem: Subproblem) -> tuple[Step, dict[str, float]]:
    """Also returns the prices that decided it, cheapest first."""
    while True:
        prices = {solver: solver.price(subproblem) for solver in solvers}
        chosen, *rivals = ranked = sorted(solvers, key=prices.__getitem__)
        step = chosen.step(subproblem, partial(_least_price, rivals, subproblem))
        if step is not None:
            return step, {solver.name: prices[solver] for solver in ranked}


def _least_price(solvers: list[FaceSolver], subproblem: Subproblem) -> float:
    return min((solver.price(subproblem) for solver in solvers), default=np.inf)


def _explain(subproblem: Subproblem, step: Step, prices: dict[str, float]) -> str:
    (chosen, price), *rivals = prices.items()
    level = "" if step.is_final else f" at {subproblem.multiples[0]:.3g} tau"
    others = "".join(f", {name} {cost:.1e}" for name, cost in rivals if cost < np.inf)
    n = subproblem.run.problem.n
    return f"{chosen} on {n if step.is_on_all else subproblem.reduced.size} of {n}{level} (price {price:.1e}{others})"


def continuation(problem: Problem, point: Point, factor: float = _CONTINUATION) -> list[float]:
    """Multiples of τ, from just below τ_max/τ down to 1."""
    xp, tau = problem.xp, problem.penalty.tau
    # A τᵢ at the rounding level is as good as 0, and would only add rounds.
    counted = tau > point.evaluation.gradient_error * problem.loss.scale
    largest = 1 + float((xp.abs(point.v) / xp.where(counted, tau, xp.inf)).max())
    multiples, multiple = [], factor * largest
    while _LAST_MULTIPLE < multiple < np.inf:
        multiples.append(multiple)
        multiple = factor * multiple
    return [*multiples, 1.0]
