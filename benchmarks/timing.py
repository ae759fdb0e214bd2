"""The timing rule: equal arrays, threads and accuracy, each solver in a forked process that can be stopped.

Solvers mean different things by `tol`, so each runs down a ladder. Its time is the best of up to five
runs at the loosest rung whose objective, recomputed here, is within 1e-6 of the best known.
"""

import ctypes
import multiprocessing
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

LADDER = [10.0**-k for k in range(2, 15)]
ACCURACY = 1e-6
PEER_LIMIT = 10.0
_GRACE = 0.3  # lets a first run warm its caches

#: tol -> (the answer, full products or None)
Solver = Callable[[float], tuple[Any, int | None]]


class Timing(NamedTuple):
    seconds: float
    tol: float
    objective: float  # of a path: the last
    products: int | None
    peak_mib: float


def memory_mib(field: str) -> float:
    return int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def _serve(solver: Solver, objective: Callable[[Any], Any], pipe: Any) -> None:
    warnings.simplefilter("ignore")
    ctypes.CDLL(None).malloc_trim(0)  # or memory that the parent freed would be used without showing
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = memory_mib("VmRSS")
    while True:
        tol, judged = pipe.recv()
        started = perf_counter()
        try:
            answer, products = solver(tol)
            pipe.send(perf_counter() - started)
            pipe.send((memory_mib("VmHWM") - before, objective(answer), products) if judged else ())
        except (ValueError, RuntimeError, ArithmeticError):  # this rung failed; a tighter one may not
            pipe.send(np.inf)
            pipe.send((0.0, np.inf, None))


@contextmanager
def _forked(solver: Solver, objective: Callable[[Any], Any], limit: float) -> Iterator[Callable[..., tuple]]:
    """Yields run(tol, judged), which gives the seconds and, if judged, the peak, objective and products."""
    context = multiprocessing.get_context("fork")
    here, there = context.Pipe()
    child = context.Process(target=_serve, args=(solver, objective, there))
    child.start()
    there.close()

    def run(tol: float, judged: bool = False) -> tuple:
        here.send((tol, judged))
        if not here.poll(limit + _GRACE):
            raise TimeoutError
        return here.recv(), *here.recv()

    try:
        yield run
    finally:
        child.kill()
        child.join()


def measure(
    solver: Solver, objective: Callable[[Any], Any], best: Any, limit: float, accuracy: float = ACCURACY
) -> Timing | None:
    """None if no rung is accurate within `limit` seconds."""
    with _forked(solver, objective, limit) as run, suppress(TimeoutError, EOFError):  # too slow, or it crashed
        for tol in LADDER:
            seconds, peak, value, products = run(tol, True)
            if np.all(value - best <= accuracy * np.abs(best)):
                with suppress(TimeoutError):
                    for _ in range(_runs(seconds) // 2):
                        seconds = min(seconds, run(tol)[0])
                return Timing(seconds, tol, float(np.ravel(value)[-1]), products, peak)
    return None


def _runs(seconds: float) -> int:
    return 5 if seconds < 1 else 3 if seconds < 4 else 1


def side_by_side(solvers: dict[str, Solver], timings: dict[str, Timing]) -> dict[str, Timing]:
    """Time each anew at its rung, in turns, since a machine's speed drifts. Short ones are first run to warm up."""
    times: dict[str, list[float]] = {name: [] for name in timings}
    with ExitStack() as stack:
        runners = {name: stack.enter_context(_forked(solvers[name], float, 600)) for name in timings}
        for turn in range(5):
            for name, (seconds, tol, *_) in timings.items():
                if turn < _runs(seconds):
                    times[name].append([runners[name](tol)[0] for _ in range(1 + (seconds < 0.1))][-1])
    return {name: timing._replace(seconds=min(times[name])) for name, timing in timings.items()}


def race(
    peers: dict[str, Solver], objective: Callable[[Any], Any], best: Any, limit: float, accuracy: float = ACCURACY
) -> dict[str, Timing | None]:
    """A peer is stopped at `limit`, or once twice as slow as another. A short heat first finds a fast one."""
    timings: dict[str, Timing | None] = {}
    for cap in (limit / 50, limit / 7, limit):
        for name, solver in peers.items():
            timings[name] = found = measure(solver, objective, best, cap, accuracy)
            if found:
                cap = min(cap, 2 * found.seconds)
        if any(timings.values()):
            break
    return timings


def geometric_mean(values: list[float]) -> float:
    return float(np.exp(np.mean(np.log(values))))


def summary(ratios: list[float]) -> str:
    """The geometric mean and the median."""
    return f"**{geometric_mean(ratios):.2f}; {np.median(ratios):.2f}**"


def milliseconds(timing: Timing | None) -> str:
    return "–" if timing is None else f"{timing.seconds * 1e3:.{int(timing.seconds < 0.1)}f}"


def table(header: list[str], rows: list[list[Any]]) -> str:
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows])
