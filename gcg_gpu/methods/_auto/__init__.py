"""The default method. It keeps the paper's frame: release by the subgradient, minimise on a face, stop at
its boundary. Start reading at `rounds.py`, with docs/methods.md open."""

from dataclasses import dataclass
from typing import ClassVar

from .._base import ManySides, Method, Solver
from .many_sides import SharedBlock
from .rounds import Rounds


@dataclass(frozen=True)
class Auto(Method):
    """Working sets, continuation, and for each face the cheapest of a dense factor, CG and a sparse factor."""

    _default_max_iter: ClassVar[int] = 10_000

    def _solver(self, for_path: bool = False) -> Solver:
        return Rounds(for_path)

    def _many_sides(self) -> ManySides:
        return SharedBlock()
