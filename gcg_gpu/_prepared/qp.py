"""A quadratic program from checked input: its scaling, its symmetry and, where that is cheap, its convexity."""

import math
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from .._backend import Array
from .._inputs import Placement
from .._inputs.checks import as_vector
from .._losses import Quadratic
from .._operators import Operator, OutOfTime
from .._problem import Penalty, ReducedHessian, Stop
from .._problem.newton import shifted_cholesky
from .._result import Status
from .model import Model, scale_from
from .prepared import PenaltyInput, Prepared
from .pullbacks import Pullback, QuadraticPullback

_CONVEXITY_CHECKED_UP_TO = 1000


class QPModel(Model):
    loss: Quadratic

    def __init__(self, A: Operator, b: ArrayLike | None) -> None:
        super().__init__(A)
        backend, xp, n, A64 = A.backend, A.backend.xp, A.shape[0], A.in_float64()
        if A.shape[1] != n:
            raise ValueError(f"A must be square, but has the shape {A.shape}")
        b = xp.zeros(n) if b is None else self.checked(b)
        #: The coordinates on which A has been seen to be convex.
        self._convex_on = xp.zeros(n, dtype=bool)
        self._diagonal = A.diagonal()
        self._entries: Array | None = None  # of a small A that has only products, on the host
        if self._diagonal is None and n <= _CONVEXITY_CHECKED_UP_TO:
            try:
                self._entries = A.entries(xp.arange(n), xp.arange(n))
                self._diagonal = backend.upload(self._entries.diagonal())
            except OutOfTime:
                self.unfinished = True

        if self._diagonal is None:  # the mean of the diagonal, from one random product
            probe = xp.sign(backend.gaussian(n, seed=0))
            scale = row_norms = scale_from(backend, xp.full(n, abs(float(probe @ A64.matvec(probe))) / n))
        else:
            scale = scale_from(backend, xp.abs(self._diagonal))
            row_norms = scale * (self._diagonal != 0)
        eps = float(np.finfo(A.data_dtype).eps)
        _check_symmetry(A64, scale, eps)
        self._loss_on = partial(Quadratic, scale=scale, row_norms=row_norms, data_eps=eps)
        self._build_losses(b)

    def checked(self, y: ArrayLike) -> Array:
        return as_vector(y, "b", self.operator.shape[0], self.backend, per="row of A")

    def observe(self, y: ArrayLike) -> None:
        self._build_losses(self.checked(y))

    def _build_losses(self, b: Array) -> None:
        self.loss = self._loss_on(self.operator.in_float64(), b)
        has_float32_stage = self._suits_float32(self.loss.scale, float(self.backend.xp.abs(b).max()))
        self.loss32 = self._loss_on(self.operator, b) if has_float32_stage else None

    def pullback(self, ys: Array, xs: Array, us: Array) -> Pullback:
        return QuadraticPullback(self.loss.operator, ys, xs, us)

    def is_sound(self, penalty: Penalty) -> bool:
        if self.unfinished or self._diagonal is None:
            return not self.unfinished
        movable = penalty.lower < penalty.upper
        if bool((movable & ~self._convex_on).any()):
            if bool((movable & (self._diagonal < 0)).any()) or not self._convex(movable):
                return False
            # A zero on the diagonal of a convex problem means a zero row.
            if bool((linear := movable & (self._diagonal == 0)).any()):
                probe = self.loss.product(self.backend.gaussian(movable.size, seed=3) * movable)
                if bool((linear & (probe != 0)).any()):
                    return False
            self._convex_on = movable
        return True

    def presolve(self, penalty: Penalty, x: Array) -> Array:
        if not self.is_sound(penalty):
            raise Stop(Status.max_time if self.unfinished else Status.nonconvex)
        if self._diagonal is None:
            return x
        linear = (penalty.lower < penalty.upper) & (self._diagonal == 0)
        return self._solve_linear_coordinates(penalty, x, linear) if bool(linear.any()) else x

    def _solve_linear_coordinates(self, penalty: Penalty, x: Array, linear: Array) -> Array:
        """Those whose rows of A are 0."""
        xp, gradient = self.backend.xp, self.loss.evaluate(x).gradient
        down, up = linear & (gradient > penalty.tau), linear & (gradient < -penalty.tau)
        best = xp.where(down, penalty.lower, xp.where(up, penalty.upper, xp.where(linear, penalty.origin(), x)))
        if not bool(xp.isfinite(best).all()):
            raise Stop(Status.unbounded, xp.where(xp.isfinite(best), 0.0, xp.sign(best)))
        return best

    def _convex(self, movable: Array) -> bool:
        """Outright, for a small A. Fixed coordinates do not count."""
        loss, download = self.loss, self.backend.download
        if loss.n > _CONVEXITY_CHECKED_UP_TO or not bool(movable.any()):
            return True
        if (band := loss.band_factor()) is not None:
            band.reorder()
            return band.factor(movable, loss.convexity_slack * loss.scale**2) is not None
        index = self.backend.xp.flatnonzero(movable)
        reduced = ReducedHessian(loss, index)
        block = reduced.block() if self._entries is None else self._entries[np.ix_(*2 * [download(index)])]
        return shifted_cholesky(block, download(reduced.scale), loss.convexity_slack) is not None


def _check_symmetry(A: Operator, scale: Array, eps: float) -> None:
    draw = A.backend.gaussian(A.shape[0], seed=1)
    u, v = draw / scale, (draw * draw - 1) / scale  # the two are uncorrelated
    forward, backward = A.matvec(u), A.matvec(v)
    left, right, size = A.backend.floats(
        v @ forward, u @ backward, ((forward / scale) ** 2 + (backward / scale) ** 2).sum()
    )
    if not math.isfinite(size):
        raise ValueError("A must be finite, but holds or returns NaN, inf or a value too large to square")
    if abs(left - right) > max(1e-9, 30 * eps) * math.sqrt(size):
        raise ValueError(
            "A must be symmetric. If it holds one triangle, complete it with A + A.T - diag(A.diagonal()); "
            "otherwise pass (A + A.T) / 2"
        )


class PreparedQP(Prepared[QPModel]):
    """With no b, it is for `observe` and `solve_many`."""

    side_name, matrix_name = "b", "A"

    def __init__(self, A: Placement, b: ArrayLike | None, penalty: PenaltyInput) -> None:
        super().__init__(A, penalty)
        self._b = b

    def _survey(self, matrix: Operator) -> QPModel:
        return QPModel(matrix, self._b)
