"""ℓ1-regularised and bound-constrained convex quadratic programs, on NumPy or CuPy."""

from importlib import import_module as _import_module

from . import methods
from ._path import lasso_path
from ._prepare import prepare_lasso, prepare_qp
from ._result import Batch, ConvergenceWarning, Path, Progress, Result, Status
from ._solve import solve_lasso, solve_qp

__version__ = "0.1.0"

__all__ = [
    "Batch",
    "ConvergenceWarning",
    "Path",
    "Progress",
    "Result",
    "Status",
    "lasso_path",
    "methods",
    "prepare_lasso",
    "prepare_qp",
    "solve_lasso",
    "solve_qp",
]


def __getattr__(name: str) -> object:
    """`gcg_gpu.torch` needs its extra, so it is imported when it is first asked for."""
    if name == "torch":
        return _import_module(f"{__name__}.torch")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
