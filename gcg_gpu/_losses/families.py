"""The logistic and the Poisson loss of each row, in forms that neither overflow nor cancel."""

import math
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from .._backend import Array, Backend


class Family(NamedTuple):
    #: For `Backend.apply`: each row's loss, its residual y − μ and its curvature, from η, y and `prepare`'s vector.
    terms: Callable[..., tuple[Array, Array, Array]]
    prepare: Callable[[Any, Array], Array]
    #: η for a mean, and the curvature there.
    link: Callable[[float], float]
    variance: Callable[[float], float]
    #: The largest y. The least is 0.
    most: float


def _logistic(xp: Any, eta: Array, y: Array, complement: Array) -> tuple[Array, Array, Array]:
    size = xp.abs(eta)
    odds, is_likely = xp.exp(-size), eta > 0
    likelier = 1 / (1 + odds)
    rarer = odds * likelier
    losses = xp.where(is_likely, complement, y) * size + xp.log1p(odds)
    return losses, xp.where(is_likely, rarer - complement, y - rarer), rarer * likelier


def _poisson(xp: Any, eta: Array, y: Array, log_y: Array) -> tuple[Array, Array, Array]:
    """Near its own y, a row's loss is far smaller than its terms."""
    excess, mean = eta - log_y, xp.exp(eta)
    is_near = (y > 0) & (xp.abs(excess) < 1)
    surplus = xp.where(is_near, y * xp.expm1(xp.where(is_near, excess, 0.0)), mean - y)
    return surplus - y * excess, -surplus, mean


FAMILIES = {
    "logistic": Family(
        _logistic, lambda xp, y: 1 - y, lambda p: math.log(p) - math.log1p(-p), lambda p: p * (1 - p), 1.0
    ),
    "poisson": Family(_poisson, lambda xp, y: xp.log(xp.where(y > 0, y, 1.0)), math.log, lambda mean: mean, math.inf),
}
_MOST_INTERCEPT_STEPS = 200
#: A Newton step on the intercept below this, or within η's rounding, is taken by the first order alone.
_LINEAR_STEP, _EPS = 1e-8, sys.float_info.epsilon


class Rows(NamedTuple):
    """The loss at one η. The three vectors are weighted."""

    #: Xx + offset, without the intercept.
    scores: Array
    intercept: float
    losses: Array
    residuals: Array
    curvatures: Array
    value: float
    total_residual: float
    total_curvature: float
    #: Σ wr² and Σ wη², which rounding is measured by.
    squared_residual: float
    squared_eta: float

    @classmethod
    def stacked(cls, backend: Backend, several: Sequence["Rows"]) -> "Rows":
        """With a stack for each vector, and a column for each number."""
        fields = zip(*several, strict=True)
        return cls._make(
            backend.xp.stack(each) if hasattr(each[0], "ndim") else backend.upload(each)[:, None] for each in fields
        )


class Observed:
    """y with its weights and its offset. The intercept, if there is one, is always at its best."""

    def __init__(
        self,
        backend: Backend,
        family: Family,
        y: Array,
        weights: Array | None,
        offset: Array | None,
        has_intercept: bool,
    ) -> None:
        self.family, self.y, self.weights, self.offset, self.has_intercept = family, y, weights, offset, has_intercept
        self._backend, self._prepared = backend, family.prepare(backend.xp, y)
        self.total_weight = float(y.size if weights is None else weights.sum())
        self.mean = float(y.sum() if weights is None else weights @ y) / self.total_weight
        #: Whether each y is some finite η's mean.
        is_inside = (y > 0) & (y < family.most)
        self.can_be_met = bool((is_inside if weights is None else is_inside | (weights == 0)).all())
        self._sums = _SUMS[family.terms]

    def at(self, scores: Array, guess: float | None = None) -> Rows:
        """`guess` is for the intercept."""
        if not self.has_intercept:
            return self._rows(scores, 0.0)
        centre = self.family.link(self.mean)
        rows = self._rows(scores, centre - float(scores.mean()) if guess is None else guess)
        low, high, last_step = -math.inf, math.inf, math.inf
        for _ in range(_MOST_INTERCEPT_STEPS):
            c, step = rows.intercept, rows.total_residual / rows.total_curvature if rows.total_curvature else math.nan
            if abs(step) <= _LINEAR_STEP + _EPS * math.sqrt(rows.squared_eta / self.total_weight + c * c) < 1:
                return rows._replace(
                    intercept=c + step, residuals=rows.residuals - step * rows.curvatures, total_residual=0.0
                )
            low, high = (c, high) if rows.total_residual > 0 else (low, c)
            if not (low < c + step < high and abs(step) <= min(1.0, last_step / 2)):  # bisect
                least, most = self._backend.floats(scores.min(), scores.max())
                low, high = max(low, centre - most), min(high, centre - least)
                step = (low + high) / 2 - c
            if not math.isfinite(step) or c + step == c:
                break
            rows, last_step = self._rows(scores, c + step), abs(step)
        return rows

    def _rows(self, scores: Array, intercept: float) -> Rows:
        return Rows(
            scores, intercept, *self._backend.apply(self._sums, scores, intercept, self.y, self._prepared, self.weights)
        )


def _summed(terms: Callable[..., tuple[Array, Array, Array]]) -> Callable[..., tuple[Any, ...]]:
    def sums(
        xp: Any, scores: Array, intercept: float, y: Array, prepared: Array, weights: Array | None
    ) -> tuple[Any, ...]:
        eta = scores + intercept if weights is None else xp.where(weights > 0, scores + intercept, 0.0)
        vectors = _, residuals, _ = terms(xp, eta, y, prepared)
        weighted = [vector if weights is None else weights * vector for vector in (*vectors, eta)]
        return *weighted[:3], *(vector.sum() for vector in weighted[:3]), weighted[1] @ residuals, weighted[3] @ eta

    sums.__name__ = terms.__name__
    return sums


_SUMS = {family.terms: _summed(family.terms) for family in FAMILIES.values()}
