"""The face loop on a stack of problems, one a row, on their device."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .. import face_loop
from ..base import CPU, Backend
from ..twins import Array

#: The factors of the problems that a GPU works on at once take this much at most.
_SCRATCH_BYTES = 1 << 28


class Blocks(NamedTuple):
    """The first axis of both arrays has one entry for all problems, or one for each."""

    #: (·, k, k)
    grams: Array
    #: (·, 4, k): τ, lower, upper and scale.
    terms: Array
    #: The largest face that there is room for.
    capacity: int
    rank: int
    shift: float


class Aim(NamedTuple):
    """See `twin.face_loop` and `twin.each_problem`."""

    floors: Array
    slack: float
    may_follow: bool
    expired: Callable[[], bool]


def minimise_each(backend: Backend, blocks: Blocks, xs: Array, gradients: Array, aim: Aim) -> Array:
    """Changes `xs`, and uses `gradients` up. Returns each `LoopEnd`."""
    return _each(backend, blocks, xs, gradients, aim)


def solve_each(backend: Backend, blocks: Blocks, xs: Array, vectors: Array) -> Array:
    """Replaces each vector by the solution of its x's face for it, or by 0 if its `LoopEnd` is not SOLVED."""
    return _each(backend, blocks, xs, vectors, None)


def _each(backend: Backend, blocks: Blocks, xs: Array, vectors: Array, aim: Aim | None) -> Array:
    xp = backend.xp
    floors, slack, may_follow, expired = aim or (None, 0.0, False, bool)
    grams, terms = (xp.ascontiguousarray(part.reshape(len(part), -1)) for part in blocks[:2])
    ends = xp.full(len(xs), face_loop.LoopEnd.UNFINISHED.value, dtype=np.int32)
    arrays: tuple[Any, ...] = grams, terms, xs, vectors, None if floors is None else floors.ravel(), ends
    settings = blocks.capacity, blocks.shift, slack, blocks.rank, may_follow, face_loop.WORK_A_CALL
    if backend is CPU:
        _on_host(arrays, settings, expired)
    elif backend.face_kernel is not None:
        backend.face_kernel.each_problem(arrays, settings, backend.workspace(_SCRATCH_BYTES, np.inf, 0))
    else:
        copies = tuple(None if array is None else backend.download(array) for array in arrays)
        _on_host(copies, settings, expired)
        for changed in (2, 3, 5):
            backend.upload_into(arrays[changed], copies[changed])  # type: ignore[arg-type]
    return ends


def _on_host(arrays: tuple[Any, ...], settings: tuple[Any, ...], expired: Callable[[], bool]) -> None:
    done, count = 0, len(arrays[-1])
    while done < count and not expired():
        done = face_loop.in_use.each_problem(*arrays, done, *settings)
