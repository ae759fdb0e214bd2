"""What the outer loop and a face solver say to each other."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from ..._backend import Array
from ..._problem import Point, ReducedHessian, Run


class ChosenSet(NamedTuple):
    """A round's coordinates, and what was learnt about the point when they were chosen."""

    reduced: ReducedHessian
    columns: Array  # on the host
    #: False if a coordinate outside may be held at a bound other than 0.
    holds_all_nonzeros: bool = True
    #: The free coordinates, and the held ones that press to move at this round's multiple of τ.
    free: int = 0
    pressing: int = 0
    #: For how many rounds the free ones have been about as many as the Hessian's rank, with many held beside them.
    nearly_square_rounds: int = 0


class Subproblem:
    """One round's task: to lower F from `point` by moving only the chosen coordinates.

    Args:
        multiples: The multiples of τ that the continuation still has to pass. The first is this round's.
        repeats: How many rounds at τ itself have just been spent on this same set.
    """

    def __init__(self, run: Run, point: Point, chosen: ChosenSet, multiples: list[float], repeats: int = 0) -> None:
        self.run, self.point, self.chosen = run, point, chosen
        self.reduced = reduced = chosen.reduced
        self.multiples, self.repeats = multiples, repeats
        #: Whether this round is at τ itself.
        self.is_final = multiples[0] == 1
        #: These three are on the set, and the penalty is at τ itself.
        whole = run.problem.penalty
        self.x, self.gradient, *terms = reduced.take_each(point.x, point.gradient, whole.tau, whole.lower, whole.upper)
        self.penalty = whole.like(*terms)

    def on_all(self) -> "Subproblem":
        """The same task, whatever the set."""
        if self.reduced.index is None:
            return self
        chosen = self.chosen._replace(reduced=ReducedHessian(self.reduced.loss), columns=np.empty(0, dtype=np.int64))
        return Subproblem(self.run, self.point, chosen, self.multiples, self.repeats)

    def end_float32_stage_after(self, repeats: int) -> None:
        """For a solver that should need no more repeats than these, unless float32 vectors are too coarse."""
        if self.x.dtype == np.float32 and self.repeats >= repeats:
            self.run.give_up()

    def evaluate(self, x: Array) -> Point:
        """The whole problem, with x on the set."""
        covering = self.reduced if self.chosen.holds_all_nonzeros else None
        return self.run.problem.evaluate(self.reduced.put(self.point.x, x), covering)


class Step(NamedTuple):
    point: Point
    #: Whether it aimed at τ itself.
    is_final: bool = True
    #: How many of the subproblem's multiples need no round any more.
    multiples_passed: int = 1
    #: Whether the point's face is ill-conditioned, and wrong in a few coordinates at most.
    needs_pivots: bool = False
    #: Whether it worked on all coordinates, whatever the set.
    is_on_all: bool = False


class FaceSolver(Protocol):
    #: As `verbose` shows it.
    name: str

    def price(self, subproblem: Subproblem) -> float:
        """Its expected cost, in the unit of `Rates`; inf if it cannot be used."""

    def step(self, subproblem: Subproblem, rival_price: Callable[[], float]) -> Step | None:
        """Work on the subproblem, and hand back before the next cheapest solver would have been better.

        None declines, and the loop chooses again: the price must then have gone up.
        """
