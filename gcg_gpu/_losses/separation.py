"""Directions along which a likelihood rises for ever, so that no x is best.

Such a direction moves only coefficients with no penalty and no bound ahead. It raises no η where y is below its largest
value, lowers none where y is above 0, and moves at least one.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import null_space

from .._backend import Array
from .._problem import Penalty, ReducedHessian
from .._problem.newton import HessianSolver
from .families import Rows
from .linear_model import LinearModel

#: Shares of the largest move of an η. A direction whose wrong moves are below the first is refined, by holding the rows
#: that move less than the second still. Wrong moves below the third are rounding.
_NEARLY, _STILL, _ROUNDING = 1e-3, 1e-2, 1e-10
_REFINEMENTS, _CG_STEPS = 4, 500
#: A row is saturated within this of its y. The linear program takes so many entries, and must find this margin.
_SATURATED, _MOST_ENTRIES, _LEAST_MARGIN = 1e-6, 1 << 23, 1e-6
_TINY = 1e-300


def separating_ray(loss: LinearModel, penalty: Penalty, d: Array, expired: Callable[[], bool]) -> Array | None:
    """One near d, with largest entry 1. The intercept's part in it is left out."""
    xp, observed = loss.backend.xp, loss.observed
    if loss.ridge is not None:
        return None
    counts = xp.ones(observed.y.size, dtype=bool) if observed.weights is None else observed.weights > 0
    may_rise, may_fall = ~counts | (observed.y == observed.family.most), ~counts | (observed.y == 0)
    for _ in range(_REFINEMENTS):
        is_open = (penalty.tau == 0) & xp.where(d > 0, penalty.upper == math.inf, penalty.lower == -math.inf) & (d != 0)
        if not bool(is_open.any()):
            return None
        reduced = ReducedHessian(loss, xp.flatnonzero(is_open))
        d = reduced.take(d) / xp.abs(reduced.take(d)).max()
        moves = reduced.operator.matvec(d)
        terms = float((xp.abs(d) * reduced.take(loss.uncentred_norms)).sum()) / math.sqrt(observed.total_weight)
        highest, lowest = loss.backend.floats(
            xp.where(may_rise, -xp.inf, moves).max(), xp.where(may_fall, xp.inf, moves).min()
        )
        threshold = (highest + lowest) / 2 if observed.has_intercept and math.isfinite(highest + lowest) else 0.0
        moves = xp.abs(moves - threshold) * counts
        wrong, largest = max(highest - threshold, threshold - lowest, 0.0), float(moves.max())
        if not largest > terms * math.sqrt(loss.eps) or wrong > _NEARLY * largest:
            return None
        if wrong <= _ROUNDING * largest:
            return reduced.spread(d)

        model = loss.newton_model(reduced, (counts & (moves < _STILL * largest)).astype(d.dtype), with_scale=True)
        pull = model.product(d)
        floor = loss.eps * float(xp.abs(pull / model.scale).max())
        d = reduced.spread(d - HessianSolver(ReducedHessian(model), _CG_STEPS, expired).solve(pull, floor))
    return None


def saturated_rows(loss: LinearModel, rows: Rows) -> Array:
    """Those whose y is at an end of its range, and whose mean has all but reached it."""
    observed, xp = loss.observed, loss.backend.xp
    weights = 1.0 if observed.weights is None else observed.weights
    is_at_an_end = (observed.y == 0) | (observed.y == observed.family.most)
    return is_at_an_end & (xp.abs(rows.residuals) < _SATURATED * min(observed.mean, 1.0) * weights)


def ray_behind(
    loss: LinearModel, penalty: Penalty, x: Array, saturated: Array, expired: Callable[[], bool]
) -> Array | None:
    """One that moves only these rows. Newton steps no longer show it, since their curvature has gone."""
    from scipy.optimize import linprog  # which takes a fifth of a second to import

    backend, observed, download = loss.backend, loss.observed, loss.backend.download
    is_open = (penalty.tau == 0) & ((penalty.lower == -math.inf) | (penalty.upper == math.inf))
    reduced = ReducedHessian(loss, backend.xp.flatnonzero(is_open))
    if reduced.size == 0 or reduced.size * observed.y.size > _MOST_ENTRIES:
        return separating_ray(loss, penalty, x, expired) if reduced.size else None
    counts = np.ones(observed.y.size, dtype=bool) if observed.weights is None else download(observed.weights) > 0
    X, saturated, y = reduced.operator.dense()[counts], download(saturated)[counts], download(observed.y)[counts]
    X = np.c_[X - X[0], np.ones(len(X))] if observed.has_intercept else X
    X = X / (units := np.abs(X).max(axis=0) + _TINY)
    still = np.linalg.qr(X[~saturated], mode="r") if not saturated.all() else X[:1] * 0
    if (basis := null_space(still, rcond=_ROUNDING)).size == 0:
        return None

    # In that basis: the largest sum of margins, with none below 0 and no bound ahead.
    margins = np.where(y[saturated] > 0, 1.0, -1.0)[:, None] * (X[saturated] @ basis)
    has_lower, has_upper = (np.isfinite(download(reduced.take(bound))) for bound in (penalty.lower, penalty.upper))
    at_most_zero = np.vstack([-margins, -basis[: reduced.size][has_lower], basis[: reduced.size][has_upper]])
    found = linprog(-margins.sum(axis=0), at_most_zero, np.zeros(len(at_most_zero)), bounds=(-1, 1))
    if not (found.success and found.fun < -_LEAST_MARGIN):
        return None
    return separating_ray(
        loss, penalty, reduced.spread(backend.upload((basis @ found.x / units)[: reduced.size])), expired
    )
