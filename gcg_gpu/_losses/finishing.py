"""Finishing least squares from X's columns, where its Gram matrix has left a point that cannot be proven."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from .._backend import CPU, Array
from .._problem import Penalty, Point, ReducedHessian, Refinement
from .._problem.newton import MAX_BLOCK
from .column_solver import solve_on_columns
from .squared_error import SquaredError, residual_of

#: The k columns that are factored have at most this many entries, which take 256 MiB, and this much work, m·k².
_MAX_ENTRIES, _MAX_WORK = 1 << 25, 1 << 33
#: Held coordinates that are taken beside the free ones, at least.
_HELD = 200
_MAX_ROUNDS = 30
#: Rounds on one set: the second starts from a fresh residual, which mends the rounding of the first.
_REPEATS = 2


def most_columns(loss: SquaredError) -> int:
    """The size of the largest face that can be factored."""
    m = loss.operator.shape[0]
    return min(MAX_BLOCK, _MAX_ENTRIES // m, math.isqrt(_MAX_WORK // m))


def refinements(
    loss: SquaredError, penalty: Penalty, point: Point, expired: Callable[[], bool]
) -> Iterator[Refinement]:
    """Solve on the free coordinates and the held ones that press hardest, and choose again from the dual point."""
    backend, xp = loss.backend, loss.backend.xp
    x, gradient, residual, repeats = point.x, point.gradient, residual_of(point.evaluation), 0
    covered = xp.zeros(loss.n, dtype=bool)
    for _ in range(_MAX_ROUNDS):
        held = penalty.subgradient(x, gradient, loss.scale)[1]
        score = xp.where(held, penalty.pressure(x, gradient) / loss.scale, xp.inf)
        free, movable = int(xp.count_nonzero(~held)), int(xp.count_nonzero(score > -xp.inf))
        rounding = loss.eps * float(residual @ residual) ** 0.5
        repeats = 0 if bool(((score > rounding) & ~covered).any()) else repeats + 1
        size = min(free + max(_HELD, free // 2), movable, most_columns(loss))
        if size < max(free, 1) or repeats >= _REPEATS or expired():
            return

        reduced = ReducedHessian(loss, xp.sort(backend.largest(score, size)))
        covered = reduced.spread(xp.ones(size, dtype=bool))
        inside, theta = _solve(loss, reduced, penalty.subset(reduced.index), reduced.take(x), residual, expired)
        x = reduced.put(x, inside)
        yield Refinement(x, theta)
        residual, gradient = loss.y - loss.operator.matvec(x), -loss.operator.rmatvec(theta)
        if loss.ridge is not None:
            gradient = gradient + loss.ridge * x


def _solve(
    loss: SquaredError,
    reduced: ReducedHessian,
    penalty: Penalty,
    x: Array,
    residual: Array,
    expired: Callable[[], bool],
) -> tuple[Array, Array]:
    """On the host. Columns are scaled by powers of two, so that breakpoints come back exactly."""
    download, m = loss.backend.download, len(residual)
    norms = download(reduced.take(loss.uncentred_norms))
    unit = 2.0 ** np.ceil(np.log2(np.where(norms > 0, norms, 1.0)))
    columns, target, start = reduced.operator.dense(), download(residual), download(x)
    if reduced.ridge is not None:  # a row for each coefficient
        roots = np.sqrt(download(reduced.ridge))
        columns, target = np.asfortranarray(np.vstack([columns, np.diag(roots)])), np.append(target, -roots * start)
    columns /= unit
    tau, lower, upper = map(download, (penalty.tau, penalty.lower, penalty.upper))
    scaled = Penalty(CPU, tau / unit, lower * unit, upper * unit, penalty.bounded)
    is_reached = columns[:m].any(axis=1)
    found = solve_on_columns(columns, target, start * unit, scaled, floor=loss.eps * loss.y_norm / 2, expired=expired)
    # Rounding that leaks into a row of weight 0 would count in ‖θ‖, and so in what a proof forgives.
    theta = np.where(is_reached, found.theta[:m], target[:m])
    return loss.backend.upload(np.clip(found.x / unit, lower, upper)), loss.backend.upload(theta)
