"""Targets and other vectors, from a column of the table or from a file of their own."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse

from .classes import coded_words
from .common import InputError, Reading, quoted, shown
from .dataset import Targets
from .formats import Arrays, about, read
from .table import Table
from .variables import pick_targets


def complete_matrix(table: Table, names: Sequence[str], finite: bool = True) -> np.ndarray:
    values = table.matrix(names, finite)
    if (gaps := np.isnan(values)).any():
        row = int(gaps.any(axis=1).argmax())
        raise InputError(f"row {table.rows[row]}, column {shown(names[gaps[row].argmax()])}: a value is missing")
    return values


def load_vector(path: str, reading: Reading, name: str) -> np.ndarray:
    """It may hold infinities."""
    found = load_targets(path, reading, (name,), finite=False)
    if len(found.names) > 1:
        with about(path):
            raise InputError(
                f"it has {len(found.names)} columns, and one is needed; use --decimal , for decimal commas"
            )
    return found.values


def load_targets(
    path: str,
    reading: Reading,
    usual: Sequence[str],
    wanted: str | None = None,
    finite: bool = True,
    for_regression: bool = False,
) -> Targets:
    """One row, or the column that is `wanted`, is a vector. `for_regression`, one column may have gaps or two words."""
    with about(path):
        content = read(path, replace(reading, transpose=False, expected=(wanted,) if wanted else ()))
        if isinstance(content, Arrays):
            return of_variables(content, wanted, usual, reading)
        names = [content.find(wanted, "--target")] if wanted else list(content.places)
        slots = content.slots() if len(content.voids) else None
        if len(names) > 1 and len(content.rows) > 1:
            _refuse_decimal_commas(content, reading)
            values = complete_matrix(content, names)
            names = names if content.has_header else [f"{usual[0]}:{k + 1}" for k in range(len(names))]
            return Targets(names, values, slots=slots)
        label = [names[0] if content.has_header else usual[0]]
        if for_regression and len(names) == 1:
            return target_column(content, names[0], is_logistic=False)._replace(names=label, slots=slots)
        vector = content.matrix(names) if for_regression else complete_matrix(content, names, finite)
        return Targets(label, vector.ravel())


def of_variables(content: Arrays, wanted: str | None, usual: Sequence[str], reading: Reading) -> Targets:
    name, values = pick_targets(content.variables, wanted, usual, reading)
    name = usual[0] if name == "X" else name
    return Targets([name] if values.ndim == 1 else [f"{name}:{k + 1}" for k in range(values.shape[1])], values)


def target_column(table: Table, name: str, is_logistic: bool) -> Targets:
    """Two words are two classes. Other text is an error."""
    if table.is_text(name):
        labels = table.labels(name)
        if is_logistic or labels.has_two_values():
            return Targets([name], *coded_words(name, labels))
        if len(labels.levels) > 2 and not table.written(name).has_numbers:
            words = f"{len(labels.levels)} words, {quoted(sorted(labels.levels))}"
            raise InputError(f"the target {shown(name)} has {words}; it needs numbers, or two classes")
    return Targets([name], table.matrix([name])[:, 0])


def _refuse_decimal_commas(table: Table, reading: Reading) -> None:
    """Two bare columns of whole numbers may be one column of them."""
    if len(table.places) != 2 or table.has_header or reading.decimal or reading.delimiter:
        return
    values = complete_matrix(table, list(table.places))
    if table.delimiter == "," and not (values % 1).any() and (values[:, 1] >= 0).all():
        raise InputError(
            "it has 2 columns of whole numbers, or one with decimal commas; say which with --delimiter , or --decimal ,"
        )


def aligned(target: Targets, slots: np.ndarray, width: int) -> Targets:
    """With a value for each row of data in the other file, whose `slots` and `width` these are.

    An empty row holds its place in either file, where the files then have the same length.
    """
    values = target.values.tocsr() if scipy.sparse.issparse(target.values) else target.values
    own = np.ones(values.shape[0], dtype=bool) if target.slots is None else target.slots
    for mine, theirs in ((own, slots), (own[own], slots[slots]), (own, slots[slots]), (own[own], slots)):
        if len(mine) == len(theirs) and (values.ndim == 1 or mine[theirs].all()):
            places = np.cumsum(mine)[theirs] - 1
            picked = values if mine.all() and theirs.all() else values[places]
            return target._replace(values=picked if mine[theirs].all() else np.where(mine[theirs], picked, np.nan))
    count = values.shape[0]
    found = f"the target has {count} values" if values.ndim == 1 else f"the targets, one a column, have {count}"
    cure = "; for samples in columns, see --transpose" if width - 1 <= count <= width else ""
    raise InputError(f"it has {np.count_nonzero(slots)} rows, but {found}{cure}")
