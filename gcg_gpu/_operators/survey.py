"""What one pass learns of a matrix's columns, and how products stand in for that pass."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from .._backend import Array, Backend

EXACT_NORMS_UP_TO = 64
_PROBES = 12
#: So many columns' estimates are pooled. Noise alone seldom gives their logarithms a variance above this.
_NEIGHBOURS, _PROBE_NOISE = 64, 3.2 / _PROBES


class Survey(NamedTuple):
    """One pass over X, in float64, with D = X − reference and w the weights."""

    sums: Array | None  # Dᵀw, if there is a reference row
    squares: Array  # (D∘D)ᵀw
    product: Array  # Dᵀ target


class _Products(Protocol):
    backend: Backend
    shape: tuple[int, int]

    def matvec(self, x: Array) -> Array: ...

    def rmatvec(self, r: Array) -> Array: ...


def survey_by_products(matrix64: _Products, target: Array, weights: Array | None, reference: Array | None) -> Survey:
    """Exact for a few columns. For more, norms are estimated from random products, to a fifth or better."""
    xp, (m, n) = matrix64.backend.xp, matrix64.shape
    w = xp.ones(m) if weights is None else weights

    def shifted(r: Array) -> Array:
        return matrix64.rmatvec(r) if reference is None else matrix64.rmatvec(r) - reference * r.sum()

    sums = None if reference is None else shifted(w)
    if n <= EXACT_NORMS_UP_TO:
        offsets = xp.zeros(n) if reference is None else reference
        squares = xp.stack(
            [w @ (matrix64.matvec(matrix64.backend.upload(np.eye(n)[j])) - offsets[j]) ** 2 for j in range(n)]
        )
        return Survey(sums, squares, shifted(target))
    squares, roots, total = xp.zeros(n), xp.sqrt(w), w.sum()
    for seed in range(_PROBES):
        probe = roots * matrix64.backend.gaussian(m, seed, np.float64)
        if sums is not None:  # estimate the centred norms, since a difference of estimates is noise
            probe = probe - w * (probe.sum() / total)
        squares += matrix64.rmatvec(probe) ** 2 / _PROBES
    squares = _pooled(xp, squares)
    return Survey(sums, squares if sums is None else squares + sums * sums / total, shifted(target))


def _pooled(xp: Any, squares: Array) -> Array:
    """Estimates drawn towards their neighbours', as far as the probes' noise explains their spread (James and Stein).

    The columns of a transform are mostly alike, and to scale them by noise would slow every method down.
    """
    n, groups = squares.size, -(-squares.size // _NEIGHBOURS)
    logs, counted = xp.zeros((2, groups, _NEIGHBOURS))
    counted.ravel()[:n] = is_ordinary = (squares > 0) & xp.isfinite(squares)
    logs.ravel()[:n] = xp.log(xp.where(is_ordinary, squares, 1.0))
    counts = counted.sum(axis=1, keepdims=True)
    apart = (logs - logs.sum(axis=1, keepdims=True) / xp.maximum(counts, 1)) * counted
    spread = (apart * apart).sum(axis=1, keepdims=True) / xp.maximum(counts - 1, 1)
    return squares * xp.exp(-apart * _PROBE_NOISE / xp.maximum(spread, _PROBE_NOISE)).ravel()[:n]
