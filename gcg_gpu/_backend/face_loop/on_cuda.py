"""Loading, checking and launching the face loop's CUDA kernel."""

import warnings
from importlib.resources import files
from typing import Any

import numpy as np

from ..failures import is_out_of_memory
from ..twins import Array

_WARP = 32
#: As in `factor.h`.
_SCRATCH_ROWS = 8
#: About as many warps as a large GPU runs at once. With fewer, each would not keep a factor from problem to problem.
_MOST_TEAMS = 4096


def source() -> str:
    here = files(__package__)
    headers = "".join((here / name).read_text(encoding="utf-8") for name in ("factor.h", "loop.h", "each.h"))
    frame = (files(__name__.rsplit(".", 2)[0]) / "kernels" / "face_loop.cu").read_text(encoding="utf-8")
    return frame.replace("// HEADERS", headers).encode("ascii", "replace").decode()


def team_bytes(k: int, capacity: int) -> int:
    return 8 * (_SCRATCH_ROWS * k + capacity + capacity * capacity)


class FaceKernel:
    def __init__(self, xp: Any) -> None:
        self._xp, self._kernel = xp, xp.RawKernel(source(), "each_problem")

    def each_problem(self, arrays: tuple[Any, ...], settings: tuple[Any, ...], scratch_bytes: int) -> None:
        """All of them, in one launch. `twin.each_problem` has the arguments before and after `first`."""
        grams, terms, xs, vectors, floors, ends = arrays
        (capacity, shift, slack, rank, may_follow, budget), (count, k) = settings, xs.shape
        teams = max(1, min(count, _MOST_TEAMS, scratch_bytes // team_bytes(k, capacity)))
        scratch = self._xp.empty(teams * team_bytes(k, capacity) // 8)
        pointers = grams, terms, xs, vectors, xs if floors is None else floors, ends, scratch
        counts = map(np.int64, (count, k, capacity, rank, len(grams) == 1, floors is not None, may_follow))
        self._kernel((teams,), (_WARP,), (*pointers, *counts, *map(np.float64, (shift, slack, budget))))


def checked_face_kernel(xp: Any) -> FaceKernel | None:
    """The kernel, if it compiles and finds a known answer on this device. Else a warning and None."""
    k = _WARP + 5
    gram, answer = 0.8 ** np.abs(np.subtract.outer(range(k), range(k))), np.resize([1.0, 0, -0.5, 0, 0], k)
    terms = np.repeat([0.1, -np.inf, 1, 1], k)
    gradient: Array = -gram @ answer - 0.1 * np.sign(answer) - (answer == 1)
    try:
        kernel, xs = FaceKernel(xp), xp.asarray(np.zeros((1, k)))
        given = [xp.asarray(array.reshape(1, -1)) for array in (gram, terms, gradient, np.full(1, 1e-14))]
        arrays = *given[:2], xs, *given[2:], xp.empty(1, dtype=np.int32)
        kernel.each_problem(arrays, (k, 1e-12, 0.0, k, False, 1e8), scratch_bytes=0)
        if not np.allclose(xp.asnumpy(xs)[0], answer, atol=1e-9):
            raise ArithmeticError("its answer to a test problem is wrong")
    except Exception as error:
        if is_out_of_memory(error):
            raise
        warnings.warn(f"the face loop's CUDA kernel is not used, so batches will be slower: {error}", stacklevel=2)
        return None
    return kernel
