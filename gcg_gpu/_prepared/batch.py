"""Many right-hand sides, in pieces. Those that the method cannot take or prove together get a solve of their own."""

import math
import sys
from collections.abc import Callable
from contextlib import closing, nullcontext
from dataclasses import replace
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from .._backend import CPU, Array, to_backend
from .._backend.threads import blas_threads, in_threads, serial_products
from .._inputs import Home, RightHandSides
from .._operators import Operator, OutOfTime
from .._problem import StackedProblem
from .._result import Batch, Progress, Status
from ..methods._base import Outcome, StackSolver
from .on_device import OnDevice
from .options import Options
from .solve import Solve

#: On the host, each array of a piece should stay in the cache; but BLAS needs some columns, if they fit these bytes.
_CACHED_BYTES, _COLUMNS_FOR_BLAS, _HOST_BYTES = 1 << 19, 64, 1 << 23
#: On a GPU, each takes this much at most. A piece has about this many alive at once.
_DEVICE_BYTES, _ARRAYS = 1 << 25, 16
#: A few pieces are made a multiple of this, so that threads end together.
_EVEN_SHARES = 4
_STATUSES = np.array(list(Status), dtype=object)
_CODES = {status: code for code, status in enumerate(Status)}
_NOT_REACHED = -1


def pieces(operator: Operator, first: int, count: int) -> list[slice]:
    """Of the columns from `first` on. They do not depend on the threads, so neither do the answers."""
    column_bytes, left = 8 * max(operator.shape), count - first
    if operator.backend is CPU:
        widest = max(_CACHED_BYTES // column_bytes, min(_COLUMNS_FOR_BLAS, _HOST_BYTES // column_bytes))
    else:
        widest = operator.backend.workspace(2 * _DEVICE_BYTES, np.inf, 0) // 2 // column_bytes
    number = -(-left // max(widest, 1))
    if operator.backend is CPU and 1 < number < left - _EVEN_SHARES:
        number += -number % _EVEN_SHARES
    return [slice(first + left * k // number, first + left * (k + 1) // number) for k in range(number)]


def threads_for(operator: Operator, count: int) -> int:
    """For so many pieces. A user's operator may not be safe in threads, and a cluster has its own."""
    return min(blas_threads(), count) if operator.backend is CPU and operator.movable else 1


class _Left(NamedTuple):
    """What remains to be done for a piece."""

    columns: slice
    ys: Array
    #: For each column, as `Piece` has them; None if none was tried.
    outcomes: Array | None = None
    xs: Array | None = None


class BatchSolve:
    """It can be called again on another device, and goes on from its last whole piece.

    `advance` hears how many columns are done. The penalty is at this `multiple` of τ.
    """

    def __init__(
        self,
        sides: RightHandSides,
        options: Options,
        home: Home,
        advance: Callable[[int], None] | None,
        multiple: float,
    ) -> None:
        self._sides, self._options, self._home, self._advance = sides, options, home, advance
        self._multiple = multiple
        self._coefs: Any = None
        self._intercepts, self._objectives, self._gaps = np.full((3, sides.count), [[0], [math.nan], [math.inf]])
        self._codes = np.full(sides.count, _NOT_REACHED, dtype=np.int8)
        #: Outer iterations of each column.
        self.n_iters = np.zeros(sides.count, dtype=np.int32)
        self._done, self._is_stopped, self._next_line = 0, False, 0.0
        self._sums = np.zeros(2)

    def __call__(self, on_device: OnDevice) -> Batch:
        self._on_device, operator = on_device, on_device.model.operator
        self._last_answer: Array | None = None
        parts = pieces(operator, self._done, self._sides.count)
        if len(parts) > 1:
            self._sides.scan(self._expired)
        self._penalty = on_device.penalty.times(self._multiple)
        problem = on_device.stacked(self._penalty, self._options.tolerance(operator))
        self._allocate(problem)
        try:
            with serial_products if threads_for(operator, len(parts)) > 1 else nullcontext():
                solver = None if problem is None or self._expired() else self._stack_solver(problem)
            if solver is not None and self._scout(solver):
                self._solve_in_step(solver, pieces(operator, self._done, self._sides.count))
            for columns in pieces(operator, self._done, self._sides.count):
                if self._expired():
                    break
                self._solve_singly(_Left(columns, self._sides.piece(columns, operator.backend)))
        except OutOfTime:
            pass
        finally:
            del self._on_device, self._penalty, self._last_answer
        return self._batch(operator)

    def _expired(self) -> bool:
        options = self._options
        return self._is_stopped or options.cancelled() or perf_counter() - options.started >= options.max_time

    def _lateness(self) -> Status:
        return Status.interrupted if self._is_stopped or self._options.cancelled() else Status.max_time

    def _allocate(self, problem: StackedProblem | None) -> None:
        """At home, so that a long batch does not fill the device that solves it."""
        if self._coefs is not None:
            return
        penalty, home, operator = self._on_device.penalty, self._home.backend, self._on_device.model.operator
        in_float32 = operator.data_dtype == np.float32 and (problem is None or problem.rounds_to_float32)
        origin = to_backend(penalty.origin(), home)
        with home.activate():
            self._coefs = home.xp.zeros((self._sides.count, len(origin)), np.float32 if in_float32 else np.float64)
            if penalty.bounded and bool(origin.any()):
                self._coefs[:] = origin

    def _stack_solver(self, problem: StackedProblem) -> StackSolver | None:
        many, count = self._on_device.many_sides(self._options.method), self._sides.count
        return many.in_step(self._on_device.model.loss, problem, count, self._options.max_iter) if count else None

    def _scout(self, solver: StackSolver) -> bool:
        """Whether the faces look small enough for it."""
        if solver.most_free is None:
            return True
        first, penalty = slice(self._done, self._done + 1), self._penalty
        self._solve_singly(_Left(first, self._sides.piece(first, CPU)))
        if (x := self._last_answer) is None:
            return True
        is_free = (x > penalty.lower) & (x < penalty.upper) & ((x != 0) | (penalty.tau == 0))
        return int(np.count_nonzero(is_free)) <= solver.most_free

    def _solve_in_step(self, solver: StackSolver, parts: list[slice]) -> None:
        """Until a piece's faces prove mostly too large for that."""
        is_abandoned, threads = False, threads_for(self._on_device.model.operator, len(parts))

        def solve(columns: slice) -> _Left | None:
            with np.errstate(all="ignore"):
                return None if expired() else self._solve_piece(solver, columns, expired)

        def expired() -> bool:
            return is_abandoned or self._expired()

        with serial_products if threads > 1 else nullcontext(), closing(in_threads(solve, parts, threads)) as results:
            try:
                for left in results:
                    if left is None:
                        return
                    self._solve_singly(left)
                    if 2 * np.count_nonzero(left.outcomes == Outcome.TOO_LARGE) > len(left.ys):
                        return
            finally:
                is_abandoned = True

    def _solve_piece(self, solver: StackSolver, columns: slice, expired: Callable[[], bool]) -> _Left:
        model = self._on_device.model
        ys = self._sides.piece(columns, model.backend)
        sides, means = model.sides(ys)
        piece = solver.solve(sides, expired)
        if means is not None:
            self._intercepts[columns] = model.backend.download(model.intercepts_for(means, piece.xs))
        self._store(columns, piece.xs + 0.0)  # no −0
        self._objectives[columns], self._gaps[columns], self.n_iters[columns] = (
            piece.objectives,
            piece.gaps,
            piece.n_iters,
        )
        self._codes[columns] = np.where(piece.outcomes == Outcome.OPTIMAL, _CODES[Status.optimal], _NOT_REACHED)
        return _Left(columns, ys, piece.outcomes, piece.xs)

    def _store(self, columns: slice | int, xs: Array) -> None:
        xs = to_backend(xs, self._home.backend)
        with self._home.backend.activate():
            self._coefs[columns] = xs

    def _solve_singly(self, left: _Left) -> None:
        first, outcomes = left.columns.start, left.outcomes
        places = np.arange(len(left.ys)) if outcomes is None else np.flatnonzero(outcomes >= Outcome.UNPROVEN)
        for place in places.tolist():
            if self._expired():
                break
            # A point of a QP that failed may have run far along a ray.
            goes_on = (
                outcomes is not None
                and outcomes[place] == Outcome.UNPROVEN
                and not self._on_device.model.loss.may_diverge
            )
            self._solve_one(first + place, left.ys[place], left.xs[place] if goes_on else self._last_answer)  # type: ignore[index]
            if outcomes is None:
                self._report(first + place + 1)
        if outcomes is not None:
            self._report(left.columns.stop)

    def _solve_one(self, column: int, y: Array, x0: Array | None) -> None:
        on_device, model = self._on_device, self._on_device.model
        options = replace(self._options, verbose=False, callback=None)
        try:
            model.observe(y)
            result = on_device.solve_after_another(
                Solve(options, Home(model.backend), x0), self._penalty, options.method
            )
        except ValueError as error:
            raise ValueError(f"column {column} of {self._sides.name}: {error}") from error
        if result.x.itemsize > self._coefs.itemsize:  # too large for float32
            with self._home.backend.activate():
                self._coefs = self._coefs.astype(np.float64)
        self._store(column, result.x)
        self._last_answer = result.x if result.converged else None
        no_proof = result.objective if model.loss.is_nonnegative else math.inf
        self._gaps[column] = no_proof if result.gap is None else result.gap
        self._intercepts[column], self._objectives[column] = result.intercept or 0.0, result.objective
        self._codes[column] = _CODES[result.status]
        self.n_iters[column] += result.n_iter

    def _report(self, done: int) -> None:
        options, new, self._done = self._options, slice(self._done, done), done
        seconds = perf_counter() - options.started
        if self._advance is not None:
            self._advance(done)
        if options.verbose and (seconds >= self._next_line or done == self._sides.count):
            self._next_line, optimal = seconds + 1, np.count_nonzero(self._codes[:done] == _CODES[Status.optimal])
            print(f"{done}/{self._sides.count} columns  {optimal} optimal  {seconds:.2f} s", file=sys.stderr)
        if options.callback is not None and not self._is_stopped:  # other threads' pieces may still come in
            self._sums += self._objectives[new].sum(), self._gaps[new].sum()
            (objective, gap), products = self._sums.tolist(), self._on_device.model.operator.tally.products
            self._is_stopped = bool(options.callback(Progress(done, objective, math.nan, gap, products, seconds)))

    def _batch(self, operator: Operator) -> Batch:
        home, codes = self._home, np.where(self._codes == _NOT_REACHED, _CODES[self._lateness()], self._codes)
        return Batch(
            coefs=home.receive(self._coefs),
            intercepts=home.receive(self._intercepts),
            objectives=home.receive(self._objectives),
            gaps=home.receive(self._gaps),
            statuses=tuple(_STATUSES[codes]),
            n_matvec=operator.tally.products,
            time=perf_counter() - self._options.started,
            device=operator.backend.name,
        )
