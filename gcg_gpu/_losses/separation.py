"""Directions along which a likelihood rises for ever, so that no x is best.

Such a direction moves only coefficients with no penalty and no bound ahead. It raises no η where y is below its largest
value, lowers none where y is above 0, and moves at least one.
"""

import math
from collections.abc import Callable

from .._backend import Array
from .._problem import Penalty, ReducedHessian
from .._problem.newton import HessianSolver
from .linear_model import LinearModel

#: Shares of the largest move of an η. A direction whose wrong moves are below the first is refined, by holding the rows
#: that move less than the second still. Wrong moves below the third are rounding.
_NEARLY, _STILL, _ROUNDING = 1e-3, 1e-2, 1e-10
_REFINEMENTS, _CG_STEPS = 4, 500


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
