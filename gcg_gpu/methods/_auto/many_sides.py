"""Which of the default method's ways suits many right-hand sides, and the block that those ways share."""

from ..._backend import CPU
from ..._problem import Loss, StackedProblem
from .._base import ManySides, SequenceSolver, StackSolver
from .in_sequence import InSequence
from .in_step import MOST_ROUNDS, InStep
from .rounds import SMALL_SPARSE
from .shared_faces import LARGEST_FACE, SharedFaces, WholeBlock

#: With working sets, fewer right-hand sides gain too little from sharing their passes.
_FEWEST_IN_STEP = 4
#: A solve in sequence counts the face loop's rounds as its iterations, and is not worth it for a lower limit.
_FEWEST_ITERATIONS = 1000


class SharedBlock(ManySides):
    def __init__(self) -> None:
        self._whole = WholeBlock()

    def in_step(self, loss: Loss, problem: StackedProblem, count: int, max_iter: int) -> StackSolver | None:
        has_band = loss.backend is CPU and loss.n > SMALL_SPARSE and loss.band_factor() is not None
        if max_iter < MOST_ROUNDS or has_band:
            return None
        faces = SharedFaces(loss, problem, self._whole, count)
        if not faces.is_whole:
            return InStep(problem, faces) if loss.operator.takes_batches and count >= _FEWEST_IN_STEP else None
        faces.get_ready()
        if not loss.operator.takes_batches and count >= loss.n / 2:
            problem.store_matrix()
        return InStep(problem, faces)

    def in_sequence(self, loss: Loss, max_iter: int) -> SequenceSolver | None:
        largest = LARGEST_FACE if loss.band_factor() is None else SMALL_SPARSE
        if loss.backend is not CPU or loss.n > largest or max_iter < _FEWEST_ITERATIONS:
            return None
        return InSequence(loss, self._whole.of(loss))
