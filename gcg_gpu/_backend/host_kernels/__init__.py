"""Kernels in C, for a CPU. Their twins take over where the install could not compile them."""

import os

from .band import narrow_band_solver
from .dense import FEW, DenseKernels
from .expressions import apply
from .groups import prolong, restrict
from .library import compiled, packed
from .sparse import SparseKernels, sparse_gram
from .vectors import CG, momentum_step, subgradient

in_use = compiled is not None and os.environ.get("GCG_GPU_FACE_LOOP") != "numpy"

__all__ = [
    "CG",
    "FEW",
    "DenseKernels",
    "SparseKernels",
    "apply",
    "compiled",
    "in_use",
    "momentum_step",
    "narrow_band_solver",
    "packed",
    "prolong",
    "restrict",
    "sparse_gram",
    "subgradient",
]
