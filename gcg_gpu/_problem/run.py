"""One run of a method: its limits, its best point, and every way in which it can end.

A method is a loop that hands each iterate to `Run.check`. That raises `Stop` when the run is over, so
no method has a stopping rule or a status of its own.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

import numpy as np

from .._backend import Array
from .._result import Progress, Status
from .loss import in_float64
from .point import Point
from .problem import Problem
from .stopping import Epsilon, Stop, Tolerance

#: Scaled curvature below which a direction is tried as a ray: one that a method met; its last step; many steps.
_FLAT, _FLAT_STEP, _FLAT_DRIFT = 1e-6, 1e-9, 1e-3
#: The drift is looked at after this many iterations, and each time that their number doubles.
_FIRST_MILESTONE = 16
_MIN_RAY_STEPS = 200
#: The subgradient counts as progress when it falls below this share of its least so far.
_PROGRESS = 0.9


@dataclass
class Limits:
    """What one solve may spend, and has spent. It outlives a change of precision or of device."""

    max_iter: int
    max_time: float = math.inf
    #: Hears of each iteration, with the method's word on it. Returns True to stop.
    report: Callable[[Progress, str], Any] | None = None
    started: float = field(default_factory=perf_counter)
    n_iter: int = 0
    count_products: Callable[[], int] = int
    cancelled: Callable[[], bool] = bool

    def expired(self) -> bool:
        return perf_counter() - self.started >= self.max_time or self.cancelled()


class Run:
    """`cold` means that `start` was not the user's choice. `problem64` is the twin of a float32 problem."""

    def __init__(
        self,
        problem: Problem,
        start: Point,
        limits: Limits,
        tolerance: Tolerance,
        *,
        cold: bool = False,
        problem64: Problem | None = None,
    ) -> None:
        self.problem, self.start, self.best, self.cold = problem, start, start, cold
        self.expired = limits.expired
        self.rule = problem.stopping_rule(tolerance, limits.expired)
        #: Iterations without progress that end the run, beside a quarter of those done so far.
        self.patience = 30
        self._problem64, self._limits, self._steps = problem64 or problem, limits, 0
        self._given_up = False
        self._previous = self._milestone = start
        self._least_objective, self._least_norm, self._last_progress = start.objective, start.norms.scaled, 0

    @property
    def idle(self) -> int:
        """Iterations since the last progress."""
        return self._steps - self._last_progress

    def begin(self) -> Point:
        self._require_finite(self.start)
        if self.rule.met(self.start, 0):
            raise Stop(Status.optimal)
        self._check_limits()
        return self.start

    def check(self, x: Array) -> Point:
        """End an outer iteration at x, and return what fresh products say about it."""
        return self.accept(self.problem.evaluate(x))

    def accept(self, point: Point, note: Callable[[], str] = str) -> Point:
        """`check`, for a point that the problem has just evaluated. `note` says how it was found, if anyone asks."""
        self._steps += 1
        self._limits.n_iter += 1
        self._require_finite(point)
        if self.problem.loss.may_diverge:
            self._watch_curvature(point)
        self._record(point)
        optimal = point.is_no_worse_than(self.start) and self.rule.met(point, self._steps)
        if optimal:
            self.best = point
        interrupted = self._report(note)
        if optimal or interrupted:
            raise Stop(Status.optimal if optimal else Status.interrupted)
        self._check_limits()
        if self._given_up or self.idle > self.patience + self._steps // 4:
            raise Stop(Status.stalled)
        return point

    def give_up(self) -> None:
        """End the run as stalled after the next point, unless that is optimal."""
        self._given_up = True

    def floor(self, point: Point) -> Array:
        """The precision that each entry of the gradient has: no inner loop should ask for more."""
        return self.scaled_floor(point) * self.problem.loss.scale

    def scaled_floor(self, point: Point) -> float:
        return max(point.evaluation.gradient_error, float(np.finfo(point.x.dtype).tiny))

    def limit(self, epsilon: Epsilon, least: float, factor: float = 1.0, *scale_and_tau: Array) -> Array:
        """`factor` times ε as a vector, but no entry below `least` times its scale. By default, on all coordinates."""
        problem, of_tau = self.problem, None if epsilon.of_tau is None else factor * epsilon.of_tau
        vectors = scale_and_tau or (problem.loss.scale, problem.penalty.tau)
        return problem.backend.apply(_limit, factor * epsilon.of_scale, of_tau, least, *vectors)

    def examine(self, direction: Array, flat: float = _FLAT) -> None:
        """A method met no curvature along `direction`. Stop if that proves F nonconvex or unbounded."""
        problem, steps = self._problem64, max(_MIN_RAY_STEPS, self._steps)
        problem.loss.examine(problem.penalty, direction, flat=flat, steps=steps, expired=self.expired)

    def _watch_curvature(self, point: Point) -> None:
        """Iterates that run away move along a ray. Slow methods show it only over many steps."""
        previous, self._previous = self._previous, point
        # A step within rounding shows nothing, and the search for a ray is costly.
        if point.objective + point.evaluation.value_error < previous.objective:
            self._examine_move(previous, point, _FLAT_STEP)
        if self._steps >= _FIRST_MILESTONE and self._steps.bit_count() == 1:
            milestone, self._milestone = self._milestone, point
            self._examine_move(milestone, point, _FLAT_DRIFT)

    def _examine_move(self, start: Point, end: Point, flat: float) -> None:
        loss = self.problem.loss
        step, curvature, squared_length = loss.backend.apply(
            _move, start.x, end.x, start.gradient, end.gradient, loss.scale
        )
        if squared_length > 0 and curvature <= max(flat, 10 * loss.eps) * squared_length:
            self.examine(step, flat)

    def _record(self, point: Point) -> None:
        """Keep the best point, and note when progress was last made."""
        if self._beats_best(point):
            self.best = point
        evaluation = point.evaluation
        if point.objective + evaluation.value_error < self._least_objective and not self._is_lost(point):
            self._least_objective, self._last_progress = point.objective, self._steps
        above_rounding = point.norms.scaled > 0.1 * evaluation.irreducible_error
        if above_rounding and point.norms.scaled < _PROGRESS * self._least_norm:
            self._least_norm, self._last_progress = point.norms.scaled, self._steps

    def _beats_best(self, point: Point) -> bool:
        """Objectives within rounding of each other are told apart by the subgradient."""
        best, error = self.best, point.evaluation.value_error
        lead = (best.objective + best.evaluation.value_error) - (point.objective + error)
        tied = lead >= -2 * best.evaluation.value_error
        return lead > 2 * error or (tied and point.norms.scaled <= best.norms.scaled)

    def _is_lost(self, point: Point) -> bool:
        """Where x has grown so large that the gradient is all rounding, F can creep down for ever."""
        error = point.evaluation.gradient_error
        too_coarse = error > max(self.rule.tol, 1e-8) * self.problem.size
        # Along a direction that only the data's rounding makes concave, the gradient grows with x.
        has_run_away = self.problem.loss.may_diverge and error > self.problem.size
        return point.x.dtype == np.float64 and too_coarse and (has_run_away or error >= point.norms.scaled / 1e3)

    def _report(self, note: Callable[[], str]) -> bool:
        limits, best = self._limits, self.best
        if limits.report is None:
            return False
        progress = Progress(
            n_iter=limits.n_iter,
            objective=best.objective,
            optimality=self.problem.optimality(best),
            gap=self.rule.gap(best),
            n_matvec=limits.count_products(),
            time=perf_counter() - limits.started,
        )
        return bool(limits.report(progress, note()))

    def _check_limits(self) -> None:
        if self._limits.cancelled():
            raise Stop(Status.interrupted)
        if self._limits.n_iter >= self._limits.max_iter:
            raise Stop(Status.max_iter)
        if self.expired():
            raise Stop(Status.max_time)

    def _require_finite(self, point: Point) -> None:
        total = point.objective + point.norms.scaled
        self.problem.loss.blame_operator(total)
        if not math.isfinite(total):
            raise Stop(Status.stalled)


def _limit(xp: Any, of_scale: float, of_tau: float | None, least: float, scale: Array, tau: Array) -> Array:
    epsilon = of_scale * scale if of_tau is None else xp.where(tau > 0, of_tau * tau, of_scale * scale)
    return xp.maximum(epsilon, least * scale)


def _move(xp: Any, x: Array, new_x: Array, gradient: Array, new_gradient: Array, scale: Array) -> tuple[Any, ...]:
    """The step, its curvature, and its squared scaled length."""
    step = in_float64(new_x - x)
    scaled = step * scale
    return step, step @ (new_gradient - gradient), scaled @ scaled
