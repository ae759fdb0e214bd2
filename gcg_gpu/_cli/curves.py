"""The path and the validation curve of `gcg-gpu lasso`, as CSV and as a picture."""

import io
import pathlib
from argparse import Namespace

import numpy as np

from .._extras import require
from .._plot import draw_path, draw_validation
from .._prepared import Regression
from .._result import Path, Status, shortfall_of
from .files.common import InputError, require_room
from .files.dataset import Dataset
from .files.writing import check_output, unlike, write_csv, write_whole
from .penalties import ALPHAS, Choice, PathWatch, Stopped, require_room_for_path
from .terminal import Terminal, printable

_SUFFIXES = {"plot": (".png", ".svg", ".pdf"), "path": (".csv",), "curve": (".csv",)}
_HEADINGS = ("(alpha)", "(tau)", "(status)", "(nonzeros)", "(intercept)")
_BYTES_A_CELL = 30


def check_outputs(arguments: Namespace) -> None:
    others = [arguments.file, arguments.y_file, arguments.out]
    for name, suffixes in _SUFFIXES.items():
        if (path := getattr(arguments, name)) is not None:
            check_output(path, f"--{name}", suffixes, others)
            others.append(path)
    if arguments.plot is not None:
        require("matplotlib.figure", "plot", "--plot")


def check_dataset(data: Dataset, arguments: Namespace) -> None:
    for name in (name for name in ("plot", "path") if getattr(arguments, name) is not None):
        if data.targets:
            count = len(data.targets)
            raise InputError(f"--{name} shows one target's path, and there are {count}; pick one with --target")
        require_room_for_path(data, f"; leave out --{name}")
    if arguments.path is not None:
        require_room(_BYTES_A_CELL * ALPHAS * len(data.names), "--path, as text,")


def write_curve(choice: Choice, data: Dataset, loss: str, arguments: Namespace) -> None:
    if arguments.curve is None or (curve := choice.validation) is None:
        return
    assert curve.nonzeros is not None
    rules = {"min": curve.best, "1se": curve.within_one_error}
    columns = {
        "alpha": curve.alphas,
        "tau": curve.alphas * data.total_weight,
        "mse" if loss == "squared" else "deviance": curve.means,
        "standard_error": curve.standard_errors,
        "nonzeros": np.median(curve.nonzeros, axis=1),
        "rule": np.array([" ".join(rule for rule in rules if rules[rule] == k) for k in range(len(curve.alphas))]),
        **{f"fold{k}": errors for k, errors in enumerate(curve.errors.T, 1)},
    }
    write_csv(arguments.curve, list(columns), zip(*(column.tolist() for column in columns.values()), strict=True))


def write_path_and_plot(
    regression: Regression, choice: Choice, data: Dataset, arguments: Namespace, terminal: Terminal
) -> bool:
    """Returns False if they were asked for, and the path was stopped."""
    if arguments.plot is None and arguments.path is None:
        return True
    largest = choice.largest or 1.0
    alphas = np.geomspace(largest, min(choice.alpha, largest / 10) or largest / 1e3, ALPHAS)
    alphas = choice.validation.alphas if choice.validation else alphas
    watch = PathWatch("solving the path", len(alphas), regression.options.deadline, terminal)
    try:
        watch([])
        path = regression.path(alphas, arguments.l1_ratio, watch)
    except Stopped:
        terminal.note("the path was stopped, so --plot and --path wrote nothing")
        return False
    if any(status != Status.optimal for status in path.statuses):
        terminal.note(f"on the path, {shortfall_of(path.statuses)}")
    if arguments.path is not None:
        _write_path(arguments.path, alphas, path, data)
    if arguments.plot is not None:
        _plot(arguments.plot, alphas, path.coefs * regression.prepared.deviations(), regression, choice, data)
    return True


def _write_path(file: str, alphas: np.ndarray, path: Path, data: Dataset) -> None:
    points = zip(alphas.tolist(), path.statuses, path.intercepts.tolist(), path.coefs, strict=True)
    rows = (
        [alpha, alpha * data.total_weight, str(status), int(np.count_nonzero(x)), intercept, *x.tolist()]
        for alpha, status, intercept, x in points
    )
    write_csv(file, [*_HEADINGS, *unlike(data.names, _HEADINGS)], rows)


def _plot(
    file: str, alphas: np.ndarray, effects: np.ndarray, regression: Regression, choice: Choice, data: Dataset
) -> None:
    size = (12, 4.8) if choice.validation else (7.5, 4.5)
    figure = require("matplotlib.figure", "plot", "--plot").Figure(size, layout="constrained")
    axes = figure.subplots(1, 2 if choice.validation else 1, squeeze=False)[0]
    draw_path(axes[0], alphas, effects, data.names, "alpha", choice.alpha)
    axes[0].set_ylabel("effect: coefficient × deviation of its column")
    if choice.alpha > 0:
        axes[0].axvline(choice.alpha, color="black", linestyle="--", linewidth=1)
    if choice.validation:
        is_squared = regression.prepared.observations.loss == "squared"
        draw_validation(axes[1], choice.validation, "alpha", "mean squared error" if is_squared else "mean deviance")
    figure.suptitle(printable(data.target)[:80], parse_math=False)
    figure.savefig(buffer := io.BytesIO(), format=pathlib.Path(file).suffix[1:].lower(), dpi=110)
    write_whole(file, buffer.getvalue())
