"""`gcg-gpu qp`."""

from argparse import Namespace
from typing import Any

import numpy as np

from .._inputs import Placement
from .._inputs.workload import QP
from .._prepared import PenaltyInput, PreparedQP
from . import batch
from .files.common import Reading
from .files.dataset import load_matrix, load_targets, load_vector
from .files.writing import as_json, write_result
from .shared import exit_code, options_from, outcome, prepare, spread, status_lines, with_bar
from .terminal import Terminal

_SHOWN = 8


def _number_or_file(text: str | None, name: str, reading: Reading) -> Any:
    try:
        return None if text is None else float(text)
    except ValueError:
        return load_vector(str(text), reading, name)


def run(arguments: Namespace, terminal: Terminal) -> int:
    given = {name: getattr(arguments, name) for name in ("tau", "lower", "upper")}
    reading = prepare(arguments, terminal, arguments.a_file, arguments.b_file, *given.values())
    options = options_from(arguments, terminal)
    A = load_matrix(arguments.a_file, reading, arguments.variable)
    targets, b, _ = load_targets(arguments.b_file, reading, ("b", "y"), arguments.target)
    tau, lower, upper = (_number_or_file(text, name, reading) for name, text in given.items())
    with spread(A, arguments.scheduler) as A:
        terminal.start_solving()
        options, penalty = options.restarted(), PenaltyInput(0.0 if tau is None else tau, lower, upper)
        if b.ndim == 2:
            prepared = PreparedQP(
                Placement(A, "A", options.device, workload=QP._replace(columns=len(targets))), None, penalty
            )
            found = prepared.solve_many(
                prepared.right_hand_sides(b), options, batch.bar_for(len(targets), arguments, terminal)
            )[0]
            names = [f"x{j + 1}" for j in range(found.coefs.shape[1])]
            return batch.report(found, targets, names, {"kind": "qp_batch"}, [], arguments, terminal)
        result = PreparedQP(Placement(A, "A", options.device, workload=QP), b, penalty).solve(
            with_bar(options, terminal)
        )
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
