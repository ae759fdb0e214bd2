"""The compiled module, or None, and the form in which it takes vectors."""

from importlib import import_module
from typing import Any

import numpy as np

from ..twins import Array

try:
    compiled: Any = import_module("._compiled", __package__)
except ImportError:
    compiled = None


def packed(vector: Array, dtype: Any = None) -> Array:
    """Contiguous, and aligned, which an array that came over a network need not be."""
    vector = np.ascontiguousarray(vector, dtype)
    return vector if vector.flags.aligned else vector.copy()
