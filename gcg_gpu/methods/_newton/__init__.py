"""Proximal Newton, for a loss that is not quadratic. Each step is this solver's own problem, on a working set."""

from typing import Any, NoReturn

from ..._backend import Array, twins
from ..._problem import Run
from .._auto.face_solver import Subproblem
from .._auto.rounds import continuation
from .._auto.working_set import WorkingSet
from .._base import Method, Solver
from .steps import ByMethod, ModelSolver, Task, default_solvers

#: While the set is still changing, a round lowers its subgradient by this factor. It takes so many steps at most.
_ROUND_REDUCTION, _MOST_STEPS = 0.3, 10
#: A set is settled if it lacked at most this share of its free coordinates.
_SETTLED = 0.05
#: A step must gain this share of what its slope promises.
_SUFFICIENT, _MOST_HALVINGS = 1e-4, 60
#: Rounds without progress that end a run: at τ; on the way there, where F may rise.
_PATIENCE, _CONTINUATION_PATIENCE = 5, 1000


class ProximalNewton(Solver):
    """`method` solves the steps. The default takes shorter ways where it can, and keeps their state along a path."""

    def __init__(self, method: Method, is_default: bool) -> None:
        self._solvers = default_solvers(method) if is_default else [ByMethod(method)]
        self._working_set: WorkingSet | None = None
        self._runs = 0

    def iterate(self, run: Run) -> NoReturn:
        point, problem, self._runs = run.begin(), run.problem, self._runs + 1
        self._working_set = working_set = self._working_set or WorkingSet(problem, may_be_ample=False)
        multiples = continuation(problem, point) if run.cold else [1.0]
        may_run_off = problem.loss.ridge is None and not bool(problem.penalty.tau.all())
        is_warm = not run.cold and self._runs > 1
        while True:
            has_changed = working_set.update(problem, point, multiples[0], len(multiples), in_float32=False)
            subproblem = working_set.subproblem(run, point, multiples)
            chosen = subproblem.chosen
            is_settled = is_warm or not has_changed or chosen.pressing <= _SETTLED * chosen.free
            x, names = self._round(subproblem, is_settled and subproblem.is_final)
            before, point = point, subproblem.evaluate(x)
            run.patience = _PATIENCE if subproblem.is_final else _CONTINUATION_PATIENCE
            multiples, is_warm = multiples[1:] or [1.0], False
            if may_run_off:
                run.examine(point.x - before.x)
                run.examine(point.x)
            point = run.accept(point, lambda names=names, subproblem=subproblem: _explain(subproblem, names))  # type: ignore[misc]

    def _round(self, subproblem: Subproblem, is_settled: bool) -> tuple[Array, list[str]]:
        """Newton steps on the set. Also returns the name of each one's solver."""
        run, reduced, backend = subproblem.run, subproblem.reduced, subproblem.reduced.backend
        penalty = subproblem.penalty.times(subproblem.multiples[0])
        restriction, names = reduced.loss.restricted(reduced, subproblem.point), []
        limit = _limit(subproblem)
        terms = penalty.tau, penalty.lower, penalty.upper, reduced.scale, limit
        size, excess = backend.apply(_subgradient_sizes, restriction.x, restriction.gradient, *terms)
        enough = 0.0 if is_settled else _ROUND_REDUCTION * size
        for steps in range(1, _MOST_STEPS + 1):
            task = Task(subproblem, restriction, penalty, size, limit)
            solver, x = self._solve_model(task)
            names.append(solver.name)
            if x is None or not _search(task, x, solver) or run.expired():
                solver.hear(task, None)
                break
            if not is_settled and reduced.size == run.problem.n:  # the round's own gradient comes next
                solver.hear(task, None)
                break
            restriction.update_gradient()
            size, excess = backend.apply(_subgradient_sizes, restriction.x, restriction.gradient, *terms)
            solver.hear(task, size)
            if size <= enough or excess <= 1 or (steps > 1 and size >= task.size):
                break
        return restriction.x, names

    def _solve_model(self, task: Task) -> tuple[ModelSolver, Array | None]:
        """By the cheapest solver that does not decline."""
        prices = {solver: solver.price(task) for solver in self._solvers}
        ranked = sorted((solver for solver in self._solvers if prices[solver] < float("inf")), key=prices.__getitem__)
        for solver, rival in zip(ranked, [*ranked[1:], None], strict=True):
            if (x := solver.solve(task, float("inf") if rival is None else prices[rival])) is not None:
                return solver, x
        return ranked[-1], None


def _limit(subproblem: Subproblem) -> Array:
    """For each coordinate of the set, the |vᵢ| that should be enough to stop."""
    run, point = subproblem.run, subproblem.point
    epsilon = run.rule.epsilon(point, point.penalty_value or point.objective)
    return run.limit(epsilon, 4 * run.scaled_floor(point), factor=0.5**run.idle, on=subproblem.reduced)


def _search(task: Task, x: Array, solver: ModelSolver) -> bool:
    """Backtrack towards x, on the cached X·d. Returns whether the point has moved."""
    restriction, penalty = task.restriction, task.penalty
    apply, start, noise = penalty.backend.apply, restriction.x, task.subproblem.point.evaluation.value_error
    d, slope, paid, length = apply(_direction, x, start, restriction.gradient, penalty.tau)
    if not (length > 0 and slope + paid < noise):
        return False
    step, curvature = restriction.aim(d)
    solver.compare(d, curvature)
    for _ in range(_MOST_HALVINGS):
        # The penalty is convex, so a part of the step pays no more than its share.
        if restriction.change_at(step) + step * paid <= _SUFFICIENT * step * (slope + paid) + noise:
            restriction.accept(x if step == 1 else penalty.clip(start + step * d))
            return True
        step /= 2
    return False


def _explain(subproblem: Subproblem, names: list[str]) -> str:
    level = "" if subproblem.is_final else f" at {subproblem.multiples[0]:.3g} tau"
    steps = f"{len(names)} Newton step{'s' * (len(names) > 1)} by {', '.join(dict.fromkeys(names))}"
    return f"{steps} on {subproblem.reduced.size} of {subproblem.run.problem.n}{level}"


# Expressions for `Backend.apply`


def _subgradient_sizes(xp: Any, x: Array, gradient: Array, *terms: Array) -> tuple[Any, Any]:
    """The largest |vᵢ| over its scale, and over its limit."""
    size = xp.abs(twins.subgradient(xp, x, gradient, *terms[:4])[0])
    return (size / terms[3]).max(), (size / terms[4]).max()


def _direction(xp: Any, x: Array, start: Array, gradient: Array, tau: Array) -> tuple[Any, ...]:
    d = x - start
    return d, gradient @ d, tau @ (xp.abs(x) - xp.abs(start)), xp.abs(d).max()
