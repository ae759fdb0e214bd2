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
from ..._problem import Point, Run

_MAX_STEPS = 80


def interior_point(run: Run, factor: SparseFactor, point: Point) -> Iterator[Array]:
    """Yields feasible points, each rounded to the face that the multipliers show, as they get closer."""
    problem = run.problem
    xp, penalty, smooth = problem.xp, problem.penalty, problem.smooth
    diagonal, movable = smooth.scale**2, penalty.lower < penalty.upper
    if bool((penalty.tau > 0).any()):
        kinked = penalty.tau > 0

        def split(vector: Array) -> Array:
            return xp.stack(
                [xp.where(kinked, xp.maximum(vector, 0), vector), xp.where(kinked, xp.minimum(vector, 0), 0)]
            )

        cost = xp.stack([penalty.tau, -penalty.tau])
    else:

        def split(vector: Array) -> Array:
            return vector[None, :]

        cost = split(penalty.tau)
    lower, upper = split(penalty.lower), split(penalty.upper)
    live = lower < upper
    sides = [(1.0, lower), (-1.0, upper)]
    sides = [(sign, end) for sign, end in sides if bool((xp.isfinite(end) & live).any())]
    if not sides:
        return
    sign = problem.backend.upload([sign for sign, _ in sides], point.x.dtype)[:, None, None]
    ends = xp.stack([end for _, end in sides])
    present = (xp.isfinite(ends) & live).astype(point.x.dtype)
    ends, count = xp.where(present > 0, ends, 0), float(present.sum())

    # Start well inside: at a distance like that of the unconstrained step, with multipliers like the forces.
    solve = factor.factor(movable, 1e-14 * diagonal)
    if solve is None:
        return
    reach = 0.3 * float(xp.abs(solve(point.gradient * movable) * smooth.scale).max()) / smooth.scale
    reach = xp.minimum(
        reach, 10 * max(float(xp.abs(point.x * smooth.scale).max()), problem.size) / smooth.scale
    )
    margin = xp.minimum(reach, (upper - lower) / 2)
    z = xp.minimum(xp.maximum(split(point.x), lower + margin), upper - margin)
    slack = xp.where(present > 0, sign * (z - ends), 1)
    force = float(xp.abs(problem.origin.gradient / smooth.scale * movable).mean()) or problem.size
    dual = present * force * smooth.scale * xp.minimum(reach / slack, 1e3)
    first_mu = offered = float((slack * dual).sum()) / count

    for _ in range(_MAX_STEPS):
        gradient = smooth.evaluate(z.sum(axis=0)).gradient + cost
        ratio = dual / slack
        stiffness = ratio.sum(axis=0) + smooth.eps * diagonal
        give = live / stiffness
        total = give.sum(axis=0) + ~movable
        solve = factor.factor(movable, 1 / total)
        if solve is None or run.expired():
            break
        aim, mu = 0 * slack, float((slack * dual).sum()) / count
        for corrector in (False, True):
            rhs = (sign * aim).sum(axis=0) - gradient
            share = give / total
            dz = share * solve((share * rhs).sum(axis=0))
            if len(z) == 2:
                exchange = share[0] * give[1] * (rhs[0] - rhs[1])
                dz = dz + xp.stack([exchange, -exchange])
            d_slack = sign * dz * present
            d_dual = aim - dual - ratio * d_slack
            worst = problem.backend.floats((d_slack / slack).min(), (d_dual / (dual + (1 - present))).min())
            step = (0.995 if corrector else 1.0) / max(1.0, -min(worst))
            if not corrector:
                predicted = float(((slack + step * d_slack) * (dual + step * d_dual)).sum()) / count
                aim = present * ((predicted / mu) ** 3 * mu - d_slack * d_dual) / slack
        if not np.isfinite(step * mu) or mu <= 1e-30 * first_mu:
            break
        z, slack, dual = z + step * dz, slack + step * d_slack, dual + step * d_dual
        if mu < min(1e-9 * first_mu, 1e-3 * offered):
            offered = mu
            yield _rounded(run, z, ends, slack * diagonal < dual)
    yield _rounded(run, z, ends, slack * diagonal < dual)


def _rounded(run: Run, z: Array, ends: Array, touching: Array) -> Array:
    for side in range(len(ends)):
        z = run.problem.xp.where(touching[side], ends[side], z)
    return run.problem.penalty.clip(z.sum(axis=0))
