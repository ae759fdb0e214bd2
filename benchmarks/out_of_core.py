"""A matrix on disk, and one on a Dask cluster, each beside the same solve in memory."""

import multiprocessing
import pickle
import tempfile
import threading
from argparse import Namespace
from importlib.util import find_spec
from pathlib import Path
from time import perf_counter, sleep
from typing import Any
from unittest import mock

import numpy as np
import problems
from timing import memory_mib, table

import gcg_gpu
from gcg_gpu._operators import Dense
from gcg_gpu._operators.distributed import Distributed

_SHAPE = (8192, 65536)  # 4 GiB


def _solve_file(file: Path, y: np.ndarray, tau: float, mapped: bool) -> tuple[gcg_gpu.Result, float, int]:
    """Also the peak of the process's own memory, which leaves out the kernel's cache of the file."""
    peak, done = [0.0], threading.Event()

    def watch() -> None:
        while not done.is_set():
            peak[0] = max(peak[0], memory_mib("RssAnon"))
            sleep(0.002)

    threading.Thread(target=watch).start()
    X, columns = np.load(file, mmap_mode="r" if mapped else None), Dense.columns
    with mock.patch.object(Dense, "columns", autospec=True, side_effect=columns) as gathers:
        result = gcg_gpu.solve_lasso(X, y, tau, fit_intercept=True)
    done.set()
    return result, peak[0], gathers.call_count


def disk(arguments: Namespace) -> None:
    rows, rng = [], np.random.default_rng(0)
    for order in "FC":
        with (
            tempfile.TemporaryDirectory() as folder,
            multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool,
        ):
            file = Path(folder, "X.npy")
            X = np.lib.format.open_memmap(file, "w+", np.float64, _SHAPE, fortran_order=order == "F")
            for piece in np.array_split(X.T if order == "F" else X, 64):
                piece[...] = rng.standard_normal(piece.shape, dtype=np.float32)
            y = X[:, :200] @ rng.standard_normal(200) + rng.standard_normal(_SHAPE[0])
            tau = 0.02 * np.abs(X.T @ y).max()
            X.flush()
            (result, peak, gathers), (loaded, *_) = (
                pool.apply(_solve_file, (file, y, tau, mapped)) for mapped in (True, False)
            )
        difference = f"{np.abs(result.x - loaded.x).max():.0e}"
        rows.append(
            [
                order,
                result.status,
                f"{peak:.0f}",
                result.n_matvec,
                gathers,
                f"{result.time:.1f}",
                f"{loaded.time:.1f}",
                difference,
            ]
        )
    header = [
        "order",
        "status",
        "own memory, MiB",
        "full passes",
        "column gathers",
        "seconds",
        "seconds in memory",
    ]
    print(table([*header, "largest difference in x"], rows))


def _dask_glm(X: Any, problem: problems.Lasso, best: float) -> str:
    if find_spec("dask_glm") is None:
        return "not installed"
    import dask.array as da
    from dask_glm import algorithms, families

    y, started = da.from_array(problem.y, chunks=X.chunks[0]), perf_counter()
    try:  # its loss is the sum of squares, without the half
        x = algorithms.proximal_grad(
            X, y, "l1", 2 * problem.tau, families.Normal, max_iter=15, tol=1e-10, normalize=False
        )
    except Exception as error:
        return f"fails: {type(error).__name__}"
    return f"{perf_counter() - started:.1f} for 15 iterations, error {problem.objective(x) / best - 1:.0e}"


def dask(arguments: Namespace) -> None:
    import dask.array as da
    from distributed import Client, LocalCluster, wait

    cases = {
        "tall": ((200_000, 500, 0.5, 1e-2, 50), (25_000, -1)),
        "wide": ((2000, 50_000, 0.5, 5e-2, 50), (-1, 6250)),
    }
    trip, send, pick = Distributed._trip, Distributed._send, Distributed._picked_bands
    rows, moved = [], []

    def counted_trip(operator: Distributed, tasks: Any) -> Any:
        answers = trip(operator, tasks)
        moved.append(("trip", len(pickle.dumps(answers))))
        return answers

    def counted_send(operator: Distributed, value: Any) -> Any:
        moved.append(("send", len(pickle.dumps(value))))
        return send(operator, value)

    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster) as client:
        for name, (shape, chunks) in cases.items():
            problem = problems.correlated(*shape)
            local = gcg_gpu.solve_lasso(*problem)
            blocks = [
                problem.X[piece]
                for piece in da.core.slices_from_chunks(da.core.normalize_chunks(chunks, problem.X.shape))
            ]
            parts = [da.from_delayed(client.scatter(np.array(block)), block.shape, float) for block in blocks]
            wait(X := da.concatenate(parts, axis=int(name == "wide")).persist())
            gcg_gpu.solve_lasso(X, problem.y, problem.tau_max)  # so that the workers have imported the package
            moved.clear()
            with (
                mock.patch.multiple(Distributed, _trip=counted_trip, _send=counted_send),
                mock.patch.object(Distributed, "_picked_bands", autospec=True, side_effect=pick) as picks,
            ):
                result = gcg_gpu.solve_lasso(X, problem.y, problem.tau)
            sent, received = (
                f"{sum(size for kind, size in moved if kind == way) / 2**20:.1f}" for way in ("send", "trip")
            )
            rows.append(
                [
                    f"{name}, {shape[0]} × {shape[1]}",
                    result.status,
                    result.n_iter,
                    sum(len(call.args[1]) for call in picks.call_args_list),
                    sum(kind == "trip" for kind, _ in moved),
                    sent,
                    received,
                    f"{result.time:.1f}",
                    f"{local.time:.1f}",
                    _dask_glm(X, problem, local.objective),
                ]
            )
    print(
        table(
            [
                "problem",
                "status",
                "rounds",
                "columns fetched",
                "round trips",
                "MiB sent",
                "MiB received",
                "seconds",
                "seconds in memory",
                "dask-glm, seconds",
            ],
            rows,
        )
    )
