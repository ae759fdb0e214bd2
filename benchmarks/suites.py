"""Our default method beside its peers, on the lasso suite, the box suite, other problems, and paths."""

import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from timeit import repeat
from typing import Any

import numpy as np
import problems
import solvers
from problems import Box, Lasso
from timing import PEER_LIMIT, measure, milliseconds, race, side_by_side, summary, table

_OUR_LIMIT = 120.0
_PATH_LIMIT = 20.0


def chosen(suite: dict[str, Any], arguments: Namespace) -> Iterator[tuple[str, Lasso | Box]]:
    for name, (needs_data, make) in suite.items():
        if arguments.only and name not in arguments.only:
            continue
        if needs_data and arguments.data is None:
            print(f"{name} needs --data DIR, and is left out", file=sys.stderr)
            continue
        yield name, make(arguments.data)


def _compare(suite: dict[str, Any], arguments: Namespace, paths: bool = False) -> dict[str, float]:
    rows, ratios, twin_ratios = [], {}, []
    for name, problem in chosen(suite, arguments):
        taus, objective, limit = None, problem.objective, PEER_LIMIT
        if paths:
            taus, limit = problem.tau_max * np.geomspace(1, 0.01, 100), _PATH_LIMIT

            def objective(coefs, problem=problem, taus=taus):
                residuals = problem.y[:, None] - problem.X @ coefs.T
                return (residuals**2).sum(axis=0) / 2 + taus * np.abs(coefs).sum(axis=1)

            peers = solvers.path_peers(problem, taus, arguments.threads)
        elif isinstance(problem, Lasso):
            peers = solvers.lasso_peers(problem, arguments.threads)
        else:
            peers = solvers.box_peers(problem)
        solvers.ours(problem, "cpu", taus)(1e-6)  # warnings are errors here, so this must end `optimal`
        with warnings.catch_warnings(action="ignore"):
            best = objective(solvers.ours(problem, "cpu", taus)(1e-10)[0])
        timings = race(peers, objective, best, limit)
        finished = {peer: timing for peer, timing in timings.items() if timing}
        if not paths:
            best = min([best, *(timing.objective for timing in finished.values())])
        own = {key: solvers.ours(problem, arguments.device, taus, key == "ours") for key in ("ours", "twin")}
        timings = {key: found for key, solver in own.items() if (found := measure(solver, objective, best, _OUR_LIMIT))}
        least = min((timing.seconds for timing in finished.values()), default=0)
        timings |= {peer: timing for peer, timing in finished.items() if timing.seconds <= 2 * least}
        finished |= side_by_side(own | peers, timings)
        ours, twin = finished.pop("ours", None), finished.pop("twin", None)
        fastest = min(finished, key=lambda peer: finished[peer].seconds, default=None)
        to_beat = finished[fastest].seconds if fastest else limit
        ratios[name] = to_beat / (ours.seconds if ours else _OUR_LIMIT)
        twin_ratios.append(to_beat / (twin.seconds if twin else _OUR_LIMIT))
        floor = "–"
        if ours and not paths and isinstance(problem[0], np.ndarray):
            floor = f"{ours.seconds / min(repeat(lambda p=problem: p.X.T @ p.y, number=1, repeat=5)):.0f}"
        rows.append(
            [
                name,
                "{} × {}".format(*problem[0].shape),
                milliseconds(ours),
                ", ".join(f"{peer} {milliseconds(finished[peer])}" for peer in sorted(finished, key=finished.get))
                or "none finished",
                f"{ratios[name]:.2f}",
                f"{twin_ratios[-1]:.2f}",
                ours and f"{ours.objective:.7g}",
                ours and ours.products,
                floor,
                f"{ours.peak_mib if ours else np.nan:.0f} / "
                + (f"{finished[fastest].peak_mib:.0f}" if fastest else "–"),
            ]
        )
        print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
    if rows:
        means = (summary(values) for values in (list(ratios.values()), twin_ratios))
        rows.append(["**geometric mean; median**", "", "", "", *means, "", "", "", ""])
    header = [
        "problem",
        "shape",
        "ours, ms",
        "peers that finished, ms",
        "ratio",
        "ratio, NumPy loop",
        "objective",
    ]
    print(table([*header, "full products", "time / one pass", "peak MiB, ours / peer"], rows))
    return ratios


def lasso(arguments: Namespace) -> dict[str, float]:
    return _compare(problems.LASSO_SUITE, arguments)


def box(arguments: Namespace) -> dict[str, float]:
    return _compare(problems.BOX_SUITE, arguments)


def others(arguments: Namespace) -> dict[str, float]:
    return _compare(problems.OTHER_SUITE, arguments)


def path(arguments: Namespace) -> dict[str, float]:
    return _compare(problems.LASSO_SUITE, arguments, paths=True)
