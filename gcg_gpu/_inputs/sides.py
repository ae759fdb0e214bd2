"""A matrix of right-hand sides, one a column. It is read in pieces, and never copied whole."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._backend import Array, Backend, as_native, backend_of, is_sparse, to_backend, to_host
from .checks import as_array, is_dask, require_real

#: The first look for NaN goes through this many entries at a time.
_SCANNED_ENTRIES = 1 << 20


class RightHandSides:
    """`per` says what there must be one row for. A vector counts as one column."""

    def __init__(self, value: Any, name: str, length: int, *, per: str) -> None:
        matrix = as_native(value, name)
        if is_dask(matrix):
            matrix = matrix if hasattr(matrix, "chunks") else matrix.to_dask_array(lengths=True)
            matrix = matrix.copy().compute_chunk_sizes() if np.isnan(matrix.shape).any() else matrix
        elif is_sparse(matrix):
            matrix = to_host(matrix)
            matrix = (matrix.reshape(-1, 1) if matrix.ndim == 1 else matrix).tocsc()
        else:
            matrix = as_array(matrix, name)
        require_real(matrix.dtype, name)
        shape, self.given, self.name = matrix.shape, value, name
        if len(shape) not in (1, 2) or shape[0] != length:
            hint = f"; pass {name}.T if each row is a problem" * (len(shape) == 2 and shape[1] == length)
            raise ValueError(
                f"{name} must have one column a problem, and one row for each {per} ({length}), "
                f"but has the shape {shape}{hint}"
            )
        self.is_vector = len(shape) == 1
        self._matrix = matrix[:, None] if self.is_vector else matrix
        self.count: int = self._matrix.shape[1]

    def scan(self, expired: Callable[[], bool]) -> None:
        """Refuse NaN before any long work, where a pass is cheap. `piece` does so in any case."""
        matrix = self._matrix
        if is_dask(matrix) or is_sparse(matrix) or matrix.dtype.kind != "f":
            return
        backend, by_rows = backend_of(matrix), abs(matrix.strides[0]) > abs(matrix.strides[1])
        lines = matrix if by_rows else matrix.T
        step = max(1, (_SCANNED_ENTRIES if backend.xp is np else backend.tile_entries) // max(lines.shape[1], 1))
        with backend.activate():
            for start in range(0, len(lines), step):
                if expired():
                    return
                tile = lines[start : start + step]
                self._require_finite(tile if by_rows else tile.T, *((start, 0) if by_rows else (0, start)))

    def piece(self, columns: slice, backend: Backend) -> Array:
        """These columns as the rows of a packed float64 array, which may be the user's own memory."""
        part = self._matrix[:, columns]
        part = as_native(part.compute(), self.name) if is_dask(part) else part
        part = to_host(part).toarray() if is_sparse(part) else part
        if backend_of(part) is not backend and not (part.flags.c_contiguous or part.flags.f_contiguous):
            with backend_of(part).activate():
                part = part.copy(order="K")  # the device transposes it sooner
        if not part.dtype.isnative:
            part = part.astype(np.float64)
        piece = backend.xp.ascontiguousarray(to_backend(part, backend).T, dtype=np.float64)
        self._require_finite(piece.T, 0, columns.start)
        return piece

    def _require_finite(self, tile: Array, first_row: int, first_column: int) -> None:
        is_finite = backend_of(tile).xp.isfinite(tile)
        if not bool(is_finite.all()):
            column, row = np.argwhere(~to_host(is_finite).T)[0]
            raise ValueError(
                f"{self.name} must be finite, with no NaN or inf; column {first_column + column} has "
                f"{float(tile[row, column])} in row {first_row + row}"
            )
