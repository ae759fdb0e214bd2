"""A well-conditioned set, on the host: coordinate descent in random order.

It needs no block, and holds or releases a coordinate at no extra cost. Its rate rests on the least curvature, which
nothing foretells. So the rate is measured in each round, and sets the price of the next.
"""

import math
from collections.abc import Callable

import numpy as np

from ..._backend import Epochs, coordinate_cost
from ..._problem import ReducedHessian
from ..._problem.newton import MAX_BLOCK
from .face_solver import Step, Subproblem
from .projected_cg import subgradient_limit

#: A fall is a tenfold one, of the steps. It is expected to take so many epochs, before any have been measured.
_EXPECTED_EPOCHS = 3.0
#: A round is priced at so many falls: on the way to τ, and at τ. It aims at one, but a factor's block would serve the
#: later rounds too.
_CONTINUATION_FALLS, _FINAL_FALLS = 2, 5
#: On sparse columns it goes before CG while a fall takes at most so many epochs, and for so many repeats of a round.
_QUICK_EPOCHS, _QUICK_REPEATS = 50, 2
#: A round leaves at least this share of its first subgradient, since dense lines are in float32.
_LEAST_REDUCTION = 1e-5
#: The rate is measured over at least so many epochs. They count as at least this much of a fall.
_MEASURED_EPOCHS, _LEAST_FALL = 2, 0.02
#: Steps that grow by this factor show negative curvature, which the other solvers prove.
_DIVERGED = 1e3
#: A face is crowded with this many free coordinates for each row, unless the ridge has this share of the diagonal.
_CROWDED, _CURVED = 0.4, 0.01
#: Each repeated round doubles the price, but it must stay a number.
_MOST_DOUBLINGS = 100


class CoordinateDescent:
    name = "coordinate descent"

    def __init__(self) -> None:
        #: As last measured, on a set of this size.
        self._epochs_a_fall, self._measured_size = _EXPECTED_EPOCHS, math.inf
        self._orders = np.random.default_rng(0)

    def price(self, subproblem: Subproblem) -> float:
        reduced = subproblem.reduced
        if self._epochs_a_fall == math.inf or _is_crowded(reduced, subproblem.chosen.free):
            return math.inf
        gathering, epoch = _costs(reduced)
        if gathering < math.inf and self._is_quick(reduced) and subproblem.repeats <= _QUICK_REPEATS:
            return 0.0
        falls = _FINAL_FALLS if subproblem.is_final or reduced.index is None else _CONTINUATION_FALLS
        growth = max(reduced.size / self._measured_size, 1)  # a larger set is worse conditioned
        doublings = min(subproblem.repeats, _MOST_DOUBLINGS)
        return (gathering + falls * growth * self._epochs_a_fall * epoch) * 2.0**doublings

    def step(self, subproblem: Subproblem, rival_price: Callable[[], float]) -> Step | None:
        reduced, penalty = subproblem.reduced, subproblem.penalty.times(subproblem.multiples[0])
        start = penalty.subgradient(subproblem.x, subproblem.gradient, reduced.scale).norms.scaled
        limit = subgradient_limit(subproblem, _LEAST_REDUCTION * start)
        vectors = subproblem.x, subproblem.gradient, penalty.tau, penalty.lower, penalty.upper, reduced.scale, limit
        epochs = Epochs(reduced.loss.lines(reduced), vectors, reduced.ridge, unit=start or 1.0)
        has_arrived = self._descend(subproblem, epochs, rival_price())

        x = penalty.clip(epochs.x.astype(subproblem.x.dtype))
        free = np.count_nonzero((x != 0) & (x != penalty.lower) & (x != penalty.upper))
        if self._epochs_a_fall == math.inf or not np.isfinite(x).all() or _is_crowded(reduced, int(free)):
            self._epochs_a_fall = math.inf
            return None
        return Step(subproblem.evaluate(x), subproblem.is_final, multiples_passed=int(has_arrived))

    def _is_quick(self, reduced: ReducedHessian) -> bool:
        has_cheap_epochs = reduced.backend.has_host_kernels and not reduced.loss.operator.is_filled
        return has_cheap_epochs and self._epochs_a_fall <= _QUICK_EPOCHS

    def _descend(self, subproblem: Subproblem, epochs: Epochs, rival_price: float) -> bool:
        """For one fall, and at τ further, while that costs less than one more round would."""
        reduced, sizes = subproblem.reduced, []
        gathering, cost = _costs(reduced)
        spare = gathering + reduced.loss.operator.pass_cost if subproblem.is_final else 0.0
        while not subproblem.run.expired():
            violation, size = epochs.run(self._orders.permutation(reduced.size))
            sizes.append(size)
            if not size <= _DIVERGED * sizes[0]:
                self._epochs_a_fall = math.inf
                return False
            self._measure(sizes, reduced.size)
            spent, fall_left = len(sizes) * cost, 1 + math.log10(size / sizes[0]) if size else 0.0
            if violation <= 1 or (fall_left <= 0 and spent > spare):
                return True
            is_dearer = spent + fall_left * self._epochs_a_fall * cost > rival_price
            if fall_left > 0 and is_dearer and not self._is_quick(reduced):
                self._epochs_a_fall = max(self._epochs_a_fall, rival_price / cost)
                return False
        return False

    def _measure(self, sizes: list[float], coordinates: int) -> None:
        """Over the later half of the round, since the first epochs always gain much."""
        span = max(len(sizes) // 2, _MEASURED_EPOCHS)
        if len(sizes) > span and sizes[-1] > 0:
            falls = math.log10(sizes[-1 - span] / sizes[-1])
            self._epochs_a_fall, self._measured_size = span / max(falls, _LEAST_FALL), coordinates


def _is_crowded(reduced: ReducedHessian, free: int) -> bool:
    """There it crawls, and frees ever more coordinates, which a factor would have to drop one at a time."""
    loss, rows = reduced.loss, reduced.loss.operator.shape[0]
    is_nearly_singular = rows < loss.n and free > _CROWDED * rows and loss.ridge_share < _CURVED
    return is_nearly_singular and free < MAX_BLOCK


def _costs(reduced: ReducedHessian) -> tuple[float, float]:
    """Of a round without its epochs, and of one epoch."""
    lines, rates = reduced.loss.lines_cost(reduced), reduced.backend.rates
    return lines.to_gather + rates.round, lines.an_epoch + coordinate_cost() * reduced.size + rates.cg_step
