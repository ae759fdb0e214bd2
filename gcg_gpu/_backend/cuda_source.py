"""The source of one CUDA kernel, from a traced function of array expressions."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .tracing import NUMBER, NUMBERS, Reduction, Symbol, Vector, have_loops, results_of

_C_TYPES = {"d": "double", "f": "float", "?": "bool", "b": "signed char", "i": "int", "l": "Index", "q": "Index"}
_STARTS = {"SUM": "0", "LEAST": "ENDLESS", "MOST": "-ENDLESS"}
_SIGNS = {"add": "+", "subtract": "-", "multiply": "*", "divide": "/", "logical_and": "&&", "logical_or": "||"}
_SIGNS |= {"less": "<", "less_equal": "<=", "equal": "==", "not_equal": "!="}
#: `<>` stands for a cast to the type that NumPy would compute in.
_TEMPLATES = {
    **{operation: f"<>{{0}} {sign} <>{{1}}" for operation, sign in _SIGNS.items()},
    "load": "in{place}[i]",
    "pick": "in{place}[{0}]",
    "number": "in{place}",
    "cast": "{0}",
    "negative": "-{0}",
    "logical_not": "!{0}",
    "absolute": "{0} < 0 ? -{0} : {0}",
    "sign": "{0} > 0 ? 1 : {0} < 0 ? -1 : {0}",
    **{name: name + "({0})" for name in ("sqrt", "exp", "expm1", "log1p")},
    "isfinite": "{0} > -ENDLESS && {0} < ENDLESS",
    "minimum": "<>{0} < <>{1} || {0} != {0} ? <>{0} : <>{1}",
    "maximum": "<>{0} > <>{1} || {0} != {0} ? <>{0} : <>{1}",
    "where": "{0} ? <>{1} : <>{2}",
}


class Traced(NamedTuple):
    """The kernel takes the loops' lengths, the vectors and numbers, the vectors to fill, and the partial results."""

    source: str
    loops: list[int]
    results: list[Symbol | Reduction]
    returns_tuple: bool

    @property
    def vectors(self) -> list[Any]:
        return [result for result in self.results if isinstance(result, Symbol)]


def trace(function: Callable[..., Any], kinds: Sequence[Any], name: str, by_rows: bool = False) -> Traced | None:
    """`by_rows`, each block takes a row, so its partial results are final. None if rows have one entry."""
    results, returns_tuple = results_of(function, kinds)
    if not have_loops(results):
        return None
    parameters = [_parameter(place, kind) for place, kind in enumerate(kinds) if not isinstance(kind, bool | None)]

    bodies: dict[Any, _LoopBody] = {}
    before = [f"double in{place} = numbers{place}[blockIdx.x];" for place, kind in enumerate(kinds) if kind == NUMBERS]
    after: list[str] = []
    for place, result in enumerate(results):
        symbol = result.of if isinstance(result, Reduction) else result
        body = bodies.setdefault(symbol.loop, _LoopBody())
        value = body.name_of(symbol)
        if isinstance(result, Reduction):
            before.append(f"double out{place} = {_STARTS[result.how]};")
            body.lines.append(f"out{place} = combine({result.how}, out{place}, {value});")
            after.append(f"store_partial({result.how}, out{place}, partial, {len(after)});")
        else:
            parameters.append(f"{_C_TYPES[symbol.dtype.char]}* out{place}")
            body.lines.append(f"out{place}[i] = {value};")
            before += [_to_own_row(f"out{place}", symbol.loop)] * by_rows
    before += [
        _to_own_row(f"in{place}", kind.loop)
        for place, kind in enumerate(kinds)
        if isinstance(kind, Vector) and kind.is_stacked and kind.loop in bodies
    ]
    each = "FOR_EACH_IN_ROW" if by_rows else "FOR_EACH"
    parameters = [f"Index n{loop}" for loop in bodies] + parameters + ["double* partial"] * bool(after)
    loops = ["\n".join([f"{each}(i, n{loop}) {{", *body.lines, "}"]) for loop, body in bodies.items()]
    source = "\n".join([f"KERNEL {name}({', '.join(parameters)}) {{", *before, *loops, *after, "}\n"])
    return Traced(source, list(bodies), results, returns_tuple)


def _parameter(place: int, kind: Any) -> str:
    if kind == NUMBERS:
        return f"const double* numbers{place}"
    return f"double in{place}" if kind == NUMBER else f"const {_C_TYPES[kind.dtype]}* in{place}"


def _to_own_row(pointer: str, loop: int | None) -> str:
    return f"{pointer} += blockIdx.x * n{loop};"


def _template(symbol: Symbol) -> str:
    if symbol.operation == "constant":
        return repr(float(symbol.sample)).replace("inf", "ENDLESS")
    common = np.result_type(*(operand.sample for operand in symbol.operands or [symbol]))
    return _TEMPLATES[symbol.operation].replace("<>", f"({_C_TYPES[common.char]})")


class _LoopBody:
    def __init__(self) -> None:
        self.lines: list[str] = []
        self._names: dict[Symbol, str] = {}

    def name_of(self, symbol: Symbol) -> str:
        """The variable that holds it, after the lines that compute it."""
        if symbol not in self._names:
            code = _template(symbol).format(*map(self.name_of, symbol.operands), place=symbol.place)
            self._names[symbol] = name = f"v{len(self._names)}"
            c_type = _C_TYPES[symbol.dtype.char]
            self.lines.append(f"{c_type} {name} = ({c_type})({code});")
        return self._names[symbol]
