"""The interleaved ISTA-CG method (Byrd, Nocedal and Solntsev, 2015)."""

from dataclasses import dataclass
from typing import Any, NoReturn

from .._backend import Array, CGEnd, CGSettings, clip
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
        point, run.patience = run.begin(), 200
        norm = estimate_spectrum(run).norm
        steps = NonmonotoneSteps(run, self.memory, self.xi, norm)
        while True:
            point = steps.step(point)
            x, last_step = self._cg_phase(run, point, norm)
            if last_step is not None and x is not point.x:
                before, point = point, run.problem.evaluate(x)
                steps.note(change(run.problem, before.x, before.gradient, x, point.gradient), *last_step)
            point = run.accept(point)

    def _cg_phase(self, run: Run, point: Point, norm: float) -> tuple[Array, tuple[Array, Array] | None]:
        """Also returns the last direction that it moved along, with its product."""
        problem, penalty, loss = run.problem, run.problem.penalty, run.problem.loss
        face, x, gradient, inside = problem.face(point, release=False), point.x, point.gradient, True
        epsilon, last_step = face_epsilon(run, point, 1.0), None
        flat = 4 * loss.eps * loss.scale_range[0] ** 2
        cg = problem.backend.start_cg(
            x, gradient + face.slope, CGSettings(face.free.astype(x.dtype), limit=epsilon, flat=flat)
        )
        for _ in range(20 * problem.n + 200):
            _, held, norms, _ = penalty.subgradient(x, gradient, loss.scale)
            on_free = problem.backend.apply(_squared_mapping, x, gradient, held, norm, *penalty.terms)
            if norms.held > on_free or run.expired():  # the gradient balance
                break
            d = cg.direction.copy()
            cg.advance(product := loss.product(d))
            end, new_gradient = cg.poll()[0], cg.residual - face.slope
            stays = face.contains(cg.x)
            if end == CGEnd.FLAT or not (inside and stays):
                feasible = end != CGEnd.FLAT and bool((penalty.clip(cg.x) == cg.x).all())
                needed = self.c * norms.squared / norm
                if not feasible or change(problem, x, gradient, cg.x, new_gradient) > -needed:
                    if not inside:
                        break
                    # Back one step, and on to the boundary.
                    return line_search(run, ReducedHessian(loss), face, x, gradient + face.slope, d), (d, product)
            x, gradient, inside, last_step = cg.x.copy(), new_gradient, stays, (d, product)
            if end:
                break
        return x, last_step


def _squared_mapping(xp: Any, x: Array, gradient: Array, held: Array, norm: float, *terms: Any) -> Any:
    """Of L·(x − prox(x − g/L)) on the free coordinates, arranged so that a small g is not lost beside x."""
    tau, lower, upper = terms
    mapping = gradient if tau is None else clip(xp, norm * x - gradient, -tau, tau) + gradient
    if lower is not None:
        mapping = clip(xp, mapping, norm * (x - upper), norm * (x - lower))
    return (mapping * ~held) @ mapping
