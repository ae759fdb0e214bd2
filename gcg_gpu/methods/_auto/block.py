"""The working set's block of the Hessian, kept on the host from round to round."""

import numpy as np

from ..._backend import Array
from ..._backend.face_loop import grow_square
from ..._problem import ReducedHessian


class Block:
    def __init__(self) -> None:
        #: The block is in the first rows and columns of this.
        self.entries: Array = np.empty((0, 0))
        #: The coordinate behind each row.
        self.columns: Array = np.empty(0, dtype=np.int64)
        #: Whether some entries came from float32 arithmetic.
        self.has_float32_entries = False
        #: How many rows have been computed, in all.
        self.rows_formed = 0
        # The diagonal has this multiple of a loss's ridge, whose entries for the rows are kept.
        self._source: Array | None = None
        self._ridge, self._multiple = np.empty(0), 1.0

    def clear(self) -> None:
        self.columns, self.has_float32_entries = self.columns[:0], False

    def follow_ridge(self, reduced: ReducedHessian) -> bool:
        """A path may change the ridge. Returns whether the diagonal has changed."""
        ridge, backend = reduced.loss.ridge, reduced.backend
        is_same, self._source = ridge is self._source and self._multiple == 1, ridge
        if is_same or len(self.columns) == 0:
            self._multiple = 1.0
            return False
        on_rows = (
            np.zeros(len(self.columns)) if ridge is None else backend.download(ridge[backend.upload(self.columns)])
        )
        self._set_ridge(on_rows, 1.0)
        return True

    def scale_ridge(self, multiple: float) -> Array:
        """To this multiple of the loss's. Returns the change of the diagonal."""
        return self._set_ridge(self._ridge, multiple)

    def _set_ridge(self, ridge: Array, multiple: float) -> Array:
        before, after = self._multiple * self._ridge, multiple * ridge
        self._ridge, self._multiple = ridge, multiple
        diagonal = self.entries.ravel()[:: len(self.entries) + 1][: len(ridge)]
        diagonal -= before
        diagonal += after
        return after - before

    def keeps(self, rows: Array, columns: Array) -> bool:
        """Whether these rows would stand for the same coordinates after an update to `columns`."""
        return len(columns) >= len(self.columns) and bool((self.columns[rows] == columns[rows]).all())

    def count_new(self, columns: Array) -> int:
        known = min(len(self.columns), len(columns))
        return len(columns) - int(np.count_nonzero(self.columns[:known] == columns[:known]))

    def update(self, reduced: ReducedHessian, columns: Array, in_float32: bool) -> None:
        """Compute only the rows whose coordinate is new."""
        k, known = len(columns), min(len(self.columns), len(columns))
        changed = np.flatnonzero(self.columns[:known] != columns[:known])
        mostly_new = 2 * (len(changed) + k - known) > k
        if len(changed) and mostly_new:  # the whole, being symmetric, costs no more
            changed, known = changed[:0], 0
        if len(changed) or known < k:
            new = np.concatenate([changed, np.arange(known, k)]) if len(changed) else slice(known, None)
            self.has_float32_entries |= in_float32
            rows = reduced.block(new, in_float32)
            self.rows_formed += len(rows)
            if len(rows) == k:
                self.entries = np.require(rows, requirements=["C", "O"])
            else:
                if k > len(self.entries):
                    grow_square(self.entries, known, k)
                self.entries[:k, :k][new] = rows
                self.entries[:k, :k][:, new] = rows.T
        self.columns = columns
        self._ridge = np.zeros(k) if reduced.ridge is None else reduced.backend.download(reduced.ridge).astype(float)
