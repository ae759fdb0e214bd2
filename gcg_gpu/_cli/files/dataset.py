"""From files to the X, y, A and b of a problem."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .classes import coded_numbers, coded_words
from .common import InputError, Reading, require_room, shown
from .features import add_indicators, complete_rows, uninformative
from .formats import Arrays, about, read
from .table import Table
from .variables import column_of, numbered, pick_matrix, pick_targets, pick_vector


class Dataset(NamedTuple):
    X: Any
    y: Any
    names: list[str]
    target: str
    indicators: dict[str, dict[str, str | None]]  # text column -> value -> its column of X; None for a baseline
    #: The names of y's columns, if it has several.
    targets: Sequence[str] = ()
    #: For the logistic loss: the labels behind 0 and 1.
    classes: Sequence[Any] = ()


class Targets(NamedTuple):
    names: list[str]
    #: One column a name, and any kind of matrix; or a vector, for one name.
    values: Any
    classes: Sequence[Any] = ()


class Selection(NamedTuple):
    target: str | None = None
    variable: str | None = None
    exclude: Sequence[str] = ()
    categorical: Sequence[str] = ()
    intercept: bool = True
    #: None leaves it to the target.
    loss: str | None = None


def each_name(table: Table, wanted: Sequence[str], flag: str) -> set[str]:
    """A value may list several names with commas, unless it is a name itself."""
    return {
        table.find(name, flag) for item in wanted for name in ([item] if item in table.columns else item.split(","))
    }


def _numeric(table: Table, name: str, finite: bool = True, complete: bool = True) -> np.ndarray:
    values = table.numbers(name, required=True, finite=finite)
    assert values is not None
    if complete and np.isnan(values).any():
        raise InputError(f"row {table.rows[int(np.isnan(values).argmax())]}, column {shown(name)}: a value is missing")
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
    complete: bool = True,
    may_be_words: bool = False,
) -> Targets:
    """One row, or the column that is `wanted`, is a vector. `complete` is always asked of a matrix."""
    with about(path):
        content = read(path, reading, wanted)
        if isinstance(content, Arrays):
            name, values = pick_targets(content.variables, wanted, usual, reading)
            name = usual[0] if name == "X" else name
            return Targets([name] if values.ndim == 1 else [f"{name}:{k + 1}" for k in range(values.shape[1])], values)
        names = [content.find(wanted, "--target")] if wanted else list(content.columns)
        if len(names) > 1 and len(content.rows) > 1:
            _refuse_decimal_commas(content, reading)
            values = np.array([_numeric(content, name) for name in names]).T
            return Targets(names if content.has_header else [f"{usual[0]}:{k + 1}" for k in range(len(names))], values)
        if may_be_words and len(names) == 1:
            found = _target_column(content, names[0], reading, is_logistic=False)
            return found if content.has_header else found._replace(names=[usual[0]])
        vector = np.concatenate([_numeric(content, name, finite, complete) for name in names])
        return Targets([names[0] if content.has_header else usual[0]], vector)


def _target_column(table: Table, name: str, reading: Reading, is_logistic: bool) -> Targets:
    """Two words are two classes. Other text is an error."""
    labels = table.labels(name) if table.is_text(name) else []
    if labels and (is_logistic or len(set(labels) - {None}) == 2):
        return Targets([name], *coded_words(name, labels))
    return Targets([name], _numeric(table, name, complete=False))


def _refuse_decimal_commas(table: Table, reading: Reading) -> None:
    """Two bare columns of whole numbers may be one column of them."""
    if len(table.columns) != 2 or table.has_header or reading.decimal or reading.delimiter:
        return
    whole, fraction = (_numeric(table, name) for name in table.columns)
    if table.delimiter == "," and not (whole % 1).any() and not (fraction % 1).any() and (fraction >= 0).all():
        raise InputError(
            "it has 2 columns of whole numbers, or one with decimal commas; say which with --delimiter , or --decimal ,"
        )


def load_matrix(path: str, reading: Reading, variable: str | None) -> Any:
    with about(path):
        content = read(path, reading)
        if isinstance(content, Arrays):
            return pick_matrix(content, variable, reading)[1]
        return np.column_stack([_numeric(content, name) for name in content.columns])


def load_dataset(path: str, y_path: str | None, reading: Reading, selection: Selection) -> Dataset:
    target = None
    if y_path is not None:
        target = load_targets(y_path, reading, ("y", "Y", "b"), selection.target, complete=False, may_be_words=True)
    with about(path):
        content = read(path, reading, selection.target)
        load = _from_arrays if isinstance(content, Arrays) else _from_table
        return _for_loss(load(content, target, reading, selection), selection.loss, reading)  # type: ignore[arg-type]


def _for_loss(data: Dataset, loss: str | None, reading: Reading) -> Dataset:
    if data.targets and loss not in (None, "squared"):
        raise InputError(f"--loss {loss} takes one target, and there are {len(data.targets)}; pick one with --target")
    if data.classes and loss not in (None, "logistic"):
        words = " and ".join(map(shown, data.classes))
        raise InputError(f"the target {shown(data.target)} holds the words {words}, and --loss {loss} needs numbers")
    if loss == "logistic" and not data.classes:
        y, classes = coded_numbers(data.target, data.y)
        data = data._replace(y=y, classes=classes)
    if data.classes and list(data.classes) != [0, 1]:
        cause = "the target has two words, so the loss is logistic: " if loss is None else ""
        reading.note(f"{cause}the fit is the log-odds of {data.classes[1]!r} against {data.classes[0]!r}")
    return data


def _require_rows(count: int, y: Any) -> None:
    if y.shape[0] != count:
        found = f"the target has {len(y)} values" if y.ndim == 1 else f"the targets, one a column, have {y.shape[0]}"
        raise InputError(f"it has {count} rows, but {found}")


def _dataset(X: Any, names: list[str], target: Targets, indicators: dict[str, dict[str, str | None]]) -> Dataset:
    several = target.names if len(target.names) > 1 else ()
    return Dataset(X, target.values, names, target.names[0], indicators, several, target.classes)


def _from_arrays(content: Arrays, target: Targets | None, reading: Reading, selection: Selection) -> Dataset:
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
        name, vector = pick_vector(others, selection.target, ("y", "Y", "b"), reading)
        target = Targets([name], vector)
    elif target is None:
        column = names[-1] if selection.target is None else "x" + selection.target.strip().lower().removeprefix("x")
        if column not in names:
            raise InputError(
                f"--target: there is no column {shown(selection.target or '')}; they are {names[0]} to {names[-1]}"
            )
        if selection.target is None:
            reading.note(f"the target is the last column, {column}; use --target, or give y as a second file")
        target = Targets([column], column_of(X, names.index(column)))
        left_out.add(column)
    _require_rows(X.shape[0], target.values)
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
    return _dataset(X, names, target, {})


def _may_be_target(table: Table, name: str, is_logistic: bool) -> bool:
    return len(set(table.labels(name)) - {None}) == 2 if is_logistic else table.numbers(name) is not None


def _from_table(table: Table, target: Targets | None, reading: Reading, selection: Selection) -> Dataset:
    left_out = each_name(table, selection.exclude, "--exclude")
    categorical = each_name(table, selection.categorical, "--categorical")
    if target is None:
        if selection.target is not None:
            name = table.find(selection.target, "--target")
        else:
            usable = (name for name in reversed(table.columns) if name not in left_out | categorical)
            kind = "two-valued" if selection.loss == "logistic" else "numeric"
            name = next((name for name in usable if _may_be_target(table, name, selection.loss == "logistic")), "")
            if not name:
                raise InputError(f"no {kind} column is left to be the target; check --delimiter and --decimal")
            reading.note(f"the target is the last {kind} column, {shown(name)}; --target picks another")
        target = _target_column(table, name, reading, selection.loss == "logistic")
        left_out.add(name)
    _require_rows(len(table.rows), target.values)
    features: dict[str, Any] = {}
    y = target.values.tocsr() if scipy.sparse.issparse(target.values) else target.values
    absent = {target.names[0]: np.isnan(y) if y.ndim == 1 else np.zeros(y.shape[0], dtype=bool)}
    for name in (name for name in table.columns if name not in left_out):
        values: Any = None if name in categorical else table.numbers(name)
        if values is None:
            values = table.labels(name)
            present = [label for label in values if label is not None]
            if name not in categorical and (reason := uninformative(present, len(values))):
                reading.note(f"dropped the text column {shown(name)}: {reason}; --categorical keeps it")
                continue
        gaps = np.isnan(values) if isinstance(values, np.ndarray) else np.array([label is None for label in values])
        if gaps.all():
            reading.note(f"dropped the column {shown(name)}: it is empty")
        else:
            features[name], absent[name] = values, gaps | absent.get(name, False)
    keep = complete_rows(table, absent, reading)
    columns: dict[str, np.ndarray] = {}
    indicators = {}
    for name, values in features.items():
        if isinstance(values, np.ndarray):
            columns[name] = values[keep]
        else:
            labels = [values[row] for row in keep]
            indicators[name] = add_indicators(columns, features, name, labels, selection.intercept, reading)
    if not columns:
        raise InputError("no column is left to fit with; check --delimiter and --exclude")
    X = np.array(list(columns.values()), dtype=np.float64).T
    return _dataset(X, list(columns), target._replace(values=y if len(keep) == y.shape[0] else y[keep]), indicators)
