"""`lasso_path`: many penalties, each started from the last."""

import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any

import numpy as np

from ._backend import CPU, Array, Backend
from ._checks import as_array, as_count, as_flag, as_number, as_penalty, as_vector, refuse_entries
from ._driver import Options, Solve, bring, home_of, on_chosen_device, warn_unless_done
from ._models import LassoModel
from ._operators import Operator, OutOfTime
from ._placement import as_operator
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
        return (
            f"Path({len(self.statuses)} taus from {float(self.taus[0]):.4g} to {float(self.taus[-1]):.4g}, "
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
    operator = as_operator(X, "X", y)

    def job(placed: Operator) -> Path:
        unit = as_penalty(penalty_weights, lower, upper, placed.shape[1], placed.backend, "penalty_weights")
        model = LassoModel(placed, y, sample_weight, fit_intercept, ridge)
        levels = grid if taus is not None else grid * (largest_tau(model, unit, options) or 1.0)
        return PathSolver(model, unit, options).solve(levels, home_of(operator, y), x0=x0)

    path = on_chosen_device(operator, options, job)
    for status in set(path.statuses):
        warn_unless_done(status, f" at {path.statuses.count(status)} of {len(path.statuses)} penalties")
    return path


def geometric_grid(count: Any, ratio: Any) -> np.ndarray:
    if not 0 < as_number(ratio, "tau_ratio") <= 1:
        raise ValueError(f"tau_ratio must lie in (0, 1], not {ratio!r}")
    return np.geomspace(1, ratio, as_count(count, "n_taus", 1))


def as_levels(values: Any, name: str) -> np.ndarray:
    array = as_array(values, name)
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
        solve = Solve(replace(options, method=Auto(), callback=None, verbose=False), model.backend, None)
        solve(model, free.holding(penalised, point.x), start=point)
        point = problem.point(solve.point.x, solve.point.smooth)
    return float((xp.abs(point.v) / xp.where(penalised, unit.tau, xp.inf)).max())


class PathSolver:
    """Goes down the penalties with one working set, block and factor.

    Where it can, it solves several penalties in the block and proves them all with one pass over X. A
    penalty that this fails to prove twice gets a whole solve.
    """

    def __init__(self, model: LassoModel, unit: Penalty, options: Options) -> None:
        self._model, self._unit = model, model.adjust(unit)
        self._options, self._verbose = replace(options, verbose=False), options.verbose
        self._problem = Problem(model.precise, self._unit)
        self._rounds = Rounds(self._problem, for_path=True) if isinstance(options.method, Auto) else None
        self._point = self._problem.origin
        self._rows: list[tuple[Array, float, float, Status]] = []  # x, objective, gap, status

    def solve(
        self,
        taus: np.ndarray,
        home: Backend,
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
        widest = max(1, min(_MAX_BATCH, _BATCH_ENTRIES // max(model.operator.shape)))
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
        xs, objectives, gaps, statuses = zip(*(self._rows[k] for k in np.argsort(order)), strict=True)
        coefs = backend.xp.stack(xs) + 0.0
        intercepts = model.intercept(coefs)
        return Path(
            taus=bring(CPU, home, np.array(taus)),
            coefs=bring(backend, home, coefs),
            intercepts=bring(backend, home, backend.xp.zeros(len(taus)) if intercepts is None else intercepts),
            gaps=bring(CPU, home, np.array(gaps)),
            objectives=bring(CPU, home, np.array(objectives)),
            statuses=statuses,
            n_matvec=model.operator.tally.products,
            time=perf_counter() - options.started,
        )

    def _tell(self, taus: np.ndarray, done: int, advance: Callable[[int], None] | None) -> None:
        if advance is not None:
            advance(len(self._rows) - done)
        for k, (_, objective, gap, status) in enumerate(self._rows[done:] if self._verbose else [], done):
            print(
                f"{k + 1}/{len(taus)}  tau {taus[k]:<10.4g}  objective {objective:<16.10g}  gap {gap:.1e}  {status}",
                file=sys.stderr,
            )

    def _solve_one(self, tau: float) -> None:
        stopped = bool(self._rows) and self._rows[-1][3] == Status.interrupted
        solve = Solve(replace(self._options, max_iter=0) if stopped else self._options, self._model.backend, None)
        result = solve(self._model, self._unit.times(tau), self._rounds.iterate if self._rounds else None, self._point)
        self._point = solve.point
        gap = result.objective if result.gap is None else result.gap  # F* ≥ 0
        self._rows.append((result.x, result.objective, gap, Status.interrupted if stopped else result.status))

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
        proven = 0
        for objective, gap in problem.backend.download(xp.stack([objectives, gaps[:, 0]], axis=1)).tolist():
            if not gap <= max(options.atol, run.rule.tol * objective):
                break
            self._rows.append((x[proven], objective, gap, Status.optimal))
            proven += 1
        # Go on from the first that failed, whose gradient shows what the working set lacks.
        last = min(proven, len(taus) - 1)
        self._point = self._point_at(x[last], residual[last], z[last])
        return proven

    def _point_at(self, x: Array, residual: Array, z: Array) -> Point:
        assert isinstance(self._problem.smooth, LeastSquares)
        return self._problem.point(x, self._problem.smooth.evaluation(x, residual, z))
