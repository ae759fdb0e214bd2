"""A table's columns as a matrix: numbers as they are, and text as indicators."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..._backend.threads import in_threads
from .common import InputError, Reading, quoted, reading_threads, require_room, shown
from .dataset import Indicators
from .labels import MISSING, Labels
from .table import Table

MAX_LEVELS = 10_000
#: X is sparse if its dense form would have more entries than this, and this many for each that is stored.
MOST_DENSE_ENTRIES, _SPARSE_GAIN = 1 << 22, 4
#: A stored entry, with the copies that building and solving make.
_BYTES_AN_ENTRY = 40
_ENTRIES_COPIED = 1 << 20
#: More text columns than this share one note.
_MOST_NOTED = 8

#: By name and in order: a column's labels, or None for a column of numbers.
Features = dict[str, Labels | None]


class _Ones(NamedTuple):
    """Where the indicators of one text column are 1 in X."""

    rows: np.ndarray
    columns: np.ndarray


def design(
    table: Table, features: Features, keep: np.ndarray, intercept: bool, reading: Reading
) -> tuple[Any, list[str], Indicators]:
    """X on the rows `keep`, its columns' names, and the indicators among them."""
    names: list[str] = []
    indicators: Indicators = {}
    sources, targets, ones, taken = [], [], [], set[str]()
    for name, labels in features.items():
        if labels is None:
            sources.append(table.places[name])
            targets.append(len(names))
            names.append(name)
            continue
        labels = labels._replace(codes=labels.codes[keep])
        indicators[name] = made = _indicator_names(name, labels, intercept, features, taken)
        columns = [column for column in made.values() if column is not None]
        place_of = {column: place for place, column in enumerate(columns, len(names))}
        places = labels.lookup([place_of.get(made.get(level) or "", MISSING) for level in labels.levels], MISSING)
        ones.append(_Ones(np.flatnonzero(places != MISSING), places[places != MISSING]))
        names += columns
    _note_indicators(indicators, reading)
    return (
        _matrix(table.values, keep, np.array(sources, int), np.array(targets, int), ones, len(names)),
        names,
        indicators,
    )


def _indicator_names(
    name: str, labels: Labels, intercept: bool, features: Features, taken: set[str]
) -> dict[str, str | None]:
    """Of two values, one indicator says all. Of more, each keeps its own, so that none is favoured."""
    present = np.unique(labels.codes).tolist()
    if len(present) > MAX_LEVELS:
        cause = f"the text column {shown(name)} has {len(present)} values, above the limit of {MAX_LEVELS}"
        raise InputError(f"{cause}; leave it out with --exclude {shown(name)}")
    levels = sorted(labels.levels[code] for code in present)
    made: dict[str, str | None] = {levels.pop(0): None} if intercept and len(levels) == 2 else {}
    for level in levels:
        column = f"{name}={level}"
        while column in features or column in taken:
            column += "'"
        made[level] = column
        taken.add(column)
    return made


def _note_indicators(indicators: Indicators, reading: Reading) -> None:
    if len(indicators) > _MOST_NOTED:
        reading.note(f"the text columns {quoted(list(indicators))} became indicators, named column=value")
        return
    for name, made in indicators.items():
        reading.note(f"the text column {shown(name)} became the indicators {quoted([c for c in made.values() if c])}")


def _matrix(
    values: np.ndarray, keep: np.ndarray, sources: np.ndarray, targets: np.ndarray, ones: list[_Ones], width: int
) -> Any:
    """The columns `sources` of the values go to `targets`."""
    count, stored, cure = len(keep), len(sources) + len(ones), "; leave text columns out with --exclude"
    if count * width > MOST_DENSE_ENTRIES and width >= _SPARSE_GAIN * stored:
        require_room(_BYTES_AN_ENTRY * count * stored, "X with its indicators", cure)
        entries = np.ones(count * len(sources) + sum(len(part.rows) for part in ones))
        entries[: count * len(sources)] = values[np.ix_(keep, sources)].ravel(order="F")
        rows = np.concatenate([np.tile(np.arange(count), len(sources)), *(part.rows for part in ones)])
        columns = np.concatenate([np.repeat(targets, count), *(part.columns for part in ones)])
        return scipy.sparse.csc_matrix((entries, (rows, columns)), shape=(count, width))
    require_room(8 * count * width, "X with its indicators", cure)
    X, step = np.zeros((count, width), order="F"), max(1, _ENTRIES_COPIED // len(values))

    def copy(start: int) -> None:
        block = values[:, sources[start], None] if step == 1 else values[:, sources[start : start + step]]
        X[:, targets[start : start + step]] = block if count == len(values) else block.T.take(keep, axis=1).T

    list(in_threads(copy, range(0, len(sources), step), reading_threads()))
    for part in ones:
        X[part] = 1
    return X
