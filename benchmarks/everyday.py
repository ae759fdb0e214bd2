"""Calls at their default settings: cross-validation beside scikit-learn's, and float32 beside float64."""

import sys
import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
import problems
from field_jobs import generators
from field_jobs.forms import LS, in_precision
from field_jobs.peers import solve
from timing import table

#: The calls of one row get turns for about this many seconds, and within these counts.
_SECONDS, _MIN_TURNS, _MAX_TURNS = 2.0, 2, 30


def in_turns(*calls: Callable[[], Any]) -> list[float]:
    """The least time of each."""
    turns: list[list[float]] = []
    while len(turns) < _MIN_TURNS or (len(turns) < _MAX_TURNS and np.sum(turns) < _SECONDS):
        turns.append([])
        for call in calls:
            started = perf_counter()
            call()
            turns[-1].append(perf_counter() - started)
    return list(np.min(turns, axis=0))


def _row(name: str, ours: float, other: float, *notes: str) -> list[str]:
    row = [name, f"{1e3 * ours:.1f}", f"{1e3 * other:.1f}", f"{other / ours:.2f}", *notes]
    print(*row, sep=" | ", file=sys.stderr, flush=True)
    return row


def _table(m: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    """In C order, as a user's table is."""
    X, y, _ = problems.correlated(m, n, 0.5, 1.0, support=20)
    return np.ascontiguousarray(X), y


def cv(arguments: Namespace) -> None:
    from sklearn import linear_model
    from sklearn.datasets import load_diabetes

    from gcg_gpu import estimators

    data = {
        "diabetes": partial(load_diabetes, return_X_y=True),
        **{f"{m} × {n}": partial(_table, m, n) for m, n in ((1000, 100), (100, 500), (20_000, 300))},
        "sparse text, 600 × 30000": lambda: problems.text(600, 30_000, 1.0)[:2],
    }
    rows = []
    for label in (label for label in data if label.split()[0] in (arguments.only or label.split())):
        X, y = data[label]()
        for name in ("LassoCV", "ElasticNetCV"):
            ours, theirs = getattr(estimators, name)(device=arguments.device), getattr(linear_model, name)()
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", module="sklearn")
                times = in_turns(partial(ours.fit, X, y), partial(theirs.fit, X, y))
            rows.append(_row(f"{name}, {label}", *times, f"{ours.alpha_ / theirs.alpha_:.2f}"))
    print(table(["fit", "ours, ms", "scikit-learn, ms", "ratio", "our alpha / theirs"], rows))


def float32(arguments: Namespace) -> None:
    names = "nnls_tall nnls_relaxometry nnls_sparse bounded_ls svm_kernel portfolio obstacle_3d elastic_net text"
    jobs = {name: getattr(generators, name) for name in names.split()}
    for name in ("table1", "table2", "wide", "tall"):
        jobs[name] = lambda name=name: LS(*problems.LASSO_SUITE[name][1](None))
    rows = []
    for name in (name for name in jobs if name in (arguments.only or jobs)):
        job = jobs[name]()
        calls = [partial(solve, in_precision(job, dtype), None, arguments.device) for dtype in (np.float32, np.float64)]
        with warnings.catch_warnings(action="ignore"):
            rows.append(_row(name, *in_turns(*calls), calls[0]().status))
    print(table(["job", "float32, ms", "float64, ms", "ratio", "float32's status"], rows))
