"""Small faces: the face loop on the working set's block, with the face's Cholesky factor. Both are kept."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigh

from ..._backend import Array
from ..._backend.face_loop import BlockVectors, FaceFactor, LoopEnd
from ..._backend.face_loop.twin import most_rounds
from ..._problem import Loss, Point, ReducedHessian, Run, Stages
from ..._problem.newton import MAX_BLOCK, SHIFT, HessianSolver
from .._tpcg import line_search
from .block import Block
from .face_solver import Step, Subproblem

#: Each breakdown multiplies the shift by the first. Past the second it is not rounding, and past the third hopeless.
_SHIFT_GROWTH, _SUSPECT_SHIFT, _MAX_SHIFT = 100, 1e-9, 1e-3
#: On the way to τ, a violation below this share of the penalty is left for later.
_CONTINUATION_SLACK = 0.01
#: Rows come from float32 if X has this many entries, and no squared pivot is below that share of its diagonal,
_FLOAT32_ENTRIES, _FLOAT32_PIVOT = 2e7, 3e-3
#: on a face of at least this size, with column norms within this factor of 1.
_FLOAT32_FACE, _FLOAT32_RANGE = 10, 1e12
#: Repeats of a round that show float32, in the block or in the vectors, to be too coarse.
_FLOAT32_REPEATS = 3
_SHIFT_IN_EPS = 16
_POLISH_DROPS, _POLISH_STEPS = 10, 1000


class DenseFactor:
    """Minimises gᵀs + ½sᵀGs + penalty over the step s, for the fresh gradient g and the block G.

    Since g is fresh each time, rounding in G slows the outer loop but does not bias its answer.
    """

    name = "dense factor"

    def __init__(self, may_use_float32: bool) -> None:
        self._block, self._factor = Block(), FaceFactor(SHIFT)
        self._least_shift = SHIFT
        self._may_use_float32 = may_use_float32

    def price(self, subproblem: Subproblem) -> float:
        """What is still to pay for the set's block and factor."""
        reduced = subproblem.reduced
        if reduced.size > MAX_BLOCK:
            return np.inf
        known = min(len(self._block.columns) / reduced.size, 1.0)
        face_loop = reduced.backend.rates.face_loop(min(reduced.size, reduced.loss.rank))
        return (reduced.block_cost() + face_loop) * (1 - known**2)

    def price_of_all_rows(self, subproblem: Subproblem) -> float:
        """Of those that it has formed, and those that this set needs: for an operator, where each takes products."""
        reduced = subproblem.reduced
        if reduced.size > MAX_BLOCK:
            return np.inf
        new, face_loop = self._block.count_new(subproblem.chosen.columns), reduced.backend.rates.face_loop(reduced.size)
        return (reduced.block_cost() * (self._block.rows_formed + new) + face_loop * new) / reduced.size

    def step(self, subproblem: Subproblem, rival_price: Callable[[], float]) -> Step:
        # With every coordinate in the block, the rest of the continuation needs no product.
        whole = subproblem.reduced.index is None
        multiples = subproblem.multiples if whole else subproblem.multiples[:1]
        point = subproblem.evaluate(self.solve_each(subproblem, Stages(multiples))[-1])

        # A round is repeated when the same block did not finish it last time.
        if self._block.has_float32_entries:
            if subproblem.repeats >= _FLOAT32_REPEATS:
                self._give_up_float32()
        elif point.x.dtype == np.float32:
            subproblem.end_float32_stage_after(_FLOAT32_REPEATS)
        elif subproblem.repeats and not subproblem.run.rule.is_at_floor(point):
            point = subproblem.run.problem.evaluate(_polish(subproblem.run, point))
        # Where even the largest face costs less than a round, every other step of the continuation is enough.
        rates = subproblem.reduced.backend.rates
        skipped = rates.face_loop(subproblem.reduced.loss.rank) < rates.round
        return Step(point, is_final=multiples[-1] == 1, multiples_passed=len(multiples) + skipped)

    def solve_each(self, subproblem: Subproblem, stages: Stages, all_final: bool = False) -> Array:
        """Solve at each stage in turn. Returns one x a row; after a breakdown, the last one repeats.

        Multiples of τ above 1 are only on the way, unless `all_final`.
        """
        run, reduced, penalty = subproblem.run, subproblem.reduced, subproblem.penalty
        backend, (multiples, ridge_multiples) = reduced.backend, stages
        self._update_block(reduced, subproblem.chosen.columns)
        rows = [subproblem.x, subproblem.gradient, penalty.tau, penalty.lower, penalty.upper, reduced.scale]
        vectors = BlockVectors.of(np.array(backend.download_all(*rows), dtype=np.float64))
        self._factor.reserve(vectors, reduced.loss.rank)

        final_slack = run.rule.goal.tolerance.slack
        tau, answers = vectors.tau.copy(), np.empty((len(multiples), reduced.size))
        for row, multiple in enumerate(multiples):
            vectors.tau[:] = multiple * tau
            if ridge_multiples is not None and row:
                vectors.gradient[:] += self._block.scale_ridge(ridge_multiples[row]) * vectors.x
                self._factor.clear()
            slack = final_slack if all_final or multiple == 1 else _CONTINUATION_SLACK
            if not self._minimise(subproblem, vectors, slack):
                answers[row:] = vectors.x
                break
            answers[row] = vectors.x
        return backend.upload(answers, subproblem.x.dtype)

    def float32_suffices(self, loss: Loss) -> bool:
        """For a large dense X whose faces have so far proved well conditioned. It halves the time of new rows."""
        m, n = loss.operator.shape
        if m * n < _FLOAT32_ENTRIES or not (self._may_use_float32 and loss.gains_from_float32_blocks):
            return False
        if len(face := self._factor.face) < _FLOAT32_FACE:
            return False
        pivots = self._factor.pivots**2 / self._block.entries.diagonal()[face]
        least, most = loss.scale_range
        return pivots.min() > _FLOAT32_PIVOT and least > 1 / _FLOAT32_RANGE and most < _FLOAT32_RANGE

    def _give_up_float32(self) -> None:
        """Compute the block anew, and in float64 from now on."""
        self._block.clear()
        self._factor.clear()
        self._may_use_float32 = False

    def _update_block(self, reduced: ReducedHessian, columns: Array) -> None:
        block, factor = self._block, self._factor
        # Along a null direction x drifts by the gradient's rounding over the shift, so the shift follows the precision.
        least_shift = max(SHIFT, _SHIFT_IN_EPS * reduced.loss.eps * (reduced.loss.dtype == np.float32))
        if least_shift != self._least_shift:
            factor.shift = self._least_shift = least_shift
            factor.clear()
        if block.follow_ridge(reduced):
            factor.clear()
        if columns is block.columns:
            return
        in_float32 = self.float32_suffices(reduced.loss)
        if not block.keeps(factor.face, columns):
            factor.clear()
        block.update(reduced, columns, in_float32)

    def _minimise(self, subproblem: Subproblem, vectors: BlockVectors, slack: float) -> bool:
        """Returns False if time ran out, or the factor broke down for good."""
        rank, floor = subproblem.reduced.loss.rank, 4 * subproblem.point.evaluation.irreducible_error
        rounds_left = most_rounds(subproblem.reduced.size)
        while rounds_left > 0:
            end, rounds = self._factor.minimise(
                self._block.entries, vectors, floor=floor, slack=slack, rank=rank, max_rounds=rounds_left
            )
            rounds_left -= rounds
            if end == LoopEnd.INDEFINITE and not self._recover(subproblem, vectors.scale):
                return False
            if subproblem.run.expired():
                return False
            if end in (LoopEnd.SOLVED, LoopEnd.FULL):
                break
        return True

    def _recover(self, subproblem: Subproblem, scale: Array) -> bool:
        """The factor broke down. Either that is rounding, and a larger shift mends it, or F is not convex."""
        if self._block.has_float32_entries:
            self._give_up_float32()
            return False
        factor, face, reduced = self._factor, self._factor.face, subproblem.reduced
        factor.clear()
        if factor.shift > _SUSPECT_SHIFT:
            block = self._block.entries[np.ix_(face, face)] / scale[face] / scale[face][:, None]
            least_curved = np.zeros(reduced.size)
            least_curved[face] = eigh(block, subset_by_index=(0, 0))[1][:, 0] / scale[face]
            subproblem.run.examine(reduced.spread(reduced.backend.upload(least_curved)))
        factor.shift = min(_SHIFT_GROWTH * factor.shift, _MAX_SHIFT)
        return factor.shift < _MAX_SHIFT


def _polish(run: Run, point: Point) -> Array:
    """The last digits on a face whose curvature lies below the block's rounding: TPCG2 on true products."""
    problem = run.problem
    for _ in range(_POLISH_DROPS):
        if point.norms.free == 0 or run.expired():
            break
        reduced = ReducedHessian(problem.loss, problem.xp.flatnonzero(~point.held))
        x, v = reduced.take(point.x), reduced.take(point.v)
        face = problem.penalty.subset(reduced.index).face(x, v, ~reduced.take(point.held))
        solver = HessianSolver(reduced, _POLISH_STEPS, run.expired)
        d = solver.solve(-v, point.evaluation.irreducible_error, past_shift=True)
        before = point
        point = problem.evaluate(reduced.put(point.x, line_search(run, reduced, face, x, v, d)))
        if point.is_worse_than(before):
            return before.x
        if not bool((point.held != before.held).any()):
            break
    return point.x
