"""One solve: from its start, through float32 and float64, to the checked `Result`."""

from contextlib import suppress
from time import perf_counter

import numpy as np
from numpy.typing import ArrayLike

from .._backend import Array, to_host
from .._inputs import Home
from .._inputs.checks import as_vector
from .._operators import OutOfTime
from .._problem import Limits, Penalty, Point, Problem, Run, Stop, StoppingRule
from .._result import Result, Status
from ..methods._base import Solver
from .model import Model
from .options import Options

#: For float32 data, the two stages aim at these shares of tol, so that the point still passes once it is rounded.
_FLOAT32_STAGE_SHARE, _FLOAT64_STAGE_SHARE = 0.25, 0.5
_EPS32 = float(np.finfo(np.float32).eps)
#: A method has done what it can; a problem has no answer.
_FINISHED, _UNSOLVABLE = (Status.optimal, Status.stalled), (Status.unbounded, Status.nonconvex)


class Solve:
    """It can be called again on another device, and goes on from its best point."""

    def __init__(self, options: Options, home: Home, x0: ArrayLike | None = None) -> None:
        self._options, self._home, self._x0 = options, home, x0
        self._limits = Limits(options.max_iter)
        self._run: Run | None = None
        #: The last point from before the float64 stage.
        self._modest: Point | None = None
        #: The returned point with its float64 evaluation, on the solve's device.
        self.point: Point

    def __call__(self, model: Model, penalty: Penalty, solver: Solver, start: Point | None = None) -> Result:
        """`start`, from a path, takes the place of x0. The solve is then in float64 throughout."""
        self._limits = self._options.limits(model.operator, self._limits.n_iter)
        self._tolerance = self._options.tolerance(model.operator)
        problem = Problem(model.loss, penalty)
        first = self._start(problem) if start is None else problem.point(start.x, start.evaluation)
        has_float32_data = model.operator.data_dtype == np.float32
        penalty32 = penalty.in_float32() if has_float32_data and start is None else None
        try:
            stop, point = self._descend(model, problem, penalty32, first, solver)
        except Stop as early:
            stop, point = early, first
        point = first if point.is_worse_than(first) else point
        status, self.point = self._judge(model, problem, point, stop.status)
        x, point = self.point.x, self.point
        if penalty32 is not None:
            status, x, point = self._in_float32(model, problem, penalty32, status, stop.status)
        return self._result(model, problem, point, x, Stop(status, stop.ray))

    def forget_start(self) -> bool:
        """Returns whether there was one."""
        had_start, self._x0 = self._x0 is not None, None
        return had_start

    def leave_device(self) -> None:
        """Keep only the best point, on the host, as the next start."""
        if self._run is not None:
            with suppress(Exception):  # a device that has failed may give nothing back
                self._x0 = to_host(self._run.best.x)
        self._run = self._modest = None
        vars(self).pop("point", None)

    def _start(self, problem: Problem) -> Point:
        if self._x0 is None:
            return problem.origin
        x0 = as_vector(self._x0, "x0", problem.n, problem.backend, per="coefficient")
        point = problem.evaluate(problem.penalty.clip(x0.copy()))
        # A start that is far worse than none would only cost digits.
        return point if point.objective <= problem.origin.objective or self._options.max_iter == 0 else problem.origin

    def _descend(
        self, model: Model, problem: Problem, penalty32: Penalty | None, point: Point, solver: Solver
    ) -> tuple[Stop, Point]:
        """In float32 first, if the data suits that; then in float64."""
        xp, penalty = problem.xp, problem.penalty
        cold = not bool((point.x != problem.origin.x).any())
        if (x := model.presolve(penalty, point.x)) is not point.x:
            point = problem.evaluate(x)
        if problem.origin.norms.scaled == 0:
            point = problem.origin

        if model.loss32 is not None and penalty32 is not None and point.norms.scaled > 0:
            problem32 = Problem(model.loss32, penalty32)
            start32 = problem32.evaluate(penalty32.clip(point.x.astype(np.float32)))
            tolerance = self._tolerance.times(_FLOAT32_STAGE_SHARE)
            run = Run(problem32, start32, self._limits, tolerance, cold=cold, problem64=problem)
            stop, x32 = self._finish(run, solver), run.best.x
            x = xp.where(x32 <= penalty32.lower, penalty.lower, xp.where(x32 >= penalty32.upper, penalty.upper, x32))
            point, cold = min(problem.evaluate(x), point, key=lambda candidate: candidate.objective), False
            if stop.status not in _FINISHED:
                return stop, point

        self._modest = point
        tolerance = self._tolerance if penalty32 is None else self._tolerance.times(_FLOAT64_STAGE_SHARE)
        run = Run(problem, point, self._limits, tolerance, cold=cold)
        return self._finish(run, solver), run.best

    def _finish(self, run: Run, solver: Solver) -> Stop:
        self._run = run
        try:
            solver.iterate(run)
        except Stop as stop:
            return stop.with_traceback(None)
        except OutOfTime:
            return Stop(Status.interrupted if self._options.cancelled() else Status.max_time)

    def _rule(self, problem: Problem, ended: Status, x_eps: float = 0.0) -> StoppingRule:
        hurried, limits = ended in (Status.max_time, Status.interrupted), self._limits
        return problem.stopping_rule(self._tolerance, lambda: hurried or limits.expired(), x_eps)

    def _judge(self, model: Model, problem: Problem, point: Point, ended: Status) -> tuple[Status, Point]:
        """`optimal` is decided here, whatever the run thought. The loss may refine a point that just falls short."""
        if ended in _UNSOLVABLE or model.unfinished:
            point.certificate = None
            return ended, point
        rule, n_iter = self._rule(problem, ended), self._limits.n_iter
        with suppress(OutOfTime):
            if rule.verdict(point, n_iter):
                return Status.optimal, point
            for x, dual in rule.refinements(point) if ended in _FINISHED and self._options.max_iter > 0 else ():
                refined = problem.evaluate(x)
                if rule.verdict(refined, n_iter, dual):
                    return Status.optimal, refined
                if refined.is_surely_better_than(point):
                    point = refined
        return self._shortfall(ended), point

    def _shortfall(self, ended: Status) -> Status:
        """Why a point that has failed the verdict is not better."""
        if ended not in _FINISHED:
            return ended
        if self._limits.expired():
            return Status.interrupted if self._options.cancelled() else Status.max_time
        return Status.max_iter if self._options.max_iter == 0 else Status.stalled

    def _in_float32(
        self, model: Model, problem: Problem, penalty32: Penalty, status: Status, ended: Status
    ) -> tuple[Status, Array, Point]:
        """x is float32 like the data, and is judged again as that."""
        x, point = _rounded_to_float32(problem, penalty32, self.point)
        if status in _UNSOLVABLE or model.unfinished or (status == Status.optimal and point is self.point):
            return status, x, point
        rule = self._rule(problem, ended, _EPS32)
        dual = None if self.point.certificate is None else self.point.certificate.dual

        def passes(point: Point) -> bool:
            with suppress(OutOfTime):
                return rule.verdict(point, self._limits.n_iter, dual)
            return False

        def at_worst(point: Point) -> float:
            coarser = 1.0 if model.loss32 is None else _EPS32 / problem.loss.eps
            return point.objective + coarser * point.evaluation.value_error

        if passes(point):
            return Status.optimal, x, point
        # Along a direction that has curvature only by the data's rounding, float64 finds a huge x. Once rounded, that
        # may be no better than the point before it.
        if self._modest is not None and at_worst(self._modest) < at_worst(point):
            x, point = _rounded_to_float32(problem, penalty32, self._modest)
            if passes(point):
                return Status.optimal, x, point
        return self._shortfall(ended), x, point

    def _result(self, model: Model, problem: Problem, point: Point, x: Array, stop: Stop) -> Result:
        status, limits, home = stop.status, self._limits, self._home
        gap = dual = None
        if point.certificate is not None and point.certificate.dual is not None:
            gap, dual = point.certificate.gap, home.receive(model.dual(point.certificate.dual) + 0.0)
        return Result(
            x=home.receive(x + 0.0),  # a copy, with no −0
            intercept=model.intercept(point),
            status=status,
            converged=status == Status.optimal,
            objective=point.objective,
            optimality=problem.optimality(point),
            gap=gap,
            dual=dual,
            ray=None if stop.ray is None else home.receive(stop.ray + 0.0),
            n_iter=limits.n_iter,
            n_matvec=limits.count_products(),
            time=perf_counter() - limits.started,
            device=problem.backend.name,
            method=self._options.method.name,
        )


def _rounded_to_float32(problem: Problem, penalty32: Penalty, point: Point) -> tuple[Array, Point]:
    """x as float32 like the data, with the point that it then is; unless that would overflow or move it off a bound."""
    x32 = penalty32.clip(point.x.astype(np.float32))
    changed = x32 != point.x
    if bool(((point.held & changed) | ~problem.xp.isfinite(x32)).any()):
        return point.x, point
    return x32, problem.evaluate(x32.astype(np.float64)) if bool(changed.any()) else point
