"""Finding the face by Mehrotra's predictor-corrector method, on the sparse factor.

On a beam, an active-set method moves the contact region a few coordinates a round. A path through the
interior takes a few dozen factorisations, whatever the size.

With a penalty, x is the sum of a positive and a negative piece, each in a box with a linear cost. Piece
arrays have the shape (pieces, n), and those of the two sides of a box (2, pieces, n).
"""

from collections.abc import Iterator

import numpy as np

from ..._backend import Array
from ..._backend.band import SparseFactor
from ..._problem import Point, Quadratic, Run

_MAX_STEPS = 80
#: A point is offered once the duality gap is this share of the objective's terms, and again each time that
#: the gap has fallen by the second factor.
_FIRST_OFFER, _NEXT_OFFER = 1e-11, 1e-3


def interior_point(run: Run, factor: SparseFactor, point: Point) -> Iterator[Array]:
    """Yields feasible points, each rounded to the face that the multipliers show, as they get closer."""
    problem = run.problem
    xp, penalty, smooth = problem.xp, problem.penalty, problem.smooth
    assert isinstance(smooth, Quadratic)
    diagonal, movable, kinked = smooth.scale**2, penalty.lower < penalty.upper, penalty.tau > 0
    two = bool(kinked.any())

    def split(vector: Array) -> Array:
        if not two:
            return vector[None, :]
        return xp.stack([xp.where(kinked, xp.maximum(vector, 0), vector), xp.where(kinked, xp.minimum(vector, 0), 0)])

    cost = xp.stack([penalty.tau, -penalty.tau])
    lower, upper = split(penalty.lower), split(penalty.upper)
    live = lower < upper
    sides = [(sign, end) for sign, end in ((1.0, lower), (-1.0, upper)) if bool((xp.isfinite(end) & live).any())]
    if not sides:
        return
    sign = problem.backend.upload([sign for sign, _ in sides], point.x.dtype)[:, None, None]
    ends = xp.stack([end for _, end in sides])
    present = (xp.isfinite(ends) & live).astype(point.x.dtype)
    ends, absent, count = xp.where(present > 0, ends, 0), 1 - present, float(present.sum())

    # Start well inside: as far from the bounds as they are from 0, with multipliers like the forces.
    reach = max(float(xp.abs(ends * smooth.scale).max()), float(xp.abs(point.x * smooth.scale).max()))
    if reach == 0 and (solve := factor.factor(movable, 1e-12 * diagonal)) is not None:
        reach = 0.3 * float(xp.abs(solve(point.gradient) * smooth.scale).max())
    margin = xp.minimum((reach or problem.size) / smooth.scale, (upper - lower) / 2)
    z = xp.minimum(xp.maximum(split(penalty.origin()), lower + margin), upper - margin)
    slack = xp.where(present > 0, sign * (z - ends), 1)
    force = float(xp.abs(smooth.evaluate(_total(z)).gradient / smooth.scale * movable).mean()) or problem.size
    dual = present * (force * (reach or problem.size)) / slack
    signs, least, pinned, offered = sign * present, smooth.eps * diagonal, ~movable, np.inf

    for _ in range(_MAX_STEPS):
        x = _total(z)
        gradient = smooth.product(x) - smooth.b
        gap, size = problem.backend.floats(xp.vdot(slack, dual), abs(x @ gradient) + abs(x @ smooth.b))
        if not gap > 1e-20 * size or run.expired():
            break
        if gap < min(_FIRST_OFFER * size, _NEXT_OFFER * offered):
            offered = gap
            yield _rounded(run, z, ends, slack * diagonal < dual)
        ratio = dual / slack
        stiffness = _total(ratio) + least
        if two:
            gradient, give = gradient + cost, live / stiffness
            stiffness = 1 / (_total(give) + pinned)
            share = give * stiffness
        solve = factor.factor(movable, stiffness.ravel())
        if solve is None:
            break
        rhs, aim, safe_dual = -gradient.reshape(z.shape), 0.0, dual + absent
        for corrector in (False, True):
            if two:  # the pieces share one solve; what they exchange does not change x
                exchange = share[0] * give[1] * (rhs[0] - rhs[1])
                dz = share * solve(_total(share * rhs)) + xp.stack([exchange, -exchange])
            else:
                dz = solve(rhs[0])
            d_slack = signs * dz
            d_dual = aim - dual - ratio * d_slack
            worst = problem.backend.floats((d_slack / slack).min(), (d_dual / safe_dual).min())
            step = 1 / max(1.0, -min(worst))
            if not corrector:
                second = d_slack * d_dual
                predicted = max((1 - step) * gap + step * step * float(second.sum()), 0.0)
                aim = (present * ((predicted / gap) ** 3 * gap / count) - second) / slack
                rhs = rhs + _total(sign * aim)
        if not np.isfinite(sum(worst)):
            break
        step *= 1 - min(0.005, max(gap / size, 1e-6)) if size else 0.995
        z, slack, dual = z + step * dz, slack + step * d_slack, dual + step * d_dual
    yield _rounded(run, z, ends, slack * diagonal < dual)


def _total(stack: Array) -> Array:
    return stack[0] if len(stack) == 1 else stack[0] + stack[1]


def _rounded(run: Run, z: Array, ends: Array, touching: Array) -> Array:
    for side in range(len(ends)):
        z = run.problem.xp.where(touching[side], ends[side], z)
    return run.problem.penalty.clip(_total(z))
