"""A prepared problem: the placed matrix, its survey and the method's state, under solves, paths, folds and batches."""

from .gradients import Gradients
from .lasso import PreparedLasso
from .lasso_model import Observations
from .options import METHODS, Options
from .path import Levels
from .prepared import PenaltyInput, Prepared
from .qp import PreparedQP
from .regression import Fold, Regression
from .sequence import Sequence

__all__ = [
    "METHODS",
    "Fold",
    "Gradients",
    "Levels",
    "Observations",
    "Options",
    "PenaltyInput",
    "Prepared",
    "PreparedLasso",
    "PreparedQP",
    "Regression",
    "Sequence",
]
