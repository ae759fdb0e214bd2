"""Nested groups of a sparse Hessian's unknowns, for CG on a mesh.

On a Laplacian, Jacobi CG takes as many steps as the mesh is wide, since a step reaches only the neighbours. With one
more unknown for each group, at every size, it takes about the root of that. This is the additive form of aggregation
multigrid, written as Jacobi CG on a generating system (Griebel), so CG itself and its kernels stay as they are.

An extended vector has the unknowns, the groups from the smallest up, and a last entry that stands for no group.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse

from . import host_kernels
from .base import Backend
from .devices import to_backend, to_host
from .twins import Array, SparseMatrix

#: A coupling counts if it is negative, and at least this share of its row's strongest.
_STRONG = 0.25
#: A matrix is not like a Laplacian if its positive couplings add up to over this share of its negative ones.
_POSITIVE_SHARE = 1 / 3
#: A level is kept if its groups have at most this share of the last one's curvature, in all.
_CURVATURE_LEFT = 0.7
#: A group counts as having at least this share of its members' curvature, since A may be singular.
_LEAST_CURVATURE = 1e-6
#: A chain of choices is followed for 2 to this power steps. Longer ones are very rare, and only split a group.
_DOUBLINGS = 4
#: They are formed once CG has cost this many times what that takes.
_PATIENCE = 4


class _Tree(NamedTuple):
    #: The group of each entry of an extended vector, which comes after it.
    parents: Array
    #: 1ᵀA1 over each group's members.
    curvatures: Array


class Aggregates:
    """They are found on the host, and used on the matrix's device."""

    def __init__(self, backend: Backend, matrix: SparseMatrix) -> None:
        self._backend, self._matrix, self._n = backend, matrix, matrix.shape[0]
        self._is_due = False

    def pays_after(self, cg_spent: float) -> bool:
        """Whether to use them, when CG has cost this much. Once formed, they always are."""
        self._is_due |= cg_spent > _PATIENCE * self._backend.rates.aggregates(self._matrix.nnz)
        return self._is_due and self._tree.curvatures.size > 1

    @cached_property
    def _tree(self) -> _Tree:
        parents, curvatures = _nested_groups(to_host(self._matrix))
        return _Tree(parents, self._backend.upload(curvatures))

    def weights(self, product: Callable[[Array], Array], weight: Array) -> Array:
        """Jacobi's, extended. A group's curvature on the face is at most its own and its couplings to held unknowns."""
        xp, free = self._backend.xp, weight > 0
        to_held = self.restrict(xp.abs(product((~free).astype(weight.dtype))), free)[self._n :]
        return xp.concatenate([weight, (1 / (self._tree.curvatures + to_held)).astype(weight.dtype, copy=False)])

    def padded(self, limit: Array | None) -> Array | None:
        """Extended, with no limit on the groups."""
        xp, count = self._backend.xp, self._tree.curvatures.size
        return None if limit is None else xp.concatenate([limit, xp.full(count, xp.inf, dtype=limit.dtype)])

    def restrict(self, vector: Array, free: Array) -> Array:
        """The vector, and its sum over the free members of each group."""
        if self._backend.has_host_kernels:
            return host_kernels.restrict(self._tree.parents, vector, free)
        return self._backend.xp.concatenate([vector, (self._members[0] @ (vector * free)).astype(vector.dtype)])

    def prolong(self, extended: Array, free: Array) -> Array:
        """The transpose of `restrict`."""
        if self._backend.has_host_kernels:
            return host_kernels.prolong(self._tree.parents, extended, free)
        return extended[: self._n] + free * (self._members[1] @ extended[self._n :]).astype(extended.dtype)

    @cached_property
    def _members(self) -> tuple[SparseMatrix, SparseMatrix]:
        """A row of ones for each group; and the transpose."""
        parents, n, backend = self._tree.parents, self._n, self._backend
        groups = [parents[:n]]
        while (groups[-1] < parents.size - 1).any():
            groups.append(parents[groups[-1]])
        rows, columns = np.concatenate(groups) - n, np.tile(np.arange(n), len(groups))
        exists, shape = rows < parents.size - n - 1, (parents.size - n, n)
        members = scipy.sparse.csr_matrix((np.ones(exists.sum()), (rows[exists], columns[exists])), shape=shape)
        parts = tuple(to_backend(part, backend) for part in (members.data, members.indices, members.indptr))
        return backend.sparse_layouts(backend.sparse.csr_matrix(parts, shape=shape))


def _nested_groups(matrix: SparseMatrix) -> tuple[Array, Array]:
    """The parts of a `_Tree`. There are no groups where they would not help."""
    matrix = (matrix if matrix.format == "csr" else matrix.T).astype(np.float64, copy=False)
    levels, curvatures, diagonal = [], [], matrix.diagonal()
    end, members_curvature = len(diagonal), diagonal
    negative, total = -matrix.data.clip(max=0).sum(), matrix.data.sum() - diagonal.sum()
    while total + negative < _POSITIVE_SHARE * negative and (groups := _groups(matrix)).max() >= 0:
        grouped = np.flatnonzero(groups >= 0)
        shape = len(groups), groups.max() + 1
        spread = scipy.sparse.csr_matrix((np.ones(grouped.size), (grouped, groups[grouped])), shape=shape)
        before, matrix = diagonal[grouped].sum(), spread.T.tocsr() @ (matrix @ spread)
        diagonal, members_curvature = matrix.diagonal(), spread.T @ members_curvature
        if not diagonal.sum() <= _CURVATURE_LEFT * before:
            break
        levels.append(np.where(groups >= 0, end + groups, -1))
        curvatures.append(np.maximum(diagonal, _LEAST_CURVATURE * members_curvature))
        end += len(diagonal)
    parents = np.full(end + 1, end, dtype=np.int32)
    known = np.concatenate([*levels, parents[:0]])
    parents[: known.size] = np.where(known >= 0, known, end)
    return parents, np.concatenate([*curvatures, [np.inf]])


def _groups(matrix: SparseMatrix) -> Array:
    """Each unknown's group, from 0 up; −1 where it has no strong coupling.

    In a random order, each joins its last strong neighbour. Two that choose each other start a group.
    """
    n, lengths = matrix.shape[0], np.diff(matrix.indptr)
    rows, each = np.flatnonzero(lengths), np.arange(n, dtype=np.int32)
    if rows.size == 0:
        return np.full(n, -1)
    starts, order = matrix.indptr[rows], np.random.default_rng(0).permutation(each)
    strongest = np.minimum.reduceat(matrix.data, starts).clip(max=0)
    is_strong = matrix.data < np.repeat(_STRONG * strongest, lengths[rows])
    rank, chosen_rank = np.empty_like(each), np.zeros_like(each)
    rank[order] = each + 1
    chosen_rank[rows] = np.maximum.reduceat(rank[matrix.indices] * is_strong, starts)
    chosen = np.where(chosen_rank > 0, order[chosen_rank - 1], each)
    chosen = np.where((chosen[chosen] == each) & (rank > chosen_rank), each, chosen)
    for _ in range(_DOUBLINGS):
        chosen = chosen[chosen]
    is_grouped = np.bincount(chosen, minlength=n) > 1
    return np.where(is_grouped[chosen], np.cumsum(is_grouped)[chosen] - 1, -1)
