"""Our solver and the peers, each as solver(job, tol, target) -> x.

FISTA and L-BFGS-B are told the objective to reach and stop there, which favours them.
"""

from functools import partial
from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse as sp

import gcg_gpu

from .forms import INF, LS, QP, Job, objective, smooth

_MANY = 1_000_000
_POWER_ITERATIONS, _STEPS_A_LOOK = 20, 20


def solve(job: Job, tol: float | None, device: str = "cpu") -> gcg_gpu.Result:
    options = {"lower": job.lower, "upper": job.upper, "tol": tol, "device": device}
    if isinstance(job, QP):
        return gcg_gpu.solve_qp(job.A, job.b, job.tau, **options)
    return gcg_gpu.solve_lasso(job.X, job.y, job.tau, ridge=job.ridge, fit_intercept=job.intercept, **options)


def nnls(job: LS, tol: float, target: float) -> np.ndarray:
    return scipy.optimize.nnls(job.X, job.y, maxiter=_MANY)[0]


def bvls(job: LS, tol: float, target: float) -> np.ndarray:
    return scipy.optimize.lsq_linear(job.X, job.y, (job.lower, job.upper), "bvls", tol=tol, max_iter=_MANY).x


def lbfgsb(job: Job, tol: float, target: float) -> np.ndarray:
    def stop(intermediate_result: Any) -> None:
        if intermediate_result.fun <= target:
            raise StopIteration

    start = np.clip(np.zeros(job[0].shape[1]), job.lower, job.upper)
    options = {"ftol": 0, "gtol": 0, "maxiter": _MANY, "maxfun": _MANY}
    bounds = scipy.optimize.Bounds(job.lower, job.upper)
    return scipy.optimize.minimize(
        partial(smooth, job), start, jac=True, method="L-BFGS-B", bounds=bounds, callback=stop, options=options
    ).x


def fista(job: Job, tol: float, target: float) -> np.ndarray:
    """With gradient restarts, and a step from power iterations."""
    v = np.random.default_rng(0).standard_normal(job[0].shape[1])
    offset = smooth(job, 0 * v)[1]
    for _ in range(_POWER_ITERATIONS):
        v = smooth(job, v / np.linalg.norm(v))[1] - offset
    step, t = 0.95 / np.linalg.norm(v), 1.0
    x = z = np.clip(0 * v, job.lower, job.upper)
    for k in range(1, _MANY):
        u = z - step * smooth(job, z)[1]
        new = np.clip(u - np.clip(u, -step * job.tau, step * job.tau) if job.tau else u, job.lower, job.upper)
        move = new - x
        t = 1.0 if (z - new) @ move > 0 else t
        t, previous = (1 + np.sqrt(1 + 4 * t * t)) / 2, t
        x, z = new, new + (previous - 1) / t * move
        if k % _STEPS_A_LOOK == 0 and objective(job, x) <= target:
            break
    return x


def _as_qp(job: Job) -> QP:
    return job if isinstance(job, QP) else QP(job.X.T @ job.X, job.y @ job.X, lower=job.lower, upper=job.upper)


def _bounds(job: Job) -> tuple[np.ndarray, np.ndarray]:
    return np.full(job[0].shape[1], job.lower, float), np.full(job[0].shape[1], job.upper, float)


def _piqp_solver(sparse: bool, tol: float) -> Any:
    import piqp

    solver = piqp.SparseSolver() if sparse else piqp.DenseSolver()
    for name in ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"):
        setattr(solver.settings, name, tol)
    return solver


def piqp(job: Job, tol: float, target: float) -> np.ndarray:
    (A, b, *_), (lower, upper) = _as_qp(job), _bounds(job)
    solver = _piqp_solver(sp.issparse(A), tol)
    solver.setup(sp.csc_matrix(A) if sp.issparse(A) else np.asfortranarray(A, float), -b, x_l=lower, x_u=upper)
    solver.solve()
    return np.array(solver.result.x)


def piqp_factors(job: QP, tol: float, target: float) -> np.ndarray:
    """With Fᵀx as extra unknowns, and x split into two signs if there is an ℓ1 term."""
    (n, k), (lower, upper) = job.F.shape, _bounds(job)
    split = sp.hstack([sp.eye(n), -sp.eye(n)]) if job.tau else sp.eye(n)
    if job.tau:
        lower, upper = np.zeros(2 * n), np.r_[upper, -lower]
    P = sp.block_diag([sp.diags(abs(split).T @ (np.zeros(n) if job.d is None else job.d)), sp.eye(k)], format="csc")
    link = sp.hstack([sp.csr_matrix(job.F.T) @ split, -sp.eye(k)], format="csc")
    solver, free, c = _piqp_solver(True, tol), np.full(k, INF), np.r_[job.tau - split.T @ job.b, np.zeros(k)]
    solver.setup(P, c, link, np.zeros(k), x_l=np.r_[lower, -free], x_u=np.r_[upper, free])
    solver.solve()
    return split @ solver.result.x[:-k]


def daqp(job: Job, tol: float, target: float) -> np.ndarray:
    from daqp import Model

    (A, b, *_), (lower, upper), model = _as_qp(job), np.clip(_bounds(job), -1e30, 1e30), Model()
    model.setup(np.array(A, float), -b, np.zeros((0, len(b))), upper, lower)
    return np.array(model.solve()[0])


def liblinear(job: QP, tol: float, target: float) -> float:
    """It gives only the primal w, so this returns minus the primal objective, which has the same optimum."""
    from sklearn.svm import LinearSVC

    label = np.resize([1.0, -1.0], job.b.size)
    model = LinearSVC(loss="hinge", C=job.upper, fit_intercept=False, tol=tol, max_iter=_MANY, random_state=0)
    w = model.fit(sp.diags(label) @ job.F, label).coef_.ravel()
    return float(-(w @ w / 2 + job.upper * np.maximum(0, 1 - job.F @ w).sum()))


def _net(job: LS, tol: float) -> dict[str, Any]:
    total = job.tau + job.ridge
    return {"alpha": total / job.y.size, "l1_ratio": job.tau / total, "fit_intercept": job.intercept, "tol": tol}


def sklearn(job: LS, tol: float, target: float) -> np.ndarray:
    from sklearn.linear_model import ElasticNet

    return ElasticNet(**_net(job, tol), positive=job.lower == 0, max_iter=_MANY).fit(job.X, job.y).coef_


def celer(job: LS, tol: float, target: float) -> np.ndarray:
    from celer import ElasticNet

    return ElasticNet(**_net(job, tol), positive=job.lower == 0, max_iter=1000).fit(job.X, job.y).coef_


#: These take no tolerance.
ONE_RUN = {nnls, lbfgsb, fista, daqp}
