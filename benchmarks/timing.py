"""The timing rule: equal arrays, threads and accuracy, each solver in a forked process that can be stopped.

Solvers mean different things by `tol`, so each runs down a ladder. Its time is the best of up to five
runs at the loosest rung whose objective, recomputed here, is within 1e-6 of the best known.
"""

import multiprocessing
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

LADDER = [10.0**-k for k in range(2, 15)]
ACCURACY = 1e-6
PEER_LIMIT = 10.0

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
    while (tol := pipe.recv()) is not None:
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
        before, started = memory_mib("VmRSS"), perf_counter()
        try:
            answer, products = solver(tol)
            pipe.send(perf_counter() - started)
            pipe.send((memory_mib("VmHWM") - before, objective(answer), products))
        except (ValueError, RuntimeError, ArithmeticError):  # this rung failed; a tighter one may not
            pipe.send(0.0)
            pipe.send((0.0, np.inf, None))


def measure(
    solver: Solver, objective: Callable[[Any], Any], best: Any, limit: float, grace: float = 0.3
) -> Timing | None:
    """None if no rung is accurate within `limit` seconds. `grace` lets a first run warm its caches."""
    context = multiprocessing.get_context("fork")
    here, there = context.Pipe()
    child = context.Process(target=_serve, args=(solver, objective, there))
    child.start()
    there.close()

    def run(tol: float) -> tuple[float, float, Any, int | None] | None:
        here.send(tol)
        return (here.recv(), *here.recv()) if here.poll(limit + grace) else None

    try:
        peak = 0.0
        for tol in LADDER:
            if (outcome := run(tol)) is None:
                return None
            seconds, memory, value, products = outcome
            peak = max(peak, memory)
            if np.all(value - best <= ACCURACY * np.abs(best)):
                for _ in range(4 if seconds < 1 else 2 if seconds < 4 else 0):
                    if (again := run(tol)) is None:
                        break
                    seconds = min(seconds, again[0])
                return Timing(seconds, tol, float(np.ravel(value)[-1]), products, peak)
        return None
    except EOFError:  # the solver crashed
        return None
    finally:
        child.kill()
        child.join()


def race(
    peers: dict[str, Solver], objective: Callable[[Any], Any], best: Any, limit: float
) -> dict[str, Timing | None]:
    """A peer is stopped at `limit`, or once twice as slow as another. A short heat first finds a fast one."""
    timings: dict[str, Timing | None] = {}
    for cap in (limit / 50, limit / 7, limit):
        for name, solver in peers.items():
            timings[name] = found = measure(solver, objective, best, cap)
            if found:
                cap = min(cap, 2 * found.seconds)
        if any(timings.values()):
            break
    return timings


def geometric_mean(values: list[float]) -> float:
    return float(np.exp(np.mean(np.log(values))))


def table(header: list[str], rows: list[list[Any]]) -> str:
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows])
