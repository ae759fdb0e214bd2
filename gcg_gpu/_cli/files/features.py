"""Making a table's columns fit for regression: missing values, and text as indicators."""

from typing import Any

import numpy as np

from .common import InputError, Reading, listed, require_room, shown
from .table import Table

MAX_LEVELS = 10_000


def uninformative(labels: list[str], rows: int) -> str | None:
    if 2 * len(labels) < rows:
        return "it is mostly empty"
    if len(set(labels)) == len(labels) > 2:
        return "every row has another value"
    return "it has only one value" if len(set(labels)) == 1 else None


def complete_rows(table: Table, absent: dict[str, np.ndarray], reading: Reading) -> np.ndarray:
    incomplete = np.any(list(absent.values()), axis=0)
    if incomplete.any():
        worst = sorted((name for name in absent if absent[name].any()), key=lambda name: -absent[name].sum())
        where = listed([f"{shown(name)} ({absent[name].sum()})" for name in worst])
        if incomplete.all():
            raise InputError(f"every row lacks a value, in {where}; leave such columns out with --exclude")
        rows = listed([str(table.rows[row]) for row in np.flatnonzero(incomplete)])
        reading.note(f"dropped {incomplete.sum()} of {len(incomplete)} rows for missing values in {where}: row {rows}")
    return np.flatnonzero(~incomplete)


def add_indicators(
    columns: dict[str, np.ndarray],
    taken: dict[str, Any],
    name: str,
    labels: list[str],
    intercept: bool,
    reading: Reading,
) -> dict[str, str | None]:
    levels, cure = sorted(set(labels)), f"; leave it out with --exclude {shown(name)}"
    if len(levels) > MAX_LEVELS:
        raise InputError(
            f"the text column {shown(name)} has {len(levels)} values, above the limit of {MAX_LEVELS}{cure}"
        )
    require_room(9 * len(labels) * (len(columns) + len(levels)), f"the {len(levels)} indicators of {shown(name)}", cure)
    place = {level: code for code, level in enumerate(levels)}
    codes, made = np.array([place[label] for label in labels]), {}
    for level in levels:
        # Of two values, one indicator says all. Of more, each keeps its own, so that none is favoured.
        column = None if intercept and len(levels) == 2 and place[level] == 0 else f"{name}={level}"
        while column is not None and (column in columns or column in taken):
            column += "'"
        made[level] = column
        if column is not None:
            columns[column] = codes == place[level]
    reading.note(
        f"the text column {shown(name)} became the indicators {listed([shown(c) for c in made.values() if c])}"
    )
    return made
