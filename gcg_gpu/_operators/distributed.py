"""A Dask array. Its blocks stay on their workers; vectors and small blocks travel, one round trip a call.

Blocks may be NumPy, SciPy sparse or CuPy arrays. Each task wraps its block in the usual operator, on the
block's own device, and answers in NumPy.
"""

import copy
import warnings
from collections.abc import Callable, Iterable
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse

from .._backend import CPU, Array, backend_of, is_sparse, on_device, to_host
from .._backend.memory import memory_bytes
from .._extras import require
from .base import FILLED, Centring, Operator, Rows, map_arrays
from .dense import Dense
from .sparse import Sparse
from .survey import Survey

_MAX_GATHERED_BYTES = 1 << 28
#: With no cluster, an array is loaded up to this size and this share of the memory.
_MAX_LOCAL_PERSIST_BYTES, _LOCAL_SHARE = 1 << 31, 1 / 4


class _SparseOnDevice:
    """A sparse CuPy block with its operator, which keeps the transpose that products on a GPU need."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = matrix

    @cached_property
    def operator(self) -> Operator:
        return Sparse(backend_of(self.matrix), self.matrix).in_float64()

    def __reduce__(self) -> tuple[type, tuple[Any]]:
        return type(self), (self.matrix,)  # only the matrix travels between workers

    def __sizeof__(self) -> int:
        return 2 * (self.matrix.data.nbytes + self.matrix.indices.nbytes)


def _keep(prepare: Callable[[Any], Any], block: Any) -> Any:
    """A block in the form that its worker keeps."""
    block = prepare(block)
    return _SparseOnDevice(block) if is_sparse(block) and on_device(block) else block


def _matrix_of(block: Any) -> Any:
    return block.matrix if isinstance(block, _SparseOnDevice) else block


def _wrap(block: Any) -> Operator:
    if isinstance(block, _SparseOnDevice):
        return block.operator
    return Sparse(CPU, block).in_float64() if is_sparse(block) else Dense(backend_of(block), block, np.float64)


def _apply(block: Any, method: str, *arguments: Any) -> Any:
    backend = backend_of(_matrix_of(block))
    with backend.activate(), np.errstate(all="ignore"):
        answer = getattr(_wrap(block), method)(*(map_arrays(argument, backend.upload) for argument in arguments))
        return map_arrays(answer, to_host)


def _pick(block: Any, columns: np.ndarray) -> Any:
    matrix = _matrix_of(block)
    backend = backend_of(matrix)
    with backend.activate():
        return to_host(matrix[:, backend.upload(columns)])


def _minus(block: Array, shift: np.ndarray) -> Array:
    backend = backend_of(block)
    with backend.activate():
        return block - backend.upload(shift)


def _side_by_side(pieces: list[Any], order: np.ndarray) -> Any:
    if any(map(is_sparse, pieces)):
        return scipy.sparse.hstack(list(map(scipy.sparse.csc_matrix, pieces)), format="csc")[:, order]
    return np.asfortranarray(np.hstack(pieces)[:, order])


def _joined(surveys: Iterable[Survey], join: Callable[[Any], Any]) -> Survey:
    sums, squares, products = zip(*surveys, strict=True)
    return Survey(None if sums[0] is None else join(sums), join(squares), join(products))


def _add(*terms: Any) -> Any:
    if isinstance(terms[0], Survey):
        return _joined(terms, sum)
    return sum(terms[1:], terms[0])


def _stored_entries(block: Any) -> tuple[bool, int]:
    matrix = _matrix_of(block)
    return is_sparse(matrix), matrix.nnz if is_sparse(matrix) else matrix.size


class Distributed(Operator):
    takes_batches = True
    latency = CPU.rates.round_trip

    def __init__(self, array: Any, dtype: Any, prepare: Callable[[Any], Any]) -> None:
        super().__init__(CPU, array.shape, np.float64, 0)
        self._dask = require("dask", "dask", "Solving with a Dask array")
        self.data_dtype = np.dtype(dtype)
        cuts = [[slice(*ends) for ends in pairwise(np.cumsum([0, *sizes]).tolist())] for sizes in array.chunks]
        rows, columns = ([i for i, cut in enumerate(axis) if cut.stop > cut.start] for axis in cuts)
        self._rows, self._columns = [cuts[0][i] for i in rows], [cuts[1][j] for j in columns]
        grid = array.to_delayed()
        self._blocks = [[self._task(_keep, prepare, grid[i, j]) for j in columns] for i in rows]
        # Without a cluster, persisting would load an array that may be larger than memory.
        fits = array.nbytes <= min(_MAX_LOCAL_PERSIST_BYTES, _LOCAL_SHARE * memory_bytes())
        if self._has_client() or is_sparse(array._meta) or fits:
            (self._blocks,) = self._quietly(self._dask.persist, self._blocks)
        counts = self._trip(self._task(_stored_entries, block) for band in self._blocks for block in band)
        self.is_dense = not any(sparse for sparse, _ in counts)
        stored = sum(count for _, count in counts)
        self.is_filled = FILLED * self.shape[0] * self.shape[1] <= stored
        self.cost = stored * (CPU.rates.dense_entry if self.is_dense else CPU.rates.sparse_entry)
        self._held: tuple[np.ndarray, Any] = (np.empty(0, dtype=np.int64), None)

    def _has_client(self) -> bool:
        return self._dask.config.get("scheduler", None) in ("dask.distributed", "distributed")

    def _task(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return self._dask.delayed(function, pure=False)(*arguments)

    def _send(self, value: Any) -> Any:
        """One copy in the graph, however many tasks use it."""
        return self._dask.delayed(value, pure=False, traverse=False)

    @staticmethod
    def _quietly(call: Callable[..., Any], *tasks: Any) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # a long vector has to travel somehow
            return call(*tasks, optimize_graph=False)

    def _trip(self, tasks: Iterable[Any]) -> list[Any]:
        return list(self._quietly(self._dask.compute, *tasks))

    def _sum(self, terms: list[Any]) -> Any:
        """On the workers, as a tree."""
        while len(terms) > 1:
            terms = [self._task(_add, *terms[start : start + 8]) for start in range(0, len(terms), 8)]
        return terms[0]

    def _split(self, index: np.ndarray, cuts: list[slice]) -> list[tuple[int, np.ndarray, np.ndarray]]:
        """For each chunk that `index` touches: its number, the places in `index`, and the offsets in the chunk."""
        found = ((j, np.flatnonzero((index >= cut.start) & (index < cut.stop))) for j, cut in enumerate(cuts))
        return [(j, places, index[places] - cuts[j].start) for j, places in found if len(places)]

    def _matvec(self, x: Array) -> Array:
        used = [(j, self._send(x[cut])) for j, cut in enumerate(self._columns) if j == 0 or x[cut].any()]
        bands = ([self._task(_apply, band[j], "matvec", piece) for j, piece in used] for band in self._blocks)
        return np.concatenate(self._trip(map(self._sum, bands)))

    def _down_columns(self, method: str, by_rows: list[Array | None], by_columns: list[Array | None]) -> list[Any]:
        """Call `method` on every block with its share of each vector, and add up each column of blocks."""

        def shares(vectors: list[Array | None], cuts: list[slice]) -> list[list[Any]]:
            return [[None if vector is None else self._send(vector[cut]) for vector in vectors] for cut in cuts]

        rows, columns = shares(by_rows, self._rows), shares(by_columns, self._columns)
        return self._trip(
            self._sum(
                [
                    self._task(_apply, band[j], method, *left, *top)
                    for band, left in zip(self._blocks, rows, strict=True)
                ]
            )
            for j, top in enumerate(columns)
        )

    def _rmatvec(self, r: Array) -> Array:
        return np.concatenate(self._down_columns("rmatvec", [r], []))

    def survey(self, target: Array, weights: Array | None, reference: Array | None) -> Survey:
        self.tally.products += 1
        return _joined(self._down_columns("survey", [target, weights], [reference]), np.concatenate)

    def row(self, index: int) -> Array:
        ((i, _, offset),) = self._split(np.array([index]), self._rows)
        return np.concatenate(self._trip(self._task(_apply, block, "row", int(offset[0])) for block in self._blocks[i]))

    def diagonal(self, offset: int = 0) -> Array:
        assert offset == 0
        tasks = []
        for band, rows in zip(self._blocks, self._rows, strict=True):
            for block, columns in zip(band, self._columns, strict=True):
                if max(rows.start, columns.start) < min(rows.stop, columns.stop):
                    tasks.append(self._task(_apply, block, "diagonal", rows.start - columns.start))
        return np.concatenate(self._trip(tasks))

    def recentred(self, means: Array, weights: Array | None) -> tuple[Operator, Array]:
        """Dense blocks are shifted anew in each task, so that no second copy of X is kept."""
        if not self.is_dense:
            return self, means
        shifted, shifts = copy.copy(self), [self._send(means[cut]) for cut in self._columns]
        shifted._blocks = [
            [self._task(_minus, *pair) for pair in zip(band, shifts, strict=True)] for band in self._blocks
        ]
        shifted._held = (np.empty(0, dtype=np.int64), None)
        return shifted, np.zeros_like(means)

    def entries(self, rows: Array, columns: Array) -> np.ndarray:
        pairs = [
            (row, column) for row in self._split(rows, self._rows) for column in self._split(columns, self._columns)
        ]
        tasks = (
            self._task(_apply, self._blocks[i][j], "entries", down, across) for (i, _, down), (j, _, across) in pairs
        )
        block = np.empty((len(rows), len(columns)))
        for (row, column), piece in zip(pairs, self._trip(tasks), strict=True):
            block[np.ix_(row[1], column[1])] = piece
        return block

    def _picked_bands(self, index: np.ndarray) -> list[Any]:
        """Tasks for the columns `index`, one for each band of rows."""
        chunks = self._split(index, self._columns)
        order = self._send(np.argsort(np.concatenate([places for _, places, _ in chunks])))
        return [
            self._task(_side_by_side, [self._task(_pick, band[j], offsets) for j, _, offsets in chunks], order)
            for band in self._blocks
        ]

    def columns(self, index: Array) -> Operator:
        """A few columns of a wide X come to this process, each once. Those of a tall X would be most of it."""
        m, n = self.shape
        if m > n or 4 * len(index) > n or 8 * len(index) * self.cost / n > _MAX_GATHERED_BYTES:
            return super().columns(index)
        known, matrix = self._held
        pieces, new = [] if matrix is None else [matrix], np.setdiff1d(index, known)
        if len(new):
            bands = self._trip(self._picked_bands(new))
            pieces.append(
                np.vstack(bands) if self.is_dense else scipy.sparse.vstack(list(map(scipy.sparse.csc_matrix, bands)))
            )
        known = np.concatenate([known, new])
        sorter = np.argsort(known)
        self._held = (index, _side_by_side(pieces, sorter[np.searchsorted(known, index, sorter=sorter)]))
        return _wrap(self._held[1])

    def gram(self, index: Array | None, new: Rows, centring: Centring, in_float32: bool = False) -> np.ndarray:
        if len(self._columns) == 1:  # the blocks hold whole rows, and pick their own columns
            bands = [band[0] for band in self._blocks]
        else:
            bands, index = self._picked_bands(np.arange(self.shape[1]) if index is None else index), None
        terms = [
            self._task(
                _apply, band, "gram", index, self._send(new), self._send(centring.part(rows, slice(None))), in_float32
            )
            for band, rows in zip(bands, self._rows, strict=True)
        ]
        return self._trip([self._sum(terms)])[0]

    def gram_cost(self, k: int) -> float:
        return CPU.rates.dense_gram(self.cost / self.shape[1], k)
