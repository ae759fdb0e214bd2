"""Our solver and each peer at its best honest setting, all as functions of a tolerance."""

import sys
import warnings
from importlib.util import find_spec

import numpy as np
import scipy.sparse as sp
from problems import Box, Lasso
from scipy.optimize import Bounds, minimize
from timing import Solver

import gcg_gpu
from gcg_gpu._backend import face_loop, host_kernels, to_host

_MANY = 1_000_000


def ours(problem: Lasso | Box, device: str = "cpu", taus: np.ndarray | None = None, compiled: bool = True) -> Solver:
    def solve(tol: float) -> tuple[np.ndarray, int | None]:
        if not compiled:  # this runs in a forked process, so the change ends with it
            face_loop.in_use, host_kernels.in_use = face_loop.twin, False
        if taus is not None:
            path = gcg_gpu.lasso_path(problem.X, problem.y, taus, tol=tol, device=device)
            return path.coefs, path.n_matvec
        if isinstance(problem, Lasso):
            result = gcg_gpu.solve_lasso(*problem, tol=tol, device=device)
        else:
            result = gcg_gpu.solve_qp(
                problem.A, problem.b, lower=problem.lower, upper=problem.upper, tol=tol, device=device
            )
        return to_host(result.x), result.n_matvec

    return solve


def _installed(peers: dict[str, Solver]) -> dict[str, Solver]:
    for name in ("celer", "skglm", "adelie", "piqp"):
        if name in peers and find_spec(name) is None:
            print(f"{name} is not installed, and is left out", file=sys.stderr)
            del peers[name]
        elif name in peers:
            __import__(name)  # before any fork, so that no timed run pays for it
    return peers


def _adelie(problem: Lasso, taus: np.ndarray, tol: float, threads: int) -> np.ndarray:
    import adelie

    X = adelie.matrix.sparse(problem.X, n_threads=threads) if sp.issparse(problem.X) else problem.X
    taus = np.r_[taus[0] * (1 + 1e-9), taus[1:]]  # at exactly τ_max, it can cycle on rounding
    state = adelie.grpnet(
        X,
        adelie.glm.gaussian(problem.y),
        lmda_path=taus / len(problem.y),
        intercept=False,
        early_exit=False,
        tol=tol**2,
        max_iters=_MANY,
        n_threads=threads,
        progress_bar=False,
    )
    if state.betas.shape[0] < len(taus):
        raise RuntimeError("adelie ended early")
    return state.betas[-len(taus) :].toarray()


def lasso_peers(problem: Lasso, threads: int) -> dict[str, Solver]:
    from sklearn import linear_model

    X, y, tau = problem
    common = {"alpha": tau / len(y), "fit_intercept": False}
    tall = not sp.issparse(X) and X.shape[0] > X.shape[1]
    taus = np.geomspace(problem.tau_max, tau, 10)

    def coordinate_descent(tol):
        model = linear_model.Lasso(**common, tol=tol, max_iter=_MANY, copy_X=False, precompute=tall)
        return model.fit(X, y).coef_, None

    def lars(tol):
        if tol < 1e-2:
            raise RuntimeError("LARS has no tolerance: its one answer has been tried")
        return linear_model.LassoLars(**common, max_iter=_MANY, fit_path=False).fit(X, y).coef_.ravel(), None

    def celer(tol):
        from celer import Lasso

        return Lasso(**common, tol=tol, max_iter=1000).fit(X, y).coef_, None

    def skglm(tol, X=X, y=y, **limits):
        from skglm import Lasso

        return Lasso(**common, tol=tol, **{"max_iter": 1000, **limits}).fit(X, y).coef_, None

    peers = {
        "adelie": lambda tol: (_adelie(problem, taus, tol, threads)[-1], None),
        "celer": celer,
        "skglm": skglm,
    }
    peers = _installed({"scikit-learn": coordinate_descent, **peers, **({} if sp.issparse(X) else {"LARS": lars})})
    if "skglm" in peers:  # compile now, on a corner with the same types
        corner = X[:50, :30] if sp.issparse(X) else np.asfortranarray(X[:50, :30])
        with warnings.catch_warnings(action="ignore"):
            skglm(0.0, corner, 1e6 * np.abs(y).max() * np.sin(np.arange(50.0)), max_iter=2, max_epochs=30)
    return peers


def path_peers(problem: Lasso, taus: np.ndarray, threads: int) -> dict[str, Solver]:
    from sklearn.linear_model import lasso_path

    X, y, _ = problem
    alphas = taus / len(y)

    def celer(tol):
        from celer import celer_path

        return celer_path(X, y, "lasso", alphas=alphas, tol=tol, max_iter=1000)[1].T, None

    return _installed(
        {
            "adelie": lambda tol: (_adelie(problem, taus, tol, threads), None),
            "scikit-learn": lambda tol: (
                lasso_path(X, y, alphas=alphas, tol=tol, max_iter=_MANY, copy_X=False)[1].T,
                None,
            ),
            "celer": celer,
        }
    )


def box_peers(problem: Box) -> dict[str, Solver]:
    A, b, lower, upper, _ = problem
    by_columns = sp.csc_matrix(A)

    def piqp(tol):
        from piqp import SparseSolver

        solver = SparseSolver()
        for name in ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"):
            setattr(solver.settings, name, tol)
        solver.setup(by_columns, -b, x_l=lower, x_u=upper)
        solver.solve()
        return np.array(solver.result.x), None

    def value_and_gradient(x):
        product = A @ x
        return x @ (product / 2 - b), product - b

    def lbfgsb(tol):
        options = {"ftol": tol, "gtol": 0, "maxiter": _MANY, "maxfun": _MANY}
        start, bounds = np.clip(0.0, lower, upper), Bounds(lower, upper)
        result = minimize(value_and_gradient, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        return result.x, result.nfev

    return _installed({"piqp": piqp, "L-BFGS-B": lbfgsb})
