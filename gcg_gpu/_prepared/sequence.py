"""One right-hand side after another, each started from the last answer."""

from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._backend import CPU, Array, to_host
from .._inputs import Home
from .._inputs.checks import as_penalty, as_vector
from .._operators import OutOfTime
from .._problem import Penalty
from .._result import Result, Status
from ..methods._base import SequenceSolver
from .on_device import OnDevice
from .options import Options
from .prepared import PenaltyInput, Prepared
from .solve import Solve

_FLOAT64, _OPTIMAL = np.dtype(np.float64), Status.optimal


class Sequence:
    """A small problem on the host takes a short way, with no `Solve`, whenever that ends in a proof."""

    def __init__(self, prepared: Prepared, options: Options, x0: ArrayLike | None) -> None:
        self._prepared, self._options = prepared, options
        #: The next start, if the short way does not hold it. It is on the host, so that it outlives a device.
        self._start: Array | None = None
        self._short: SequenceSolver | None = None
        self._is_planned, self._started, self._shape = False, 0.0, prepared.matrix.source.shape[:1]
        prepared.run(lambda on_device: self._restart(x0, on_device))

    def solve(self, y: ArrayLike, home: Home, penalty: PenaltyInput | None = None, x0: Any = ...) -> Result:
        """`penalty` is for this call. `x0` may be None, for a cold start."""
        self._started = perf_counter()
        self._prepared.matrix.source.tally.products = 0
        if not self._is_planned:
            self._prepared.run(self._plan, self._options.restarted())
        if x0 is not ...:
            self._prepared.run(lambda on_device: self._restart(x0, on_device))
        with np.errstate(all="ignore"):
            result = None if self._short is None else self._solve_shortly(self._short, y, home, penalty)
        return result or self._solve_fully(y, home, penalty)

    def _restart(self, x0: ArrayLike | None, on_device: OnDevice) -> None:
        n = on_device.model.loss.n
        self._start = None if x0 is None else as_vector(x0, "x0", n, CPU, per="coefficient").copy()
        if self._short is not None:
            self._short.start_at(on_device.penalty.origin() if self._start is None else self._start)

    def _plan(self, on_device: OnDevice) -> None:
        options, loss = self._options, on_device.model.loss
        if options.callback is None and not options.verbose and loss.backend is CPU:
            self._on_device, self._tolerance = on_device, options.tolerance(on_device.model.operator)
            self._problem = on_device.stacked(on_device.penalty, self._tolerance)
            try:
                if self._problem is not None:
                    self._short = on_device.many_sides(options.method).in_sequence(loss, options.max_iter)
            except OutOfTime:
                return
            self._restart(self._start, on_device)
        self._is_planned = True

    def _expired(self) -> bool:
        return perf_counter() - self._started >= self._options.max_time

    def _solve_shortly(self, short: SequenceSolver, y: Any, home: Home, penalty: PenaltyInput | None) -> Result | None:
        model, problem = self._on_device.model, self._problem
        is_ready = type(y) is np.ndarray and y.shape == self._shape and y.dtype == _FLOAT64  # a NaN fails the verdict
        sides, mean = model.sides(y.copy() if is_ready else model.checked(y).copy())  # packed and aligned
        if penalty is not None:
            problem = self._on_device.stacked(_checked(penalty, self._on_device), self._tolerance)
        if problem is None:
            return None
        if (answer := short.solve(problem, sides, self._expired)) is None:
            return None
        x, judged, n_iter = answer
        self._start = x
        return _quick_result(
            x=home.receive(x.astype(np.float32) if problem.rounds_to_float32 else x.copy()),
            intercept=None if mean is None else float(model.intercepts_for(mean, x)),
            status=_OPTIMAL,
            converged=True,
            objective=float(judged.objectives),
            optimality=float(judged.optimality),
            gap=float(judged.gaps),
            dual=home.receive(model.dual(judged.dual).copy()),
            ray=None,
            n_iter=n_iter,
            n_matvec=model.operator.tally.products,
            time=perf_counter() - self._started,
            device="cpu",
            method="auto",
        )

    def _solve_fully(self, y: ArrayLike, home: Home, penalty: PenaltyInput | None) -> Result:
        options = replace(self._options, started=self._started)
        solve = Solve(options, home, self._start)

        def job(on_device: OnDevice) -> Result:
            on_device.model.observe(y)
            chosen = on_device.penalty if penalty is None else _checked(penalty, on_device)
            result = on_device.solve_after_another(solve, chosen, options.method)
            is_start = result.status not in (Status.unbounded, Status.nonconvex)
            self._start = to_host(solve.point.x).copy() if is_start else None
            return result

        try:
            return self._prepared.run(job, options, let_go=solve.leave_device)
        finally:
            if self._short is not None:
                self._restart(self._start, self._on_device)


def _quick_result(**fields: Any) -> Result:
    """A frozen dataclass sets its fields one by one, which takes as long as the face loop of a small problem."""
    result = object.__new__(Result)
    vars(result).update(fields)
    return result


def _checked(penalty: PenaltyInput, on_device: OnDevice) -> Penalty:
    model = on_device.model
    return model.adjust(as_penalty(penalty.tau, penalty.lower, penalty.upper, model.loss.n, model.backend))
