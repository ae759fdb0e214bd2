"""The stand-in's modules. A name that is not listed here fails in the tests."""

from contextlib import nullcontext
from types import ModuleType, SimpleNamespace

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from . import arrays
from .arrays import launch, meter
from .kernels import RawKernel

_PLAIN = [
    "abs", "arange", "argmax", "argpartition", "concatenate", "copysign", "count_nonzero", "full", "isfinite",
    "isnan", "maximum", "minimum", "nextafter", "ones", "ones_like", "sign", "sort", "sqrt", "stack", "vdot", "where",
    "zeros", "zeros_like",
]  # fmt: skip
_WAITING = ["bincount", "flatnonzero"]


class LinearOperator:
    __module__ = "cupyx.scipy.sparse.linalg"

    def __init__(self, shape, matvec, rmatvec=None, dtype=None):
        self.shape, self.matvec, self.rmatvec, self.dtype = shape, matvec, rmatvec, dtype


def _module(name, **members):
    module = ModuleType(name)
    vars(module).update(members)
    return module


_runtime = SimpleNamespace(
    getDeviceCount=lambda: 1,
    getDevice=lambda: 0,
    getDeviceProperties=lambda index: {"name": b"stand-in"},
    memGetInfo=lambda: (meter.limit - meter.used, meter.limit),
)
_pool = SimpleNamespace(free_bytes=lambda: 0, used_bytes=lambda: meter.used, get_limit=lambda: 0)

MODULES = {
    module.__name__: module
    for module in (
        _module(
            "cupy",
            __version__="stand-in",
            **{name: launch(getattr(np, name), name in _WAITING) for name in _PLAIN + _WAITING},
            **{name: getattr(arrays, name) for name in ("ndarray", "asarray", "ascontiguousarray", "empty")},
            asnumpy=lambda array: array.get(),
            inf=np.inf,
            float64=np.float64,
            RawKernel=RawKernel,
            cuda=SimpleNamespace(runtime=_runtime, Device=nullcontext),
            get_default_memory_pool=lambda: _pool,
        ),
        _module("cupyx"),
        _module("cupyx.scipy"),
        _module(
            "cupyx.scipy.sparse",
            **{kind.__name__: kind for kind in arrays.SPARSE.values()},
            spmatrix=arrays.spmatrix,
            diags=launch(scipy.sparse.diags),
        ),
        _module(
            "cupyx.scipy.sparse.linalg",
            spsolve=launch(scipy.sparse.linalg.spsolve, True),
            LinearOperator=LinearOperator,
        ),
    )
}
