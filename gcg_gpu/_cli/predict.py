"""`gcg-gpu predict`."""

import math
import re
from argparse import Namespace
from collections.abc import Collection, Sequence
from dataclasses import replace
from decimal import Decimal
from typing import Any

import numpy as np
import scipy.sparse

from .._inputs import as_operator
from .._measures import mean_of
from .files.common import InputError, Reading, listed, quoted, shown
from .files.formats import Arrays, about, read
from .files.from_arrays import columns_of
from .files.labels import level_key
from .files.numbers import PLAIN
from .files.saved_fit import Fit, load_fit
from .files.table import Table
from .files.variables import pick_matrix, pick_vector
from .files.writing import Number, as_csv, as_json, unlike, write_result
from .shared import prepare
from .terminal import Terminal

#: By its name, a key for each row.
Keys = dict[str, list[str]]


def run(arguments: Namespace, terminal: Terminal) -> int:
    reading = prepare(arguments, terminal, arguments.model, arguments.file)
    if arguments.id and not arguments.json and (arguments.out or "").lower().endswith(".npy"):
        raise InputError("--id has no place in .npy; write .csv or .json")
    with about(arguments.model):
        fit = load_fit(arguments.model, terminal.note)
    effects, coefficients = _terms(fit)
    as_text = (*effects, *arguments.id)
    reading = replace(reading, expected=(*coefficients, *as_text), as_text=as_text, keeps_sparse_rows=True)
    with about(arguments.file), terminal.reading():
        content = read(arguments.file, reading)
        if isinstance(content, Table):
            values, keys = _on_table(fit, content, reading), _table_keys(content, arguments.id)
        else:
            values = _on_matrix(fit, content, arguments.variable, reading)
            keys = _matrix_keys(content, arguments.id, len(values), reading)
    _write(fit, mean_of(fit.loss, values), keys, arguments, terminal)
    return 0


def _write(fit: Fit, values: np.ndarray, keys: Keys, arguments: Namespace, terminal: Terminal) -> None:
    header, columns, values = fit.targets or ["prediction"], values.T.tolist(), values if fit.targets else values[:, 0]
    record: dict[str, Any] = {"kind": "predictions", "predictions": values}
    record |= ({"targets": fit.targets} if fit.targets else {}) | ({"ids": keys} if keys else {})
    if fit.classes:
        labels = [None if math.isnan(chance) else fit.classes[chance > 0.5] for chance in columns[0]]
        record |= {"labels": labels, "classes": fit.classes}
        header, columns = ["probability", "label"], [columns[0], labels]
    header = [*unlike(list(keys), header), *header]
    columns = [
        *([Number(key) if PLAIN["."].fullmatch(key) else key for key in each] for each in keys.values()),
        *columns,
    ]
    if arguments.out is not None:
        write_result(arguments.out, record, header, zip(*columns, strict=True), values)
    if arguments.json or arguments.out is None:
        terminal.write(as_json(record) if arguments.json else as_csv(header, zip(*columns, strict=True)))


def _terms(fit: Fit) -> tuple[dict[str, dict[str, np.ndarray]], dict[str, np.ndarray]]:
    """Of the columns that matter: for each of text, what its values add; and for each of numbers, its coefficient."""
    plain, zero, effects = dict(fit.coefficients), np.zeros_like(fit.intercepts), {}
    for column, levels in fit.indicators.items():
        added = {level: zero if name is None else plain.pop(name, zero) for level, name in levels.items()}
        if any(effect.any() for effect in added.values()):
            effects[column] = added
    return effects, {name: coefficient for name, coefficient in plain.items() if coefficient.any()}


def _on_table(fit: Fit, table: Table, reading: Reading) -> np.ndarray:
    """A row that lacks a value which matters gets no prediction, and keeps its place."""
    effects, coefficients = _terms(fit)
    found = {name: table.find(name, "the fit", by_number=False) for name in (*effects, *coefficients)}
    values, zero = np.tile(fit.intercepts, (len(table.rows), 1)), np.zeros_like(fit.intercepts)
    table.load_text(found[column] for column in effects)
    for column, added in effects.items():
        labels = table.labels(found[column], known=added)
        known = _matched(labels.levels, added)
        if unseen := sorted(level for level, match in zip(labels.levels, known, strict=True) if match is None):
            reading.note(f"column {shown(column)}: no indicator is set for the new {quoted(unseen)}")
        by_level = [zero if match is None else added[match] for match in known]
        values += labels.lookup(np.reshape(by_level, (len(known), len(zero))))
    for name, coefficient in coefficients.items():
        values += table.matrix([found[name]]) * coefficient
    if len(lacking := np.union1d(table.rows[np.isnan(values).any(axis=1)], table.voids)):
        reading.note(f"no prediction where a value is missing: row {listed(lacking.astype(int))}")
    slots = table.slots()
    in_place = np.full((len(slots), len(zero)), np.nan)
    in_place[slots] = values
    return in_place


def _matched(levels: Sequence[str], known: Collection[str]) -> list[str | None]:
    """For each level, the fit's own that it spells.

    Earlier fits hold 02134 as 2134, and a value in single quotes with those. Spreadsheets drop leading zeros, too.
    """
    matches = [level if level in known else None for level in levels]
    for key in (level_key, _as_number, lambda level: level.strip("'")):
        by_key: dict[Any, str | None] = {}
        for level in known:
            by_key[key(level)] = None if key(level) in by_key else level
        matches = [match or by_key.get(key(level)) for level, match in zip(levels, matches, strict=True)]
    return matches


def _as_number(level: str) -> Decimal | str:
    return Decimal(level) if PLAIN["."].fullmatch(level) and len(level.lower().partition("e")[2]) < 9 else level


def _table_keys(table: Table, wanted: list[str]) -> Keys:
    """As they are written. A first column of row labels has no name, and goes by its number."""
    keys, slots = {}, table.slots()
    for item in wanted:
        is_labels = table.row_labels is not None and item in ("", "1") and item not in table.places
        name = "id" if is_labels else table.find(item, "--id")
        in_place = np.full(len(slots), "", dtype=object)
        in_place[slots] = table.cells((table.row_labels or 0) if is_labels else table.places[name])
        keys[name] = in_place.tolist()
    return keys


def _on_matrix(fit: Fit, content: Arrays, variable: str | None, reading: Reading) -> np.ndarray:
    X = pick_matrix(content, variable, reading)[1]
    first, last, used = content.first_column, content.first_column + X.shape[1] - 1, {}
    for name, coefficient in fit.coefficients.items():
        number = int(name[1:]) if re.fullmatch(r"x(0|[1-9][0-9]{0,18})", name) else None
        if number is not None and first <= number <= last:
            used[number - first] = coefficient
        elif coefficient.any() and not (content.open_ended and number is not None):
            raise InputError(f"the fit needs the column {shown(name)}, but these are x{first} to x{last}")
    places = np.array(sorted(used) or [0])
    x = np.array([used.get(place, 0 * fit.intercepts) for place in places.tolist()])
    if scipy.sparse.issparse(X):  # which may be far wider than the fit
        return columns_of(X, places) @ x + fit.intercepts
    operator = as_operator(X, "X").in_float64()
    return operator.matmat(operator.spread(places, x)) + fit.intercepts


def _matrix_keys(content: Arrays, wanted: list[str], count: int, reading: Reading) -> Keys:
    keys = {}
    for item in wanted:
        name, vector = pick_vector(content.variables, item, (), reading, flag="--id")
        if len(vector) != count:
            raise InputError(f"it has {count} rows, but --id {shown(item)} has {len(vector)} values")
        keys[name] = [str(key).removesuffix(".0") for key in vector.tolist()]
    return keys
