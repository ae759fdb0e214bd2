"""diag(√w)·(X − 1μᵀ) without forming it: this is how weights and the intercept enter least squares."""

from typing import Any

import numpy as np

from .._backend import Array
from .base import Centring, Operator


class Centred(Operator):
    def __init__(self, raw: Operator, centring: Centring) -> None:
        super().__init__(raw.backend, raw.shape, raw.dtype, raw.cost)
        self._raw, self._centring = raw, centring
        self._means, self._roots = centring.map(lambda vector: vector.astype(raw.dtype, copy=False))
        self._take_after(raw)

    @property
    def eps(self) -> float:
        return self._raw.eps

    def _matvec(self, x: Array) -> Array:
        product = self._raw.matvec(x)
        if self._means is not None:
            product = product - self._means @ x
        return product if self._roots is None else (product.T * self._roots).T

    def _rmatvec(self, r: Array) -> Array:
        if self._roots is not None:
            r = (r.T * self._roots).T
        product = self._raw.rmatvec(r)
        if self._means is None:
            return product
        return product - (self._means if r.ndim == 1 else self._means[:, None]) * r.sum(axis=0)

    def columns(self, index: Array) -> Operator:
        return Centred(self._raw.columns(index), self._centring.part(slice(None), index))

    def gram(self, index: Array | None, new: Any, centring: Centring, rough: bool = False) -> np.ndarray:
        return self._raw.gram(
            index, new, self._centring if index is None else self._centring.part(slice(None), index), rough
        )

    def gram_cost(self, k: int) -> float:
        return self._raw.gram_cost(k)
