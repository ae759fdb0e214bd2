"""Time this tree beside an earlier commit, in turns, on the lasso, box and other suites and on paths."""

import argparse
import sys
from functools import lru_cache
from pathlib import Path
from time import perf_counter

import problems
from earlier import version
from timing import geometric_mean, table

_USUAL = problems.LASSO_SUITE | problems.BOX_SUITE | problems.OTHER_SUITE
#: The last is run only when it is named.
_SUITE = _USUAL | {"grid1000": (False, lambda data: problems.grid(1000))}
#: Each problem gets turns for about this many seconds, and within these counts.
_SECONDS, _MIN_TURNS, _MAX_TURNS = 2.0, 3, 40
#: No further turn is started after this many seconds.
_LONGEST = 60.0


@lru_cache(maxsize=1)
def _problem(name: str, data: Path | None) -> problems.Lasso | problems.Box:
    return _SUITE[name][1](data)


def _seconds(name: str, data: Path | None, as_path: bool) -> float:
    import gcg_gpu

    problem, started = _problem(name, data), perf_counter()
    if as_path:
        gcg_gpu.lasso_path(problem.X, problem.y, tau_ratio=0.01, device="cpu")
    elif isinstance(problem, problems.Lasso):
        gcg_gpu.solve_lasso(*problem, device="cpu")
    else:
        gcg_gpu.solve_qp(problem.A, problem.b, lower=problem.lower, upper=problem.upper, device="cpu")
    return perf_counter() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--data", type=Path, help="the folder of real problems; without it they are left out")
    parser.add_argument("--only", nargs="+", metavar="PROBLEM", default=list(_USUAL))
    arguments, rows, ratios = parser.parse_args(), [], []
    names = [name for name in arguments.only if arguments.data or not _SUITE[name][0]]
    jobs = [(name, as_path) for name in names for as_path in (False, True)[: 1 + (name in problems.LASSO_SUITE)]]
    with version(arguments.commit) as earlier, version(None) as present:
        for name, as_path in jobs:
            turns: list[list[float]] = []
            while len(turns) < _MIN_TURNS or (len(turns) < _MAX_TURNS and sum(map(sum, turns)) < _SECONDS):
                turns.append([call(_seconds, name, arguments.data, as_path) for call in (earlier, present)])
                if sum(map(sum, turns)) > _LONGEST:
                    break
            then, now = map(min, zip(*turns, strict=True))
            ratios.append(then / now)
            rows.append([name + ", path" * as_path, f"{1e3 * then:.1f}", f"{1e3 * now:.1f}", f"{then / now:.2f}"])
            print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
    rows.append(["**geometric mean**", "", "", f"**{geometric_mean(ratios):.2f}**"])
    print(table(["problem", f"{arguments.commit}, ms", "this tree, ms", "gain"], rows))


if __name__ == "__main__":
    main()
