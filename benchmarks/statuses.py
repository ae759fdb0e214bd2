"""Many small, nasty problems: how often each status comes, and whether any claim is false."""

import multiprocessing
import sys
import warnings
from argparse import Namespace
from collections import Counter
from types import SimpleNamespace
from typing import Any

import numpy as np
from claims import Judge
from generated import EXTREME, KERNEL, KINDS, WELL, Case, draw
from timing import table

import gcg_gpu

_HANG_SECONDS = 20
_OTHER_METHODS = ["gcg1", "gcg2", "gcg2v", "gcg3", "gcg4", "fista", "iicg", "npg"]
_OTHERS = "the eight other methods, 2,000 iterations"
_PREPARED = _IN_SEQUENCE, _IN_A_BATCH = "all kinds, third in a sequence", "all kinds, last in a batch"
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


def solve_prepared(case: Case, way: str, **keywords: Any) -> Any:
    """After two other right-hand sides: one unlike its own, and one near it."""
    rng, keywords = np.random.default_rng(0), {"lower": case.lower, "upper": case.upper, **keywords}
    others = [rng.permutation(case.v), case.v * rng.uniform(0.9, 1.1, len(case.v)).astype(case.v.dtype)]
    if case.is_qp:
        solver = gcg_gpu.prepare_qp(case.form(case.M), case.tau, **keywords)
    else:
        keywords |= {"sample_weight": case.weights, "fit_intercept": case.intercept}
        solver = gcg_gpu.prepare_lasso(case.form(case.M), case.tau, **keywords)
    with warnings.catch_warnings(action="ignore", category=gcg_gpu.ConvergenceWarning):
        if way == _IN_SEQUENCE:
            for v in others:
                solver.solve(v)
            return solver.solve(case.v)
        batch = solver.solve_many(np.column_stack([others[0], *others, case.v]))
    gap = batch.gaps[-1] if np.isfinite(batch.gaps[-1]) else None
    x = batch.coefs[-1]
    x = rounded if ((rounded := x.astype(case.M.dtype)) == x).all() else x  # another column may have needed float64
    return SimpleNamespace(x=x, status=batch.statuses[-1], gap=gap, dual=None, ray=None)


def outcomes(job: tuple[int, str]) -> tuple[str, list[str]]:
    """The problem's group, and its columns in the table. Anything alarming is also printed."""
    (seed, method), case, alarm = job, draw(job[0]), None
    try:
        if method in _PREPARED:
            result = solve_prepared(case, method, max_time=_HANG_SECONDS)
        else:
            result = solve(case, method, max_time=_HANG_SECONDS, max_iter=None if method == "auto" else 2000)
    except Exception as error:
        refused = case.kind in (EXTREME, KERNEL) and isinstance(error, ValueError) and "to square" in str(error)
        found, alarm = (["refused"], None) if refused else (["crash"], repr(error))
    else:
        alarm = Judge(case, result).false_claim()
        found = [str(result.status)] + ["false claim"] * bool(alarm)
    if alarm or found == ["max_time"] or (case.kind == WELL and method not in _OTHER_METHODS and found != ["optimal"]):
        print(f"seed {seed}, {method}, {case.kind}: {found[0]}, {alarm}", file=sys.stderr, flush=True)
    return case.kind if method == "auto" else method if method in _PREPARED else _OTHERS, ["problems", *found]


def statuses(arguments: Namespace) -> None:
    counts: dict[str, Counter[str]] = {group: Counter() for group in [*KINDS, *_PREPARED, _OTHERS]}
    jobs = [(seed, "auto") for seed in range(arguments.count)]
    jobs += [(seed, way) for way in _PREPARED for seed in range(arguments.count // 5)]
    jobs += [(seed, method) for method in _OTHER_METHODS for seed in range(arguments.count // 200)]
    with multiprocessing.get_context("fork").Pool() as pool:
        for group, found in pool.imap_unordered(outcomes, jobs, chunksize=20):
            counts[group].update(found)
    print(table(["kind", *_COLUMNS], [[group, *(found[name] for name in _COLUMNS)] for group, found in counts.items()]))
