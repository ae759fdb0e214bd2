"""Many small, nasty problems: how often each status comes, and whether any claim is false.

Claims are checked here in extended precision, by the definitions in docs/tolerances.md.
"""

import sys
import warnings
from argparse import Namespace
from collections import Counter
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator
from timing import table

import gcg_gpu

_HANG_SECONDS = 20
_OTHER_METHODS = ["gcg1", "gcg2", "gcg2v", "gcg3", "gcg4", "fista", "iicg", "npg"]
_WIDE = np.longdouble


def draw(seed: int) -> dict[str, Any]:
    """`condition` is that of the matrix passed in, A or X, before columns are repeated or zeroed."""
    rng = np.random.default_rng(seed)
    is_qp, n, condition = (
        rng.random() < 0.5,
        int(rng.choice([1, 2, 3, 5, 8, 13, 30, 60])),
        10 ** rng.uniform(0, 16),
    )
    m = int(rng.choice([max(1, n // 2), n, 3 * n]))
    rank = min(m, n)
    left, right = (np.linalg.qr(rng.standard_normal((size, rank)))[0] for size in (m, n))
    X = left * np.geomspace(1, condition ** (-0.5 if is_qp else -1), rank) @ right.T
    if rng.random() < 0.2:
        X[:, rng.integers(n)] = X[:, rng.integers(n)] * rng.choice([0, 1, -1])
    tau = rng.choice([0, 10 ** rng.uniform(-6, 0)], p=[0.25, 0.75]) * np.ones(n)
    if rng.random() < 0.3:
        tau *= rng.choice([0, 0.1, 1, 10], n)
    lower, upper = np.full(n, -np.inf), np.full(n, np.inf)
    if rng.random() < 0.5:
        lower = rng.choice([-np.inf, -1, 0, 0.3], n if rng.random() < 0.7 else 1) * np.ones(n)
        upper = np.maximum(lower, rng.choice([np.inf, np.inf, 2, 0, -0.2], n))
    x = np.clip(rng.standard_normal(n) * (rng.random(n) < 0.6), lower, upper)
    bounded = not is_qp or rng.random() < 0.85
    if not is_qp:
        M, v = X, X @ x + rng.choice([0, 1e-6, 1e-2, 1]) * rng.standard_normal(m)
    elif bounded:  # b is made so that x is optimal
        push = rng.random(n) * ((x == upper) * 1.0 - (x == lower)) * (rng.random(n) < 0.7)
        M, v = X.T @ X, X.T @ (X @ x) + tau * np.where(x == 0, rng.uniform(-1, 1, n), np.sign(x)) + push
    else:
        M, v = X.T @ X, rng.standard_normal(n)
    dtype = np.float32 if rng.random() < 0.1 else np.float64
    unit = 10.0 ** rng.choice([0, 0, -9, 9])
    M, v, tau = (M * unit).astype(dtype), (v * unit).astype(dtype), tau * unit ** (1 if is_qp else 2)
    form = [np.asarray, np.asarray, sp.csc_matrix, aslinearoperator][rng.integers(4)]
    return {
        "is_qp": is_qp,
        "M": M,
        "v": v,
        "tau": tau,
        "lower": lower,
        "upper": upper,
        "form": form,
        "x": x,
        "condition": condition,
        "bounded": bounded,
    }


def solve(case: dict[str, Any], method: str = "auto", **keywords: Any) -> gcg_gpu.Result:
    function = gcg_gpu.solve_qp if case["is_qp"] else gcg_gpu.solve_lasso
    with warnings.catch_warnings(action="ignore", category=gcg_gpu.ConvergenceWarning):
        bounds = {name: case[name] for name in ("lower", "upper")}
        return function(case["form"](case["M"]), case["v"], case["tau"], method=method, **bounds, **keywords)


def is_false(case: dict[str, Any], result: gcg_gpu.Result) -> bool:
    M, v, tau, lower, upper = (case[name].astype(_WIDE) for name in ("M", "v", "tau", "lower", "upper"))
    A, b = (M, v) if case["is_qp"] else (M.T @ M, M.T @ v)
    x, tol = result.x.astype(_WIDE), 1e-6 if case["M"].dtype == np.float64 else 1e-4
    scale = np.sqrt(np.where(A.diagonal() > 0, A.diagonal(), A.diagonal().max() or 1))
    if (x < lower).any() or (x > upper).any():
        return True
    if result.status == "unbounded":
        d = result.ray.astype(_WIDE)
        blocked = ((d > 0) & (upper < np.inf)) | ((d < 0) & (lower > -np.inf))
        flat = d @ A @ d <= 1e-13 * np.sum((scale * d) ** 2)
        return blocked.any() or not flat or tau @ np.abs(d) - b @ d >= 0
    if result.status == "nonconvex":
        return True  # every A here is semidefinite to rounding
    if result.status != "optimal":
        return False

    def objective(x: np.ndarray) -> Any:
        return np.sum((v - M @ x) ** 2) / 2 + tau @ np.abs(x)

    if not case["is_qp"] and result.gap is not None:
        value, theta = objective(x), result.dual.astype(_WIDE)
        if value - objective(case["x"]) > result.gap:  # any feasible point bounds the optimum
            return True
        if result.gap <= tol * result.objective:
            z, eps = M.T @ theta, 1e-6 if case["form"] is aslinearoperator and tol > 1e-6 else 2e-15
            z = np.where(np.abs(z) <= tau + eps * scale * np.sqrt(theta @ theta), np.clip(z, -tau, tau), z)
            u = np.where(z > tau, upper, np.where(z < -tau, lower, np.clip(0, lower, upper)))
            if not np.isfinite(u).all():
                return True
            return (
                np.sum((v - M @ x - theta) ** 2) / 2 + z @ (u - x) + tau @ (np.abs(x) - np.abs(u)) > 1.01 * tol * value
            )
    gradient, origin = A @ x - b, np.clip(0, lower, upper)
    up = np.where(x < upper, -(gradient + np.where(x < 0, -tau, tau)), 0)
    down = np.where(x > lower, gradient + np.where(x > 0, tau, -tau), 0)
    size = max((np.maximum(np.abs(A @ origin - b), np.abs(b)) / scale).max(), 1e-8 * np.abs(scale * origin).sum())
    if not case["is_qp"]:
        size = max(size, 1e-8 * (np.sqrt(v @ v) + np.abs(scale * origin).sum()))
    return (np.maximum(up, down) / scale).max() > 1.05 * tol * size


def statuses(arguments: Namespace) -> None:
    counts: dict[str, Counter[str]] = {}
    runs = [(seed, "auto") for seed in range(arguments.count)]
    runs += [(seed, method) for method in _OTHER_METHODS for seed in range(arguments.count // 200)]
    for seed, method in runs:
        case = draw(seed)
        if method != "auto":
            group = "5. the eight other methods, 2,000 iterations"
        elif case["M"].dtype == np.float32:
            group = "4. float32"
        elif not case["bounded"]:
            group = "3. QP with a random b, often unbounded"
        else:
            group = (
                "1. bounded, condition up to 1e8" if case["condition"] <= 1e8 else "2. bounded, condition 1e8 to 1e16"
            )
        try:
            result = solve(case, method, max_time=_HANG_SECONDS, max_iter=None if method == "auto" else 2000)
            outcomes = [str(result.status)] + ["false claim"] * bool(is_false(case, result))
        except Exception as error:
            outcomes = ["crash"]
            print(seed, method, repr(error), file=sys.stderr)
        counts.setdefault(group, Counter()).update(["problems", *outcomes])
        if "false claim" in outcomes or outcomes == ["max_time"] or (group[0] == "1" and outcomes != ["optimal"]):
            print(f"seed {seed}, {method}: {', '.join(outcomes)}", file=sys.stderr, flush=True)
    columns = ["problems", "optimal", "unbounded", "stalled", "max_iter", "max_time", "false claim", "crash"]
    print(
        table(
            ["", *columns],
            [[group[3:], *(counts[group][name] for name in columns)] for group in sorted(counts)],
        )
    )
