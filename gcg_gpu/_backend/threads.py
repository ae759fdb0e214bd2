"""BLAS threads, and our own.

NumPy's and SciPy's wheels each carry an OpenBLAS, and two pools that spin in turn slow each other
several times over. Large products use NumPy's and small blocks use SciPy's, so SciPy's is held to one
thread while any solve runs. Where the two share one library, nothing is changed.
"""

import math
import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller sees it)
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
U = TypeVar("U")

#: Fewer take about as long as to start a thread.
_ENTRIES_A_THREAD = 1 << 20


@cache
def _scipy_pools() -> list[Any]:
    pools = ThreadpoolController().select(user_api="blas").lib_controllers
    return [pool for pool in pools if {"scipy.libs", "scipy"} & set(Path(pool.filepath).parts[-3:-1])]


@cache
def _numpy_pools() -> list[Any]:
    pools = ThreadpoolController().select(user_api="blas").lib_controllers
    return [pool for pool in pools if pool.filepath not in {other.filepath for other in _scipy_pools()}]


class _Serial:
    """Holds some pools to one thread. The first in sets the limit and the last out lifts it, in whatever threads."""

    def __init__(self, pools: Callable[[], list[Any]]) -> None:
        self._pools, self._lock = pools, threading.Lock()
        self._users = 0
        self._saved: list[tuple[Any, int]] = []

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                # In a forked process, setting even the same count starts a pool, which then spins beside the solve.
                self._saved = [(pool, count) for pool in self._pools() if (count := pool.num_threads) > 1]
                for pool, _ in self._saved:
                    pool.set_num_threads(1)
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                for pool, count in self._saved:
                    pool.set_num_threads(count)


serial_small_blocks, serial_products = _Serial(_scipy_pools), _Serial(_numpy_pools)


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


def in_threads(work: Callable[[T], U], items: Iterable[T], threads: int) -> Generator[U, None, None]:
    """`map`, a little ahead of its reader. Closing it waits only for the calls that have begun."""
    if threads <= 1:
        yield from map(work, items)
        return
    pool, ahead = ThreadPoolExecutor(threads), deque[Future[U]]()
    try:
        for item in items:
            ahead.append(pool.submit(work, item))
            if len(ahead) > 2 * threads:
                yield ahead.popleft().result()
        while ahead:
            yield ahead.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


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
