"""Loading and launching the CUDA kernels, and checking them against their twins before first use."""

import re
import warnings
from functools import partial
from importlib.resources import files
from types import SimpleNamespace
from typing import Any

import numpy as np

from . import twins
from .failures import is_out_of_memory
from .twins import Array, CGEnd, CGSettings, Norms

BLOCK = 256
_MAX_BLOCKS = 1024
_STATE_SLOTS = 9  # `enum Slot` in cg.cu


def source(dtype: np.dtype) -> str:
    folder = files(__package__) / "kernels"
    names = ("common.cuh", "subgradient.cu", "boundary.cu", "cg.cu")
    head = f"typedef {'float' if dtype == np.float32 else 'double'} T;\n#define BLOCK {BLOCK}\n"
    return head + "\n".join((folder / name).read_text(encoding="utf-8") for name in names)


class Fused:
    """The functions of `twins`, as kernels for one dtype."""

    def __init__(self, xp: Any, dtype: np.dtype) -> None:
        self.xp, self._dtype = xp, dtype
        code = source(dtype)
        self._kernels = {name: xp.RawKernel(code, name) for name in re.findall(r"^KERNEL (\w+)", code, re.M)}

    def vectors(self, *arrays: Array) -> list[Array]:
        """A kernel sees bare pointers, so anything else than a packed vector of its type would be misread."""
        return [self.xp.ascontiguousarray(array, dtype=self._dtype) for array in arrays]

    def partials(self, n: int) -> Array:
        return self.xp.empty(3 * _blocks(n), dtype=np.float64)

    def over(self, name: str, n: int, *arguments: Any) -> None:
        self._kernels[name]((_blocks(n),), (BLOCK,), (np.int64(n), *arguments))

    def finish(self, name: str, n: int, *arguments: Any) -> None:
        self._kernels[name + "_finish"]((1,), (BLOCK,), (np.int64(_blocks(n)), *arguments))

    def _reduce(self, name: str, count: int, *arrays: Array) -> list[float]:
        n = arrays[0].size
        partials, result = self.partials(n), self.xp.empty(count, dtype=np.float64)
        self.over(name, n, *arrays, partials)
        self.finish(name, n, partials, result)
        return self.xp.asnumpy(result).tolist()

    def subgradient(self, x: Array, *others: Array) -> tuple[Array, Array, Norms]:
        v, held = self.xp.empty(x.size, dtype=self._dtype), self.xp.empty(x.size, dtype=np.bool_)
        return v, held, Norms(*self._reduce("subgradient", 3, *self.vectors(x, *others), v, held))

    def step_to_boundary(self, *arrays: Array) -> float:
        return self._reduce("boundary", 1, *self.vectors(*arrays))[0]

    def trial_point(self, x: Array, d: Array, step: float, lower: Array, upper: Array, snap: bool = True) -> Array:
        """Always snaps: in a kernel that is free."""
        trial = self.xp.empty(x.size, dtype=self._dtype)
        x, d, lower, upper = self.vectors(x, d, lower, upper)
        self.over("trial_point", x.size, x, d, np.float64(step), lower, upper, trial)
        return trial

    def start_cg(self, x: Array, residual: Array, settings: CGSettings) -> "FusedCG":
        return FusedCG(self, x, residual, settings)


def _blocks(n: int) -> int:
    return min(-(-n // BLOCK), _MAX_BLOCKS)


class FusedCG:
    """`twins.CG`, with its scalars on the device. Only `poll` waits."""

    def __init__(self, kernels: Fused, x: Array, residual: Array, settings: CGSettings) -> None:
        weight, intervals, limit, shrink, flat = settings
        self._kernels, xp, n = kernels, kernels.xp, x.size
        self.x, self.residual, self._weight = kernels.vectors(x, residual, weight)
        # An absent vector is passed as a flag of 0 and a pointer that is never read.
        self._intervals = (np.int64(intervals is not None), *kernels.vectors(*(intervals or (x, x))))
        self._limit = (np.int64(limit is not None), *kernels.vectors(x if limit is None else limit))
        self.direction = xp.empty(n, dtype=x.dtype)
        self._partials, self._state = kernels.partials(n), xp.empty(_STATE_SLOTS, dtype=np.float64)
        kernels.over("cg_start", n, self.residual, self._weight, self.direction, self._partials)
        kernels.finish("cg_start", n, self._partials, np.float64(shrink), np.float64(flat), self._state)

    def advance(self, product: Array) -> None:
        kernels, partials, state = self._kernels, self._partials, self._state
        x, r, d, n = self.x, self.residual, self.direction, self.x.size
        (q,) = kernels.vectors(product)
        kernels.over("cg_measure", n, x, d, q, *self._intervals, partials)
        kernels.finish("cg_measure", n, partials, state)
        kernels.over("cg_update", n, x, r, d, q, self._weight, *self._intervals, *self._limit, state, partials)
        kernels.finish("cg_update", n, partials, state)
        kernels.over("cg_direction", n, d, r, self._weight, state)

    def poll(self) -> tuple[CGEnd, int]:
        end, steps = self._kernels.xp.asnumpy(self._state[:2])
        return CGEnd(int(end)), int(steps)


def checked_kernels(xp: Any, dtype: np.dtype) -> Fused | None:
    """The kernels, if they compile and agree with their twins on this device. Else a warning and None."""
    twin = SimpleNamespace(
        subgradient=partial(twins.subgradient, np),
        step_to_boundary=partial(twins.step_to_boundary, np),
        trial_point=partial(twins.trial_point, np),
        start_cg=partial(twins.CG, np),
    )
    try:
        kernels = Fused(xp, dtype)
        expected = _exercise(twin, np.array, np.array, dtype)
        found = _exercise(kernels, xp.asarray, xp.asnumpy, dtype)
        tolerance = 1e3 * float(np.finfo(dtype).eps)
        for name, value in expected.items():
            if not np.allclose(found[name], value, rtol=tolerance, atol=tolerance):
                raise ArithmeticError(f"{name} differs from its array-expression twin")
    except Exception as error:
        if is_out_of_memory(error):
            raise
        warnings.warn(f"the fused {dtype} CUDA kernels are not used, so steps will be slower: {error}", stacklevel=2)
        return None
    return kernels


def _exercise(primitives: Any, put: Any, get: Any, dtype: np.dtype) -> dict[str, np.ndarray]:
    """Every primitive on an input of several blocks, with coordinates at every kind of breakpoint."""
    rng, n = np.random.default_rng(0), 2 * BLOCK + 37

    def draw(*values: float) -> Array:
        return put(rng.choice(values, n).astype(dtype))

    x, tau, scale = draw(-1, -0.5, 0, 0.25, 1), draw(0, 0.5), draw(1, 2, 3)
    g, lower, upper = draw(-2, -0.25, 0, 0.375, 1), draw(-1, -np.inf), draw(1, np.inf)
    v, held, norms = primitives.subgradient(x, g, tau, lower, upper, scale)
    results = {
        "the subgradient": np.concatenate([get(v), get(held), norms]),
        "the step to the boundary": np.array(primitives.step_to_boundary(x, v, lower - 1, upper + 1)),
        "the trial point": get(primitives.trial_point(x, v, 0.75, lower, upper)),
    }
    weight, limit = draw(0, 1), draw(1e-2)
    for name, intervals in (("CG", None), ("truncated CG", (lower - 0.5, upper + 0.5))):
        cg = primitives.start_cg(x.copy(), g.copy(), CGSettings(weight, intervals, limit))
        for _ in range(5):
            cg.advance(scale * cg.direction)
        results[name] = np.concatenate([get(cg.x), get(cg.residual), cg.poll()])
    return results
