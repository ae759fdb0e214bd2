"""`lasso_path`: many penalties, each started from the last."""

import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from ._backend import CPU, Array, as_native, to_backend, to_host
from ._driver import Options, Solve, warn_unless_done
from ._inputs import Home, Placement
from ._inputs.checks import as_array, as_count, as_flag, as_number, as_penalty, as_vector, refuse_entries
from ._models import LassoModel
from ._operators import Operator, OutOfTime
from ._plot import draw_path
from ._problem import LeastSquares, Penalty, Point, Problem, Run
from ._problem.certificate import Certifier
from ._result import Progress, Status
from .methods import Auto
from .methods._auto.rounds import Rounds
from .methods._base import Method

_MAX_BATCH = 25
_BATCH_ENTRIES = 1 << 21


@dataclass(frozen=True, repr=False, eq=False)
class Path:
    """Solutions at several penalties, in float64. Entry k of each field belongs to `taus[k]`.

    Attributes:
        taus: The penalties.
        coefs: One row a penalty.
        intercepts: All 0 unless an intercept was fitted.
        gaps: Proven bounds on how far each objective is above its optimum.
        objectives: The objectives.
        statuses: How each solve ended.
        n_matvec: Passes over the whole matrix. One pass can serve several penalties.
        time: Seconds.
    """

    taus: Any
    coefs: Any
    intercepts: Any
    gaps: Any
    objectives: Any
    statuses: tuple[Status, ...]
    n_matvec: int
    time: float

    def plot(self, ax: Any = None, names: Any = None) -> Any:
        """Draw each coefficient against the penalty on matplotlib axes, and return them."""
        return draw_path(ax, self.taus, self.coefs, names, "tau")

    def __repr__(self) -> str:
        taus = to_host(as_native(self.taus, "taus"))
        return (
            f"Path({len(self.statuses)} taus from {taus[0]:.4g} to {taus[-1]:.4g}, "
            f"{self.coefs.shape[1]} coefficients, {self.statuses.count(Status.optimal)} optimal, "
            f"time={self.time:.3g} s)"
        )


def lasso_path(
    X: Any,
    y: Any,
    taus: Any = None,
    *,
    n_taus: int = 100,
    tau_ratio: float = 1e-3,
    penalty_weights: Any = 1.0,
    ridge: float = 0.0,
    sample_weight: Any = None,
    fit_intercept: bool = False,
    atol: float = 0.0,
    lower: Any = None,
    upper: Any = None,
    x0: Any = None,
    method: str | Method = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
    max_time: float | None = None,
    device: str = "auto",
    callback: Callable[[Progress], Any] | None = None,
    verbose: bool = False,
) -> Path:
    """Solve the problem of `solve_lasso` at each of several penalties, with a proven gap at each.

    >>> lasso_path([[1, 1], [1, -1], [-1, 1], [-1, -1]], [4, 2, -2, -4], [8, 2]).coefs.round(6)
    array([[1. , 0. ],
           [2.5, 0.5]])

    Args:
        taus: The penalties, in any order, which the result keeps. By default `n_taus` of them, in equal
            ratios from τ_max, the least at which no penalised coefficient moves, to `tau_ratio` times that.
        penalty_weights: Coefficient i is penalised by tau times its weight, which may be 0 or inf.

    `max_time` is for the whole path, `max_iter` for each penalty. The rest is as in `solve_lasso`.
    """
    options = Options.checked(method, tol, atol, max_iter, max_time, device, callback, verbose)
    ridge, fit_intercept = as_number(ridge, "ridge"), as_flag(fit_intercept, "fit_intercept")
    grid = geometric_grid(n_taus, tau_ratio) if taus is None else as_levels(taus, "taus")
    placement = Placement(X, "X", options.device, y)

    def job(placed: Operator) -> Path:
        unit = as_penalty(penalty_weights, lower, upper, placed.shape[1], placed.backend, "penalty_weights")
        model = LassoModel(placed, y, sample_weight, fit_intercept, ridge)
        levels = grid if taus is not None else grid * (largest_tau(model, unit, options) or 1.0)
        return PathSolver(model, unit, options, placement.home).solve(levels, x0=x0)

    path = placement.run(job)
    for status in set(path.statuses):
        warn_unless_done(status, f" at {path.statuses.count(status)} of {len(path.statuses)} penalties")
    return path


def geometric_grid(count: Any, ratio: Any) -> np.ndarray:
    if not 0 < as_number(ratio, "tau_ratio") <= 1:
        raise ValueError(f"tau_ratio must lie in (0, 1], not {ratio!r}")
    return np.geomspace(1, ratio, as_count(count, "n_taus", 1))


def as_levels(values: Any, name: str) -> np.ndarray:
    array = to_host(as_array(values, name))
    if array.ndim > 1 or array.size == 0:
        raise ValueError(f"{name} must be a list of one or more numbers, but has the shape {array.shape}")
    levels = as_vector(array.ravel(), name, array.size, CPU, per="penalty")
    refuse_entries(CPU, levels < 0, levels, f"{name} must not be negative")
    return levels


def largest_tau(model: LassoModel, unit: Penalty, options: Options) -> float:
    """τ_max. Bounds count: a coefficient that may not move the way it is pulled does not raise it."""
    xp, unit = model.backend.xp, model.adjust(unit)
    penalised, free = unit.tau > 0, unit.times(0.0)
    problem = Problem(model.precise, free)
    point = problem.origin
    if bool((~penalised & (unit.lower < unit.upper)).any()):  # fit the unpenalised coefficients first
        solve = Solve(
            replace(options, method=Auto(), callback=None, verbose=False),
            Home(model.backend),
            None,
        )
        solve(model, free.holding(penalised, point.x), start=point)
        point = problem.point(solve.point.x, solve.point.smooth)
    return float((xp.abs(point.v) / xp.where(penalised, unit.tau, xp.inf)).max())


class _Row(NamedTuple):
    x: Array  # on the device that results go to, so that a long path does not fill the one that solves it
    intercept: float
    objective: float
    gap: float
    status: Status


class PathSolver:
    """Goes down the penalties with one working set, block and factor.

    Where it can, it solves several penalties in the block and proves them all with one pass over X. A
    penalty that this fails to prove twice gets a whole solve.
    """

    def __init__(self, model: LassoModel, unit: Penalty, options: Options, home: Home) -> None:
        self._home = home
        self._model, self._unit = model, model.adjust(unit)
        self._options, self._verbose = replace(options, verbose=False), options.verbose
        self._problem = Problem(model.precise, self._unit)
        self._rounds = Rounds(self._problem, for_path=True) if isinstance(options.method, Auto) else None
        self._point = self._problem.origin
        self._rows: list[_Row] = []

    def solve(
        self,
        taus: np.ndarray,
        set_ridge: Callable[[int], None] | None = None,
        x0: Any = None,
        advance: Callable[[int], None] | None = None,
    ) -> Path:
        """`set_ridge(k)` readies the model for taus[k]. `advance` hears how many penalties were just done."""
        model, backend, options = self._model, self._model.backend, self._options
        if x0 is not None:
            x = as_vector(x0, "x0", self._problem.n, backend, per="coefficient")
            self._point = self._problem.evaluate(self._unit.clip(x))
        order = np.argsort(-taus, kind="stable")
        entries = model.operator.workspace(8 * _BATCH_ENTRIES) // 8
        widest = max(1, min(_MAX_BATCH, entries // max(model.operator.shape)))
        batching = self._rounds is not None and set_ridge is None and options.callback is None and options.max_iter > 0
        batch, failures = min(widest, 8), 0
        while (done := len(self._rows)) < len(taus):
            if set_ridge is not None:
                set_ridge(order[done])
                self._point = replace(self._point, smooth=model.precise.evaluate(self._point.x))
            if batching and failures < 2 and not options.limits(model.operator).expired():
                proven = self._sweep(taus[order[done : done + batch]], len(taus) - done)
                batch = min(widest, 2 * batch if proven == batch else max(proven, batch // 2, 2))
                failures = 0 if proven else failures + 1
            else:
                self._solve_one(float(taus[order[done]]))
                failures = 1  # a sweep gets one try at the next penalty
            self._tell(taus[order], done, advance)
        xs, intercepts, objectives, gaps, statuses = zip(*(self._rows[k] for k in np.argsort(order)), strict=True)
        home = self._home
        with home.backend.activate():
            coefs = home.backend.xp.stack(xs)
            coefs += 0.0  # no −0
        return Path(
            taus=home.receive(np.array(taus)),
            coefs=home.receive(coefs),
            intercepts=home.receive(np.array(intercepts)),
            gaps=home.receive(np.array(gaps)),
            objectives=home.receive(np.array(objectives)),
            statuses=statuses,
            n_matvec=model.operator.tally.products,
            time=perf_counter() - options.started,
        )

    def _tell(self, taus: np.ndarray, done: int, advance: Callable[[int], None] | None) -> None:
        if advance is not None:
            advance(len(self._rows) - done)
        for k, (_, _, objective, gap, status) in enumerate(self._rows[done:] if self._verbose else [], done):
            print(
                f"{k + 1}/{len(taus)}  tau {taus[k]:<10.4g}  objective {objective:<16.10g}  gap {gap:.1e}  {status}",
                file=sys.stderr,
            )

    def _solve_one(self, tau: float) -> None:
        stopped = bool(self._rows) and self._rows[-1].status == Status.interrupted
        solve = Solve(
            replace(self._options, max_iter=0) if stopped else self._options,
            Home(self._model.backend),
            None,
        )
        result = solve(self._model, self._unit.times(tau), self._rounds.iterate if self._rounds else None, self._point)
        self._point = solve.point
        gap = result.objective if result.gap is None else result.gap  # F* ≥ 0
        x, status = to_backend(result.x, self._home.backend), Status.interrupted if stopped else result.status
        self._rows.append(_Row(x, result.intercept or 0.0, result.objective, gap, status))

    def _sweep(self, taus: np.ndarray, left: int) -> int:
        """Returns how many of the penalties, from the first, were solved and proven."""
        problem, options, start = self._problem, self._options, self._point
        smooth, xp, operator = problem.smooth, problem.xp, self._model.operator
        assert self._rounds is not None and isinstance(smooth, LeastSquares)
        run = Run(problem, problem, start, options.limits(operator), options.tol_for(operator), options.atol, False)
        operator.tally.expired, swept = run.expired, None
        with suppress(OutOfTime):
            swept = self._rounds.sweep(run, taus.tolist(), left)
        if swept is None:
            return 0
        part, inside = swept
        x = inside
        if part.index is not None:
            x = xp.zeros((len(taus), problem.n)) + start.x
            x[:, part.index] = inside
        local = int(xp.count_nonzero(start.x)) == int(xp.count_nonzero(part.take(start.x)))
        fitted = part.operator.matmat(inside.T) if local else smooth.operator.matmat(x.T)
        residual = smooth.y - fitted.T
        z = smooth.operator.rmatmat(residual.T).T
        levels = problem.backend.upload(taus)
        # A coefficient at 0 whose |zᵢ| is well below its penalty adds nothing to any gap.
        matter = (xp.abs(z).max(axis=0) >= 0.99 * float(taus.min()) * self._unit.tau) | (start.x != 0)
        columns = xp.flatnonzero(part.put(matter, xp.ones(part.size, dtype=np.bool_)))
        certifier, near = Certifier(problem, smooth.eps, columns), x[:, columns]
        tau = levels[:, None] * self._unit.tau[columns]
        gaps = certifier.gaps(tau, near, residual, residual, z[:, columns])[0]
        objectives = (residual * residual).sum(axis=1) / 2 + (tau * xp.abs(near)).sum(axis=1)
        if smooth.ridge is not None:
            objectives += (near * near) @ smooth.ridge[columns] / 2
        intercepts = self._model.intercept(x)
        figures = [xp.zeros(len(taus)) if intercepts is None else intercepts, objectives, gaps[:, 0]]
        proven, at_home = 0, to_backend(x, self._home.backend)
        for intercept, objective, gap in problem.backend.download(xp.stack(figures, axis=1)).tolist():
            if not gap <= max(options.atol, run.rule.tol * objective):
                break
            self._rows.append(_Row(at_home[proven], intercept, objective, gap, Status.optimal))
            proven += 1
        # Go on from the first that failed, whose gradient shows what the working set lacks.
        last = min(proven, len(taus) - 1)
        self._point = self._point_at(x[last], residual[last], z[last])
        return proven

    def _point_at(self, x: Array, residual: Array, z: Array) -> Point:
        assert isinstance(self._problem.smooth, LeastSquares)
        return self._problem.point(x, self._problem.smooth.evaluation(x, residual, z))
