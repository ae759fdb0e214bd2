"""diag(√w)·(X − 1μᵀ) without forming it: this is how weights and the intercept enter least squares."""

import numpy as np

from .._backend import Array, Lines
from .base import Centring, LinesCost, Operator, Rows, map_arrays


class Centred(Operator):
    def __init__(self, raw: Operator, centring: Centring) -> None:
        super().__init__(raw.backend, raw.shape, raw.dtype, raw.cost)
        self._raw, self._centring = raw, centring
        self._in_own_dtype: Centring = map_arrays(centring, lambda vector: vector.astype(raw.dtype, copy=False))
        self._take_after(raw)
        self.room = raw.room

    @property
    def eps(self) -> float:
        return self._raw.eps

    def _matvec(self, x: Array) -> Array:
        return self._in_own_dtype.matvec(self._raw, x)

    def _rmatvec(self, r: Array) -> Array:
        return self._in_own_dtype.rmatvec(self._raw, r)

    def sparse_matmat(self, x: Array) -> Array:
        return self._centring.after(self._raw.sparse_matmat(x), x) if self.takes_batches else self.matmat(x)

    def columns(self, index: Array) -> Operator:
        return Centred(self._raw.columns(index), self._centring.part(slice(None), index))

    def compact(self) -> Operator:
        return Centred(self._raw.compact(), self._centring)

    def dense(self) -> Array:
        columns, (means, roots) = self._raw.dense(), map_arrays(self._centring, self.backend.download)
        if means is not None:
            columns -= means
        if roots is not None:
            columns *= roots[:, None]
        return columns

    def gram(self, index: Array | None, new: Rows, centring: Centring, in_float32: bool = False) -> np.ndarray:
        return self._raw.gram(
            index, new, self._centring if index is None else self._centring.part(slice(None), index), in_float32
        )

    def gram_stack(self, sets: Array, centring: Centring) -> Array:
        return self._raw.gram_stack(sets, self._centring)

    def gram_cost(self, k: int) -> float:
        return self._raw.gram_cost(k)

    def lines(self, index: Array | None, factors: Array, centring: Centring) -> Lines:
        return self._raw.lines(
            index, factors, self._centring if index is None else self._centring.part(slice(None), index)
        )

    def lines_cost(self, k: int, square: bool = False) -> LinesCost:
        return self._raw.lines_cost(k, square)

    def fill_gram(self, square: Array, index: Array, factors: Array, centring: Centring, of_rows: bool = False) -> None:
        self._raw.fill_gram(square, index, factors, self._centring, of_rows)
