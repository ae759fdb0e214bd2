"""The one CG loop. It is the appendix's CG (A.2)-(A.6), with a mask, a diagonal and an optional box."""

from collections.abc import Callable
from typing import Any, NamedTuple

from .aggregates import Aggregates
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
    coarse: Aggregates | None = None,
) -> CGResult:
    """Minimise the quadratic whose gradient at `x` is `residual`. See `CGSettings` for the other arguments.

    With `coarse`, which rules out `intervals`, each aggregate is one more unknown that moves all its members.
    """
    if coarse is None:
        cg = backend.start_cg(x, residual, CGSettings(weight, intervals, limit, shrink, flat))
        return _run(backend, cg, product, max_steps, expired)
    free, n = weight > 0, x.size
    weight = coarse.weights(product, weight)
    cg = backend.start_cg(  # it copies the start and the residual, so naming them would hold each twice
        backend.xp.zeros_like(weight),
        coarse.restrict(residual, free),
        CGSettings(weight, None, coarse.padded(limit), shrink, flat),
    )
    found = _run(backend, cg, lambda d: coarse.restrict(product(coarse.prolong(d, free)), free), max_steps, expired)
    del cg, weight
    direction = coarse.prolong(found.direction, free) if found.end == CGEnd.FLAT else found.direction[:n]
    return found._replace(x=x + coarse.prolong(found.x, free), residual=found.residual[:n], direction=direction)


def _run(
    backend: Backend, cg: Any, product: Callable[[Array], Array], max_steps: int, expired: Callable[[], bool]
) -> CGResult:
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
