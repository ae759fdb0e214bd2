"""`gcg-gpu qp`."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np

from .._inputs import Placement
from .._inputs.workload import QP
from .._prepared import Options, PenaltyInput, PreparedQP
from .._result import Result
from . import batch
from .files.common import Reading
from .files.quadratic import Program, load_program
from .files.targets import load_vector
from .files.writing import as_json, write_result
from .shared import exit_code, options_from, outcome, prepare, spread, status_lines, with_bar
from .terminal import Terminal

_SHOWN = 8


def _number_or_file(text: str | None, name: str, reading: Reading, default: Any) -> Any:
    try:
        return default if text is None else float(text)
    except ValueError:
        return load_vector(str(text), reading, name)


def run(arguments: Namespace, terminal: Terminal) -> int:
    files = arguments.a_file, arguments.b_file
    reading = prepare(arguments, terminal, *files, arguments.tau, arguments.lower, arguments.upper)
    options = options_from(arguments, terminal)
    with terminal.reading(options.deadline):
        program = load_program(*files, reading, arguments.variable, arguments.target)
        defaults = {"tau": 0.0, "lower": program.lower, "upper": program.upper}
        penalty = PenaltyInput(
            *(_number_or_file(getattr(arguments, name), name, reading, default) for name, default in defaults.items())
        )
    with spread(program.A, arguments.scheduler) as A:
        terminal.start_solving()
        options = options.restarted()
        if program.b.values.ndim == 2:
            return _solve_many(program._replace(A=A), penalty, options, arguments, terminal)
        prepared = PreparedQP(Placement(A, "A", options.device, workload=QP), program.b.values, penalty)
        result = prepared.solve(with_bar(options, terminal))
    return _report(replace(result, objective=result.objective + program.constant), arguments, terminal)


def _solve_many(
    program: Program, penalty: PenaltyInput, options: Options, arguments: Namespace, terminal: Terminal
) -> int:
    targets = program.b.names
    matrix = Placement(program.A, "A", options.device, workload=QP._replace(columns=len(targets)))
    prepared, bar = PreparedQP(matrix, None, penalty), batch.bar_for(len(targets), arguments, terminal)
    found = prepared.solve_many(prepared.right_hand_sides(program.b.values), options, bar)[0]
    found = replace(found, objectives=found.objectives + program.constant)
    names = [f"x{j + 1}" for j in range(found.coefs.shape[1])]
    return batch.report(found, targets, names, {"kind": "qp_batch"}, [], arguments, terminal)


def _report(result: Result, arguments: Namespace, terminal: Terminal) -> int:
    x = result.x
    record = {"kind": "qp", **outcome(result), "intercept": None, "x": x, "ray": result.ray}
    try:
        if arguments.out is not None:
            write_result(arguments.out, record, ["x"], zip(x.tolist()), x)
    finally:  # a failed write must not lose the answer
        if arguments.json:
            terminal.write(as_json(record))
        else:
            values = " ".join(f"{value:.6g}" for value in x[:_SHOWN]) + " ..." * (len(x) > _SHOWN)
            terminal.say(
                *status_lines(result, with_optimality=True),
                f"x           {values} ({np.count_nonzero(x)} nonzeros of {len(x)})",
                f"solved on   {result.device} in {result.time:.3g} s",
            )
    return exit_code(result, terminal)
