"""For `gcg-gpu check`: two large problems on a GPU and on the CPU, as a report that can be pasted."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import scipy.sparse

from .. import Result, solve_lasso, solve_qp

#: The lasso's rows and columns, and the side of the QP's grid.
ROWS, COLUMNS, SIDE = 2000, 20_000, 400
#: Two optimal objectives differ by no more than this share.
_AGREEMENT = 2e-6


def membrane(side: int) -> scipy.sparse.csr_matrix:
    """The five-point Laplacian."""
    line = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(side, side))
    return scipy.sparse.kronsum(line, line).tocsr()


def _problems() -> Iterator[tuple[str, Callable[..., Result]]]:
    rng = np.random.default_rng(0)
    X = rng.standard_normal((COLUMNS, ROWS)).T
    y = X[:, : ROWS // 10] @ rng.standard_normal(ROWS // 10)
    y += y.std() / 3 * rng.standard_normal(ROWS)
    yield f"dense lasso, {ROWS} x {COLUMNS}", partial(solve_lasso, X, y, 0.01 * float(np.abs(X.T @ y).max()))
    load = np.full(SIDE**2, SIDE**-2.0)
    yield f"bounded QP, {SIDE} x {SIDE} grid", partial(solve_qp, membrane(SIDE), load, lower=0, upper=0.04)


def timed_rows(device: str) -> Iterator[tuple[str, bool]]:
    """The lines of a Markdown table, each with whether it passed. The GPU's times include the upload."""
    yield f"| problem | cpu, s | {device} first, s | {device} again, s | gain | answers |", True
    yield "| --- | --- | --- | --- | --- | --- |", True
    for name, solve in _problems():
        results = on_cpu, first, again = [solve(device=where) for where in ("cpu", device, device)]
        apart = max(abs(result.objective - on_cpu.objective) for result in results)
        agree = all(result.converged for result in results) and apart <= _AGREEMENT * abs(on_cpu.objective)
        times = f"{on_cpu.time:.3f} | {first.time:.3f} | {again.time:.3f} | {on_cpu.time / again.time:.1f}"
        yield f"| {name} | {times} | {'agree' if agree else 'DIFFER'} |", agree
