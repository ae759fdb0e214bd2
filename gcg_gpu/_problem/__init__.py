"""What a method works with: a loss, the penalty with its bounds, and the run that judges its iterates."""

from .loss import Loss, Proofs, ReducedHessian, Restriction, Stages, Swept
from .penalty import Face, Penalty
from .point import Certificate, Evaluation, Point, Refinement
from .problem import Problem
from .run import Limits, Run
from .stack import Judged, Sides, Stack, StackedProblem
from .stopping import Goal, ProvingRule, Stop, StoppingRule, Tolerance

__all__ = [
    "Certificate",
    "Evaluation",
    "Face",
    "Goal",
    "Judged",
    "Limits",
    "Loss",
    "Penalty",
    "Point",
    "Problem",
    "Proofs",
    "ProvingRule",
    "ReducedHessian",
    "Refinement",
    "Restriction",
    "Run",
    "Sides",
    "Stack",
    "StackedProblem",
    "Stages",
    "Stop",
    "StoppingRule",
    "Swept",
    "Tolerance",
]
