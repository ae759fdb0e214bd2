"""`gcg-gpu info` and `gcg-gpu check`."""

import platform
import re
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from threadpoolctl import threadpool_info

from .. import Result, __version__, solve_lasso, solve_qp
from .._backend import DeviceError, face_loop, gpu_backend, host_kernels
from .._backend.devices import kernel_cache
from .._backend.threads import usable_cpus
from .._inputs import parse_device
from .terminal import Terminal
from .timings import membrane, timed_rows


def info(arguments: Namespace, terminal: Terminal) -> int:
    terminal.say(*_machine())
    return 0


def _form(is_compiled: bool) -> str:
    return "compiled" if is_compiled else "NumPy (install with a C compiler for the faster, compiled one)"


def _machine() -> list[str]:
    threads = max((pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"), default=1)
    return [
        f"gcg-gpu    {__version__} on Python {platform.python_version()}",
        f"libraries  NumPy {np.__version__}, SciPy {scipy.__version__}",
        f"face loop  {_form(face_loop.IS_COMPILED)}",
        f"products   {_form(host_kernels.in_use)}",
        f"cpu        {_cpu_name()}, {usable_cpus()} usable, {threads} BLAS threads",
        *_gpu_lines(),
    ]


def _cpu_name() -> str:
    with suppress(OSError):
        if named := re.search(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text(errors="replace")):
            return named[1]
    return platform.processor() or platform.machine()


def _gpu_lines() -> Iterator[str]:
    index, count = 0, 1
    while index < count:
        try:
            backend = gpu_backend(index)
            count = backend.xp.cuda.runtime.getDeviceCount()
            with backend.activate():
                kernels = "fused kernels checked" if backend.kernels else "fused kernels not in use"
                factors = "cuSOLVER checked" if backend.linalg else "no cuSOLVER, so dense factors run on the host"
            yield f"{backend.name:<10} usable: {backend.describe()}, {kernels}, {factors}"
            yield f"{'':<10} {backend.speeds or 'its speeds could not be measured, so typical ones are assumed'}"
        except DeviceError as error:
            yield f"gpu        not usable: {error}"
        index += 1
    if cupy := sys.modules.get("cupy"):
        yield f"CuPy       {cupy.__version__}, with its kernel cache in {kernel_cache()}"


def _lasso_error(X: Any, y: np.ndarray, tau: float, result: Result) -> float:
    """The relative duality gap, from `x` and `dual` alone."""
    if result.dual is None:
        return np.inf
    X, x = X.astype(np.float64), result.x.astype(np.float64)
    theta = result.dual / max(1, np.abs(X.T @ result.dual).max() / tau)
    objective = ((y - X @ x) ** 2).sum() / 2 + tau * np.abs(x).sum()
    return float(1 - (theta @ y - theta @ theta / 2) / objective)


def _box_error(A: Any, b: np.ndarray, upper: float, result: Result) -> float:
    """The projected gradient, relative to b."""
    x, gradient = result.x, A @ result.x - b
    if x.min() < 0 or x.max() > upper:
        return np.inf
    return float(np.abs(np.maximum(gradient, 0) * (x > 0) + np.minimum(gradient, 0) * (x < upper)).max() / b.max())


def _problems() -> Iterator[tuple[str, Callable[..., Result], Callable[[Result], float], float]]:
    rng = np.random.default_rng(0)
    dense = rng.standard_normal((500, 4000))
    places = rng.integers(4000, size=200_000), rng.integers(20_000, size=200_000)
    sparse = scipy.sparse.csc_matrix((rng.standard_normal(200_000), places), shape=(4000, 20_000))
    for name, X, tol in (
        ("dense", dense, 1e-6),
        ("float32", dense.astype(np.float32), 1e-4),
        ("sparse", sparse, 1e-6),
    ):
        y = X[:, :30] @ rng.standard_normal(30) + 0.1 * rng.standard_normal(X.shape[0])
        tau = 0.03 * float(np.abs(X.T @ y).max())
        yield f"{name} lasso", partial(solve_lasso, X, y, tau), partial(_lasso_error, X, y, tau), tol
    A, b = membrane(60), np.ones(3600)
    yield "bounded QP", partial(solve_qp, A, b, lower=0, upper=150), partial(_box_error, A, b, 150), 1e-6


def check(arguments: Namespace, terminal: Terminal) -> int:
    device, failed = parse_device(arguments.device), False
    if device == "auto":  # a GPU if there is one, though these problems are small
        try:
            device = gpu_backend().name
        except DeviceError as reason:
            device = "cpu"
            terminal.note(f"checking the CPU only: {reason}")
    for name, solve, error_of, tol in _problems():
        results = []
        for where in dict.fromkeys([device, "cpu"]):
            solve(device=where)  # so that compiling is not timed
            results.append(solve(device=where))
        error = max(map(error_of, results))
        passed = all(result.converged for result in results) and error <= 1.01 * tol
        failed |= not passed
        times = "  ".join(f"{result.device} {1e3 * result.time:7.1f} ms" for result in results)
        terminal.say(f"{name:<14} {'ok' if passed else 'FAILED':<6} error {abs(error):.0e}  {times}")
    if device != "cpu" and not arguments.quick:
        terminal.say("", "```", *_machine(), "```", "")
        for line, passed in timed_rows(device):
            failed |= not passed
            terminal.say(line)
    return int(failed)
