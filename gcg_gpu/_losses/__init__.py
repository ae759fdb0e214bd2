"""The losses, one a file. Each answers what `_problem.Loss` asks."""

from .least_squares import LeastSquares
from .likelihood import Likelihood
from .quadratic import Quadratic

__all__ = ["LeastSquares", "Likelihood", "Quadratic"]
