"""Many right-hand sides: batches, solves in sequence, and the backward pass."""

import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
from everyday import in_turns
from field_jobs import many
from field_jobs.forms import LS, QP
from scipy.optimize import nnls
from threadpoolctl import threadpool_limits
from timing import ACCURACY, LADDER, Solver, geometric_mean, measure, milliseconds, race, side_by_side, summary, table

import gcg_gpu
from gcg_gpu._backend import to_host

_LIMIT = 15.0
#: A peer counts if this share of its objectives is accurate. All of ours must be.
_PEERS_SHARE = 0.99
#: Some pixels are in the library. There a peer may be off by this share of ‖y‖², as a Gram matrix's rounding makes it.
_PEERS_LEEWAY = 1e-12
_THREAD_TURNS = 15


def _batches(arguments: Namespace) -> Iterator[tuple[str, LS]]:
    jobs: dict[str, Callable[[], LS]] = {}
    if arguments.data:
        jobs["samson"] = partial(many.unmixing, arguments.data, "samson")
        jobs["jasper"] = partial(many.unmixing, arguments.data, "jasper", tau=0.01, unit=5000.0)
    jobs |= {"voxels": many.voxels, "coding": many.coding, "targets": many.targets}
    return ((name, make()) for name, make in jobs.items() if name in (arguments.only or jobs))


def _ours(job: LS, device: str, tol: float) -> tuple[np.ndarray, int]:
    lower = job.lower if np.isfinite(job.lower) else None
    batch = gcg_gpu.prepare_lasso(job.X, job.tau, lower=lower, tol=tol, device=device).solve_many(job.y)
    return to_host(batch.coefs), batch.n_matvec


def _peers(job: LS, threads: int) -> dict[str, Solver]:
    import spams
    from sklearn.linear_model import Lasso

    X, Y, is_positive = np.asfortranarray(job.X), np.asfortranarray(job.y), job.lower == 0

    def once(solve: Callable[[], Any], tol: float) -> tuple[Any, None]:
        if tol < LADDER[0]:
            raise RuntimeError("it has no tolerance: its one answer has been tried")
        return solve(), None

    def by_scikit_learn(tol: float) -> tuple[Any, None]:
        settings = {"fit_intercept": False, "positive": is_positive, "precompute": X.shape[0] > X.shape[1]}
        return Lasso(job.tau / len(X), tol=tol, max_iter=100_000, **settings).fit(X, Y).coef_, None

    lars = partial(spams.lasso, Y, D=X, lambda1=job.tau, pos=is_positive, mode=2, numThreads=threads)
    peers: dict[str, Solver] = {"SPAMS": partial(once, lambda: lars().T)}
    if job.tau == 0:
        return peers | {"nnls": partial(once, lambda: np.array([nnls(X, y, maxiter=10_000)[0] for y in Y.T]))}
    return peers | {"scikit-learn": by_scikit_learn}


def _objectives(job: LS, coefs: Any) -> np.ndarray:
    coefs = np.maximum(coefs.toarray() if hasattr(coefs, "toarray") else coefs, job.lower)
    return np.sum((job.y - job.X @ coefs.T) ** 2, axis=0) / 2 + job.tau * np.abs(coefs).sum(axis=1)


def _excess(job: LS, best: np.ndarray, share: float, coefs: Any) -> float:
    """The objective over the best known, which this share of the columns is within."""
    return float(np.quantile(_objectives(job, coefs) / best, share))


def _gain_of_two_threads(call: Callable[[], Any]) -> float:
    """The median of paired runs."""
    seconds = np.empty((_THREAD_TURNS, 2))
    for turn, column in np.ndindex(seconds.shape):
        with threadpool_limits(column + 1):
            started = perf_counter()
            call()
            seconds[turn, column] = perf_counter() - started
    return float(np.median(seconds[:, 0] / seconds[:, 1]))


def batches(arguments: Namespace) -> dict[str, float]:
    rows, ratios, gains = [], {}, []
    for name, job in _batches(arguments):
        ours, peers = partial(_ours, job, arguments.device), _peers(job, arguments.threads)
        with warnings.catch_warnings(action="ignore"):
            best = np.minimum(*(_objectives(job, solve(tol)[0]) for solve, tol in ((ours, 1e-9), (peers["SPAMS"], 1))))
        leeway = _PEERS_LEEWAY * np.sum(job.y**2, axis=0)
        found = race(peers, partial(_excess, job, best + leeway, _PEERS_SHARE), 1.0, _LIMIT)
        found["ours"] = measure(ours, partial(_excess, job, best, 1.0), 1.0, _LIMIT)
        timings = side_by_side(peers | {"ours": ours}, {key: timing for key, timing in found.items() if timing})
        mine, ranked = timings.pop("ours"), sorted(timings, key=timings.__getitem__)
        ratios[name] = (timings[ranked[0]].seconds if ranked else _LIMIT) / mine.seconds
        gains.append(_gain_of_two_threads(partial(ours, mine.tol)))
        rivals = ", ".join(f"{peer} {milliseconds(timings[peer])}" for peer in ranked) or "none finished"
        shapes = "{} × {}".format(*job.X.shape), job.y.shape[1]
        rows.append([name, *shapes, milliseconds(mine), rivals, f"{ratios[name]:.2f}", f"{gains[-1]:.2f}"])
        print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
    rows.append(
        ["**geometric mean; median**", *[""] * 4, summary(list(ratios.values())), f"**{geometric_mean(gains):.2f}**"]
    )
    print(table(["batch", "X", "columns", "ours, ms", "peers that finished, ms", "ratio", "gain of two threads"], rows))
    return ratios


def _ours_in_sequence(job: QP, sides: np.ndarray) -> list[np.ndarray]:
    solver = gcg_gpu.prepare_qp(job.A, lower=job.lower, upper=job.upper, device="cpu")
    return [solver.solve(b).x for b in sides]


def _daqp_in_sequence(job: QP, sides: np.ndarray) -> list[np.ndarray]:
    import daqp

    model, n, answers = daqp.Model(), len(job.A), []
    model.setup(job.A, -sides[0], np.zeros((0, n)), np.full(n, job.upper), np.full(n, job.lower))
    for b in sides:
        model.update(f=-b)
        answers.append(model.solve()[0])
    return answers


def sequence(arguments: Namespace) -> None:
    rows = []
    for job in (many.control_loop(), many.control_loop(40, 5)):
        sides = np.ascontiguousarray(job.b.T)
        calls = [partial(solve, job, sides) for solve in (_ours_in_sequence, _daqp_in_sequence)]
        ours, theirs = (np.sum((xs @ job.A / 2 - sides) * xs, axis=1) for xs in (np.array(call()) for call in calls))
        assert np.all(ours - theirs <= ACCURACY * np.abs(theirs))
        solver = partial(gcg_gpu.prepare_qp, job.A, lower=job.lower, upper=job.upper, device="cpu")
        micros = (
            1e6 * np.array(in_turns(*calls, lambda solver=solver, job=job: solver().solve_many(job.b))) / len(sides)
        )
        rows.append(
            [len(job.A), f"{micros[0]:.1f}", f"{micros[1]:.1f}", f"{micros[1] / micros[0]:.2f}", f"{micros[2]:.1f}"]
        )
    print(table(["unknowns", "ours, µs a step", "DAQP, µs a step", "ratio", "as one batch, µs a column"], rows))


def backward(arguments: Namespace) -> None:
    import torch

    from gcg_gpu import torch as layers

    torch.set_num_threads(arguments.threads)
    jobs = [*_batches(arguments), ("control loop, 200 unknowns", many.control_loop(40, 5))]
    one = many.targets(count=1)
    jobs.append(("one target", one._replace(y=one.y[:, 0])))
    rows = []
    for name, job in jobs:
        given = [torch.tensor(part, dtype=torch.float64, requires_grad=True) for part in job[:3]]
        bounds = {side: torch.tensor(getattr(job, side), requires_grad=True) for side in ("lower", "upper")}
        forward = partial(layers.qp if isinstance(job, QP) else layers.lasso, *given, **bounds, device=arguments.device)
        x = forward()
        gradient = partial(torch.autograd.grad, x, [*given, *bounds.values()], torch.randn_like(x), retain_graph=True)
        there, back = in_turns(forward, gradient)
        rows.append([name, f"{1e3 * there:.1f}", f"{1e3 * back:.1f}", f"{back / there:.2f}"])
    print(table(["job", "forward, ms", "backward, ms", "backward / forward"], rows))
