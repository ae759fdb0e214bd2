"""`gcg-gpu predict`."""

import json
import math
from argparse import Namespace
from contextlib import suppress
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from .._inputs import as_operator
from .._inputs.checks import LOSSES
from .._measures import mean_of
from .files import source
from .files.common import InputError, Reading, listed, shown
from .files.formats import Arrays, about, read
from .files.table import Table
from .files.variables import numbered, pick_matrix
from .files.writing import FORMAT_VERSION, as_csv, as_json, write_result
from .shared import prepare
from .terminal import Terminal


class Fit(NamedTuple):
    """Each intercept and coefficient has an entry for each target."""

    intercepts: np.ndarray
    coefficients: dict[str, np.ndarray]
    indicators: dict[str, dict[str, str | None]]
    #: Their names, if it was fitted to several.
    targets: list[str]
    loss: str
    #: For the logistic loss: the labels behind 0 and 1.
    classes: list[Any]


def run(arguments: Namespace, terminal: Terminal) -> int:
    reading = prepare(arguments, terminal, arguments.model, arguments.file)
    with about(arguments.model):
        fit = _load(arguments.model, terminal)
    with about(arguments.file):
        content = read(arguments.file, reading)
        values = (
            _on_table(fit, content, reading)
            if isinstance(content, Table)
            else _on_matrix(fit, content, arguments.variable, reading)
        )
    values = mean_of(fit.loss, values)
    header, rows, values = fit.targets or ["prediction"], values.tolist(), values if fit.targets else values[:, 0]
    record: dict[str, Any] = {"kind": "predictions", "predictions": values} | (
        {"targets": fit.targets} if fit.targets else {}
    )
    if fit.classes:
        labels = [None if math.isnan(chance) else fit.classes[chance > 0.5] for chance in values.tolist()]
        record |= {"labels": labels, "classes": fit.classes}
        header, rows = ["probability", "label"], list(zip(values.tolist(), labels, strict=True))
    if arguments.out is not None:
        write_result(arguments.out, record, header, rows, values)
    if arguments.json or arguments.out is None:
        terminal.write(as_json(record) if arguments.json else as_csv(header, rows))
    return 0


def _is_finite(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1e308


def _load(path: str, terminal: Terminal) -> Fit:
    cure = "save one with gcg-gpu lasso --out MODEL.json"
    try:
        with source.opened(path) as stream:
            saved = json.loads(source.decoded(stream, Reading(terminal.note)))
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"it is not a fit in JSON ({error}); {cure}") from None
    if not isinstance(saved, dict) or type(saved.get("format_version")) is not int:
        raise InputError(f"it has no format_version, so it is not a saved fit; {cure}")
    if saved["format_version"] > FORMAT_VERSION:
        raise InputError(f"its format_version {saved['format_version']} is from a newer gcg-gpu; upgrade this one")
    targets, intercepts, coefficients = _terms(saved)
    indicators = saved.get("indicators", {})
    if not (
        intercepts
        and all(map(_is_finite, chain(intercepts, *coefficients.values())))
        and isinstance(indicators, dict)
        and all(isinstance(levels, dict) for levels in indicators.values())
        and all(
            name is None or (isinstance(name, str) and name in coefficients)
            for levels in indicators.values()
            for name in levels.values()
        )
    ):
        raise InputError(f"it lacks the intercept, coefficients or indicators of a lasso fit; {cure}")
    if saved.get("status", "optimal") != "optimal":
        terminal.note(f"this fit ended as {saved['status']}")
    vectors = {name: np.array(values, dtype=float) for name, values in coefficients.items()}
    return Fit(np.array(intercepts, dtype=float), vectors, indicators, targets, *_loss_of(saved, cure))


def _loss_of(saved: dict[str, Any], cure: str) -> tuple[str, list[Any]]:
    """With its classes, if it has any."""
    loss, classes = saved.get("loss") if saved["format_version"] > 1 else "squared", saved.get("classes")
    if loss not in LOSSES:
        raise InputError(f"its loss is none of {', '.join(LOSSES)}; {cure}")
    if loss != "logistic":
        return loss, []
    if not (
        isinstance(classes, list)
        and len(classes) == 2
        and all(type(label) is str or _is_finite(label) for label in classes)
    ):
        raise InputError(f"it lacks the two classes of a logistic fit; {cure}")
    return loss, classes


def _terms(saved: dict[str, Any]) -> tuple[list[str], list[Any], dict[str, Any]]:
    """The targets' names, the intercepts, and each column's coefficients. There are no intercepts if it is no fit."""
    with suppress(KeyError, TypeError, ValueError, AttributeError):
        if saved.get("kind") != "lasso_batch":
            return [], [saved["intercept"]], {name: [value] for name, value in saved["coefficients"].items()}
        if len(saved["targets"]) == len(saved["intercepts"]) == len(saved["coefs"]):
            by_name = zip(map(str, saved["names"]), zip(*saved["coefs"], strict=True), strict=True)
            return list(map(str, saved["targets"])), list(saved["intercepts"]), dict(by_name)
    return [], [], {}


def _on_table(fit: Fit, table: Table, reading: Reading) -> np.ndarray:
    """Only columns with a coefficient other than 0 are needed. A row that lacks one gets no prediction."""
    values, plain = np.tile(fit.intercepts, (len(table.rows), 1)), dict(fit.coefficients)
    zero = np.zeros_like(fit.intercepts)
    for column, levels in fit.indicators.items():
        effects = {level: zero if name is None else plain.pop(name, zero) for level, name in levels.items()}
        if any(effect.any() for effect in effects.values()):
            labels = table.labels(table.find(column, "the fit", by_number=False))
            if unseen := sorted({label for label in labels if label is not None and label not in effects}):
                reading.note(
                    f"column {shown(column)}: no indicator is set for the new {listed(list(map(shown, unseen)))}"
                )
            values += [zero + math.nan if label is None else effects.get(label, zero) for label in labels]
    for name, coefficient in plain.items():
        if coefficient.any():
            numbers = table.numbers(table.find(name, "the fit", by_number=False), required=True)
            assert numbers is not None
            values += coefficient * numbers[:, None]
    if np.isnan(values).any():
        rows = listed([str(table.rows[row]) for row in np.flatnonzero(np.isnan(values).any(axis=1))])
        reading.note(f"no prediction where a value is missing: row {rows}")
    return values


def _on_matrix(fit: Fit, content: Arrays, variable: str | None, reading: Reading) -> np.ndarray:
    X = pick_matrix(content, variable, reading)[1]
    names = numbered(content, X.shape[1])
    for name in sorted({name for name, value in fit.coefficients.items() if value.any()}.difference(names)):
        if not (content.open_ended and name[:1] == "x" and name[1:].isdecimal()):
            raise InputError(f"the fit needs the column {shown(name)}, but these are {names[0]} to {names[-1]}")
    x = np.array([fit.coefficients.get(name, 0 * fit.intercepts) for name in names])
    return as_operator(X, "X").in_float64().matmat(x) + fit.intercepts
