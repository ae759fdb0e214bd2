"""The interleaved ISTA-CG method (Byrd, Nocedal and Solntsev, 2015)."""

from dataclasses import dataclass
from typing import NoReturn

from .._backend import Array, CGEnd, CGSettings
from .._problem import Point, ReducedHessian, Run
from ._npg import NonmonotoneMethod, NonmonotoneSteps, change
from ._release import face_epsilon
from ._spectrum import estimate_spectrum
from ._tpcg import line_search


@dataclass(frozen=True)
class IICG(NonmonotoneMethod):
    """One nonmonotone proximal step, then CG in the orthant that it reached.

    Args:
        memory: M, as in NPG.
        xi: The share of the predicted decrease that a proximal step must reach.
        c: A CG step may leave the orthant if F falls by c·‖v‖²/‖A‖.
    """

    xi: float = 0.005
    c: float = 1e-4

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require("xi", 0, 1)
        self._require("c", 0)

    def _iterate(self, run: Run) -> NoReturn:
        point, steps = run.begin(), NonmonotoneSteps(run, self.memory, self.xi)
        run.patience = 200
        norm = estimate_spectrum(run).norm
        while True:
            point = steps.step(point)
            x = self._cg_phase(run, point, norm)
            if x is not point.x:
                before, point = point, run.problem.evaluate(x)
                rise = change(run.problem, before.x, before.gradient, x, point.gradient)
                steps.note(rise, x - before.x, point.gradient - before.gradient)
            point = run.accept(point)

    def _cg_phase(self, run: Run, point: Point, norm: float) -> Array:
        problem, penalty, loss, xp = run.problem, run.problem.penalty, run.problem.loss, run.problem.xp
        face, x, gradient, inside = problem.face(point, release=False), point.x, point.gradient, True
        epsilon = face_epsilon(run, point, 1.0)
        flat = 4 * loss.eps * loss.scale_range[0] ** 2
        cg = problem.backend.start_cg(
            x, gradient + face.slope, CGSettings(face.free.astype(x.dtype), limit=epsilon, flat=flat)
        )
        for _ in range(20 * problem.n + 200):
            _, held, norms, _ = penalty.subgradient(x, gradient, loss.scale)
            # The gradient mapping L·(x − prox(x − g/L)), arranged so that a small g is not lost beside x.
            mapping = xp.minimum(xp.maximum(norm * x - gradient, -penalty.tau), penalty.tau) + gradient
            mapping = xp.minimum(xp.maximum(mapping, norm * (x - penalty.upper)), norm * (x - penalty.lower)) * ~held
            if norms.held > float(mapping @ mapping) or run.expired():
                break
            d = cg.direction.copy()
            cg.advance(loss.product(d))
            end, new_gradient = cg.poll()[0], cg.residual - face.slope
            stays = face.contains(cg.x)
            if end == CGEnd.FLAT or not (inside and stays):
                feasible = end != CGEnd.FLAT and bool((penalty.clip(cg.x) == cg.x).all())
                needed = self.c * (norms.held + norms.free) / norm
                if not feasible or change(problem, x, gradient, cg.x, new_gradient) > -needed:
                    # Back one step, and on to the boundary if that point is in the orthant.
                    return line_search(run, ReducedHessian(loss), face, x, gradient + face.slope, d) if inside else x
            x, gradient, inside = cg.x.copy(), new_gradient, stays
            if end:
                break
        return x
