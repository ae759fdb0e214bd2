"""The flags."""

import argparse
import math
import re
from collections.abc import Callable
from typing import Any, NoReturn

from .. import __version__
from .._inputs.checks import LOSSES
from .._prepared import METHODS
from . import diagnostics, lasso, predict, qp


class _Parser(argparse.ArgumentParser):
    def __init__(self, **keywords: Any) -> None:
        super().__init__(**keywords, allow_abbrev=False)
        self._negative_number_matcher = re.compile(r"-(\d|\.\d|inf$)")  # -1e3 and -inf are values, not flags

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


def _number(kind: type, least: float, most: float = math.inf) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            if least <= (value := kind(text)) <= most and math.isfinite(value):
                return value
        except (ValueError, OverflowError):
            pass
        span = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise argparse.ArgumentTypeError(f"{text!r} is not a {'whole ' * (kind is int)}number {span}")

    return convert


def _delimiter(text: str) -> str:
    text = {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)
    if len(text) != 1 or text in '"\n\r':
        raise argparse.ArgumentTypeError("give one character, tab or space")
    return text


def _add_reading(command: argparse.ArgumentParser, has_samples: bool) -> None:
    group = command.add_argument_group("reading files (guesses are reported on standard error)")
    group.add_argument("--variable", metavar="NAME", help="the matrix in an .npz, .mat or HDF5 file")
    group.add_argument("--sheet", metavar="NAME", help="the sheet of an .xlsx file")
    group.add_argument("--encoding", metavar="NAME", help="such as cp1251")
    group.add_argument("--delimiter", type=_delimiter, metavar="CHAR", help="one character, tab or space")
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    group.add_argument("--header-row", type=_number(int, 0), metavar="N", help="the row with the names; 0 for none")
    group.add_argument(
        "--missing", action="append", default=[], metavar="WORD", help="one more mark of a missing value"
    )
    if has_samples:
        group.add_argument(
            "--not-missing", action="append", default=[], metavar="WORD", help="a value in columns of text, such as NA"
        )
        group.add_argument("--transpose", action="store_true", help="FILE has one sample a column")
    else:
        command.set_defaults(not_missing=[], transpose=False)


def _add_output(command: argparse.ArgumentParser) -> None:
    command.add_argument("--json", action="store_true", help="print one JSON object")
    command.add_argument("--out", metavar="FILE", help="write the result as .csv, .json or .npy")


def _add_device(command: Any) -> None:
    command.add_argument("--device", default="auto", help="auto, cpu, cuda or cuda:N")


def _add_solving(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("solving")
    _add_device(group)
    group.add_argument("--method", default="auto", choices=sorted(METHODS))
    group.add_argument("--tol", type=_number(float, 0), help="relative tolerance (default 1e-6; 1e-4 for float32)")
    group.add_argument("--max-iter", type=_number(int, 0), metavar="N")
    group.add_argument("--max-time", type=_number(float, 0), metavar="SECONDS", help="for the whole command")
    group.add_argument("--scheduler", metavar="ADDRESS", help="spread the matrix over this Dask cluster")
    group.add_argument("--verbose", action="store_true", help="print iterations on standard error")


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="gcg-gpu", description="Lasso and bound-constrained quadratic programs, with proven answers.")
    top.add_argument("--version", action="version", version=f"gcg-gpu {__version__}")
    commands = top.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, run: Callable[..., int], summary: str) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=summary, description=summary)
        added.set_defaults(run=run)
        return added

    fit = command(
        "lasso",
        lasso.run,
        "Fit a lasso or an elastic net, to numbers, classes or counts. With no penalty given, cross-validate.",
    )
    fit.add_argument(
        "file",
        metavar="FILE",
        help="CSV, TSV, xlsx, Parquet, Feather, LIBSVM, Matrix Market, .npy, .npz, .mat or HDF5; - for standard input",
    )
    fit.add_argument(
        "y_file", nargs="?", metavar="Y_FILE", help="the target, if it is not in FILE; or many, one a column"
    )
    fit.add_argument("--target", metavar="COLUMN", help="a name, or a number from 1 (default: the last column)")
    fit.add_argument("--loss", choices=LOSSES, help="default: squared, or logistic for a target of two words")
    level = fit.add_mutually_exclusive_group()
    level.add_argument("--tau", type=_number(float, 0), metavar="T", help="the penalty")
    level.add_argument(
        "--alpha", type=_number(float, 0), metavar="A", help="scikit-learn's: tau over the number of rows"
    )
    level.add_argument(
        "--tau-ratio",
        type=_number(float, 0),
        metavar="R",
        help="a share of the tau that zeroes every coefficient",
    )
    fit.add_argument(
        "--l1-ratio", type=_number(float, 0, 1), default=1.0, metavar="MIX", help="1 is the lasso, 0 is ridge"
    )
    for side in ("lower", "upper"):
        fit.add_argument(
            f"--{side}",
            action="append",
            default=[],
            metavar="[COLUMN=]VALUE",
            help=f"{side} bound on coefficients",
        )
    fit.add_argument("--exclude", action="append", default=[], metavar="COLUMNS", help="leave these out")
    fit.add_argument("--categorical", action="append", default=[], metavar="COLUMNS", help="read these as text")
    fit.add_argument(
        "--unpenalised",
        "--unpenalized",
        action="append",
        default=[],
        metavar="COLUMNS",
        help="keep these in the fit, with no penalty",
    )
    fit.add_argument("--weights", metavar="COLUMN", help="the rows' weights")
    fit.add_argument(
        "--complete-rows", action="store_true", help="keep every column and fit the complete rows, however few"
    )
    fit.add_argument("--no-intercept", action="store_true")
    fit.add_argument("--no-standardize", action="store_true", help="penalise coefficients in the file's own units")
    fit.add_argument("--folds", type=_number(int, 2), metavar="K", help="of the cross-validation (default 5)")
    fit.add_argument("--seed", type=_number(int, 0), default=0, help="for the split into folds")
    fit.add_argument(
        "--rule",
        choices=["min", "1se"],
        help="the penalty of least held-out error (default), or the largest within one standard error of that",
    )
    fit.add_argument("--path", metavar="FILE", help="write the coefficients at each penalty as .csv")
    fit.add_argument("--curve", metavar="FILE", help="write the held-out error at each penalty as .csv")
    fit.add_argument("--plot", metavar="FILE", help="draw the path and the validation curve as .png, .svg or .pdf")

    quadratic = command("qp", qp.run, "Minimise x'Ax/2 - b'x + tau*|x| within bounds.")
    quadratic.add_argument("a_file", metavar="A_FILE", help="A; or the whole problem, as .mat, .npz or HDF5")
    quadratic.add_argument("b_file", nargs="?", metavar="B_FILE", help="b; or many, one a column")
    for name in ("tau", "lower", "upper"):
        quadratic.add_argument(f"--{name}", metavar=name[0].upper(), help="a number, or a file with one a coefficient")
    quadratic.add_argument("--target", metavar="NAME", help="one column or variable of B_FILE")

    applied = command("predict", predict.run, "Apply a fit saved as JSON to new rows, matching columns by name.")
    applied.add_argument("model", metavar="MODEL.json")
    applied.add_argument("file", metavar="FILE")
    applied.add_argument(
        "--id", action="append", default=[], metavar="COLUMN", help="put this column before each prediction"
    )

    for each in (fit, quadratic, applied):
        _add_output(each)
        _add_reading(each, has_samples=each is not quadratic)
    _add_solving(fit)
    _add_solving(quadratic)
    command("info", diagnostics.info, "Show versions and devices, and why a GPU is or is not usable.")
    check = command("check", diagnostics.check, "Verify built-in problems on a device, and time a GPU beside the CPU.")
    check.add_argument("--quick", action="store_true", help="leave out the two large problems that are timed on a GPU")
    _add_device(check)
    return top
