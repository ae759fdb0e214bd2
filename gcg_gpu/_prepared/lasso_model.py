"""Least squares from checked input: weights, centring and the columns' norms, from one pass over X."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._backend import CPU, Array, Backend
from .._inputs.checks import as_vector, as_weights
from .._losses import LeastSquares
from .._losses.squared_error import LEAST_RESIDUAL, Columns, KeptGram
from .._operators import ALL_ROWS, Centred, Centring, Operator
from .._problem import Penalty, Point, Sides, Swept
from .model import Model, scale_from
from .pullbacks import Pullback, SquaresPullback

#: A mean is taken out of X's own entries if its square is this many times the column's variance: float32; float64.
_LARGE_MEAN32, _LARGE_MEAN = 1e2, 1e6
#: The least squared norm of a column. Below it, squares lose digits or vanish.
_LEAST_SQUARE = 1e-280
#: A probe of this size shows entries that small.
_MAGNIFIER = 1e140
#: X is tall with this many rows for each column.
_TALL = 2
#: A fold's XᵀX is the whole one less the rows left out, if each column keeps this share of its square.
_LEAST_KEPT = 0.25


class Observations(NamedTuple):
    """What is fitted, as the user gave it. With no y, they are for `observe` and `solve_many`."""

    y: ArrayLike | None
    sample_weight: ArrayLike | None = None
    fit_intercept: bool = False
    loss: str = "squared"
    offset: ArrayLike | None = None

    def checked_offset(self, rows: int, backend: Backend) -> Array | None:
        if self.offset is None:
            return None
        return as_vector(self.offset, "offset", rows, backend, per="row of X", scalar=True)


class LassoModel(Model):
    """`standardize` penalises each coefficient as if its column had unit deviation. X is not rescaled."""

    #: Each coefficient's share of the ridge, above 0. It holds from the next `set_ridge`.
    ridge_shares: Array | float = 1.0

    def __init__(self, X: Operator, observations: Observations, ridge: float = 0.0, standardize: bool = False) -> None:
        super().__init__(X)
        xp, m = X.backend.xp, X.shape[0]
        y = X.backend.gaussian(m, seed=5) if observations.y is None else self.checked(observations.y)
        self._offset = observations.checked_offset(m, X.backend)
        y = self._less_offset(y)
        self._weights = weights = as_weights(observations.sample_weight, m, X.backend)
        if not X.has_entries:
            _check_adjoint(X.in_float64())
            if standardize and not X.has_exact_norms:
                raise ValueError(
                    "standardize needs the norms of X's columns, which an operator this wide does not give"
                )
        self.total_weight = m if weights is None else float(weights.sum())
        self._rank = (m if weights is None else int(xp.count_nonzero(weights))) - observations.fit_intercept
        self._X, self._standardize, self._gram = X, standardize, KeptGram()
        self._means: Array | None = None
        self._centring = Centring(root_weights=None if weights is None else xp.sqrt(weights))

        if observations.fit_intercept:
            y = self._survey_about_means(y, weights)
        else:
            self._survey(y, weights, reference=None)
            self._uncentred_squares = self._squares
        self._empty = self._squares < _LEAST_SQUARE
        self._has_empty_columns = bool(self._empty.any())
        self._ridge = ridge
        self._take_y(y)
        self._build_losses()

    def checked(self, y: ArrayLike) -> Array:
        return as_vector(y, "y", self.operator.shape[0], self.backend, per="row of X")

    def _less_offset(self, ys: Array) -> Array:
        return ys if self._offset is None else ys - self._offset

    def observe(self, y: ArrayLike) -> None:
        y = self._less_offset(self.checked(y))
        if self._means is not None:
            y, mean = self._about_mean(y)
            self._y_mean = float(mean[0])
        self._take_y(y)
        self._correlation, self._gram = self.loss.operator.rmatvec(self._y), KeptGram()
        self._build_losses()

    def sides(self, ys: Array) -> tuple[Sides, Any]:
        ys, roots = self._less_offset(ys), self._centring.root_weights
        if self._means is None:
            return Sides(ys if roots is None else ys * roots), None
        ys, column = self._about_mean(ys)
        means: Any = float(column[0]) if ys.ndim == 1 else column
        return Sides(ys if roots is None else ys * roots, abs(means) * math.sqrt(self.total_weight)), means

    def intercepts_for(self, means: Any, xs: Array) -> Array:
        return (means if xs.ndim == 1 else means[:, 0]) - xs @ self._means

    def pullback(self, ys: Array, xs: Array, us: Array) -> Pullback:
        return SquaresPullback(
            self.loss.operator, self.sides(ys)[0].values, xs, us, self._centring.root_weights, self._ridge
        )

    def _about_mean(self, ys: Array) -> tuple[Array, Array]:
        """Also the mean, or a column of them. A constant y becomes exactly 0."""
        reference = ys[..., self._reference_row : self._reference_row + 1]
        ys = ys - reference
        shift = (ys.sum(axis=-1) if self._weights is None else ys @ self._weights)[..., None] / self.total_weight
        return ys - shift, reference + shift

    def _take_y(self, y: Array) -> None:
        self._y = y if self._centring.root_weights is None else y * self._centring.root_weights
        self._y_square = float(self._y @ self._y)
        if not math.isfinite(self._y_square):
            raise ValueError("y holds a value too large to square")

    def _survey(self, y: Array, weights: Array | None, reference: Array | None) -> Array | None:
        """Note the columns' squares and Xᵀy, about a reference row. Returns the columns' sums about it."""
        xp = self.backend.xp
        sums, self._squares, self._correlation = self._X.survey(
            y if weights is None else weights * y, weights, reference
        )
        if not math.isfinite(float(self._squares.sum())):
            column = int(xp.argmax(~xp.isfinite(self._squares)))
            raise ValueError(f"X must be finite, but column {column} holds NaN, inf or a value too large to square")
        return sums

    def _survey_about_means(self, y: Array, weights: Array | None) -> Array:
        """Returns y about its mean."""
        xp, X, total = self.backend.xp, self._X, self.total_weight
        # Sums about one of the rows are exactly 0 for a constant column, and keep their digits beside a large mean.
        self._reference_row = 0 if weights is None else int(xp.argmax(weights))
        reference, (y, y_mean) = X.row(self._reference_row), self._about_mean(y)
        self._y_mean = float(y_mean[0])

        sums = self._survey(y, weights, reference)
        assert sums is not None
        shift = sums / total
        self._means = means = reference + shift
        self._squares = xp.maximum(self._squares - sums * shift, 0)
        self._correlation = self._correlation - shift * (y if weights is None else weights * y).sum()
        if not X.has_entries:  # its sums are rounded products, so a constant column is not exactly 0
            self._squares = self._squares * (self._squares > (16 * X.eps) ** 2 * total * means**2)

        self._set_means_left(means)
        self._reference, self._shift = reference, shift
        large = _LARGE_MEAN32 if X.dtype == np.float32 else _LARGE_MEAN
        if bool(((total * means**2 > large * self._squares) & (self._squares > 0)).any()):
            self._take_out_means(weights)
        return y

    def _take_out_means(self, weights: Array | None) -> None:
        """From X's own entries, as far as its kind allows. Products are slower then, but keep their digits."""
        assert self._means is not None
        self._gram = KeptGram()
        self._X, left = self.operator.recentred(self._means, weights)
        # What was taken out was rounded, and the rest of it stays.
        self._set_means_left((self._reference - (self._means - left)) + self._shift)

    def _set_means_left(self, means: Array) -> None:
        self._centring = self._centring._replace(means=means)
        self._uncentred_squares = self._squares + self.total_weight * means**2

    def deviations(self) -> Array:
        """Each column's root mean square, about its mean if there is an intercept; 1 where that is 0."""
        xp = self.backend.xp
        return xp.where(self._empty, 1.0, xp.sqrt(self._squares / self.total_weight))

    def expect_path(self) -> None:
        """On a tall X, a CPU proves a path's points far sooner from XᵀX than from X."""
        m, n = self.operator.shape
        self._gram.is_wanted = self.backend is CPU and self.operator.has_entries and m >= _TALL * n

    def share_gram(self, whole: "LassoModel") -> None:
        """With the model of all rows, if this one is a fold's: the rows left out are fewer than those kept."""
        if self._X is self.operator:
            whole.expect_path()
            self._gram.shortcut = partial(whole._gram_on, self._weights, self._means, self._squares * ~self._empty)

    def _gram_on(self, weights: Array | None, means: Array | None, squares: Array) -> Array | None:
        """For a fold with these weights, means and columns' squares. None if the subtraction would lose digits."""
        assert weights is not None
        left_out = (1.0 if self._weights is None else self._weights) - weights
        is_fewer = left_out.min() >= 0 and np.count_nonzero(left_out) < np.count_nonzero(weights)
        keeps_digits = ((squares >= _LEAST_KEPT * self._squares) | (squares == 0)).all() and self._X is self.operator
        if not (is_fewer and keeps_digits and left_out.any()):
            return None
        gram = self._gram.of(self.loss.operator, self._y)
        gram = gram - self._X.in_float64().gram(None, ALL_ROWS, Centring(self._centring.means, np.sqrt(left_out)))
        if means is not None and self._means is not None:
            gram -= weights.sum() * np.outer(means - self._means, means - self._means)
        gram[squares == 0] = gram[:, squares == 0] = 0
        return gram

    def set_ridge(self, ridge: float) -> None:
        if ridge != self._ridge:
            self._ridge = ridge
            self._build_losses()

    def _ridges(self) -> Array | None:
        if self._ridge == 0:
            return None
        units = self.deviations() ** 2 if self._standardize else self.backend.xp.ones(self._squares.size)
        return self._ridge * self.ridge_shares * units

    def _columns(self, ridges: Array | None) -> Columns:
        extra = 0.0 if ridges is None else ridges
        return Columns(
            scale=scale_from(self.backend, self._squares * ~self._empty + extra),
            uncentred_norms=self.backend.xp.sqrt(self._uncentred_squares + extra),
            correlation=self._correlation,
            rank=self._rank,
            y_offset=0.0 if self._means is None else abs(self._y_mean) * math.sqrt(self.total_weight),
        )

    def _build_losses(self) -> None:
        columns = self._columns(ridges := self._ridges())

        def loss_on(X: Operator) -> LeastSquares:
            return LeastSquares(
                X if self._centring.is_identity else Centred(X, self._centring), self._y, ridges, columns, self._gram
            )

        self.loss = loss = loss_on(self._X.in_float64())
        has_float32_stage = self._X.gains_from_float32 and self._suits_float32(columns.scale, loss.y_norm)
        self.loss32 = loss_on(self._X) if has_float32_stage else None

    def adjust(self, penalty: Penalty) -> Penalty:
        """A column of zeros, or a constant one beside an intercept, stays where the penalty is least."""
        if self._standardize:
            penalty = replace(penalty, tau=penalty.tau * self.deviations())
        self._movable = penalty.lower < penalty.upper
        if not self._has_empty_columns:
            return penalty
        origin = penalty.origin()
        if self._means is not None and bool((self._empty & (origin != 0) & (self._means != 0)).any()):
            self._take_out_means(self._weights)  # such a column would add nothing but rounding to each product
            self._build_losses()
        return penalty.holding(self._empty, origin)

    def is_sound(self, penalty: Penalty) -> bool:
        """A column that is too small to square may matter for one y and not for another."""
        return not self._has_empty_columns or self._tiny_column(self._empty & self._movable) is None

    def presolve(self, penalty: Penalty, x: Array) -> Array:
        self.refuse_underflow(penalty)
        return x

    def refuse_underflow(self, penalty: Penalty) -> None:
        """Numbers too small to square count as 0. That is an error unless the penalty holds their coefficients."""
        xp = self.backend.xp
        if self._y_square >= LEAST_RESIDUAL**2 and not self._has_empty_columns:
            return
        largest_y, pushed = self.backend.floats(xp.abs(self._y).max(), xp.abs(penalty.origin()) @ self.loss.scale)
        largest_residual = largest_y * math.sqrt(self._y.size) + pushed
        may_move = self._movable & ~self._empty & (penalty.tau <= self.loss.scale * largest_residual)
        if 0 < largest_residual < LEAST_RESIDUAL and bool(may_move.any()):
            raise ValueError("y is too small to square; multiply it, with tau and any bounds, by a large number")
        if self._ridge > 0 or largest_residual == 0:
            return
        largest_gradient = math.sqrt(_LEAST_SQUARE) * largest_residual
        if (column := self._tiny_column(self._empty & self._movable & (penalty.tau <= largest_gradient))) is not None:
            raise ValueError(f"X's column {column} is too small to square; rescale it, or leave it out")

    def _tiny_column(self, suspect: Array) -> int | None:
        """The first of these empty columns that is not truly so."""
        xp = self.backend.xp
        if self._means is not None:  # beside a larger mean, a difference is either 0 or large enough
            suspect = suspect & (xp.abs(self._means) < 1e20 * math.sqrt(_LEAST_SQUARE))
        if not len(index := xp.flatnonzero(suspect)):
            return None
        probe = _MAGNIFIER * self.backend.gaussian(self._y.size, seed=4)
        probe = probe if self._weights is None else probe * (self._weights > 0)
        tiny = self.operator.in_float64().columns(index).rmatvec(probe) != 0
        return int(index[xp.argmax(tiny)]) if bool(tiny.any()) else None

    def intercept(self, point: Point) -> float | None:
        return None if self._means is None else self._y_mean - float(point.x @ self._means)

    def intercepts(self, swept: Swept) -> Array | None:
        return None if self._means is None else self._y_mean - self._shifts(swept, self._means)

    def _shifts(self, swept: Swept, means: Array) -> Array:
        """x·means for each of its points."""
        elsewhere = swept.reduced.put(swept.start, self.backend.xp.zeros(swept.reduced.size))
        return elsewhere @ means + swept.xs @ swept.reduced.take(means)

    def dual(self, theta: Array) -> Array:
        roots = self._centring.root_weights
        return theta if roots is None else theta * roots


def _check_adjoint(X: Operator) -> None:
    u, v = X.backend.gaussian(X.shape[1], seed=1), X.backend.gaussian(X.shape[0], seed=2)
    forward, backward = X.matvec(u), X.rmatvec(v)
    left, right, largest = X.backend.floats(v @ forward, u @ backward, abs(forward).max() + abs(backward).max())
    if not math.isfinite(left + right + largest):
        raise ValueError("X returned NaN, inf or a value too large to square")
    unit = largest or 1.0  # so that squares neither overflow nor vanish
    size = unit * math.sqrt(float(((forward / unit) ** 2).sum() + ((backward / unit) ** 2).sum()))
    if abs(left - right) > max(1e-8, 1e3 * X.eps) * size:
        raise ValueError(
            f"X.rmatvec is not the adjoint of X.matvec: for random u and v, "
            f"v·(Xu) = {left:.6g} but u·(Xᵀv) = {right:.6g}"
        )
