"""Many small, nasty problems: how often each status comes, and whether any claim is false."""

import multiprocessing
import sys
import warnings
from argparse import Namespace
from collections import Counter
from typing import Any

from claims import Judge
from generated import EXTREME, KERNEL, KINDS, WELL, Case, draw
from timing import table

import gcg_gpu

_HANG_SECONDS = 20
_OTHER_METHODS = ["gcg1", "gcg2", "gcg2v", "gcg3", "gcg4", "fista", "iicg", "npg"]
_OTHERS = "the eight other methods, 2,000 iterations"
_COLUMNS = ["problems", "optimal", "unbounded", "stalled", "max_iter", "refused", "max_time", "false claim", "crash"]


def solve(case: Case, method: str = "auto", **keywords: Any) -> gcg_gpu.Result:
    function = gcg_gpu.solve_qp
    if not case.is_qp:
        function, keywords = (
            gcg_gpu.solve_lasso,
            {"sample_weight": case.weights, "fit_intercept": case.intercept, **keywords},
        )
    with warnings.catch_warnings(action="ignore", category=gcg_gpu.ConvergenceWarning):
        return function(
            case.form(case.M), case.v, case.tau, lower=case.lower, upper=case.upper, method=method, **keywords
        )


def outcomes(job: tuple[int, str]) -> tuple[str, list[str]]:
    """The problem's group, and its columns in the table. Anything alarming is also printed."""
    (seed, method), case, alarm = job, draw(job[0]), None
    try:
        result = solve(case, method, max_time=_HANG_SECONDS, max_iter=None if method == "auto" else 2000)
    except Exception as error:
        refused = case.kind in (EXTREME, KERNEL) and isinstance(error, ValueError) and "to square" in str(error)
        found, alarm = (["refused"], None) if refused else (["crash"], repr(error))
    else:
        alarm = Judge(case, result).false_claim()
        found = [str(result.status)] + ["false claim"] * bool(alarm)
    if alarm or found == ["max_time"] or (case.kind == WELL and method == "auto" and found != ["optimal"]):
        print(f"seed {seed}, {method}, {case.kind}: {found[0]}, {alarm}", file=sys.stderr, flush=True)
    return case.kind if method == "auto" else _OTHERS, ["problems", *found]


def statuses(arguments: Namespace) -> None:
    counts: dict[str, Counter[str]] = {group: Counter() for group in [*KINDS, _OTHERS]}
    jobs = [(seed, "auto") for seed in range(arguments.count)]
    jobs += [(seed, method) for method in _OTHER_METHODS for seed in range(arguments.count // 200)]
    with multiprocessing.get_context("fork").Pool() as pool:
        for group, found in pool.imap_unordered(outcomes, jobs, chunksize=20):
            counts[group].update(found)
    print(table(["kind", *_COLUMNS], [[group, *(found[name] for name in _COLUMNS)] for group, found in counts.items()]))
