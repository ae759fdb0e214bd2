"""The loss of a QP, which stops on its subgradient and proves a gap where it can."""

from .._problem import Goal, Penalty, StackedProblem, StoppingRule, Tolerance
from .qp_gap import QPRule
from .quadratic_form import QuadraticForm
from .stacked_quadratic import StackedQuadratic


class Quadratic(QuadraticForm):
    def stopping_rule(self, penalty: Penalty, goal: Goal) -> StoppingRule:
        return QPRule(self, penalty, goal)

    def stacked(self, penalty: Penalty, tolerance: Tolerance) -> StackedProblem:
        return StackedQuadratic(self, penalty, tolerance)
