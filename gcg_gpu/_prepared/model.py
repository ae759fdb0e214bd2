"""What a survey of the matrix leads to: a loss with its scaling, and what can be settled before any iteration."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._backend import Array, Backend
from .._operators import Operator
from .._problem import Loss, Penalty, Point, Sides
from .pullbacks import Pullback

#: float32 is used for data whose sizes lie between these: products of three or four must neither overflow nor vanish.
_FLOAT32_RANGE = 1e-5, 1e6


class Model:
    loss: Loss
    #: The same loss with float32 products, for float32 data of a moderate size.
    loss32: Loss | None = None
    #: Time ran out during the checks, so nothing can be claimed.
    unfinished = False

    def __init__(self, operator: Operator) -> None:
        self.operator, self.backend = operator, operator.backend

    def adjust(self, penalty: Penalty) -> Penalty:
        """The user's penalty, as this loss needs it."""
        return penalty

    def checked(self, y: ArrayLike) -> Array:
        """A right-hand side, on the device."""
        raise NotImplementedError

    def observe(self, y: ArrayLike) -> None:
        """Build the losses for another right-hand side, with no new survey."""
        raise NotImplementedError

    def sides(self, ys: Array) -> tuple[Sides, Any]:
        """One right-hand side or a stack of them, as the loss takes them; and their means, if there is an intercept."""
        return Sides(ys), None

    def intercepts_for(self, means: Any, xs: Array) -> Array:
        raise NotImplementedError

    def pullback(self, ys: Array, xs: Array, us: Array) -> Pullback:
        raise NotImplementedError

    def is_sound(self, penalty: Penalty) -> bool:
        """False if `presolve` would stop, whatever the right-hand side."""
        return True

    def presolve(self, penalty: Penalty, x: Array) -> Array:
        """A start that is no worse than x. Raises `Stop` if the problem is plainly not solvable."""
        return x

    def intercept(self, point: Point) -> float | None:
        return None

    def dual(self, theta: Array) -> Array:
        """A dual point of the loss, in the user's terms."""
        return theta

    def _suits_float32(self, scale: Array, size: float) -> bool:
        if self.operator.dtype != np.float32:
            return False
        least, most = _FLOAT32_RANGE
        return all(least < value < most for value in (size, *self.backend.floats(scale.min(), scale.max())))


def scale_from(backend: Backend, diagonal: Array) -> Array:
    """The roots of a Hessian's diagonal. Where it is 0 any positive number would do."""
    xp = backend.xp
    return xp.sqrt(xp.where(diagonal > 0, diagonal, max(float(diagonal.max()), 0.0) or 1.0))
