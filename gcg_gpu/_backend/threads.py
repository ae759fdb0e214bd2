"""BLAS threads, and our own.

NumPy's and SciPy's wheels each carry an OpenBLAS, and two pools that spin in turn slow each other
several times over. Large products use NumPy's and small blocks use SciPy's, so SciPy's is held to one
thread while any solve runs. Where the two share one library, nothing is changed.
"""

import math
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller sees it)
from threadpoolctl import ThreadpoolController

#: Fewer take about as long as to start a thread.
_ENTRIES_A_THREAD = 1 << 20

_lock = threading.Lock()
_solves = 0
_saved: list[tuple[Any, int]] = []


@cache
def _scipy_pools() -> list[Any]:
    pools = ThreadpoolController().select(user_api="blas").lib_controllers
    return [pool for pool in pools if {"scipy.libs", "scipy"} & set(Path(pool.filepath).parts[-3:-1])]


@contextmanager
def serial_small_blocks() -> Iterator[None]:
    """The first solve in sets the limit and the last one out restores it, whatever threads they run in."""
    global _solves, _saved
    with _lock:
        if _solves == 0:
            # In a forked process, setting even the same count starts a pool, which then spins beside the solve.
            _saved = [(pool, count) for pool in _scipy_pools() if (count := pool.num_threads) > 1]
            for pool, _ in _saved:
                pool.set_num_threads(1)
        _solves += 1
    try:
        yield
    finally:
        with _lock:
            _solves -= 1
            if _solves == 0:
                for pool, count in _saved:
                    pool.set_num_threads(count)


@cache
def _numpy_pools() -> list[Any]:
    pools = ThreadpoolController().select(user_api="blas").lib_controllers
    return [pool for pool in pools if pool.filepath not in {other.filepath for other in _scipy_pools()}]


def blas_threads() -> int:
    """NumPy's, now. Our own kernels take as many, so that one setting limits both."""
    return max((pool.num_threads for pool in _numpy_pools()), default=1)


def in_shares(work: Callable[[slice], Any], count: int, entries: float) -> None:
    """Call `work` on slices of range(count), in as many threads as so many entries of a matrix pay for."""
    threads = min(blas_threads(), int(entries // _ENTRIES_A_THREAD), count) if entries >= 2 * _ENTRIES_A_THREAD else 1
    if threads <= 1:
        work(slice(None))
        return
    first, *others = (slice(count * k // threads, count * (k + 1) // threads) for k in range(threads))
    with ThreadPoolExecutor(len(others)) as pool:  # a pool that was kept would not survive a fork
        done = pool.map(work, others)
        work(first)
        list(done)


def usable_cpus(cgroup: Path = Path("/sys/fs/cgroup")) -> int:
    """The CPUs that this process may use: its affinity, cut to a container's quota (cgroup v2 or v1)."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for names in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        try:
            quota, period = map(int, " ".join((cgroup / name).read_text() for name in names).split())
        except (OSError, ValueError):  # no such file, or "max"
            continue
        if quota > 0:
            count = min(count, max(1, math.floor(quota / period)))
    return count


@contextmanager
def within_cpu_quota() -> Iterator[None]:
    """OpenBLAS sizes its pool by the host's cores, and is throttled hard under a smaller quota."""
    blas = ThreadpoolController().select(user_api="blas")
    with blas.limit(limits=min([usable_cpus(), *(pool.num_threads for pool in blas.lib_controllers)])):
        yield
