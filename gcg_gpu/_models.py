"""From checked input to problems: scaling, centring, and what can be settled before any iteration."""

import math
from typing import Any

import numpy as np

from ._backend import Array
from ._inputs.checks import as_vector, as_weights
from ._operators import Centred, Centring, Operator, OutOfTime
from ._problem import LeastSquares, Part, Penalty, Quadratic, Stop
from ._problem.newton import shifted_cholesky
from ._result import Status

_CONVEXITY_CHECKED_UP_TO = 1000


class Model:
    """The smooth part in float64 and, for float32 data of a moderate size, in float32 as well."""

    precise: Quadratic | LeastSquares
    quick: Quadratic | LeastSquares | None = None
    #: Time ran out during the checks, so nothing can be claimed.
    unfinished = False

    def __init__(self, operator: Operator) -> None:
        self.operator, self.backend = operator, operator.backend

    def adjust(self, penalty: Penalty) -> Penalty:
        return penalty

    def presolve(self, penalty: Penalty, x: Array) -> Array:
        """A start that is no worse than x. Raises `Stop` if the problem is plainly not solvable."""
        return x

    def intercept(self, x: Array) -> Array | None:
        return None

    def dual(self, theta: Array) -> Array:
        return theta

    def _suits_float32(self, scale: Array, size: float) -> bool:
        """Products of three or four such numbers must neither overflow nor vanish."""
        if self.operator.dtype != np.float32:
            return False
        return all(1e-5 < value < 1e6 for value in (size, *self.backend.floats(scale.min(), scale.max())))


def _scale(xp: Any, squares: Array) -> Array:
    """The roots of a diagonal. Where it is 0 any positive number would do."""
    return xp.sqrt(xp.where(squares > 0, squares, max(float(squares.max()), 0.0) or 1.0))


class LassoModel(Model):
    def __init__(self, X: Operator, y: Any, sample_weight: Any, fit_intercept: bool, ridge: float = 0.0) -> None:
        super().__init__(X)
        backend, xp, m = X.backend, X.backend.xp, X.shape[0]
        y = as_vector(y, "y", m, backend, per="row of X")
        weights = as_weights(sample_weight, m, backend)
        if not X.has_entries:
            _check_adjoint(X.precise())
        self._roots = None if weights is None else xp.sqrt(weights)
        self._means = reference = None
        if fit_intercept:
            # Sums about one of the rows are exactly 0 for a constant column, and keep their digits
            # beside a large mean.
            row = 0 if weights is None else int(xp.argmax(weights))
            total, reference, first = (
                m if weights is None else float(weights.sum()),
                X.row(row),
                float(y[row]),
            )
            y = y - first
            mean = float(y.sum() if weights is None else weights @ y) / total
            y, self._y_mean = y - mean, first + mean
        target = y if weights is None else weights * y
        sums, squares, correlation = X.survey(target, weights, reference)
        if not math.isfinite(float(squares.sum())):
            column = int(xp.argmax(~xp.isfinite(squares)))
            raise ValueError(f"X must be finite, but column {column} holds NaN, inf or a value too large to square")
        left, reach = None, squares
        if sums is not None:
            shift = sums / total
            self._means = left = reference + shift
            squares, correlation = xp.maximum(squares - sums * shift, 0), correlation - shift * target.sum()
            if not X.has_entries:  # its sums are rounded products, so a constant column is not exactly 0
                squares = squares * (squares > (16 * X.eps) ** 2 * total * left**2)
            if bool(((total * left**2 > (1e2 if X.dtype == np.float32 else 1e6) * squares) & (squares > 0)).any()):
                X, left = X.recentred(left)
            reach = squares + total * left**2
        self._empty = squares == 0
        if self._roots is not None:
            y = y * self._roots
        if not math.isfinite(float(y @ y)):
            raise ValueError("y holds a value too large to square")
        self.total_weight = m if weights is None else float(weights.sum())
        self._rows = (m if weights is None else int(xp.count_nonzero(weights))) - fit_intercept
        self._X, self._y, self._centring = X, y, Centring(left, self._roots)
        self._squares, self._reach, self._correlation = squares, reach, correlation
        self.set_ridge(ridge)

    def deviations(self) -> Array:
        """Each column's root mean square, about its mean if there is an intercept; 1 where that is 0."""
        return self.backend.xp.where(self._empty, 1.0, self.backend.xp.sqrt(self._squares / self.total_weight))

    def set_ridge(self, ridge: float, weights: Array | None = None) -> None:
        xp = self.backend.xp
        ridges = None if ridge == 0 else xp.full(self._squares.size, ridge) if weights is None else ridge * weights
        extra = 0.0 if ridges is None else ridges
        scale, reach = _scale(xp, self._squares + extra), xp.sqrt(self._reach + extra)

        def smooth(operator: Operator) -> LeastSquares:
            if any(part is not None for part in self._centring):
                operator = Centred(operator, self._centring)
            return LeastSquares(operator, self._y, ridges, scale, reach, self._correlation, self._rows)

        self.precise = precise = smooth(self._X.precise())
        self.quick = smooth(self._X) if self._suits_float32(scale, precise.y_norm) else None

    def adjust(self, penalty: Penalty) -> Penalty:
        """A column of zeros, or a constant one beside an intercept, stays where the penalty is least."""
        return penalty.holding(self._empty, penalty.origin()) if bool(self._empty.any()) else penalty

    def intercept(self, x: Array) -> Array | None:
        """Of x, or of each row of x."""
        return None if self._means is None else self._y_mean - x @ self._means

    def dual(self, theta: Array) -> Array:
        return theta if self._roots is None else theta * self._roots


def _check_adjoint(X: Operator) -> None:
    u, v = X.backend.noise(X.shape[1], 1, np.float64), X.backend.noise(X.shape[0], 2, np.float64)
    forward, backward = X.matvec(u), X.rmatvec(v)
    left, right, size = X.backend.floats(v @ forward, u @ backward, forward @ forward + backward @ backward)
    if not math.isfinite(size):
        raise ValueError("X returned NaN or inf for a finite vector")
    if abs(left - right) > max(1e-8, 1e3 * X.eps) * math.sqrt(size):
        raise ValueError(
            f"X.rmatvec is not the adjoint of X.matvec: for random u and v, "
            f"v·(Xu) = {left:.6g} but u·(Xᵀv) = {right:.6g}"
        )


class QPModel(Model):
    def __init__(self, A: Operator, b: Any) -> None:
        super().__init__(A)
        backend, xp, n, exact = A.backend, A.backend.xp, A.shape[0], A.precise()
        if A.shape[1] != n:
            raise ValueError(f"A must be square, but has the shape {A.shape}")
        b = as_vector(b, "b", n, backend, per="row of A")
        self._diagonal, self._block = A.diagonal(), None
        if self._diagonal is None and n <= _CONVEXITY_CHECKED_UP_TO:
            try:
                self._block = A.entries(xp.arange(n), xp.arange(n))
                self._diagonal = backend.upload(self._block.diagonal())
            except OutOfTime:
                self.unfinished = True
        if self._diagonal is None:  # the mean of the diagonal, from one random product
            probe = xp.sign(backend.noise(n, 0, np.float64))
            scale = _scale(xp, xp.full(n, abs(float(probe @ exact.matvec(probe))) / n))
        else:
            scale = _scale(xp, xp.abs(self._diagonal))
        eps = float(np.finfo(A.data_dtype).eps)
        _check_symmetry(exact, scale, eps)
        reach = scale if self._diagonal is None else scale * (self._diagonal != 0)
        self.precise = Quadratic(exact, b, scale, reach, eps)
        if self._suits_float32(scale, float(xp.abs(b).max())):
            self.quick = Quadratic(A, b, scale, reach, eps)

    def presolve(self, penalty: Penalty, x: Array) -> Array:
        xp, diagonal = self.backend.xp, self._diagonal
        if self.unfinished:
            raise Stop(Status.max_time)
        if diagonal is None:
            return x
        movable = penalty.lower < penalty.upper
        if bool((movable & (diagonal < 0)).any()) or not self._convex(movable):
            raise Stop(Status.nonconvex)
        linear = movable & (diagonal == 0)
        if not bool(linear.any()):
            return x
        # A zero on the diagonal of a convex problem means a zero row: F is piecewise linear there.
        gradient = self.precise.evaluate(x).gradient
        probe = self.precise.product(self.backend.noise(x.size, 3, np.float64) * movable)
        if bool((linear & (probe != 0)).any()):
            raise Stop(Status.nonconvex)
        down, up = linear & (gradient > penalty.tau), linear & (gradient < -penalty.tau)
        best = xp.where(down, penalty.lower, xp.where(up, penalty.upper, xp.where(linear, penalty.origin(), x)))
        if not bool(xp.isfinite(best).all()):
            raise Stop(Status.unbounded, xp.where(xp.isfinite(best), 0.0, xp.sign(best)))
        return best

    def _convex(self, movable: Array) -> bool:
        """Outright, for a small A. Fixed coordinates do not count."""
        smooth, download = self.precise, self.backend.download
        assert isinstance(smooth, Quadratic)
        if smooth.n > _CONVEXITY_CHECKED_UP_TO or not bool(movable.any()):
            return True
        if (band := smooth.operator.band_factor()) is not None:
            band.reorder()
            return band.factor(movable, smooth.convexity_slack * smooth.scale**2) is not None
        part = Part(smooth, self.backend.xp.flatnonzero(movable))
        block = part.block() if self._block is None else self._block[np.ix_(*2 * [download(part.index)])]
        return shifted_cholesky(block, download(part.scale), smooth.convexity_slack) is not None


def _check_symmetry(A: Operator, scale: Array, eps: float) -> None:
    u, v = (A.backend.noise(A.shape[0], seed, np.float64) / scale for seed in (1, 2))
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
