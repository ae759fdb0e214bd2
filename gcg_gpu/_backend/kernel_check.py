"""Before a device's kernels are first used, they must agree with NumPy."""

import warnings
from typing import Any

import numpy as np

from .base import CPU
from .failures import is_out_of_memory
from .fused import BLOCK, ONE_BLOCK_CG, Fused
from .tracing import most, total
from .twins import Array, CGSettings


def checked_kernels(xp: Any) -> Fused | None:
    """The kernels, if they compile and give NumPy's answers on this device. Else a warning and None."""
    try:
        kernels = Fused(xp)
        for dtype in (np.float32, np.float64):
            expected = _exercise(CPU, np.array, np.array, dtype)
            found = _exercise(kernels, xp.asarray, xp.asnumpy, dtype)
            tolerance = 1e3 * float(np.finfo(dtype).eps)
            for name, value in expected.items():
                if not np.allclose(found[name], value, rtol=tolerance, atol=tolerance):
                    raise ArithmeticError(f"{name} differs from its NumPy twin")
    except Exception as error:
        if is_out_of_memory(error):
            raise
        warnings.warn(f"the fused CUDA kernels are not used, so steps will be slower: {error}", stacklevel=2)
        return None
    return kernels


def every_operation(xp: Any, a: Array, b: Array, index: Array, number: float) -> tuple[Any, ...]:
    """All that `tracing` can write."""
    mask = ((a < b) & (a >= -1)) | ~(a != number) | ((b > a) & (b <= 0) & (a == 0))
    vector = xp.where(mask & xp.isfinite(b), xp.minimum(a, b), xp.maximum(-a, number)) * xp.sign(a)
    vector = vector + xp.sqrt(xp.abs(a)) / 3 - mask + xp.log1p(xp.exp(a)) + xp.expm1(-xp.abs(a))
    return vector, mask, a[index], vector @ a, vector.min(), a.sum(), xp.count_nonzero(a), (a > 9).any(), b.max()


def every_kind_in_rows(xp: Any, stack: Array, shared: Array, numbers: Array, short: Array) -> tuple[Any, ...]:
    values = stack * numbers + shared
    return values, total(values), most(short + numbers)


def _exercise(primitives: Any, put: Any, get: Any, dtype: Any) -> dict[str, np.ndarray]:
    """On inputs of several blocks, with coordinates at every kind of breakpoint."""
    rng = np.random.default_rng(0)

    def draw(n: int, *values: float) -> Array:
        return put(rng.choice(values, n).astype(dtype))

    n = 2 * BLOCK + 37
    given = draw(n, -2, -1, 0, 0.25, 1), draw(n, -np.inf, -1, 0, 2), put(rng.integers(n, size=50)), 0.25
    vector, mask, picked, *numbers = primitives.apply(every_operation, *given)
    results = {"a traced kernel": np.concatenate([get(vector), get(mask), get(picked), numbers])}
    if dtype == np.float64:
        stack, numbers, short = (draw(3 * length, -1, 0.5, 2).reshape(3, length) for length in (n, 1, 2))
        by_rows = primitives.apply_to_rows(every_kind_in_rows, stack, draw(n, 0, 1), numbers, short)
        results["a kernel for rows"] = np.hstack([get(result) for result in by_rows])
    for n, boxed in ((BLOCK + 37, False), (BLOCK + 37, True), (ONE_BLOCK_CG + 37, True)):
        x, g, curvature = draw(n, -1, 0, 0.25, 1), draw(n, -2, -0.25, 0, 0.375, 1), draw(n, 1, 2, 3)
        intervals = (draw(n, -2.5, -np.inf), draw(n, 2.5, np.inf)) if boxed else None
        cg = primitives.start_cg(x, g, CGSettings(draw(n, 0, 1), intervals, draw(n, 1e-2)))
        for _ in range(4):
            cg.advance(primitives.apply(_times, curvature, cg.direction))
        results[f"CG on {n} unknowns" + " in a box" * boxed] = np.concatenate([get(cg.x), get(cg.residual), cg.poll()])
    return results


def _times(xp: Any, a: Array, b: Array) -> Array:
    return a * b
