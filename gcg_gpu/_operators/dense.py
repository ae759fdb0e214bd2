"""A dense matrix, in any order, dtype or place. It is never copied whole.

A packed array of the right dtype goes straight to BLAS. Anything else (memory-mapped, strided, unaligned,
byte-swapped, float32 asked for float64 products, or with large means to remove) is streamed: cut into
tiles along its slow axis, each converted as it is used. The host's kernels do that with no tiles, where they can.
"""

import copy
import mmap
from collections.abc import Iterator
from functools import cached_property
from typing import Any, Literal

import numpy as np

from .._backend import CPU, FEW, Array, Backend, DenseKernels, Lines, Pick, Room, to_backend, to_host
from .._backend.linalg import Linalg
from .._backend.threads import blas_threads
from .base import Centring, LinesCost, Operator, Rows
from .survey import Survey

_ALL = slice(None)
_MAX_HELD_OF_MAPPED = 1 << 28
#: A copy of some columns may take this share of the matrix, or this many bytes if that is more.
_SUBSET_SHARE, _MIN_SUBSET_BYTES = 1 / 16, 1 << 22
#: The share for a copy that is asked for outright, by `compact`.
_COMPACT_SHARE = 1 / 2
#: The survey's enlarged tiles take about this share of the matrix at most.
_SPARE_SHARE = 0.15
#: On the host, a slab of rows for a Gram block has this many tiles' entries and at least this many rows, for BLAS.
_TILES_A_SLAB, _MIN_SLAB_ROWS = 4, 256
#: On a GPU, a slab for a stack of Gram blocks takes this much at most.
_STACK_SLAB_BYTES = 1 << 27
#: Up to this share of the columns are quicker to gather for a product, in pieces of this size, than to pass over all.
_FEW_COLUMNS, _CACHED_ENTRIES, _MIN_MATMUL_COLUMNS = {"F": 1 / 2, "C": 1 / 32}, 1 << 15, 64
#: With under this share of a vector's entries nonzero, it pays to skip the others.
_SPARSE = 0.5
#: For many vectors, which BLAS takes together, the share is this. So many of them are looked at.
_SPARSE_FOR_BLAS, _SAMPLED = 0.1, 8


def _is_mapped(array: Any) -> bool:
    while array is not None and not isinstance(array, mmap.mmap):
        array = getattr(array, "base", None)
    return array is not None


def _is_packed(array: Array) -> bool:
    """As BLAS needs it. NumPy copies an unaligned array whole for each product, and Dask's blocks are often so."""
    return (array.flags.c_contiguous or array.flags.f_contiguous) and getattr(array.flags, "aligned", True)


def _counted_rows(m: int, root_weights: Array | None, step: int) -> Iterator[Rows]:
    """Those whose weight is not 0, `step` at a time, and at least one. A slice is quicker to read than an index."""
    counted = np.arange(m) if root_weights is None or not root_weights.any() else np.flatnonzero(root_weights)
    for start in range(0, counted.size, step):
        rows = counted[start : start + step]
        yield slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] < rows.size else rows


class Dense(Operator):
    is_dense = is_filled = takes_batches = True

    def __init__(self, backend: Backend, array: Array, dtype: Any) -> None:
        super().__init__(backend, array.shape, dtype, backend.rates.dense_entry * array.size)
        self._array, self.latency = array, backend.rates.call
        self.room = Room(backend, array.nbytes, self.vector_bytes)
        self._shift: Array | None = None
        self._mapped = _is_mapped(array)
        self._by_columns = abs(array.strides[0]) <= abs(array.strides[1])
        self._order: Literal["C", "F"] = "F" if self._by_columns else "C"
        self._packed = _is_packed(array) and not self._mapped
        self._kernels = DenseKernels.of(array, self._by_columns) if backend.has_host_kernels else None
        self.gains_from_float32 = self._kernels is None

    def workspace(self, wanted: int) -> int:
        return self.backend.workspace(wanted, self._array.nbytes, self.vector_bytes)

    def _copy_bytes(self, share: float) -> int:
        """What a copy of some columns may take."""
        wanted = max(int(share * self._array.nbytes), _MIN_SUBSET_BYTES)
        return self.workspace(min(wanted, _MAX_HELD_OF_MAPPED) if self._mapped else wanted)

    @cached_property
    def _subset_bytes(self) -> int:
        return self._copy_bytes(_SUBSET_SHARE)

    @property
    def nbytes(self) -> float:
        return self._array.size * self.dtype.itemsize

    def to(self, backend: Backend) -> Operator:
        if self._array.dtype == self.dtype and _is_packed(self._array):
            array = to_backend(self._array, backend)
        else:  # a tile at a time, or the whole would first be packed where it is
            array = backend.xp.empty(self.shape, dtype=self.dtype, order=self._order)
            with self.backend.activate():
                for rows, columns, tile in self._tiles(self.dtype):
                    on_host = to_host(tile)
                    with backend.activate():
                        backend.upload_into(array[rows, columns], on_host)
        moved = Dense(backend, array, self.dtype)
        moved.tally = self.tally
        return moved

    def _direct(self, dtype: Any) -> bool:
        return self._packed and self._shift is None and self._array.dtype == dtype

    def _convert(self, tile: Array, columns: Any, dtype: Any) -> Array:
        if self._shift is not None:
            return (tile - self._shift[columns]).astype(dtype, copy=False)
        if _is_packed(tile):
            return tile.astype(dtype, copy=False)
        return tile.astype(dtype, order=self._order)

    def _tiles(self, dtype: Any, enlarged: int = 1) -> Iterator[tuple[slice, slice, Array]]:
        """Each tile is valid until the next: converted ones share a buffer, since fresh pages cost more than a copy."""
        count, length = self.shape[::-1] if self._by_columns else self.shape
        step, buffer = max(1, enlarged * self._tile_entries // length), None
        for start in range(0, count, step):
            cut = slice(start, start + step)
            rows, columns = (_ALL, cut) if self._by_columns else (cut, _ALL)
            tile = self._array[rows, columns]
            if self._shift is not None:
                tile = self._convert(tile, columns, dtype)
            elif tile.dtype != dtype or not _is_packed(tile):
                if buffer is None or buffer.shape != tile.shape:
                    buffer = self.backend.xp.empty(tile.shape, dtype=dtype, order=self._order)
                buffer[...] = tile
                tile = buffer
            yield rows, columns, tile

    def _gather(self, rows: Rows, index: Array, dtype: Any) -> Array:
        if self._kernels:
            return self._kernels.gather(Pick(rows, index), dtype)
        band = self._array[rows]
        picked = band.take(index, axis=1) if band.flags.c_contiguous and _is_packed(band) else band.T[index].T
        return self._convert(picked, index, dtype)

    def _matvec(self, x: Array) -> Array:
        if self._kernels and self._beats_blas(x, skips_zeros=self._by_columns):
            return self._kernels.matvec(x.astype(self.dtype, copy=False))
        if self._direct(self.dtype):
            return self._array @ x if x.ndim == 1 else (x.T @ self._array.T).T  # BLAS does that twice as fast
        product = self.backend.xp.zeros((self.shape[0], *x.shape[1:]), dtype=self.dtype)
        for rows, columns, tile in self._tiles(self.dtype):
            product[rows] += tile @ x[columns]
        return product

    def _beats_blas(self, vector: Array, skips_zeros: bool) -> bool:
        if vector.ndim > 1:
            return vector.shape[1] <= FEW and self.dtype == np.float64
        if not self._direct(self.dtype):
            return True
        if self._array.size <= _CACHED_ENTRIES:
            return False
        return blas_threads() == 1 or (skips_zeros and int(np.count_nonzero(vector)) < _SPARSE * vector.size)

    def symmetric_product(self, x: Array) -> Array:
        return self.matvec(x) if self._by_columns else self.rmatvec(x)

    def cost_of(self, count: int) -> float:
        return self.cost * count / self.shape[1] if self._kernels and self._by_columns else self.cost

    def _pieces(self, index: Array, vectors: Array) -> Iterator[tuple[slice, Array]]:
        """Some columns, in pieces that stay in the cache."""
        step = max(1 if vectors.ndim == 1 else _MIN_MATMUL_COLUMNS, _CACHED_ENTRIES // self.shape[0])
        for start in range(0, index.size, step):
            yield slice(start, start + step), self._gather(_ALL, index[start : start + step], self.dtype)

    def _is_worth_gathering(self, index: Array) -> bool:
        return self.backend is CPU and index.size <= _FEW_COLUMNS[self._order] * self.shape[1]

    def rmatvec_of(self, index: Array, r: Array) -> Array:
        if self._kernels and self._by_columns and r.ndim == 1:
            return self._kernels.rmatvec(r.astype(self.dtype, copy=False), index)
        if not self._is_worth_gathering(index):
            return super().rmatvec_of(index, r)
        product = np.empty((index.size, *r.shape[1:]), dtype=self.dtype, order="F")
        for piece, columns in self._pieces(index, r):
            product[piece] = (r.T @ columns).T
        return product

    def matvec_of(self, index: Array, x: Array) -> Array:
        if self._kernels and self._by_columns and x.ndim == 1:
            return self._kernels.matvec(x.astype(self.dtype, copy=False), index)
        used = np.flatnonzero(x if x.ndim == 1 else x.any(axis=1)) if self.backend is CPU else index
        if not self._is_worth_gathering(used):
            return super().matvec_of(index, x)
        product = np.zeros((self.shape[0], *x.shape[1:]), dtype=self.dtype, order="F")
        for piece, columns in self._pieces(index[used], x):
            product += (x[used[piece]].T @ columns.T).T
        return product

    def sparse_matmat(self, x: Array) -> Array:
        sample = x.T[:: 1 + x.shape[1] // _SAMPLED]
        if not self._kernels or np.count_nonzero(sample) > _SPARSE_FOR_BLAS * sample.size:
            return self.matmat(x)
        self.tally.products += 1
        if self._column_kernels is not None:
            return self._column_kernels.combinations(x.T).T
        used = np.flatnonzero(x.any(axis=1))
        return self.matvec_of(used, x[used]) if self._is_worth_gathering(used) else self._matvec(x)

    @cached_property
    def _column_kernels(self) -> DenseKernels | None:
        """A small matrix by rows is copied for them."""
        if self._by_columns:
            return self._kernels
        is_small = self._array.nbytes <= _MIN_SUBSET_BYTES
        return DenseKernels.of(np.asfortranarray(self._array), by_columns=True) if is_small else None

    def matmat_on_rows(self, rows: Array, x: Array) -> Array:
        if not self._kernels:
            return super().matmat_on_rows(rows, x)
        used = np.flatnonzero(x.any(axis=1))
        x, step = x[used], max(_MIN_MATMUL_COLUMNS, self._tile_entries // max(used.size, 1))
        slabs = (self._gather(rows[start : start + step], used, self.dtype) for start in range(0, rows.size, step))
        return np.concatenate([slab @ x for slab in slabs])

    def _rmatvec(self, r: Array) -> Array:
        if self._kernels and self._beats_blas(r, skips_zeros=not self._by_columns):
            return self._kernels.rmatvec(r.astype(self.dtype, copy=False))
        if self._direct(self.dtype):
            return (r.T @ self._array).T
        product = self.backend.xp.zeros((self.shape[1], *r.shape[1:]), dtype=self.dtype)
        for rows, columns, tile in self._tiles(self.dtype):
            product[columns] += tile.T @ r[rows]
        return product

    def row(self, index: int) -> Array:
        return self._array[index].astype(np.float64)

    def survey(self, target: Array, weights: Array | None, reference: Array | None) -> Survey:
        self.tally.products += 1
        if self._kernels:
            all_sums, *others = self._kernels.survey(target, weights, reference)
            return Survey(None if reference is None else all_sums, *others)
        xp, (m, n) = self.backend.xp, self.shape
        sums, squares, product = None if reference is None else xp.zeros(n), xp.zeros(n), xp.zeros(n)
        w = xp.ones(m) if weights is None else weights
        temporaries = 1 + 2 * (reference is not None) + 2 * (not self._direct(np.float64))
        spare_tiles = min(self.backend.spare_tiles, round(_SPARE_SHARE * m * n / self._tile_entries))
        enlarged = max(1, spare_tiles // temporaries)
        for rows, columns, tile in self._tiles(np.float64, enlarged):
            if sums is not None and reference is not None:
                tile = tile - reference[columns]
                sums[columns] += tile.T @ w[rows]
            product[columns] += tile.T @ target[rows]
            squares[columns] += self.backend.column_squares(tile) if weights is None else (tile * tile).T @ w[rows]
        if enlarged > 1:
            del tile
            self.backend.release_memory()  # before lasting vectors are cut from those tiles, and pin them
        return Survey(sums, squares, product)

    def diagonal(self, offset: int = 0) -> Array:
        return self._array.diagonal(offset).astype(np.float64)

    def recentred(self, means: Array, weights: Array | None) -> tuple[Operator, Array]:
        shifted = copy.copy(self)
        shifted._shift, shifted._kernels = means, None
        return shifted, self.backend.xp.zeros_like(means)

    def columns(self, index: Array) -> Operator:
        return self._copy_within(self._subset_bytes, index, square=False) or super().columns(index)

    def principal(self, index: Array) -> Operator:
        return self._copy_within(self._subset_bytes, index, square=True) or super().principal(index)

    def copy_of(self, index: Array, square: bool) -> Operator | None:
        return self._copy_within(self._copy_bytes(_COMPACT_SHARE), index, square)

    def _copy_within(self, nbytes: int, index: Array, square: bool) -> Operator | None:
        if index.size * (index.size if square else self.shape[0]) * self.dtype.itemsize > nbytes:
            return None
        part = self._array[index[:, None], index] if square else self._gather(_ALL, index, self.dtype)
        return Dense(self.backend, part.astype(self.dtype, copy=False), self.dtype)

    def dense(self) -> Array:
        return np.array(self.backend.download(self._convert(self._array, _ALL, np.float64)), order="F")

    def _entries(self, rows: Array, columns: Array) -> Array:
        if self._kernels:
            return self._kernels.gather(Pick(rows, columns), np.float64)
        if self._by_columns:  # read along the fast axis
            return self._array.T[columns[:, None], rows].T.astype(np.float64, copy=False)
        return self._array[rows[:, None], columns].astype(np.float64, copy=False)

    def _slabs(self, index: Array | None, centring: Centring, step: int, dtype: Any) -> Iterator[Array]:
        """The columns `index`, `step` rows at a time. They are centred in float64, before any product."""
        if self._kernels and not (index is None and centring.is_identity and self._direct(dtype)):
            means, roots = centring
            for rows in _counted_rows(self.shape[0], roots, step):
                columns, on_rows = _ALL if index is None else index, 1.0 if roots is None else roots[rows]
                yield self._kernels.gather(Pick(rows, columns, on_rows, means=0.0 if means is None else means), dtype)
            return
        first = dtype if centring.means is None else np.float64
        for start in range(0, self.shape[0], step):
            rows = slice(start, start + step)
            slab = self._convert(self._array[rows], _ALL, first) if index is None else self._gather(rows, index, first)
            means, roots = centring.part(rows, _ALL)
            if means is not None:
                slab = slab - means
            yield (slab if roots is None else slab * roots[:, None]).astype(dtype, copy=False)

    def _slab_rows(self, index: Array | None, centring: Centring, dtype: Any) -> int:
        (m, n), tile = self.shape, self._tile_entries
        if self.backend is not CPU:
            return max(1, tile // (n if index is None else index.size))
        if index is not None:
            return max(_MIN_SLAB_ROWS, _TILES_A_SLAB * tile // index.size)
        if dtype == np.float64 and self._direct(dtype) and centring.is_identity:
            return m  # nothing is copied
        return max(_MIN_SLAB_ROWS, max(_TILES_A_SLAB * tile, self._subset_bytes // 8) // n)

    def _gram(self, index: Array | None, new: Rows, centring: Centring, in_float32: bool) -> Array:
        xp, dtype = self.backend.xp, np.float32 if in_float32 else np.float64
        if self.backend is CPU and index is not None and not isinstance(new, slice):
            return self._gram_with_new_last(index, new, centring, in_float32)
        total = None
        for slab in self._slabs(index, centring, self._slab_rows(index, centring, dtype), dtype):
            fresh = slab[:, new]
            if not isinstance(new, slice):
                term = fresh.T @ slab
            else:  # a matrix times its own transpose costs half
                term = fresh.T @ fresh
                if new.start:
                    term = xp.concatenate([fresh.T @ slab[:, : new.start], term], axis=1)
            if total is None:
                total = term.astype(np.float64, copy=False)
            else:
                total += term
        assert total is not None
        return total

    def _gram_with_new_last(self, index: Array, new: Array, centring: Centring, in_float32: bool) -> Array:
        """The columns are gathered anyway. In this order the new ones need no second copy, and symmetry counts."""
        order = np.concatenate([np.delete(np.arange(index.size), new), new])
        rows = self._gram(index[order], slice(index.size - new.size, None), centring.part(_ALL, order), in_float32)
        return rows.take(np.argsort(order), axis=1)

    def entry_stack(self, sets: Array) -> Array:
        matrix = self._array.T if self._by_columns else self._array  # read along the fast axis
        return matrix[sets[:, :, None], sets[:, None, :]].astype(np.float64, copy=False)

    def gram_stack(self, sets: Array, centring: Centring) -> Array:
        (count, k), on_host = sets.shape, self.backend is CPU
        grams = self.backend.xp.zeros((count, k, k))
        # On the host, columns are multiplied while they are in the cache. A GPU takes all sets at once.
        step = max(1, self._tile_entries // (k * self.shape[0])) if on_host else count
        slab_entries = (
            _TILES_A_SLAB * self._tile_entries if on_host else self.backend.workspace(_STACK_SLAB_BYTES, np.inf, 0) // 8
        )
        for start in range(0, count, step):
            index = sets[start : start + step].ravel()
            for slab in self._slabs(index, centring.part(_ALL, index), max(1, slab_entries // index.size), np.float64):
                self.backend.add_grams(grams[start : start + step], slab)
        return grams

    def gram_cost(self, k: int) -> float:
        return self.backend.rates.dense_gram(self.shape[0], k)

    def lines(self, index: Array | None, factors: Array, centring: Centring) -> Lines:
        means, roots = centring
        pick = Pick(
            np.arange(self.shape[0]), np.arange(self.shape[1]) if index is None else index, column_factors=factors
        )
        pick = pick._replace(row_factors=1.0 if roots is None else roots, means=0.0 if means is None else means)
        return Lines(np.ascontiguousarray(self._in_float32(pick, all_rows=True).T), None, None, self.shape[0])

    def hessian_lines(self, index: Array, factors: Array) -> Lines:
        block = self._in_float32(Pick(index, index, factors, factors), all_rows=False)
        return Lines(block.T if self._by_columns else block, None, None, index.size, is_hessian=True)

    def _in_float32(self, pick: Pick, all_rows: bool) -> Array:
        if self._kernels:
            return self._kernels.gather(pick._replace(rows=_ALL) if all_rows else pick, np.float32)
        block = np.empty((pick.rows.size, pick.columns.size), np.float32, self._order)
        Linalg().gather(
            block, self._array, pick._replace(shift=0.0 if self._shift is None else self._shift[pick.columns])
        )
        return block

    def lines_cost(self, k: int, square: bool = False) -> LinesCost:
        """Lines may take the memory of a subset's copy, and of the block that they stand in for."""
        entries, rates = k * (k if square else self.shape[0]), self.backend.rates
        is_transposed = not (self._by_columns or square)  # which takes a second copy
        if self.backend is not CPU or 4 * entries * (1 + is_transposed) > self._line_bytes(k):
            return super().lines_cost(k, square)
        gathering = rates.gathered_entry if is_transposed or square else rates.packed_entry
        return LinesCost(gathering * entries, rates.dense_entry * entries / (3 if square else 2))

    def _line_bytes(self, k: int) -> int:
        return min(self._subset_bytes + 8 * k * k, self._copy_bytes(_COMPACT_SHARE))

    def fill_gram(self, square: Array, index: Array, factors: Array, centring: Centring, of_rows: bool = False) -> None:
        backend, linalg, m = self.backend, self.backend.linalg, self.shape[0]
        assert linalg is not None and self.room is not None
        means, roots = centring
        all_rows, offsets = (
            backend.xp.arange(m),
            [0.0 if part is None else part[index] for part in (self._shift, means)],
        )
        buffer, length = self.room.tile(square), index.size if of_rows else m
        step = buffer.size // len(square)
        for start in range(0, length, step):
            rows, columns = (_ALL, slice(start, start + step)) if of_rows else (slice(start, start + step), _ALL)
            by_column = (part if isinstance(part, float) else part[columns] for part in (factors, *offsets))
            pick = Pick(all_rows[rows], index[columns], 1.0 if roots is None else roots[rows], *by_column)
            shape = pick.rows.size, pick.columns.size
            tile = buffer[: shape[0] * shape[1]].reshape(shape, order=self._order)
            linalg.gather(tile, self._array, pick)
            linalg.add_gram(square, tile.T if of_rows else tile, is_first=start == 0)

    def fill_entries(self, square: Array, index: Array, factors: Array) -> None:
        assert self.backend.linalg is not None
        target = square if self._by_columns else square.T
        self.backend.linalg.gather(target, self._array, Pick(index, index, factors, factors))
