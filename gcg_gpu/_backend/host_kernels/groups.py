"""Sums over nested groups, in one pass. Their twins are the sparse products in `../aggregates.py`."""

import numpy as np

from ..twins import Array
from .library import compiled, packed


def restrict(parents: Array, vector: Array, free: Array) -> Array:
    extended = np.empty(parents.size, vector.dtype)
    compiled.transfer(parents, free, packed(vector), extended, True)
    return extended


def prolong(parents: Array, extended: Array, free: Array) -> Array:
    vector = np.empty(parents.size, extended.dtype)  # the groups' totals come after its entries
    compiled.transfer(parents, free, extended, vector, False)
    return vector[: free.size]
