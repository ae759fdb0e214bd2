"""A prepared problem: the placed matrix, its survey and the method's state, under single solves, paths and folds."""

from .lasso import PreparedLasso
from .lasso_model import Observations
from .options import METHODS, Options
from .path import Levels
from .prepared import PenaltyInput
from .qp import PreparedQP
from .regression import Fold, Regression

__all__ = [
    "METHODS",
    "Fold",
    "Levels",
    "Observations",
    "Options",
    "PenaltyInput",
    "PreparedLasso",
    "PreparedQP",
    "Regression",
]
