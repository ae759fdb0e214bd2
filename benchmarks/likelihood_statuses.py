"""Small, nasty logistic and Poisson problems: how often each status comes, and whether any claim is false."""

import multiprocessing
import sys
import warnings
from argparse import Namespace
from collections import Counter
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from generated import EXTREME, Case, draw
from scipy.optimize import linprog, minimize
from scipy.special import expit
from timing import table

import gcg_gpu

_WIDE = np.longdouble
_HANG_SECONDS = 20.0
_COLUMNS = ["problems", "optimal", "unbounded", "stalled", "max_iter", "refused", "max_time", "false claim", "crash"]


class Problem(NamedTuple):
    """The matrix, weights and bounds of a case of least squares, with a y for this loss."""

    case: Case
    loss: str
    y: np.ndarray
    tau: np.ndarray
    ridge: float
    offset: np.ndarray
    intercept: bool


def draw_problem(seed: int) -> Problem:
    rng = np.random.default_rng([seed, 1])
    while (case := draw(int(rng.integers(1 << 40)))).is_qp or case.kind == EXTREME or len(case.v) < 3:
        pass
    X, loss = case.M.astype(float), str(rng.choice(["logistic", "poisson"]))
    counted = np.ones(len(X), dtype=bool) if case.weights is None else case.weights > 0
    signal = X @ case.x - (X @ case.x)[counted].mean()
    deviation = signal[counted].std() or np.abs(X[counted]).max() or 1
    signal, unit = (
        np.clip(signal / deviation, -3, 3),
        rng.choice([1, 1, 1, 10]) / max(deviation, np.abs(X[counted] - X[0]).max()),
    )
    case = replace(case, lower=case.lower * unit, upper=case.upper * unit)
    offset = rng.choice([0, 0, 0, 1, 30 if loss == "logistic" else 3]) * rng.standard_normal(len(X))
    if loss == "logistic":
        chances = expit(rng.choice([0.3, 2, 100]) * signal + rng.choice([0, 0, -3]))
        y = chances if rng.random() < 0.15 else (rng.random(len(X)) < chances) * 1.0
    else:
        y = rng.poisson(np.exp(signal) * 10.0 ** rng.choice([-1, 0, 0, 2, 8])) * 1.0
    intercept = case.intercept or rng.random() < 0.4
    centred = X[counted] - X[counted].mean(axis=0) * intercept
    pull, size = np.abs(centred.T @ (y - y.mean())[counted]).max() or 1.0, np.mean(centred**2) or 1.0
    tau = case.tau / (case.tau.max() or 1) * pull * 10 ** rng.uniform(-5, 0)
    return Problem(case, loss, y, tau, size * rng.choice([0, 0, 0, 1e-6, 1]), offset, bool(intercept))


def solve(problem: Problem, **keywords: Any) -> gcg_gpu.Result:
    case = problem.case
    keywords |= {"lower": case.lower, "upper": case.upper, "sample_weight": case.weights, "ridge": problem.ridge}
    keywords |= {"loss": problem.loss, "offset": problem.offset, "fit_intercept": problem.intercept}
    with warnings.catch_warnings(action="ignore", category=gcg_gpu.ConvergenceWarning):
        return gcg_gpu.solve_lasso(case.form(case.M), problem.y, problem.tau, **keywords)


def _xlogx(values: np.ndarray) -> np.ndarray:
    return values * np.log(np.where(values > 0, values, 1))


class Judge:
    """By docs/likelihoods.md in extended precision, beside SciPy's L-BFGS-B, and by a linear program for rays."""

    def __init__(self, problem: Problem) -> None:
        case, self.problem = problem.case, problem
        self.counted = np.ones(len(case.M), dtype=bool) if case.weights is None else case.weights > 0
        weights = np.ones(len(case.M)) if case.weights is None else case.weights
        parts = case.M, problem.y, problem.offset, weights
        self.X, self.y, self.offset, self.w = (part[self.counted].astype(_WIDE) for part in parts)
        self.uncentred = np.sqrt(self.w @ self.X**2)
        self.means = self.X[0] + np.average(self.X - self.X[0], 0, self.w) if problem.intercept else 0 * self.X[0]
        self.X = self.X - self.means
        self.is_logistic, self.norms = problem.loss == "logistic", np.sqrt(self.w @ self.X**2)
        self.data_eps = float(np.finfo(case.M.dtype).eps)

    def means_at(self, eta: np.ndarray) -> np.ndarray:
        return 1 / (1 + np.exp(-eta)) if self.is_logistic else np.exp(eta)

    def losses(self, eta: np.ndarray) -> np.ndarray:
        y = self.y
        if self.is_logistic:
            return np.where(eta > 0, 1 - y, y) * np.abs(eta) + np.log1p(np.exp(-np.abs(eta)))
        excess = eta - np.log(np.where(y > 0, y, 1))
        return np.where(y > 0, y * (np.expm1(excess) - excess), np.exp(eta))

    def objective(self, x: np.ndarray, c: Any) -> Any:
        """c is for the centred X."""
        penalty = self.problem.tau @ np.abs(x) + self.problem.ridge * x @ x / 2
        return self.w @ self.losses(self.X @ x + c + self.offset) + penalty

    def lower_bound(self, dual: np.ndarray, eta: np.ndarray) -> tuple[Any, Any]:
        """With the rounding in it, which is that of the residuals at η."""
        problem, case, theta, y = self.problem, self.problem.case, dual[self.counted].astype(_WIDE), self.y
        u, z = y - theta / self.w, self.X.T @ theta
        size = np.sqrt(theta @ (theta / self.w) + self.w @ (self.means_at(eta) - y) ** 2)
        norms = (
            np.minimum(self.uncentred, 1e3 * self.norms) if case.form.__name__ != "aslinearoperator" else self.uncentred
        )
        eps = self.data_eps if case.form.__name__ == "aslinearoperator" else 2e-16
        is_within = (u > -1e-15 * (1 + y)).all() and (not self.is_logistic or (u < 1 + 1e-15).all())
        if not is_within or (
            problem.intercept and abs(theta.sum()) > 1e-13 * (size + 0.01 * np.sqrt(self.w @ y)) * np.sqrt(self.w.sum())
        ):
            return -np.inf, 0
        u = np.clip(u, 0, 1 if self.is_logistic else np.inf)
        by_row = -_xlogx(u) - _xlogx(1 - u) if self.is_logistic else u - _xlogx(u) + _xlogx(y) - y
        beyond = np.sign(z) * np.maximum(np.abs(z) - problem.tau, 0)
        beyond *= np.abs(beyond) > 20 * eps * np.maximum(norms, self.norms) * size
        best = beyond / problem.ridge if problem.ridge else np.where(beyond == 0, 0, np.sign(beyond) * np.inf)
        if not np.isfinite(v := np.clip(best, case.lower, case.upper)).all():
            return -np.inf, 0
        conjugates = z * v - problem.tau * np.abs(v) - problem.ridge * v * v / 2
        rounding = 1e-18 * self.w @ (np.abs(_xlogx(y)) + y + 1) + 20 * eps * size * (norms @ np.abs(v))
        return self.w @ by_row - theta @ self.offset - conjugates.sum(), rounding

    def is_ray(self, d: np.ndarray) -> bool:
        case, moves = self.problem.case, self.X @ d
        is_blocked = (
            (self.problem.tau * d != 0) | ((d > 0) & (case.upper < np.inf)) | ((d < 0) & (case.lower > -np.inf))
        )
        highest = moves[(self.y < 1) | (not self.is_logistic)].max(initial=-np.inf)
        lowest, spread = (
            moves[self.y > 0].min(initial=np.inf),
            np.ptp(moves) if self.problem.intercept else np.abs(moves).max(),
        )
        wrong = highest - lowest if self.problem.intercept else max(highest, -lowest)
        return not (is_blocked.any() or self.problem.ridge) and wrong <= 1e-8 * spread and spread > 0

    def is_plainly_separated(self) -> bool:
        """By a direction of moderate size in unit columns."""
        problem, case = self.problem, self.problem.case
        is_open = (problem.tau == 0) & (self.norms > 0) & (problem.ridge == 0)
        X = np.c_[self.X / np.where(self.norms > 0, self.norms, 1), np.ones(len(self.y))].astype(float)
        reach = np.c_[
            -1.0 * np.r_[is_open & (case.lower == -np.inf), problem.intercept],
            np.r_[is_open & (case.upper == np.inf), problem.intercept],
        ]
        signs = (self.y == 1) * self.is_logistic - 1.0 * (self.y == 0)
        signed, still = signs[:, None] * X, X[signs == 0]
        found = linprog(-signed.sum(axis=0), -signed, np.zeros(len(X)), still, np.zeros(len(still)), reach)
        if not found.success or found.fun > -1e-2:
            return False
        return min((signed @ found.x).min(), -np.abs(still @ found.x).max(initial=0)) > -1e-14

    def independent_objective(self, x: np.ndarray, c: float) -> Any:
        """L-BFGS-B from this point, with x split into its positive and negative parts."""
        problem, case, n = self.problem, self.problem.case, len(x)
        unit = np.where(self.norms > 0, 1 / np.where(self.norms > 0, self.norms, 1), 1).astype(float)

        def value_and_gradient(parts: np.ndarray) -> tuple[float, np.ndarray]:
            x = (parts[:n] - parts[n:-1]) * unit
            eta = self.X @ x + parts[-1] + self.offset
            pull = self.w * (self.means_at(eta) - self.y)
            gradient = self.X.T @ pull + problem.ridge * x
            value = self.objective(x, parts[-1]) + problem.tau @ ((parts[:n] + parts[n:-1]) * unit - np.abs(x))
            return float(value), np.r_[
                (problem.tau + gradient) * unit, (problem.tau - gradient) * unit, pull.sum()
            ].astype(float)

        def split(positive: np.ndarray, negative: np.ndarray, last: float) -> np.ndarray:
            return np.r_[
                np.maximum(positive / unit, 0), np.maximum(-negative / unit, 0), last if problem.intercept else 0
            ]

        bounds = np.c_[split(case.lower, case.upper, -np.inf), split(case.upper, case.lower, np.inf)]
        options = {"ftol": 1e-15, "gtol": 0, "maxiter": 60}
        found = minimize(
            value_and_gradient,
            split(x, x, c).astype(float),
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options=options,
        ).x
        return self.objective(
            np.clip((found[:n] - found[n:-1]) * unit, case.lower, case.upper).astype(_WIDE), found[-1]
        )

    def false_claim(self, result: gcg_gpu.Result) -> str | None:
        case, x = self.problem.case, result.x.astype(_WIDE)
        if (x < case.lower).any() or (x > case.upper).any():
            return "outside the bounds"
        if result.status == "unbounded":
            return None if self.is_ray(result.ray.astype(_WIDE)) else "no ray"
        c = (result.intercept or 0) + self.means @ x
        value, tol = self.objective(x, c), 1e-6 if case.M.dtype == np.float64 else 1e-4
        # The intercept has been rounded, beside the means that it makes up for.
        blur = 4e-16 * (np.abs(self.means) @ np.abs(x) + abs(c))
        leeway = max(self.objective(x, c + blur), self.objective(x, c - blur)) - min(
            self.objective(x, c + blur), self.objective(x, c - blur), value
        )
        bound, rounding = self.lower_bound(result.dual, self.X @ x + c + self.offset)
        if value - self.independent_objective(x, c) > result.gap + leeway + rounding:
            return "another solver is better by more than the gap"
        if result.status != "optimal":
            return None
        is_exact = not self.is_logistic and value <= (100 * self.data_eps) ** 2 * self.w @ self.y * (
            1 + (self.norms @ np.abs(x)) ** 2 + np.log1p(self.y.max()) ** 2
        )
        if value - bound > 1.01 * tol * value + leeway + rounding and not is_exact:
            return "the dual point does not prove tol"
        return "separated" if self.is_plainly_separated() else None


def outcomes(seed: int) -> tuple[str, list[str]]:
    """The problem's group, and its columns in the table. Anything alarming is also printed."""
    problem, alarm = draw_problem(seed), None
    try:
        result = solve(problem, max_time=_HANG_SECONDS)
    except Exception as error:
        refused = isinstance(error, ValueError) and any(
            words in str(error) for words in ("one class", "is 0 in", "overflows", "to square")
        )
        found, alarm = (["refused"], None) if refused else (["crash"], repr(error))
    else:
        with np.errstate(all="ignore"):
            alarm = Judge(problem).false_claim(result)
        found = [str(result.status)] + ["false claim"] * bool(alarm)
    if alarm or found in (["max_time"], ["max_iter"]):
        print(f"seed {seed}, {problem.loss}, {problem.case.kind}: {found[0]}, {alarm}", file=sys.stderr, flush=True)
    is_penalised = problem.ridge > 0 or problem.tau.all()
    return f"{problem.loss}, {'all' if is_penalised else 'not all'} penalised", ["problems", *found]


def likelihood_statuses(arguments: Namespace) -> None:
    counts: dict[str, Counter[str]] = {}
    with multiprocessing.get_context("fork").Pool() as pool:
        for group, found in pool.imap_unordered(outcomes, range(arguments.count // 5), chunksize=10):
            counts.setdefault(group, Counter()).update(found)
    print(
        table(["kind", *_COLUMNS], [[group, *(counts[group][name] for name in _COLUMNS)] for group in sorted(counts)])
    )
