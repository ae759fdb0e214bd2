"""Threads, the cost of one call, memory, growth with size, very large problems, and reading files."""

import multiprocessing
import tempfile
import tracemalloc
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from timeit import repeat
from typing import Any

import numpy as np
import problems
import scipy.sparse as sp
import solvers
from field_jobs import generators
from scipy.fft import dct, idct
from scipy.sparse.linalg import LinearOperator
from suites import chosen
from threadpoolctl import threadpool_limits
from timing import memory_mib, table

import gcg_gpu
from gcg_gpu._cli.files.common import Reading
from gcg_gpu._cli.files.dataset import Selection
from gcg_gpu._cli.files.loading import load_dataset


def _seconds(call: Callable[[], Any], runs: int = 3) -> float:
    return min(repeat(call, number=1, repeat=runs))


def _peak_mib(call: Callable[[], Any]) -> float:
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def threads(arguments: Namespace) -> None:
    rows = []
    for name, problem in chosen(problems.LASSO_SUITE | problems.BOX_SUITE, arguments):
        call = partial(solvers.ours(problem), 1e-6)
        turns, runs = (15, 3) if _seconds(call, 1) < 0.3 else (5, 1)
        times = np.empty((turns, 2))
        for turn, column in np.ndindex(times.shape):  # in turns, so that noise falls on both
            with threadpool_limits(column + 1):
                times[turn, column] = _seconds(call, runs) * 1e3
        one, two = np.median(times, axis=0)
        rows.append([name, f"{one:.1f}", f"{two:.1f}", f"{np.median(times[:, 1] / times[:, 0]):.2f}"])
    print(table(["problem", "one thread, ms", "two threads, ms", "two / one, median"], rows))


def overhead(arguments: Namespace) -> None:
    from sklearn.linear_model import Lasso

    X, y, tau = problems.correlated(10, 10, 0.0, 0.1, 3)
    calls = [partial(gcg_gpu.solve_lasso, X, y, tau), partial(Lasso(tau / 10, fit_intercept=False).fit, X, y)]
    ours, theirs = np.min([[_seconds(call, 100) for call in calls] for _ in range(10)], axis=0) * 1e6
    print(
        table(
            ["ours, µs", "scikit-learn, µs", "ours / theirs"],
            [[f"{ours:.0f}", f"{theirs:.0f}", f"{ours / theirs:.2f}"]],
        )
    )


def memory(arguments: Namespace) -> None:
    rows, (X, y, tau) = [], problems.correlated(2000, 20000, 0.9, 1e-2)
    for order in "FC":
        X = np.asarray(X, order=order)
        for factor in (10, 1):
            nonzeros = np.count_nonzero(gcg_gpu.solve_lasso(X, y, factor * tau).x)
            peak = _peak_mib(partial(gcg_gpu.solve_lasso, X, y, factor * tau))
            rows.append([order, factor / 100, nonzeros, f"{peak:.0f}", f"{peak * 2**20 / X.nbytes:.2f}"])
    X, y, tau, *_ = generators.genotypes()
    call = partial(gcg_gpu.solve_lasso, X, y, tau, fit_intercept=True)
    peak = _peak_mib(call)
    rows.append(
        ["F, int8 genotypes", 0.05, np.count_nonzero(call().x), f"{peak:.0f}", f"{peak * 2**20 / X.nbytes:.2f}"]
    )
    print(table(["order of X", "τ / τ_max", "nonzeros", "extra MiB", "share of X"], rows))


def _sparse_lasso(m: int, n: int, per_column: int, support: int) -> problems.Lasso:
    rng = np.random.default_rng(0)
    rows = rng.integers(m, size=n * per_column, dtype=np.int32)
    X = sp.csc_matrix((rng.standard_normal(len(rows)), rows, per_column * np.arange(n + 1)), shape=(m, n))
    X.sum_duplicates()
    y = X[:, :support] @ rng.choice([-1.0, 1.0], support) + 0.01 * rng.standard_normal(m)
    return problems.Lasso(X, y, 0.05 * np.abs(X.T @ y).max())


def growth(arguments: Namespace) -> None:
    pairs = {
        "dense, 5,000 to 50,000 columns": [partial(problems.correlated, 1000, n, 0.0, 0.1, 30) for n in (5000, 50_000)],
        "sparse, 50,000 to 500,000 columns": [partial(_sparse_lasso, 20_000, n, 20, 200) for n in (50_000, 500_000)],
        "sparse, 1e6 to 1e7 nonzeros": [partial(_sparse_lasso, 20_000, 50_000, k, 200) for k in (20, 200)],
    }
    rows = []
    for name, makers in pairs.items():
        calls = (partial(gcg_gpu.solve_lasso, *make()) for make in makers)
        rows.append(_growth_row(name, *((_seconds(call, 5), _peak_mib(call)) for call in calls)))
    print(table(_GROWTH_HEADER, rows))


_GROWTH_HEADER = ["ten times the size", "ms", "time grows by", "MiB", "memory grows by"]


def _growth_row(name: str, small: tuple[float, float], large: tuple[float, float]) -> list[str]:
    times = f"{small[0] * 1e3:.0f} to {large[0] * 1e3:.0f}"
    return [
        name,
        times,
        f"{large[0] / small[0]:.1f}",
        f"{small[1]:.1f} to {large[1]:.1f}",
        f"{large[1] / small[1]:.1f}",
    ]


def reading(arguments: Namespace) -> None:
    writers = {
        "CSV": lambda row: ",".join(f"{value:.5f}" for value in row),
        "CSV with decimal commas": lambda row: ";".join(f"{value:.5f}" for value in row).replace(".", ","),
        "LIBSVM": lambda row: "1 " + " ".join(f"{j}:{value:.5f}" for j, value in enumerate(row, 1)),
    }
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "table")
        load = partial(load_dataset, str(file), None, Reading(lambda note: None), Selection())
        for name, line in writers.items():
            figures = []
            for count in (3000, 30_000):
                file.write_text("\n".join(map(line, np.random.default_rng(0).standard_normal((count, 20)))))
                figures.append((_seconds(load, 2), _peak_mib(load)))
            rows.append(_growth_row(f"{name}, 3,000 to 30,000 rows of 20", *figures))
    print(table(_GROWTH_HEADER, rows))


def _partial_dct(n: int = 1_000_000) -> gcg_gpu.Result:
    rng = np.random.default_rng(0)
    rows = rng.choice(n, n // 4, replace=False)

    def adjoint(r: np.ndarray) -> np.ndarray:
        full = np.zeros(n)
        full[rows] = r
        return idct(full, norm="ortho")

    X = LinearOperator((len(rows), n), lambda x: dct(x, norm="ortho")[rows], adjoint, dtype=float)
    y = X @ (rng.standard_normal(n) * (rng.random(n) < 0.02)) + 1e-3 * rng.standard_normal(len(rows))
    return gcg_gpu.solve_lasso(X, y, 0.01 * np.abs(X.T @ y).max())


def _large_sparse() -> gcg_gpu.Result:
    return gcg_gpu.solve_lasso(*_sparse_lasso(100_000, 1_000_000, 20, 5000))


def _large_grid() -> gcg_gpu.Result:
    A, b, lower, *_ = problems.grid(1000)
    return gcg_gpu.solve_qp(A, b, lower=lower)


def _with_peak(job: Callable[[], gcg_gpu.Result], count: int) -> list[Any]:
    with threadpool_limits(count):
        result = job()
    return [result.status, f"{result.time:.1f}", result.n_matvec, f"{memory_mib('VmHWM') / 1024:.2f}"]


def huge(arguments: Namespace) -> None:
    jobs = {
        "sparse lasso, 1e5 × 1e6, 2e7 nonzeros": _large_sparse,
        "partial DCT, 250,000 × 1e6": _partial_dct,
        "box QP on a 1000 × 1000 grid": _large_grid,
    }
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        rows = [[name, *pool.apply(_with_peak, (job, arguments.threads))] for name, job in jobs.items()]
    print(table(["problem", "status", "seconds", "full products", "peak GiB, with the data"], rows))
