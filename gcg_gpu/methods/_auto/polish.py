"""The last digits on a face whose curvature lies below the block's rounding."""

from ..._backend import Array
from ..._problem import Part, Point, Run
from ..._problem.newton import FaceSolver
from .._tpcg import line_search

_MAX_DROPS = 10


def polish(run: Run, point: Point) -> Array:
    """TPCG2 on true products, preconditioned by the face's factor."""
    problem = run.problem
    for _ in range(_MAX_DROPS):
        if point.norms.free == 0 or run.expired():
            break
        part = Part(problem.smooth, problem.xp.flatnonzero(~point.held))
        x, v = part.take(point.x), part.take(point.v)
        face = problem.penalty.subset(part.index).face(x, v, ~part.take(point.held))
        d = FaceSolver(part, 1000, run.expired).solve(-v, point.smooth.grain, past_shift=True)
        before, point = (
            point,
            problem.evaluate(part.put(point.x, line_search(run, part, face, x, v, d)), part),
        )
        if point.objective > before.objective + before.smooth.value_noise:
            return before.x
        if not bool((point.held != before.held).any()):
            break
    return point.x
