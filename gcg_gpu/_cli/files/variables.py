"""Picking the matrix and the vector that are meant, from a file of several arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from .common import InputError, Reading, listed, shown
from .formats import Arrays
from .hdf5 import loaded


def _is_vector(value: Any) -> bool:
    return value.ndim == 1 or (value.ndim == 2 and 1 in value.shape)


def describe(variables: dict[str, Any]) -> str:
    return listed([f"{name} ({' × '.join(map(str, value.shape))})" for name, value in variables.items()], 10) or "none"


def _variable(variables: dict[str, Any], wanted: str, flag: str) -> str:
    matches = (
        [wanted]
        if wanted in variables
        else [name for name in variables if name.casefold() == wanted.casefold().strip()]
    )
    if len(matches) != 1:
        raise InputError(f"{flag}: there is no variable {shown(wanted)}; there are {describe(variables)}")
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
    for name in usual:
        if name in candidates:
            return name
        if len(in_groups := [other for other in candidates if other.endswith("/" + name)]) == 1:
            return in_groups[0]
    if len(candidates) != 1:
        raise InputError(f"name the variable that is {what} with {flag}; there are {describe(variables)}")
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
    value = loaded(value)
    if value.ndim == 1:
        return name, value[:, None]
    return name, value.T if reading.transpose else value


def as_dense(value: Any) -> np.ndarray:
    value = loaded(value)
    return value.toarray() if scipy.sparse.issparse(value) else np.asarray(value)


def column_of(matrix: Any, place: int) -> np.ndarray:
    return as_dense((matrix.tocsc() if scipy.sparse.issparse(matrix) else loaded(matrix))[:, [place]]).ravel()


def pick_vector(
    variables: dict[str, Any], wanted: str | None, usual: Sequence[str], reading: Reading, flag: str = "--target"
) -> tuple[str, np.ndarray]:
    """`wanted` is a variable's name, or NAME:K for its column K, from 1."""
    if wanted is None:
        candidates = [name for name, value in variables.items() if _is_vector(value) or name in usual]
        wanted = _only(variables, usual, candidates or list(variables), f"the vector {usual[0]}", "--target", reading)
        if variables[wanted].ndim == 2 and not _is_vector(variables[wanted]) and wanted in usual:
            reading.note(
                f"the target is the first column of the matrix {wanted}; --target {wanted}:2 is the second, "
                "and the file named twice gives all"
            )
            wanted += ":1"
    name, _, column = (wanted, "", "") if wanted in variables else wanted.partition(":")
    if len(variables) == 1 and name.isdecimal():
        name, column = next(iter(variables)), name
    value = variables[name := _variable(variables, name, flag)]
    if _is_vector(value) and not column:
        return name, as_dense(value).ravel()
    if value.ndim != 2 or not (column.isdecimal() and 1 <= int(column[:9]) <= value.shape[1]):
        raise InputError(f"{describe({name: value})} is not one column; pick one, as in {flag} {name}:1")
    return f"{name}:{column}", column_of(value, int(column) - 1)


def pick_targets(
    variables: dict[str, Any], wanted: str | None, usual: Sequence[str], reading: Reading
) -> tuple[str, Any]:
    """`pick_vector`, or a whole matrix of them where no column is asked for."""
    if wanted is None:
        usual = [*usual, *(name.upper() for name in usual)]
        candidates = [name for name, value in variables.items() if _is_vector(value) or name in usual]
        wanted = _only(variables, usual, candidates or list(variables), f"the vector {usual[0]}", "--target", reading)
    matches = [
        name
        for name in variables
        if name == wanted or (wanted not in variables and name.casefold() == wanted.casefold())
    ]
    if len(matches) == 1 and variables[matches[0]].ndim == 2 and not _is_vector(variables[matches[0]]):
        return matches[0], loaded(variables[matches[0]])
    return pick_vector(variables, wanted, usual, reading)
