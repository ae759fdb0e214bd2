"""Our default method on jobs from many fields, beside the tools that their users have."""

import sys
import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from field_jobs import peers as solvers
from field_jobs.forms import Job, in_precision, objective
from field_jobs.suites import MORE, REFERENCES, SUITE
from timing import ACCURACY, LADDER, Solver, measure, milliseconds, race, side_by_side, summary, table

from gcg_gpu._backend import to_host

_LIMIT, _FLOAT32_ACCURACY = 15.0, 1e-4


def _peer(solver: Callable[..., Any], job: Job, target: float) -> Solver:
    def run(tol: float) -> tuple[Any, None]:
        if solver in solvers.ONE_RUN and tol < LADDER[0]:
            raise RuntimeError("it has no tolerance: its one answer has been tried")
        return solver(job, tol, target), None

    return run


def _ours(job: Job, device: str) -> Solver:
    def run(tol: float) -> tuple[np.ndarray, int]:
        result = solvers.solve(job, tol, device)
        return to_host(result.x), result.n_matvec

    return run


def _best_known(name: str, exact: Job) -> float:
    with warnings.catch_warnings(action="ignore"):
        answers = [solvers.solve(exact, 1e-9).x, *([REFERENCES[name](exact, target=0)] if name in REFERENCES else [])]
    return min(objective(exact, answer) for answer in answers)


def _compare(suite: dict[str, Any], arguments: Namespace) -> dict[str, float]:
    for module in ("sklearn.linear_model", "sklearn.svm", "celer", "piqp", "daqp"):
        __import__(module)  # before any fork, so that no timed run pays for it
    rows, ratios = [], {}
    for name in (name for name in suite if name in (arguments.only or suite)):
        generator, tools = suite[name]
        job = generator()
        exact, accuracy = in_precision(job, np.float64), _FLOAT32_ACCURACY if job[0].dtype == np.float32 else ACCURACY
        best, value, ours = _best_known(name, exact), partial(objective, exact), _ours(job, arguments.device)
        peers = {tool.__name__: _peer(tool, job, best + accuracy * abs(best)) for tool in tools}
        found = race(peers, value, best, _LIMIT, accuracy) | {"ours": measure(ours, value, best, _LIMIT, accuracy)}
        timings = side_by_side(peers | {"ours": ours}, {key: timing for key, timing in found.items() if timing})
        mine, ranked = timings.pop("ours", None), sorted(timings, key=timings.__getitem__)
        ratios[name] = (timings[ranked[0]].seconds if ranked else _LIMIT) / (mine.seconds if mine else _LIMIT)
        rivals = ", ".join(f"{peer} {milliseconds(timings[peer])}" for peer in ranked) or "none finished"
        rows.append([name, "{} × {}".format(*job[0].shape), milliseconds(mine), rivals, f"{ratios[name]:.2f}"])
        print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
    rows.append(["**geometric mean; median**", "", "", "", summary(list(ratios.values()))])
    print(table(["job", "shape", "ours, ms", "peers that finished, ms", "ratio"], rows))
    return ratios


def fields(arguments: Namespace) -> dict[str, float]:
    return _compare(SUITE, arguments)


def more_fields(arguments: Namespace) -> dict[str, float]:
    return _compare(MORE, arguments)
