"""Proximal Newton, for a loss that is not quadratic. Each step is this solver's own problem, on a working set."""

from functools import partial
from typing import NoReturn

from ..._problem import Point, Run, Stages, Swept
from .._auto.face_solver import Subproblem
from .._auto.rounds import continuation
from .._auto.working_set import WorkingSet
from .._base import Method, Solver
from .descent import Descent
from .steps import ByMethod, ModelSolver, default_solvers

#: From a cold start, each round multiplies τ by this.
_CONTINUATION = 0.1
#: While the set is still changing, a round lowers its subgradient by this factor.
_ROUND_REDUCTION = 0.3
#: A set is settled if no more than this share of its free count presses to join them.
_SETTLED = 0.05
#: Rounds without progress that end a run: at τ; on the way there, where F may rise.
_PATIENCE, _CONTINUATION_PATIENCE = 5, 1000
#: Rounds whose subgradient is within tol, with no proof. F then only creeps along directions too flat to resolve.
_MOST_UNPROVEN = 30


class ProximalNewton(Solver):
    """`method` solves the steps. The default takes shorter ways where it can, and keeps their state along a path."""

    def __init__(self, method: Method, is_default: bool) -> None:
        self._solvers: list[ModelSolver] = default_solvers(method) if is_default else [ByMethod(method)]
        self._working_set: WorkingSet | None = None

    def iterate(self, run: Run) -> NoReturn:
        point, problem = run.begin(), run.problem
        multiples = continuation(problem, point, _CONTINUATION) if run.cold else [1.0]
        is_along_a_path, may_run_off = self._working_set is not None and not run.cold, _has_unpenalised(run)
        unproven = 0
        while True:
            # Choose the set.
            subproblem, has_changed = self._choose_set(run, point, multiples, multiples[0])
            chosen = subproblem.chosen
            is_settled = is_along_a_path or not has_changed or chosen.pressing <= _SETTLED * chosen.free

            # Take Newton steps on it.
            descent = Descent(subproblem, self._solvers)
            descent.minimise(multiples[0], 0.0 if is_settled and subproblem.is_final else _ROUND_REDUCTION)
            before, point = point, descent.whole_point()
            multiples, is_along_a_path = multiples[1:] or [1.0], False

            # Check. These raise `Stop` when the run is over.
            if may_run_off:
                run.examine(point.x - before.x)
                run.examine(point.x)
            unproven += run.rule.within_tol(point)
            if unproven > _MOST_UNPROVEN:
                run.give_up()
            run.patience = _PATIENCE if subproblem.is_final else _CONTINUATION_PATIENCE
            point = run.accept(point, partial(_explain, subproblem, descent.solvers_used))

    def sweep(self, run: Run, stages: Stages, penalties_left: int) -> Swept | None:
        """Not where the ridge changes, or the residuals are no dual point."""
        if stages.ridge_multiples is not None or _has_unpenalised(run) or stages.multiples[-1] == 0:
            return None
        subproblem = self._choose_set(run, run.start, stages.multiples, stages.multiples[-1])[0]
        descent, xs, states = Descent(subproblem, self._solvers, penalties_left), [], []
        for multiple in stages.multiples:
            descent.follow_path(multiple)
            xs.append(descent.restriction.x)
            states.append(descent.restriction.fresh_state())
            if run.expired():
                break
        return Swept(subproblem.reduced, run.problem.xp.stack(xs), run.start.x, states)

    def _choose_set(self, run: Run, point: Point, multiples: list[float], multiple: float) -> tuple[Subproblem, bool]:
        """For this multiple of τ. Also returns whether it has changed."""
        self._working_set = self._working_set or WorkingSet(run.problem, may_be_ample=False)
        has_changed = self._working_set.update(run.problem, point, multiple, len(multiples), in_float32=False)
        return self._working_set.subproblem(run, point, multiples), has_changed


def _has_unpenalised(run: Run) -> bool:
    return run.problem.loss.ridge is None and not bool(run.problem.penalty.tau.all())


def _explain(subproblem: Subproblem, names: list[str]) -> str:
    level = "" if subproblem.is_final else f" at {subproblem.multiples[0]:.3g} tau"
    steps = f"{len(names)} Newton step{'s' * (len(names) != 1)} by {', '.join(dict.fromkeys(names)) or 'no solver'}"
    return f"{steps} on {subproblem.reduced.size} of {subproblem.run.problem.n}{level}"
