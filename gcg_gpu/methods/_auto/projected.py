"""Large, sparse or matrix-free faces: a rough minimiser of the face, then a projected search."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from ..._backend import Array, CGEnd, conjugate_gradient
from ..._problem import Face, Part, Penalty, Run
from ..._problem.newton import STEP_OVERHEAD
from .._tpcg import line_search

#: CG stops when its residual has fallen to this share of its start.
_REDUCTION = 0.15
_MIN_CG_STEPS, _MAX_CG_STEPS = 4, 5000
#: The face counts as changing while the held part of ‖v‖² is above this share of the free part.
_PROPORTION = 0.2
_MAX_FACES = 50


class Searched(NamedTuple):
    x: Array
    product: Array  # the change in the gradient
    step: float


def projected_search(part: Part, face: Face, x: Array, residual: Array, d: Array, tries: int = 8) -> Searched | None:
    """Backtrack along the projection of x + d, which holds many coordinates at once.

    None if no step lowers F enough.
    """
    step = 1.0
    for _ in range(tries):
        trial = part.backend.trial_point(x, d, step, face.lower, face.upper, snap=False)
        moved = trial - x
        product = part.product(moved)
        slope, curvature = part.backend.floats(residual @ moved, moved @ product)
        if slope < 0 and slope + curvature / 2 <= 0.01 * slope:
            return Searched(trial, product, step)
        step *= 0.4
    return None


class ProjectedCG:
    """While the face is still changing, a long CG run is wasted on the wrong face. So runs start short,
    grow while they succeed on a face that holds, and shrink when they overshoot it."""

    def __init__(self) -> None:
        #: The cost of all CG work so far, in the operators' units.
        self.spent = 0.0
        self._steps = _MIN_CG_STEPS

    def solve(
        self,
        run: Run,
        part: Part,
        penalty: Penalty,
        x: Array,
        gradient: Array,
        limit: Array,
        price: Callable[[float], float],
    ) -> Array:
        """Work until every |vᵢ| is within `limit`, or what is spent reaches the `price` of another way."""
        backend, jacobi, reduction, flat = part.backend, part.scale**-2, _REDUCTION, 4 * part.smooth.eps
        step_cost = part.product_cost() + 4 * part.size + STEP_OVERHEAD
        for count in range(_MAX_FACES):
            v, held, norms = penalty.subgradient(x, gradient, limit)
            left = price(self.spent) - self.spent
            if norms.scaled <= 1 or (count and (left <= 0 or run.expired())):
                break
            if norms.held > _PROPORTION * norms.free:
                self._steps, reduction = max(_MIN_CG_STEPS, self._steps // 2), _REDUCTION
            face = penalty.face(x, v, ~held | (v != 0))
            residual, weight = gradient + face.slope, jacobi * face.free
            steps = int(min(self._steps, 3 + max(left, 0) / step_cost))
            shrink = max(reduction, min(_REDUCTION, 0.3 / norms.scaled)) ** 2
            cg = partial(conjugate_gradient, backend, part.product, shrink=shrink, flat=flat, expired=run.expired)
            found = cg(x, residual, weight, max_steps=steps)
            self.spent += (found.steps + 5) * step_cost
            if found.end == CGEnd.FLAT:
                run.examine(part.put(backend.xp.zeros(part.smooth.n, dtype=x.dtype), found.direction))
            elif not bool(((found.x < face.lower) | (found.x > face.upper)).any()):
                # The face may be the right one, and each restart costs CG its memory: go further next time.
                x, gradient, reduction = found.x, found.residual - face.slope, reduction / 3
                self._steps = min(2 * self._steps, _MAX_CG_STEPS) if found.end == CGEnd.RUNNING else self._steps
                continue
            searched = projected_search(part, face, x, residual, found.x - x) if found.steps else None
            reduction = _REDUCTION
            if searched is not None:
                x, gradient = searched.x, gradient + searched.product
                if searched.step < 1:
                    self._steps = max(_MIN_CG_STEPS, found.steps // 2)
                elif found.end == CGEnd.RUNNING:
                    self._steps = min(self._steps + self._steps // 2, _MAX_CG_STEPS)
                continue
            # TPCG1's truncated steps always lower F.
            self._steps = max(_MIN_CG_STEPS, found.steps // 8)
            found = cg(x, residual, weight, max_steps=steps, intervals=(face.lower, face.upper))
            self.spent += (found.steps + 10) * step_cost
            x, gradient = found.x, found.residual - face.slope
            if found.end == CGEnd.FLAT:
                return line_search(run, part, face, x, found.residual, found.direction)
        return x
