"""The X, y and weights of a regression from a file of arrays. Its columns are known by their numbers."""

from typing import Any

import numpy as np
import scipy.sparse

from .common import InputError, Reading, require_room, shown
from .dataset import Dataset, Selection, Targets, Weights
from .formats import Arrays
from .targets import aligned
from .variables import column_of, pick_matrix, pick_vector

#: A sparse matrix with more columns than this, most of them empty, is fitted without those.
MANY_COLUMNS = 100_000


def from_arrays(content: Arrays, target: Targets | None, reading: Reading, selection: Selection) -> Dataset:
    if selection.categorical:
        raise InputError("--categorical applies to tables only")
    name, X = pick_matrix(content, selection.variable, reading, (selection.target or "").partition(":")[0])
    others = {key: value for key, value in content.variables.items() if key != name}
    numbers = range(content.first_column, content.first_column + X.shape[1])
    left_out = {_place(item, numbers, "--exclude") for items in selection.exclude for item in items.split(",")}
    weights = None
    if selection.weights is not None and selection.weights.partition(":")[0] in others:
        weights = Weights(*pick_vector(others, selection.weights, (), reading, flag="--weights"))
        others.pop(weights.name, None)
    elif selection.weights is not None:
        left_out.add(place := _place(selection.weights, numbers, "--weights"))
        weights = Weights(f"x{numbers[place]}", column_of(X, place))
    if target is None and others:
        name, vector = pick_vector(others, selection.target, ("y", "Y", "b"), reading)
        target = Targets([name], vector)
    elif target is None:
        place = _target_place(selection.target, numbers, left_out, reading)
        target = Targets([f"x{numbers[place]}"], column_of(X, place))
        left_out.add(place)
    target = aligned(target, np.ones(X.shape[0], dtype=bool), X.shape[1])
    if weights is not None:
        if len(weights.values) != X.shape[0]:
            raise InputError(f"it has {X.shape[0]} rows, but {len(weights.values)} weights")
        weights = weights.checked(np.arange(1, X.shape[0] + 1))

    is_wanted = np.ones(len(numbers), dtype=bool)
    is_wanted[list(left_out)] = False
    is_used = _without_empty_columns(X, is_wanted, reading)
    places = np.flatnonzero(is_used)
    names = [f"x{number}" for number in (places + numbers.start).tolist()]
    data = Dataset.of(columns_of(X, places), names, target, {}, weights)
    return data if is_used is is_wanted else data._replace(is_kept=is_used[is_wanted])


def _place(wanted: str, numbers: range, flag: str) -> int:
    digits = wanted.strip().lower().removeprefix("x")
    if not (digits.isdecimal() and len(digits) < 20 and int(digits) in numbers):
        raise InputError(f"{flag}: there is no column {shown(wanted)}; they are x{numbers[0]} to x{numbers[-1]}")
    return int(digits) - numbers.start


def _target_place(wanted: str | None, numbers: range, left_out: set[int], reading: Reading) -> int:
    if wanted is not None:
        return _place(wanted, numbers, "--target")
    place = next((place for place in reversed(range(len(numbers))) if place not in left_out), None)
    if place is None:
        raise InputError("no column is left to be the target")
    reading.note(f"the target is the last column, x{numbers[place]}; use --target, or give y as a second file")
    return place


def _without_empty_columns(X: Any, is_wanted: np.ndarray, reading: Reading) -> np.ndarray:
    """`is_wanted` itself, unless they are many. Hashed features can leave millions empty."""
    if not scipy.sparse.issparse(X) or X.shape[1] <= MANY_COLUMNS:
        return is_wanted
    is_used = np.zeros_like(is_wanted)
    is_used[X.tocsr().indices] = True
    is_used &= is_wanted
    if not 0 < 2 * (count := np.count_nonzero(is_used)) < X.shape[1]:
        return is_wanted
    reading.note(f"only {count} of the {X.shape[1]} columns hold anything; the others are left out")
    return is_used


def columns_of(X: Any, places: np.ndarray) -> Any:
    if not len(places):
        raise InputError("no column is left to fit with")
    if len(places) == X.shape[1]:
        return X
    if scipy.sparse.issparse(X):  # SciPy's own indexing takes memory for each column
        X = X.tocoo()
        new = np.searchsorted(places, X.col).clip(max=len(places) - 1)
        is_kept = places[new] == X.col
        return scipy.sparse.csc_matrix((X.data[is_kept], (X.row[is_kept], new[is_kept])), (X.shape[0], len(places)))
    if places[-1] - places[0] + 1 == len(places):  # a view, so that a mapped file stays on disk
        return X[:, places[0] : places[-1] + 1]
    if isinstance(X, np.ndarray):
        cure = "; give y as a second file, and save X without them"
        require_room(X.nbytes, "a copy without the columns left out", cure)
    return X[:, places]
