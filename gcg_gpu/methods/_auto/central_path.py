"""Mehrotra's predictor-corrector steps for a quadratic loss, and guesses at the face that they lead to.

With a penalty, x is the sum of a positive and a negative piece, each in a box with a linear cost. Arrays for the
pieces have the shape (pieces, n), and those for the sides of their boxes (sides, pieces, n).
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from ..._backend import Array, FaceSystem
from ..._problem import Point, Problem, Run

_MAX_STEPS = 80
#: x and the multipliers take steps of their own lengths, which is faster. Equal ones, after this many, are surer.
_SEPARATE_STEPS = 25
#: Shares of the objective's terms. Below the first, a duality gap allows a guess at the face. Below the second
#: the point is close, and is offered again each time that the gap has fallen by the third.
_GUESS, _CLOSE, _NEXT_OFFER = 1e-2, 1e-11, 1e-3
#: Below this share there is nothing left to gain.
_EXHAUSTED = 1e-20
#: An objective that rises by this many gaps shows that rounding has taken over.
_LOST = 100
#: A step stops short of the boundary by a share that follows the gap, between these two.
_LEAST_MARGIN, _MOST_MARGIN = 1e-6, 0.005


class Offer(NamedTuple):
    x: Array  # feasible, and rounded to the face that the path seems to lead to
    close: bool  # whether x is worth more work if that face is not quite right


class _Direction(NamedTuple):
    pieces: Array
    slack: Array
    multiplier_fall: Array
    #: Tapia's indicator: at a bound, the slack falls faster than its multiplier.
    touching: Array
    #: The longest steps, up to 1, that keep each positive.
    step: float
    multiplier_step: float
    is_finite: bool


def follow_central_path(run: Run, factor: FaceSystem, point: Point) -> Iterator[Offer]:
    boxes = _Boxes(run.problem)
    if not boxes.sides:
        return
    iterate = _Iterate(run.problem, boxes, factor, point)
    xp, touching = run.problem.xp, boxes.present > 0
    gap_at_last_offer, guess_was_tried, least_size = math.inf, False, math.inf
    for steps_done in range(_MAX_STEPS):
        gap, size = iterate.measure()
        if not gap > _EXHAUSTED * size or run.expired():
            break
        least_size = min(least_size, size)
        if run.problem.loss.is_gram and size - least_size > _LOST * gap:
            break
        if gap < min(_CLOSE * size, _NEXT_OFFER * gap_at_last_offer):
            gap_at_last_offer = gap
            yield Offer(iterate.rounded(), close=True)
        if not iterate.factorise():
            break

        separate_steps = steps_done < _SEPARATE_STEPS
        predictor = iterate.direction(separate_steps)
        corrector = iterate.direction(separate_steps, iterate.centring(predictor, gap))
        iterate.drop_factor()  # an offer needs its memory
        if gap < _GUESS * size:
            before, touching = touching, predictor.touching
            changes = int(xp.count_nonzero(before != touching))
            if changes == 1 or (changes == 0 and not guess_was_tried):
                yield Offer(iterate.rounded(touching), close=False)
            guess_was_tried = changes <= 1

        if not corrector.is_finite:
            break
        margin = min(_MOST_MARGIN, max(gap / size, _LEAST_MARGIN)) if size else _MOST_MARGIN
        iterate.advance(corrector, 1 - margin)
    if run.problem.loss.is_gram:  # slacks and multipliers are then too unlike in size to be compared
        yield Offer(iterate.rounded(touching), close=True)
    yield Offer(iterate.rounded(), close=True)


def _total(stack: Array) -> Array:
    return stack[0] if len(stack) == 1 else stack[0] + stack[1]


class _Boxes:
    """The pieces' boxes. A side that no piece has is left out, and one that a piece lacks is not `present`."""

    def __init__(self, problem: Problem) -> None:
        self._xp, penalty = problem.xp, problem.penalty
        xp, dtype = problem.xp, penalty.tau.dtype
        self._kinked, self.has_two_pieces = penalty.tau > 0, penalty.kinked
        self.cost = xp.stack([penalty.tau, -penalty.tau])
        self.lower, self.upper = self.split(penalty.lower), self.split(penalty.upper)
        self.movable = self.lower < self.upper
        both = ((1.0, self.lower), (-1.0, self.upper))
        self.sides = [(sign, end) for sign, end in both if bool((xp.isfinite(end) & self.movable).any())]
        if self.sides:
            #: sign·(piece − end) is the distance to a side.
            self.sign = problem.backend.upload([sign for sign, _ in self.sides], dtype)[:, None, None]
            ends = xp.stack([end for _, end in self.sides])
            self.present = (xp.isfinite(ends) & self.movable).astype(dtype)
            self.ends, self.absent = xp.where(self.present > 0, ends, 0), 1 - self.present
            self.present_sign, self.count = self.sign * self.present, float(self.present.sum())

    def split(self, vector: Array) -> Array:
        xp, kinked = self._xp, self._kinked
        if not self.has_two_pieces:
            return vector[None, :]
        return xp.stack([xp.where(kinked, xp.maximum(vector, 0), vector), xp.where(kinked, xp.minimum(vector, 0), 0)])


class _Iterate:
    """The pieces, the slacks of their sides, and the sides' multipliers."""

    def __init__(self, problem: Problem, boxes: _Boxes, factor: FaceSystem, point: Point) -> None:
        self._problem, self._boxes, self._factor = problem, boxes, factor
        xp, scale = problem.xp, problem.loss.scale
        self._diagonal, self._movable = scale**2, problem.penalty.lower < problem.penalty.upper

        # Slacks start as large as the bounds are, with multipliers like the forces. Moving x inside to match would
        # put kinks in it, so the slacks start too long by `excess`, which the steps take away.
        length = self._length_scale(point)
        force = float(xp.abs(problem.origin.gradient / scale * self._movable).mean()) or problem.size
        self._pieces = boxes.split(problem.origin.x)
        distance = boxes.sign * (self._pieces - boxes.ends)
        comfortable = xp.minimum(length / scale, (boxes.upper - boxes.lower) / 2)
        self._slack = xp.where(boxes.present > 0, xp.maximum(distance, comfortable), 1)
        self._multiplier = boxes.present * (force * length) / self._slack
        self._excess = boxes.present * (self._slack - distance)

    def _length_scale(self, point: Point) -> float:
        """The scaled size of the bounds or of x; with neither, a share of the unconstrained Newton step."""
        xp, scale = self._problem.xp, self._problem.loss.scale
        length = max(float(xp.abs(self._boxes.ends * scale).max()), float(xp.abs(point.x * scale).max()))
        if length == 0 and (solve := self._factor.factor(self._movable, 1e-12 * self._diagonal)) is not None:
            length = 0.3 * float(xp.abs(solve(point.gradient) * scale).max())
        return length or self._problem.size

    def measure(self) -> list[float]:
        """The duality gap, and the size of the objective's terms."""
        problem, x = self._problem, _total(self._pieces)
        evaluation, loss = problem.loss.evaluate(x), problem.loss
        self._gradient, gap = evaluation.gradient, problem.xp.vdot(self._slack, self._multiplier)
        if loss.is_gram:  # its terms are all positive, and far smaller than xᵀXᵀy where the fit is close
            return problem.backend.floats(gap, evaluation.value + problem.penalty.value(x))
        return problem.backend.floats(gap, abs(x @ self._gradient) + abs(x @ loss.linear_term))

    def factorise(self) -> bool:
        """Set up this step's Newton system. Returns whether it is definite."""
        boxes, gradient = self._boxes, self._gradient
        self._ratio = self._multiplier / self._slack
        barrier_curvature = _total(self._ratio) + self._problem.loss.eps * self._diagonal
        if boxes.has_two_pieces:  # the two act on x like springs in series
            gradient = gradient + boxes.cost
            self._inverse_curvature = boxes.movable / barrier_curvature
            barrier_curvature = 1 / (_total(self._inverse_curvature) + ~self._movable)
            self._share = self._inverse_curvature * barrier_curvature
        self._solve: Callable[[Array], Array] | None = self._factor.factor(self._movable, barrier_curvature.ravel())
        self._rhs = _total(boxes.sign * self._ratio * self._excess) - gradient
        return self._solve is not None

    def drop_factor(self) -> None:
        self._solve = None

    def direction(self, separate_steps: bool, centring: Array | None = None) -> _Direction:
        """The predictor or, with `centring`, the corrector."""
        boxes, rhs, multiplier = self._boxes, self._rhs, self._multiplier
        if centring is not None:
            rhs, multiplier = rhs + _total(boxes.sign * centring), multiplier - centring
        pieces = self._newton_step(rhs)
        given = boxes.present_sign * pieces, multiplier, self._excess, self._slack, self._multiplier, self._ratio
        slack, fall, touching, *fastest = self._problem.backend.apply(_side_changes, *given, boxes.absent)
        step, multiplier_step = (1 / max(1.0, rate if separate_steps else max(fastest)) for rate in fastest)
        return _Direction(pieces, slack, fall, touching, step, multiplier_step, math.isfinite(sum(fastest)))

    def _newton_step(self, rhs: Array) -> Array:
        assert self._solve is not None
        if not self._boxes.has_two_pieces:
            return self._solve(rhs[0])[None, :]
        # The pieces share one solve; what they exchange does not change x.
        apply, shares = self._problem.backend.apply, (self._share[0], self._share[1])
        solved = self._solve(apply(_shared, *shares, rhs[0], rhs[1]))
        return self._problem.xp.stack(apply(_apart, solved, *shares, rhs[0], rhs[1], self._inverse_curvature[1]))

    def centring(self, predictor: _Direction, gap: float) -> Array:
        """Mehrotra's term: aim nearer the boundary if the predictor went far, and make up for its second order."""
        apply, changes = self._problem.backend.apply, (predictor.slack, predictor.multiplier_fall)
        steps = predictor.step, predictor.multiplier_step
        predicted_gap = max(apply(_gap_after, self._slack, self._multiplier, *changes, *steps), 0.0)
        target = min(predicted_gap / gap, 1.0) ** 3 * gap / self._boxes.count
        return apply(_centring, self._slack, self._boxes.present, target, *changes)

    def advance(self, direction: _Direction, share: float) -> None:
        state = self._pieces, self._excess, self._slack, self._multiplier
        changes = direction.pieces, direction.slack, direction.multiplier_fall
        steps = share * direction.step, share * direction.multiplier_step
        moved = self._problem.backend.apply(_advanced, *state, *changes, *steps)
        self._pieces, self._excess, self._slack, self._multiplier = moved

    def rounded(self, touching: Array | None = None) -> Array:
        """x, with its pieces on the sides that they touch: by default, where the slack is below the multiplier."""
        if touching is None:
            touching = self._slack * self._diagonal < self._multiplier
        pieces = self._pieces
        for side, ends in enumerate(self._boxes.ends):
            pieces = self._problem.xp.where(touching[side], ends, pieces)
        return self._problem.penalty.clip(_total(pieces))


# Expressions for `Backend.apply`


def _side_changes(xp: Any, towards: Array, aimed: Array, excess: Array, *state: Array) -> tuple[Any, ...]:
    """Of the slacks and the multipliers; the sides that touch; and the fastest relative fall of each."""
    slack, multiplier, ratio, absent = state
    change = towards - excess
    fall = aimed + ratio * change
    slack_fall, multiplier_fall = -change / slack, fall / (multiplier + absent)
    return change, fall, slack_fall > multiplier_fall, slack_fall.max(), multiplier_fall.max()


def _after(slack: Array, multiplier: Array, change: Array, fall: Array, *steps: float) -> tuple[Array, Array]:
    return slack + steps[0] * change, multiplier - steps[1] * fall


def _gap_after(xp: Any, *given: Any) -> Any:
    slack, multiplier = _after(*given)
    return (slack * multiplier).sum()


def _centring(xp: Any, slack: Array, present: Array, target: float, change: Array, fall: Array) -> Array:
    return (present * target + change * fall) / slack


def _advanced(xp: Any, pieces: Array, excess: Array, slack: Array, multiplier: Array, *changes: Any) -> Any:
    move, change, fall, step, multiplier_step = changes
    return pieces + step * move, (1 - step) * excess, *_after(slack, multiplier, change, fall, step, multiplier_step)


def _shared(xp: Any, share: Array, other_share: Array, rhs: Array, other_rhs: Array) -> Array:
    return share * rhs + other_share * other_rhs


def _apart(xp: Any, solved: Array, share: Array, other_share: Array, *rest: Array) -> tuple[Array, Array]:
    rhs, other_rhs, other_inverse_curvature = rest
    exchange = share * other_inverse_curvature * (rhs - other_rhs)
    return share * solved + exchange, other_share * solved - exchange
