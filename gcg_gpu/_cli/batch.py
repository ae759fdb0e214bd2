"""What `lasso` and `qp` do with a matrix of right-hand sides: the bar, the record and the summary."""

from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._result import Batch, Status, shortfall_of
from .files.writing import as_json, unlike, write_result
from .terminal import Terminal

_HEADINGS = ("(target)", "(status)", "(objective)", "(gap)", "(intercept)")


def bar_for(count: int, arguments: Namespace, terminal: Terminal) -> Callable[[int], None] | None:
    return None if arguments.verbose else lambda done: terminal.bar(f"solving {count} columns", done / count)


def report(
    batch: Batch,
    targets: Sequence[str],
    names: Sequence[str],
    details: dict[str, Any],
    lines: list[str],
    arguments: Namespace,
    terminal: Terminal,
    in_full: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> int:
    """`details` and `lines` are the command's own, for the record and the summary. Returns the exit code.

    `in_full` gives the coefficients as .npy holds them.
    """
    statuses = batch.statuses
    record = {
        **details,
        "status": next((status for status in statuses if status != Status.optimal), Status.optimal),
        "targets": list(targets),
        "names": list(names),
        "statuses": list(statuses),
        **{name: getattr(batch, name) for name in ("objectives", "gaps", "intercepts", "coefs")},
        **{name: getattr(batch, name) for name in ("n_matvec", "time", "device")},
    }
    try:
        if arguments.out is not None:
            header = [*_HEADINGS, *unlike(names, _HEADINGS)]
            figures = zip(targets, statuses, batch.objectives, batch.gaps, batch.intercepts, batch.coefs, strict=True)
            rows = ([target, str(status), *map(float, rest), *x.tolist()] for target, status, *rest, x in figures)
            write_result(arguments.out, record, header, rows, in_full(batch.coefs))
    finally:  # a failed write must not lose the answer
        if arguments.json:
            terminal.write(as_json(record))
        else:
            terminal.say(*_summary(batch, lines, is_saved=arguments.out is not None))
    if message := shortfall_of(statuses):
        terminal.note(message)
    return int(record["status"] != Status.optimal)


def _summary(batch: Batch, lines: list[str], is_saved: bool) -> list[str]:
    counts = ", ".join(f"{count} {status}" for status, count in Counter(batch.statuses).most_common())
    summary = [f"status      {counts}"]
    if (is_solved := np.array(batch.statuses) == Status.optimal).any():
        objectives, gaps = batch.objectives[is_solved], batch.gaps[is_solved]
        summary += [f"objective   {objectives.sum():.10g} in all", f"proven gap  {gaps.sum():.1e} in all"]
    nonzeros = np.count_nonzero(batch.coefs, axis=1)
    where = f"of {batch.coefs.shape[1]}" + ("" if is_saved else "; see --json or --out")
    return [
        *summary,
        *lines,
        f"nonzeros    {nonzeros.min()} to {nonzeros.max()} (mean {nonzeros.mean():.1f}) {where}",
        f"solved on   {batch.device} in {batch.time:.3g} s",
    ]
