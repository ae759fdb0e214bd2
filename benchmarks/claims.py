"""Whether a result's claims are true: by docs/tolerances.md in extended precision, and beside independent solvers."""

from contextlib import suppress

import numpy as np
import piqp
from generated import RANDOM_B, Case
from scipy.optimize import lsq_linear, nnls
from scipy.sparse.linalg import aslinearoperator

import gcg_gpu

_WIDE = np.longdouble


class Judge:
    """Least squares is weighted and centred here, so that the rest need not know.

    A column of a batch has no dual point or ray. Its gap is set against other solvers' answers alone.
    """

    def __init__(self, case: Case, result: gcg_gpu.Result) -> None:
        self.case, self.result, self.x = case, result, result.x.astype(_WIDE)
        self.M, self.v, self.tau, self.lower, self.upper = (
            part.astype(_WIDE) for part in (case.M, case.v, case.tau, case.lower, case.upper)
        )
        self.roots = np.sqrt((np.ones(len(case.v)) if case.weights is None else case.weights).astype(_WIDE))
        if case.intercept:
            shifted = self.M - self.M[0], self.v - self.v[0]  # exactly, so that a large mean costs no digits
            self.M, self.v = (part - np.average(part, 0, self.roots**2) for part in shifted)
        if not case.is_qp:
            self.M, self.v = self.M * self.roots[:, None], self.v * self.roots
        self.A, self.b = (self.M, self.v) if case.is_qp else (self.M.T @ self.M, self.M.T @ self.v)
        diagonal = self.A.diagonal()
        self.scale = np.sqrt(np.where(diagonal > 0, diagonal, diagonal.max() or 1))
        self.data_eps = float(np.finfo(case.M.dtype).eps)
        self.tol = 1e-6 if case.M.dtype == np.float64 else 1e-4
        # What rounding is relative to: a mean that is under 1000 deviations is taken out only after a product.
        uncentred = np.sqrt(self.roots**2 @ case.M.astype(_WIDE) ** 2)
        self.norms = np.clip(uncentred, self.scale, 1e3 * self.scale) if case.intercept else self.scale
        self.eps = self.data_eps if case.form is aslinearoperator else float(np.finfo(float).eps)
        if case.form is aslinearoperator and case.intercept:
            self.norms = np.maximum(uncentred, self.scale)

    def objective(self, x: np.ndarray) -> np.floating:
        loss = x @ (self.A @ x / 2 - self.b) if self.case.is_qp else np.sum((self.v - self.M @ x) ** 2) / 2
        return loss + self.tau @ np.abs(x)

    def false_claim(self) -> str | None:
        result = self.result
        if (self.x < self.lower).any() or (self.x > self.upper).any():
            return "outside the bounds"
        if result.status == "unbounded":
            return None if result.ray is None or self._is_ray(result.ray.astype(_WIDE)) else "no ray"
        if result.status == "nonconvex":
            return "every A here is semidefinite to rounding"
        return self._false_of_qp() if self.case.is_qp else self._false_of_least_squares()

    def _is_ray(self, d: np.ndarray) -> bool:
        blocked = ((d > 0) & (self.upper < np.inf)) | ((d < 0) & (self.lower > -np.inf))
        flat = d @ self.A @ d <= 1e-13 * np.sum((self.scale * d) ** 2)
        return flat and not blocked.any() and self.tau @ np.abs(d) - self.b @ d < 0

    def _separable_gap(self, z: np.ndarray, forgiven: np.ndarray) -> np.floating:
        """Σᵢ max over u of [zᵢ(u − xᵢ) + τᵢ(|xᵢ| − |u|)]."""
        tau = self.tau
        z = np.where(np.abs(z) <= tau + forgiven, np.clip(z, -tau, tau), z)
        u = np.where(z > tau, self.upper, np.where(z < -tau, self.lower, np.clip(0, self.lower, self.upper)))
        return z @ (u - self.x) + tau @ (np.abs(self.x) - np.abs(u)) if np.isfinite(u).all() else np.inf

    def _false_of_qp(self) -> str | None:
        result, x = self.result, self.x
        if result.gap is not None:
            w, known = x if result.dual is None else result.dual.astype(_WIDE), self.case.x.astype(_WIDE)
            forgiven = 8 * self.data_eps * (np.abs(self.b) + self.scale * np.sqrt(np.sum((self.scale * w) ** 2)))
            proven = (x - w) @ self.A @ (x - w) / 2 + self._separable_gap(self.b - self.A @ w, forgiven)
            if result.dual is not None and proven > result.gap * (1 + 1e-6) + np.finfo(float).tiny:
                return "the dual point does not prove the gap"
            slack = 0 if self.case.kind == RANDOM_B else forgiven @ np.abs(known) + np.finfo(float).tiny
            slack += 8 * self.data_eps * np.sum((self.scale * (known - w)) ** 2)  # A may be that indefinite
            if self.objective(x) - self.objective(known) > result.gap + slack:
                return "the minimiser is better by more than the gap"
        if result.status != "optimal":
            return None
        gradient, origin = self.A @ x - self.b, np.clip(0, self.lower, self.upper)
        up = np.where(x < self.upper, -(gradient + np.where(x < 0, -self.tau, self.tau)), 0)
        down = np.where(x > self.lower, gradient + np.where(x > 0, self.tau, -self.tau), 0)
        force = (np.maximum(np.abs(self.A @ origin - self.b), np.abs(self.b)) / self.scale).max()
        size = max(force, 1e-8 * np.abs(self.scale * origin).sum())
        return "not stationary" if (np.maximum(up, down) / self.scale).max() > 1.05 * self.tol * size else None

    def _false_of_least_squares(self) -> str | None:
        result, x = self.result, self.x
        value = self.objective(x)
        if result.gap is None:
            return "optimal with no proof" if result.status == "optimal" else None
        theta = self.v - self.M @ x
        if result.dual is not None:
            theta = np.divide(result.dual, self.roots, out=np.zeros_like(self.v), where=self.roots > 0)
        forgiven = 9 * self.eps * self.norms * np.sqrt(theta @ theta)
        for other in [self.case.x.astype(_WIDE), *self._independent_answers()]:
            rounding = self.eps**2 * (self.v @ self.v) / 100  # of the centring here
            if value - self.objective(other) > result.gap + forgiven @ np.abs(other) + rounding:
                return "another solver is better by more than the gap"
        if result.status != "optimal":
            return None
        proven = np.sum((self.v - self.M @ x - theta) ** 2) / 2 + self._separable_gap(self.M.T @ theta, forgiven)
        proven = result.gap if result.dual is None else proven
        terms = np.sqrt(self.roots**2 @ self.case.v.astype(_WIDE) ** 2) + np.sqrt(np.sum((self.norms * x) ** 2))
        is_rounding = np.sqrt(2 * value) <= 35 * max(self.eps, float(np.finfo(result.x.dtype).eps)) * terms
        return None if proven <= 1.01 * self.tol * value or is_rounding else "the dual point does not prove tol"

    def _independent_answers(self) -> list[np.ndarray]:
        """On the problem scaled to unit columns: SciPy's solvers with no penalty, and PIQP with one."""
        size = np.sqrt(self.v @ self.v) or 1
        unit, movable = size / self.scale, self.lower < self.upper
        if not movable.any():
            return []
        x = np.where(movable, 0, self.lower)
        with np.errstate(all="ignore"), suppress(ValueError, RuntimeError, np.linalg.LinAlgError):
            M, v = (self.M / self.scale)[:, movable].astype(float), ((self.v - self.M @ x) / size).astype(float)
            parts = self.tau * unit / size**2, self.lower / unit, self.upper / unit
            tau, lower, upper = (part[movable].astype(float) for part in parts)
            if tau.any():
                found = _by_piqp(M, v, tau, lower, upper)
            elif (lower == 0).all() and (upper == np.inf).all():
                found = nnls(M, v, maxiter=10_000)[0]
            else:
                found = lsq_linear(M, v, (lower, upper), "bvls", tol=1e-14).x
            x[movable] = found * unit[movable]
            return [np.clip(x, self.lower, self.upper)] if np.isfinite(x).all() else []
        return []


def _by_piqp(M: np.ndarray, v: np.ndarray, tau: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """x is split into its positive and negative parts."""
    both, solver = np.hstack([M, -M]), piqp.DenseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-13
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 1e-11
    solver.settings.max_iter = 40
    low, high = np.maximum(np.r_[lower, -upper], 0), np.maximum(np.r_[upper, -lower], 0)
    cost = np.minimum(np.r_[tau, tau], 1e6) - both.T @ v
    solver.setup(np.asfortranarray(both.T @ both), cost, x_l=low, x_u=high)
    solver.solve()
    return np.subtract(*np.split(solver.result.x, 2))
