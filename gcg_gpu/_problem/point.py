"""What is known about F = loss + penalty at one point."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from .._backend import Array, Norms


class Evaluation(NamedTuple):
    """The loss at a point, with bounds on the rounding in it."""

    value: float
    gradient: Array
    value_error: float
    #: In each scaled entry of the gradient.
    gradient_error: float
    #: The part of that which no small change of the data explains.
    irreducible_error: float
    #: y − Xx, for a loss that has one.
    residual: Array | None = None
    residual_norm: float = 0.0
    #: Whatever else the loss keeps of the point.
    state: Any = None


class Certificate(NamedTuple):
    """A proven bound on F(x) − F*, and the dual point behind it."""

    gap: float  # inf without a usable dual point
    dual: Array | None
    #: Whether the costly search for a better dual point has been made.
    corrected: bool = False
    #: Whether that search has shown that much is still to be gained.
    far_off: bool = False


class Refinement(NamedTuple):
    """A point that may be better than a method's last, with a dual point that may prove it."""

    x: Array
    dual: Array


@dataclass
class Point:
    x: Array
    evaluation: Evaluation
    penalty_value: float
    v: Array  # the minimum-norm subgradient
    held: Array  # I₀(x)
    norms: Norms
    certificate: Certificate | None = None  # the best that has been computed

    @property
    def gradient(self) -> Array:
        return self.evaluation.gradient

    @property
    def objective(self) -> float:
        return self.evaluation.value + self.penalty_value

    def is_no_worse_than(self, other: "Point") -> bool:
        """To within the rounding of the other's objective."""
        return self.objective <= other.objective + other.evaluation.value_error

    def is_surely_better_than(self, other: "Point") -> bool:
        """Even with its own rounding counted against it."""
        return self.objective + self.evaluation.value_error < other.objective + other.evaluation.value_error

    def is_worse_than(self, other: "Point") -> bool:
        """Beyond that rounding. A NaN is neither."""
        return self.objective > other.objective + other.evaluation.value_error
