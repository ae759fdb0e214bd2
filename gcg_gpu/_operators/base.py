"""What the solver asks of a matrix. Everything here falls back on products; subclasses do better."""

import copy
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from .._backend import CPU, Aggregates, Array, Backend, BandFactor, Lines, Room
from .survey import EXACT_NORMS_UP_TO, Survey, survey_by_products

#: Rows of a square block: an index array, or a slice that runs to the end.
Rows = Array | slice
ALL_ROWS = slice(0, None)
#: A matrix with this share of its entries stored behaves as a dense one does.
FILLED = 1 / 4

#: Vectors of length m or n that a solve has alive at once, at most.
_VECTORS = 40
#: The columns in a block that serves several sets, at most.
_UNION = 1024


class OutOfTime(Exception):
    """A block that takes a product a column was given up."""


@dataclass
class Tally:
    products: int = 0
    expired: Callable[[], bool] = bool


class LinesCost(NamedTuple):
    to_gather: float
    an_epoch: float


class Centring(NamedTuple):
    """The map X → diag(root_weights)·(X − means). Either part may be absent."""

    means: Array | None = None
    root_weights: Array | None = None

    @property
    def is_identity(self) -> bool:
        return self.means is None and self.root_weights is None

    def matvec(self, raw: "Operator", x: Array) -> Array:
        return self.after(raw.matvec(x), x)

    def after(self, product: Array, x: Array) -> Array:
        """From the product of X itself."""
        if self.means is not None:
            product = product - self.means @ x
        return product if self.root_weights is None else (product.T * self.root_weights).T

    def rmatvec(self, raw: "Operator", r: Array) -> Array:
        if self.root_weights is not None:
            r = (r.T * self.root_weights).T
        product = raw.rmatvec(r)
        if self.means is None:
            return product
        return product - (self.means if r.ndim == 1 else self.means[:, None]) * r.sum(axis=0)

    def part(self, rows: Array | slice, columns: Array | slice) -> "Centring":
        means, roots = self
        return Centring(None if means is None else means[columns], None if roots is None else roots[rows])


def map_arrays(value: Any, function: Callable[[Array], Array]) -> Any:
    """Apply `function` to an array, or to those in a named tuple. Anything else passes through."""
    if isinstance(value, tuple):
        return type(value)(*(map_arrays(item, function) for item in value))
    return function(value) if hasattr(value, "shape") else value


class Operator:
    """An m × n matrix on a back end. Products take and give vectors of `dtype`."""

    #: False where an answer may hold NaN that no check of the input could find.
    has_entries = True
    #: True where Gram blocks come at the speed of matrix-matrix arithmetic, far above that of products.
    is_dense = False
    #: True where it is `FILLED`, in whatever form.
    is_filled = False
    #: True where a product takes several vectors, as the columns of a matrix, in one pass.
    takes_batches = False
    #: False where products with float32 vectors would be no quicker than with float64 ones.
    gains_from_float32 = True
    #: What one call costs beside its arithmetic, which is `cost`: large where it crosses a network.
    latency = 0.0
    #: For blocks that stay on the device. None where the matrix cannot fill them: see `fill_gram`.
    room: Room | None = None
    _known_tile_entries: int | None = None

    def __init__(self, backend: Backend, shape: tuple[int, int], dtype: Any, cost: float) -> None:
        self.backend, self.shape, self.dtype, self.cost = backend, shape, np.dtype(dtype), cost
        self.tally = Tally()
        #: The precision of the user's entries. Products may run in a higher one.
        self.data_dtype = self.dtype

    @property
    def pass_cost(self) -> float:
        """Of one product, in the unit of `Rates`."""
        return self.cost + self.latency

    @property
    def has_exact_norms(self) -> bool:
        return self.has_entries or self.shape[1] <= EXACT_NORMS_UP_TO

    @property
    def row_length(self) -> float:
        """The terms in one entry of a product, on average."""
        return self.shape[1]

    @property
    def eps(self) -> float:
        """The relative precision of a product."""
        return float(np.finfo(self.dtype).eps)

    @property
    def nbytes(self) -> float:
        """Device memory that `to` would take; inf for a matrix that cannot be moved."""
        return np.inf

    @property
    def movable(self) -> bool:
        return self.nbytes < np.inf

    @property
    def vector_bytes(self) -> int:
        """What a solve needs beside the matrix."""
        return 8 * _VECTORS * max(self.shape)

    def workspace(self, wanted: int) -> int:
        """Bytes for a temporary array beside this matrix: `wanted`, or as many as its device can spare."""
        return self.backend.workspace(wanted, np.inf, self.vector_bytes)

    @property
    def _tile_entries(self) -> int:
        if self._known_tile_entries is None:
            self._known_tile_entries = self.workspace(8 * self.backend.tile_entries) // 8
        return self._known_tile_entries

    def to(self, backend: Backend) -> "Operator":
        """The same matrix on another device. The two share a tally."""
        raise NotImplementedError

    def matvec(self, x: Array) -> Array:
        self.tally.products += 1
        return self._matvec(x)

    def rmatvec(self, r: Array) -> Array:
        self.tally.products += 1
        return self._rmatvec(r)

    def matmat(self, x: Array) -> Array:
        """`matvec` for each column of x."""
        if self.takes_batches:
            return self.matvec(x)
        return self.backend.xp.stack([self.matvec(x[:, j]) for j in range(x.shape[1])], axis=1)

    def sparse_matmat(self, x: Array) -> Array:
        """`matmat` in float64, for columns that may be mostly 0."""
        return self.matmat(x)

    def matmat_on_rows(self, rows: Array, x: Array) -> Array:
        """These rows of `matmat`, on the host, where `rows` is too."""
        return self.backend.download(self.matmat(x))[rows]

    def rmatmat(self, r: Array) -> Array:
        if self.takes_batches:
            return self.rmatvec(r)
        return self.backend.xp.stack([self.rmatvec(r[:, j]) for j in range(r.shape[1])], axis=1)

    def symmetric_product(self, x: Array) -> Array:
        """`matvec` of a symmetric matrix, which may use the transpose if that is faster."""
        return self.matvec(x)

    def matvec_of(self, index: Array, x: Array) -> Array:
        """The product of the columns `index` with x."""
        return self.matvec(self.spread(index, x))

    def spread(self, index: Array, x: Array) -> Array:
        """A value for each column: x for those in `index`, and 0 for the others."""
        spread = self.backend.xp.zeros((self.shape[1], *x.shape[1:]), dtype=x.dtype)
        spread[index] = x
        return spread

    def rmatvec_of(self, index: Array, r: Array) -> Array:
        return self.rmatvec(r)[index]

    def cost_of(self, count: int) -> float:
        """Of either product with so many columns, left where they are."""
        return self.cost

    def _matvec(self, x: Array) -> Array:
        raise NotImplementedError

    def _rmatvec(self, r: Array) -> Array:
        raise NotImplementedError

    def in_float64(self) -> Self:
        """The same matrix with float64 products. The two share a tally."""
        if self.dtype == np.float64:
            return self
        twin = copy.copy(self)
        twin.dtype = np.dtype(np.float64)
        return twin

    def row(self, index: int) -> Array:
        return self.in_float64().rmatvec(self._unit(self.shape[0], index))

    def survey(self, target: Array, weights: Array | None, reference: Array | None) -> Survey:
        return survey_by_products(self.in_float64(), target, weights, reference)

    def weighted_squares(self, weights: Array) -> Array:
        """Of each column."""
        return self.survey(weights, weights, None).squares

    def diagonal(self, offset: int = 0) -> Array | None:
        """In float64; None if it would take a product an entry."""
        return None

    def recentred(self, means: Array, weights: Array | None) -> tuple["Operator", Array]:
        """Take large means out of the entries where possible. Returns the matrix and the means left in it.

        Rows of weight 0 may be left wrong.
        """
        return self, means

    def columns(self, index: Array) -> "Operator":
        return Subset(self, index)

    def principal(self, index: Array) -> "Operator":
        return Subset(self, index, square=True)

    def compact(self) -> "Operator":
        """For a subset that is to be multiplied many times: a copy, though a larger one than `columns` would make."""
        return self

    def copy_of(self, index: Array, square: bool) -> "Operator | None":
        """The means behind `compact`."""
        return None

    def dense(self) -> Array:
        """All of it, in float64 and Fortran order, on the host: for a few columns."""
        (m, n), matrix64 = self.shape, self.in_float64()
        columns, step = (
            np.empty((m, n), order="F"),
            max(1, self._tile_entries // max(m, n)) if self.takes_batches else 1,
        )
        for start in range(0, n, step):
            if self.tally.expired():
                raise OutOfTime
            units = self.backend.upload(np.eye(n, min(step, n - start), -start))
            columns[:, start : start + step] = self.backend.download(matrix64.matmat(units))
        return columns

    def entries(self, rows: Array, columns: Array) -> np.ndarray:
        """A dense float64 block, on the host. Without stored entries, the matrix must be symmetric."""
        return self._block_on_host(rows, columns.size, lambda piece: self._entries(piece, columns))

    def gram(self, index: Array | None, new: Rows, centring: Centring, in_float32: bool = False) -> np.ndarray:
        """B[:, new]ᵀB on the host in float64, for B the columns `index` (None: all), centred and weighted.

        `in_float32` allows float32 arithmetic.
        """
        width = self.shape[1] if index is None else index.size
        return self._block_on_host(new, width, lambda piece: self._gram(index, piece, centring, in_float32))

    def entry_stack(self, sets: Array) -> Array:
        """The principal block for each row of `sets`, on the device, in float64."""
        return self._stack_from_unions(sets, lambda union: self.entries(union, union))

    def gram_stack(self, sets: Array, centring: Centring) -> Array:
        """The same of the Gram matrix. `centring` is for all columns."""
        return self._stack_from_unions(
            sets, lambda union: self.gram(union, ALL_ROWS, centring.part(slice(None), union))
        )

    def _stack_from_unions(self, sets: Array, block_of: Callable[[Array], np.ndarray]) -> Array:
        """One block serves several sets, since a call can cost more than the entries that none of them needs."""
        sets, (count, k) = self.backend.download(sets), sets.shape
        stack, step = np.empty((count, k, k)), max(1, _UNION // k)
        for start in range(0, count, step):
            union, places = np.unique(sets[start : start + step], return_inverse=True)
            places = places.reshape(-1, k)
            stack[start : start + step] = block_of(self.backend.upload(union))[places[:, :, None], places[:, None, :]]
        return self.backend.upload(stack)

    def _block_on_host(self, rows: Rows, width: int, compute: Callable[[Any], Array]) -> np.ndarray:
        """A block can be larger than the matrix, so a GPU forms it a tile at a time."""
        if self.backend is CPU:
            return compute(rows)
        count = len(range(width)[rows]) if isinstance(rows, slice) else rows.size
        step = max(1, self._tile_entries // width)
        if count <= step:
            return self.backend.download(compute(rows))
        rows = self.backend.xp.arange(width)[rows] if isinstance(rows, slice) else rows
        block = np.empty((count, width))
        for start in range(0, count, step):
            block[start : start + step] = self.backend.download(compute(rows[start : start + step]))
        return block

    def _entries(self, rows: Array, columns: Array) -> Array:
        matrix64, n = self.in_float64(), self.shape[1]
        picked = [matrix64.matvec(unit)[columns] for unit in self._units(n, self.backend.download(rows))]
        return self.backend.xp.stack(picked)

    def _gram(self, index: Array | None, new: Rows, centring: Centring, in_float32: bool) -> Array:
        block = self.in_float64() if index is None else Subset(self.in_float64(), index)
        k = block.shape[1]
        units = self._units(k, range(k)[new] if isinstance(new, slice) else self.backend.download(new))
        return self.backend.xp.stack([centring.rmatvec(block, centring.matvec(block, unit)) for unit in units])

    def gram_cost(self, k: int) -> float:
        return 2 * k * self.pass_cost

    def lines(self, index: Array | None, factors: Array, centring: Centring) -> Lines:
        """The columns `index` (None: all), centred and weighted, for coordinate descent. Dense ones take `factors`."""
        raise NotImplementedError

    def hessian_lines(self, index: Array, factors: Array) -> Lines:
        """The principal block `index` of a symmetric matrix, with its rows and columns times their `factors`."""
        raise NotImplementedError

    def lines_cost(self, k: int, square: bool = False) -> LinesCost:
        """Of either for k columns; inf where there are none."""
        return LinesCost(np.inf, np.inf)

    def fill_gram(self, square: Array, index: Array, factors: Array, centring: Centring, of_rows: bool = False) -> None:
        """BᵀB, or BBᵀ `of_rows`, for B the columns `index`, centred, weighted and times their `factors`.

        `square` is as `Linalg` takes it. This and `fill_entries` are only for a matrix with a `room`.
        """
        raise NotImplementedError

    def fill_entries(self, square: Array, index: Array, factors: Array) -> None:
        """The principal block `index` of a symmetric matrix, with its rows and columns times their `factors`."""
        raise NotImplementedError

    def band_factor(self) -> BandFactor | None:
        """For a symmetric matrix that is stored as sparse, a direct solver of its faces."""
        return None

    def aggregates(self) -> Aggregates | None:
        """For the same, coarse unknowns that speed CG up."""
        return None

    def _take_after(self, other: "Operator") -> None:
        """For wrappers: the traits are those of what they wrap."""
        self.data_dtype = other.data_dtype
        self.has_entries, self.is_dense, self.is_filled = other.has_entries, other.is_dense, other.is_filled
        self.takes_batches, self.latency = other.takes_batches, other.latency

    def _units(self, size: int, places: Iterable[int]) -> Iterator[Array]:
        for place in places:
            if self.tally.expired():
                raise OutOfTime
            yield self._unit(size, place)

    def _unit(self, size: int, index: int) -> Array:
        unit = self.backend.xp.zeros(size)
        unit[int(index)] = 1.0
        return unit


class Subset(Operator):
    """Some columns of a matrix (and the same rows, if `square`), left where they are."""

    def __init__(self, whole: Operator, index: Array, square: bool = False) -> None:
        rows = index.size if square else whole.shape[0]
        super().__init__(whole.backend, (rows, index.size), whole.dtype, whole.cost_of(index.size))
        self._whole, self._index, self._square = whole, index, square
        self._take_after(whole)

    def _matvec(self, x: Array) -> Array:
        product = self._whole.matvec_of(self._index, x)
        return product[self._index] if self._square else product

    def _rmatvec(self, r: Array) -> Array:
        return self._whole.rmatvec_of(self._index, r)

    def symmetric_product(self, x: Array) -> Array:
        return self._whole.symmetric_product(self._whole.spread(self._index, x))[self._index]

    def weighted_squares(self, weights: Array) -> Array:
        return self._whole.weighted_squares(weights)[self._index]

    def compact(self) -> Operator:
        return self._whole.copy_of(self._index, self._square) or self

    def gram(self, index: Array | None, new: Rows, centring: Centring, in_float32: bool = False) -> np.ndarray:
        return self._whole.gram(self._index if index is None else self._index[index], new, centring, in_float32)

    def gram_cost(self, k: int) -> float:
        return self._whole.gram_cost(k)

    def lines(self, index: Array | None, factors: Array, centring: Centring) -> Lines:
        return self._whole.lines(self._index if index is None else self._index[index], factors, centring)

    def lines_cost(self, k: int, square: bool = False) -> LinesCost:
        return self._whole.lines_cost(k, square)
