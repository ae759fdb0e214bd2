"""Tables 1 and 2 of Lu and Chen (2016), beside the printed figures. Runs stop at a gap of δ = 1e-2."""

import warnings
from argparse import Namespace

import numpy as np
import problems
from timing import table

from gcg_gpu import methods, solve_lasso

_NAMES = ["GCG2v", "GCG3", "GCG4", "FISTA", "iiCG", "NPG"]
#: For m = 120, 240, ...: the cardinality, then seconds in MATLAB for each of the methods above.
_PRINTED_1 = [
    (24, 0.01, 0.01, 0.01, 0.00, 0.01, 0.01), (56, 0.06, 0.05, 0.03, 0.00, 0.03, 0.02),
    (77, 0.13, 0.18, 0.07, 0.01, 0.07, 0.07), (113, 0.28, 0.50, 0.17, 0.02, 0.14, 0.14),
    (137, 0.52, 1.23, 0.26, 0.05, 0.26, 0.24), (155, 0.82, 2.41, 0.46, 0.08, 0.42, 0.34),
    (188, 1.58, 3.47, 0.57, 0.14, 0.54, 0.47), (212, 1.67, 5.19, 0.73, 0.18, 0.79, 0.65),
    (247, 2.93, 7.17, 1.10, 0.25, 1.03, 0.88), (269, 3.10, 9.90, 1.34, 0.32, 1.34, 1.19),
]  # fmt: skip
_PRINTED_2 = [
    (36, 0.17, 0.39, 0.23, 0.36, 0.60, 6.23), (57, 0.85, 2.02, 1.22, 1.06, 2.94, 16.88),
    (77, 2.48, 6.81, 3.35, 2.72, 3.37, 7.02), (114, 6.19, 22.27, 9.66, 8.26, 11.40, 50.74),
    (140, 16.72, 45.82, 20.63, 29.17, 32.00, 251.68), (154, 27.67, 89.63, 39.82, 55.43, 86.16, 171.91),
    (186, 49.55, 148.23, 67.83, 98.76, 201.14, 84.37), (212, 96.08, 233.86, 110.54, 153.72, 298.99, 635.62),
    (261, 159.04, 351.05, 174.62, 230.58, 406.29, 463.51), (285, 227.87, 468.09, 272.06, 320.31, 720.73, 6198.07),
]  # fmt: skip


def _run(printed: list[tuple], limit: float, device: str, cap: float | None = None, power: int = 2) -> None:
    """A method that runs out of time at one size is not tried at the larger ones."""
    memory, rows, out = 5 if cap is None else 15, [], set()
    columns = ["gcg2v", "gcg3", "gcg4", "fista", methods.IICG(memory), methods.NPG(memory)]
    settings = {"tol": 0, "atol": 1e-2, "max_iter": 10**9, "device": device}
    for size, (cardinality, *times) in enumerate(printed, 1):
        problem = problems.paper(120 * size, cap, power)
        default, cells = solve_lasso(*problem, **settings), []
        for name, method, seconds in zip(_NAMES, columns, times, strict=True):
            cell = "–"
            if name not in out:
                with warnings.catch_warnings(action="ignore"):
                    result = solve_lasso(*problem, method=method, max_time=limit, **settings)
                cell = f"{result.time:.2f}" if result.converged else str(result.status)
                if result.status == "max_time":
                    out.add(name)
            cells.append(f"{cell} ({seconds:.2f})")
        nonzeros = f"{np.count_nonzero(default.x)} ({cardinality})"
        rows.append(["{} × {}".format(*problem.X.shape), nonzeros, *cells, f"{default.time:.3f}"])
    print(table(["m × n", "nonzeros", *_NAMES, "auto"], rows), flush=True)


def table1(arguments: Namespace) -> None:
    _run(_PRINTED_1, 120.0, arguments.device)


def table2(arguments: Namespace) -> None:
    for cap, power in ((1e6, 2), (1e3, 2), (1e3, 1)):
        print(f"\nD = min(i^{power}, {cap:.0e}), at most {arguments.time_limit:g} s a solve\n")
        _run(_PRINTED_2, arguments.time_limit, arguments.device, cap, power)
