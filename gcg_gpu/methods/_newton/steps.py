"""Three ways to minimise a Newton step's model: the face loop, coordinate descent, and a whole method."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..._backend import CPU, Array, Epochs, coordinate_cost
from ..._backend.face_loop import BlockVectors, FaceFactor, LoopEnd
from ..._backend.face_loop.twin import most_rounds
from ..._problem import Limits, Loss, Penalty, Problem, ReducedHessian, Restriction, Run, Stop, Tolerance
from ..._problem.newton import MAX_BLOCK, SHIFT
from .._auto.block import Block
from .._auto.face_solver import Subproblem
from .._base import Method

#: An inexact step lowers the model's subgradient by this factor.
_FORCING = 0.1


class Task(NamedTuple):
    subproblem: Subproblem
    restriction: Restriction
    #: On the set, at this round's multiple of τ.
    penalty: Penalty
    #: The scaled subgradient now, and for each coordinate the |vᵢ| that is small enough.
    size: float
    limit: Array

    @property
    def reduced(self) -> ReducedHessian:
        return self.subproblem.reduced

    @property
    def step_cost(self) -> float:
        """Of a Newton step, beside its model."""
        return 2 * self.reduced.operator.pass_cost + self.reduced.backend.rates.newton_step(
            self.reduced.operator.shape[0]
        )

    def model(self, curvatures: Array | None = None, with_scale: bool = True) -> Loss:
        curvatures = self.restriction.curvatures() if curvatures is None else curvatures
        return self.reduced.loss.newton_model(self.reduced, curvatures, with_scale)


class ModelSolver:
    #: As `verbose` shows it.
    name: str

    def price(self, task: Task) -> float:
        """In the unit of `Rates`; inf if it cannot be used."""
        raise NotImplementedError

    def solve(self, task: Task, rival_price: float) -> Array | None:
        """The model's minimiser, or a point near enough. None declines."""
        raise NotImplementedError

    def compare(self, d: Array, curvature: float) -> None:
        """Hears the true curvature along its step."""

    def hear(self, task: Task, size: float | None) -> None:
        """Hears the scaled subgradient after its step, if that is known."""


class ByBlock(ModelSolver):
    """The face loop on the set's block. A dear block serves many steps, until their slowness has cost as much."""

    name = "dense factor"
    #: What a step with a fresh block would leave of the subgradient.
    _FRESH_REDUCTION = 0.03
    #: Steps that a block is expected to serve, if it costs as much as they do.
    _STEPS_A_BLOCK = 3
    #: A block of this cost is formed in float32, while no squared pivot is below that share of its diagonal.
    _FLOAT32_COST, _FLOAT32_PIVOT, _FLOAT32_SHIFT = 2e6, 1e-3, 1e-6
    _SHIFT_GROWTH, _MAX_SHIFT = 100, 1e-3

    def __init__(self) -> None:
        self._block, self._factor = Block(), FaceFactor(SHIFT)
        #: The rows' curvatures behind the block, and the factor by which the true Hessian now seems larger.
        self._curvatures: Array | None = None
        self._stiffness, self._wasted = 1.0, 0.0
        self._is_fresh, self._is_well_conditioned = True, False

    def _cost(self, task: Task) -> float:
        reduced = task.reduced
        return reduced.block_cost() + reduced.backend.rates.face_loop(min(reduced.size, reduced.loss.rank))

    def price(self, task: Task) -> float:
        if task.reduced.size > MAX_BLOCK:
            return math.inf
        cost, known = self._cost(task), min(len(self._block.columns) / task.reduced.size, 1.0)
        return min(cost, cost * (1 - known**2) / self._STEPS_A_BLOCK + task.step_cost + cost / self._STEPS_A_BLOCK**2)

    def solve(self, task: Task, rival_price: float) -> Array | None:
        reduced, restriction, penalty, run = task.reduced, task.restriction, task.penalty, task.subproblem.run
        self._update_block(task)
        k, entries, factor = reduced.size, self._block.entries, self._factor
        rows = reduced.backend.download_all(
            restriction.x, restriction.gradient, penalty.tau, penalty.lower, penalty.upper
        )
        diagonal = entries.diagonal()[:k]
        vectors = BlockVectors.of(np.array([*rows, np.sqrt(np.maximum(diagonal, SHIFT**2 * diagonal.max()) + 1e-300)]))
        vectors.packed[1:3] /= self._stiffness
        factor.reserve(vectors, reduced.loss.rank)
        floor = 4 * reduced.loss.eps * float(np.abs(vectors.gradient / vectors.scale).max())
        rounds_left = most_rounds(k)
        while rounds_left > 0 and not run.expired():
            end, rounds = factor.minimise(
                entries,
                vectors,
                floor=floor,
                slack=run.rule.goal.tolerance.slack,
                rank=reduced.loss.rank,
                max_rounds=rounds_left,
            )
            rounds_left -= rounds + 1
            if end == LoopEnd.INDEFINITE and factor.shift < self._MAX_SHIFT:
                factor.shift *= self._SHIFT_GROWTH
                factor.clear()
            elif end != LoopEnd.UNFINISHED:
                break
        if len(face := factor.face):
            self._is_well_conditioned = bool((factor.pivots**2 > self._FLOAT32_PIVOT * diagonal[face]).all())
        self._backend = reduced.backend
        return reduced.backend.upload(vectors.x)

    def _update_block(self, task: Task) -> None:
        block, columns, cost = self._block, task.subproblem.chosen.columns, self._cost(task)
        kept_share = (1 - block.count_new(columns) / len(columns)) ** 2
        self._is_fresh = self._curvatures is None or cost * kept_share <= self._wasted + task.step_cost / 2
        if self._is_fresh:
            self._curvatures, self._stiffness, self._wasted = task.restriction.curvatures(), 1.0, 0.0
            block.clear()
        elif columns is block.columns:
            return
        if self._is_fresh or not block.keeps(self._factor.face, columns):
            self._factor.clear()
        is_dear = cost > self._FLOAT32_COST and task.reduced.loss.gains_from_float32_blocks
        least, most = task.reduced.loss.scale_range if is_dear else (0, 0)
        in_float32 = is_dear and self._is_well_conditioned and 1e-12 < least < most < 1e12
        block.update(ReducedHessian(task.model(self._curvatures, with_scale=False)), columns, in_float32)
        if len(self._factor.face) == 0:
            self._factor.shift = self._FLOAT32_SHIFT if block.has_float32_entries else SHIFT

    def compare(self, d: Array, curvature: float) -> None:
        if not self._is_fresh:
            d = self._backend.download(d)
            modelled = float(d @ self._block.entries[: len(d), : len(d)] @ d)
            self._stiffness = curvature / modelled if modelled > 0 and curvature > 0 else 1.0

    def hear(self, task: Task, size: float | None) -> None:
        if size is None:
            self._wasted += task.step_cost * 2
        elif size > self._FRESH_REDUCTION * task.size and not self._is_fresh:
            progress = math.log(min(size / task.size, 1.0)) / math.log(self._FRESH_REDUCTION)
            self._wasted += task.step_cost * (1 / max(progress, 0.1) - 1)


class ByEpochs(ModelSolver):
    """Coordinate descent, priced by the epochs that its last step took."""

    name = "coordinate descent"
    _EXPECTED_EPOCHS, _MOST_EPOCHS = 5, 1000
    #: Gathering the lines, and the pass for their norms, in epochs.
    _NORMS_IN_EPOCHS = 2

    def __init__(self) -> None:
        self._epochs, self._orders = float(self._EXPECTED_EPOCHS), np.random.default_rng(0)

    def _costs(self, task: Task) -> tuple[float, float]:
        lines, rates = task.reduced.loss.lines_cost(task.reduced), task.reduced.backend.rates
        epoch = lines.an_epoch + coordinate_cost() * task.reduced.size + rates.cg_step
        return lines.to_gather + self._NORMS_IN_EPOCHS * epoch + task.step_cost / 2, epoch

    def price(self, task: Task) -> float:
        setting_up, epoch = self._costs(task)
        return setting_up + self._epochs * epoch

    def solve(self, task: Task, rival_price: float) -> Array | None:
        reduced, restriction, penalty, model = task.reduced, task.restriction, task.penalty, task.model()
        limit = np.maximum(task.limit / 2, _FORCING * task.size * reduced.scale)
        vectors = restriction.x, restriction.gradient, penalty.tau, penalty.lower, penalty.upper, model.scale, limit
        unit = float((reduced.scale / model.scale).max()) * task.size or 1.0
        epochs = Epochs(model.lines(ReducedHessian(model)), vectors, model.ridge, unit)
        affordable = min(max(2 * rival_price / self._costs(task)[1], self._epochs), self._MOST_EPOCHS)
        count, violation = 0, math.inf
        while violation > 1 and count < affordable and not task.subproblem.run.expired():
            count, violation = count + 1, epochs.run(self._orders.permutation(reduced.size))[0]
        self._epochs = count if violation <= 1 else 2 * count
        return penalty.clip(epochs.x.copy()) if math.isfinite(violation) else None


class ByMethod(ModelSolver):
    """A run of a whole method on the model. It serves every device and every kind of matrix."""

    #: It is priced at this many CG steps, and stops after so many iterations.
    _EXPECTED_STEPS, _MOST_ITERATIONS = 60, 10_000
    _ROUNDS = 3

    def __init__(self, method: Method) -> None:
        self._method, self.name = method, method.name

    def price(self, task: Task) -> float:
        """On a CPU it would take the dense factor too, but with a new block at each step."""
        reduced = task.reduced
        if reduced.backend is CPU and reduced.operator.has_entries and reduced.size <= MAX_BLOCK:
            return np.finfo(float).max
        return self._EXPECTED_STEPS * reduced.cg_step_cost() + self._ROUNDS * reduced.backend.rates.round

    def solve(self, task: Task, rival_price: float) -> Array | None:
        model, restriction, outer = task.model(), task.restriction, task.subproblem.run
        model.expand_at(restriction.x, restriction.gradient)
        problem = Problem(model, task.penalty)
        start = problem.evaluate(restriction.x)
        tolerance = Tolerance(_FORCING * start.norms.scaled / problem.size)
        run = Run(problem, start, Limits(self._MOST_ITERATIONS, cancelled=outer.expired), tolerance)
        with suppress(Stop):
            self._method._solver().iterate(run)
        return run.best.x


def default_solvers(method: Method) -> list[ModelSolver]:
    return [ByBlock(), ByEpochs(), ByMethod(method)]
