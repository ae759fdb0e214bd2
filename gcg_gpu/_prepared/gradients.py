"""The gradient of a solve: one linear solve on each answer's face J.

With G the gradient of some L in x, and u = H_JJ⁻¹G_J, a change of the optimality conditions by δ changes L by −u·δ. A
coordinate on a bound moves with that bound, and passes it Gᵢ − (Hu)ᵢ.
"""

from collections.abc import Collection
from typing import Any

import numpy as np

from .._backend import Array, to_backend
from .._inputs import RightHandSides
from .._problem import Loss, Penalty
from .._problem.newton import solve_on_face
from .batch import pieces
from .on_device import OnDevice
from .options import Options

#: Where CG solves for u, it aims at this share of tol.
_SHARE_OF_TOL = 0.01


class Gradients:
    """Of L in what is `wanted`: "matrix", "sides", "tau", "lower", "upper" and, for least squares, "ridge".

    Each is summed over the problems, but for the sides. "matrix" is a pair of stacks (P, Q) that stands for PᵀQ.
    """

    def __init__(
        self, sides: RightHandSides, xs: Array, upstream: Array, options: Options, wanted: Collection[str]
    ) -> None:
        self._sides, self._xs, self._upstream, self._options, self._wanted = sides, xs, upstream, options, wanted

    def __call__(self, on_device: OnDevice) -> dict[str, Any]:
        model, options, count = on_device.model, self._options, self._sides.count
        backend, xp, tolerance = model.backend, model.backend.xp, options.tolerance(model.operator)
        problem, many = on_device.stacked(on_device.penalty, tolerance), on_device.many_sides(options.method)
        solver = None if problem is None else many.in_step(model.loss, problem, count, options.max_iter)
        parts: dict[str, list[Any]] = {name: [] for name in self._wanted}
        for columns in pieces(model.operator, 0, count):
            xs, upstream = (
                xp.ascontiguousarray(to_backend(stack[columns], backend), np.float64)
                for stack in (self._xs, self._upstream)
            )
            us, is_found = xp.zeros_like(xs), np.zeros(len(xs), dtype=bool)
            if solver is not None:
                us, is_found = solver.solve_faces(xs, upstream.copy())
            for row in np.flatnonzero(~is_found).tolist():
                us[row] = _solve_one(model.loss, on_device.penalty, xs[row], upstream[row], tolerance.relative)
            found = self._of_piece(on_device, self._sides.piece(columns, backend), xs, us, upstream)
            for name, part in parts.items():
                part.append(found[name])
        return {name: _joined(xp, name, part) for name, part in parts.items() if part}

    def _of_piece(self, on_device: OnDevice, ys: Array, xs: Array, us: Array, upstream: Array) -> dict[str, Any]:
        model, penalty, xp = on_device.model, on_device.penalty, on_device.model.backend.xp
        pullback = model.pullback(ys, xs, us)
        found = {name: getattr(pullback, name)() for name in {"matrix", "sides", "ridge"} & {*self._wanted}}
        if "tau" in self._wanted:
            found["tau"] = -(us * xp.sign(xs)).sum(axis=0)
        if "lower" in self._wanted or "upper" in self._wanted:
            at_lower, at_upper = xs <= penalty.lower, xs >= penalty.upper
            if bool((penalty.lower == penalty.upper).any()):  # the one that it presses on
                is_pressed_down = pullback.gradients() + penalty.tau * xp.sign(xs) >= 0
                at_lower, at_upper = at_lower & (is_pressed_down | ~at_upper), at_upper & ~(is_pressed_down & at_lower)
            passed = upstream - pullback.curved()
            found["lower"], found["upper"] = (passed * at_lower).sum(axis=0), (passed * at_upper).sum(axis=0)
        return found


def _solve_one(loss: Loss, penalty: Penalty, x: Array, upstream: Array, tol: float) -> Array:
    held = penalty.subgradient(x, upstream, loss.scale).held
    return solve_on_face(loss, ~held, upstream, _SHARE_OF_TOL * tol)


def _joined(xp: Any, name: str, parts: list[Any]) -> Any:
    if name == "matrix":
        return tuple(xp.concatenate([stack for part in parts for stack in part[side]]) for side in range(2))
    return xp.concatenate(parts) if name == "sides" else sum(parts)
