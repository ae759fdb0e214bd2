"""One CUDA kernel from a function of array expressions, which is thereby its own NumPy twin.

The function is called once, with `Trace` in the place of `xp` and symbols in the place of vectors and numbers. It may
use the operations below, pick from an argument by an index vector, and return vectors and reductions. It cannot
branch on a number, compute with a reduction, or broadcast one array against another. CuPy's own fusion allows one
reduction, and leaves it on the device.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

_C_TYPES = {"d": "double", "f": "float", "?": "bool", "b": "signed char", "i": "int", "l": "Index", "q": "Index"}
_STARTS = {"SUM": "0", "LEAST": "ENDLESS", "MOST": "-ENDLESS"}


class Vector(NamedTuple):
    """The kind of an argument. `loop` is the place of the first argument of the same shape."""

    dtype: str
    loop: int


#: The kind of an argument that is a number. None and bools are their own kinds, and may be branched on.
NUMBER = "number"


def _operation(function: Any, template: str, swapped: bool = False) -> Callable[..., "Symbol"]:
    def operate(*given: Any) -> "Symbol":
        operands = [_symbol(operand) for operand in (given[::-1] if swapped else given)]
        samples = [operand.sample for operand in operands]
        with np.errstate(all="ignore"):
            sample = function(*samples)
        loops = {operand.loop for operand in operands} - {None}
        if len(loops) > 1:
            raise ValueError("arrays of different shapes meet in one expression")
        common = _C_TYPES[np.result_type(*samples).char]
        code = template.replace("<>", f"({common})")
        return Symbol(code, tuple(operands), sample if loops else sample.item(), *loops)

    return operate


def _infix(function: Any, sign: str) -> tuple[Callable[..., "Symbol"], Callable[..., "Symbol"]]:
    """The operator, and its reflection. `<>` stands for a cast to the type that NumPy would compute in."""
    template = f"<>{{0}} {sign} <>{{1}}"
    return _operation(function, template), _operation(function, template, swapped=True)


@dataclass(eq=False)
class Symbol:
    """One entry of a vector, or a number if it has no loop. NumPy finds its type, by computing with `sample`."""

    template: str
    operands: tuple["Symbol", ...]
    sample: Any
    loop: int | None = None

    __add__, __radd__ = _infix(np.add, "+")
    __sub__, __rsub__ = _infix(np.subtract, "-")
    __mul__, __rmul__ = _infix(np.multiply, "*")
    __truediv__, __rtruediv__ = _infix(np.true_divide, "/")
    __and__, __rand__ = _infix(np.logical_and, "&&")
    __or__, __ror__ = _infix(np.logical_or, "||")
    __lt__, __gt__ = _infix(np.less, "<")
    __le__, __ge__ = _infix(np.less_equal, "<=")
    __eq__ = _infix(np.equal, "==")[0]  # type: ignore[assignment]
    __ne__ = _infix(np.not_equal, "!=")[0]  # type: ignore[assignment]
    __neg__, __invert__ = _operation(np.negative, "-{0}"), _operation(np.logical_not, "!{0}")
    __hash__ = object.__hash__
    __array_ufunc__ = None
    ndim = 1

    def __bool__(self) -> bool:
        raise TypeError("a kernel cannot branch on the value of an argument")

    def __getitem__(self, index: "Symbol") -> "Symbol":
        if not self.template.endswith("[i]"):
            raise TypeError("only an argument can be indexed")
        return Symbol(self.template.replace("[i]", "[{0}]"), (index,), self.sample, index.loop)

    def __matmul__(self, other: "Symbol") -> "Reduction":
        return (self.astype(np.float64) * other).sum()

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(self.sample)

    def astype(self, dtype: Any, copy: bool = True) -> "Symbol":
        return Symbol("{0}", (self,), self.sample.astype(dtype), self.loop)

    def sum(self) -> "Reduction":
        return Reduction("SUM", self)

    def min(self) -> "Reduction":
        return Reduction("LEAST", self)

    def max(self) -> "Reduction":
        return Reduction("MOST", self)

    any = max


class Reduction(NamedTuple):
    how: str  # `enum Reduction` in common.cuh
    of: Symbol


def _symbol(value: Any) -> Symbol:
    if isinstance(value, Symbol):
        return value
    return Symbol(repr(float(value)).replace("inf", "ENDLESS"), (), value)


class Trace:
    """What a traced function may ask of `xp`. A NaN spreads as it does in NumPy."""

    inf, float64 = math.inf, np.float64
    abs = staticmethod(_operation(np.abs, "{0} < 0 ? -{0} : {0}"))
    sign = staticmethod(_operation(np.sign, "{0} > 0 ? 1 : {0} < 0 ? -1 : {0}"))
    sqrt = staticmethod(_operation(np.sqrt, "sqrt({0})"))
    isfinite = staticmethod(_operation(np.isfinite, "{0} > -ENDLESS && {0} < ENDLESS"))
    minimum = staticmethod(_operation(np.minimum, "<>{0} < <>{1} || {0} != {0} ? <>{0} : <>{1}"))
    maximum = staticmethod(_operation(np.maximum, "<>{0} > <>{1} || {0} != {0} ? <>{0} : <>{1}"))
    where = staticmethod(_operation(np.where, "{0} ? <>{1} : <>{2}"))

    @staticmethod
    def count_nonzero(vector: Symbol) -> Reduction:
        return (vector != 0).sum()


class Traced(NamedTuple):
    """The kernel takes the loops' lengths, the vectors and numbers, the vectors to fill, and the partial results."""

    source: str
    loops: list[int]
    results: list[Symbol | Reduction]
    returns_tuple: bool

    @property
    def vectors(self) -> list[Any]:
        return [result for result in self.results if isinstance(result, Symbol)]


def trace(function: Callable[..., Any], kinds: Sequence[Any], name: str) -> Traced:
    arguments, parameters = [], []
    for place, kind in enumerate(kinds):
        if isinstance(kind, Vector):
            arguments.append(Symbol(f"in{place}[i]", (), np.ones(1, kind.dtype), kind.loop))
            parameters.append(f"const {_C_TYPES[kind.dtype]}* in{place}")
        elif kind == NUMBER:
            arguments.append(Symbol(f"in{place}", (), 1.0))
            parameters.append(f"double in{place}")
        else:
            arguments.append(kind)
    returned = function(Trace, *arguments)
    returns_tuple = not isinstance(returned, Symbol | Reduction)
    results = list(returned) if returns_tuple else [returned]

    bodies: dict[Any, _LoopBody] = {}
    before: list[str] = []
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
    parameters = [f"Index n{loop}" for loop in bodies] + parameters + ["double* partial"] * bool(after)
    loops = ["\n".join([f"FOR_EACH(i, n{loop}) {{", *body.lines, "}"]) for loop, body in bodies.items()]
    source = "\n".join([f"KERNEL {name}({', '.join(parameters)}) {{", *before, *loops, *after, "}\n"])
    return Traced(source, list(bodies), results, returns_tuple)


class _LoopBody:
    def __init__(self) -> None:
        self.lines: list[str] = []
        self._names: dict[Symbol, str] = {}

    def name_of(self, symbol: Symbol) -> str:
        """The variable that holds it, after the lines that compute it."""
        if symbol not in self._names:
            code = symbol.template.format(*map(self.name_of, symbol.operands))
            self._names[symbol] = name = f"v{len(self._names)}"
            c_type = _C_TYPES[symbol.dtype.char]
            self.lines.append(f"{c_type} {name} = ({c_type})({code});")
        return self._names[symbol]
