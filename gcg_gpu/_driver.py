"""Running a method on a model: options, precision, the device, and the checked `Result`."""

import math
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any

import numpy as np

from . import methods
from ._backend import Array, to_host
from ._inputs import Home, parse_device
from ._inputs.checks import as_count, as_flag, as_number, as_vector
from ._models import Model
from ._operators import Operator, OutOfTime
from ._problem import Limits, Penalty, Point, Problem, Run, Stop
from ._problem.stopping import StoppingRule
from ._result import ConvergenceWarning, Progress, Result, Status
from .methods._base import Method

METHODS: dict[str, Method] = {name.lower(): getattr(methods, name)() for name in methods.__all__}


@dataclass(frozen=True)
class Options:
    method: Method
    tol: float | None
    atol: float
    max_iter: int
    max_time: float
    device: str
    callback: Callable[[Progress], Any] | None
    verbose: bool
    started: float
    #: True once a stop is asked for from outside, as by a signal. Inner loops look at it too.
    cancelled: Callable[[], bool] = bool

    @classmethod
    def checked(
        cls,
        method: Any,
        tol: Any,
        atol: Any,
        max_iter: Any,
        max_time: Any,
        device: Any,
        callback: Any,
        verbose: Any,
    ) -> "Options":
        if isinstance(method, str) and method in METHODS:
            method = METHODS[method]
        if not isinstance(method, Method):
            error = ValueError if isinstance(method, str) else TypeError
            names = ", ".join(sorted(METHODS))
            raise error(f"method must be one of {names}, or an object from gcg_gpu.methods, not {method!r}")
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be callable, not {callback!r}")
        return cls(
            method,
            None if tol is None else as_number(tol, "tol"),
            as_number(atol, "atol"),
            method._default_max_iter if max_iter is None else as_count(max_iter, "max_iter"),
            math.inf if max_time is None else as_number(max_time, "max_time", finite=False),
            parse_device(device),
            callback,
            as_flag(verbose, "verbose"),
            perf_counter(),
        )

    def tol_for(self, operator: Operator) -> float:
        return self.tol if self.tol is not None else 1e-4 if operator.data_dtype == np.float32 else 1e-6

    def limits(self, operator: Operator) -> Limits:
        callback = _Printer(self.tol_for(operator), self.callback) if self.verbose else self.callback
        tally = operator.tally  # which will refer to these limits: they must not keep the matrix alive
        return Limits(
            self.max_iter,
            self.max_time,
            callback,
            self.started,
            0,
            lambda: tally.products,
            self.cancelled,
        )


class _Printer:
    """`verbose=True`: a line on standard error for each early iteration, then about one a second."""

    def __init__(self, tol: float, callback: Callable[[Progress], Any] | None) -> None:
        self._tol, self._callback, self._shown = tol, callback, 0.0

    def __call__(self, progress: Progress) -> Any:
        if progress.n_iter <= 20 or progress.time >= self._shown + 1:
            self._shown = progress.time
            name, value = "optimality", progress.optimality
            if progress.gap is not None and progress.objective > 0:
                name, value = "relative gap", progress.gap / progress.objective
            print(
                f"iter {progress.n_iter:>5}  objective {progress.objective:<16.10g}  {name} {value:.1e} "
                f"(tol {self._tol:.0e})  {progress.time:.2f} s",
                file=sys.stderr,
            )
        return self._callback and self._callback(progress)


class Solve:
    """One problem, from its start to its `Result`. It can be run again on another device, from its best point."""

    def __init__(self, options: Options, home: Home, x0: Any) -> None:
        self._options, self._home, self._x0 = options, home, x0
        self._limits: Limits | None = None
        self._run: Run | None = None
        #: The returned point with its float64 evaluation, on the solve's device.
        self.point: Point

    def __call__(
        self,
        model: Model,
        penalty: Penalty,
        iterate: Callable[[Run], Any] | None = None,
        start: Point | None = None,
    ) -> Result:
        """`start`, from a path, takes the place of x0. The solve is then in float64 throughout."""
        options, operator = self._options, model.operator
        done = 0 if self._limits is None else self._limits.n_iter
        self._limits = replace(options.limits(operator), n_iter=done)
        operator.tally.expired = self._limits.expired
        problem = Problem(model.precise, model.adjust(penalty))
        narrow = problem.penalty.in_float32() if operator.data_dtype == np.float32 and start is None else None
        first = self._start(problem) if start is None else problem.point(start.x, start.smooth)
        try:
            stop, point = self._descend(model, problem, narrow, first, iterate or options.method._iterate)
        except Stop as early:
            stop, point = early, first
        self.point = point = first if point.objective > first.objective + first.smooth.value_noise else point
        x = point.x
        if narrow is not None:
            # x is float32 like the data, unless that would overflow or move it off a bound.
            single = narrow.clip(x.astype(np.float32))
            spoilt = (point.held & (single != x)) | ~problem.xp.isfinite(single)
            if not bool(spoilt.any()):
                x, point = single, problem.evaluate(single.astype(np.float64)) if bool((single != x).any()) else point
        return self._result(model, problem, point, x, stop, options.tol_for(operator))

    def leave_device(self) -> None:
        """Keep only the best point, on the host, as the next start."""
        if self._run is not None:
            with suppress(Exception):  # a device that has failed may give nothing back
                self._x0 = to_host(self._run.best.x)
        self._run = None
        vars(self).pop("point", None)

    def _descend(
        self, model: Model, problem: Problem, narrow: Penalty | None, point: Point, iterate: Callable[[Run], Any]
    ) -> tuple[Stop, Point]:
        """In float32 first, if `narrow` holds the penalty in it and the data suits; then in float64."""
        xp, penalty, cold = problem.xp, problem.penalty, not bool((point.x != problem.origin.x).any())
        if (x := model.presolve(penalty, point.x)) is not point.x:
            point = problem.evaluate(x)
        if problem.origin.norms.scaled == 0:
            point = problem.origin

        def stage(staged: Problem, start: Point, share: float) -> tuple[Stop, Point]:
            """float32 data aims below tol, so that the point still passes once it is rounded."""
            assert self._limits is not None
            tol, atol = share * self._options.tol_for(model.operator), share * self._options.atol
            self._run = run = Run(staged, problem, start, self._limits, tol, atol, cold)
            try:
                iterate(run)
            except Stop as stop:
                return stop.with_traceback(None), run.best
            except OutOfTime:
                return Stop(Status.interrupted if self._options.cancelled() else Status.max_time), run.best
            raise AssertionError("a method ends only by Stop")

        if model.quick is not None and narrow is not None and point.norms.scaled > 0:
            quick = Problem(model.quick, narrow)
            stop, found = stage(quick, quick.evaluate(narrow.clip(point.x.astype(np.float32))), 0.25)
            x = xp.where(
                found.x <= narrow.lower, penalty.lower, xp.where(found.x >= narrow.upper, penalty.upper, found.x)
            )
            point, cold = min(problem.evaluate(x), point, key=lambda candidate: candidate.objective), False
            if stop.status not in (Status.optimal, Status.stalled):
                return stop, point
        return stage(problem, point, 1.0 if narrow is None else 0.5)

    def _start(self, problem: Problem) -> Point:
        x0 = self._x0
        if x0 is None:
            return problem.origin
        x = problem.penalty.clip(as_vector(x0, "x0", problem.n, problem.backend, per="coefficient").copy())
        point = problem.evaluate(x)
        # A start that is far worse than none would only cost digits.
        return point if point.objective <= problem.origin.objective or self._options.max_iter == 0 else problem.origin

    def _result(self, model: Model, problem: Problem, point: Point, x: Array, stop: Stop, tol: float) -> Result:
        limits, status = self._limits, stop.status
        assert limits is not None
        hurried = status in (Status.max_time, Status.interrupted)
        rule = StoppingRule(problem, tol, self._options.atol, lambda: hurried or limits.expired())
        if status not in (Status.unbounded, Status.nonconvex) and not model.unfinished:
            if rule.verdict(point, limits.n_iter):
                status = Status.optimal
            elif status == Status.optimal:
                status = Status.stalled
        proof = point.certificate
        proven = proof is not None and proof.dual is not None
        home = self._home.receive
        return Result(
            x=home(x + 0.0),  # a copy, with no −0
            intercept=None if (intercept := model.intercept(point.x)) is None else float(intercept),
            status=status,
            converged=status == Status.optimal,
            objective=point.objective,
            optimality=problem.optimality(point),
            gap=proof.gap if proof and proven else None,
            dual=home(model.dual(proof.dual)) if proof and proven else None,
            ray=None if stop.ray is None else home(stop.ray + 0.0),
            n_iter=limits.n_iter,
            n_matvec=limits.count_products(),
            time=perf_counter() - limits.started,
            device=problem.backend.name,
            method=self._options.method.name,
        )


def warn_unless_done(status: Status, detail: str = "") -> None:
    if status not in (Status.optimal, Status.interrupted):
        warnings.warn(f"the solve ended with the status {status}{detail}. {status.advice}", ConvergenceWarning, 3)
