"""A user's operator: anything with `shape`, `matvec` and, for least squares, `rmatvec`."""

from typing import Any

import numpy as np

from .._backend import CPU, Array, Backend, as_native, on_device, to_backend
from .base import Operator


class MatrixFree(Operator):
    has_entries = False

    def __init__(self, backend: Backend, operator: Any, dtype: Any, name: str) -> None:
        m, n = map(int, operator.shape)
        super().__init__(backend, (m, n), dtype, backend.rates.transform_line * (m + n))
        self._operator, self._name, self.latency = operator, name, backend.rates.call
        self._eps = float(np.finfo(dtype).eps)

    @property
    def eps(self) -> float:
        return self._eps  # float64 vectors do not make a float32 operator more exact

    def _matvec(self, x: Array) -> Array:
        return self._call("matvec", x, self.shape[0])

    def _rmatvec(self, r: Array) -> Array:
        return self._call("rmatvec", r, self.shape[1])

    def _call(self, method: str, vector: Array, size: int) -> Array:
        what = f"{self._name}.{method}"
        try:
            # A copy, so that an operator that works in place cannot spoil the iterate.
            product = getattr(self._operator, method)(vector.copy())
        except (NotImplementedError, AttributeError) as error:
            raise TypeError(f"{what} is needed, but is missing or not implemented ({error})") from error
        except ValueError as error:
            raise ValueError(f"{what} failed, or returned a wrong shape for ({size},): {error}") from error
        product = as_native(product, what)
        if not on_device(product):
            product = np.asarray(product)
        if product.shape not in ((size,), (size, 1)):
            raise ValueError(f"{what} returned the shape {product.shape}, where ({size},) is needed")
        if product.dtype.kind not in "fiub":
            raise TypeError(f"{what} returned {product.dtype} values; only real operators are supported")
        # On a GPU this check would be a wait a product. There, NaN is caught at the next outer iteration.
        if self.backend is CPU and not np.isfinite(product).all() and np.isfinite(vector).all():
            raise ValueError(f"{what} returned NaN, inf or a value too large to square, for a finite vector")
        return to_backend(product, self.backend).astype(self.dtype).ravel()  # copied: operators reuse buffers
