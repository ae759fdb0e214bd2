"""Proven bounds on F(x) − F* for the logistic and the Poisson loss.

Any means u in the family's range give a dual point θ = w(y − u), if Σθ = 0 where there is an intercept. With z = Xᵀθ,

    F(x) − F* ≤ Σₖ wₖ·KL(uₖ, μₖ) + Σᵢ sup over v of [zᵢ(v − xᵢ) − hᵢ(v) + hᵢ(xᵢ)],

where the second sum is that of `duality_gap`. KL is at most (u − μ)² over the row's curvature. It is also convex in u,
and at u = y no more than the row's loss. So no logarithm is taken, and nothing cancels.
"""

import math
from typing import Any, NamedTuple

from .._backend import Array, total
from .._problem import Evaluation, Penalty, Proofs, ReducedHessian, Stages, Swept
from .._problem.stack import arithmetic_for
from .duality_gap import ROUNDING, excess, supremum
from .families import Rows
from .linear_model import LinearModel, rows_of

_TINY = 1e-300
#: A coefficient at 0 adds nothing to a gap while |zᵢ| is below this share of its penalty.
_FAR_FROM_ENTERING = 0.99


class Dual(NamedTuple):
    theta: Array
    z: Array
    #: For each row, a bound on w·KL of this θ; None for the residuals themselves, where it is 0.
    divergences: Array | None = None


def gaps(
    on: ReducedHessian, penalty: Penalty, tau: Array, x: Array, evaluation: Evaluation, dual: Dual
) -> tuple[Any, Any]:
    """The gap and the factor on θ behind it: numbers for vectors, or columns for stacks, one a row.

    It is the better of θ shrunk until |zᵢ| ≤ τᵢ, and θ shrunk only where no ridge or bound makes it feasible. All is
    `on` some coordinates, and the others must add nothing.
    """
    loss: Any = on.loss
    xp, apply, rows = arithmetic_for(on.backend, x), on.backend.apply_to_rows, rows_of(evaluation)
    terms, z_rounding = (tau, *penalty.terms[1:]), ROUNDING * loss.eps * evaluation.residual_norm
    forgiven, allowance, *ratios = apply(excess, x, dual.z, z_rounding, loss.eps, on.take(loss.uncentred_norms), *terms)

    is_balanced = (
        not loss.observed.has_intercept or abs(rows.total_residual) <= z_rounding * loss.observed.total_weight**0.5
    )

    def gap(factor: Any) -> Any:
        apart = apply(_divergence, dual.theta, factor, rows.residuals, rows.curvatures, rows.losses, dual.divergences)
        separable = apply(supremum, factor, x, dual.z, forgiven, on.ridge, *terms)
        bound = (
            (apart + xp.maximum(separable, 0.0)) * (1 + 4 * ROUNDING * loss.eps) + allowance + evaluation.value_error
        )
        return xp.where((bound < math.inf) & is_balanced, bound, math.inf)

    shrunk = gap(factor := 1 / xp.maximum(ratios[0], 1.0))
    if on.ridge is None and not penalty.bounded:
        return shrunk, factor
    kept = gap(needed := 1 / xp.maximum(ratios[1], 1.0) if on.ridge is None else 1.0)
    return xp.where(kept < shrunk, kept, shrunk), xp.where(kept < shrunk, needed, factor)


def prove_stages(loss: LinearModel, penalty: Penalty, stages: Stages, swept: Swept) -> Proofs:
    """With one pass over X. The sweep has left each point's rows, from a fresh product."""
    backend, xp, (reduced, xs, start, states) = loss.backend, loss.backend.xp, swept
    rows, multiples = Rows.stacked(backend, states), backend.upload(stages.multiples[: len(xs)])[:, None]
    z = loss.operator.rmatmat(rows.residuals.T).T
    matters = (xp.abs(z).max(axis=0) >= _FAR_FROM_ENTERING * min(stages.multiples) * penalty.tau) | (start != 0)
    kept = ReducedHessian(loss, xp.flatnonzero(reduced.put(matters, xp.ones(reduced.size, dtype=bool))))
    z_kept, on_kept = xp.ascontiguousarray(z[:, kept.indices]), penalty.subset(kept.index)
    x, tau = xp.zeros_like(z_kept) + kept.take(start), multiples * on_kept.tau
    x[:, xp.searchsorted(kept.indices, reduced.indices)] = xs
    evaluation = loss.evaluation(x, rows, z_kept, kept)

    def evaluated_from(row: int) -> tuple[int, Evaluation]:
        return row, loss.evaluation(swept.whole(row), states[row], xp.ascontiguousarray(z[row]))

    objectives = evaluation.value + total(tau * xp.abs(x))
    found = gaps(kept, on_kept, tau, x, evaluation, Dual(rows.residuals, z_kept))[0]
    return Proofs(objectives[:, 0], found[:, 0], evaluated_from)


# Expressions for `Backend.apply_to_rows`


def divergences(xp: Any, theta: Array, factor: float, residuals: Array, curvatures: Array) -> Array:
    apart = residuals - factor * theta
    return apart * (apart / xp.maximum(curvatures, _TINY))


def _divergence(xp: Any, theta: Array, factor: float, residuals: Array, curvatures: Array, *rest: Any) -> Any:
    losses, unshrunk = rest
    by_convexity = (1 - factor) * losses if unshrunk is None else (1 - factor) * losses + factor * unshrunk
    return total(xp.minimum(divergences(xp, theta, factor, residuals, curvatures), by_convexity))
