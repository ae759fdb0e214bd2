"""A function of array expressions as a graph, from which a kernel is made. The function is thereby its own NumPy twin.

The function is called once, with `Trace` in the place of `xp` and symbols in the place of vectors and numbers. It may
use the operations below, pick from an argument by an index vector, and return vectors and reductions. It cannot
branch on a number, compute with a reduction, or broadcast one array against another. CuPy's own fusion allows one
reduction, and leaves it on the device.

A function that also serves stacks, with one vector a row, reduces by `total` and `most`.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np


class Vector(NamedTuple):
    """The kind of an argument. `loop` is the place of the first argument of the same shape."""

    dtype: str
    loop: int
    #: In a kernel for rows: whether each row has its own.
    is_stacked: bool = False


#: The kind of an argument that is a number. None and bools are their own kinds, and may be branched on.
NUMBER = "number"
#: In a kernel for rows, that of a column with a number for each.
NUMBERS = "numbers"


def _operation(function: Any, swapped: bool = False) -> Callable[..., "Symbol"]:
    def operate(*given: Any) -> "Symbol":
        operands = tuple(_symbol(operand) for operand in (given[::-1] if swapped else given))
        with np.errstate(all="ignore"):
            sample = function(*(operand.sample for operand in operands))
        loops = {operand.loop for operand in operands} - {None}
        if len(loops) > 1:
            raise ValueError("arrays of different shapes meet in one expression")
        return Symbol(function.__name__, operands, sample if loops else sample.item(), *loops)

    return operate


def _infix(function: Any) -> tuple[Callable[..., "Symbol"], Callable[..., "Symbol"]]:
    """The operator, and its reflection."""
    return _operation(function), _operation(function, swapped=True)


@dataclass(eq=False)
class Symbol:
    """One entry of a vector, or a number if it has no loop. NumPy finds its type, by computing with `sample`."""

    #: The name of a NumPy function; or "load" or "number" for an argument, "constant", "cast" or "pick".
    operation: str
    operands: tuple["Symbol", ...]
    sample: Any
    loop: int | None = None
    #: Of the argument that it is, or is picked from.
    place: int | None = None

    __add__, __radd__ = _infix(np.add)
    __sub__, __rsub__ = _infix(np.subtract)
    __mul__, __rmul__ = _infix(np.multiply)
    __truediv__, __rtruediv__ = _infix(np.divide)
    __and__, __rand__ = _infix(np.logical_and)
    __or__, __ror__ = _infix(np.logical_or)
    __lt__, __gt__ = _infix(np.less)
    __le__, __ge__ = _infix(np.less_equal)
    __eq__, __ne__ = _operation(np.equal), _operation(np.not_equal)  # type: ignore[assignment]
    __neg__, __invert__ = _operation(np.negative), _operation(np.logical_not)
    __hash__ = object.__hash__
    __array_ufunc__ = None
    ndim = 1

    def __bool__(self) -> bool:
        raise TypeError("a kernel cannot branch on the value of an argument")

    def __getitem__(self, index: "Symbol") -> "Symbol":
        if self.operation != "load":
            raise TypeError("only an argument can be indexed")
        return Symbol("pick", (index,), self.sample, index.loop, self.place)

    def __matmul__(self, other: "Symbol") -> "Reduction":
        return (self.astype(np.float64) * other).sum()

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(self.sample)

    def astype(self, dtype: Any, copy: bool = True) -> "Symbol":
        return Symbol("cast", (self,), self.sample.astype(dtype), self.loop)

    def sum(self) -> "Reduction":
        return Reduction("SUM", self)

    def min(self) -> "Reduction":
        return Reduction("LEAST", self)

    def max(self) -> "Reduction":
        return Reduction("MOST", self)

    any = max


class Reduction(NamedTuple):
    how: str  # "SUM", "LEAST" or "MOST"
    of: Symbol


def _symbol(value: Any) -> Symbol:
    return value if isinstance(value, Symbol) else Symbol("constant", (), value)


def total(values: Any) -> Any:
    """Of a vector; or of each row of a stack, as a column."""
    return values.sum() if values.ndim == 1 else values.sum(axis=-1, keepdims=True)


def most(values: Any) -> Any:
    return values.max() if values.ndim == 1 else values.max(axis=-1, keepdims=True)


class Trace:
    """What a traced function may ask of `xp`. A NaN spreads as it does in NumPy."""

    inf, float64 = math.inf, np.float64
    abs, sign, sqrt = (staticmethod(_operation(function)) for function in (np.abs, np.sign, np.sqrt))
    exp, expm1, log1p = (staticmethod(_operation(function)) for function in (np.exp, np.expm1, np.log1p))
    minimum, maximum = (staticmethod(_operation(function)) for function in (np.minimum, np.maximum))
    isfinite, where = (staticmethod(_operation(function)) for function in (np.isfinite, np.where))

    @staticmethod
    def count_nonzero(vector: Symbol) -> Reduction:
        return (vector != 0).sum()


def results_of(function: Callable[..., Any], kinds: Sequence[Any]) -> tuple[list[Symbol | Reduction], bool]:
    """What it returns for arguments of these kinds, and whether it does so in a tuple."""
    returned = function(Trace, *(_argument(place, kind) for place, kind in enumerate(kinds)))
    returns_tuple = not isinstance(returned, Symbol | Reduction)
    return list(returned) if returns_tuple else [returned], returns_tuple


def have_loops(results: Sequence[Symbol | Reduction]) -> bool:
    """Not so where a stack's rows have one entry, and count as numbers."""
    return all((result.of if isinstance(result, Reduction) else result).loop is not None for result in results)


def _argument(place: int, kind: Any) -> Any:
    if isinstance(kind, Vector):
        return Symbol("load", (), np.ones(1, kind.dtype), kind.loop, place)
    return Symbol("number", (), 1.0, place=place) if kind in (NUMBER, NUMBERS) else kind
