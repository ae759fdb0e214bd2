"""Large, sparse or matrix-free faces: a rough minimiser of the face, then a projected search."""

from collections.abc import Callable

from ..._backend import Array, CGEnd, conjugate_gradient
from ..._problem import Face, Part, Penalty, Run
from ..._problem.newton import STEP_OVERHEAD
from .._tpcg import line_search

#: CG stops when its residual has fallen to this share of its start.
_REDUCTION = 0.15
_MAX_CG_STEPS = 2000
_MAX_FACES = 25


def projected_search(
    part: Part, face: Face, x: Array, residual: Array, d: Array
) -> tuple[Array, Array] | None:
    """Backtrack along the projection of x + d, which holds many coordinates at once.

    Returns the point and the change in the gradient, or None if no step lowers F enough.
    """
    step = 1.0
    for _ in range(8):
        trial = part.backend.trial_point(x, d, step, face.lower, face.upper)
        moved = trial - x
        product = part.product(moved)
        slope, curvature = part.backend.floats(residual @ moved, moved @ product)
        if slope < 0 and slope + curvature / 2 <= 0.01 * slope:
            return trial, product
        step *= 0.4
    return None


class ProjectedCG:
    def __init__(self) -> None:
        #: The cost of all CG work so far, in the operators' units.
        self.spent = 0.0

    def solve(
        self,
        run: Run,
        part: Part,
        penalty: Penalty,
        x: Array,
        gradient: Array,
        limit: Array,
        give_up: Callable[[], bool],
    ) -> Array:
        """Work until every |vᵢ| is within `limit`, or a cheaper way is due."""
        backend, jacobi, reduction = part.backend, part.scale**-2, _REDUCTION
        step_cost = part.product_cost() + 8 * part.size + STEP_OVERHEAD
        for count in range(_MAX_FACES):
            v, held, norms = penalty.subgradient(x, gradient, limit)
            if norms.scaled <= 1 or (count and (give_up() or run.expired())):
                break
            face = penalty.face(x, v, ~held | (v != 0))
            residual, weight = gradient + face.slope, jacobi * face.free
            settings = {"flat": 4 * part.smooth.eps, "max_steps": _MAX_CG_STEPS, "expired": run.expired}
            found = conjugate_gradient(
                backend,
                part.product,
                x,
                residual,
                weight,
                shrink=reduction**2,
                **settings,  # type: ignore[arg-type]
            )
            self.spent += (found.steps + 6) * step_cost
            if found.end == CGEnd.FLAT:
                run.examine(part.put(backend.xp.zeros(part.smooth.n, dtype=x.dtype), found.direction))
            if found.steps and not bool(((found.x < face.lower) | (found.x > face.upper)).any()):
                # The face may be the right one, and each restart costs CG its memory: go further next time.
                x, gradient, reduction = found.x, found.residual - face.slope, max(reduction / 3, 1e-3)
                if found.end != CGEnd.FLAT:
                    continue
                searched = None
            else:
                reduction = _REDUCTION
                searched = projected_search(part, face, x, residual, found.x - x) if found.steps else None
            if searched is not None:
                x, gradient = searched[0], gradient + searched[1]
                continue
            # TPCG1's truncated steps always lower F.
            found = conjugate_gradient(
                backend,
                part.product,
                x,
                gradient + face.slope,
                weight,
                intervals=(face.lower, face.upper),
                shrink=reduction**2,
                **settings,  # type: ignore[arg-type]
            )
            self.spent += (found.steps + 10) * step_cost
            x, gradient = found.x, found.residual - face.slope
            if found.end == CGEnd.FLAT:
                return line_search(run, part, face, x, found.residual, found.direction)
        return x
