"""`gcg-gpu lasso`."""

import math
from argparse import Namespace
from dataclasses import replace
from time import perf_counter

import numpy as np

from .._extras import require
from .._inputs import Placement
from .._inputs.workload import CROSS_VALIDATION, LASSO
from .._prepared import Observations, PenaltyInput, PreparedLasso, Regression
from .._result import Status
from . import batch, fit_report, penalties
from .files.common import InputError, shown
from .files.dataset import Dataset, Selection, load_dataset
from .files.writing import as_json, check_output, write_result
from .shared import exit_code, options_from, prepare, spread, with_bar
from .terminal import Terminal


def run(arguments: Namespace, terminal: Terminal) -> int:
    reading = prepare(arguments, terminal, arguments.file, arguments.y_file)
    if arguments.plot is not None:
        check_output(arguments.plot, "--plot", (".png", ".svg", ".pdf"), (arguments.file, arguments.y_file))
        require("matplotlib.figure", "plot", "--plot")
    options, intercept = options_from(arguments, terminal), not arguments.no_intercept
    selection = Selection(
        arguments.target, arguments.variable, arguments.exclude, arguments.categorical, intercept, arguments.loss
    )
    data = load_dataset(arguments.file, arguments.y_file, reading, selection)
    loss = arguments.loss or ("logistic" if data.classes else "squared")
    if data.targets and arguments.plot is not None:
        raise InputError(f"--plot draws one target's path, and there are {len(data.targets)}; pick one with --target")
    lower, upper = (
        _bounds(arguments.lower, data, "--lower", -math.inf),
        _bounds(arguments.upper, data, "--upper", math.inf),
    )
    with spread(data.X, arguments.scheduler) as X:
        workload = (LASSO if penalties.is_given(arguments) else CROSS_VALIDATION)._replace(columns=len(data.targets))
        matrix = Placement(X, "X", options.device, workload=workload)
        observations = Observations(None if data.targets else data.y, fit_intercept=intercept, loss=loss)
        penalty = PenaltyInput(1.0, lower, upper)
        prepared = PreparedLasso(matrix, observations, penalty, standardize=not arguments.no_standardize)
        terminal.start_solving()
        return (_fit_many if data.targets else _fit_one)(Regression(prepared, options), data, arguments, terminal)


def _fit_one(regression: Regression, data: Dataset, arguments: Namespace, terminal: Terminal) -> int:
    started, prepared, mix = perf_counter(), regression.prepared, arguments.l1_ratio
    choice = penalties.choose(regression, data, arguments, terminal)
    result = Regression(prepared, with_bar(regression.options, terminal)).fit(choice.alpha, mix)
    if terminal.interrupted:
        result = replace(result, status=Status.interrupted, converged=False)
    result = replace(result, time=perf_counter() - started)
    fitted = prepared.matrix.source.in_float64().matvec(result.x.astype(np.float64)) + (result.intercept or 0.0)
    record = fit_report.record_of(
        result, data, prepared.observations.loss, fitted, fit_report.settings_of(choice, data, arguments)
    )
    try:
        if arguments.out is not None:
            rows = [("(intercept)", record["intercept"]), *record["coefficients"].items()]
            write_result(arguments.out, record, ["name", "coefficient"], rows, result.x)
    finally:  # a failed write must not lose the answer
        if arguments.json:
            terminal.write(as_json(record))
        else:
            terminal.say(*fit_report.summary_of(result, record, data, prepared.deviations()))
    if arguments.plot is not None and not terminal.interrupted:
        fit_report.plot(arguments.plot, regression, choice, mix, data)
    return exit_code(result, terminal)


def _fit_many(regression: Regression, data: Dataset, arguments: Namespace, terminal: Terminal) -> int:
    choice = penalties.choose(regression, data, arguments, terminal)
    bar = batch.bar_for(len(data.targets), arguments, terminal)
    found = regression.fit_many(data.y, choice.alpha, arguments.l1_ratio, bar)[0]
    settings = fit_report.settings_of(choice, data, arguments)
    details, lines = {"kind": "lasso_batch", **settings}, fit_report.penalty_lines(settings)
    return batch.report(found, data.targets, data.names, details, lines, arguments, terminal)


def _bounds(given: list[str], data: Dataset, flag: str, default: float) -> np.ndarray | None:
    """VALUE bounds every coefficient, and COLUMN=VALUE one, whatever their order."""
    if not given:
        return None
    bounds = np.full(len(data.names), default)
    for item in sorted(given, key=lambda item: "=" in item):
        name, _, text = item.rpartition("=")
        places = [j for j, known in enumerate(data.names) if not name or known == name] or [
            j for j, known in enumerate(data.names) if known.casefold() == name.strip().casefold()
        ]
        if not places:
            raise InputError(f"{flag}: there is no coefficient {shown(name)}")
        try:
            bounds[places] = float(text)
        except ValueError:
            raise InputError(f"{flag}: {shown(text)} is not a number") from None
    return bounds
