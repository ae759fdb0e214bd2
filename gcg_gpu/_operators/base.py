"""What the solver asks of a matrix. Everything here falls back on products; subclasses do better."""

import copy
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from .._backend import Array, Backend

#: Costs are rough times, in units of one entry of a dense product. Matrix-matrix arithmetic does about
#: this many operations in that time.
FLOPS_PER_ENTRY = 20
_EXACT_NORMS_UP_TO = 64
_PROBES = 12


class OutOfTime(Exception):
    """A block that takes a product a column was given up."""


@dataclass
class Tally:
    products: int = 0
    expired: Callable[[], bool] = bool


class Survey(NamedTuple):
    """One pass over X, in float64, with D = X − reference and w the weights."""

    sums: Array | None  # Dᵀw, if there is a reference row
    squares: Array  # (D∘D)ᵀw
    product: Array  # Dᵀ target


class Centring(NamedTuple):
    """The map X → diag(root_weights)·(X − means). Either part may be absent."""

    means: Array | None = None
    root_weights: Array | None = None

    def part(self, rows: Any, columns: Any) -> "Centring":
        means, roots = self
        return Centring(None if means is None else means[columns], None if roots is None else roots[rows])

    def map(self, function: Any) -> "Centring":
        return Centring(*(None if vector is None else function(vector) for vector in self))


class Operator:
    """An m × n matrix on a back end. Products take and give vectors of `dtype`."""

    #: False where an answer may hold NaN that no check of the input could find.
    has_entries = True
    #: True where Gram blocks come at the speed of matrix-matrix arithmetic, far above that of products.
    is_dense = False
    #: True where a product takes several vectors, as the columns of a matrix, in one pass.
    takes_batches = False
    #: What one call costs beside its arithmetic: large where it crosses a network.
    latency = 0.0

    def __init__(self, backend: Backend, shape: tuple[int, int], dtype: Any, cost: float) -> None:
        self.backend, self.shape, self.dtype, self.cost = backend, shape, np.dtype(dtype), cost
        self.tally = Tally()
        #: The precision of the user's entries. Products may run in a higher one.
        self.data_dtype = self.dtype

    @property
    def eps(self) -> float:
        """The relative precision of a product."""
        return float(np.finfo(self.dtype).eps)

    @property
    def nbytes(self) -> float:
        """Device memory that `to` would take; inf for a matrix that cannot be moved."""
        return np.inf

    def to(self, backend: Backend) -> "Operator":
        """The same matrix on another device."""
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

    def rmatmat(self, r: Array) -> Array:
        if self.takes_batches:
            return self.rmatvec(r)
        return self.backend.xp.stack([self.rmatvec(r[:, j]) for j in range(r.shape[1])], axis=1)

    def symmetric_product(self, x: Array) -> Array:
        """`matvec` of a symmetric matrix, which may use the transpose if that is faster."""
        return self.matvec(x)

    def matvec_of(self, index: Array, x: Array) -> Array:
        """The product of the columns `index` with x."""
        spread = self.backend.xp.zeros((self.shape[1], *x.shape[1:]), dtype=x.dtype)
        spread[index] = x
        return self.matvec(spread)

    def _matvec(self, x: Array) -> Array:
        raise NotImplementedError

    def _rmatvec(self, r: Array) -> Array:
        raise NotImplementedError

    def precise(self) -> Self:
        """The same matrix with float64 products. The two share a tally."""
        if self.dtype == np.float64:
            return self
        twin = copy.copy(self)
        twin.dtype = np.dtype(np.float64)
        return twin

    def row(self, index: int) -> Array:
        return self.precise().rmatvec(self._unit(self.shape[0], index))

    def survey(self, target: Array, weights: Array | None, reference: Array | None) -> Survey:
        """Exact for a few columns. For more, norms are estimated from random products, to about a fifth."""
        xp, (m, n), exact = self.backend.xp, self.shape, self.precise()
        w = xp.ones(m) if weights is None else weights

        def shifted(r: Array) -> Array:
            return exact.rmatvec(r) if reference is None else exact.rmatvec(r) - reference * r.sum()

        sums = None if reference is None else shifted(w)
        if n <= _EXACT_NORMS_UP_TO:
            offsets = xp.zeros(n) if reference is None else reference
            squares = xp.stack([w @ (exact.matvec(self._unit(n, j)) - offsets[j]) ** 2 for j in range(n)])
            return Survey(sums, squares, shifted(target))
        squares, roots, total = xp.zeros(n), xp.sqrt(w), w.sum()
        for seed in range(_PROBES):
            probe = roots * self.backend.noise(m, seed, np.float64)
            if sums is not None:  # estimate the centred norms, since a difference of estimates is noise
                probe = probe - w * (probe.sum() / total)
            squares += exact.rmatvec(probe) ** 2 / _PROBES
        return Survey(sums, squares if sums is None else squares + sums * sums / total, shifted(target))

    def diagonal(self, offset: int = 0) -> Array | None:
        """In float64; None if it would take a product an entry."""
        return None

    def recentred(self, means: Array) -> tuple["Operator", Array]:
        """Take large means out of the entries where possible. Returns the matrix and the means left in it."""
        return self, means

    def columns(self, index: Array) -> "Operator":
        return Subset(self, index)

    def principal(self, index: Array) -> "Operator":
        return Subset(self, index, square=True)

    def entries(self, rows: Array, columns: Array) -> Array:
        """A dense float64 block. Without stored entries, the matrix must be symmetric."""
        exact, n = self.precise(), self.shape[1]
        picked = [exact.matvec(unit)[columns] for unit in self._units(n, self.backend.download(rows))]
        return self.backend.xp.stack(picked)

    def gram(self, index: Array | None, new: Any, centring: Centring, rough: bool = False) -> Array:
        """B[:, new]ᵀB in float64, for B the columns `index` (None: all), centred and weighted.

        `new` is an index array, or a slice that runs to the end. `rough` allows float32 arithmetic.
        """
        from .centred import Centred

        exact = self.precise()
        block = Centred(exact if index is None else Subset(exact, index), centring)
        k = block.shape[1]
        wanted = range(k)[new] if isinstance(new, slice) else self.backend.download(new)
        return self.backend.xp.stack([block.rmatvec(block.matvec(unit)) for unit in self._units(k, wanted)])

    def gram_cost(self, k: int) -> float:
        return 2 * k * (self.cost + self.latency)

    def sparse_matrix(self) -> Any:
        """The matrix itself, if it is sparse and on this device."""
        return None

    def _take_after(self, other: "Operator") -> None:
        """For wrappers: the traits are those of what they wrap."""
        self.data_dtype = other.data_dtype
        self.has_entries, self.is_dense = other.has_entries, other.is_dense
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
        super().__init__(whole.backend, (rows, index.size), whole.dtype, whole.cost)
        self._whole, self._index, self._square = whole, index, square
        self._take_after(whole)

    def _matvec(self, x: Array) -> Array:
        product = self._whole.matvec_of(self._index, x)
        return product[self._index] if self._square else product

    def _rmatvec(self, r: Array) -> Array:
        return self._whole.rmatvec(r)[self._index]

    def gram(self, index: Array | None, new: Any, centring: Centring, rough: bool = False) -> Array:
        return self._whole.gram(self._index if index is None else self._index[index], new, centring, rough)

    def gram_cost(self, k: int) -> float:
        return self._whole.gram_cost(k)
