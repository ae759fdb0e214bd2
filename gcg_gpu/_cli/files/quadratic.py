"""The A, b and bounds of a quadratic program, from two files or from one that holds them all."""

import re
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .common import InputError, Reading, shown
from .dataset import Targets
from .formats import Arrays, about, read
from .hdf5 import loaded
from .targets import complete_matrix, load_targets, of_variables
from .variables import as_dense, describe, pick_matrix

#: The matrix and the linear term, as files name them, and the sign that makes that term our b.
_OBJECTIVES = [
    ("P", "q", -1),
    ("H", "f", -1),
    ("Q", "c", -1),
    ("Q", "q", -1),
    ("H", "c", -1),
    ("H", "g", -1),
    ("A", "b", 1),
]
#: The matrix of constraints, and the names of what is below and above it. A vector may be on both sides.
_CONSTRAINTS = [
    ("A", "l", "u"),
    ("A", "rl", "ru"),
    ("A", "lbA", "ubA"),
    ("C", "l", "u"),
    ("G", "", "h"),
    ("Aineq", "", "bineq"),
    ("Aeq", "beq", "beq"),
]
_LOWER, _UPPER = ("lb", "lower", "xl", "l"), ("ub", "upper", "xu", "u")
#: A start or a solution, which may be saved beside the problem.
_POINT = re.compile(r"x_?(0|opt|star|true|ref|sol)?|sol(ution)?", re.IGNORECASE)
#: Collections of test problems write this, or more, for no bound.
_INFINITY = 1e20


class Program(NamedTuple):
    """Minimise x'Ax/2 - b'x + constant."""

    A: Any
    b: Targets
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None
    constant: float = 0.0


def load_program(
    a_path: str, b_path: str | None, reading: Reading, variable: str | None, target: str | None
) -> Program:
    with about(a_path):
        content = read(a_path, replace(reading, is_square=True))
        if b_path is None:
            if not isinstance(content, Arrays) or len(content.variables) < 2:
                raise InputError("it holds one matrix; give b as a second file, or save both in a .mat or .npz file")
            return _whole_program(content, reading, variable, target)
        if isinstance(content, Arrays):
            A = pick_matrix(content, variable, reading)[1]
        else:
            A = complete_matrix(content, list(content.places))
    return Program(A, load_targets(b_path, reading, ("b", "y"), target))


def _whole_program(content: Arrays, reading: Reading, variable: str | None, target: str | None) -> Program:
    rest = _without_struct_name(content.variables)
    matrix, vector, sign = _objective(rest, variable, target)
    content = Arrays(dict(rest))
    matrix, A = pick_matrix(content, matrix, reading)
    b = of_variables(content, vector, ("b",), reading)
    b = b if sign > 0 else b._replace(values=-b.values.astype(np.result_type(b.values.dtype, np.float32)))
    rest = {name: value for name, value in rest.items() if name not in (matrix, vector) and 0 not in value.shape}

    lower, upper = _bounds_from_constraints(rest, A.shape[1], is_quadprog=matrix == "H")
    for bound, names, tighter in ((lower, _LOWER, np.maximum), (upper, _UPPER, np.minimum)):
        if name := next((name for name in rest if name.lower() in names), None):
            tighter(bound, _bound(name, rest.pop(name), len(bound)), out=bound)
    constant = float(as_dense(rest.pop("r")).item()) if "r" in rest and np.prod(rest["r"].shape) == 1 else 0.0
    _refuse_unknown(rest, A.shape[1], reading)
    reading.note(f"the objective is x'{matrix}x/2 {'-' if sign > 0 else '+'} {vector}'x" + " + r" * bool(constant))
    if matrix == "P" and _is_one_triangle(A):  # solvers that call it P read only one
        reading.note(f"{matrix} holds one triangle, so the other is filled in")
        A = A + A.T - (scipy.sparse.diags if scipy.sparse.issparse(A) else np.diag)(A.diagonal())
    return Program(A, b, lower, upper, constant)


def _without_struct_name(variables: dict[str, Any]) -> dict[str, Any]:
    """If all are fields of one struct, or in one group."""
    split = [name.replace("/", ".").rpartition(".") for name in variables]
    is_one = len({owner for owner, _, _ in split}) == 1
    return dict(zip((field for _, _, field in split), variables.values(), strict=True)) if is_one else variables


def _objective(variables: dict[str, Any], matrix: str | None, vector: str | None) -> tuple[str, str, int]:
    """Flags name our own A and b, unless they name a known pair."""
    for usual_matrix, usual_vector, sign in _OBJECTIVES:
        is_named = matrix in (None, usual_matrix) and vector in (None, usual_vector)
        if is_named and usual_matrix in variables and usual_vector in variables:
            return usual_matrix, usual_vector, sign
    matrix, vector = matrix or "A", vector or "b"
    if matrix not in variables or vector.partition(":")[0] not in variables:
        raise InputError(
            f"it has {describe(variables)}, and not P and q, H and f, Q and c, or A and b; "
            "name the A and b of x'Ax/2 - b'x with --variable and --target"
        )
    return matrix, vector, 1


def _bound(name: str, value: Any, count: int) -> np.ndarray:
    values = as_dense(value).astype(float).ravel()
    if len(values) not in (1, count) or np.isnan(values).any():
        raise InputError(f"{shown(name)} must hold 1 or {count} numbers, and no NaN; it has {len(values)}")
    return np.broadcast_to(np.where(np.abs(values) < _INFINITY, values, np.copysign(np.inf, values)), count)


def _bounds_from_constraints(rest: dict[str, Any], count: int, is_quadprog: bool) -> tuple[np.ndarray, np.ndarray]:
    """A row with one entry is a bound, as OSQP's files write them. What is used leaves `rest`."""
    lower, upper = np.full(count, -np.inf), np.full(count, np.inf)
    for name, *sides in [*_CONSTRAINTS, ("A", "" if is_quadprog else "b", "b")]:
        if name not in rest or not any(side in rest for side in sides):
            continue
        matrix = loaded(rest.pop(name))
        rows = scipy.sparse.csr_matrix(matrix if scipy.sparse.issparse(matrix) else np.atleast_2d(matrix), dtype=float)
        if rows.shape[1] != count:
            raise InputError(f"the constraints {name} have {rows.shape[1]} columns, and the objective has {count}")
        below, above = (
            _bound(side, rest.get(side, np.array(absent)), rows.shape[0])
            for side, absent in zip(sides, (-np.inf, np.inf), strict=True)
        )
        for side in sides:
            rest.pop(side, None)
        rows.eliminate_zeros()
        lengths, is_binding = np.diff(rows.indptr), np.isfinite(below) | np.isfinite(above)
        is_general = is_binding & ((lengths > 1) | ((lengths == 0) & ((below > 0) | (above < 0))))
        if is_general.any():
            share = f"{np.count_nonzero(is_general)} of its {len(lengths)} rows"
            raise InputError(
                f"{name} holds general linear constraints, in {share}, "
                "and gcg-gpu solves only problems with bounds; use a general QP solver, such as OSQP or PIQP"
            )
        entries = rows.indptr[:-1][lengths == 1]
        ends = np.sort(np.array([below, above])[:, lengths == 1] / rows.data[entries], axis=0)
        if (below > above).any():
            raise InputError(
                f"row {int((below > above).argmax()) + 1} of {name} has its lower side above its upper one"
            )
        np.maximum.at(lower, rows.indices[entries], ends[0])
        np.minimum.at(upper, rows.indices[entries], ends[1])
    return lower, upper


def _refuse_unknown(rest: dict[str, Any], count: int, reading: Reading) -> None:
    """An answer that left out a constraint would look right."""
    unused = {name: value for name, value in rest.items() if name not in ("m", "n")}
    if unknown := {
        name: value for name, value in unused.items() if count in value.shape and not _POINT.fullmatch(name)
    }:
        raise InputError(
            f"{describe(unknown)} may hold general linear constraints, which gcg-gpu does not solve; "
            "name bounds lb and ub, and save the problem without anything else"
        )
    if unused:
        reading.note(f"left unused: {describe(unused)}")


def _is_one_triangle(A: Any) -> bool:
    if A.shape[0] != A.shape[1] or not (scipy.sparse.issparse(A) or type(A) is np.ndarray):
        return False
    if scipy.sparse.issparse(A):
        return bool(scipy.sparse.tril(A, -1).count_nonzero()) != bool(scipy.sparse.triu(A, 1).count_nonzero())
    return bool(np.tril(A, -1).any()) != bool(np.triu(A, 1).any())
