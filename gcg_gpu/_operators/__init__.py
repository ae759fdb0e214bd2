"""Products, column norms and column subsets of every kind of matrix."""

from .base import ALL_ROWS, Centring, LinesCost, Operator, OutOfTime, Rows
from .centred import Centred
from .dense import Dense
from .matrix_free import MatrixFree
from .on_host import OnHost
from .sparse import Sparse
from .survey import Survey

__all__ = [
    "ALL_ROWS",
    "Centred",
    "Centring",
    "Dense",
    "LinesCost",
    "MatrixFree",
    "OnHost",
    "Operator",
    "OutOfTime",
    "Rows",
    "Sparse",
    "Survey",
]
