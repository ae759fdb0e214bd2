"""The smooth part, the penalty with its bounds, and the rule that stops a solve."""

from .penalty import Face, Penalty
from .problem import Point, Problem
from .run import Limits, Run, Stop
from .smooth import LeastSquares, Part, Quadratic

__all__ = [
    "Face",
    "LeastSquares",
    "Limits",
    "Part",
    "Penalty",
    "Point",
    "Problem",
    "Quadratic",
    "Run",
    "Stop",
]
