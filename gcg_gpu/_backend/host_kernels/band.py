"""The factor of a narrow band. Its twin is LAPACK's, in `../band.py`."""

from collections.abc import Callable

import numpy as np

from ..twins import Array
from .library import compiled, packed


def narrow_band_solver(band: Array, keep: Array, diagonal: Array) -> Callable[[Array], Array] | None:
    """Of the band plus the diagonal, on `keep`. None if that is not definite. The band is in LAPACK's lower form."""
    factor = np.empty(band.shape[::-1])
    if not compiled.band_factor(band.T, packed(keep), packed(diagonal, np.float64), factor):
        return None

    def solve(rhs: Array) -> Array:
        solution = rhs.astype(np.float64)
        compiled.band_solve(factor, solution)
        return solution

    return solve
