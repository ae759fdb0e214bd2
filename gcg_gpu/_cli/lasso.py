"""`gcg-gpu lasso`."""

from argparse import Namespace
from dataclasses import replace
from time import perf_counter

import numpy as np

from .._inputs import Placement
from .._inputs.workload import CROSS_VALIDATION, LASSO
from .._prepared import Observations, PreparedLasso, Regression
from .._result import Status
from . import batch, curves, fit_report, penalties
from .coefficients import penalty_of, ridge_shares_of
from .files.common import InputError
from .files.dataset import Dataset, Selection
from .files.loading import load_dataset
from .files.writing import as_json, unlike, write_result
from .shared import exit_code, options_from, prepare, spread, with_bar
from .terminal import Terminal


def run(arguments: Namespace, terminal: Terminal) -> int:
    reading = prepare(arguments, terminal, arguments.file, arguments.y_file)
    for flag in ("rule", "curve"):
        if getattr(arguments, flag) is not None and penalties.is_given(arguments):
            raise InputError(f"--{flag} needs a cross-validation; leave out --tau, --alpha and --tau-ratio")
    curves.check_outputs(arguments)
    options, intercept = options_from(arguments, terminal), not arguments.no_intercept
    flags = {name: getattr(arguments, name) for name in Selection._fields if name != "intercept"}
    with terminal.reading(options.deadline):
        data = load_dataset(arguments.file, arguments.y_file, reading, Selection(intercept=intercept, **flags))
    curves.check_dataset(data, arguments)
    loss = arguments.loss or ("logistic" if data.classes else "squared")
    penalty = penalty_of(data, arguments)
    with spread(data.X, arguments.scheduler) as X:
        workload = (LASSO if penalties.is_given(arguments) else CROSS_VALIDATION)._replace(columns=len(data.targets))
        prepared = PreparedLasso(
            Placement(X, "X", options.device, workload=workload),
            Observations(None if data.targets else data.y, data.sample_weight, intercept, loss),
            penalty,
            standardize=not arguments.no_standardize,
            ridge_shares=ridge_shares_of(penalty),
        )
        terminal.start_solving()
        return (_fit_many if data.targets else _fit_one)(Regression(prepared, options), data, arguments, terminal)


def _fit_one(regression: Regression, data: Dataset, arguments: Namespace, terminal: Terminal) -> int:
    started, prepared, mix = perf_counter(), regression.prepared, arguments.l1_ratio
    choice = penalties.choose(regression, data, arguments, terminal)
    result = Regression(prepared, with_bar(regression.options, terminal)).fit(choice.alpha, mix)
    if terminal.interrupted or choice.is_cut_short:
        result = replace(
            result, status=Status.interrupted if terminal.interrupted else Status.max_time, converged=False
        )
    result = replace(result, time=perf_counter() - started)
    fitted = prepared.matrix.source.in_float64().matvec(result.x.astype(np.float64)) + (result.intercept or 0.0)
    record = fit_report.record_of(
        result, data, prepared.observations.loss, fitted, fit_report.settings_of(choice, data, arguments)
    )
    try:
        if arguments.out is not None:
            names = [fit_report.INTERCEPT, *unlike(data.names, [fit_report.INTERCEPT])]
            rows = zip(names, [record["intercept"], *record["coefficients"].values()], strict=True)
            write_result(arguments.out, record, ["name", "coefficient"], rows, data.in_full(result.x))
    finally:  # a failed write must not lose the answer
        if arguments.json:
            terminal.write(as_json(record))
        else:
            terminal.say(*fit_report.summary_of(result, record, data, prepared.deviations()))
    curves.write_curve(choice, data, prepared.observations.loss, arguments)
    is_path_whole = curves.write_path_and_plot(regression, choice, data, arguments, terminal)
    return exit_code(result, terminal) or int(not is_path_whole)


def _fit_many(regression: Regression, data: Dataset, arguments: Namespace, terminal: Terminal) -> int:
    choice = penalties.choose(regression, data, arguments, terminal)
    bar = batch.bar_for(len(data.targets), arguments, terminal)
    found = regression.fit_many(data.y, choice.alpha, arguments.l1_ratio, bar)[0]
    settings = fit_report.settings_of(choice, data, arguments)
    details, lines = {"kind": "lasso_batch", **settings}, fit_report.penalty_lines(settings)
    code = batch.report(found, data.targets, data.names, details, lines, arguments, terminal, data.in_full)
    curves.write_curve(choice, data, "squared", arguments)
    return code or int(choice.is_cut_short)
