"""A model of a GPU's speed, not a measurement: an earlier commit's CPU time over this tree's modelled time.

    PYTHONPATH=tests/emulator OMP_NUM_THREADS=1 python benchmarks/gpu_model.py

The solve runs on the emulator, whose meter turns its launches, waits, bytes and arithmetic into seconds, and adds the
host's own work as measured. X is on the device already, and small solves go first so that no first use is counted.
"""

import argparse
import sys
from collections.abc import Callable
from functools import lru_cache
from importlib import import_module
from time import process_time
from typing import Any

import numpy as np
import problems
import scipy.sparse as sp
from earlier import version
from problems import Box, ElasticNet, Lasso
from timing import geometric_mean, table

_Problem = Lasso | ElasticNet | Box

SEVEN: dict[str, Callable[[], _Problem]] = {
    "wide": lambda: problems.correlated(2000, 20_000, 0.9, 1e-2),
    "tall": lambda: problems.correlated(50_000, 1000, 0.95, 1e-3),
    "table2": lambda: problems.paper(1200, 1e6),
    "elastic_net": lambda: problems.elastic_net(1000, 10_000, 0.02, 0.05),
    "svm_kernel": lambda: problems.kernel_svm(5000, 10, 10.0),
    "text": lambda: problems.text(50_000, 200_000, 0.005),
    "obstacle": lambda: problems.cube(64),
}
#: Of the same kinds, in other shapes.
OTHERS: dict[str, Callable[[], _Problem]] = {
    "wide, 2500 x 16000": lambda: problems.correlated(2500, 16_000, 0.8, 1e-2, 300),
    "tall, 30000 x 2000": lambda: problems.correlated(30_000, 2000, 0.8, 2e-3),
    "table2, 1080 x 4608": lambda: problems.paper(1080, 1e6, seed=3),
    "elastic_net, 2000 x 12000": lambda: problems.elastic_net(2000, 12_000, 0.05, 0.03),
    "svm_kernel, 7000": lambda: problems.kernel_svm(7000, 12, 5.0),
    "text, 100000 x 300000": lambda: problems.text(100_000, 300_000, 0.004),
    "obstacle, 400 x 400": lambda: problems.grid(400),
}
_PARTS = ["host", "latency", "device", "link"]
_CPU_RUNS, _AGREEMENT = 2, 2e-6


@lru_cache(maxsize=1)
def _problem(name: str) -> _Problem:
    return (SEVEN | OTHERS)[name]()


def _solver(problem: _Problem, device: str, send: Callable[[Any], Any]) -> Callable[[], float]:
    """It returns the objective."""
    import gcg_gpu

    matrix, vector = send(problem[0]), send(problem[1])
    if isinstance(problem, Box):
        function, keywords = gcg_gpu.solve_qp, {"lower": send(problem.lower), "upper": send(problem.upper)}
    else:
        function, keywords = gcg_gpu.solve_lasso, {"tau": problem.tau, "ridge": getattr(problem, "ridge", 0.0)}

    def solve() -> float:
        result = function(matrix, vector, device=device, **keywords)
        assert result.status == "optimal", result
        return result.objective

    return solve


def _on_cpu(name: str) -> tuple[float, float]:
    solve, started = _solver(_problem(name), "cpu", lambda array: array), process_time()
    objective = solve()
    return process_time() - started, objective


def _upload(array: Any) -> Any:
    if sp.issparse(array):
        return getattr(import_module("cupyx.scipy.sparse"), f"{array.format}_matrix")(array)
    return import_module("cupy").asarray(array)


def _row(name: str, cpu: float, expected: float, meter: Any) -> tuple[float, list[Any]]:
    solve = _solver(_problem(name), "cuda", _upload)
    meter.reset()
    objective, parts = solve(), meter.model()
    assert np.isclose(objective, expected, rtol=_AGREEMENT, atol=0)
    gain, times = cpu / sum(parts.values()), (f"{1e3 * parts[part]:.0f}" for part in _PARTS)
    return gain, [name, f"{1e3 * cpu:.0f}", *times, meter.launches + meter.library_calls, meter.waits, f"{gain:.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--beside", default="02ea16d", metavar="COMMIT", help="whose CPU time is the measure")
    parser.add_argument("--only", nargs="+", metavar="PROBLEM", choices=list(SEVEN | OTHERS))
    arguments, rows = parser.parse_args(), []
    if "cupy_emulator" not in sys.modules:
        parser.error("this needs the emulator: run tests/emulator/run once, and set PYTHONPATH=tests/emulator")
    meter = sys.modules["cupy_emulator"].meter
    for small in (problems.correlated(600, 3000, 0.5, 5e-3), problems.text(500, 40_000, 0.005), problems.cube(12)):
        _solver(small, "cuda", _upload)()
    with version(arguments.beside) as earlier:
        for suite in (SEVEN, OTHERS):
            gains = []
            for name in (name for name in suite if name in (arguments.only or suite)):
                gain, row = _row(name, *min(earlier(_on_cpu, name) for _ in range(_CPU_RUNS)), meter)
                print(*row, sep=" | ", file=sys.stderr, flush=True)
                gains.append(gain)
                rows.append(row)
            if gains:
                rows.append(["**geometric mean**", *[""] * (3 + len(_PARTS)), f"**{geometric_mean(gains):.1f}**"])
    print(table(["problem", "CPU, ms", *_PARTS, "launches", "waits", "gain"], rows))


if __name__ == "__main__":
    main()
