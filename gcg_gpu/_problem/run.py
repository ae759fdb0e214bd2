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
from .problem import Point, Problem
from .recession import find_ray
from .smooth import Part, Quadratic
from .stopping import StoppingRule


class Stop(Exception):
    def __init__(self, status: Status, ray: Array | None = None) -> None:
        self.status, self.ray = status, ray


@dataclass
class Limits:
    """What one solve may spend, and has spent. It outlives a change of precision or of device."""

    max_iter: int
    max_time: float = math.inf
    callback: Callable[[Progress], Any] | None = None
    started: float = field(default_factory=perf_counter)
    n_iter: int = 0
    count_products: Callable[[], int] = int
    cancelled: Callable[[], bool] = bool

    def expired(self) -> bool:
        return perf_counter() - self.started >= self.max_time or self.cancelled()


class Run:
    """`precise` is `problem` with float64 products. `cold` means that `start` was not the user's choice."""

    def __init__(
        self,
        problem: Problem,
        precise: Problem,
        start: Point,
        limits: Limits,
        tol: float,
        atol: float,
        cold: bool,
    ) -> None:
        self.problem, self.start, self.best, self.cold = problem, start, start, cold
        self.expired = limits.expired
        self.rule = StoppingRule(problem, tol, atol, limits.expired)
        #: Iterations without progress that end the run, beside a quarter of those done so far.
        self.patience = 30
        self._precise, self._limits, self._steps = precise, limits, 0
        self._previous = self._milestone = start
        self._least_objective, self._least_norm, self._last_progress = start.objective, start.norms.scaled, 0

    def begin(self) -> Point:
        self._require_finite(self.start)
        if self.rule.met(self.start, 0):
            raise Stop(Status.optimal)
        self._check_limits()
        return self.start

    def check(self, x: Array, part: Part | None = None) -> Point:
        """End an outer iteration at x, and return what fresh products say about it."""
        return self.accept(self.problem.evaluate(x, part))

    def accept(self, point: Point) -> Point:
        """`check`, for a point that the problem has just evaluated."""
        self._steps += 1
        self._limits.n_iter += 1
        self._require_finite(point)
        if isinstance(self.problem.smooth, Quadratic):
            self._watch_curvature(point)
        self._record(point)
        no_worse = point.objective <= self.start.objective + self.start.smooth.value_noise
        optimal = no_worse and self.rule.met(point, self._steps)
        if optimal:
            self.best = point
        interrupted = self._report()
        if optimal or interrupted:
            raise Stop(Status.optimal if optimal else Status.interrupted)
        self._check_limits()
        if self._steps - self._last_progress > self.patience + self._steps // 4:
            raise Stop(Status.stalled)
        return point

    def floor(self, point: Point) -> Array:
        """The precision that each entry of the gradient has: no inner loop should ask for more."""
        return max(point.smooth.noise, float(np.finfo(point.x.dtype).tiny)) * self.problem.smooth.scale

    def examine(self, direction: Array, flat: float = 1e-6) -> None:
        """A method met no curvature along `direction`. Stop if that proves F nonconvex or unbounded."""
        smooth, xp = self._precise.smooth, self.problem.xp
        if not isinstance(smooth, Quadratic):
            return
        d = direction.astype(np.float64)
        length = float(xp.abs(d * smooth.scale).max())
        if not 0 < length < math.inf:
            return
        d /= length
        curvature = float(d @ smooth.product(d) / ((d * smooth.scale) ** 2).sum())
        if curvature < -smooth.convexity_slack:
            raise Stop(Status.nonconvex)
        if curvature <= flat:
            ray = find_ray(self._precise, d, max(200, self._steps), self.expired)
            if ray is not None:
                raise Stop(Status.unbounded, ray)

    def _watch_curvature(self, point: Point) -> None:
        """Iterates that run away move along a ray. Slow methods show it only over many steps."""
        # A step within rounding shows nothing, and the search for a ray is costly.
        fell = point.objective + point.smooth.value_noise < self._previous.objective
        references = [(self._previous, 1e-9)] if fell else []
        self._previous = point
        if self._steps >= 16 and self._steps & (self._steps - 1) == 0:
            references.append((self._milestone, 1e-3))
            self._milestone = point
        for reference, flat in references:
            step = (point.x - reference.x).astype(np.float64, copy=False)
            scaled = step * self.problem.smooth.scale
            curved, squared = self.problem.backend.floats(step @ (point.gradient - reference.gradient), scaled @ scaled)
            if curved <= max(flat, 10 * self.problem.smooth.eps) * squared > 0:
                self.examine(step, flat)

    def _record(self, point: Point) -> None:
        noise, best = point.smooth.value_noise, self.best
        # Objectives within rounding of each other are told apart by the subgradient.
        lead = (best.objective + best.smooth.value_noise) - (point.objective + noise)
        if lead > 2 * noise or (lead >= -2 * best.smooth.value_noise and point.norms.scaled <= best.norms.scaled):
            self.best = point
        # Where x has grown so large that the gradient is all rounding, F can creep down for ever.
        lost = max(self.rule.tol, 1e-8) * self.problem.size < point.smooth.noise >= point.norms.scaled / 1e3
        if point.objective + noise < self._least_objective and not (lost and point.x.itemsize == 8):
            self._least_objective, self._last_progress = point.objective, self._steps
        if 0.1 * point.smooth.grain < point.norms.scaled < 0.9 * self._least_norm:
            self._least_norm, self._last_progress = point.norms.scaled, self._steps

    def _report(self) -> bool:
        limits, best = self._limits, self.best
        if limits.callback is None:
            return False
        figures = best.objective, self.problem.optimality(best), self.rule.gap(best)
        elapsed = perf_counter() - limits.started
        return bool(limits.callback(Progress(limits.n_iter, *figures, limits.count_products(), elapsed)))

    def _check_limits(self) -> None:
        if self._limits.cancelled():
            raise Stop(Status.interrupted)
        if self._limits.n_iter >= self._limits.max_iter:
            raise Stop(Status.max_iter)
        if self.expired():
            raise Stop(Status.max_time)

    def _require_finite(self, point: Point) -> None:
        self.problem.smooth.blame_operator(total := point.objective + point.norms.scaled)
        if not math.isfinite(total):
            raise Stop(Status.stalled)
