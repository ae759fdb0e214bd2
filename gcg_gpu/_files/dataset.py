"""From files to the X, y, A and b of a problem."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .common import InputError, Reading, listed, require_room, shown
from .formats import Arrays, about, read
from .table import Table

MAX_LEVELS = 10_000


class Dataset(NamedTuple):
    X: Any
    y: np.ndarray
    names: list[str]
    target: str
    indicators: dict[str, dict[str, str | None]]  # text column -> value -> its column of X; None for a baseline


class Selection(NamedTuple):
    target: str | None = None
    variable: str | None = None
    exclude: Sequence[str] = ()
    categorical: Sequence[str] = ()
    intercept: bool = True


def each_name(table: Table, wanted: Sequence[str], flag: str) -> set[str]:
    """A value may list several names with commas, unless it is a name itself."""
    return {
        table.find(name, flag) for item in wanted for name in ([item] if item in table.columns else item.split(","))
    }


def numbered(content: Arrays, count: int) -> list[str]:
    return [f"x{j}" for j in range(content.first_column, content.first_column + count)]


def _is_vector(value: Any) -> bool:
    return value.ndim == 1 or (value.ndim == 2 and 1 in value.shape)


def _describe(variables: dict[str, Any]) -> str:
    return listed([f"{name} ({' × '.join(map(str, value.shape))})" for name, value in variables.items()], 10) or "none"


def _variable(variables: dict[str, Any], wanted: str, flag: str) -> str:
    matches = (
        [wanted]
        if wanted in variables
        else [name for name in variables if name.casefold() == wanted.casefold().strip()]
    )
    if len(matches) != 1:
        raise InputError(f"{flag}: there is no variable {shown(wanted)}; there are {_describe(variables)}")
    return matches[0]


def _only(
    variables: dict[str, Any],
    usual: Sequence[str],
    candidates: list[str],
    what: str,
    flag: str,
    reading: Reading,
) -> str:
    """The variable with a usual name, or else the one that could be meant."""
    if len(variables) == 1 and candidates:
        return candidates[0]
    if name := next((name for name in usual if name in candidates), None):
        return name
    if len(candidates) != 1:
        raise InputError(f"name the variable that is {what} with {flag}; there are {_describe(variables)}")
    reading.note(f"took the variable {shown(candidates[0])} as {what}; {flag} picks another")
    return candidates[0]


def pick_matrix(content: Arrays, wanted: str | None, reading: Reading, besides: str | None = None) -> tuple[str, Any]:
    variables = content.variables
    if wanted is not None:
        name = _variable(variables, wanted, "--variable")
    else:
        others = [name for name, value in variables.items() if name != besides and value.ndim]
        candidates = [name for name in others if not _is_vector(variables[name]) or name in ("X", "A")] or others
        name = _only(variables, ("X", "A", "x"), candidates, "the matrix", "--variable", reading)
    value = variables[name]
    if value.ndim not in (1, 2) or value.dtype.kind not in "fiub":
        raise InputError(f"it holds {value.dtype} in the shape {value.shape}, where a matrix of real numbers is needed")
    return name, value[:, None] if value.ndim == 1 else value


def _dense(value: Any) -> np.ndarray:
    return value.toarray() if scipy.sparse.issparse(value) else np.asarray(value)


def _column(matrix: Any, place: int) -> np.ndarray:
    return _dense((matrix.tocsc() if scipy.sparse.issparse(matrix) else matrix)[:, [place]]).ravel()


def pick_vector(
    variables: dict[str, Any], wanted: str | None, usual: Sequence[str], reading: Reading
) -> tuple[str, np.ndarray]:
    """`wanted` is a variable's name, or NAME:K for its column K, from 1."""
    if wanted is None:
        candidates = [name for name, value in variables.items() if _is_vector(value) or name in usual]
        wanted = _only(variables, usual, candidates or list(variables), f"the vector {usual[0]}", "--target", reading)
        if variables[wanted].ndim == 2 and not _is_vector(variables[wanted]) and wanted in usual:
            reading.note(f"the target is the first column of the matrix {wanted}; --target {wanted}:2 is the second")
            wanted += ":1"
    name, _, column = (wanted, "", "") if wanted in variables else wanted.partition(":")
    if len(variables) == 1 and name.isdecimal():
        name, column = next(iter(variables)), name
    value = variables[name := _variable(variables, name, "--target")]
    if _is_vector(value) and not column:
        return name, _dense(value).ravel()
    if value.ndim != 2 or not (column.isdecimal() and 1 <= int(column[:9]) <= value.shape[1]):
        raise InputError(f"{_describe({name: value})} is not one column; pick one, as in --target {name}:1")
    return f"{name}:{column}", _column(value, int(column) - 1)


def _numeric(table: Table, name: str, finite: bool = True, complete: bool = True) -> np.ndarray:
    values = table.numbers(name, required=True, finite=finite)
    assert values is not None
    if complete and np.isnan(values).any():
        raise InputError(f"row {table.rows[int(np.isnan(values).argmax())]}, column {shown(name)}: a value is missing")
    return values


def load_vector(
    path: str,
    reading: Reading,
    usual: Sequence[str],
    wanted: str | None = None,
    finite: bool = True,
    complete: bool = True,
) -> tuple[str, np.ndarray]:
    with about(path):
        content = read(path, reading, wanted)
        if isinstance(content, Arrays):
            name, vector = pick_vector(content.variables, wanted, usual, reading)
            return usual[0] if name == "X" else name, vector
        names = [content.find(wanted, "--target")] if wanted else list(content.columns)
        if len(names) > 1 and len(content.rows) > 1:
            raise InputError(
                f"it has {len(names)} columns; pick one with --target, or use --decimal , for decimal commas"
            )
        vector = np.concatenate([_numeric(content, name, finite, complete) for name in names])
        return names[0] if content.has_header else usual[0], vector


def load_matrix(path: str, reading: Reading, variable: str | None) -> Any:
    with about(path):
        content = read(path, reading)
        if isinstance(content, Arrays):
            return pick_matrix(content, variable, reading)[1]
        return np.column_stack([_numeric(content, name) for name in content.columns])


def load_dataset(path: str, y_path: str | None, reading: Reading, selection: Selection) -> Dataset:
    target = None if y_path is None else load_vector(y_path, reading, ("y", "Y", "b"), selection.target, complete=False)
    with about(path):
        content = read(path, reading, selection.target)
        if isinstance(content, Arrays):
            return _from_arrays(content, target, reading, selection)
        return _from_table(content, target, reading, selection)


def _require_rows(count: int, y: np.ndarray) -> None:
    if len(y) != count:
        raise InputError(f"it has {count} rows, but the target has {len(y)} values")


def _from_arrays(
    content: Arrays, target: tuple[str, np.ndarray] | None, reading: Reading, selection: Selection
) -> Dataset:
    if selection.categorical:
        raise InputError("--categorical applies to tables only")
    name, X = pick_matrix(content, selection.variable, reading, (selection.target or "").partition(":")[0])
    names, others = (
        numbered(content, X.shape[1]),
        {key: value for key, value in content.variables.items() if key != name},
    )
    left_out = {item.strip() for items in selection.exclude for item in items.split(",")}
    left_out = {f"x{item}" if item.isdecimal() else item for item in left_out}
    if target is None and others:
        target = pick_vector(others, selection.target, ("y", "Y", "b"), reading)
    elif target is None:
        column = names[-1] if selection.target is None else "x" + selection.target.strip().lower().removeprefix("x")
        if column not in names:
            raise InputError(
                f"--target: there is no column {shown(selection.target or '')}; they are {names[0]} to {names[-1]}"
            )
        if selection.target is None:
            reading.note(f"the target is the last column, {column}; use --target, or give y as a second file")
        target = column, _column(X, names.index(column))
        left_out.add(column)
    _require_rows(X.shape[0], target[1])
    if left_out:
        if unknown := left_out.difference(names):
            raise InputError(f"--exclude: there is no column {shown(min(unknown))}; they are {names[0]} to {names[-1]}")
        keep = [j for j, name in enumerate(names) if name not in left_out]
        if not keep:
            raise InputError("no column is left to fit with")
        if scipy.sparse.issparse(X):
            X = X.tocsc()[:, keep]
        elif keep[-1] - keep[0] + 1 == len(keep):  # a view, so that a mapped file stays on disk
            X = X[:, keep[0] : keep[-1] + 1]
        else:
            require_room(
                X.nbytes,
                "a copy without the columns left out",
                "; give y as a second file, and save X without them",
            )
            X = X[:, keep]
        names = [names[j] for j in keep]
    return Dataset(X, target[1], names, target[0], {})


def _from_table(table: Table, target: tuple[str, np.ndarray] | None, reading: Reading, selection: Selection) -> Dataset:
    left_out = each_name(table, selection.exclude, "--exclude")
    categorical = each_name(table, selection.categorical, "--categorical")
    if target is None:
        if selection.target is not None:
            name = table.find(selection.target, "--target")
        else:
            usable = (name for name in reversed(table.columns) if name not in left_out | categorical)
            name = next((name for name in usable if table.numbers(name) is not None), "")
            if not name:
                raise InputError("no column of numbers is left to be the target; check --delimiter and --decimal")
            reading.note(f"the target is the last numeric column, {shown(name)}; --target picks another")
        target = name, _numeric(table, name, complete=False)
        left_out.add(name)
    _require_rows(len(table.rows), target[1])
    features: dict[str, Any] = {}
    absent = {target[0]: np.isnan(target[1])}
    for name in (name for name in table.columns if name not in left_out):
        values: Any = None if name in categorical else table.numbers(name)
        if values is None:
            values = table.labels(name)
            present = [label for label in values if label is not None]
            if name not in categorical and (reason := _uninformative(present, len(values))):
                reading.note(f"dropped the text column {shown(name)}: {reason}; --categorical keeps it")
                continue
        gaps = np.isnan(values) if isinstance(values, np.ndarray) else np.array([label is None for label in values])
        if gaps.all():
            reading.note(f"dropped the column {shown(name)}: it is empty")
        else:
            features[name], absent[name] = values, gaps | absent.get(name, False)
    keep = _complete_rows(table, absent, reading)
    columns: dict[str, np.ndarray] = {}
    indicators = {}
    for name, values in features.items():
        if isinstance(values, np.ndarray):
            columns[name] = values[keep]
        else:
            labels = [values[row] for row in keep]
            indicators[name] = _add_indicators(columns, features, name, labels, selection.intercept, reading)
    if not columns:
        raise InputError("no column is left to fit with; check --delimiter and --exclude")
    return Dataset(
        np.array(list(columns.values()), dtype=np.float64).T,
        target[1][keep],
        list(columns),
        target[0],
        indicators,
    )


def _uninformative(labels: list[str], rows: int) -> str | None:
    if 2 * len(labels) < rows:
        return "it is mostly empty"
    if len(set(labels)) == len(labels) > 2:
        return "every row has another value"
    return "it has only one value" if len(set(labels)) == 1 else None


def _complete_rows(table: Table, absent: dict[str, np.ndarray], reading: Reading) -> np.ndarray:
    incomplete = np.any(list(absent.values()), axis=0)
    if incomplete.any():
        worst = sorted((name for name in absent if absent[name].any()), key=lambda name: -absent[name].sum())
        where = listed([f"{shown(name)} ({absent[name].sum()})" for name in worst])
        if incomplete.all():
            raise InputError(f"every row lacks a value, in {where}; leave such columns out with --exclude")
        rows = listed([str(table.rows[row]) for row in np.flatnonzero(incomplete)])
        reading.note(f"dropped {incomplete.sum()} of {len(incomplete)} rows for missing values in {where}: row {rows}")
    return np.flatnonzero(~incomplete)


def _add_indicators(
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
