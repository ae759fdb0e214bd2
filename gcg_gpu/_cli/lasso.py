"""`gcg-gpu lasso`."""

import io
import math
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

from .._extras import require
from .._inputs import Placement
from .._inputs.workload import CROSS_VALIDATION, LASSO
from .._path import geometric_grid
from .._plot import draw_path, draw_validation
from .._prepared import Fold, Observations, PenaltyInput, PreparedLasso, Regression
from .._result import Result, Status
from .._validation import Validation
from .files.common import InputError, shown
from .files.dataset import Dataset, Selection, load_dataset
from .files.writing import as_json, check_output, write_result, write_whole
from .shared import exit_code, options_from, outcome, prepare, spread, status_lines, with_bar
from .terminal import Terminal, printable

_SHOWN = 10
_ALPHAS = 100


def run(arguments: Namespace, terminal: Terminal) -> int:
    reading = prepare(arguments, terminal, arguments.file, arguments.y_file)
    if arguments.plot is not None:
        check_output(arguments.plot, "--plot", (".png", ".svg", ".pdf"), (arguments.file, arguments.y_file))
        require("matplotlib.figure", "plot", "--plot")
    options, intercept, mix = (
        options_from(arguments, terminal),
        not arguments.no_intercept,
        arguments.l1_ratio,
    )
    selection = Selection(arguments.target, arguments.variable, arguments.exclude, arguments.categorical, intercept)
    data = load_dataset(arguments.file, arguments.y_file, reading, selection)
    lower, upper = (
        _bounds(arguments.lower, data, "--lower", -math.inf),
        _bounds(arguments.upper, data, "--upper", math.inf),
    )
    m, started, validation = len(data.y), perf_counter(), None
    with spread(data.X, arguments.scheduler) as X:
        is_given = any(level is not None for level in (arguments.alpha, arguments.tau, arguments.tau_ratio))
        matrix = Placement(X, "X", options.device, workload=LASSO if is_given else CROSS_VALIDATION)
        observations = Observations(data.y, fit_intercept=intercept)
        penalty = PenaltyInput(1.0, lower, upper)
        prepared = PreparedLasso(matrix, observations, penalty, standardize=not arguments.no_standardize)
        regression = Regression(prepared, options)
        terminal.start_solving()
        # Ridge alone has no penalty that zeroes every coefficient. A small mix gives a scale all the same.
        largest = regression.largest_alpha(max(mix, 1e-3))
        if arguments.alpha is not None or arguments.tau is not None:
            alpha = arguments.tau / m if arguments.alpha is None else arguments.alpha
        elif arguments.tau_ratio is not None:
            alpha = arguments.tau_ratio * largest
        else:
            validation = _cross_validate(regression, largest, arguments, terminal)
            alpha = largest if validation is None else float(validation.alphas[validation.best])
        regression.options = with_bar(options, terminal)
        result = regression.fit(alpha, mix)
        if terminal.interrupted:
            result = replace(result, status=Status.interrupted, converged=False)
        result, regression.options = replace(result, time=perf_counter() - started), options
        residual = data.y - matrix.source.in_float64().matvec(result.x.astype(np.float64)) - (result.intercept or 0.0)
        record = _record(result, data, alpha, residual, validation, arguments)
        try:
            if arguments.out is not None:
                rows = [("(intercept)", record["intercept"]), *record["coefficients"].items()]
                write_result(arguments.out, record, ["name", "coefficient"], rows, result.x)
        finally:  # a failed write must not lose the answer
            if arguments.json:
                terminal.write(as_json(record))
            else:
                terminal.say(*_summary(result, record, data, prepared.deviations()))
        if arguments.plot is not None and not terminal.interrupted:
            alphas = (
                validation.alphas
                if validation
                else np.geomspace(largest or 1, min(alpha, largest / 10) or (largest or 1) / 1e3, _ALPHAS)
            )
            _plot(arguments.plot, regression, alphas, alpha, mix, data, validation)
    return exit_code(result, terminal)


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


def _cross_validate(
    regression: Regression, largest: float, arguments: Namespace, terminal: Terminal
) -> Validation | None:
    """None if it was interrupted before one fold was done."""
    m, n = regression.shape
    folds = arguments.folds or max(2, min(5, m))
    if m < folds:
        raise InputError(f"{folds} folds need at least {folds} rows, and there are {m}; use --folds or --tau-ratio")
    # With more columns than rows, small penalties only interpolate.
    depth = (1e-6 if m > n else 1e-3) * (1e-3 if arguments.l1_ratio < 1e-3 else 1)
    alphas, done, held_out = (largest or 1.0) * geometric_grid(_ALPHAS, depth), 0, []

    def advance(iterations: list[int]) -> None:
        nonlocal done
        done += len(iterations)
        terminal.bar("cross-validating", done / (folds * _ALPHAS))

    fold_of = np.random.default_rng(arguments.seed).permutation(m) % folds
    for fold in range(folds):
        found = regression.held_out(
            Fold(train=fold_of != fold, test=fold_of == fold), alphas, arguments.l1_ratio, advance
        )
        if terminal.interrupted:
            break
        held_out.append(found)
        for status in found.statuses - {Status.optimal}:
            terminal.note(f"some fits of the cross-validation ended as {status}")
    if not held_out:
        return None
    validation = Validation.of(alphas, held_out)
    if validation.best == _ALPHAS - 1:
        terminal.note(f"the least penalty tried, --tau-ratio {depth:g}, was the best; a smaller one may be better")
    return validation


def _record(
    result: Result,
    data: Dataset,
    alpha: float,
    residual: np.ndarray,
    validation: Validation | None,
    arguments: Namespace,
) -> dict[str, Any]:
    m, spread_of_y, error = len(data.y), float(np.var(data.y, dtype=np.float64)), float(np.mean(residual**2))
    held_out = None
    if validation is not None:
        errors = validation.errors[validation.best]
        held_out = {
            "folds": len(errors),
            "seed": arguments.seed,
            "mse": errors.mean(),
            "rmse": math.sqrt(errors.mean()),
        }
    return {
        "kind": "lasso",
        **outcome(result),
        "target": data.target,
        "n_rows": m,
        "tau": m * alpha,
        "alpha": alpha,
        "l1_ratio": arguments.l1_ratio,
        "standardize": not arguments.no_standardize,
        "rmse": math.sqrt(error),
        "r2": 1 - error / spread_of_y if spread_of_y > 0 else None,
        "cross_validation": held_out,
        "intercept": result.intercept or 0.0,
        "coefficients": dict(zip(data.names, result.x.tolist(), strict=True)),
        "indicators": data.indicators,
    }


def _summary(result: Result, record: dict[str, Any], data: Dataset, deviations: np.ndarray) -> list[str]:
    x, held_out, count = result.x, record["cross_validation"], int(np.count_nonzero(result.x))
    lines = [*status_lines(result), f"penalty     tau {record['tau']:.4g} (alpha {record['alpha']:.4g})"]
    if held_out:
        lines[-1] += f", by {held_out['folds']}-fold cross-validation with seed {held_out['seed']}"
        lines.append(f"held-out    RMSE {held_out['rmse']:.4g}")
    r2 = "" if record["r2"] is None else f", R2 {record['r2']:.4f}"
    lines.append(f"fit         RMSE {record['rmse']:.4g}{r2} for {data.target} on {record['n_rows']} rows")
    lines.append(f"columns     {count} of {len(x)} chosen" + ", largest effect first" * (count > 1))
    ranked = np.argsort(-np.abs(x) * deviations, kind="stable")[: min(count, _SHOWN)]
    terms = [(printable(data.names[j])[:40], x[j]) for j in ranked]
    terms += [] if result.intercept is None else [("(intercept)", result.intercept)]
    width = max((len(name) for name, _ in terms), default=0)
    lines += [f"  {name:<{width}} {value:>12.6g}" for name, value in terms]
    if count > _SHOWN:
        lines.insert(len(lines) - (result.intercept is not None), f"  and {count - _SHOWN} more: see --json or --out")
    return [*lines, f"solved on   {result.device} in {result.time:.3g} s"]


def _plot(
    file: str,
    regression: Regression,
    alphas: np.ndarray,
    alpha: float,
    mix: float,
    data: Dataset,
    validation: Validation | None,
) -> None:
    figure = require("matplotlib.figure", "plot", "--plot").Figure(
        (11 if validation else 6.5, 4.5), layout="constrained"
    )
    axes = figure.subplots(1, 2 if validation else 1, squeeze=False)[0]
    draw_path(
        axes[0], alphas, regression.path(alphas, mix).coefs * regression.prepared.deviations(), data.names, "alpha"
    )
    axes[0].set_ylabel("coefficient × deviation of its column")
    if alpha > 0:
        axes[0].axvline(alpha, color="black", linestyle="--", linewidth=1)
    if validation:
        draw_validation(axes[1], validation, "alpha")
    figure.suptitle(printable(data.target)[:80], parse_math=False)
    figure.savefig(buffer := io.BytesIO(), format=Path(file).suffix[1:].lower(), dpi=110)
    write_whole(file, buffer.getvalue())
