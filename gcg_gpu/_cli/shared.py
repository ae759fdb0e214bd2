"""What the commands have in common: settings from flags, the cluster, and the common part of a report."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from .._extras import require
from .._prepared import Options
from .._result import Result, Status
from .files.common import InputError, Reading
from .files.writing import RESULT_SUFFIXES, check_output
from .terminal import Terminal

_BLOCK_BYTES = 1 << 27


def prepare(arguments: Namespace, terminal: Terminal, *inputs: str | None) -> Reading:
    """Check the output's path, before any long work, and gather the flags for reading."""
    if inputs.count("-") > 1:
        raise InputError("only one file can come from standard input")
    if arguments.out is not None:
        check_output(arguments.out, "--out", RESULT_SUFFIXES, inputs)
    return Reading(
        terminal.note,
        encoding=arguments.encoding,
        delimiter=arguments.delimiter,
        decimal=arguments.decimal,
        header_row=arguments.header_row,
        sheet=arguments.sheet,
        missing=tuple(word.strip() for word in arguments.missing),
        not_missing=tuple(word.strip() for word in arguments.not_missing),
        transpose=arguments.transpose,
        advance=lambda share: terminal.bar("reading", share),
    )


def options_from(arguments: Namespace, terminal: Terminal) -> Options:
    """`--max-time` counts from now, for all that follows."""
    options = Options.checked(
        method=arguments.method,
        tol=arguments.tol,
        max_iter=arguments.max_iter,
        max_time=arguments.max_time,
        device=arguments.device,
        verbose=arguments.verbose,
    )
    return replace(options, deadline=options.started + options.max_time, cancelled=lambda: terminal.interrupted)


def with_bar(options: Options, terminal: Terminal) -> Options:
    tol = 1e-6 if options.tol is None else options.tol
    return options if options.verbose else replace(options, callback=lambda progress: terminal.solve_bar(progress, tol))


@contextmanager
def spread(matrix: Any, address: str | None) -> Iterator[Any]:
    """The matrix as it is or, with a scheduler, as a Dask array. Blocks are sent, so no disk need be shared."""
    if address is None:
        yield matrix
        return
    distributed, array = (require(name, "dask", "--scheduler") for name in ("distributed", "dask.array"))
    try:
        client = distributed.Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(f"--scheduler {address}: no Dask scheduler answers there ({error})") from None
    with client:
        workers = len(client.nthreads())
        if workers == 0:
            raise InputError(f"--scheduler {address}: the cluster has no workers")
        sparse, axis = scipy.sparse.issparse(matrix), int(matrix.shape[1] > matrix.shape[0])
        matrix = matrix.tocsc() if sparse else matrix
        count = max(workers, (matrix.data.nbytes if sparse else matrix.nbytes) // _BLOCK_BYTES)
        step, blocks = -(-matrix.shape[axis] // count), []
        for start in range(0, matrix.shape[axis], step):
            block = matrix[:, start : start + step] if axis else matrix[start : start + step]
            block = block if sparse else np.array(block)
            future = client.scatter([block], hash=False)[0]
            blocks.append(
                array.from_delayed(future, block.shape, dtype=block.dtype, meta=np.empty((0, 0), block.dtype))
            )
        yield array.concatenate(blocks, axis=axis)


def outcome(result: Result) -> dict[str, Any]:
    names = ("status", "objective", "gap", "optimality", "n_iter", "n_matvec", "time", "device", "method")
    return {name: getattr(result, name) for name in names}


def status_lines(result: Result, with_optimality: bool = False) -> list[str]:
    lines = [f"status      {result.status}", f"objective   {result.objective:.10g}"]
    if result.gap is not None:
        share = f" ({result.gap / abs(result.objective):.1e} of the objective)" if result.objective else ""
        lines.append(f"proven gap  {result.gap:.1e}{share}")
    if result.gap is None or with_optimality:
        lines.append(f"optimality  {result.optimality:.1e}")
    return lines


def exit_code(result: Result, terminal: Terminal) -> int:
    if result.status not in (Status.optimal, Status.interrupted):
        terminal.note(f"{result.status}. {result.status.advice}")
    return int(result.status != Status.optimal)
