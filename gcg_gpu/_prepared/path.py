"""Many penalties, each started from the last, with one working set, block and factor."""

import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from time import perf_counter
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._backend import Array, to_backend
from .._inputs import Home
from .._inputs.checks import as_vector
from .._operators import OutOfTime
from .._problem import Penalty, Problem, Run, Stages, Swept
from .._result import Path, Status
from ..methods._base import Solver
from .lasso_model import LassoModel
from .options import Options
from .solve import Solve

#: Penalties in a sweep: at first, and at most. Their vectors together take this many bytes at most.
_FIRST_SWEEP, _WIDEST_SWEEP, _SWEEP_BYTES = 8, 25, 1 << 24
#: A penalty that this many sweeps fail to prove gets a whole solve.
_SWEEP_TRIES = 2


class Levels(NamedTuple):
    """The multiples of τ, in any order, and a ridge for each if that is to change with them."""

    multiples: Array
    ridges: Array | None = None


class _Row(NamedTuple):
    intercept: float
    objective: float
    gap: float
    status: Status
    n_iter: int = 1


class PathSolver:
    """Where the method can, a sweep solves several penalties on the working set, and one pass over X proves them."""

    def __init__(self, model: LassoModel, penalty: Penalty, solver: Solver, options: Options, home: Home) -> None:
        self._model, self._penalty, self._solver, self._home = model, penalty, solver, home
        self._options, self._verbose = replace(options, verbose=False), options.verbose
        self._problem = Problem(model.loss, penalty)
        self._point = self._problem.origin
        #: False where the point's gradient is not from fresh products.
        self._is_fresh = True
        self._rows: list[_Row] = []
        model.expect_path()

    def solve(self, levels: Levels, x0: ArrayLike | None, advance: Callable[[list[int]], None] | None) -> Path:
        model, options = self._model, self._options
        if x0 is not None:
            x = as_vector(x0, "x0", self._problem.n, model.backend, per="coefficient")
            self._point = self._problem.evaluate(self._penalty.clip(x))
        order = np.argsort(-levels.multiples, kind="stable")
        self._order, multiples = order, levels.multiples[order]
        with self._home.backend.activate():  # there, so that a long path does not fill the device that solves it
            self._coefs = self._home.backend.xp.zeros((len(order), self._problem.n))
        if levels.ridges is None:
            model.refuse_underflow(self._penalty.times(float(multiples[-1])))
        ridges = None if levels.ridges is None else levels.ridges[order]
        ridges_fall = ridges is None or (ridges[-1] > 0 and bool((np.diff(ridges) <= 0).all()))
        may_sweep = ridges_fall and options.callback is None and options.max_iter > 0
        vectors = model.operator.workspace(_SWEEP_BYTES) // (8 * max(model.operator.shape))
        widest = max(1, min(_WIDEST_SWEEP, vectors))
        width, failures = min(widest, _FIRST_SWEEP), 0

        while (done := len(self._rows)) < len(multiples):
            if ridges is not None:
                self._set_ridge(float(ridges[done]))
            if may_sweep and failures < _SWEEP_TRIES and not options.limits(model.operator).expired():
                ahead = slice(done, done + width)
                stages = Stages(
                    multiples[ahead].tolist(), None if ridges is None else (ridges[ahead] / ridges[done]).tolist()
                )
                proven = self._sweep(stages, len(multiples) - done)
                width = min(widest, 2 * width if proven == width else max(proven, width // 2, 2))
                failures = 0 if proven else failures + 1
            else:
                self._solve_one(float(multiples[done]))
                failures = _SWEEP_TRIES - 1  # a sweep gets one try at the next penalty
            self._tell(multiples, done, advance)
        return self._path(levels.multiples, [self._rows[k] for k in np.argsort(order)])

    def _set_ridge(self, ridge: float) -> None:
        point, before = self._point, self._model.loss
        self._model.set_ridge(ridge)
        if (loss := self._model.loss) is not before:
            self._problem, self._is_fresh = Problem(loss, self._penalty), False
            self._point = self._problem.point(point.x, loss.adopt(point.x, point.evaluation, before))

    def _solve_one(self, multiple: float) -> None:
        stopped = bool(self._rows) and self._rows[-1].status == Status.interrupted
        solve = Solve(replace(self._options, max_iter=0) if stopped else self._options, Home(self._home.backend))
        start = self._point if self._is_fresh else self._problem.evaluate(self._point.x)
        result = solve(self._model, self._penalty.times(multiple), self._solver, start=start)
        self._point, self._is_fresh = solve.point, True
        with self._home.backend.activate():
            self._coefs[int(self._order[len(self._rows)])] = result.x
        gap = result.objective if result.gap is None else result.gap  # F* ≥ 0
        status = Status.interrupted if stopped else result.status
        self._rows.append(_Row(result.intercept or 0.0, result.objective, gap, status, result.n_iter))

    def _sweep(self, stages: Stages, penalties_left: int) -> int:
        """Returns how many of the penalties, from the first, were solved and proven."""
        problem, operator, start, xp = self._problem, self._model.operator, self._point, self._problem.xp
        tolerance, swept = self._options.tolerance(operator), None
        with suppress(OutOfTime):
            run = Run(problem, start, self._options.limits(operator), tolerance)
            swept = self._solver.sweep(run, stages, penalties_left)
        if swept is None:
            return 0
        proofs = problem.loss.prove_many(self._penalty, stages, swept, tolerance)
        intercepts = self._model.intercepts(swept)
        figures = [xp.zeros(len(swept.xs)) if intercepts is None else intercepts, proofs.objectives, proofs.gaps]
        proven = []
        for intercept, objective, gap in problem.backend.download(xp.stack(figures, axis=1)).tolist():
            if not gap <= tolerance.allowed_gap(objective):
                break
            proven.append(_Row(intercept, objective, gap, Status.optimal))
        self._keep(swept, proven)

        # Go on from near the first that failed, whose gradient shows what the working set lacks.
        row, evaluation = proofs.evaluated_from(min(len(proven), len(swept.xs) - 1))
        self._point, self._is_fresh = problem.point(swept.whole(row), evaluation), False
        return len(proven)

    def _keep(self, swept: Swept, proven: list[_Row]) -> None:
        """The first of its points."""
        home, (reduced, xs, start, _) = self._home.backend, swept
        places = self._order[len(self._rows) : len(self._rows) + len(proven)]
        self._rows += proven
        columns, xs = (to_backend(part, home) for part in (reduced.indices, xs[: len(proven)] + 0.0))  # no −0
        elsewhere = to_backend(start + 0.0, home) if self._penalty.bounded else None  # held at other bounds than 0
        with home.activate():
            places = home.upload(places)
            if elsewhere is not None:
                self._coefs[places] = elsewhere
            self._coefs[places[:, None], columns] = xs

    def _tell(self, multiples: Array, done_before: int, advance: Callable[[list[int]], None] | None) -> None:
        if advance is not None:
            advance([row.n_iter for row in self._rows[done_before:]])
        if self._verbose:
            for k, row in enumerate(self._rows[done_before:], done_before):
                figures = f"tau {multiples[k]:<10.4g}  objective {row.objective:<16.10g}  gap {row.gap:.1e}"
                print(f"{k + 1}/{len(multiples)}  {figures}  {row.status}", file=sys.stderr)

    def _path(self, taus: Array, rows: list[_Row]) -> Path:
        intercepts, objectives, gaps, statuses, _ = zip(*rows, strict=True)
        home = self._home
        return Path(
            taus=home.receive(np.array(taus)),
            coefs=home.receive(self._coefs),
            intercepts=home.receive(np.array(intercepts)),
            gaps=home.receive(np.array(gaps)),
            objectives=home.receive(np.array(objectives)),
            statuses=statuses,
            n_matvec=self._model.operator.tally.products,
            time=perf_counter() - self._options.started,
        )
