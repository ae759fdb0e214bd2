"""Finding the face by Mehrotra's predictor-corrector method, on the sparse factor.

On a beam, an active-set method moves the contact region a few coordinates a round. A path through the
interior takes a dozen or two factorisations, whatever the size.

With a penalty, x is the sum of a positive and a negative piece, each in a box with a linear cost. Piece
arrays have the shape (pieces, n), and those of the two sides of a box (2, pieces, n).
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

from ..._backend import Array, BandFactor
from ..._problem import Point, Quadratic, Run

_MAX_STEPS = 80
#: x and the multipliers take steps of their own lengths, which is faster. Equal ones, after this many, are surer.
_SEPARATE_STEPS = 25
#: Shares of the objective's terms. Below the first, a duality gap allows a guess at the face. Below the second
#: the point is close, and is offered again each time that the gap has fallen by the third.
_GUESS, _CLOSE, _NEXT_OFFER = 1e-2, 1e-11, 1e-3


class Offer(NamedTuple):
    x: Array  # feasible, and rounded to the face that the path seems to lead to
    close: bool  # whether x is worth more work if that face is not quite right


def interior_point(run: Run, factor: BandFactor, point: Point) -> Iterator[Offer]:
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

    # Slacks start as large as the bounds are, with multipliers like the forces. Moving x inside to match would
    # put kinks in it, so the slacks start too long by `excess`, which the steps take away.
    reach = max(float(xp.abs(ends * smooth.scale).max()), float(xp.abs(point.x * smooth.scale).max()))
    if reach == 0 and (solve := factor.factor(movable, 1e-12 * diagonal)) is not None:
        reach = 0.3 * float(xp.abs(solve(point.gradient) * smooth.scale).max())
    reach, z = reach or problem.size, split(problem.origin.x)
    distance = sign * (z - ends)
    slack = xp.where(present > 0, xp.maximum(distance, xp.minimum(reach / smooth.scale, (upper - lower) / 2)), 1)
    force = float(xp.abs(problem.origin.gradient / smooth.scale * movable).mean()) or problem.size
    dual, excess = present * (force * reach) / slack, present * (slack - distance)
    signs, least, pinned, offered = sign * present, smooth.eps * diagonal, ~movable, math.inf
    touching, tried = present > 0, False

    for steps in range(_MAX_STEPS):
        x = _total(z)
        gradient = smooth.product(x) - smooth.b
        gap, size = problem.backend.floats(xp.vdot(slack, dual), abs(x @ gradient) + abs(x @ smooth.b))
        if not gap > 1e-20 * size or run.expired():
            break
        if gap < min(_CLOSE * size, _NEXT_OFFER * offered):
            offered = gap
            yield Offer(_rounded(run, z, ends, slack * diagonal < dual), True)
        ratio = dual / slack
        stiffness = _total(ratio) + least
        if two:
            gradient, give = gradient + cost, live / stiffness
            stiffness = 1 / (_total(give) + pinned)
            share = give * stiffness
        solve = factor.factor(movable, stiffness.ravel())
        if solve is None:
            break
        rhs, pull, safe_dual = _total(sign * ratio * excess) - gradient, dual, dual + absent
        for corrector in (False, True):
            if two:  # the pieces share one solve; what they exchange does not change x
                exchange = share[0] * give[1] * (rhs[0] - rhs[1])
                dz = share * solve(_total(share * rhs)) + xp.stack([exchange, -exchange])
            else:
                dz = solve(rhs[0])
            d_slack = signs * dz - excess
            dual_loss = pull + ratio * d_slack
            slack_rate, dual_rate = d_slack / slack, dual_loss / safe_dual
            worst = problem.backend.floats(-slack_rate.min(), dual_rate.max())
            step, dual_step = (1 / max(1.0, rate if steps < _SEPARATE_STEPS else max(worst)) for rate in worst)
            if corrector:
                break
            if gap < _GUESS * size:
                # Tapia's indicator: at a bound, the slack falls faster than its multiplier.
                before, touching = touching, slack_rate < -dual_rate
                changes = int(xp.count_nonzero(before != touching))
                if changes == 1 or not (changes or tried):
                    yield Offer(_rounded(run, z, ends, touching), False)
                tried = changes <= 1
            predicted = max(float(xp.vdot(slack + step * d_slack, dual - dual_step * dual_loss)), 0.0)
            aim = (present * (min(predicted / gap, 1.0) ** 3 * gap / count) + d_slack * dual_loss) / slack
            rhs, pull = rhs + _total(sign * aim), dual - aim
        if not math.isfinite(sum(worst)):
            break
        inside = 1 - min(0.005, max(gap / size, 1e-6)) if size else 0.995
        step *= inside
        z, slack, excess = z + step * dz, slack + step * d_slack, (1 - step) * excess
        dual = dual - (inside * dual_step) * dual_loss
    yield Offer(_rounded(run, z, ends, slack * diagonal < dual), True)


def _total(stack: Array) -> Array:
    return stack[0] if len(stack) == 1 else stack[0] + stack[1]


def _rounded(run: Run, z: Array, ends: Array, touching: Array) -> Array:
    for side in range(len(ends)):
        z = run.problem.xp.where(touching[side], ends[side], z)
    return run.problem.penalty.clip(_total(z))
