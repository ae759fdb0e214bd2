"""Three ways to minimise a Newton step's model: the face loop, coordinate descent, and a whole method."""

import math
from contextlib import suppress

import numpy as np

from ..._backend import CPU, Array, Epochs, Lines, coordinate_cost
from ..._backend.face_loop import BlockVectors, FaceFactor, LoopEnd
from ..._backend.face_loop.twin import most_rounds
from ..._problem import Limits, Loss, Penalty, Problem, ReducedHessian, Restriction, Run, Stop, Tolerance
from ..._problem.newton import MAX_BLOCK, SHIFT
from .._auto.block import Block
from .._auto.face_solver import Subproblem
from .._base import Method

#: An inexact step lowers the model's subgradient by this factor.
_FORCING = 0.1


class Task:
    """A working set, and what the next step on it is to do."""

    #: On the set, at the present multiple of τ.
    penalty: Penalty
    #: The scaled subgradient now, and for each coordinate the |vᵢ| that is small enough.
    size: float
    limit: Array

    def __init__(self, subproblem: Subproblem, restriction: Restriction, penalties: int) -> None:
        #: Of a path, that are still to come.
        self.penalties = penalties
        self.subproblem, self.restriction, self.reduced = subproblem, restriction, subproblem.reduced
        reduced, rates = self.reduced, self.reduced.backend.rates
        #: Of a Newton step, beside its model; and of the set's block with its factor.
        self.step_cost = 2 * reduced.operator.pass_cost + rates.newton_step(reduced.operator.shape[0])
        self.block_cost = reduced.block_cost() + rates.face_loop(min(reduced.size, reduced.loss.rank))

    def model(self, curvatures: Array | None = None, with_scale: bool = True) -> Loss:
        curvatures = self.restriction.curvatures() if curvatures is None else curvatures
        return self.reduced.loss.newton_model(self.reduced, curvatures, with_scale)


class ModelSolver:
    #: As `verbose` shows it.
    name: str
    #: Whether it stays the cheapest on a set, once it is.
    keeps_its_price = True

    def price(self, task: Task) -> float:
        """In the unit of `Rates`; inf if it cannot be used."""
        raise NotImplementedError

    def solve(self, task: Task, gradient: Array, rival_price: float) -> Array | None:
        """The minimiser of the model with this gradient, or a point near enough. None declines."""
        raise NotImplementedError

    def hear(self, task: Task, size: float) -> None:
        """Hears the scaled subgradient after its step."""


class ByBlock(ModelSolver):
    """The face loop on the set's block. A dear block serves many steps, until their slowness has cost as much."""

    name = "dense factor"
    #: What a step with a fresh block would leave of the subgradient.
    _FRESH_REDUCTION = 0.1
    #: Steps that a block is expected to serve, if it costs as much as they do.
    _STEPS_A_BLOCK = 3
    #: A block of this cost is formed in float32, while no squared pivot is below that share of its diagonal.
    _FLOAT32_COST, _FLOAT32_PIVOT, _FLOAT32_SHIFT = 2e6, 1e-3, 1e-6
    #: A fresh step that is slow below this optimality is held back by the shift, which then falls to the second.
    _NEARLY_STATIONARY, _FINE_SHIFT = 1e-5, 1e-15
    _SHIFT_GROWTH, _MAX_SHIFT = 100, 1e-3

    def __init__(self) -> None:
        self._block, self._factor = Block(), FaceFactor(SHIFT)
        #: The rows' curvatures behind the block, their sum, and what steps have lost by their age.
        self._curvatures: Array | None = None
        self._total_curvature, self._wasted = 1.0, 0.0
        self._task: Task | None = None
        self._least_shift = SHIFT
        self._is_renewed = True

    def price(self, task: Task) -> float:
        if task.reduced.size > MAX_BLOCK:
            return math.inf
        cost, known = task.block_cost, min(len(self._block.columns) / task.reduced.size, 1.0)
        steps = self._STEPS_A_BLOCK + task.penalties
        return min(cost, cost * (1 - known**2) / steps + task.step_cost + cost / steps / self._STEPS_A_BLOCK)

    def solve(self, task: Task, gradient: Array, rival_price: float) -> Array | None:
        reduced, run, factor = task.reduced, task.subproblem.run, self._factor
        self._update_block(task)
        vectors, backend = self._vectors, reduced.backend
        vectors.packed[:3] = backend.download_all(task.restriction.x, gradient, task.penalty.tau)
        if not self._is_renewed:  # the rows' curvatures mostly rise or fall together
            vectors.packed[1:3] *= self._total_curvature / (task.restriction.total_curvature or self._total_curvature)
        if factor.capacity == 0:
            factor.reserve(vectors, reduced.loss.rank)
        slack, rank, rounds_left = run.rule.goal.tolerance.slack, reduced.loss.rank, most_rounds(reduced.size)
        while rounds_left > 0:
            end, rounds = factor.minimise(
                self._block.entries, vectors, floor=0.0, slack=slack, rank=rank, max_rounds=rounds_left
            )
            rounds_left -= rounds + 1
            if end == LoopEnd.SOLVED:
                break
            if end == LoopEnd.FULL and factor.reserve(vectors, rank):
                continue
            if end == LoopEnd.INDEFINITE and factor.shift < self._MAX_SHIFT:
                factor.shift *= self._SHIFT_GROWTH
                factor.clear()
            elif end != LoopEnd.UNFINISHED or run.expired():
                break
        return backend.upload(vectors.x.copy())

    def _update_block(self, task: Task) -> None:
        block, columns, reduced = self._block, task.subproblem.chosen.columns, task.reduced
        kept_share = 1.0 if columns is block.columns else (1 - block.count_new(columns) / len(columns)) ** 2
        self._is_renewed = self._curvatures is None or task.block_cost * kept_share <= self._wasted
        if not self._is_renewed and task is self._task:
            return
        in_float32 = task.block_cost > self._FLOAT32_COST and self._float32_suffices(reduced.loss)
        if self._is_renewed:
            self._curvatures, self._wasted = task.restriction.curvatures(), 0.0
            self._total_curvature = float(self._curvatures.sum())
            block.clear()
        if self._is_renewed or not block.keeps(self._factor.face, columns):
            self._factor.clear()
        if columns is not block.columns:
            block.update(ReducedHessian(task.model(self._curvatures, with_scale=False)), columns, in_float32)
        if len(self._factor.face) == 0:
            self._factor.shift = self._FLOAT32_SHIFT if block.has_float32_entries else self._least_shift

        diagonal, self._task, self._vectors = (
            block.entries.diagonal()[: len(columns)],
            task,
            BlockVectors.of(np.empty((6, len(columns)))),
        )
        self._vectors.packed[3:5] = reduced.backend.download_all(task.penalty.lower, task.penalty.upper)
        self._vectors.scale[:] = np.sqrt(np.maximum(diagonal, SHIFT**2 * diagonal.max() or 1.0))

    def _float32_suffices(self, loss: Loss) -> bool:
        if not (loss.gains_from_float32_blocks and len(face := self._factor.face)):
            return False
        least, most = loss.scale_range
        is_well_conditioned = (
            self._factor.pivots**2 > self._FLOAT32_PIVOT * self._block.entries.diagonal()[face]
        ).all()
        return bool(is_well_conditioned) and 1e-12 < least <= most < 1e12

    def hear(self, task: Task, size: float) -> None:
        """A slow step wastes the further ones that it takes to do a fresh one's work."""
        if size > self._FRESH_REDUCTION * task.size > 0:
            progress = math.log(min(size / task.size, 1.0)) / math.log(self._FRESH_REDUCTION)
            self._wasted += task.step_cost * (1 / max(progress, 0.1) - 1)
            if (
                self._is_renewed
                and progress < 0.2
                and size <= self._NEARLY_STATIONARY * task.subproblem.run.problem.size
            ):
                self._least_shift = self._FINE_SHIFT


class ByEpochs(ModelSolver):
    """Coordinate descent, priced by the epochs that its last step took."""

    name, keeps_its_price = "coordinate descent", False
    _EXPECTED_EPOCHS, _MOST_EPOCHS = 5, 1000
    #: Gathering the lines, and the pass for their norms, in epochs.
    _NORMS_IN_EPOCHS = 2
    #: After a step that leaves this share of the subgradient at most, the next takes the same lines.
    _GOOD_STEP = 0.2

    def __init__(self) -> None:
        self._epochs, self._orders = float(self._EXPECTED_EPOCHS), np.random.default_rng(0)
        self._kept: tuple[Task, Loss, Lines] | None = None

    def _costs(self, task: Task) -> tuple[float, float]:
        lines, rates = task.reduced.loss.lines_cost(task.reduced), task.reduced.backend.rates
        epoch = lines.an_epoch + coordinate_cost() * task.reduced.size + rates.cg_step
        return lines.to_gather + self._NORMS_IN_EPOCHS * epoch + task.step_cost / 2, epoch

    def price(self, task: Task) -> float:
        setting_up, epoch = self._costs(task)
        return setting_up + self._epochs * epoch

    def solve(self, task: Task, gradient: Array, rival_price: float) -> Array | None:
        reduced, restriction, penalty = task.reduced, task.restriction, task.penalty
        if self._kept is None or self._kept[0] is not task:
            self._kept = None  # its lines are large
            model = task.model()
            self._kept = task, model, model.lines(ReducedHessian(model))
        _, model, lines = self._kept
        limit = np.maximum(task.limit / 2, _FORCING * task.size * reduced.scale)
        vectors = restriction.x, gradient, penalty.tau, penalty.lower, penalty.upper, model.scale, limit
        unit = float((reduced.scale / model.scale).max()) * task.size or 1.0
        epochs = Epochs(lines, vectors, model.ridge, unit)
        affordable = min(max(2 * rival_price / self._costs(task)[1], self._epochs), self._MOST_EPOCHS)
        count, violation = 0, math.inf
        while violation > 1 and count < affordable and not task.subproblem.run.expired():
            count, violation = count + 1, epochs.run(self._orders.permutation(reduced.size))[0]
        self._epochs = count if violation <= 1 else 2 * count
        return penalty.clip(epochs.x.copy()) if math.isfinite(violation) else None

    def hear(self, task: Task, size: float) -> None:
        """A step that did about as well as its model shows that the curvature has changed little."""
        if size > self._GOOD_STEP * task.size:
            self._kept = None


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

    def solve(self, task: Task, gradient: Array, rival_price: float) -> Array | None:
        model, restriction, outer = task.model(), task.restriction, task.subproblem.run
        model.expand_at(restriction.x, gradient)
        problem = Problem(model, task.penalty)
        start = problem.evaluate(restriction.x)
        tolerance = Tolerance(_FORCING * start.norms.scaled / problem.size)
        run = Run(problem, start, Limits(self._MOST_ITERATIONS, cancelled=outer.expired), tolerance)
        with suppress(Stop):
            self._method._solver().iterate(run)
        return run.best.x


def default_solvers(method: Method) -> list[ModelSolver]:
    return [ByBlock(), ByEpochs(), ByMethod(method)]
