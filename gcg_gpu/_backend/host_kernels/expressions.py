"""A function of array expressions as one pass over its vectors. The function itself is the twin.

It is traced as for CUDA, but no compiler is at hand when a solve runs. So the trace becomes a short program, which
`expressions.h` interprets. Unlike NumPy, that computes in float64 throughout, and rounds only what it returns.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..tracing import NUMBER, Reduction, Symbol, Vector, have_loops, results_of
from .library import compiled

#: In the order of their numbers in `expressions.h`. From "add" on, the names are NumPy's.
_OPERATIONS = (
    *("loop", "number", "constant", "load", "store", "SUM", "dot", "LEAST", "MOST", "add", "subtract", "multiply"),
    *("divide", "logical_and", "logical_or", "less", "less_equal", "equal", "not_equal", "negative", "logical_not"),
    *("absolute", "sign", "sqrt", "isfinite", "minimum", "maximum", "where", "exp", "expm1", "log1p"),
)
_STARTS = {"SUM": 0.0, "LEAST": math.inf, "MOST": -math.inf}
_KINDS = {"N": None, "T": True, "F": False, "n": NUMBER}
_MOST_REGISTERS, _MOST_RESULTS = 64, 32


class Program(NamedTuple):
    """As `run` in `expressions.h` reads it."""

    code: bytes
    constants: bytes
    wanted: tuple[Any, ...]
    registers: int
    returns_tuple: bool


class _Step(NamedTuple):
    """It gives a register its value, or passes registers on to a result."""

    operation: str
    target: Symbol | int
    operands: tuple[Symbol, ...]


class _Programs(dict[tuple[Callable[..., Any], bytes], Program | None]):
    def __missing__(self, key: tuple[Callable[..., Any], bytes]) -> Program | None:
        function, signature = key
        letters, loops = signature[::2].decode(), signature[1::2]
        kinds = [_KINDS.get(letter, Vector(letter, loop)) for letter, loop in zip(letters, loops, strict=True)]
        results, returns_tuple = results_of(function, kinds)
        self[key] = program = _assemble(results, returns_tuple) if have_loops(results) else None
        return program


_PROGRAMS = _Programs()


def apply(function: Callable[..., Any], arguments: tuple[Any, ...], by_rows: bool = False) -> Any:
    """As `Backend.apply` or `apply_to_rows`. None unless all arrays are packed, not empty, and float or bool."""
    return compiled.apply(_PROGRAMS, np.empty, function, arguments, by_rows)


def _assemble(results: list[Symbol | Reduction], returns_tuple: bool) -> Program:
    loops: dict[Any, dict[Any, _Step]] = {}
    for place, result in enumerate(results):
        step = _last_step(place, result)
        steps = loops.setdefault((result.of if isinstance(result, Reduction) else result).loop, {})
        for operand in step.operands:
            _add_steps(operand, steps)
        steps[place] = step

    code: list[list[int]] = []
    constants: list[float] = []
    registers = max(_write_loop(loop, list(steps.values()), code, constants) for loop, steps in loops.items())
    if max(registers, len(constants)) > _MOST_REGISTERS or len(results) > _MOST_RESULTS:
        raise ValueError("too many expressions for one kernel")
    wanted = (_STARTS[item.how] if isinstance(item, Reduction) else (item.loop, item.dtype) for item in results)
    return Program(
        np.array(code, np.int32).tobytes(), np.array(constants).tobytes(), (*wanted,), registers, returns_tuple
    )


def _uncast(symbol: Symbol) -> Symbol:
    return _uncast(symbol.operands[0]) if symbol.operation == "cast" else symbol


def _last_step(place: int, result: Symbol | Reduction) -> _Step:
    if not isinstance(result, Reduction):
        return _Step("store", place, (_uncast(result),))
    if result.how == "SUM" and result.of.operation == "multiply":
        return _Step("dot", place, tuple(map(_uncast, result.of.operands)))
    return _Step(result.how, place, (_uncast(result.of),))


def _add_steps(symbol: Symbol, steps: dict[Any, _Step]) -> None:
    """Those that compute it, each after its operands'."""
    if symbol not in steps:
        operands = tuple(map(_uncast, symbol.operands))
        for operand in operands:
            _add_steps(operand, steps)
        steps[symbol] = _Step(symbol.operation, symbol, operands)


def _write_loop(loop: int, steps: list[_Step], code: list[list[int]], constants: list[float]) -> int:
    """Returns how many registers it needs. A vector's is used again after its last reader; a number's is not."""
    on_numbers = [step for step in steps if isinstance(step.target, Symbol) and step.target.loop is None]
    on_vectors = [step for step in steps if not isinstance(step.target, Symbol) or step.target.loop is not None]
    last_reader = {operand: step for step in on_vectors for operand in step.operands if operand.loop is not None}
    code.append([_OPERATIONS.index("loop"), 0, loop, len(on_numbers), len(on_vectors)])
    register_of: dict[Symbol, int] = {}
    spare: list[int] = []
    count = 0
    for step in on_numbers + on_vectors:
        target, read = step.target, [register_of[operand] for operand in step.operands]
        if isinstance(target, Symbol):
            if step.operation == "constant":
                read = [len(constants)]
                constants.append(float(target.sample))
            elif target.place is not None:
                read = [target.place]
            register_of[target] = spare.pop() if spare else count
            count = max(count, register_of[target] + 1)
            target = register_of[target]
        code.append([_OPERATIONS.index(step.operation), target, *[*read, 0, 0][:3]])
        spare += [register_of[operand] for operand in set(step.operands) if last_reader.get(operand) is step]
    return count
