"""The truncated projected CG methods of section 3.1, and the exact line search (3.17).

They differ from the paper in three ways. A face's intervals may end at bounds as well as at 0. ε has one
entry a coordinate, and callers floor it at the precision of the gradient. Every loop has a cap.
"""

import math
from typing import Any

from .._backend import Array, CGEnd, CGResult, conjugate_gradient
from .._problem import Face, ReducedHessian, Run
from ._face_product import FaceProduct


def line_search(run: Run, reduced: ReducedHessian, face: Face, x: Array, residual: Array, d: Array) -> Array:
    """The least point on the line from x along d, up to the first breakpoint."""
    backend = reduced.backend
    slope, curvature, length = backend.apply(_along, d, residual, reduced.product(d), reduced.scale)
    reduced.loss.blame_operator(curvature)
    if not slope < -run.best.evaluation.irreducible_error * length:
        return x
    step = backend.step_to_boundary(x, d, face.lower, face.upper)
    if curvature <= 100 * reduced.loss.eps * length * length:
        run.examine(reduced.spread(d))
    if curvature > 0:
        step = min(step, -slope / curvature)
    return backend.trial_point(x, d, step, face.lower, face.upper) if math.isfinite(step) else x


def _along(xp: Any, d: Array, residual: Array, product: Array, scale: Array) -> tuple[Any, Any, Any]:
    return residual @ d, d @ product, xp.abs(d) @ scale


def tpcg1(
    run: Run, face: Face, x: Array, gradient: Array, epsilon: Array, product: FaceProduct | None = None
) -> CGResult:
    """Subroutine 1: CG on the face, until |pᵢ| ≤ εᵢ or an iterate reaches the boundary.

    The gradient, and the residual that comes back, count only on the face.
    """
    loss = run.problem.loss
    found = conjugate_gradient(
        loss.backend,
        product or FaceProduct(loss, face.free),
        x,
        gradient + face.slope,
        face.free.astype(x.dtype),
        intervals=(face.lower, face.upper),
        limit=epsilon,
        flat=4 * loss.eps * loss.scale_range[0] ** 2,
        max_steps=20 * loss.n + 200,  # Theorem 3.1's n + 1 holds in exact arithmetic only
        expired=run.expired,
    )
    if found.end != CGEnd.FLAT:
        return found
    # α_cg = ∞ (footnote 3): go to the boundary. If there is none, this is the ray of Theorem A.2 (ii).
    y = line_search(run, ReducedHessian(loss), face, found.x, found.residual, found.direction)
    reached = bool((face.inside(y).free != face.inside(found.x).free).any())
    residual = found.residual + loss.product(y - found.x)
    return found._replace(x=y, residual=residual, end=CGEnd.BOUNDARY if reached else CGEnd.FLAT, steps=found.steps + 1)


def tpcg2(run: Run, face: Face, x: Array, gradient: Array, epsilon: Array) -> Array:
    """Subroutine 2: TPCG1 again and again, each time on the smaller face that it reached."""
    loss, product = run.problem.loss, FaceProduct(run.problem.loss, face.free)
    for _ in range(loss.n + 1):  # Theorem 3.2 (ii)
        if not loss.backend.apply(_any_above, face.free, gradient, face.slope, epsilon):  # step 1
            break
        found = tpcg1(run, face, x, gradient, epsilon, product)  # step 2
        x = found.x
        if found.end != CGEnd.BOUNDARY or run.expired():
            break
        face, gradient = face.inside(x), found.residual - face.slope  # step 3
        product.narrow_to(face.free)
    return x


def _any_above(xp: Any, free: Array, gradient: Array, slope: Array, epsilon: Array) -> Any:
    return (free & (xp.abs(gradient + slope) > epsilon)).any()
