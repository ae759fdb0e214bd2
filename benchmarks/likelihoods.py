"""Logistic and Poisson regression beside liblinear, skglm, celer and adelie, with no intercept."""

import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import problems
import scipy.sparse as sp
from scipy.special import xlogy
from timing import PEER_LIMIT, Solver, measure, milliseconds, race, side_by_side, summary, table

import gcg_gpu
from gcg_gpu._backend import to_host

_MANY, _PATH_LIMIT = 100_000, 30.0


class Job(NamedTuple):
    X: Any
    y: np.ndarray
    loss: str
    share: float

    @property
    def tau_max(self) -> float:
        return float(np.abs(self.X.T @ (self.y - (0.5 if self.loss == "logistic" else 1))).max())

    @property
    def tau(self) -> float:
        return self.share * self.tau_max


def _classes(name: str, share: float, data: Path) -> Job:
    X, y, _ = problems.real(data, name, 1.0)
    return Job(X, (y > (np.median(y) if len(np.unique(y)) > 2 else 0)).astype(float), "logistic", share)


def _visits(data: Path) -> Job:
    X, y, _ = problems.real(data, "randhie", 1.0, degree=3)
    return Job(X, y / y.mean(), "poisson", 1e-3)


def _generated(m: int, n: int, loss: str, share: float, data: Path | None) -> Job:
    X, y, _ = problems.correlated(m, n, 0.7, 1.0)
    observed = y > 0 if loss == "logistic" else np.random.default_rng(0).poisson(np.exp(y / y.std()))
    return Job(X, observed.astype(float), loss, share)


#: name -> (whether it needs the data files, its maker)
SUITE: dict[str, tuple[bool, Callable[[Any], Job]]] = {
    "colon": (True, partial(_classes, "colon", 1e-2)),
    "arcene": (True, partial(_classes, "arcene", 1e-2)),
    "tecator": (True, partial(_classes, "tecator", 1e-3)),
    "news20_basehock": (True, partial(_classes, "news20_basehock", 1e-2)),
    "sms_spam": (True, partial(_classes, "sms_spam", 2e-3)),
    "wide": (False, partial(_generated, 1000, 10_000, "logistic", 5e-2)),
    "tall": (False, partial(_generated, 20_000, 500, "logistic", 1e-2)),
    "randhie": (True, _visits),
    "counts": (False, partial(_generated, 1000, 5000, "poisson", 1e-1)),
}


def jobs(arguments: Namespace) -> Iterator[tuple[str, Job]]:
    for name, (needs_data, make) in SUITE.items():
        if name in (arguments.only or SUITE) and (arguments.data or not needs_data):
            yield name, make(arguments.data)


def objectives(job: Job, taus: Any, coefs: np.ndarray) -> np.ndarray:
    eta, y = (job.X @ coefs.T).T, job.y
    losses = np.logaddexp(0, eta) if job.loss == "logistic" else np.exp(eta) + xlogy(y, y) - y
    return np.sum(losses - y * eta, axis=-1) + taus * np.abs(coefs).sum(axis=-1)


def _adelie(job: Job, taus: np.ndarray, threads: int, tol: float) -> np.ndarray:
    import adelie

    X = adelie.matrix.sparse(job.X, n_threads=threads) if sp.issparse(job.X) else job.X
    state = adelie.grpnet(
        X,
        adelie.glm.binomial(job.y) if job.loss == "logistic" else adelie.glm.poisson(job.y),
        lmda_path=np.r_[taus[0] * (1 + 1e-9), taus[1:]] / len(job.y),
        **{"tol": tol**2, "irls_tol": tol**2, "max_iters": 10 * _MANY, "n_threads": threads},
        **{"intercept": False, "early_exit": False, "progress_bar": False},
    )
    if state.betas.shape[0] < len(taus):
        raise RuntimeError("adelie ended early")
    return state.betas[-len(taus) :].toarray()


def _peers(job: Job, threads: int) -> dict[str, Solver]:
    import adelie  # noqa: F401  (before any fork, so that no timed run pays for it)
    import celer
    import skglm
    from sklearn.linear_model import LogisticRegression

    X, y, tau, signs = job.X, job.y, job.tau, 2 * job.y - 1
    by_rows, taus = X.tocsr() if sp.issparse(X) else np.ascontiguousarray(X), np.geomspace(job.tau_max, tau, 10)

    def liblinear(tol: float) -> np.ndarray:
        settings = {"solver": "liblinear", "fit_intercept": False, "max_iter": _MANY, "random_state": 0}
        return LogisticRegression(C=1 / tau, l1_ratio=1, tol=tol, **settings).fit(by_rows, y).coef_[0]

    def prox_newton(tol: float, X: Any = X, rows: slice = slice(None)) -> np.ndarray:
        datafit = skglm.datafits.Logistic() if job.loss == "logistic" else skglm.datafits.Poisson()
        solver = skglm.solvers.ProxNewton(tol=tol * tau / len(y), max_iter=1000, fit_intercept=False)
        return solver.solve(
            X, (signs if job.loss == "logistic" else y)[rows], datafit, skglm.penalties.L1(tau / len(y))
        )[0]

    def by_celer(tol: float) -> np.ndarray:
        return celer.celer_path(X, signs, "logreg", alphas=[tau], tol=tol, max_iter=1000, use_PN=True)[1][:, 0]

    with warnings.catch_warnings(action="ignore"):  # Numba compiles now
        prox_newton(1e3, X[:20, :20].tocsc() if sp.issparse(X) else np.asfortranarray(X[:20, :20]), slice(20))
    peers = {"adelie": lambda tol: _adelie(job, taus, threads, tol)[-1], "skglm": prox_newton}
    peers |= {"liblinear": liblinear, "celer": by_celer} if job.loss == "logistic" else {}
    return {name: lambda tol, solve=solve: (solve(tol), None) for name, solve in peers.items()}


def _compare(name: str, job: Job, taus: Any, ours: Solver, peers: dict[str, Solver], limit: float) -> list[Any]:
    value = partial(objectives, job, taus)
    best = value(ours(1e-9)[0])
    found = race(peers, value, best, limit) | {"ours": measure(ours, value, best, limit)}
    timings = side_by_side(peers | {"ours": ours}, {key: timing for key, timing in found.items() if timing})
    mine, ranked = timings.pop("ours"), sorted(timings, key=timings.__getitem__)
    rivals = ", ".join(f"{peer} {milliseconds(timings[peer])}" for peer in ranked) or "none finished"
    ratio = (timings[ranked[0]].seconds if ranked else limit) / mine.seconds
    row = [name, job.loss, "{} × {}".format(*job.X.shape), f"{job.share:g}", milliseconds(mine), rivals, f"{ratio:.2f}"]
    print(*row, sep=" | ", file=sys.stderr, flush=True)
    return row


def _report(rows: list[list[Any]]) -> dict[str, float]:
    ratios = {row[0]: float(row[-1]) for row in rows}
    total = ["**geometric mean; median**", *[""] * 5, summary(list(ratios.values()))]
    print(
        table(["problem", "loss", "shape", "τ / τ_max", "ours, ms", "peers that finished, ms", "ratio"], [*rows, total])
    )
    return ratios


def _our_solve(job: Job, tau: float, device: str, tol: float) -> tuple[np.ndarray, int]:
    result = gcg_gpu.solve_lasso(job.X, job.y, tau, loss=job.loss, tol=tol, device=device)
    return to_host(result.x), result.n_matvec


def _our_path(job: Job, taus: np.ndarray, device: str, tol: float) -> tuple[np.ndarray, int]:
    path = gcg_gpu.lasso_path(job.X, job.y, taus, loss=job.loss, tol=tol, device=device)
    return to_host(path.coefs), path.n_matvec


def likelihoods(arguments: Namespace) -> dict[str, float]:
    rows = []
    for name, job in jobs(arguments):
        ours = partial(_our_solve, job, job.tau, arguments.device)
        rows.append(_compare(name, job, job.tau, ours, _peers(job, arguments.threads), PEER_LIMIT))
    return _report(rows)


def logistic_path(arguments: Namespace) -> dict[str, float]:
    """100 penalties down to τ_max/100."""
    __import__("adelie")
    rows = []
    for name, job in (pair for pair in jobs(arguments) if pair[1].loss == "logistic"):
        taus = job.tau_max * np.geomspace(1, 1e-2, 100)
        peer = {"adelie": lambda tol, job=job, taus=taus: (_adelie(job, taus, arguments.threads, tol), None)}
        ours = partial(_our_path, job, taus, arguments.device)
        rows.append(_compare(name, job._replace(share=1e-2), taus, ours, peer, _PATH_LIMIT))
    return _report(rows)
