"""The one CG loop. It is the appendix's CG (A.2)-(A.6), with a mask, a diagonal and an optional box."""

from collections.abc import Callable
from typing import NamedTuple

from .base import Backend
from .twins import Array, CGEnd, CGSettings


class CGResult(NamedTuple):
    x: Array
    residual: Array  # by recurrence: never a proof of anything
    direction: Array  # after FLAT, the direction without curvature
    end: CGEnd  # RUNNING if the steps or the time ran out
    steps: int


def conjugate_gradient(
    backend: Backend,
    product: Callable[[Array], Array],
    x: Array,
    residual: Array,
    weight: Array,
    *,
    max_steps: int,
    expired: Callable[[], bool],
    intervals: tuple[Array, Array] | None = None,
    limit: Array | None = None,
    shrink: float = 0.0,
    flat: float = 0.0,
) -> CGResult:
    """Minimise the quadratic whose gradient at `x` is `residual`. See `CGSettings` for the other arguments."""
    cg = backend.start_cg(x, residual, CGSettings(weight, intervals, limit, shrink, flat))
    queued = 0
    while True:
        # Steps queued past the end are wasted products, so the batch grows only as the run proves long.
        batch = min(backend.poll_interval, 1 + queued // 2, max(1, max_steps - queued))
        for _ in range(batch):
            cg.advance(product(cg.direction))
        queued += batch
        end, steps = cg.poll()
        if end or queued >= max_steps or expired():
            return CGResult(cg.x, cg.residual, cg.direction, end, steps)
