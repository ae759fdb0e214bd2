"""A logistic or Poisson regression from checked input. The survey of X is that of least squares."""

import math
from functools import partial

from numpy.typing import ArrayLike

from .._backend import Array, Backend
from .._inputs.checks import as_vector, as_weights, refuse_entries
from .._losses import Likelihood
from .._losses.families import FAMILIES, Observed
from .._losses.linear_model import rows_of
from .._operators import Operator
from .._problem import Penalty, Point, Swept
from .lasso_model import LassoModel, Observations

#: Squares of counts must fit float64.
_LARGEST_COUNT = 1e150
#: The y of a prepared problem until it is given one. It is in each loss's range.
_STAND_IN = 0.5


class LikelihoodModel(LassoModel):
    def __init__(self, X: Operator, observations: Observations, ridge: float = 0.0, standardize: bool = False) -> None:
        backend, m = X.backend, X.shape[0]
        given = backend.xp.full(m, _STAND_IN) if observations.y is None else observations.y
        y, self._loss_name = as_vector(given, "y", m, backend, per="row of X"), observations.loss
        self._observing = partial(
            Observed,
            backend,
            FAMILIES[observations.loss],
            weights=as_weights(observations.sample_weight, m, backend),
            offset=observations.checked_offset(m, backend),
            has_intercept=observations.fit_intercept,
        )
        self._observed = _in_range(backend, self._loss_name, self._observing(y))
        super().__init__(X, observations._replace(y=y, offset=None), ridge, standardize)

    def observe(self, y: ArrayLike) -> None:
        y = self.checked(y)
        self._observed = _in_range(self.backend, self._loss_name, self._observing(y))
        super().observe(y)

    def _build_losses(self) -> None:
        self.loss = Likelihood(self._X.in_float64(), self._observed, self._ridges(), self._columns(None))

    def expect_path(self) -> None:
        """Its Hessian changes from point to point, so none is kept."""

    def share_gram(self, whole: LassoModel) -> None:
        """Nor is one shared."""

    def presolve(self, penalty: Penalty, x: Array) -> Array:
        if not math.isfinite(self.loss.evaluate(x).value if penalty.bounded else self.loss.evaluate_zero(0 * x).value):
            raise ValueError(
                "the Poisson mean exp(Xx + offset) overflows at the start; fit an intercept, or lessen the offset or "
                "the bounds"
            )
        return super().presolve(penalty, x)

    def intercept(self, point: Point) -> float | None:
        if self._means is None:
            return None
        return rows_of(point.evaluation).intercept - float(point.x @ (self._means - self._centring.means))

    def intercepts(self, swept: Swept) -> Array | None:
        if self._means is None:
            return None
        found = self.backend.upload([rows.intercept for rows in swept.states])
        return found - self._shifts(swept, self._means - self._centring.means)

    def dual(self, theta: Array) -> Array:
        return theta


def _in_range(backend: Backend, loss: str, observed: Observed) -> Observed:
    y = observed.y
    if loss == "logistic":
        cure = "give the two classes as 0 and 1, or use estimators.LogisticRegression"
        refuse_entries(backend, (y < 0) | (y > 1), y, f"y must lie in [0, 1] for the logistic loss ({cure})")
    else:
        refuse_entries(backend, y < 0, y, "y must not be negative for the Poisson loss")
        refuse_entries(backend, y > _LARGEST_COUNT, y, "y holds a value too large to square")
    counted = y if observed.weights is None else y[observed.weights > 0]
    least, most = backend.floats(counted.min(), counted.max())
    where = "every row" if observed.weights is None else "every row that has a weight"
    if loss == "logistic" and (least == 1 or most == 0):
        raise ValueError(f"y has only one class: it is {most:g} in {where}. The logistic loss needs both")
    if most == 0 and observed.has_intercept:
        raise ValueError(f"y is 0 in {where}, so the Poisson loss has no best intercept")
    if observed.has_intercept and not 0 < observed.mean < observed.family.most:
        raise ValueError(f"y has next to only one class: its weighted mean rounds to {observed.mean:g}")
    return observed
