"""What Newton's method and the interior-point method ask of a direct solver, banded or dense."""

from collections.abc import Callable

from .twins import Array

_SHIFTS = (1e-10, 1e-6)


class FaceSystem:
    def factor(self, free: Array, diagonal: Array) -> Callable[[Array], Array] | None:
        """A solver for the Hessian plus diag(diagonal) on `free`, giving 0 elsewhere. None if that is not definite.

        It takes and gives whole vectors, on the device of `free`.
        """
        raise NotImplementedError

    def least_shifted(self, free: Array, diagonal: Array, least: float) -> Callable[[Array], Array] | None:
        """`factor`, with the least multiple of the diagonal, from `least` up, that makes the face definite."""
        solvers = (self.factor(free, shift * diagonal) for shift in (least, *_SHIFTS))
        return next(filter(None, solvers), None)
