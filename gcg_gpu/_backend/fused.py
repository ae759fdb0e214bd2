"""Loading and launching the CUDA kernels: those traced from array expressions, and CG's."""

import re
from collections.abc import Callable
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np

from .cuda_source import trace
from .tracing import NUMBER, NUMBERS, Reduction, Vector
from .twins import Array, CGEnd, CGSettings

BLOCK = 256
_MAX_BLOCKS = 512
#: The threads for one row of a stack, which is mostly short.
ROW_BLOCK = 64
#: Up to this length, one block does a whole CG step sooner than three launches would.
ONE_BLOCK_CG = 32 * BLOCK
#: Up to this length one block takes a reduction whole, so that a single number comes down and not one a block.
_ONE_BLOCK_SUMS = 16 * BLOCK
_STATE_SLOTS, _PARTIAL_ROWS = 2 * 6, 5  # two of `struct State`, and `enum Row`, in cg.cu
_FINISH: dict[str, Callable[[Array], Any]] = {"SUM": np.sum, "LEAST": np.min, "MOST": np.max}


@cache
def _file(name: str) -> str:
    return (files(__package__) / "kernels" / name).read_text(encoding="utf-8")


def with_header(code: str, block: int = BLOCK) -> str:
    return f"#define BLOCK {block}\n{_file('common.cuh')}\n{code}"


def cg_source(dtype: np.dtype) -> str:
    return with_header(f"typedef {'float' if dtype == np.float32 else 'double'} T;\n{_file('cg.cu')}")


def _blocks(n: int) -> int:
    return min(max(-(-n // BLOCK), 1), _MAX_BLOCKS)


class Fused:
    """One device's kernels. Each is compiled when it is first needed."""

    def __init__(self, xp: Any) -> None:
        self.xp = xp
        self._traced: dict[tuple[Any, ...], tuple[Any, Any]] = {}
        self._cg: dict[np.dtype, dict[str, Any]] = {}

    def apply(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """`Backend.apply` in one launch, and one wait if there are reductions."""
        xp, passed = self.xp, []
        kinds: list[Any] = []
        loop_of_shape: dict[tuple[int, ...], int] = {}
        for place, argument in enumerate(arguments):
            if isinstance(argument, xp.ndarray):
                kinds.append(Vector(argument.dtype.char, loop_of_shape.setdefault(argument.shape, place)))
                passed.append(xp.ascontiguousarray(argument))  # a kernel sees a bare pointer
            elif argument is None or isinstance(argument, bool):
                kinds.append(argument)
            else:
                kinds.append(NUMBER)
                passed.append(np.float64(argument))
        traced, kernel = self._kernel(function, kinds)

        lengths = [np.int64(arguments[loop].size) for loop in traced.loops]
        vectors = [xp.empty(arguments[result.loop].shape, result.dtype) for result in traced.vectors]
        count = len(traced.results) - len(vectors)
        blocks = 1 if count and max(lengths) <= _ONE_BLOCK_SUMS else _blocks(int(max(lengths)))
        partials = [xp.empty((count, blocks))] if count else []
        kernel((blocks,), (BLOCK,), (*lengths, *passed, *vectors, *partials))

        rows, filled = iter(xp.asnumpy(partials[0]) if count else ()), iter(vectors)
        results = tuple(
            float(_FINISH[result.how](next(rows))) if isinstance(result, Reduction) else next(filled)
            for result in traced.results
        )
        return results if traced.returns_tuple else results[0]

    def apply_to_rows(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """`Backend.apply_to_rows` in one launch, with no wait. None with no stack, or if rows have one entry."""
        xp, passed, rows = self.xp, [], 0
        kinds: list[Any] = []
        loop_of_length: dict[int, int] = {}
        for place, argument in enumerate(arguments):
            if argument is None or isinstance(argument, bool):
                kinds.append(argument)
            elif not isinstance(argument, xp.ndarray):
                kinds.append(NUMBER)
                passed.append(np.float64(argument))
            elif argument.shape[1:] == (1,):
                kinds.append(NUMBERS)
                passed.append(xp.ascontiguousarray(argument, dtype=np.float64))
            elif argument.shape in ((), (1,)):
                return None
            else:
                loop = loop_of_length.setdefault(argument.shape[-1], place)
                kinds.append(Vector(argument.dtype.char, loop, is_stacked=argument.ndim == 2))
                passed.append(xp.ascontiguousarray(argument))
            rows = len(argument) if getattr(argument, "ndim", 0) == 2 else rows
        if rows == 0:
            return None
        traced, kernel = self._kernel(function, kinds, by_rows=True)
        if traced is None:
            return None

        lengths = [np.int64(arguments[loop].shape[-1]) for loop in traced.loops]
        stacks = [xp.empty((rows, arguments[result.loop].shape[-1]), result.dtype) for result in traced.vectors]
        count = len(traced.results) - len(stacks)
        reductions = [xp.empty((count, rows, 1))] if count else []
        kernel((rows,), (ROW_BLOCK,), (*lengths, *passed, *stacks, *reductions))
        columns, filled = iter(reductions[0] if count else ()), iter(stacks)
        results = tuple(next(columns if isinstance(result, Reduction) else filled) for result in traced.results)
        return results if traced.returns_tuple else results[0]

    def _kernel(self, function: Callable[..., Any], kinds: list[Any], by_rows: bool = False) -> tuple[Any, Any]:
        """What `trace` gives, and its kernel."""
        key = (function, by_rows, *kinds)
        if key not in self._traced:
            name = ("rows_" if by_rows else "fused_") + function.__name__.strip("_")
            traced = trace(function, kinds, name, by_rows)
            kernel = traced and self.xp.RawKernel(with_header(traced.source, ROW_BLOCK if by_rows else BLOCK), name)
            self._traced[key] = traced, kernel
        return self._traced[key]

    def start_cg(self, x: Array, residual: Array, settings: CGSettings) -> "FusedCG":
        if x.dtype not in self._cg:
            code = cg_source(x.dtype)
            names = re.findall(r"^KERNEL (\w+)", code, re.M)
            self._cg[x.dtype] = {name: self.xp.RawKernel(code, name) for name in names}
        return FusedCG(self.xp, self._cg[x.dtype], x, residual, settings)


class FusedCG:
    """`twins.CG`, with its scalars on the device. Only `poll` waits."""

    def __init__(self, xp: Any, kernels: dict[str, Any], x: Array, residual: Array, settings: CGSettings) -> None:
        self._xp, self._dtype, n = xp, x.dtype, x.size
        self._grid = (1 if n <= ONE_BLOCK_CG else _blocks(n),)
        phases = ["cg_whole_step"] if self._grid == (1,) else ["cg_measure", "cg_update", "cg_turn"]
        self._phases = [kernels[name] for name in phases]
        self.x, self.residual, self.direction = vectors = [xp.empty(n, dtype=x.dtype) for _ in range(3)]
        self._states, partials = xp.empty(_STATE_SLOTS), xp.empty(_PARTIAL_ROWS * self._grid[0])
        x, residual, weight = map(self._packed, (x, residual, settings.weight))
        kernels["cg_start"](self._grid, (BLOCK,), (np.int64(n), x, residual, weight, *vectors, self._states, partials))

        # An absent vector is passed as a flag of 0 and a pointer that is never read.
        intervals = np.int64(settings.intervals is not None), *map(self._packed, settings.intervals or (x, x))
        limit = np.int64(settings.limit is not None), self._packed(x if settings.limit is None else settings.limit)
        ends = np.float64(settings.shrink), np.float64(settings.flat)
        self._before_product = np.int64(n), *vectors
        self._after_product = weight, *intervals, *limit, *ends, self._states, partials

    def _packed(self, vector: Array) -> Array:
        return self._xp.ascontiguousarray(vector, dtype=self._dtype)

    def advance(self, product: Array) -> None:
        arguments = (*self._before_product, self._packed(product), *self._after_product)
        for phase in self._phases:
            phase(self._grid, (BLOCK,), arguments)

    def poll(self) -> tuple[CGEnd, int]:
        end, steps = self._xp.asnumpy(self._states[:2])
        return CGEnd(int(end)), int(steps)
