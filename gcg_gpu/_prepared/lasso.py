"""A prepared least-squares problem: single solves, paths, and its twins for other rows and targets."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from .._backend import Array
from .._inputs import Home, MatrixLike, Placement
from .._operators import Operator
from .._problem import Penalty, Problem, Tolerance
from .._problem.penalty import pressure
from .._result import Path
from ..methods import Auto
from .batch import pieces
from .lasso_model import LassoModel, Observations
from .likelihood_model import LikelihoodModel
from .on_device import OnDevice, solver_for
from .options import Options
from .path import Levels, PathSolver
from .prepared import PenaltyInput, Prepared
from .solve import Solve

_PREDICTION_BYTES = 1 << 27


class PreparedLasso(Prepared[LassoModel]):
    def __init__(
        self,
        X: Placement,
        observations: Observations,
        penalty: PenaltyInput,
        *,
        ridge: float = 0.0,
        standardize: bool = False,
        ridge_shares: Array | None = None,
    ) -> None:
        super().__init__(X, penalty)
        self.observations, self.standardize, self._ridge_shares = observations, standardize, ridge_shares
        #: For the jobs that follow. Changing it costs no pass over X.
        self.ridge = ridge
        self._whole: PreparedLasso | None = None

    def observing(self, **changes: object) -> "PreparedLasso":
        """With other `Observations`, such as a fold's weights, on the same placed matrix."""
        observations = self.observations._replace(**changes)  # type: ignore[arg-type]
        return PreparedLasso(
            self.matrix,
            observations,
            self.penalty,
            ridge=self.ridge,
            standardize=self.standardize,
            ridge_shares=self._ridge_shares,
        )

    def fold(self, weights: Array) -> "PreparedLasso":
        """With the weight 0 on the rows that are held out."""
        fold = self.observing(sample_weight=weights)
        fold._whole = self
        return fold

    def total_weight(self) -> float:
        return self.run(lambda on_device: on_device.model.total_weight)

    def deviations(self) -> Array:
        return self.run(lambda on_device: on_device.model.backend.download(on_device.model.deviations()))

    def largest_multiple(self, options: Options) -> float:
        """τ_max, as a multiple of τ. A coefficient whose bounds keep it from the way it is pulled does not raise it."""

        return self.run(lambda on_device: _largest_multiple(on_device, options), options)

    def largest_multiple_for(self, Y: MatrixLike, options: Options) -> float:
        """The largest for any column of Y, in the place of its own y, which is lost."""
        sides = self.right_hand_sides(Y)

        def job(on_device: OnDevice[LassoModel]) -> float:
            model, penalty, largest = on_device.model, on_device.penalty, 0.0
            problem = None if _has_unpenalised(penalty) else on_device.stacked(penalty, Tolerance(0.0))
            for columns in pieces(model.operator, 0, sides.count):
                ys = sides.piece(columns, model.backend)
                if problem is not None:
                    stack, xp = problem.start(model.sides(ys)[0]), model.backend.xp
                    forces = pressure(xp, stack.xs, stack.gradients, None, penalty.lower, penalty.upper)
                    largest = max(largest, float((forces / xp.where(penalty.tau > 0, penalty.tau, 1.0)).max()))
                    continue
                for y in ys:
                    model.observe(y)
                    largest = max(largest, _largest_multiple(on_device, options))
            return largest

        return self.run(job, options)

    def path(
        self,
        levels: Levels,
        options: Options,
        x0: ArrayLike | None = None,
        advance: Callable[[list[int]], None] | None = None,
    ) -> Path:
        """`advance` hears the iterations of each penalty that was just done, from the largest down."""

        def job(on_device: OnDevice[LassoModel]) -> Path:
            solver = on_device.solver(options.method, for_path=True)
            path = PathSolver(on_device.model, on_device.penalty, solver, options, self.matrix.home)
            return path.solve(levels, x0, advance)

        return self.run(job, options)

    def scores(self, path: Path, rows: Array, score: Callable[[Array], Array]) -> Array:
        """`score` takes Xx + c on these rows, with a column for each of some fits, and keeps that last axis."""

        def job(X: Operator) -> Array:
            step = max(1, X.workspace(_PREDICTION_BYTES) // (8 * max(X.shape)))
            cuts = [slice(start, start + step) for start in range(0, len(path.coefs), step)]
            fitted = (
                X.in_float64().matmat_on_rows(rows, X.backend.upload(path.coefs[cut].T)) + path.intercepts[cut]
                for cut in cuts
            )
            return np.concatenate(list(map(score, fitted)), axis=-1)

        return self.matrix.run(job)

    def _survey(self, matrix: Operator) -> LassoModel:
        kind = LassoModel if self.observations.loss == "squared" else LikelihoodModel
        model = kind(matrix, self.observations, self.ridge if self._ridge_shares is None else 0.0, self.standardize)
        if self._ridge_shares is not None:
            model.ridge_shares = matrix.backend.upload(self._ridge_shares)
            model.set_ridge(self.ridge)
        if self._whole is not None and (whole := self.matrix.kept.get(self._whole)) is not None:
            model.share_gram(whole.model)
        return model

    def _ready(self, matrix: Operator) -> OnDevice[LassoModel]:
        on_device = super()._ready(matrix)
        on_device.model.set_ridge(self.ridge)
        return on_device


def _has_unpenalised(penalty: Penalty) -> bool:
    return bool(((penalty.tau == 0) & (penalty.lower < penalty.upper)).any())


def _largest_multiple(on_device: OnDevice[LassoModel], options: Options) -> float:
    model, penalty, xp = on_device.model, on_device.penalty, on_device.model.backend.xp
    penalised, bounds_alone = penalty.tau > 0, penalty.times(0.0)
    problem = Problem(model.loss, bounds_alone)
    point = problem.origin
    if _has_unpenalised(penalty):  # fit those first
        solve = Solve(replace(options, method=Auto(), callback=None, verbose=False), Home(model.backend))
        solve(model, bounds_alone.holding(penalised, point.x), solver_for(Auto(), model.loss), start=point)
        point = problem.point(solve.point.x, solve.point.evaluation)
    return float((xp.abs(point.v) / xp.where(penalised, penalty.tau, xp.inf)).max())
